"""A store as release 0.3.0 wrote it. Never write this archive anew.

Two beds' simulated files were cut by admissions and joined. p01 has hypotension and an arrest, p02
has edits, p03 has withdrawn, and one file failed. There are numerics, a subject table, features, a
user's table, and the tag `paper` from before the edits. Beside it lies a cohort store.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bsdtw_dask
from bsdtw_dask import query, version
from bsdtw_dask.dataflow.table import derived_version
from bsdtw_dask.dataflow.tables.beats import algorithm
from bsdtw_dask.dataflow.tables.windows import WINDOWS
from bsdtw_dask.storage.results import Results
from tests.helpers import contents, text_in
from tests.storage.archives import assert_whole, unpacked


@pytest.fixture
def store(tmp_path):
    return unpacked(3, tmp_path / "v3")


def test_it_opens_whole_and_is_unchanged_by_reading(bsdtw, store):
    before = contents(store)
    assert_whole(store)
    assert query(store, "from episodes order by start").kind.tolist() == ["hypotension", "no_pulse"]
    tagged = bsdtw_dask.open_results(store, at="paper")
    np.testing.assert_array_equal(tagged.time, xr.open_zarr(store).time)
    assert tagged.sizes["beat"] == bsdtw_dask.open_results(store).sizes["beat"] + 1
    bsdtw("check", store)
    assert contents(store) == before


def test_its_first_change_writes_the_view_of_format_4(bsdtw, store):
    assert "series" in xr.open_zarr(store).dims
    bsdtw("tag", store, "later")
    view, ours = xr.open_zarr(store), bsdtw_dask.open_results(store)
    assert (list(view.dims), view.format_version) == (["beat"], 4)
    for name in ("time", "ibi", "sbp", "subject"):
        np.testing.assert_equal(view[name].values.tolist(), ours[name].values.tolist())
    assert not (store / "beat_count").exists()
    assert_whole(store)
    assert not bsdtw("check", store).stderr


def test_a_removal_as_its_first_change_leaves_no_derived_rows(store):
    bsdtw_dask.remove(store, subject=["p01", "p02"])
    assert not list(store.glob("tables/*"))


def test_it_remembers_whose_its_beds_are(bsdtw, store, tmp_path):
    times = pd.Timestamp("2024-03-14 08:03:20") + pd.to_timedelta(20 * np.arange(3000), "ms")
    for bed, name, signal in (("bed1", "ABP (mmHg)", "abp"), ("bed2", "PLETH", "ppg")):
        (folder := tmp_path / "beds" / bed).mkdir(parents=True)
        samples = bsdtw_dask.simulate(60, 50, signal=signal, seed=5).samples
        pd.DataFrame({"time": times, name: samples}).to_csv(folder / "0803.csv", index=False)
    bsdtw("upgrade", store)
    said = bsdtw("run", tmp_path / "beds", "-o", store, status=1).stderr
    assert "later than the admissions know of" in said
    rows = Results.of(store).snapshot.admissions.rows()
    lines = (",".join(row[:5]) for row in rows if row.subject in ("p01", "p02"))
    (table := tmp_path / "beds.csv").write_text("\n".join(["bed,subject,stay,start,stop", *lines]))
    bsdtw("run", tmp_path / "beds", "-o", store, "--admissions", table)
    found = query(store, "select subject, ward, duration, edits from recordings where beats > 0")
    assert found.values.tolist() == [["p01", "icu", 260, 0], ["p02", "theatre", 30, 2]]
    bsdtw("withdraw", store, "--subject", "p02")
    assert [word for word in ("p02", "p03", "theatre", "doubled") if word in text_in(store)] == []
    bsdtw("check", store)


def test_its_cohort_store_is_run(store, tmp_path):
    results = bsdtw_dask.detect_cohort(store.with_name("cohort.zarr"), tmp_path / "r.zarr")
    assert {*results.recording.values} == {"a"}
    assert results.sizes["beat"] > 15


@pytest.mark.parametrize("table", ["beats", "features", "windows", "episodes"])
def test_a_version_is_raised_whenever_its_results_change(store, tmp_path, table):
    """If this fails, raise that version in `version.py`, or stores would mix two kinds of row."""
    snapshot = Results.of(store).snapshot
    name, present = {"features": ("duration", version.FEATURES_VERSION)}.get(
        table, (WINDOWS, derived_version())
    )
    is_same = table == "beats" or snapshot.tables[name].parts.definition["version"] == present
    if snapshot.attributes["algorithm"] != algorithm() or not is_same:
        pytest.skip("it has been raised since the latest release among these archives")
    again = bsdtw_dask.detect_cohort(bsdtw_dask.open_cohort(store), tmp_path / "again.zarr")
    bsdtw_dask.add_features(again, families="duration")
    then, now = (query(one, f"from {table} where subject = 'p01'") for one in (store, again))
    assert len(then)
    then, now = then.align(now, "inner", axis="columns")
    pd.testing.assert_frame_equal(now, then, atol=1e-5, rtol=1e-7, check_categorical=False)
