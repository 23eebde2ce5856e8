"""Blocks from the rows of a table, or from messages, whose fields are known by their names."""

import functools
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import ECG, PULSE_SIGNALS
from bsdtw_dask.readers.channels import is_numeric, kind_of
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording, Samples, from_unix, shifted, unix_unit
from bsdtw_dask.readers.tables import scaling
from bsdtw_dask.readers.tables.assembly import Block, assemble
from bsdtw_dask.readers.tables.keyed import keys_of
from bsdtw_dask.readers.tables.names import (
    MISSING,
    RATE_NAME,
    is_time,
    match_key,
    name_and_units,
    time_unit,
    units_by_code,
    words_of,
)
from bsdtw_dask.readers.tables.numbers import number_in, parse_samples
from bsdtw_dask.readers.tables.roles import KEY_ROLES, PHILIPS, column_named, find_roles
from bsdtw_dask.readers.timing.dates import DATE, is_clock
from bsdtw_dask.readers.timing.time_columns import TimeColumn

Row = Mapping[str, Any]
"""Samples are an array, or text that lists them."""
ROWS_AT_ONCE, MAX_FIELDS = 256, 1024
_RATE = f"{RATE_NAME.pattern}|frequency(hz)?|rate(hz)?|hz|samplespersecond"
_PERIOD = "(sampl(e|ing))?(period|interval)(in)?(s|sec|ms|msec|us)?"
_LIST_START = re.compile(r"\s*([\[{(]|0x[0-9a-f]{8})")
_NOT_NUMBERS = re.compile(r"^0x|nan?|null|none|n\w{0,2}$")
_OPENICE = {"metricid", "frequency", "values"}
"""Its stamp is that of a block's end, by `ice.idl`."""
SHORTEST_BLOCK, SHORTEST_BARE_LIST = 5, 8
"""Without brackets, fewer numbers than this may be a date or a time."""


def from_rows(rows: Iterable[Row], options: ReadOptions, notices: list[str]) -> Iterator[Recording]:
    """The recordings that some rows hold."""
    parser = _Parser(options, notices)
    return assemble(parser.blocks(iter(rows)), parser.clock, options, notices, parser.columns)


def is_list(cell: Any) -> bool:
    """Whether a cell holds a block of samples."""
    if not isinstance(cell, str):
        return isinstance(cell, np.ndarray | list | bytes)
    text = cell[:400].lower()
    is_long = len(re.findall(r"[^ ,;^|]+", text)) >= SHORTEST_BARE_LIST
    has_words = re.search("[g-z:]", _NOT_NUMBERS.sub("", text))
    return bool(is_long or _LIST_START.match(text)) and not has_words


def is_block(cell: Any) -> bool:
    """Whether a cell is a list so long that its table is one of blocks, and not of three axes."""
    if not is_list(cell):
        return False
    if isinstance(cell, str) and cell[:2].lower() != "0x":
        return len(re.findall(r"[^ ,;^|]+", cell[:400])) >= SHORTEST_BLOCK
    return len(cell) >= SHORTEST_BLOCK * (4 if isinstance(cell, str | bytes) else 1)


def time_field(names: Sequence[str], stated: Mapping[str, str]) -> str | None:
    """The field that says when a block starts."""
    if stated.get("time"):
        return names[column_named(stated["time"], names)]

    def rank(name: str) -> tuple[bool, ...]:
        key = match_key(name)
        is_other = re.search("end|stop|last|insert|creat|receiv|updat|admi|birth|zone|dura", key)
        return bool(is_other), key == "date", not re.search("presentation|start|begin", key)

    timed = [n for n in names if is_time(n) or match_key(n) in ("start", "starttime", "charttime")]
    return min(
        (n for n in timed if not re.fullmatch(_PERIOD, match_key(n))), key=rank, default=None
    )


class _Fields:
    """Which field holds what, in rows that have these names."""

    def __init__(self, rows: Sequence[Row], stated: Mapping[str, str]) -> None:
        names = list(rows[0])
        keys = {match_key(name): name for name in names}

        def called(pattern: str) -> list[str]:
            return [name for key, name in keys.items() if re.fullmatch(pattern, key)]

        def cells(column: int) -> list[str]:
            found = (row[names[column]] for row in rows)
            return [str(cell) for cell in found if np.ndim(cell) == 0 and cell not in (None, "")]

        stated = {
            role: name
            for role, name in stated.items()
            if role in (*KEY_ROLES, "time") or not name or match_key(name) in keys
        }
        self.is_philips, self.floor = not PHILIPS.isdisjoint(keys), keys.get("scalelower", "")
        self.instances = called("instance(id)?|channel" if self.is_philips else "instance(id)?")
        self.invalid = called("(invalid|unavailable)samples")
        others = [name for name in names if name not in (*self.invalid, keys.get("pacedpulses"))]
        self.lists = [name for name in others if any(is_list(row[name]) for row in rows)]
        self.time = time_field([name for name in names if name not in self.lists], stated)
        is_end = not words_of(self.time or "").isdisjoint(["end", "stop"])
        self.stamps_end = is_end or keys.keys() >= _OPENICE
        self.date = keys.get("date") if keys.get("date") != self.time else None
        self.period = next(iter(called(_PERIOD)), None)
        self.terms = {term: name for name in names if (term := scaling.term_of(name))}
        self.rate = keys.get(match_key(stated.get("rate") or "fs")) or next(
            iter(called(_RATE)), None
        )
        values = [c for c, name in enumerate(names) if name in (*self.lists, *called("val(ue)?"))]
        roles = find_roles(names, cells, stated, values, are_blocks=True)
        self.roles = {role: names[column] for role, column in roles.items()}
        scalars = [n for n in others if n not in (*self.lists, *self.roles.values(), self.rate)]
        self.readings = [n for n in scalars if is_numeric(n) or kind_of(n) in (*PULSE_SIGNALS, ECG)]
        self.units = self.roles.get("units") or next(iter(called("units?(label|id)?|uom")), None)
        self.unknown = [
            n for n in filter(scaling.looks_like_scaling, names) if not scaling.term_of(n)
        ]

    def signals(self, row: Row) -> list[tuple[str, str, Any]]:
        """The name, the units and the samples of each block in a row."""
        units = units_by_code(str(row[self.units] or "")) if self.units else ""
        if "signal" in self.roles:
            return [(str(row[self.roles["signal"]] or "").strip(), units, row[self.roles["value"]])]
        is_bare = len(self.lists) == 1 and re.fullmatch(
            "values?|samples?|data", match_key(self.lists[0])
        )
        named = ((name_and_units(name), row[name]) for name in self.lists)
        blocks = [("" if is_bare else name, own or units, cell) for (name, own), cell in named]
        readings = [n for n in self.readings if math.isfinite(number_in(row[n]))]
        return blocks + [(*name_and_units(name), number_in(row[name])) for name in readings]


class _Parser:
    """Turns rows into blocks, some at a time so that their stamps are parsed together."""

    def __init__(self, options: ReadOptions, notices: list[str]) -> None:
        self._options, self._notices = options, notices
        self._times = TimeColumn(notices, options.date_order)
        self._fields: dict[tuple[str, ...], _Fields] = {}
        self._unit: float | None = options.stated.get("time_unit")
        self._first = math.nan
        self._start = functools.cache(self._times.start)
        self.columns: dict[str, str] = {}

    def clock(self, seconds: float) -> str:
        """The date and time of a block's start."""
        if self._times.is_plain:
            return from_unix(seconds) if unix_unit(seconds) == 1 else ""
        return shifted(self._start(), seconds - self._first)

    def blocks(self, rows: Iterator[Row]) -> Iterator[Block]:
        """Rows without a time or without samples, such as alarms, give none."""
        while some := list(itertools.islice(rows, ROWS_AT_ONCE)):
            pairs = [(row, self._fields_of(row, some)) for row in some]
            pairs = [(row, fields) for row, fields in pairs if fields.time and fields.signals(row)]
            stamps = self._times.numbers(*_time_columns(pairs)).tolist()
            blocks = [
                (block, fields.stamps_end)
                for (row, fields), stamp in zip(pairs, stamps, strict=True)
                for block in _blocks(row, fields, stamp)
            ]
            if dated := [block for block, _ in blocks if math.isfinite(block.start)]:
                self._unit = self._unit if self._times.is_plain else 1.0
                self._unit = self._unit or _unit_of(dated, pairs[0][1].time or "")
                if math.isnan(self._first):
                    self._first = next(stamp for stamp in stamps if math.isfinite(stamp))
            yield from itertools.starmap(self._in_seconds, blocks)

    def _in_seconds(self, block: Block, stamps_end: bool) -> Block:
        start, fs = block.start * (self._unit or 1), block.fs or self._options.fs
        if stamps_end and len(block.samples) > 1:
            if not fs:
                raise InputError(
                    "its blocks are stamped at their ends and state no rate; pass --fs"
                )
            start -= len(block.samples) / fs
        return block._replace(start=start)

    def _fields_of(self, row: Row, rows: list[Row]) -> _Fields:
        if (names := tuple(row)) not in self._fields:
            if max(len(names), len(self._fields)) > MAX_FIELDS:
                raise InputError(f"its rows have over {MAX_FIELDS} different fields; export fewer")
            alike = [one for one in rows if tuple(one) == names]
            self._fields[names] = fields = _Fields(alike, self._options.columns)
            if fields.time and fields.signals(row):
                found = fields.roles | {
                    "time": fields.time,
                    "scale": ", ".join(fields.terms.values()),
                }
                self.columns |= {role: f"the field {name}" for role, name in found.items() if name}
                self._notices += scaling.unsettled("it", fields.unknown)
        return self._fields[names]


def _time_columns(pairs: list[tuple[Row, _Fields]]) -> tuple[Any, Any]:
    """The stamps of some rows as an Arrow column, and their dates if those are apart."""
    cells = [row[fields.time or ""] for row, fields in pairs]
    cells = [None if isinstance(c, str) and c.strip().lower() in MISSING else c for c in cells]
    first = next((cell for cell in cells if cell is not None), None)
    if isinstance(first, str) and not is_clock(first.strip()):
        cells = [None if cell is None else _number(cell, "a time") for cell in cells]
    dates = [str(row[fields.date]) if fields.date else "" for row, fields in pairs]
    try:
        return pa.array(cells), pa.array(dates) if dates and DATE.fullmatch(dates[0]) else None
    except (pa.ArrowException, OverflowError, UnicodeError):
        raise InputError("its times are written in several ways; write them all alike") from None


def _unit_of(blocks: list[Block], name: str) -> float:
    """Of plain stamps: by their name, their size, or the time that a block lasts."""
    if unit := time_unit(name) or unix_unit(blocks[0].start):
        return unit
    starts = np.unique([one.start for one in blocks if one[:2] == blocks[0][:2]])
    seconds = len(blocks[0].samples) / (blocks[0].fs or math.inf)
    for unit in (1.0, 1e-3, 1e-6, 1e-9) if len(starts) > 1 else ():
        if 0.8 < seconds / np.median(np.diff(starts)) / unit < 1.25:
            return unit
    raise InputError(f"the unit of {name!r} is unknown; state time_unit in a settings file")


def _blocks(row: Row, fields: _Fields, start: float) -> Iterator[Block]:
    keys = keys_of({role: row[name] for role, name in fields.roles.items()})
    terms = {
        term: (_whole if term in ("lowest", "highest") else _number)(row[name], name)
        for term, name in fields.terms.items()
    }
    terms = {term: number for term, number in terms.items() if math.isfinite(number)}
    missing = terms.pop("missing", np.nan)
    instance = " ".join(str(row[name]) for name in fields.instances)
    for signal, units, cell in fields.signals(row):
        has_many = is_list(cell) or (bool(fields.lists) and math.isnan(number_in(cell)))
        samples = _samples(cell) if has_many else np.array([number_in(cell)])
        samples[samples == missing] = np.nan
        if has_many and fields.is_philips:
            _as_philips(samples, number_in(row.get(fields.floor)))
        for name in fields.invalid:
            _blank(samples, _samples(row[name]))
        if not has_many:
            yield Block(keys, signal, start, samples, None, units, None, instance)
            continue
        found = scaling.by_terms(terms, samples.view)
        if not found.coding and (fields.unknown or ("lowest" in fields.terms and not terms)):
            found = found._replace(is_settled=False)
        units = found.units_of(units)
        yield Block(keys, signal, start, samples, _rate(row, fields), units, found.coding, instance)


def _as_philips(counts: Samples, floor: float) -> None:
    """They have a sign, also if they were exported without. Below the scale, zero is no sample."""
    counts[counts >= 2**15] -= 2**16
    counts[(counts == -(2**15)) | ((counts == 0) & (floor > 0))] = np.nan


def _blank(samples: Samples, ranges: Samples) -> None:
    """`ranges` has the first and the last sample of each."""
    places = np.nan_to_num(ranges).clip(0, len(samples)).astype(int).tolist()
    for first, last in zip(places[::2], places[1::2], strict=False):
        samples[first : last + 1] = np.nan


def _rate(row: Row, fields: _Fields) -> float | None:
    """A period without a unit is in milliseconds, as Philips has it, if it is 1 or more."""
    if fields.rate and (rate := _number(row[fields.rate], "the rate")) > 0:
        return rate
    if fields.period and (period := _number(row[fields.period], fields.period)) > 0:
        return 1 / (time_unit(fields.period) or (1e-3 if period >= 1 else 1.0)) / period
    return None


def _samples(cell: Any) -> Samples:
    """Bytes are signed 16-bit counts with the low byte first, as Philips' warehouse stores them."""
    try:
        if isinstance(cell, str) and cell[:2].lower() == "0x":
            cell = bytes.fromhex(cell[2:])
        if isinstance(cell, bytes):
            return np.frombuffer(cell, "<i2").astype(np.float64)
        if isinstance(cell, str):
            return parse_samples(cell)
        return np.array([] if cell is None else cell, np.float64).reshape(-1)
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"{cell!r:.40} is not a list of samples; correct or remove that row"
        ) from None


def _number(cell: Any, what: str) -> float:
    if math.isnan(number := number_in(cell)) and str(cell).strip().lower() not in MISSING:
        raise InputError(
            f"{cell!r:.40} is not a number, as {what} must be; correct or remove that row"
        )
    return number


def _whole(cell: Any, what: str) -> float:
    """A count has no decimals, so in 2,300 or 2.300 the mark stands for thousands."""
    readings = [number_in(cell, decimal) for decimal in ".,"]
    counts = (one for one in readings if one.is_integer() and abs(one) < 2**16)
    return max(counts, key=abs, default=_number(cell, what))
