"""Files as pandas, VitalDB and LabChart write them, and text in any encoding."""

import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io

import bsdtw_dask
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.formats import signal_lines
from bsdtw_dask.readers.study.admissions import read_admissions
from bsdtw_dask.readers.study.user_tables import read_user_table
from bsdtw_dask.readers.tables.numbers import number_in
from bsdtw_dask.readers.timing.dates import parse_moment
from tests.readers.formats.frames import ARCHIVE, FRAME
from tests.readers.hospital.exports import FS, pressure, pulse, read, table, with_gap


@pytest.mark.parametrize("form", ["fixed", "table"])
@pytest.mark.parametrize(
    ("name", "starts"),
    [
        ("zoned", {None: "2024-03-14T10:00:00+01:00"}),
        ("subjects", {"p1": "2024-03-14T10:00:00", "p2": "2024-03-14T10:00:07"}),
        ("levels", {"p1": "2024-03-14T10:00:00", "p2": "2024-03-14T10:00:07"}),
    ],
)
def test_the_frames_of_pandas(tmp_path, form, name, starts):
    with zipfile.ZipFile(ARCHIVE) as archive:
        recordings = read(archive.extract(f"{name}-{form}.h5", tmp_path))
    assert {one.keys.get("subject"): one.start for one in recordings} == starts
    assert recordings[0].waveforms["ABP"][1:3] == (50, "kPa")
    np.testing.assert_array_equal(
        np.concatenate(list(map(pressure, recordings))), FRAME["ABP (kPa)"]
    )


@pytest.mark.parametrize("decimal", [".", ","])
def test_numbers_as_text_in_parquet(tmp_path, decimal):
    frame = table().rename(columns={"ABP": "value"}).assign(track="ABP")
    frame["value"] = frame.value.astype(str).str.replace(".", decimal)
    frame.loc[len(frame)] = [frame.time[0], "sinus", "rhythm"]
    frame.to_parquet(tmp_path / "a.parquet")
    np.testing.assert_array_equal(pressure(read(tmp_path / "a.parquet")[0]), pulse())


@pytest.mark.parametrize("lost", [[], [3, 4], range(25)])
def test_a_track_with_times_only_at_its_ends(tmp_path, lost):
    frame = pd.DataFrame({"Time": np.arange(30 * FS) / FS, "SNUADC/ABP": with_gap(lost)})
    frame.loc[2 : len(frame) - 2, "Time"] = np.nan
    frame.to_csv(tmp_path / "a.csv", index=False)
    (recording,) = read(tmp_path / "a.csv")
    assert recording.waveforms["SNUADC/ABP"].fs == FS
    np.testing.assert_array_equal(pressure(recording), with_gap(lost))
    frame.drop(range(100, 200)).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(bsdtw_dask.InputError, match="pass --fs"):
        read(tmp_path / "a.csv")


def test_each_block_of_labchart_has_its_start(tmp_path):
    content = {"data": pulse(), "titles": ["ABP"], "samplerate": [[FS, FS]]}
    content |= {"datastart": [[1, 751]], "dataend": [[750, 1500]]}
    scipy.io.savemat(tmp_path / "a.mat", content | {"blocktimes": [739325 + 10 / 24, 739326.5]})
    starts = [one.start for one in read(tmp_path / "a.mat")]
    assert starts == ["2024-03-14T10:00:00", "2024-03-15T12:00:00"]


@pytest.mark.parametrize("options", [{}, {"quoting": 1}, {"sep": ";", "decimal": ","}])
@pytest.mark.parametrize("labelled", [False, True])
def test_a_signal_on_each_line(tmp_path, monkeypatch, options, labelled):
    monkeypatch.setattr(signal_lines, "CHUNK_CHARACTERS", 1009)
    rows = [pulse(seed=seed) for seed in range(3)]
    pd.DataFrame(rows).to_csv(tmp_path / "a.csv", index=labelled, header=labelled, **options)
    found = [one.samples["a"] for one in read(tmp_path / "a.csv", FS)]
    np.testing.assert_array_equal(found, rows)


def test_a_mistyped_first_sample_is_no_name(tmp_path):
    (tmp_path / "a.csv").write_text(",".join(["8o.5", *map(str, pulse())]))
    with pytest.raises(bsdtw_dask.InputError, match=r"line 1 has '8o\.5' in place of a number"):
        read(tmp_path / "a.csv", FS)


def test_the_settings_can_state_an_encoding(tmp_path):
    (folder := tmp_path / "in").mkdir()
    table().rename(columns={"ABP": "ABP tętnica"}).to_csv(folder / "a.csv", encoding="cp1250")
    (subjects := tmp_path / "subjects.csv").write_text("subject,ward\na,Łódź\n", "cp1250")
    stated = [{"match": "*.csv", "encoding": "CP1250"}]
    cohort = bsdtw_dask.ingest(folder, tmp_path / "c.zarr", metadata=subjects, files=stated)
    (row,) = cohort.channels()
    assert (row["channel"], row["metadata"]["ward"]) == ("ABP tętnica", "Łódź")
    with pytest.raises(bsdtw_dask.InputError, match="'cp0' is no encoding"):
        bsdtw_dask.ingest(folder, tmp_path / "d.zarr", files=[{"match": "*", "encoding": "cp0"}])


def test_a_zipped_text_is_never_read_in_part(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.csv.zip", "w") as archive:
        for name in ("a.csv", "b.csv"):
            archive.writestr(name, table().to_csv())
    with pytest.raises(bsdtw_dask.InputError, match="unpack it"):
        read(tmp_path / "a.csv.zip")


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        ("1,5", 1.5),
        ("1,000", 1e3),
        ("1.234,5", 1234.5),
        ("(2)", -2),
        ("−１e2", -100),
        ("1_0", None),
    ],
)
def test_one_grammar_for_a_number(cell, number):
    np.testing.assert_equal(number_in(cell), number or np.nan)


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        ("20240314220005123-0530", "2024-03-14T22:00:05.123000-05:30"),
        ("3/14/2024 10:00 PM", "2024-03-14T22:00:00"),
        ("Thu Mar 14 10:00:00 CET 2024", "2024-03-14T10:00:00"),
        ("1992-10-8 15:15:42.5 -6:00", "1992-10-08T15:15:42.500000-06:00"),
        ("2024-03-14T10:00:00Z", "2024-03-14T10:00:00+00:00"),
        *((text, "") for text in ("3/4/2024 10:00", "Mar 14 10:00", "2024-03-14 10:61", "45365")),
    ],
)
def test_one_grammar_for_a_date(text, moment):
    assert parse_moment(text) == moment


@pytest.mark.parametrize("typed", ["12", "12.0", "\uff11\uff12"])
def test_an_id_is_the_same_in_every_table(tmp_path, typed):
    (file := tmp_path / "a.csv").write_text(
        f"bed,subject,start,stop\nb1,{typed},2024-03-14 10:00,\n"
    )
    assert read_admissions(Location(str(file)))[0].subject == "12"
    assert read_user_table(file)["subject"].to_pylist() == ["12"]


def test_a_spreadsheets_error_is_not_a_patient_who_is_still_there(tmp_path):
    (file := tmp_path / "a.csv").write_text(
        "bed,subject,start,stop\nb1,p1,2024-03-14 10:00,#VALUE!"
    )
    with pytest.raises(bsdtw_dask.InputError, match="'#VALUE!' is not a date"):
        read_admissions(Location(str(file)))
