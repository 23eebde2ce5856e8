import json
import shutil
import subprocess
import sys
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import xarray as xr
import zarr

import bsdtw_dask
from bsdtw_dask import InputError
from bsdtw_dask.storage import signals
from bsdtw_dask.storage.schemas import schemas
from tests.helpers import results_of

SCHEMAS = Path(__file__).parents[2] / "storage_schemas"


def published(name):
    return json.loads((SCHEMAS / name).read_text())


def test_the_published_schemas_are_those_of_the_code():
    for name, schema in schemas().items():
        assert published(name) == schema, (
            "run: python -m bsdtw_dask.storage.schemas storage_schemas"
        )


def test_real_stores_keep_to_the_schemas(results):
    schema, store = published("results-v2.json"), zarr.open_group(results, mode="r")
    jsonschema.validate(dict(store.attrs), schema["root_attributes"])
    assert set(store.array_keys()) == set(schema["arrays"])
    for name, declared in schema["arrays"].items():
        metadata = json.loads((results / name / "zarr.json").read_text())
        assert metadata["dimension_names"] == declared["dimensions"]
        assert metadata["data_type"] == declared["data_type"]
        assert metadata["attributes"].get("units", "") == declared["units"]
    cohort = zarr.open_group(results.parent / "cohort.zarr", mode="r")
    jsonschema.validate(dict(cohort.attrs), published("cohort-v2.json")["root_attributes"])
    page = results.parent / "cohort.zarr" / "catalogue" / f"{cohort.attrs['catalogue'][0]}.json"
    entries = json.loads(page.read_text())
    jsonschema.validate(entries, published("cohort-v2.json")["catalogue/{page}.json"])
    channel = entries[0]["channels"][0]
    assert cohort[f"signals/{channel['array']}"].shape == (channel["samples"],)


def test_plain_xarray_opens_results_without_the_package(results):
    script = """
import sys, xarray
beats = xarray.open_zarr(sys.argv[1]).load()
assert "bsdtw_dask" not in sys.modules
assert beats.beat_count.sum() == beats.sizes["beat"]
print(beats.ibi.units, beats.settings["method"], beats.version, beats.recording.values[0])
"""
    done = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", script, results],
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == ["s", "boosted", bsdtw_dask.__version__, "subject01"], done.stderr


def test_open_results_is_lazy_and_carries_metadata(results):
    opened = bsdtw_dask.open_results(results)
    assert opened.time.chunks
    assert opened.age.dtype == float
    assert opened.beat_count.groupby(opened.ward).sum().sum() == opened.sizes["beat"]
    assert (np.bincount(opened.series_index) == opened.beat_count).all()
    with pytest.raises(InputError, match="all of what open_results returned"):
        bsdtw_dask.windows(opened.isel(beat=slice(5)))


@pytest.mark.parametrize("length", [2, 99, 100, 101, 350])
@pytest.mark.parametrize("decimals", [0, 3, 20])
def test_samples_are_kept_to_the_bit_across_chunks(tmp_path, monkeypatch, length, decimals):
    monkeypatch.setattr(signals, "CHUNK", 100)
    samples = np.random.default_rng(0).normal(size=length)
    samples = np.append(samples[:100].round(), 1e5 * samples[100:]).round(decimals) + 0.0
    samples[150:300] = np.nan
    np.save(tmp_path / "a.npy", samples)
    cohort = bsdtw_dask.ingest(tmp_path / "a.npy", tmp_path / "c.zarr", fs=99.5)
    stored = cohort.signal("a", "a")
    assert (stored.values.tobytes(), stored.fs) == (samples.tobytes(), 99.5)


def test_results_find_a_cohort_that_moved_with_them(results, tmp_path):
    before = results_of(tmp_path / "before", {"a": {"PLETH": bsdtw_dask.simulate(20, 125).samples}})
    shutil.move(before.parent, tmp_path / "after")
    assert bsdtw_dask.plot(tmp_path / "after" / "results.zarr", "a").lines
    shutil.rmtree(tmp_path / "after" / "cohort.zarr")
    with pytest.raises(InputError, match="which is gone"):
        bsdtw_dask.plot(tmp_path / "after" / "results.zarr", "a")


def test_a_missing_chunk_of_results_is_never_read_as_nan(results, tmp_path):
    copy = shutil.copytree(results, tmp_path / "r.zarr")
    (copy / "ibi" / "c" / "0").unlink()
    for read in (
        lambda: bsdtw_dask.open_results(copy).ibi.values,
        lambda: bsdtw_dask.query(copy, "select avg(ibi) from beats"),
    ):
        with pytest.raises(InputError, match="missing"):
            read()


def test_the_wrong_store_and_a_later_format_are_named(results, tmp_path):
    with pytest.raises(InputError, match="expected a results store but found a cohort store"):
        bsdtw_dask.open_results(results.parent / "cohort.zarr")
    with pytest.raises(InputError, match="found nothing"):
        bsdtw_dask.open_results(tmp_path / "absent")
    root = json.loads((results / "zarr.json").read_text())
    root["attributes"]["format_version"] += 1
    (tmp_path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(InputError, match="upgrade"):
        bsdtw_dask.open_results(tmp_path)


def test_a_store_of_format_version_1_opens_whole(tmp_path):
    """The archive holds a simulated recording as release 0.1.0 wrote it. Never write it anew."""
    shutil.unpack_archive(Path(__file__).with_name("format-v1.tar.gz"), tmp_path, filter="data")
    results = bsdtw_dask.open_results(tmp_path / "results.zarr").load()
    assert (results.recording.values.tolist(), results.ward.values.tolist()) == (["a"], ["icu"])
    assert float(results.ibi.mean()) == pytest.approx(1, abs=0.02)
    assert float(results.sbp.mean()) == pytest.approx(120, abs=3)
    assert bsdtw_dask.open_cohort(tmp_path / "results.zarr" / "cohort").signal(
        "a", "ABP"
    ).values.shape == (600,)
    assert bsdtw_dask.query(results, "select avg(D_SPO_wrtDPE) from features").iloc[
        0, 0
    ] == pytest.approx(1, abs=0.02)
    assert xr.open_zarr(tmp_path / "results.zarr" / "features").duration.shape == (
        results.sizes["beat"],
        10,
    )
