"""The questions of cohort studies: events, arrival time, rhythm, breathing, and leaving."""

import datetime

import neurokit2
import numpy as np
import pandas as pd
import pytest
import wfdb

import bsdtw_dask
from benchmarks import studies
from bsdtw_dask import InputError, query, simulate
from bsdtw_dask.readers.study.user_tables import read_user_table
from tests.helpers import assert_same_beats, ecg, f1, results_of

FS = 125


@pytest.fixture(scope="module")
def dated(tmp_path_factory):
    """Two patients, one moved to 2704 and one without a date."""
    folder = tmp_path_factory.mktemp("dated")
    for name, start in (("007", datetime.datetime(2704, 5, 4, 10)), ("8", None)):
        samples = simulate(600, FS, rate=[60, 90], seed=len(name)).samples[:, None]
        wfdb.wrsamp(
            name, FS, ["NU"], ["PLETH"], samples, fmt=["16"], base_datetime=start, write_dir=folder
        )
    bsdtw_dask.detect_cohort(bsdtw_dask.ingest(folder, folder / "c.zarr"), folder / "r.zarr")
    return folder / "r.zarr"


def test_beats_and_windows_carry_the_clock(dated, tmp_path):
    first = query(
        dated,
        "select min(clock) as clock, min(time) as time, signal from beats "
        "group by recording, signal order by recording",
    )
    assert (
        abs((first.clock[0] - pd.Timestamp("2704-05-04 10:00")).total_seconds() - first.time[0])
        < 1e-5
    )
    assert (pd.isna(first.clock[1]), set(first.signal)) == (True, {"ppg"})
    assert str(bsdtw_dask.windows(dated).clock.values[1]) == "2704-05-04T10:05:00.000000"
    bsdtw_dask.export(dated, tmp_path / "w.csv", table="windows")
    assert "2704-05-04 10:05:00" in (tmp_path / "w.csv").read_text()
    beats = bsdtw_dask.select_beats(
        dated, start="2704-05-04T12:06+02:00", stop=datetime.datetime(2704, 5, 4, 10, 7)
    )
    assert_same_beats(beats, bsdtw_dask.select_beats(dated, recording="007", start=360, stop=420))
    with pytest.raises(InputError, match="no start time"):
        bsdtw_dask.select_beats(dated, recording="8", start="2704-05-04")


BEFORE = """select round(60 / avg(ibi)) from beats join events using (subject)
    where clock between happened - interval 2 minutes and happened and dose > 1"""


@pytest.mark.parametrize(
    "content",
    [
        b"subject,happened,dose\n007,2704-05-04 10:09:00,1.5\n",
        b"subject,happened,dose\n007,2704-05-04T11:09:00+01:00,2\n8,,\n",
        "Events\n\nSubject;Happened;Dose\r\n007;04.05.2704 10:09;1,5\r\n".encode("utf-16"),
        b"subject\thappened\tdose\n007\t5/4/2704 10:09 AM\t2\n8\t5/24/2704 1:00 PM\t2\n",
    ],
)
def test_joining_a_table_however_it_was_saved(bsdtw, dated, tmp_path, content):
    (tmp_path / "e.csv").write_bytes(content)
    assert (
        bsdtw("query", dated, BEFORE, "--with", f"events={tmp_path}/e.csv", "--csv").stdout.split()[
            -1
        ]
        == "90"
    )


def test_frames_parquet_and_what_is_refused(dated, tmp_path):
    frame = pd.DataFrame(
        {"subject": ["007"], "happened": [pd.Timestamp("2704-05-04 10:04", tz="UTC")], "dose": 2}
    )
    frame.to_parquet(tmp_path / "e.parquet")
    for events in (frame, tmp_path / "e.parquet"):
        assert query(dated, BEFORE, tables={"events": events}).iloc[0, 0] == 60
    (tmp_path / "e.csv").write_text("subject,happened\n007,5/4/2704 10:09\n")
    for sql, tables, message in [
        (BEFORE, {"events": tmp_path / "e.csv"}, "day or the month"),
        (BEFORE, {"beats": frame}, "cannot name"),
        (f"select * from '{tmp_path}/e.csv'", {"events": frame}, "query failed"),
        ("select end from beats", {}, 'write "end"'),
        ("pivot beats on recording using avg(ibi)", {}, "list its values"),
    ]:
        with pytest.raises(InputError, match=message):
            query(dated, sql, tables=tables)
    assert query(dated, "select max(ibi.round(1)) from beats").iloc[0, 0] == 1
    assert (
        len(query(dated, "pivot beats on recording in ('8') using avg(ibi) group by channel")) == 1
    )


@pytest.mark.parametrize("delay", [0.2, 1.25])
def test_arrival_time_by_rhythm_even_past_a_cycle(bsdtw, tmp_path, delay):
    pulse = simulate(700, 250)
    heartbeats = pulse.landmarks["onset"] - delay
    extra = heartbeats[100:800:100] + 0.42
    lead = ecg(np.sort(np.append(heartbeats, extra)), 700, 250)
    np.savez(tmp_path / "a.npz", fs=250, V=0 * lead, II=lead, PLETH=pulse.samples)
    for name, options in (("whole", ()), ("cut", ("--chunk-minutes", 10, "--channel", "PLETH"))):
        bsdtw("run", tmp_path / "a.npz", "-o", tmp_path / name, "--ecg", *options)
    assert_same_beats(*(bsdtw_dask.select_beats(tmp_path / name) for name in ("whole", "cut")))
    store = tmp_path / "whole"
    recordings = query(store, "select channel, signal, pulseless from recordings")
    assert recordings.fillna(-1).values.tolist() == [["PLETH", "ppg", 7], ["II", "ecg", -1]]
    pulses, peaks = (bsdtw_dask.select_beats(store, channel=name) for name in ("PLETH", "II"))
    assert f1(peaks.time, np.sort(np.append(heartbeats, extra)), 0.002) > 0.995
    assert f1(pulses.onset - pulses.arrival_time, heartbeats, 0.002) > 0.99
    windows = query(store, "select * from windows where start = 0")
    assert windows.arrival_time[0] == pytest.approx(delay, abs=0.03)
    assert windows.rmssd[1] == pytest.approx(windows.rmssd[0], rel=0.2)
    assert (
        bsdtw_dask.add_features(store, families="duration").sizes["beat"]
        == pulses.time.size + peaks.time.size
    )
    bsdtw("report", store, "-o", tmp_path / "r.html")
    assert bsdtw_dask.plot(store, "a", "II").lines


def test_wtw_names_the_channel_of_its_landmarks(tmp_path):
    pulse = simulate(60, FS, signal="abp")
    channels = {"II": ecg(pulse.landmarks["onset"] - 0.15, 60, FS), "ABP": pulse.samples}
    store = results_of(tmp_path, {"a": channels}, method="wtw")
    assert query(
        store, "select distinct landmark_channel from beats where onset > 0"
    ).values.tolist() == [["ABP"]]


@pytest.fixture(scope="module")
def rhythms(tmp_path_factory):
    recordings = {
        r: {"ABP": simulate(300, FS, signal="abp", rhythm=r).samples}
        for r in ("bigeminy", "fibrillation", "sinus")
    }
    return results_of(tmp_path_factory.mktemp("rhythms"), recordings)


def test_fibrillation_and_premature_beats_are_told_apart(rhythms):
    windows = bsdtw_dask.windows(rhythms)
    assert (windows.fibrillation >= 0.5).values.tolist() == [False, True, False]
    assert windows.ppv.notnull().values.tolist() == [False, False, True]
    shares = query(
        rhythms, "select avg(premature::int) from beats group by recording order by recording"
    )
    assert shares.values.ravel() == pytest.approx([0.5, 0, 0], abs=0.07)


@pytest.mark.parametrize(("breaths", "swing"), [(10, 0.03), (14, 0.08), (16, 0.06)])
def test_breathing_and_ppv(tmp_path, breaths, swing):
    pulse, times = simulate(180, FS, signal="abp", rate=85, noise=0), np.arange(180 * FS) / FS
    onsets = np.round(FS * pulse.landmarks["onset"]).astype(int)
    sizes = 1 + swing * np.sin(2 * np.pi * breaths / 60 * times[onsets[:-1]])
    beats = np.split(pulse.samples, onsets)[1:-1]
    level = [b - np.linspace(b[0], b[-1], len(b)) for b in beats]
    samples = 70 + np.concatenate(
        [50 * size * b / b.max() for size, b in zip(sizes, level, strict=True)]
    )
    windows = bsdtw_dask.windows(results_of(tmp_path, {"a": {"ABP": samples}}), minutes=1)
    np.testing.assert_allclose(windows.breathing_rate, breaths, atol=0.3)
    np.testing.assert_allclose(windows.ppv, 200 * swing, atol=1)


def test_wfdb_annotations_and_intervals_leave(bsdtw, rhythms, tmp_path):
    for kind in ("wfdb", "intervals"):
        bsdtw("export", rhythms, "-o", tmp_path, "--format", kind, "--overwrite")
    beats, notes = (
        bsdtw_dask.select_beats(rhythms, recording="bigeminy"),
        wfdb.rdann(str(tmp_path / "bigeminy"), "abp"),
    )
    np.testing.assert_allclose(notes.sample / notes.fs, beats.time, atol=0.5 / FS)
    assert notes.symbol.count("Q") == beats.premature.sum()
    assert pd.read_csv(tmp_path / "index.csv").file[2] == "sinus.abp.txt"
    times, intervals = np.loadtxt(tmp_path / "sinus.abp.txt").T
    theirs = neurokit2.hrv_time({"RRI": 1000 * intervals, "RRI_Time": times}).HRV_RMSSD[0]
    assert theirs == pytest.approx(float(bsdtw_dask.windows(rhythms).rmssd[2]), rel=0.01)
    assert (
        "already exists"
        in bsdtw("export", rhythms, "-o", tmp_path, "--format", "wfdb", status=2).stderr
    )


def test_a_methods_paragraph(bsdtw, rhythms):
    text = " ".join(bsdtw("info", rhythms).stdout.split())
    for words in (
        f"bsdtw-dask {bsdtw_dask.__version__}",
        f"numpy {np.__version__}",
        "Martinez",
        "polarity auto",
    ):
        assert words in text


def test_real_r_peaks_and_breathing(data):
    figures = studies.measure(data, "capnobase")
    assert figures["R peaks, F1"] >= 0.999
    assert figures["Pulses on their R peak"] >= 0.98
    assert figures["Breathing given"] >= 0.8
    assert figures["Breathing error"] <= 0.9


@pytest.mark.parametrize("cell", ["1200.25", "1200,25", "1,200.25", "1.200,25", "1\xa0200,25"])
def test_a_number_in_ones_own_table_is_a_number_however_it_is_spelt(tmp_path, cell):
    (tmp_path / "doses.csv").write_text(f"subject;dose\na;{cell}\nb;3\n", encoding="utf-8")
    assert read_user_table(tmp_path / "doses.csv")["dose"].to_pylist() == [1200.25, 3]
