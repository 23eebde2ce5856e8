"""What the engine counts beside the beats. A store keeps it, so this loads no kernel."""

from dataclasses import dataclass, field

from bsdtw_dask.names import COUNTED_STATES


@dataclass
class TimeCounts:
    """The time that a channel spent in each state, in whole milliseconds so that sums are exact."""

    milliseconds: dict[str, int] = field(default_factory=lambda: dict.fromkeys(COUNTED_STATES, 0))
    usable_intervals: int = 0
    rise_milliseconds: int = 0
    """From onset to systolic peak, summed over the beats that end those intervals."""
    pulseless: int | None = None
    """Heartbeats within those intervals that raised no pulse, if the ECG says."""
    template: list[float] = field(default_factory=list)
    """The slope of the last template in the epoch with the most usable time."""
    template_milliseconds: int = 0
    pressure_beats: int = 0
    """Of the beats that end usable intervals, those that have pressures."""
    systolic_sum: int = 0
    """Over those, in whole mmHg."""
    unsettled: int = 0
    """Usable intervals in epochs that keep step with the ECG, and still have no arrival times."""

    def add(self, later: "TimeCounts") -> None:
        """Add the counts of a later stretch."""
        for state, time in later.milliseconds.items():
            self.milliseconds[state] += time
        self.usable_intervals += later.usable_intervals
        self.rise_milliseconds += later.rise_milliseconds
        self.pressure_beats += later.pressure_beats
        self.systolic_sum += later.systolic_sum
        self.unsettled += later.unsettled
        if later.pulseless is not None:
            self.pulseless = (self.pulseless or 0) + later.pulseless
        if later.template_milliseconds > self.template_milliseconds:
            self.template, self.template_milliseconds = later.template, later.template_milliseconds
