"""Recordings that are more than one file, or less than a finished one."""

import gzip
import json

import edfio
import numpy as np
import pandas as pd
import pytest
import wfdb

import bsdtw_dask
from bsdtw_dask.readers.discovery import discover
from tests.readers.hospital import exports
from tests.readers.hospital.exports import FS, START, at, pulse, read, table


def test_a_bids_dataset_whose_sidecars_are_inherited(tmp_path):
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-01\t31\nsub-02\t44\n")
    shared = {"SamplingFrequency": FS, "Columns": ["abp", "trigger"]}
    (tmp_path / "task-rest_physio.json").write_text(json.dumps(shared))
    (tmp_path / "task-walk_physio.json").write_text(json.dumps({"SamplingFrequency": 999}))
    for subject, fs in (("sub-01", FS), ("sub-02", 100)):
        (folder := tmp_path / subject / "ses-a/func").mkdir(parents=True)
        text = "".join(f"{value}\t0\n" for value in pulse(fs=fs))
        stem = f"{subject}_ses-a_task-rest"
        (folder / f"{stem}_physio.tsv.gz").write_bytes(gzip.compress(text.encode()))
        (folder / f"{stem}_events.tsv").write_text("onset\tduration\n0\t10\n")
    (tmp_path / "sub-02/sub-02_physio.json").write_text(json.dumps({"SamplingFrequency": 100}))
    cohort = bsdtw_dask.ingest(tmp_path, tmp_path / "c.zarr", signal="abp")
    assert [(one["subject"], one["fs"]) for one in cohort.channels()] == [
        ("sub-01", FS),
        ("sub-02", 100),
    ]
    assert not cohort.failures
    assert read(folder / f"{stem}_physio.tsv.gz")[0].waveforms["abp"].fs == 100


def test_a_finapres_export_is_one_recording(tmp_path):
    def save(signal, units, first, step, values):
        rows = "".join(f"{first + k * step:.3f};{value};;;\r\n" for k, value in enumerate(values))
        (tmp_path / f"2024-03-14_10.00.00 {signal}.csv").write_text(
            "NOVAScope : 0\r\n\r\nMeasurement;MeasurementStart;Patient\r\n"
            f'"x";2024-03-14_10:00:00.000;\r\n\r\nTime(sec);{signal}{units};Marker;Region;\r\n{rows}',
            newline="",
        )

    save("reBAP", "(mmHg)", 2, 1 / FS, pulse())
    save("fiAP", "(mmHg)", 3, 1 / FS, pulse("abp", 29, 1))
    save("reSYS", "(mmHg)", 2.5, 0.833, [120, 121, 122])
    save("Markers", "", 5, 1, ["stand"])
    (recording,) = read(tmp_path)
    assert (recording.start, recording.notices) == (at(2).isoformat(), "")
    np.testing.assert_array_equal(recording.samples["reBAP"], pulse())
    np.testing.assert_array_equal(recording.samples["fiAP"][FS:], pulse("abp", 29, 1))
    np.testing.assert_allclose(recording.numerics["reSYS"][:, 0], [0.5, 1.333, 2.166])


@pytest.mark.parametrize("claimed", [b"10", b"0 "])
def test_an_edf_file_whose_header_lags_behind(tmp_path, claimed):
    content = edfio.Edf([edfio.EdfSignal(pulse(), FS, label="ABP")]).to_bytes()
    (tmp_path / "a.edf").write_bytes(content[:236] + claimed + content[238:] + b"\0" * 30)
    (recording,) = read(tmp_path / "a.edf")
    np.testing.assert_allclose(recording.samples["ABP"], pulse(), atol=0.01)
    assert "30 follow" in recording.notices


def record(folder, name, fs, signals, units, **when):
    values = np.array(list(signals.values()), float).T
    about = {
        "fmt": ["16"] * len(signals),
        "adc_gain": [10] * len(signals),
        "baseline": [0] * len(signals),
    }
    wfdb.wrsamp(name, fs, units, list(signals), values, write_dir=str(folder), **about, **when)


@pytest.mark.parametrize("has_date", [True, False])
@pytest.mark.parametrize("given", ["", "a.hea", "*.hea"])
def test_a_numerics_record_is_on_the_waveforms_clock(tmp_path, given, has_date):
    def when(seconds):
        moment = at(14 * 3600 + seconds)
        return {"base_datetime": moment} if has_date else {"base_time": moment.time()}

    record(tmp_path, "a", FS, {"ABP": pulse()}, ["mmHg"], **when(1))
    record(tmp_path, "an", 0.5, {"HR": [70, np.nan, 72]}, ["bpm"], **when(-1))
    readings = read(tmp_path / given)[0].numerics["HR"]
    np.testing.assert_array_equal(readings, [[-2, 70], [0, np.nan], [2, 72]])


def test_a_record_of_waveforms_whose_name_ends_in_n_is_its_own(tmp_path):
    for name in ("a", "an"):
        record(tmp_path, name, FS, {"ABP": pulse()}, ["mmHg"])
    assert [source.companions for source in discover([tmp_path])] == [(), ()]


def test_a_table_that_counts_the_ticks_of_a_header(tmp_path):
    record(tmp_path, "a", FS, {"ABP": pulse()}, ["mmHg"], base_datetime=START)
    header = tmp_path / "a.hea"
    header.write_text(header.read_text().replace(f" {FS} ", f" {FS}/500 ", 1))
    text = '"time","HR [bpm]","NBPs [mmHg]"\n250,72,\n762,73,\n1000,,118\n'
    (tmp_path / "an.csv.gz").write_bytes(gzip.compress(text.encode()))
    numerics = read(tmp_path)[0].numerics
    np.testing.assert_allclose(numerics["HR"], [[0.5, 72], [1.524, 73]])
    np.testing.assert_allclose(numerics["NBPs"], [[2, 118]])


def test_a_table_of_signals_and_one_of_numerics(tmp_path):
    pd.DataFrame({"time": np.arange(1500) / FS, "ABP": pulse()}).to_csv(
        tmp_path / "b1_Signals.csv", index=False
    )
    (tmp_path / "b1_Numerics.csv").write_text("time,HR,SpO2\n2,70,97\n4,---,98\n6,72,99\n8,71,99\n")
    np.testing.assert_allclose(read(tmp_path)[0].numerics["HR"], [[2, 70], [6, 72], [8, 71]])


def test_each_patient_gets_only_their_own_numerics(tmp_path):
    pd.concat([table(seed=k, PatientId=f"p{k}") for k in range(3)]).to_parquet(
        tmp_path / "WaveSample.parquet"
    )
    rows = [(f"p{k}", at(5 + k), "NBP", "NBPs", 100 + k) for k in (1, 0, 7)]
    columns = ["PatientId", "TimeStamp", "Label", "SubLabel", "Value"]
    pd.DataFrame(rows, columns=columns).to_csv(tmp_path / "NumericValue.csv", index=False)
    found = [{n: rows.tolist() for n, rows in one.numerics.items()} for one in read(tmp_path)]
    assert found == [{"NBPs": [[5, 100]]}, {"NBPs": [[6, 101]]}, {}]


def test_each_patient_is_told_that_the_numerics_cannot_be_read(tmp_path):
    pd.concat([table(seed=k, PatientId=f"p{k}") for k in range(2)]).to_csv(
        tmp_path / "waves.csv", index=False
    )
    (tmp_path / "numerics.parquet").write_text("cut short")
    assert ["is not used" in one.notices for one in read(tmp_path)] == [True, True]


def test_numerics_on_another_kind_of_clock_are_not_guessed_at(tmp_path):
    exports.write(tmp_path / "list.csv", exports.blocks())
    (tmp_path / "list_numerics.csv").write_text("time_s,HR\n2,70\n4,71\n6,72\n")
    (recording,) = read(tmp_path)
    assert (recording.numerics, "state their starts differently" in recording.notices) == ({}, True)
