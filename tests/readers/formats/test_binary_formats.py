import datetime
import gc
import gzip
import time
from concurrent.futures import ThreadPoolExecutor

import edfio
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import wfdb
import xarray as xr
import zarr

import bsdtw_dask
from bsdtw_dask.readers.channels import kind_of
from tests.readers.hospital.exports import read

SAMPLES, TIMES = np.round(100 * np.sin(np.arange(1000) / 7)), np.arange(1000) / 50
DATES = pd.Timestamp("2021-03-04 10:15") + pd.to_timedelta(np.arange(1000) * 20, "ms")


def write_wfdb(file):
    digital = SAMPLES[:, None].astype(int)
    wfdb.wrsamp(
        file.stem,
        50,
        ["NU"],
        ["PLETH"],
        d_signal=digital,
        fmt=["16"],
        adc_gain=[1],
        baseline=[0],
        write_dir=str(file.parent),
    )


def write_edf(file):
    kinds = (edfio.Bdf, edfio.BdfSignal) if file.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    signal = kinds[1](
        SAMPLES, 50, label="Pleth", physical_range=(-100, 100), digital_range=(-100, 100)
    )
    recording = edfio.Recording(startdate=datetime.date(2021, 3, 4))
    kinds[0]([signal], patient=edfio.Patient(name="Confidential_Name"), recording=recording).write(
        file
    )


def write_new_mat(file):
    with h5py.File(file, "w", userblock_size=512) as content:
        content["data/ppg"], content["data/Fs"] = SAMPLES[None], [[50.0]]


WRITERS = {
    "a.hea": write_wfdb,
    "a.EDF": write_edf,
    "a.bdf": write_edf,
    "old.mat": lambda f: scipy.io.savemat(f, {"rec": {"ppg": SAMPLES, "fs": 50, "note": "text"}}),
    "timed.mat": lambda f: scipy.io.savemat(f, {"t": TIMES, "pleth": SAMPLES}),
    "new.mat": write_new_mat,
    "a.npz": lambda f: np.savez(f, bvp=SAMPLES.astype(np.int16), sampling_rate=50),
    "fields.npy": lambda f: np.save(f, np.rec.fromarrays([TIMES, SAMPLES], names="time,PPG")),
    "dated.parquet": lambda f: pd.DataFrame({"PLETH": SAMPLES, "note": "a"}, DATES).to_parquet(f),
    "timed.parquet": lambda f: pd.DataFrame(
        {"time_ms": np.arange(1000) * 20, "PLETH": SAMPLES}
    ).to_parquet(f),
    "dated.nc": lambda f: xr.Dataset({"ppg": ("time", SAMPLES)}, {"time": DATES}).to_netcdf(
        f, engine="h5netcdf"
    ),
    "classic.nc": lambda f: xr.Dataset({"ppg": ("sample", SAMPLES, {"fs": 50})}).to_netcdf(
        f, engine="scipy"
    ),
    "labelled.zarr": lambda f: xr.Dataset(
        {"x": (("channel", "time"), [SAMPLES])}, {"channel": ["PLETH"], "time": TIMES}
    ).to_zarr(f, zarr_format=2),
    "bare.zarr": lambda f: zarr.create_array(f, data=SAMPLES, attributes={"fs": 50}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format(tmp_path, name):
    folder = tmp_path / "odd [1] name"
    folder.mkdir()
    WRITERS[name](folder / name)
    cohort = bsdtw_dask.ingest(folder, tmp_path / "c.zarr")
    (row,) = cohort.channels()
    assert (row["recording"], row["signal"], row["fs"]) == (name.partition(".")[0], "ppg", 50)
    assert row["start"] == "2021-03-04T10:15:00" or "dated" not in name
    np.testing.assert_array_equal(cohort.signal(row["recording"], row["channel"]), SAMPLES)
    np.testing.assert_array_equal(
        xr.open_dataset(folder / name, engine="bsdtw")[row["channel"]], SAMPLES
    )
    assert b"Confidential" not in (tmp_path / "c.zarr" / "zarr.json").read_bytes()


def test_each_subject_of_an_array_is_a_recording(tmp_path):
    array = xr.DataArray([SAMPLES, -SAMPLES], {"subject": ["s/1", "s2"], "time": TIMES}, name="ppg")
    array.to_dataset().to_zarr(tmp_path / "study.zarr", consolidated=False)
    cohort = bsdtw_dask.ingest(tmp_path / "study.zarr", tmp_path / "c.zarr")
    assert [(row["recording"], row["subject"]) for row in cohort.channels()] == [
        ("study/s/1", "s/1"),
        ("study/s2", "s2"),
    ]
    np.testing.assert_array_equal(cohort.signal("study/s2", "ppg"), -SAMPLES)


@pytest.mark.parametrize("damage", ["empty", "truncated", "another format"])
def test_damaged_files_each_fail_alone(tmp_path, damage):
    names = [name for name in WRITERS if not name.endswith(".zarr")]
    for index, name in enumerate(names):
        (folder := tmp_path / "files" / str(index)).mkdir(parents=True)
        WRITERS[name](folder / name)
        victim = folder / name.replace(".hea", ".dat" if damage == "truncated" else ".hea")
        content = victim.read_bytes()
        victim.write_bytes(
            {"empty": b"", "truncated": content[: len(content) // 2]}.get(
                damage, b"\x89PNG\0\0" * 500
            )
        )
    (tmp_path / "files" / "a.vital").write_bytes(
        {"empty": b"", "truncated": gzip.compress(b"VITA" * 99)[:-9]}.get(damage, b"text")
    )
    WRITERS["a.npz"](tmp_path / "files" / "good.npz")
    cohort = bsdtw_dask.ingest(tmp_path / "files", tmp_path / "c.zarr")
    assert cohort.recordings == ["good"]
    assert len(cohort.failures) == len(names) + 1
    for reason in cohort.failures.values():
        assert reason.startswith(str(tmp_path))
        assert "; " in reason
    assert len(list((tmp_path / "c.zarr" / "signals").iterdir())) == 2


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("a 1 125 999999999999999\na.dat 16 1 16 0 0 0 0 PLETH", "past the limit"),
        ("a 1 125 5000\na.dat 16 1 16 0 0 0 0 PLETH", "truncated"),
        ("a 1 90000000 1000\na.dat 16 1 16 0 0 0 0 PLETH", "claims a rate"),
        ("a 1 0 1000\na.dat 16 1 16 0 0 0 0 PLETH", "claims a rate"),
        ("a 1 1e9 1000\na.dat 16 1 16 0 0 0 0 PLETH", "claims a rate"),
        ("a 2 125 1000\na.dat 16 1 16 0 0 0 0 PLETH", "announces 2"),
        ("a 1 125 1000\nb.dat 16 1 16 0 0 0 0 PLETH", "b.dat is missing"),
        ("a/1 1 125 900000000\n~ 900000000", "time jumps"),
    ],
)
def test_absurd_headers_are_refused(tmp_path, header, message):
    write_wfdb(tmp_path / "a.hea")
    (tmp_path / "a.hea").write_text(header + "\n")
    with pytest.raises(bsdtw_dask.InputError, match=f"a.hea: .*{message}"):
        bsdtw_dask.ingest(tmp_path / "a.hea", tmp_path / "c.zarr")
    assert not (tmp_path / "c.zarr").exists()


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"a": 1}, None]), allow_pickle=True)
    with pytest.raises(bsdtw_dask.InputError, match="cannot be read"):
        bsdtw_dask.ingest(tmp_path / "a.npy", tmp_path / "c.zarr", fs=50)


@pytest.mark.parametrize(
    ("kind", "names"),
    {
        "ppg": [
            "PLETH",
            " Pleth, ",
            "Intellivue/PLETH",
            "BVP",
            "wrist_ppg",
            "SpO2 Pleth",
            "NOM_PLETHWaveExport",
            "ppg (a.u.)",
            "PPG1",
        ],
        "abp": [
            "ABP",
            "art",
            "SNUADC/ART",
            "ART1",
            "NOM_PRESS_BLD_ART_ABPWaveExport",
            "Arterial pressure",
        ],
        "ecg": ["II", "V5", "aVR", "ECG lead II", "Intellivue/ECG_II", "MCL1"],
        "other": ["PLETH_HR", "ABP_SYS", "Resp. Imp.", "CVP", "CO2", "NIBP", "PPG_Rate"],
        "unknown": ["Pressure", "No signal", "heart", "start"],
    }.items(),
)
def test_channel_names(kind, names):
    assert {name: kind_of(name) for name in names} == dict.fromkeys(names, kind)


def test_numpy_files_can_be_read_in_several_threads(tmp_path):
    """NumPy uses Python's parser, which can fail if a garbage collection switches threads."""

    def let_others_run(*_):
        time.sleep(1e-5)

    WRITERS["fields.npy"](file := tmp_path / "fields.npy")
    read(file)
    thresholds = gc.get_threshold()
    gc.callbacks.append(let_others_run)
    gc.set_threshold(5, 1000)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(read, [file] * 24))
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(let_others_run)
    for (recording,) in found:
        np.testing.assert_array_equal(*recording.samples.values(), SAMPLES)
