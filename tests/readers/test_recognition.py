"""A channel without a telling name is taken only if it is a pulse."""

import numpy as np
import pandas as pd
import pytest

import bsdtw_dask
from bsdtw_dask.methods.engine.pulse_check import is_pulse
from bsdtw_dask.methods.waveform.pulse_likeness import likeness_inputs
from tests.helpers import ecg

FS, SECONDS = 100, 40
TIMES = np.arange(SECONDS * FS) / FS
ECG = ecg(np.arange(0, SECONDS + 1, 0.8), SECONDS, FS)
NOISE = np.random.default_rng(0).normal(size=len(TIMES))
OTHERS = {
    "ecg": ECG,
    "breathing": np.sin(2 * np.pi * 0.4 * TIMES) + 0.3 * np.sin(2 * np.pi * 0.8 * TIMES),
    "ventilator": np.exp(-(TIMES % 1.4) / 0.15) - np.exp(-((TIMES - 0.5) % 1.4) / 0.25),
    "counter": np.arange(len(TIMES)) % 90,
    "late ecg": np.append(np.zeros(2 * 3600 * FS), ECG),
}


def pulse(seed=0, signal="ppg", fs=FS):
    return bsdtw_dask.simulate(SECONDS, fs, signal=signal, seed=seed).samples


def taken(store):
    rows = bsdtw_dask.query(store, "select recording, channel from recordings where status = 'ok'")
    return sorted(zip(rows.recording, rows.channel, strict=True))


@pytest.mark.parametrize("name", OTHERS)
def test_a_files_only_column_is_examined(tmp_path, name):
    (folder := tmp_path / "in").mkdir()
    np.savetxt(folder / "a.txt", pulse(), "%.4f")
    np.savetxt(folder / "b.txt", OTHERS[name], "%.4f")
    bsdtw_dask.run(folder, store := tmp_path / "r.zarr", fs=FS)
    assert taken(store) == [("a", "a")]
    (reason,) = bsdtw_dask.query(store, "select reason from recordings where status <> 'ok'").reason
    assert "does not look like a pulse; if it is, pass --signal" in reason
    bsdtw_dask.run(folder, store := tmp_path / "stated.zarr", fs=FS, signal="ppg")
    assert taken(store) == [("a", "a"), ("b", "b")]


@pytest.mark.parametrize("steps", [5, 12, 60])
def test_a_pulse_that_moves_by_one_step_at_a_time_is_no_counter(steps):
    assert is_pulse(10 * (steps * pulse(fs=500)).round() - 3e5, 500)


def test_the_likeness_ignores_size_level_and_sign():
    expected = likeness_inputs(pulse(), FS)
    np.testing.assert_allclose(likeness_inputs(7e4 - 3e3 * pulse(), FS), expected, atol=1e-3)


def test_files_of_one_layout_get_one_verdict(tmp_path):
    (folder := tmp_path / "in").mkdir()
    columns = {"a": pulse(1), "b": pulse(2), "c": pulse(3), "noisy": NOISE, "off": 0 * TIMES}
    for name, optical in (columns | {"swapped": ECG}).items():
        frame = pd.DataFrame({"t": TIMES, "ekg": ECG, "optical": optical, "aux": NOISE[::-1]})
        frame.to_csv(folder / f"{name}.csv", index=False)
    bsdtw_dask.run(folder, store := tmp_path / "r.zarr")
    assert taken(store) == [(name, "optical") for name in columns]

    with (folder / "noisy.csv").open("a") as file:  # now it is read by itself
        file.writelines(f"{SECONDS + k / FS},0,{NOISE[k]},0\n" for k in range(FS))
    bsdtw_dask.run(folder, store)
    assert bsdtw_dask.query(store, "select max(duration) d from recordings").d[0] == SECONDS + 1


@pytest.mark.parametrize(
    ("units", "signal", "has_pressures"),
    [
        ("mm Hg", "abp", True),
        ("radial", "abp", True),
        ("mV", "abp", False),
        ("a.u.", "abp", False),
        ("mL/s", None, False),
        ("L min-1", None, False),
        ("cm/s", None, False),
        ("ml", None, False),
    ],
)
def test_units_win_over_a_name(tmp_path, units, signal, has_pressures):
    frame = pd.DataFrame({"t": TIMES, "PLETH": pulse(), f"Ao ({units})": pulse(signal="abp")})
    frame.to_csv(tmp_path / "a.csv", index=False)
    bsdtw_dask.run(tmp_path / "a.csv", store := tmp_path / "r.zarr")
    found = bsdtw_dask.query(store, "select signal from recordings where channel = 'Ao'").signal
    assert found.tolist() == ([signal] if signal else [])
    assert bsdtw_dask.query(store, "select sbp from beats").sbp.notna().any() == has_pressures
