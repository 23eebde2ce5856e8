"""Usable must mean true: what is no pulse is not usable, and what is one stays."""

import numpy as np
import pytest
import scipy.signal
import xarray as xr

import bsdtw_dask
from benchmarks import open_sets
from bsdtw_dask import Stream, detect, simulate
from bsdtw_dask.methods.engine.epochs import polarity_epochs
from tests.helpers import assert_same_beats, ecg, f1, results_of

FS = 125
TIMES = np.arange(90 * FS) / FS


def reasons(codes):
    return {codes.flag_meanings.split()[code] for code in codes.values}


def usable_rate(beats):
    assert beats.usable > 0.9
    return 60 / float(beats.ibi.mean())


@pytest.mark.parametrize("fs", [25, 125])
def test_a_broad_second_wave_is_no_beat(fs):
    phase = np.arange(60 * fs) / fs % 1
    waves = sum(h * np.exp(-0.5 * ((phase - t) / 0.12) ** 2) for t, h in [(0.3, 1), (0.72, 0.55)])
    assert usable_rate(detect(waves, fs)) == pytest.approx(60, abs=1)


@pytest.mark.parametrize("name", ["test_intellivue_demo1", "test_intelliue_demo2"])
def test_a_monitors_demo_pulse(data, name):
    pleth = xr.open_dataset(data / "formats/vital" / f"{name}.vital", engine="bsdtw")[
        "Intellivue/PLETH"
    ]
    assert 60 / float(detect(pleth, pleth.fs).ibi.mean()) == pytest.approx(60, abs=1)


@pytest.mark.parametrize("folder", ["capnobase", "bidmc"])
def test_a_wrong_sampling_rate_keeps_the_count_of_beats(data, folder):
    for record in open_sets.records(data, folder, "ppg"):
        true, *others = (
            detect(record.samples, k * record.fs).sizes["beat"] for k in (1, 0.75, 0.9, 1.3)
        )
        assert others == pytest.approx([true] * 3, rel=0.05), record.name


@pytest.mark.parametrize("method", ["boosted", "threshold", "iem", "paper-dt"])
@pytest.mark.parametrize("band", [(0.5, 3), (1, 2.5), (3, 6), (0.5, 8)])
def test_noise_in_the_pulse_band_is_not_usable(band, method):
    sections = scipy.signal.butter(4, band, "bandpass", fs=FS, output="sos")
    noise = scipy.signal.sosfiltfilt(sections, np.random.default_rng(0).normal(size=300 * FS))
    beats = detect(noise, FS, method=method)
    assert beats.usable < 0.02
    assert ((beats.quality < 0.5) == (beats.artefact > 0)).all()


@pytest.mark.parametrize("rate", [320, 450])
def test_a_rate_past_the_range_is_not_usable(rate):
    assert detect(simulate(60, 500, rate=rate).samples, 500).usable < 0.02


@pytest.mark.parametrize("signal", ["ppg", "abp"])
def test_clean_ventricular_tachycardia_is_usable(signal):
    phase = 2 * np.pi * 3 * TIMES
    wave = 60 + (10 + np.sin(TIMES)) * (np.sin(phase) + 0.25 * np.sin(2 * phase))
    assert usable_rate(detect(wave, FS, signal, units="mmHg")) == pytest.approx(180, abs=1)


def test_a_pulse_of_five_counts_is_usable():
    samples = np.round(5 * simulate(60, 50, rate=83, noise=0.12).samples)
    assert usable_rate(detect(samples, 50)) == pytest.approx(83, abs=1)


def test_a_smooth_decay_has_no_notch():
    phase = TIMES % 0.8
    wave = np.where(
        phase < 0.14, np.sin(phase / 0.14 * np.pi / 2) ** 2, np.exp((0.14 - phase) / 0.25)
    )
    beats = detect(70 + 50 * (wave - 0.07 * phase / 0.8), FS, "abp")
    assert beats.dicrotic_notch.notnull().mean() < 0.1
    assert beats.diastolic_peak.notnull().mean() < 0.1


def test_rates_count_only_intervals_with_both_ends_usable():
    samples = simulate(90, FS).samples
    samples[5000:5400] = np.minimum(samples[5000:5400], 0.6)
    beats = detect(samples, FS)
    usable = beats.quality.values >= 0.5
    assert "clipped" in reasons(beats.artefact)
    assert 90 * beats.usable == pytest.approx(
        beats.ibi.values[1:][usable[1:] & usable[:-1]].sum(), abs=0.01
    )


def pressure(systolic, diastolic, **options):
    return (
        diastolic
        + (systolic - diastolic) * (simulate(90, FS, signal="abp", **options).samples - 70) / 50
    )


@pytest.mark.parametrize(
    ("systolic", "diastolic"), [(120, 70), (55, 30), (40, 25), (95, 82), (230, 130)]
)
def test_real_pressures_are_usable_however_low_or_narrow(systolic, diastolic):
    beats = detect(pressure(systolic, diastolic) / 7.500617, FS, "abp", units="kPa")
    assert beats.usable > 0.95
    assert float(beats.sbp.median()) == pytest.approx(systolic, rel=0.03)


@pytest.mark.parametrize(
    ("systolic", "diastolic", "artefact"),
    [(12, 8, "implausible"), (25, 10, "implausible"), (96, 90, "damped")],
)
def test_other_traces_are_not_if_the_units_are_known(systolic, diastolic, artefact):
    samples = pressure(systolic, diastolic)
    assert reasons(detect(samples, FS, "abp", units="mm Hg").artefact) == {artefact}
    assert detect(samples, FS, "abp", units="counts").usable > 0.95


@pytest.mark.parametrize(("level", "artefact"), [(290, "flush"), (0, "implausible")])
def test_the_beats_around_a_flush_or_zeroing(level, artefact):
    samples = pressure(120, 70)
    samples[40 * FS : 44 * FS] = level + np.random.default_rng(0).normal(0, 1, 4 * FS)
    beats = detect(samples, FS, "abp", units="mmHg")
    assert reasons(beats.artefact[abs(beats.time - 42) < 3.5]) == {artefact}
    assert (beats.quality[abs(beats.time - 42) > 6] >= 0.5).all()


def test_real_lines(data):
    lines = {one.name: one for one in open_sets.records(data, "icu_alarms", "abp")}
    beats = {name: open_sets.ours()(lines[name]) for name in ("428", "507", "620", "243", "496")}
    usable = {name: one["quality"] >= 0.5 for name, one in beats.items()}
    assert not usable["428"].any()
    assert not (beats["507"]["map"][usable["507"]] < 20).any()
    assert not usable["620"][np.abs(beats["620"]["time"] - 204) < 2].any()
    assert usable["243"].mean() > 0.8, "real hypotension"
    assert usable["496"].mean() > 0.8, "a real, narrow pulse"


def test_probes_are_few():
    assert [polarity_epochs(stop) for stop in (0, 1, 2, 3, 9)] == [
        [],
        [0],
        [0, 1],
        [0, 1, 2],
        [0, 1, 2, 4, 8],
    ]


@pytest.mark.parametrize("dead", [0, 700])
def test_a_sensor_keeps_its_polarity_however_the_work_is_cut(tmp_path, dead):
    samples = -simulate(3700, 25).samples
    samples[: 25 * dead] = 0
    times = np.arange(25 * 700) / 25
    samples[-len(times) :] = np.sin(2 * np.pi * 1.2 * times) * (1 + 0.05 * np.sin(times))
    beats = detect(samples, 25)
    last = beats.systolic_peak[beats.time > 3620].values
    assert (np.interp(last, np.arange(len(samples)) / 25, samples) < -0.8).all()
    assert len(last) > 80
    stream = Stream(25)
    assert_same_beats(
        beats, xr.concat([*map(stream.push, np.array_split(samples, 7)), stream.flush()], "beat")
    )
    assert_same_beats(beats, xr.DataArray(samples).chunk(9999).bsdtw.detect(25, chunk_minutes=10))
    store = results_of(tmp_path, {"a": {"PLETH": samples}}, fs=25, chunk_minutes=10)
    assert_same_beats(beats, bsdtw_dask.select_beats(store))


def test_a_stretch_that_is_plainly_the_other_way_up_is_not_usable():
    samples = simulate(1800, 50).samples
    samples[1200 * 50 :] *= -1
    beats = detect(samples, 50)
    assert reasons(beats.artefact[beats.time > 1201]) == {"implausible"}


def test_raw_light_is_found_inverted_throughout(data):
    found = [
        detect(one.samples, one.fs).inverted for one in open_sets.records(data, "bami1", "ppg")
    ]
    assert np.mean(found) > 0.8


@pytest.mark.parametrize("name", ["ICG", "dZ_dt"])
def test_the_slope_of_an_impedance(tmp_path, name):
    pulse = simulate(60, 250, signal="ipg", noise=0)
    store = results_of(tmp_path, {"a": {name: 0.3 + 250 * np.gradient(pulse.samples)}}, fs=250)
    assert (
        f1(bsdtw_dask.select_beats(store).systolic_peak, pulse.landmarks["systolic_peak"], 0.02)
        > 0.98
    )
    assert float(
        bsdtw_dask.add_features(store, families="amplitude").AM_SPP_wrtSPO.load().median()
    ) == pytest.approx(1, abs=0.1)


def test_pacing_spikes_that_a_filter_has_widened():
    pulse = simulate(120, 360, signal="abp")
    heartbeats, times = pulse.landmarks["onset"] - 0.12, np.arange(120 * 360) / 360
    wide = sum(0.5 * np.exp(-0.5 * ((times - t) / 0.02) ** 2) for t in heartbeats)
    spikes = sum(1.5 * np.exp(-0.5 * ((times - t + 0.25) / 0.005) ** 2) for t in heartbeats)
    for lead in (wide + spikes, ecg(heartbeats, 120, 360)):
        assert (
            f1(detect({"II": lead, "ABP": pulse.samples}, 360, method="wtw").time, heartbeats)
            > 0.98
        )


def test_warnings_name_what_to_doubt(bsdtw, tmp_path):
    (tmp_path / "in").mkdir()
    pulse, fast = simulate(60, FS).samples, simulate(60, FS, signal="abp", rate=100).samples
    np.savez(tmp_path / "in" / "fine.npz", fs=FS, PLETH=pulse + 1)
    np.savez(tmp_path / "in" / "mixed.npz", fs=FS, PLETH=pulse, ABP=fast)
    np.savez(tmp_path / "in" / "slow.npz", fs=FS / 2, PLETH=pulse)
    np.savez(tmp_path / "in" / "quick.npz", fs=FS * 2.2, PLETH=pulse)
    said = bsdtw("run", tmp_path / "in", "-o", tmp_path / "r.zarr").stderr
    warnings = bsdtw_dask.query(tmp_path / "r.zarr", "select warnings from recordings").warnings
    assert warnings.isna().tolist() == [True, False, False, False, False]
    assert "disagree on the rate (PLETH 70, ABP 100" in warnings[1]
    assert all("--fs" in text for text in warnings[3:])
    bsdtw("report", tmp_path / "r.zarr", "-o", tmp_path / "r.html")
    assert all(text in said for text in warnings[1:])
    assert warnings[1] in (tmp_path / "r.html").read_text()
