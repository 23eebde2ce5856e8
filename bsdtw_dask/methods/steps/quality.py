"""How far a beat can be trusted, from its match to the template and the state of the signal."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.kernels.series import running_median
from bsdtw_dask.methods.steps import evidence
from bsdtw_dask.methods.steps.preparation import Pulse
from bsdtw_dask.methods.waveform.cycle_length import cycle_lengths

CONTEXT = ((0, 0.25), (2, 0.35), (10, 0.4))
"""Beats either side, and the share of their median log path cost. One bump of noise can look like
a pulse, but not twenty in a row."""
ROUGHNESS_DOUBT = 0.5
PERIODIC, APERIODIC_DOUBT = 0.45, 2.0
"""Too little to spoil well-formed beats in fibrillation; it grows where they are also rough."""
WEAKNESS_DOUBT = 0.25
USABLE_DOUBT = -1.42
"""Clean pulses lie near -3 and filtered noise near -1."""
SHARPNESS = 2.5


def grade(
    costs: Doubles, steepness: Doubles, roughness: Doubles, periodicity: Doubles, faults: Doubles
) -> Doubles:
    """Quality from 0 to 1, for consecutive beats.

    Args:
        costs: Path cost per point against the template.
        steepness: Log steepness against the steepest upstroke nearby.
        roughness: Log excess of noise above the pulse band.
        periodicity: Autocorrelation of the signal around the beat, at one cycle.
        faults: Any further doubt, in the same logarithmic units.
    """
    mismatch = np.log(costs + evidence.COST_FLOOR)
    doubt = faults + ROUGHNESS_DOUBT * roughness - WEAKNESS_DOUBT * steepness
    doubt += APERIODIC_DOUBT * np.maximum(PERIODIC - periodicity, 0) * (1 + 3 * roughness)
    for reach, share in CONTEXT:
        doubt += share * (running_median(mismatch, reach) if reach else mismatch)
    return 1 / (1 + np.exp(SHARPNESS * np.minimum(doubt - USABLE_DOUBT, 20)))


def grade_pulse(pulse: Pulse, times: Doubles, costs: Doubles) -> Doubles:
    """`grade`, for the methods that have weighed no evidence of their own."""
    band, none = evidence.pulse_band(pulse), np.zeros(len(times))
    spectrum = cycle_lengths(band, pulse.slope.rate)
    periodicity = np.interp(times, spectrum.middles, spectrum.periodicity)
    return grade(costs, none, evidence.roughness(pulse, band, times), periodicity, none)
