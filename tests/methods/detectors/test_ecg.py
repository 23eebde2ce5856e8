"""R peaks: which wave is marked, in which lead, and at what quality."""

import numpy as np
import pytest

import bsdtw_dask
from benchmarks import ecg as real
from bsdtw_dask import detect, simulate
from tests.helpers import ecg, f1, results_of

FS, SECONDS = 250, 60
PULSE = simulate(SECONDS, FS)
HEARTBEATS = PULSE.landmarks["onset"][1:] - 0.2


def waves(times, width):
    return np.exp(-0.5 * ((np.arange(SECONDS * FS)[:, None] / FS - times) / width) ** 2).sum(axis=1)


def r_peaks(folder, **leads):
    store = results_of(folder, {"a": leads | {"PLETH": PULSE.samples}}, FS, ecg=True)
    return bsdtw_dask.select_beats(store, channel="II")


def test_a_ventricular_beat_is_usable_but_a_jolt_between_two_beats_is_not():
    early, jolt = HEARTBEATS[19] + 0.5, HEARTBEATS[40] + 0.45
    lead = ecg(np.delete(HEARTBEATS, 20), SECONDS, FS)
    lead += 1.5 * (waves([early + 0.06], 0.035) - waves([early - 0.03], 0.025))
    lead += waves([jolt - 0.03, jolt + 0.03], 0.008) - waves([jolt], 0.008)
    beats = detect(lead, FS, "ecg")
    usable = beats.isel(beat=beats.quality >= 0.5)
    assert usable.premature[abs(usable.time - early) < 0.1].values.tolist() == [True]
    assert float(abs(usable.time - jolt).min()) > 0.3


def test_a_clean_lead_stands_in_for_a_noisy_one(tmp_path):
    noise = np.random.default_rng(0).normal(size=SECONDS * FS)
    beats = r_peaks(tmp_path, II=noise, V=ecg(HEARTBEATS, SECONDS, FS))
    assert f1(beats.time[beats.quality >= 0.5], HEARTBEATS, 0.02) > 0.97


def test_another_lead_overrules_one_whose_t_waves_pass_for_beats(tmp_path):
    misleading = 0.05 * waves(HEARTBEATS, 0.011) + waves(HEARTBEATS + 0.3, 0.04)
    alone = detect(misleading, FS, "ecg")
    assert f1(alone.time[alone.quality >= 0.5], HEARTBEATS + 0.3) > 0.95
    beats = r_peaks(tmp_path, II=misleading, V=ecg(HEARTBEATS, SECONDS, FS))
    assert f1(beats.time, HEARTBEATS, 0.004) > 0.97


def test_a_wide_complex_keeps_its_own_lead(tmp_path):
    beats = r_peaks(tmp_path, II=waves(HEARTBEATS + 0.04, 0.035), V=ecg(HEARTBEATS, SECONDS, FS))
    assert f1(beats.time, HEARTBEATS + 0.04, 0.004) > 0.97


@pytest.mark.parametrize(("folder", "least"), [("multimodal", 94), ("paced", 95)])
def test_hard_real_leads(data, folder, least):
    assert real.r_peak_score(data, folder, real.by_us) >= least
