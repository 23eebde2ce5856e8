"""The notch is guided by the pulses around it, and says how plain it is."""

import pytest

from benchmarks import measures
from bsdtw_dask import detect, simulate


@pytest.mark.parametrize(("notch", "crest"), [(0.4, 0.6), (0.5, 0.55), (0.55, 0.5)])
def test_prominence_is_the_rebound_as_a_share_of_the_pulse(notch, crest):
    pulse = simulate(60, 125, shapes=[(0.16, 0.36, 0.52, notch, crest)], noise=0)
    beats = detect(pulse.samples, 125)
    assert float(beats.notch_prominence.median()) == pytest.approx(max(crest - notch, 0), abs=0.015)
    assert (beats.notch_prominence.isnull() == beats.dicrotic_notch.isnull()).all()


@pytest.mark.parametrize(
    ("name", "given", "jumps"),
    [("capnobase", 0.85, 0.005), ("icu_ppg", 0.8, 0.02), ("icu_abp", 0.95, 0.01)],
)
def test_real_notches_seldom_jump(data, name, given, jumps):
    scores = measures.score_notches(measures.found_in(data, name))
    assert scores["given"] >= given
    assert scores["jumps"] <= jumps
