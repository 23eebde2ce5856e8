"""The columns of the table `windows`, and where its windows lie. This imports no kernel."""

from dataclasses import dataclass
from numbers import Real
from pathlib import Path

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import PRESSURES

MEASURES = {
    "start": ("s", "start of the window, from the recording's start"),
    "stop": ("s", "end of the window"),
    "beats": ("", "usable beats"),
    "coverage": ("1", "share of the window within intervals between usable beats"),
    "ectopic": ("1", "share of those intervals left out of the variability measures"),
    "pulse_rate": ("1/min", "over those intervals, any tracked through motion, and `no_pulse`"),
    "no_pulse": ("s", "time within episodes of that kind"),
    "hrv_reliable": ("", "whether the variability can stand for that of the heart in sinus rhythm"),
    "sdnn": ("ms", "standard deviation of normal intervals"),
    "rmssd": ("ms", "root mean square of the differences of adjacent normal intervals"),
    "pnn50": ("%", "share of those differences above 50 ms"),
    "sd1": ("ms", "width of the Poincare plot"),
    "sd2": ("ms", "length of the Poincare plot"),
    "vlf": ("ms2", "power from 0.0033 to 0.04 Hz, in a window of 5 minutes or more"),
    "lf": ("ms2", "power from 0.04 to 0.15 Hz"),
    "hf": ("ms2", "power from 0.15 to 0.4 Hz, or to half the pulse rate if that is lower"),
    "lf_hf": ("1", "their ratio"),
    "sampen": ("1", "sample entropy of normal intervals; m is 2, and r is 0.2 times `sdnn`"),
    "dfa_alpha1": ("1", "exponent of their detrended fluctuations, over 4 to 11 beats"),
    "sbp": ("mmHg", "mean systolic pressure of usable beats, and of `no_pulse`"),
    "dbp": ("mmHg", "mean diastolic pressure, likewise"),
    "map": ("mmHg", "mean of the mean pressure, likewise"),
    "ppv": ("%", "pulse pressure variation, breath by breath"),
    "arrival_time": ("s", "mean time from R peak to onset of usable beats; only with the ECG"),
    "fibrillation": ("1", "chance of atrial fibrillation; of a long window, its share"),
    "breathing_rate": ("1/min", "from the swing in the pulses' height, level and interval"),
}
PRESSURE_SPREADS = {f"{name}_sd": name for name in PRESSURES}
"""Measures that only periods have, each with the pressure whose standard deviation it is."""
SPREADS = ("sdnn", "rmssd", "pnn50", "sd1", "sd2")
SPECTRAL, NONLINEAR = ("lf", "hf", "lf_hf", "vlf"), ("sampen", "dfa_alpha1")
VARIABILITY = (*SPREADS, *SPECTRAL, *NONLINEAR)
TYPES = dict.fromkeys(MEASURES, "float64") | {"beats": "int64", "hrv_reliable": "bool"}
AVERAGED = (*PRESSURES, "arrival_time")
WEIGHT_FILES = {
    name: Path(__file__).with_name(f"{name}.npz") for name in ("fibrillation", "reliability")
}
MIN_COVERAGE = 0.5
WINDOW_MINUTES = (1 / 6, 24 * 60)
MAX_OVERLAP = 300
"""A moment lies in at most so many windows."""


@dataclass(frozen=True)
class Windowing:
    """The length of a window, whether ectopic intervals count as normal, and the next's start."""

    minutes: float = 5.0
    keep_ectopic: bool = False
    step_minutes: float | None = None

    def __post_init__(self) -> None:
        shortest, longest = WINDOW_MINUTES
        if not (isinstance(self.minutes, Real) and shortest <= self.minutes <= longest):
            raise InputError(
                f"a window of {self.minutes!r} minutes is outside 10 seconds to 24 hours"
            )
        step, least = self.step_minutes, self.minutes / MAX_OVERLAP
        if step is not None and not (isinstance(step, Real) and least <= step <= longest):
            raise InputError(
                f"a step of {step!r} minutes does not suit windows of {self.minutes:g}; give one "
                f"from {least:.3g} minutes to 24 hours"
            )

    @property
    def seconds(self) -> float:
        """The length of a window."""
        return 60.0 * self.minutes

    @property
    def step(self) -> float:
        """The seconds from one window's start to the next one's."""
        return 60.0 * (self.step_minutes or self.minutes)

    @property
    def is_default(self) -> bool:
        """Whether these are the windows that a store keeps."""
        return self.seconds == self.step == Windowing().seconds and not self.keep_ectopic

    def count(self, duration: float) -> int:
        """A last part too short to be well covered is no window, unless it is the only one."""
        return max(int((duration - MIN_COVERAGE * self.seconds) / self.step + 1), 1)
