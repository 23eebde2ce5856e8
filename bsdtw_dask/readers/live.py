"""Samples from a pipe, or from a text file that is still being written."""

import codecs
import itertools
import logging
import os
import stat
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.channels import ChannelInfo, Selection, kind_of, site_of, units_of
from bsdtw_dask.readers.formats.signal_lines import has_a_signal_on_each_line
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Samples, check_gap, missing_blocks
from bsdtw_dask.readers.tables.columns import infer_unit
from bsdtw_dask.readers.tables.decoding import encoding_of
from bsdtw_dask.readers.tables.names import is_ticks, time_unit
from bsdtw_dask.readers.tables.text_layout import cells_of, sniff
from bsdtw_dask.readers.timing.dates import ClockParser, is_clock
from bsdtw_dask.readers.timing.spools import Spool, spool_file
from bsdtw_dask.readers.timing.stamps import find_timebase, round_rate

logger = logging.getLogger(__name__)
LONGEST_LINE = 2**16
POLL_SECONDS, IDLE_SECONDS = 0.05, 5.0
SNIFFED_LINES = 40
RATE_ROWS = 1500
"""Without --fs, the rate is taken from the time stamps of this many rows."""
GAP_SECONDS = 1.5
"""Monitors send packets, so only a longer jump in the stamps is a gap."""


def arriving_lines(file: Path | None, idle: float) -> Iterator[list[str]]:
    """Whole lines as they arrive, until the pipe closes or the file has not grown for `idle` s."""
    with (
        file.open("rb", buffering=0)
        if file
        else open(sys.stdin.fileno(), "rb", 0, closefd=False) as stream
    ):
        status, decoder, rest = os.fstat(stream.fileno()), None, ""
        growing = file is not None and stat.S_ISREG(status.st_mode)
        deadline = _last_change(status) + idle
        while (data := stream.read(LONGEST_LINE)) or (growing and time.monotonic() < deadline):
            if not data:
                if os.fstat(stream.fileno()).st_size < stream.tell():
                    raise InputError("it was cut short while being followed; start again")
                time.sleep(POLL_SECONDS)
                continue
            deadline = max(deadline, _last_change(os.fstat(stream.fileno())) + idle)
            decoder = decoder or codecs.getincrementaldecoder(encoding_of(data))("replace")
            *lines, rest = (rest + decoder.decode(data)).replace("\r", "\n").split("\n")
            if len(rest) > LONGEST_LINE:
                raise InputError(
                    f"a line runs past {LONGEST_LINE} characters; write one sample a line"
                )
            yield [line for line in lines if line.strip()]
        yield [rest] if rest.strip() else []


def _last_change(status: os.stat_result) -> float:
    """When the file last changed, on the monotonic clock."""
    return time.monotonic() - max(time.time() - status.st_mtime, 0)


class LiveSignal:
    """One channel of arriving lines, laid out as any text file that `ingest` reads."""

    def __init__(
        self, lines: Iterator[list[str]], name: str, fs: float | None, selection: Selection
    ) -> None:
        self._lines, self._notices = lines, list[str]()
        self._keys = set[tuple[str, ...]]()
        head = self._gather([], SNIFFED_LINES)
        if has_a_signal_on_each_line(sample := "\n".join(head[: 10 * SNIFFED_LINES]) or "0"):
            raise InputError("its samples are all on one line; write one sample a line")
        self._layout = layout = sniff(sample, True, ReadOptions())
        layout.lenient = set(range(layout.width))  # one garbled line must not end the stream
        names = [called or name for called in layout.channels.values()]
        available = [
            ChannelInfo(called, fs or 100.0, kind_of(called, layout.units[c]), layout.units[c])
            for called, c in zip(names, layout.channels, strict=True)
        ]
        index, self.signal = next(iter(selection.apply(available, []).items()))
        self.name, self._column = names[index], list(layout.channels)[index]
        self.units = units_of(self.name, layout.units[self._column])
        self.site = selection.site or site_of(self.name)
        self._clock, self._unit = ClockParser([]), time_unit(layout.time_heading)

        stated = layout.stated.fs or fs
        if stated is None and layout.time is None:
            raise InputError("it has no time column, so the sampling rate is unknown; pass --fs")
        by_stamps = layout.time is not None and not (stated and self._unit)
        if by_stamps:
            head = self._gather(head, SNIFFED_LINES if stated else RATE_ROWS)
        self._head = self._parse(head[layout.skipped_lines :])
        self.fs = stated or 0.0
        if by_stamps:
            times = self._head[0][~np.isnan(self._head[0])]
            with spool_file() as disk:
                stamps = Spool(disk, 1)
                stamps.append(times - times[0])
                timebase = find_timebase(stamps)
            self._unit = self._unit or infer_unit(
                timebase.step, times[0], stated, [], is_ticks(layout.time_heading)
            )
            self.fs = stated or round_rate(1 / (timebase.step * self._unit), timebase.precision)

    def blocks(self) -> Iterator[Samples]:
        """The samples as they arrive, with NaN for a gap in the time stamps."""
        last = np.nan
        for times, values in itertools.chain([self._head], map(self._parse, self._lines)):
            times = np.fmax.accumulate(np.append(last, times * (self._unit or 1)))
            jumps, last, first = np.diff(times), times[-1], 0
            for row in np.flatnonzero(jumps > GAP_SECONDS).tolist():
                check_gap(jumps[row], "in the stream")
                packet = int((times[: row + 1] == times[row]).sum())
                yield values[first:row]
                missing = round(jumps[row] * self.fs) - packet
                yield from (block for _, block in missing_blocks(0, missing))
                first = row
            yield values[first:]

    def _gather(self, lines: list[str], count: int) -> list[str]:
        while len(lines) < count and (more := next(self._lines, None)) is not None:
            lines = lines + more
        return lines

    def _parse(self, lines: list[str]) -> tuple[Samples, Samples]:
        layout = self._layout
        if layout.width == 1:
            return np.full(len(lines), np.nan), self._numbers(lines, 0)
        rows = [cells_of(line, layout.separator) + [""] * layout.width for line in lines]
        self._keys |= {
            tuple(row[c] for c in layout.roles.values()) for row in rows if row[self._column]
        }
        if len(self._keys) > 1:
            raise InputError("its rows are of several patients or signals; send only one's")
        values = self._numbers([row[self._column] for row in rows], self._column)
        if layout.time is None or not rows:
            return np.full(len(rows), np.nan), values
        if not layout.clock:
            return self._numbers([row[layout.time] for row in rows], layout.time), values
        columns = [column for column in (layout.date, layout.time) if column is not None]
        stamps = [" ".join(row[column] for column in columns).strip() for row in rows]
        cells = pa.array([s if is_clock(s) else None for s in stamps], pa.string())
        return self._clock.seconds(cells), values

    def _numbers(self, cells: list[str], column: int) -> Samples:
        said, texts = len(self._notices), pa.array(cells, pa.string())
        values = self._layout.numbers_of(texts, column, "a line", self._notices)
        for notice in self._notices[said:]:
            logger.warning("%s", notice)
        return np.array(values)
