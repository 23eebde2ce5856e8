import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import jsonschema
import numpy as np
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr

import bsdtw_dask
from bsdtw_dask import InputError
from bsdtw_dask.storage.cohort import signals_of
from bsdtw_dask.storage.records import to_json
from bsdtw_dask.storage.results import Results
from pipelines.storage_schemas import schemas
from tests.helpers import parts_of, results_of, use_chunks_of

SCHEMAS = Path(__file__).parents[2] / "storage_schemas"


def published(name):
    return json.loads((SCHEMAS / name).read_text())


def test_the_published_schemas_are_those_of_the_code():
    for name, schema in schemas().items():
        assert published(name) == schema, "run: python -m pipelines.storage_schemas storage_schemas"


def test_real_stores_keep_to_the_schemas(results):
    schema, store = published("results-v4.json"), zarr.open_group(results, mode="r")
    manifest = json.loads((results / "manifests" / "0000000001.json").read_text())
    jsonschema.validate(manifest, schema["manifest"])
    snapshot = json.loads((results / "snapshots" / manifest["snapshot"]).read_text())
    series = pq.read_table(results / "snapshots" / snapshot["series"][0])
    assert series.column_names == list(schema["pages"]["series"])
    parts = duckdb.read_parquet(sorted(set(map(str, parts_of(results)))), union_by_name=True).df()
    assert {n: d["types"] for n, d, _ in snapshot["tables"][1:]} == schema["derived_parts"]
    assert set(parts) <= set(schema["parts"])
    assert sorted(parts.time) == sorted(store["time"][:])
    series = {f"series/{name}" for name in zarr.open_group(results / "series").array_keys()}
    assert {*store.array_keys(), *series} == set(schema["arrays"])
    for name, declared in schema["arrays"].items():
        metadata = json.loads((results / name / "zarr.json").read_text())
        assert metadata["dimension_names"] == declared["dimensions"]
        assert metadata["data_type"] == declared["data_type"]
        assert metadata["attributes"].get("units", "") == declared["units"]
    cohort, schema = results.parent / "cohort.zarr", published("cohort-v4.json")
    snapshot = signals_of(bsdtw_dask.open_cohort(cohort)).snapshot
    for name, kind in (("sources", "source"), ("catalogue", "recording")):
        pages = snapshot.lists[name]
        assert pq.read_schema(cohort / "catalogue" / pages.names[0]).names == list(
            schema["pages"][name]
        )
        jsonschema.validate(
            entry := json.loads(to_json(pages.rows(status=["ok"])[0])), schema[kind]
        )
    stored = entry["channels"][0]["pieces"][0]["stored"]
    packed = stored["packed"] or {"pack": stored["array"], "length": stored["samples"]}
    assert zarr.open_group(cohort)[f"signals/{packed['pack']}"].shape == (packed["length"],)


def test_plain_xarray_opens_results_without_the_package(results):
    script = """
import sys, xarray
beats = xarray.open_zarr(sys.argv[1]).load()
assert "bsdtw_dask" not in sys.modules
assert xarray.open_zarr(sys.argv[1] + "/series").beat_count.sum() == beats.sizes["beat"]
print(beats.ibi.units, beats.settings["method"], beats.version, beats.recording.values[0])
"""
    done = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", script, results],
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == ["s", "boosted", bsdtw_dask.__version__, "subject01"], done.stderr


def test_what_was_opened_can_be_pickled(results):
    opened = bsdtw_dask.open_results(results), bsdtw_dask.open_cohort(results)
    dataset, cohort = pickle.loads(pickle.dumps(opened))
    xr.testing.assert_identical(dataset, opened[0])
    assert bsdtw_dask.recordings(dataset).recording.values.tolist() == cohort.recordings


def test_open_results_is_lazy_and_carries_metadata(results):
    opened = bsdtw_dask.open_results(results)
    assert opened.time.chunks
    assert opened.age.dtype == float
    assert list(opened.dims) == ["beat"]
    assert (
        opened.time.groupby("recording").count() == bsdtw_dask.recordings(opened).beats.values
    ).all()
    with pytest.raises(InputError, match="or a selection of those by labels"):
        bsdtw_dask.windows(opened.isel(beat=slice(5)))


@pytest.mark.parametrize("length", [2, 99, 100, 101, 350])
@pytest.mark.parametrize("decimals", [0, 3, 20])
def test_samples_are_kept_to_the_bit_across_chunks(tmp_path, monkeypatch, length, decimals):
    use_chunks_of(monkeypatch, 100)
    monkeypatch.setattr("bsdtw_dask.storage.signals.writer.SHORT", 50)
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


def test_no_flipped_bit_in_a_part_gives_other_beats(tmp_path):
    store = results_of(tmp_path, {"a": {"PLETH": bsdtw_dask.simulate(20, 125).samples}})
    (part,), results = parts_of(store), Results.of(store)
    whole, content, refused = results.beats(results.columns, 0, 99), part.read_bytes(), 0
    for place in range(len(content)):
        part.write_bytes(
            content[:place] + bytes([content[place] ^ 1 << place % 8]) + content[place + 1 :]
        )
        try:
            np.testing.assert_equal(results.beats(results.columns, 0, 99), whole)
        except InputError:
            refused += 1
    assert refused > len(content) / 2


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
