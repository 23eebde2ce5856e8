import numpy as np
import openpyxl
import pytest

import bsdtw_dask
from bsdtw_dask import InputError
from bsdtw_dask.readers.channels import ChannelInfo, NothingSelected, Selection, kind_of
from tests.helpers import write_recordings

CLEAN = "subject,age,ward,weight\nr000,61,Süd,70.5\nr001,,Nord,82.25\n"
EXPECTED = [{"age": "61", "ward": "Süd", "weight": "70.5"}, {"ward": "Nord", "weight": "82.25"}]


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"PPG\n1\n2\n{len(name)}\n")


def test_names_are_stems_with_as_much_path_as_tells_them_apart(tmp_path):
    touch(
        tmp_path / "in",
        "a/x/day.csv",
        "b/x/day.csv",
        "b/y/day.csv",
        "one.v2.csv",
        "twin.csv",
        "twin.txt",
        "README.txt",
        "photo.png",
        ".hidden.csv",
    )
    cohort = bsdtw_dask.ingest(tmp_path / "in", tmp_path / "in" / "c.zarr", fs=50)
    assert cohort.recordings == ["a/x/day", "b/x/day", "one.v2", "twin.csv", "twin.txt", "y/day"]
    assert (
        bsdtw_dask.ingest(tmp_path / "in", tmp_path / "in" / "c.zarr", fs=50).recordings
        == cohort.recordings
    )
    assert bsdtw_dask.ingest(
        tmp_path / "in" / "b" / "*" / "*.csv", tmp_path / "d.zarr", fs=50
    ).recordings == ["x/day", "y/day"]


def test_segments_signal_files_and_numerics_are_not_recordings(tmp_path):
    files = {
        "p.hea": "p/2 1 125 200\ns1 100\ns2 100\n",
        "s1.hea": "s1 1 125 100\ns.mat 16 1 16 0 0 0 0 PLETH\n",
        "s2.hea": "s2 1 125 100\ns.mat 16 1 16 0 0 0 0 PLETH\n",
        "pn.hea": "pn 1 1 100\nn.dat 16 1 16 0 0 0 0 HR\n",
        "s.mat": "x" * 200,
        "n.dat": "x" * 200,
        "p.atr": "x",
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    for index, inputs in enumerate(
        [
            tmp_path,
            tmp_path / "p",
            sorted(f for f in tmp_path.iterdir() if f.stem not in ("pn", "n")),
        ]
    ):
        cohort = bsdtw_dask.ingest(inputs, tmp_path / f"{index}.zarr")
        assert (cohort.recordings, cohort.failures) == (["p"], {})


@pytest.mark.parametrize(
    ("names", "channel", "signal", "expected"),
    [
        (["II", "PLETH", "ART"], None, None, {1: "ppg", 2: "abp"}),
        (["II", "PLETH", "ART"], None, "abp", {2: "abp"}),
        (["Intellivue/PLETH", "ART"], "pleth", None, {0: "ppg"}),
        (["green"], None, None, {0: "ppg"}),
        (["II", "Pressure"], None, "abp", {1: "abp"}),
        (["PLETH", "CVP"], "CVP", "abp", {1: "abp"}),
        (["II", "RESP"], None, None, "but II .* RESP"),
        (["red", "green"], None, None, "--channel"),
        (["PLETH", "odd"], None, "abp", "no ABP"),
    ],
)
def test_choosing_channels(names, channel, signal, expected):
    offered = [
        *(ChannelInfo(name, 125, kind_of(name)) for name in names),
        ChannelInfo("PLETH slow", 1, "ppg"),
    ]
    selection = Selection.of(channel, signal, pulses_only=True)
    if isinstance(expected, str):
        with pytest.raises(NothingSelected, match=expected):
            selection.apply(offered, [])
    else:
        assert selection.apply(offered, []) == expected


@pytest.fixture
def join(tmp_path):
    files = write_recordings(tmp_path / "files", 2, seconds=5)

    def call(content, name="subjects.csv"):
        if content is not None:
            (files / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return bsdtw_dask.ingest(files, tmp_path / "c.zarr", metadata=files / name).channels()

    return call


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252", "cp850")
        ),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace("\n", "\r\n\r\n"),
        "Patients, March\n\n" + CLEAN.replace("subject,age", " Subject ,AGE") + ",,,\n",
        CLEAN.replace("weight\n", "weight\n,years,,kg\n").replace("r001,,", "R001,N/A,"),
    ],
)
def test_a_subject_table_however_it_was_saved(join, content):
    assert [row["metadata"] for row in join(content)] == EXPECTED


def test_a_workbook_and_another_script(join, tmp_path):
    workbook = openpyxl.Workbook()
    for row in (
        ["Cohort"],
        ["Subject", "age", "ward", "weight"],
        ["r000", 61, "Süd", 70.5],
        ["r001", None, "Nord", 82.25],
    ):
        workbook.active.append(row)
    workbook.save(tmp_path / "files" / "subjects.xlsx")
    assert [row["metadata"] for row in join(None, "subjects.xlsx")] == EXPECTED
    russian = "subject,ward\nr000,Отделение реанимации\nr001,Кардиологическое отделение\n"
    assert join(russian.encode("cp1251"))[0]["metadata"]["ward"] == "Отделение реанимации"


def test_unmatched_and_contradictory_rows_are_reported(join, caplog):
    join("subject,age\nr000,1\nr999,2\n")
    assert "1 rows match no recording: r999" in caplog.text
    assert "1 recordings have no row: r001" in caplog.text
    with pytest.raises(InputError, match="two different rows"):
        join("subject,age\nr000,1\nr000,2\n")
    with pytest.raises(InputError, match="no column is called subject"):
        join("who,age\nr000,1\n")


def test_one_subject_may_have_many_recordings(join, tmp_path):
    assert [row["subject"] for row in join("recording,subject\nr000.npz,007\nr001,007\n")] == [
        "007",
        "007",
    ]
    touch(tmp_path / "tree", "p1/night.csv", "p1/day.csv", "p2-2137-10.csv")
    (tmp_path / "s.csv").write_text("subject\np1\np2\n")
    cohort = bsdtw_dask.ingest(
        tmp_path / "tree", tmp_path / "d.zarr", fs=50, metadata=tmp_path / "s.csv"
    )
    assert np.array_equal([row["subject"] for row in cohort.channels()], ["p1", "p1", "p2"])


@pytest.mark.parametrize(
    "dates",
    [
        ("04.03.2021", "05.03.2021"),
        ("3/4/2021", "3/25/2021"),
        ("4 Mar 2021", ""),
        ("2021/03/04", ""),
    ],
)
def test_dates_in_a_subject_table(join, dates):
    rows = join("subject,admitted\nr000,{}\nr001,{}\n".format(*dates))
    assert rows[0]["metadata"] == {"admitted": "2021-03-04"}


def test_dates_that_may_be_read_two_ways_stay_as_typed(join, caplog):
    assert join("subject,admitted\nr000,3/4/2021\n")[0]["metadata"] == {"admitted": "3/4/2021"}
    assert "day or the month first" in caplog.text


@pytest.mark.parametrize(
    ("separator", "cells", "expected"),
    [
        (",", ['"3,250"', "980"], ["3250", "980"]),
        ("\t", ["3,250", "980"], ["3250", "980"]),
        (";", ["3,250", "4"], ["3.250", "4"]),
        (";", ["3.400", "2,5"], ["3400", "2.5"]),
        (";", ["3.400;1,5", "2.900;2"], ["3400", "2900"]),
        (",", ["3.400", "980"], ["3.400", "980"]),
        (",", ["9", ">89"], ["9", "90"]),
        (",", ["<0.1", "-"], ["0.1", None]),
        (",", ["+", "-"], ["+", "-"]),
        (",", ["\uff17\uff10\uff0e\uff15", "3"], ["70.5", "3"]),
        (",", ["AB", "n/a"], ["AB", None]),
    ],
)
def test_a_column_decides_what_its_cells_mean(join, separator, cells, expected):
    rows = [("subject", "x", "y"), ("r000", cells[0]), ("r001", cells[1])]
    joined = join("\n".join(map(separator.join, rows)))
    assert [row["metadata"].get("x") for row in joined] == expected


@pytest.mark.parametrize("key", ["caseid", "MRN", "ID", "participant_id", "Subject-ID", "Fall"])
def test_keys_by_other_names_and_spellings(tmp_path, key):
    touch(tmp_path / "in", "0012.csv", "13.csv")
    (table := tmp_path / "s.csv").write_text(f"age,{key}\n60,12.0\n70,013\n")
    options = {"fs": 50, "metadata": table, "key": "fall" if key == "Fall" else None}
    cohort = bsdtw_dask.ingest(tmp_path / "in", tmp_path / "c.zarr", **options)
    assert [row["metadata"] for row in cohort.channels()] == [{"age": "60"}, {"age": "70"}]


def test_a_later_sheet_with_a_format_on_its_last_cell(join, tmp_path, monkeypatch):
    monkeypatch.setattr("bsdtw_dask.readers.study.spreadsheets.MAX_CELLS", 20_000)
    workbook = openpyxl.Workbook()
    workbook.active.append(["Notes"])
    (sheet := workbook.create_sheet()).append(["subject", "age"])
    sheet.append(["r000", 61])
    sheet["XFD1048576"].number_format = "0.00"
    workbook.save(tmp_path / "files" / "subjects.xlsx")
    assert join(None, "subjects.xlsx")[0]["metadata"] == {"age": "61"}
