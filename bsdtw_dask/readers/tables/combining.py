"""Signals that were read one by one, as one recording."""

import dataclasses
from collections.abc import Sequence

from bsdtw_dask.readers.recording import Numeric, Recording, check_gap, merge_channels
from bsdtw_dask.readers.timing.order import on_steady_clock
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.spans import ClockStep


def on_one_clock(signals: Sequence[Recording]) -> Recording:
    """They are placed by their origins if all have one. The earliest waveform starts it."""
    is_placed = all(one.origin is not None for one in signals)

    def origin(one: Recording) -> float:
        return (one.origin or 0.0) if is_placed else 0.0

    whole, *others = sorted(signals, key=lambda one: (one.is_slow, origin(one)))
    first = origin(whole)
    for other in others:
        if not other.is_slow:
            check_gap(origin(other) - first, "between its signals")
        whole = joined(whole, other, origin(other) - first)
    return whole


def joined(first: Recording, other: Recording, offset: float) -> Recording:
    """As `merge_channels`. Readings are too few to show a step of the clock, so they follow."""
    steps = [ClockStep(step.at - offset, step.shift) for step in first.steps]
    if steps and other.is_slow and not other.steps:
        other = dataclasses.replace(other, numerics=[_steadied(n, steps) for n in other.numerics])
    return merge_channels(first, other, offset)


def _steadied(numeric: Numeric, steps: list[ClockStep]) -> Numeric:
    return numeric._replace(readings=lambda: on_steady_clock(numeric.readings(), steps))


def offset_between(first: Recording, other: Recording) -> float | None:
    """Seconds by which the other starts later; None if the two count time in different ways."""
    if first.start and other.start:
        zones = {spans.utc_offset(one.start) is None for one in (first, other)}
        return spans.seconds_between(first.start, other.start) if len(zones) == 1 else None
    if other.start or (first.start and (first.origin or other.origin is None)):
        return None
    if (first.origin is None) != (other.origin is None) and first.origin:
        return None
    return (other.origin or 0.0) - (first.origin or 0.0)
