import numpy as np
import pytest

import bsdtw_dask
from bsdtw_dask import detect, simulate
from bsdtw_dask.kernels.lanes import LANES
from bsdtw_dask.methods.detectors.wtw import warping
from tests.helpers import assert_same_beats, ecg, f1, results_of

RATES = {"II": 250, "ABP": 125, "PLETH": 62.5}


def recording(seconds=120, **options):
    """The arterial pulse arrives 0.2 s after each QRS, and the PPG 0.4 s after that."""
    abp = simulate(seconds, 125, signal="abp", **options)
    heartbeats = abp.landmarks["onset"] - 0.2
    lead = ecg(heartbeats, seconds, 250) + np.random.default_rng(0).normal(0, 0.01, seconds * 250)
    ppg = np.roll(simulate(seconds, 62.5, **options).samples, 25)
    return {"II": lead, "ABP": abp.samples, "PLETH": ppg}, heartbeats


def inner(times, seconds=120):
    return np.asarray(times[(times > 2) & (times < seconds - 2)])


def between(beats, start, stop):
    return beats.isel(beat=(beats.time > start) & (beats.time < stop))


@pytest.mark.parametrize("rhythm", ["sinus", "bigeminy", "fibrillation"])
def test_time_is_at_the_qrs_and_stays_there_while_the_ecg_is_lost(rhythm):
    channels, heartbeats = recording(rhythm=rhythm)
    channels["II"][40 * 250 : 80 * 250] = np.random.default_rng(1).normal(0, 1, 40 * 250)
    beats = detect(channels, RATES, method="wtw")
    assert f1(inner(beats.time), inner(heartbeats), 0.04) > 0.98
    assert (
        between(beats, 5, 35).weight_1.mean() > 0.25 > 0.05 > between(beats, 45, 75).weight_1.mean()
    )
    np.testing.assert_allclose(beats.weight_1 + beats.weight_2 + beats.weight_3, 1)
    assert float((beats.onset - beats.time).median()) > 0.15


def test_it_recovers_after_all_channels_fail_together():
    channels, heartbeats = recording()
    for name, fs in RATES.items():
        channels[name][round(40 * fs) : round(60 * fs)] = np.nan
    beats = detect(channels, RATES, method="wtw")
    assert between(beats, 40, 59).sizes["beat"] == 0
    assert f1(inner(beats.time[beats.time > 62]), inner(heartbeats[heartbeats > 62]), 0.01) == 1
    assert beats.ibi.isnull().sum() == 2
    assert beats.missing == pytest.approx(1 / 6, abs=0.01)


def test_noisy_channels_that_keep_step_vouch_for_each_other():
    channels, heartbeats = recording()
    random = np.random.default_rng(3)
    levels = {"II": 2.5, "ABP": 1, "PLETH": 1}
    noisy = {n: x + levels[n] * x.std() * random.normal(size=len(x)) for n, x in channels.items()}
    assert f1(inner(detect(noisy, RATES, method="wtw").time), inner(heartbeats), 0.05) > 0.95


def test_channels_of_noise_alone_give_no_usable_beat():
    noise = np.random.default_rng(4).normal(size=(3, 15000))
    assert detect(dict(zip(RATES, noise, strict=True)), 125, method="wtw").usable == 0


def test_with_no_ecg_time_is_the_pulse_onset():
    channels, _ = recording()
    beats = detect({"Pressure": channels["ABP"]}, 125, method="wtw")
    assert beats.sizes["beat"] > 135
    np.testing.assert_allclose(inner(beats.time), inner(beats.onset), atol=1e-9)


def test_channels_are_weighed_by_their_signal_and_not_their_name():
    channels, heartbeats = recording()
    times, noise = np.arange(15000) / 125, np.random.default_rng(2).normal(size=15000)
    mixed = {
        "ABP": np.zeros(15000),
        "PLETH": np.sin(1.6 * times),
        "ART": noise,
        "II": channels["ABP"],
        "Pressure": channels["II"][::2],
    }
    beats = detect(mixed | {"V": channels["II"][::2]}, 125, method="wtw")
    assert f1(inner(beats.time), inner(heartbeats), 0.01) == 1
    weights = [float(beats[f"weight_{number}"].mean()) for number in range(1, 7)]
    assert beats.usable > 0.95
    assert max(weights[:3]) < 0.02 < 0.2 < min(weights[3:])


def test_pacing_spikes_are_not_beats():
    channels, heartbeats = recording()
    channels["II"][np.round(250 * (inner(heartbeats) - 0.25)).astype(int)] += 4
    assert f1(inner(detect(channels, RATES, method="wtw").time), inner(heartbeats), 0.01) == 1


def test_warping_alone_follows_a_changing_rate_through_a_long_pause():
    beats = 10 + np.cumsum(np.r_[np.linspace(28, 16, 60), 30, np.full(20, 16)])
    signals = np.zeros((round(beats[-1]) + 10, LANES), np.float32)
    signals[:, 0] = np.exp(-0.5 * ((np.arange(len(signals))[:, None] - beats) / 1.5) ** 2).sum(
        axis=1
    )
    signals[:, 1] = np.random.default_rng(0).random(len(signals))
    trust = np.ones((len(signals), 2))
    track = warping.segment(signals, trust, warping.first_template(signals, trust, beats))
    assert f1(track.boundaries, beats, 2.0) > 0.97
    assert track.matches[:, 0].mean() > 1.1 * track.matches[:, 1].mean()


def test_the_dataflow_gives_the_same_beats(tmp_path):
    channels, _ = recording(1300)
    channels = {"II": channels["II"][::2], "ABP": channels["ABP"]}
    results = results_of(tmp_path, {"a": channels}, method="wtw", chunk_minutes=10)
    stored = bsdtw_dask.select_beats(results)
    assert_same_beats(detect(channels, 125, method="wtw"), stored)
    assert set(stored.channel.values) == {"II + ABP"}
