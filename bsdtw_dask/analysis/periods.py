"""Placing a user's periods on the series of a store, in the seconds of each."""

import datetime
import logging
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bsdtw_dask.analysis.naming import SeriesByName, listed
from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.recording import DAY
from bsdtw_dask.readers.study.periods import Period, Time, read_periods
from bsdtw_dask.readers.study.spreadsheets import Sheet
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.spans import utc_offset
from bsdtw_dask.tables.clocks import Clocks
from bsdtw_dask.tables.labels import typed_cells

logger = logging.getLogger(__name__)


class PlacedPeriods(NamedTuple):
    """A row for each period of each series, in the order of the series and then of the table."""

    series: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    """NaN for the end of the signal."""
    labels: Columns

    def only(self, rows: np.ndarray) -> "PlacedPeriods":
        """Some of its rows."""
        labels = {name: cells[rows] for name, cells in self.labels.items()}
        return PlacedPeriods(self.series[rows], self.starts[rows], self.stops[rows], labels)


def place_periods(results: Results, file: Sheet) -> PlacedPeriods:
    """A period counts for each recording of its subject that has some of its time."""
    periods, names = read_periods(file), SeriesByName(results)
    _check_is_keyed(results, file, periods)
    rows, unknown, outside = [], defaultdict(list), []
    for number, period in enumerate(periods):
        if not (chosen := _series_of(results, names, period)):
            label = "recording" if period.recording else "subject" if period.subject else "channel"
            unknown[label].append(getattr(period, label))
            continue
        try:
            found = [(one, number, *span) for one, span in _spans(results, chosen, period)]
        except InputError as error:
            raise InputError(f"{file}: row {number + 1} {error}") from None
        rows += found
        outside += [] if found else [str(number + 1)]
    for label, some in unknown.items():
        if sum(map(len, unknown.values())) == len(periods):
            raise names.none_match(file, label, some)
        logger.warning("%s: the results have no beats of %s", file, listed(some))
    if outside:
        logger.warning("%s: the rows %s lie outside their recordings", file, listed(outside))
    series, numbers, starts, stops = np.reshape(sorted(rows), (-1, 4)).T
    labels = {
        name: typed_cells([period.labels[name] for period in periods])[numbers.astype(np.int64)]
        for name in periods[0].labels
    }
    return PlacedPeriods(series.astype(np.int64), starts, stops, labels)


def _check_is_keyed(results: Results, file: Sheet, periods: list[Period]) -> None:
    """Rows that name nobody are everybody's. That must not be so by mistake."""
    if nameless := [k for k, one in enumerate(periods, 1) if not (one.subject or one.recording)]:
        if len(nameless) < len(periods):
            raise InputError(f"{file}: row {nameless[0]} names no subject; complete it")
        known = {*results["subject"].tolist(), *results["recording"].tolist()}
        for name in periods[0].labels:
            if known.intersection(period.labels[name] for period in periods):
                raise InputError(f"{file}: {name} may say whose a row is; call it subject")


def _series_of(results: Results, names: SeriesByName, period: Period) -> list[int]:
    label = "recording" if period.recording else "subject"
    chosen = names.find(label, name) if (name := getattr(period, label)) else range(len(results))
    if period.recording and period.subject:
        chosen = sorted({*chosen} & {*names.find("subject", period.subject)})
    channels, wanted = results["channel"], period.channel.casefold()
    return [k for k in chosen if results.analysed[k] and wanted in ("", channels[k].casefold())]


def _spans(
    results: Results, chosen: list[int], period: Period
) -> Iterator[tuple[int, tuple[float, float]]]:
    """Its seconds in each series that has some of them."""
    has_seconds = isinstance(period.start, float) or isinstance(period.stop, float)
    if has_seconds and period.subject and len({*results["recording"][chosen]}) > 1:
        raise InputError(
            f"counts seconds, but {period.subject} has several recordings; name the recording, or "
            "give clock times"
        )
    for series in chosen:
        duration = float(results["duration"][series])
        starts = _seconds(results, series, period.start, -DAY) or [0.0]
        spans = []
        for start in starts:
            end = math.nan if period.duration is None else start + period.duration
            stop = min(_seconds(results, series, period.stop, start), default=end)
            if stop <= start and period.start is not None:
                raise InputError("does not stop after it starts; correct it")
            spans += [(start, stop)] if start < duration and not stop <= 0 else []
        if len(spans) > 1:
            name = results["recording"][series]
            raise InputError(f"has a time of day that {name} has more than once; add the date")
        yield from ((series, span) for span in spans)


def _seconds(results: Results, series: int, time: Time, after: float) -> list[float]:
    """Those of a series that a time may mean. A time of day is any later than `after`."""
    if time is None or isinstance(time, float):
        return [] if time is None else [time]
    name, start = results["recording"][series], results["start"][series]
    if not start:
        raise InputError(f"has a clock time, but {name} has no start time; give seconds")
    clock = Clocks.of(results, [series])
    if isinstance(time, datetime.timedelta):
        midnight = clock.at(np.zeros(1, np.int64), np.zeros(1))[0].astype("datetime64[D]")
        days = range(-1, math.ceil(results["duration"][series] / DAY) + 2)
        moments = (midnight + np.timedelta64(time + datetime.timedelta(day)) for day in days)
        return [s for one in moments if (s := float(clock.seconds_of(one)[0][0])) > after]
    if utc_offset(time) is not None and utc_offset(start) is None:
        raise InputError(f"has a zone, but the clock of {name} has none; leave the zone out")
    first, last = (float(seconds[0]) for seconds in clock.seconds_of(time))
    if first != last:
        raise InputError(f"has a time that the clock of {name} showed twice; give seconds")
    return [first]
