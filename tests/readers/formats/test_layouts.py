"""What devices and specifications really write, on files that are made here."""

import gzip
import json
import pickle
import shutil
import struct
import zipfile

import fastavro
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import wfdb
import xarray as xr

import bsdtw_dask
from bsdtw_dask import InputError
from tests.helpers import ecg, load

FS, TIMES = 100, np.arange(3000) / 100
TRUTH = bsdtw_dask.simulate(30, FS)
PPG = TRUTH.samples.round(3)
ABP = bsdtw_dask.simulate(30, FS, signal="abp").samples.round(2)
BREATH = np.sin(2 * np.pi * 0.7 * TIMES).round(3)


def lines(*columns, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


@pytest.fixture
def pulses(tmp_path, monkeypatch):
    """{(recording, channel): (kind, rate, samples)} of what a run would analyse.

    Here one signal is written in many ways, so its copies all count.
    """
    monkeypatch.setattr("bsdtw_dask.cohort.assembly.assemble.count_once", lambda *_: None)

    def call(source, **options):
        shutil.rmtree(tmp_path / "c.zarr", ignore_errors=True)
        cohort = bsdtw_dask.ingest(source, tmp_path / "c.zarr", **options)
        assert {name.rpartition("/")[2] for name in cohort.failures} <= {"IBI", "tags"}
        call.rows = [row for row in cohort.channels() if row["signal"] in ("ppg", "abp")]
        return {
            key: (row["signal"], row["fs"], cohort.signal(*key).values.tolist())
            for row in call.rows
            for key in [(row["recording"], row["channel"])]
        }

    return call


AS_PPG, AS_ABP = ("ppg", FS, PPG.tolist()), ("abp", FS, ABP.tolist())


def test_the_pulse_is_found_by_its_signal(folder, pulses, caplog):
    noise = np.random.default_rng(0).normal(size=3000).round(3)
    steps = np.sin(2 * np.pi * 1.8 * TIMES) + 0.3 * noise
    columns = BREATH, np.arange(3000) % 90, noise, steps, ecg(np.arange(0, 31, 0.8), 30, FS), -PPG
    (folder / "a.csv").write_text("A,B,C,D,E,F,G (mmHg)\n" + lines(*columns, ABP))
    assert pulses(folder, fs=FS) == {("a", "F"): ("ppg", FS, (-PPG).tolist()), ("a", "G"): AS_ABP}
    assert "'F' looks like a pulse" in caplog.text


def test_real_channels_without_their_names(data):
    from bsdtw_dask.methods.engine.pulse_check import is_pulse

    for name in ("bidmc/bidmc01", "icu_alarms/113", "icu_alarms/156"):
        for channel in load(data / f"{name}.hea").channels:
            found = is_pulse(channel.samples[: round(180 * channel.fs)], channel.fs)
            assert found == (channel.signal in ("ppg", "abp")), (name, channel.name)


def test_units_and_words_decide_what_a_column_is(folder, pulses):
    heading = "Ear_PPG_Timestamp_ms,Pleth (mmHg),CVP (mmHg),Solar/PLETH_SPO2\n"
    (folder / "a.csv").write_text(heading + lines(1.7e12 + 1000 * TIMES, ABP, ABP / 9, [98] * 3000))
    assert pulses(folder) == {("a", "Pleth"): AS_ABP}


@pytest.mark.parametrize("timed", [True, False])
def test_a_channel_in_every_fourth_row_has_its_own_rate(folder, pulses, timed):
    table = pd.DataFrame({"time": np.arange(12_000) / 400, "II": np.arange(12_000) % 7})
    table.loc[::4, "PLETH"], table.loc[::800, "ART"] = PPG, 85
    table.drop(columns=[] if timed else "time").to_csv(folder / "a.csv", index=False)
    assert pulses(folder, fs=400) == {("a", "PLETH"): AS_PPG}


@pytest.mark.parametrize("kind", ["slower", "faster", "jittered", "dropped"])
def test_a_camera_is_resampled_from_its_stamps(folder, kind):
    random, truth = np.random.default_rng(0), bsdtw_dask.simulate(120, 1000, noise=0)
    steps = {"slower": [1 / 30, 1 / 24], "faster": [1 / 24, 1 / 30]}.get(kind, [1 / 30] * 2)
    times = np.concatenate([np.arange(0, 60, steps[0]), np.arange(60, 119, steps[1])])
    times[1:] += random.uniform(-0.012, 0.012, len(times) - 1) * (kind == "jittered")
    times = times[(random.random(len(times)) > 0.05 * (kind == "dropped")) | (times == 0)]
    times = (1000 * times[(times < 90) | (times > 95)]).round().astype(int)
    (folder / "a.csv").write_text("time_ms,ppg\n" + lines(times, truth.samples[times]))
    (channel,) = load(folder / "a.csv").channels
    wanted = truth.samples[(1000 * np.arange(len(channel.samples)) / channel.fs).astype(int)]
    assert np.nanstd(channel.samples - wanted) < 0.07 * wanted.std()
    assert np.isnan(channel.samples).sum() == pytest.approx(5 * channel.fs, abs=3)


def test_the_best_time_column_is_taken_and_ticks_are_not_guessed(folder):
    arrival = [f"2024-03-14 10:00:{int(time) // 10 * 10:02}" for time in TIMES]
    (file := folder / "a.csv").write_text(
        "got,timer [ms],ppg\n" + lines(arrival, 1000 * TIMES, PPG)
    )
    assert (load(file).start, load(file).channels[0].fs) == ("2024-03-14T10:00:00", FS)
    file.write_text("TIME_TICS,ppg\n" + lines(4 * np.arange(3000), PPG))
    with pytest.raises(InputError, match="ticks of unknown length"):
        load(file)
    assert load(file, FS).channels[0].fs == FS


LABCHART = (
    "Interval=\t10 ms\nExcelDateTime=\t45365.4166666667\t14.03.24 10:00:00\n"
    "ChannelTitle=\tBelt\tFinger\nRange=\t10.000 V\t10.000 V\nUnitName=\t*\tmmHg\n"
)


def test_preambles_and_sidecars(folder, pulses):
    block = lines(TIMES, BREATH, ABP, separator="\t").replace("\n0.5\t", "\t#* cuff, up\n0.5\t")
    (folder / "lab.txt").write_text(2 * (LABCHART + block))
    (folder / "acq.txt").write_text(
        "s.acq\n10 msec/sample\n2 channels\nRSP100C\nVolts\nPPG100C\nVolts\n"
        "CH1\tCH2\t\n3000\t3000\t\n" + lines(BREATH, PPG, [""] * 3000, separator="\t")
    )
    about = {"sampling rate": FS, "column": ["nSeq", "A1"], "label": ["A1"], "sensor": ["BVP"]}
    (folder / "open.txt").write_text(
        f"# OpenSignals\n# {json.dumps({'00:07': about})}\n# EndOfHeader\n"
        + lines(np.arange(3000) % 16, PPG, separator="\t")
    )
    (folder / "bids.tsv.gz").write_bytes(gzip.compress(lines(BREATH, ABP, separator="\t").encode()))
    about = {"SamplingFrequency": FS, "Columns": ["respiratory", "bp"], "bp": {"Units": "mmHg"}}
    (folder / "bids.json").write_text(json.dumps(about))
    assert pulses(folder) == {
        ("acq", "PPG100C"): AS_PPG,
        ("bids", "bp"): AS_ABP,
        ("lab/#1", "Finger"): AS_ABP,
        ("lab/#2", "Finger"): AS_ABP,
        ("open", "BVP A1"): AS_PPG,
    }
    assert (pulses.rows[2]["start"], pulses.rows[2]["subject"]) == ("2024-03-14T10:00:00", "lab/#1")


@pytest.mark.parametrize("width", [300, 1000])
def test_one_segment_on_each_row(folder, pulses, width):
    table = pd.DataFrame(np.tile(PPG, 4)[7:][: 11 * width].reshape(11, -1)).assign(label="af")
    table.to_csv(folder / "a.csv", index=False)
    found = pulses(folder, fs=FS)
    assert [found[f"a/#{k + 1}", "a"][2] for k in range(11)] == table.values[:, :-1].tolist()


def test_trees(folder, pulses):
    half = PPG[::2]
    cells = np.empty(2, object)
    cells[:] = [np.stack([BREATH, PPG]), np.stack([BREATH, PPG])[:, :2000]]
    trees = {
        "cells": {"p": cells, "fs": FS},
        "people": {"data": [{"ppg": {"v": x, "fs": r}} for x, r in ((PPG, FS), (half, 50))]},
        "channels": {
            "c": [{"label": n, "y": y, "fs": FS} for n, y in (("PPG", PPG), ("ABP", ABP))]
        },
        "rates": {"ppg": half, "fs_ppg": 50, "ecg": BREATH, "fs_ecg": FS, "peaks": [1, 5, 9]},
        "acq": {"data": np.c_[BREATH, PPG], "labels": ["RSP", "PPG"], "isi": 10, "isi_units": "ms"},
        "lab": {
            "data": np.r_[ABP, BREATH[:100], ABP],
            "datastart": [[1, 3101], [3001, -1]],
            "dataend": [[3000, 6100], [3100, -1]],
            "samplerate": [[FS, FS], [20, 0]],
            "titles": ["BP", "Belt"],
        },
    }
    for name, tree in trees.items():
        scipy.io.savemat(folder / f"{name}.mat", tree)
    with h5py.File(folder / "many.h5", "w") as file:
        file.attrs["sampling_rate"] = FS
        file["a/ppg"], file["b/ppg"], file["b/loop"] = PPG, half, h5py.SoftLink("/")
        file["b/ppg"].attrs["fs"] = 50
    with h5py.File(folder / "table.hdf5", "w") as file:
        file["rows"] = np.rec.fromarrays([TIMES, PPG], names="time,ppg")
    slower = "ppg", 50, half.tolist()
    assert pulses(folder) == {
        ("acq", "PPG"): AS_PPG,
        ("cells/#1", "p 2"): AS_PPG,
        ("cells/#2", "p 2"): ("ppg", FS, PPG[:2000].tolist()),
        ("channels", "PPG"): AS_PPG,
        ("channels", "ABP"): AS_ABP,
        ("lab/#1", "BP"): AS_ABP,
        ("lab/#2", "BP"): AS_ABP,
        ("many/a", "ppg"): AS_PPG,
        ("many/b", "ppg"): slower,
        ("people/#1", "data/ppg/v"): AS_PPG,
        ("people/#2", "data/ppg/v"): slower,
        ("rates", "ppg"): slower,
        ("table", "ppg"): AS_PPG,
    }


def test_a_session_as_a_folder_and_as_an_archive(folder, pulses, bsdtw, tmp_path, caplog):
    files = {
        "BVP.csv": "1710410400.0\n64.0\n" + lines(PPG),
        "tags.csv": "",
        "IBI.csv": "1.7e9, IBI",
    }
    with zipfile.ZipFile(archive := tmp_path / "night.zip", "w") as packed:
        for name, text in files.items():
            (folder / name).write_text(text)
            packed.writestr(name, text)
        packed.writestr("../../out.csv", files["BVP.csv"])
        packed.writestr("w/r.hea", "r 1 100 3000\nr.dat 16 100/mmHg 16 0 0 0 0 ABP")
        packed.writestr("w/r.dat", (100 * ABP).round().astype("<i2").tobytes())
    bsdtw("run", folder, "-o", tmp_path / "r.zarr")
    assert pulses(archive) == {
        ("night/BVP", "BVP"): ("ppg", 64, PPG.tolist()),
        ("night/w/r", "ABP"): AS_ABP,
    }
    assert "lead out of it" in caplog.text
    assert not list(tmp_path.parent.rglob("out.csv"))
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("a.csv", bytes(2**28 + 1))
    with pytest.raises(InputError, match="times its own size"):
        pulses(archive)


def test_avro_and_biopac(folder, pulses):
    fields = {"timestampStart": "long", "samplingFrequency": "float"}
    fields["values"] = {"type": "array", "items": "double"}
    schema = {
        "type": "record",
        "name": "B",
        "fields": [{"name": n, "type": t} for n, t in fields.items()],
    }
    for name in ("bvp", "rawData"):
        schema = {"type": "record", "name": name, "fields": [{"name": name, "type": schema}]}
    bvp = {"timestampStart": 1710410400_000000, "samplingFrequency": FS, "values": PPG.tolist()}
    with (folder / "watch.avro").open("wb") as file:
        fastavro.writer(file, schema, [{"rawData": {"bvp": bvp}}])
    graph = struct.pack("<hiihhhd", 0, 38, 1894, 1, 0, 0, 10.0).ljust(1894, b"\0")
    channel = struct.pack("<ih40s22x20sidd", 252, 0, b"ABP", b"mmHg", 3000, 1 / 64, 80).ljust(
        252, b"\0"
    )
    counts = (64 * (ABP - 80)).round().astype("<i2")
    content = graph + channel + struct.pack("<4h", 4, 0, 2, 2) + counts.tobytes()
    (folder / "lab.acq").write_bytes(content + bytes(8) + b"\x44\x33\x22\x11" + bytes(6))
    assert pulses(folder) == {
        ("lab", "ABP"): ("abp", FS, (counts / 64 + 80).tolist()),
        ("watch", "bvp/values"): AS_PPG,
    }
    assert pulses.rows[1]["start"] == "2024-03-14T10:00:00+00:00"


def test_a_large_vital_packet_does_not_end_the_read(tmp_path):
    def packet(kind, content):
        return struct.pack("<BI", kind, len(content)) + content

    def wave(at, values):
        return packet(1, struct.pack("<HdHI", 10, 1.7e9 + at, 1, len(values)) + values.tobytes())

    values = np.tile(PPG, 101).astype("<f4")
    track = struct.pack("<HBBI5sIffIfddBI", 1, 1, 1, 5, b"PLETH", 0, 0, 1, 0, FS, 1, 0, 0, 0)
    body = packet(0, track) + wave(0, values[:1000]) + wave(10, values[1000:])
    (file := tmp_path / "a.vital").write_bytes(
        gzip.compress(b"VITA\3\0\0\0\n\0" + bytes(10) + body)
    )
    np.testing.assert_array_equal(load(file).channels[0].samples[: len(values)], values)


@pytest.mark.parametrize("form", ["16", "32"])
@pytest.mark.parametrize(
    ("first", "scale", "other"),
    [
        (" 0:0:0 0/0/0", "1.0E2(-8000)/mm(Hg) 16 0", ""),
        ("", "100/a.u. 16 -8000", "~ 0 200 12 0 0 0 0 ECG\n"),
    ],
)
def test_what_the_wfdb_specification_allows(tmp_path, form, first, scale, other):
    ((100 * ABP).round() - 8000).astype(f"<i{int(form) // 8}").tofile(tmp_path / "größe.dat")
    (tmp_path / "r.hea").write_text(
        f"r {1 + bool(other)} 100 3000{first}\n{other}größe.dat {form} {scale} 0 0 0 Artère 1\n",
        "utf-8",
    )
    *others, channel = (loaded := load(tmp_path / "r.hea")).channels
    assert (channel.name, channel.units) == ("Artère 1", scale.split()[0].partition("/")[2])
    np.testing.assert_array_equal(channel.samples, ABP)
    assert loaded.start == ""
    assert all(np.isnan(one.samples).all() for one in others)


def test_too_few_segments_and_odd_names_are_not_passed_over(folder, pulses, caplog):
    wfdb.wrsamp("s", FS, ["NU"], ["PLETH"], PPG[:, None], fmt=["16"], write_dir=str(folder))
    (folder / "r.hea").write_text("r/2 1 100 6000\ns 3000\n")
    for name in ("records-p02.csv", "info 1.txt", "README.txt", "RECORDS.txt"):
        (folder / name).write_text("time,ppg\n" + lines(TIMES, PPG))
    assert [name for name, _ in pulses(folder)] == ["info 1", "r", "records-p02"]
    assert "announces 2 segments" in caplog.text


@pytest.mark.parametrize(("units", "seconds"), [("minutes", 60), ("h", 3600), ("days", 86_400)])
def test_cf_time_and_zarr_zeros(tmp_path, units, seconds):
    counts = (9 * PPG).clip(0).astype("u1")
    time = "time", (36_000 + TIMES) / seconds, {"units": f"{units} since 2020-1-1 0:0:0"}
    slow = "slow", ABP[::2], {"fs": 50}
    xr.Dataset({"ppg": ("time", counts), "abp": slow}, {"time": time}).to_zarr(
        tmp_path / "a.zarr", zarr_format=2, encoding={"ppg": {"_FillValue": 0}}
    )
    loaded = load(tmp_path / "a.zarr")
    assert (loaded.start, [c.fs for c in loaded.channels]) == ("2020-01-01T10:00:00", [FS, 50])
    np.testing.assert_array_equal(loaded.channels[0].samples, counts)
    np.testing.assert_array_equal(loaded.channels[1].samples, ABP[::2])


def test_parquets_dates_decimals_and_null_stamps(tmp_path):
    stamps = pd.Series(pd.date_range("2024-03-14 23:59:50", periods=3000, freq="10ms"))
    values = pa.array([f"{value:.3f}" for value in PPG]).cast(pa.decimal128(9, 3))
    layouts = {"date": stamps.dt.date, "time": stamps.dt.time}, {"time": stamps}
    for layout in layouts:
        columns = {n: pa.array([None, *column.tolist()[1:]]) for n, column in layout.items()}
        pq.write_table(pa.table(columns | {"ppg": values}), tmp_path / "a.parquet")
        loaded = load(tmp_path / "a.parquet")
        assert (loaded.start, loaded.channels[0].fs) == ("2024-03-14T23:59:50.010000", FS)
        np.testing.assert_array_equal(loaded.channels[0].samples, PPG[1:])


def test_a_named_file_is_known_by_its_content(tmp_path):
    (tmp_path / "a.log").write_text("1710410400,\n" + lines(PPG, [""] * 3000))
    loaded = load(tmp_path / "a.log", FS)
    assert (loaded.start[:13], loaded.channels[0].samples.tolist()) == (
        "2024-03-14T10",
        PPG.tolist(),
    )
    refused = {
        "numpy.savez": pickle.dumps({"ppg": [1]}),
        "reader plugin": bytes(range(256)),
        "take turns.*reader plugin": lines(TIMES, ["PG", "AX"] * 1500, PPG).encode(),
    }
    for message, content in refused.items():
        (tmp_path / "a.log").write_bytes(content)
        with pytest.raises(InputError, match=message):
            load(tmp_path / "a.log", FS)
