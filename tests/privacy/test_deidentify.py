"""`export --deidentify`."""

import datetime
import json
import re

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import bsdtw_dask
from bsdtw_dask import InputError
from bsdtw_dask.analysis.deidentifying import order
from bsdtw_dask.analysis.deidentifying.keys import Key
from bsdtw_dask.analysis.deidentifying.metadata import WithheldError, deidentified_column
from bsdtw_dask.names import TABLES
from tests.helpers import results_of
from tests.privacy.conftest import SUBJECTS
from tests.privacy.strangers import readable

SECRET = b"0123456789abcdef"
KEY = Key(SECRET)
WENT_IN = [
    *SUBJECTS.drop(columns=["age", "weight", "ward"]).values.ravel(),
    *("Quux", "STAY77", "2024-03-20", "night_", "ppg7", "broken", "waves", "hospital", "+01:00"),
]


@pytest.fixture
def key(tmp_path):
    (file := tmp_path / "key").write_bytes(SECRET + b"\r\n")
    return file


@pytest.fixture
def shared(tmp_path, key):
    def call(results, table, **options):
        file = tmp_path / "shared.parquet"
        bsdtw_dask.export(results, file, table=table, deidentify=key, overwrite=True, **options)
        return pd.read_parquet(file)

    return call


def found_in(folder):
    """What went in, and is in a file's name, its bytes, or its compressed cells."""
    texts = []
    for file in (file for file in folder.rglob("*") if file.is_file()):
        texts += [str(file.relative_to(folder)), file.read_bytes().decode("latin-1")]
        if file.suffix == ".parquet":
            texts.append(pq.ParquetFile(file).read().to_pandas().to_csv())
    text = "\n".join(texts)
    # Seven digits turn up by chance within a long number.
    return [one for one in WENT_IN if re.search(rf"(?<![\d.]){re.escape(one)}", text)]


def export_everything(results, folder, **options):
    options["with_metadata"] = True
    for table in TABLES:
        for name in (f"{table}.csv", f"{table}.parquet"):
            assert bsdtw_dask.export(results, folder / name, table=table, **options)
        by = ["recording"] if table == "edits" else ["subject", "stay", "admitted"]
        parts = {"format": "parquet", "partition_by": by}
        assert bsdtw_dask.export(results, folder / table, table=table, **parts, **options)
    for kind in ("wfdb", "intervals"):
        assert bsdtw_dask.export(results, folder / kind, format=kind, **options)


def test_no_byte_of_any_table_or_format_tells_who(hospital, tmp_path, key):
    tagged = bsdtw_dask.open_results(hospital, at="Quux-2024-03-20")
    export_everything(tagged, tmp_path / "plain")
    assert set(WENT_IN) - set(found_in(tmp_path / "plain")) == {"hospital"}, "no path goes out"
    export_everything(tagged, tmp_path / "shared", deidentify=key)
    assert found_in(tmp_path / "shared") == []
    assert pd.read_csv(tmp_path / "shared/wfdb/index.csv").recording.is_monotonic_increasing


@pytest.mark.parametrize("table", ["beats", "windows", "episodes", "features", "numerics"])
def test_values_stay_and_each_subjects_dates_move_by_whole_weeks(
    hospital, shared, table, monkeypatch
):
    monkeypatch.setattr(order, "BATCH_CELLS", 2000)
    where = "where name = 'HR'" if table == "numerics" else ""
    expected, found = bsdtw_dask.query(hospital, f"from {table} {where}"), shared(hospital, table)
    if "clock" in expected:
        expected["clock"] += pd.to_timedelta([KEY.shift(one) for one in expected.subject])
    for kind in ("subject", "recording"):
        expected[kind] = [KEY.pseudonym(kind, name) for name in expected[kind]]
    expected = expected.sort_values(["subject", "recording"], kind="stable", ignore_index=True)
    assert len(found) == len(expected) > 0
    for name in (name for name in found if name != "channel"):
        cells = (
            one[name].astype(object).where(one[name].notna(), None) for one in (found, expected)
        )
        assert list(next(cells)) == list(next(cells)), name


def test_recordings_and_their_metadata(hospital, shared, caplog):
    found = shared(hospital, "recordings", with_metadata=True)
    assert list(found)[-5:] == ["admitted", "age", "stay", "ward", "weight"]
    assert {"apellido", "bed", "kennung", "seen"} < {*re.findall(r"(\w+) is left out", caplog.text)}
    assert ("reason" in found, set(found.status)) == (False, {"ok"})
    assert (found.stay.nunique(), found.recording.nunique()) == (6, 8)
    assert {name.partition("_")[0] for name in found.channel} == {"PLETH", "ABP", "channel"}
    assert found.warnings.notna().any()
    ours = found[found.channel == "PLETH"].set_index("subject")
    ours = ours.loc[[KEY.pseudonym("subject", name) for name in SUBJECTS.subject]]
    assert list(ours.age) == [90, 89, 41, 90, 90, 90]
    moved = pd.to_datetime(ours.admitted).values - pd.to_datetime(SUBJECTS.admitted).values
    weeks = moved / np.timedelta64(7, "D")
    assert (len(set(weeks)), set(weeks % 1), (weeks < -52).all()) == (6, {0}, True)
    starts = pd.to_datetime(ours.start, format="ISO8601", utc=True).dt.tz_localize(None) - moved
    assert [str(start)[:13] for start in starts[:2]] == ["2024-03-20 10", "2024-03-20 09"]


def test_later_exports_join_and_those_under_another_key_do_not(bsdtw, hospital, tmp_path):
    def subjects(name, key):
        done = bsdtw("export", hospital, "-o", tmp_path / name, "--deidentify", tmp_path / key)
        return set(pd.read_csv(tmp_path / name).subject), "this key is new" in done.stderr

    first, again, other = subjects("a.csv", "a"), subjects("b.csv", "a"), subjects("c.csv", "c")
    assert (first[1], again[1], other[1]) == (True, False, True)
    assert (first[0] == again[0], first[0] & other[0]) == (True, set())
    assert not readable(tmp_path / "a")
    one = bsdtw_dask.open_results(hospital).sel(subject=SUBJECTS.subject[2])
    bsdtw_dask.export(one, tmp_path / "one.csv", deidentify=tmp_path / "a")
    lines = [set((tmp_path / name).read_text().splitlines()) for name in ("one.csv", "a.csv")]
    assert len(lines[0]) > 100
    assert lines[0] < lines[1]


def test_pseudonyms_and_shifts_are_those_of_every_release():
    assert KEY.pseudonym("subject", "p01") == "subject_okf6dn2wx7q6dqwj"
    assert KEY.shift("p01") == datetime.timedelta(weeks=-109)


def test_provenance_has_no_fingerprint_that_the_store_shows(hospital, tmp_path, key):
    about = []
    for options in ({}, {"deidentify": key}):
        bsdtw_dask.export(hospital, file := tmp_path / "a.parquet", overwrite=True, **options)
        about.append(json.loads(pq.read_metadata(file).metadata[b"bsdtw"]))
    assert about[0]["fingerprint"] not in json.dumps(about[1])
    assert (about[1]["settings"]["method"], "channel" in about[1]["settings"]) == ("boosted", False)


def test_the_channels_of_fused_beats(tmp_path, shared):
    ppg, abp = (bsdtw_dask.simulate(40, 125, signal=signal).samples for signal in ("ppg", "abp"))
    store = results_of(tmp_path, {"a": {"PLETH Quux": ppg, "ABP Quux": abp}}, method="wtw")
    beats = shared(store, "beats")
    parts = {KEY.pseudonym("channel", name) for name in ("PLETH Quux", "ABP Quux")}
    assert set(beats.channel[0].split(" + ")) == parts
    assert set() < set(beats.landmark_channel.dropna()) <= parts


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("age_in_months", [1100.0, 1068.0], [1080.0, 1068.0]),
        ("anchor_age", ["93 y", "80-89"], ["90", "80-89"]),
        ("ward_name", ["ICU 2", None], ["ICU 2", None]),
        ("birth_weight", [3200.0, 2950.5], [3200.0, 2950.5]),
        ("score", [1.0, 7.0], [1.0, 7.0]),
        ("code", [1.0, 2.0], "repeats"),
        ("Geburtsdatum", ["1931-02-03", None], "by its name"),
        ("patient_number", [7.0, 8.0], "by its name"),
        ("bed_no", [7.0, 8.0], "by its name"),
        ("year", [2024.0, 2023.0], "written as"),
        ("visit", [20240314.0, 20240315.0], "looks like"),
        ("history", ["fell on 3 Feb 2024", None], "looks like"),
        ("left", ["2024-03-14", "2024-03-14 or so"], "cannot be shifted"),
    ],
)
def test_a_column_that_the_user_names(name, cells, expected):
    cells = np.array(cells, float if isinstance(cells[0], float) else object)
    arguments = name, cells, np.array(["1", "2"], object), KEY, True
    if isinstance(expected, str):
        with pytest.raises(WithheldError, match=expected):
            deidentified_column(*arguments)
    else:
        assert deidentified_column(*arguments).tolist() == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"with_metadata": ["ward", "bed"]}, "bed cannot be de-identified"),
        ({"format": "parquet", "partition_by": "phone"}, "phone cannot be de-identified"),
        ({"format": "parquet", "table": "recordings", "partition_by": "reason"}, "no column"),
    ],
)
def test_what_is_refused(hospital, tmp_path, key, options, message):
    with pytest.raises(InputError, match=message):
        bsdtw_dask.export(hospital, tmp_path / "a.csv", deidentify=key, **options)
    assert list(tmp_path.iterdir()) == [key]


def test_a_bad_key_and_a_folder_that_tells_who(hospital, tmp_path, key):
    options = {"format": "wfdb", "overwrite": True}
    bsdtw_dask.export(hospital, folder := tmp_path / "files", **options)
    (tmp_path / "short").write_text("secret")
    for file, message in (
        (key, "files that are not de-identified"),
        (folder / "key", "the key would go out"),
        (tmp_path / "short", "a key is a file of 16"),
        (tmp_path, "a key is a file of 16"),
    ):
        with pytest.raises(InputError, match=message):
            bsdtw_dask.export(hospital, folder, deidentify=file, **options)
