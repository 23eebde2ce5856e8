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
)
from bsdtw_dask.readers.tables.numbers import parse_number, parse_samples
from bsdtw_dask.readers.tables.roles import KEY_ROLES, column_named, find_roles
from bsdtw_dask.readers.timing.dates import DATE, is_clock
from bsdtw_dask.readers.timing.time_columns import TimeColumn

Row = Mapping[str, Any]
"""Samples are an array, or text that lists them."""
ROWS_AT_ONCE, MAX_FIELDS = 256, 1024
_RATE = re.compile(rf"{RATE_NAME.pattern}|frequency(hz)?|rate(hz)?|hz|samplespersecond", re.I)
_PERIOD = re.compile(r"(sampl(e|ing))?(period|interval)(in)?(s|sec|ms|msec|us)?")
_INVALID = re.compile(r"(invalid|unavailable)samples")
_LIST_START = re.compile(r"\s*([\[{(]|0x[0-9a-f]{8})")
_NOT_NUMBERS = re.compile(r"^0x|nan?|null|none|n\w{0,2}$")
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
    return min((n for n in timed if not _PERIOD.fullmatch(match_key(n))), key=rank, default=None)


class _Fields:
    """Which field holds what, in rows that have these names."""

    def __init__(self, rows: Sequence[Row], stated: Mapping[str, str]) -> None:
        names = list(rows[0])
        keys = {name: match_key(name) for name in names}

        def cells(column: int) -> list[str]:
            found = (row[names[column]] for row in rows)
            return [str(cell) for cell in found if np.ndim(cell) == 0 and cell not in (None, "")]

        stated = {
            r: n
            for r, n in stated.items()
            if r in (*KEY_ROLES, "time") or not n or match_key(n) in keys.values()
        }
        self.invalid = [name for name in names if _INVALID.fullmatch(keys[name])]
        others = [n for n in names if n not in self.invalid and keys[n] != "pacedpulses"]
        self.lists = [name for name in others if any(is_list(row[name]) for row in rows)]
        self.time = time_field([name for name in names if name not in self.lists], stated)
        self.date = next(
            (name for name in names if keys[name] == "date" != keys.get(self.time or "")), None
        )
        self.period = next((name for name in names if _PERIOD.fullmatch(keys[name])), None)
        self.terms = {term: name for name in names if (term := scaling.term_of(name))}
        self.instance = next((n for n in names if keys[n] in ("instanceid", "instance")), None)
        rates = [name for name in names if _RATE.fullmatch(keys[name])]
        self.rate = names[column_named(stated["rate"], names)] if stated.get("rate") else None
        self.rate = self.rate or next(iter(rates), None)
        values = [c for c, n in enumerate(names) if n in self.lists or keys[n] in ("value", "val")]
        named = {role: name for role, name in stated.items() if role not in ("time", "rate")}
        roles = find_roles(names, cells, named, values, are_blocks=True)
        self.roles = {role: names[column] for role, column in roles.items()}
        scalars = [n for n in others if n not in (*self.lists, *self.roles.values(), self.rate)]
        self.readings = [n for n in scalars if is_numeric(n) or kind_of(n) in (*PULSE_SIGNALS, ECG)]
        units = (n for n in names if re.fullmatch("units?(label|id)?|uom", keys[n]))
        self.units = self.roles.get("units") or next(units, None)
        self.unknown = [
            n for n in names if scaling.looks_like_scaling(n) and not scaling.term_of(n)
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
        readings = [n for n in self.readings if math.isfinite(_or_nan(row[n]))]
        return blocks + [(*name_and_units(name), _or_nan(row[name])) for name in readings]


class _Parser:
    """Turns rows into blocks, some at a time so that their stamps are parsed together."""

    def __init__(self, options: ReadOptions, notices: list[str]) -> None:
        self._options, self._notices, self._times = options, notices, TimeColumn(notices)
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
                block
                for (row, fields), stamp in zip(pairs, stamps, strict=True)
                for block in _blocks(row, fields, stamp)
            ]
            if dated := [block for block in blocks if math.isfinite(block.start)]:
                self._unit = self._unit if self._times.is_plain else 1.0
                self._unit = self._unit or _unit_of(dated, pairs[0][1].time or "")
                if math.isnan(self._first):
                    self._first = next(stamp for stamp in stamps if math.isfinite(stamp))
            yield from (block._replace(start=block.start * (self._unit or 1)) for block in blocks)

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
                self._notices += scaling.unknown_scaling("it", fields.unknown)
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
    if not blocks[0].fs or len(starts) < 2:
        raise InputError(f"the unit of {name!r} is unknown; state time_unit in a settings file")
    ratio = len(blocks[0].samples) / blocks[0].fs / float(np.median(np.diff(starts)))
    for unit in (1.0, 1e-3, 1e-6, 1e-9):
        if 0.8 < ratio / unit < 1.25:
            return unit
    raise InputError(f"the unit of {name!r} is unknown; state time_unit in a settings file")


def _blocks(row: Row, fields: _Fields, start: float) -> Iterator[Block]:
    keys = keys_of(
        {
            role: str(row[n]) if row[n] is not None else ""
            for role, n in fields.roles.items()
            if role in KEY_ROLES
        }
    )
    terms = {
        term: (_whole if term in ("lowest", "highest") else _number)(row[name], name)
        for term, name in fields.terms.items()
    }
    terms = {term: number for term, number in terms.items() if math.isfinite(number)}
    instance = str(row[fields.instance]) if fields.instance else ""
    for signal, units, cell in fields.signals(row):
        has_many = is_list(cell) or (bool(fields.lists) and math.isnan(_or_nan(cell)))
        samples = _samples(cell) if has_many else np.array([_or_nan(cell)])
        samples[samples == terms.get("missing", np.nan)] = np.nan
        for name in fields.invalid:
            _blank(samples, _samples(row[name]))
        coding = next(iter(scaling.codings_of(terms)), None) if has_many else None
        if has_many and not coding and "lowest" in fields.terms:
            units = "counts"
        fs = _rate(row, fields) if has_many else None
        yield Block(keys, signal, start, samples, fs, units, coding, instance)


def _blank(samples: Samples, ranges: Samples) -> None:
    """`ranges` has the first and the last sample of each."""
    places = np.nan_to_num(ranges).clip(0, len(samples)).astype(int).tolist()
    for first, last in zip(places[::2], places[1::2], strict=False):
        samples[first : last + 1] = np.nan


def _rate(row: Row, fields: _Fields) -> float | None:
    """A period without a unit is in milliseconds, as Philips has it, if it is 1 or more."""
    stated = re.sub(r"^(\d),000$", r"\g<1>000", str(row[fields.rate])) if fields.rate else ""
    if (rate := _number(stated, "the rate")) > 0:
        return rate
    if fields.period and (period := _number(row[fields.period], fields.period)) > 0:
        return 1 / (time_unit(fields.period) or (1e-3 if period >= 1 else 1.0)) / period
    return None


def _samples(cell: Any) -> Samples:
    """Bytes are 16-bit counts with the low byte first, as Philips' warehouse stores them."""
    try:
        if isinstance(cell, str) and cell[:2].lower() == "0x":
            cell = bytes.fromhex(cell[2:])
        if isinstance(cell, bytes):
            return np.frombuffer(cell, "<u2").astype(np.float64)
        if isinstance(cell, str):
            return parse_samples(cell)
        return np.array([] if cell is None else cell, np.float64).reshape(-1)
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"{cell!r:.40} is not a list of samples; correct or remove that row"
        ) from None


def _number(cell: Any, what: str) -> float:
    if math.isnan(number := _or_nan(cell)) and str(cell).strip().lower() not in MISSING:
        raise InputError(
            f"{cell!r:.40} is not a number, as {what} must be; correct or remove that row"
        )
    return number


def _whole(cell: Any, what: str) -> float:
    """A count has no decimals, so in 2,300 or 2.300 the mark stands for thousands."""
    is_grouped = isinstance(cell, str) and re.fullmatch(r"-?[1-9]\d?[.,]\d{3}", cell)
    return _number(re.sub("[.,]", "", cell) if is_grouped else cell, what)


def _or_nan(cell: Any) -> float:
    try:
        if isinstance(cell, str):
            return parse_number(cell.strip(), "," if "," in cell and "." not in cell else ".")
        return float(cell)
    except (ValueError, TypeError, OverflowError):
        return math.nan
