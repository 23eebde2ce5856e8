"""Files that hold several patients, and numerics, through all that can happen to a store."""

import numpy as np
import pandas as pd
import pytest
import zarr

from tests.dataflow.stays.archive import FS, MORNING, admissions, pulse, rows, run, seeds_in
from tests.helpers import rewrite, text_in

NUMERICS = "select subject, round(time, 2), value from numerics order by all"


def frame(seed, start=0, seconds=60, **keys):
    """A heart rate every 20 s says whose it is, and when it was taken."""
    times = start + np.arange(seconds * FS) / FS
    rate = np.where(np.arange(seconds * FS) % (20 * FS), np.nan, 1000 * seed + times)
    samples = pulse(240, seed)[start * FS :][: seconds * FS]
    return pd.DataFrame({**keys, "time": MORNING.timestamp() + times, "PLETH": samples, "HR": rate})


def save(file, *frames):
    file.parent.mkdir(parents=True, exist_ok=True)
    pd.concat(frames).sort_values("time", kind="stable").to_csv(file, index=False)


def seeds_on_disk(store):
    """In numerics too, whose times and numbers are below 1000."""
    return seeds_in(store) - {0}


def test_a_patient_column_serves_as_the_subject(bsdtw, tmp_path, archive, store):
    save(archive / "mon.csv", frame(1, mrn="p1"), frame(2, mrn="p2"))
    save(archive / "tue.csv", frame(1, 40, mrn="p1"))
    (table := tmp_path / "subjects.csv").write_text("subject,age\np1,50\np2,70\nmon,99\n")
    run(bsdtw, tmp_path, "--metadata", table)
    sql = "select recording, subject, age, duration from recordings"
    assert rows(store, sql) == [
        ["mon/p1", "p1", 50, 60],
        ["mon/p2", "p2", 70, 60],
        ["tue", "p1", 50, 40],
    ]
    run(bsdtw, tmp_path, "--join")
    assert rows(store, sql) == [["p1", "p1", 50, 100], ["p2", "p2", 70, 60]]
    wanted = [["p1", t, 1000 + t] for t in range(0, 100, 20)] + [
        ["p2", t, 2000 + t] for t in (0, 20, 40)
    ]
    assert rows(store, NUMERICS) == wanted
    assert rows(store, "select max(clock), min(age) from numerics") == [
        [pd.Timestamp("2024-03-14 08:01:20"), 50]
    ]


def test_a_table_that_names_the_file_still_labels_its_only_patient(bsdtw, tmp_path, archive, store):
    save(archive / "s01.csv", frame(1, patient_id=4711))
    (table := tmp_path / "subjects.csv").write_text("subject,age\ns01,50\n")
    run(bsdtw, tmp_path, "--metadata", table)
    assert rows(store, "select recording, subject, age from recordings") == [["s01", "s01", 50]]


def test_a_shared_file_grows_and_one_patient_withdraws(bsdtw, tmp_path, archive, store):
    save(archive / "ward.csv", frame(1, mrn="anna"), frame(2, mrn="ben"))
    run(bsdtw, tmp_path)
    bsdtw("tag", store, "first")
    bsdtw("withdraw", store, "--subject", "anna")
    save(
        archive / "ward.csv",
        *(frame(k, 0, 90, mrn=n) for k, n in enumerate(["anna", "ben", "cy"], 1)),
    )
    assert run(bsdtw, tmp_path)["grown"] == ["ward.csv"]
    assert rows(store, "select subject, count(*) from numerics group by 1 order by 1") == [
        ["ben", 5],
        ["cy", 5],
    ]
    assert seeds_on_disk(store) == {2, 3}
    assert "anna" not in text_in(store)
    assert run(bsdtw, tmp_path)["unchanged"] == 1
    run(bsdtw, tmp_path, "--overwrite")
    assert seeds_on_disk(store) == {2, 3}
    bsdtw("withdraw", store, "--subject", "anna", "--undo")
    run(bsdtw, tmp_path)
    assert seeds_on_disk(store) == {1, 2, 3}


@pytest.mark.parametrize("withdraws_first", [False, True])
def test_a_bed_column_is_cut_by_the_admissions(bsdtw, tmp_path, archive, store, withdraws_first):
    beds = frame(1, 0, 40, bed="A"), frame(2, 40, 60, bed="A"), frame(3, 0, 100, bed="B")
    table = admissions(
        tmp_path / "a.csv", ("A", "p1", 0, 40), ("A", "p2", 40, None), ("B", "p3", 0, None)
    )
    save(archive / "unit.csv", *(beds if not withdraws_first else [frame(3, 0, 100, bed="B")]))
    run(bsdtw, tmp_path, "--admissions", table, "--join")
    if not withdraws_first:
        assert rows(store, NUMERICS)[:3] == [["p1", 0, 1000], ["p1", 20, 1020], ["p2", 0, 2040]]
        bsdtw("tag", store, "before")
    bsdtw("withdraw", store, "--subject", "p1")
    if withdraws_first:
        save(archive / "more.csv", *beds[:2])
        run(bsdtw, tmp_path)
    assert seeds_on_disk(store) == {2, 3}
    assert rows(store, NUMERICS)[:4] == [
        ["p2", 0, 2040],
        ["p2", 20, 2060],
        ["p2", 40, 2080],
        ["p3", 0, 3000],
    ]
    bsdtw("check", store)


def test_beds_of_one_number_in_two_wards_are_two_beds(bsdtw, tmp_path, archive, store):
    save(archive / "unit.csv", frame(1, ward="ICU", bed=4), frame(2, ward="CCU", bed=4))
    table = admissions(tmp_path / "a.csv", ("ICU-4", "p1", 0, None), ("4", "p9", 0, None))
    run(bsdtw, tmp_path, "--admissions", table, "--join")
    assert rows(store, "select distinct subject, value // 1000 < 2 from numerics") == [["p1", True]]


def test_with_admissions_a_file_that_names_no_bed_is_refused(bsdtw, tmp_path, archive):
    save(archive / "a.csv", frame(1))
    table = admissions(tmp_path / "a.csv", ("A", "p1", 0, None))
    assert (
        "must say the bed"
        in bsdtw("run", archive, "-o", tmp_path / "r.zarr", "--admissions", table, status=2).stderr
    )


def test_numerics_that_arrive_later_are_merged_exported_and_repaired(
    bsdtw, tmp_path, archive, store, epochs
):
    save(archive / "a.csv", frame(1).drop(columns="HR"))
    run(bsdtw, tmp_path)
    assert rows(store, NUMERICS) == []
    save(archive / "a_numerics.csv", frame(1).drop(columns="PLETH").dropna())
    epochs.clear()
    assert (run(bsdtw, tmp_path)["grown"], epochs) == (["a.csv"], [])
    assert rows(store, NUMERICS) == (wanted := [["a", t, 1000 + t] for t in (0, 20, 40)])

    bsdtw("merge", store, "-o", merged := tmp_path / "m.zarr")
    bsdtw("export", merged, "--table", "numerics", "-o", tmp_path / "n.csv")
    exported = pd.read_csv(tmp_path / "n.csv")
    assert list(exported) == ["recording", "subject", "name", "time", "clock", "value", "units"]
    assert exported.value.tolist() == [1000, 1020, 1040]

    arrays = (file.parent for file in store.glob("cohort/signals/*/zarr.json"))
    rewrite(next(a for a in arrays if zarr.open_array(a).attrs.get("fs") == 1) / "c/0", 30)
    bsdtw("check", store, status=1)
    bsdtw("upgrade", store)
    assert rows(store, NUMERICS) == wanted
