"""Splitting a table by its key columns: into recordings and, in long form, into signals.

Rows go to a spool for each key, so memory does not grow with the table.
"""

import dataclasses
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import LOWEST_FS
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import BLOCK, MAX_WAVEFORMS, Recording, Samples, select_channels
from bsdtw_dask.readers.tables.assignment import Columns
from bsdtw_dask.readers.tables.columns import SampleTable, recordings, rough_unit
from bsdtw_dask.readers.tables.combining import on_one_clock
from bsdtw_dask.readers.tables.names import MISSING, is_ticks, time_unit, units_by_code
from bsdtw_dask.readers.tables.numbers import without_decimal
from bsdtw_dask.readers.tables.roles import KEY_ROLES
from bsdtw_dask.readers.tables.scaling import looks_like_scaling, scaling_of, term_of, unsettled
from bsdtw_dask.readers.timing.rows import usual_step
from bsdtw_dask.readers.timing.spools import Spool, spool_file
from bsdtw_dask.readers.timing.time_columns import TimeColumn

MAX_STREAMS = 10**5
"""Signals in one file, over all of its recordings."""
Keys = tuple[tuple[str, str], ...]
"""Pairs of a role, such as subject or bed, and its cell."""
ColumnBatches = Callable[[], Iterable[Mapping[int, Any]]]
"""Gives some rows at a time: the `texts` and the `numbers` of `Columns`, by their places."""
Stream = TypeVar("Stream")
_NOBODY = MISSING | {"unknown", "anonymous", "anon"}


class Batch(NamedTuple):
    """Some rows: their numbers as a `SampleTable` has them, and an Arrow column for each role."""

    numbers: Samples
    texts: Mapping[str, Any]


def keys_of(cells: Mapping[str, Any]) -> Keys:
    """Those that are filled."""
    texts = ((role, str(cells[role]).strip()) for role in KEY_ROLES if role in cells)
    return tuple(
        (role, without_decimal(text)) for role, text in texts if text.lower() not in _NOBODY
    )


class Spellings:
    """Gives each label as it was first spelt, whatever its letter case or kind of characters."""

    def __init__(self) -> None:
        self._first: dict[tuple[str, str], str] = {}

    def of(self, role: str, text: str) -> str:
        """For the cell of one role."""
        plain = unicodedata.normalize("NFKC", text).casefold().strip(" .")
        return self._first.setdefault((role, plain), text.strip())

    def of_keys(self, keys: Keys) -> Keys:
        """For each of some keys."""
        return tuple((role, self.of(role, cell)) for role, cell in keys)


def check_streams(count: int, own: int) -> None:
    """Before a signal is added: the file then has `count`, and its recording has `own` now."""
    if own >= MAX_WAVEFORMS:
        raise InputError(f"it has over {MAX_WAVEFORMS} signals for one recording; export fewer")
    if count > MAX_STREAMS:
        raise InputError(
            f"its key columns make over {MAX_STREAMS} signals of it; split the file or, if such a "
            "column is no key, say so in a settings file"
        )


def from_batches(
    columns: Columns, batches: ColumnBatches, notices: list[str], options: ReadOptions
) -> Iterator[Recording]:
    """The recordings of a table."""
    table, stamps = _described(columns, batches, notices), TimeColumn(notices, options.date_order)
    table.start = lambda: columns.stated.start or stamps.start()
    table.usual_unit = options.time_unit
    if "time_unit" in options.stated and not table.is_clock:
        table.time_unit = options.stated["time_unit"]
    elif "fs" in options.stated and not (table.is_clock or "signal" in columns.roles):
        table.fs, table.time_unit, table.ticks = options.stated["fs"], None, True
    if columns.first_stamp:
        stamps.numbers(pa.array([columns.first_stamp]))

    def scaled() -> Iterator[Batch]:
        for batch in batches():
            values = [table.scalings[k](batch[c]) for k, c in enumerate(columns.channels)]
            if columns.time is not None:
                times = batch[columns.time]
                dates = None if columns.date is None else batch.get(columns.date)
                values.insert(0, stamps.numbers(times, dates) if columns.clock else times)
            texts = {role: batch[c].cast(pa.string()) for role, c in columns.roles.items()}
            yield Batch(np.stack(values).T, texts)  # each column stays in one piece

    if found := {role: f"the column {columns.names[c]}" for role, c in columns.roles.items()}:
        return split_table(table, scaled(), found, options.fs)
    table.rows = lambda: (batch.numbers for batch in scaled())
    return recordings(table, options.fs)


def _described(columns: Columns, batches: ColumnBatches, notices: list[str]) -> SampleTable:
    """Its timing, and the units and the scaling of each channel; still without rows."""
    stated, heading = columns.stated, columns.time_heading
    table = SampleTable([*columns.channels.values()], [], list, columns.time is not None)
    table.fs, table.origin, table.notices = stated.fs, stated.origin, notices
    table.is_clock = columns.clock
    table.ticks, table.time_unit = is_ticks(heading), time_unit(heading)
    notices += unsettled("it", list(filter(looks_like_scaling, columns.names)))
    has_scale = any(term_of(name) in ("gain", "scale") for name in columns.names)
    for k, (column, name) in enumerate(columns.channels.items()):
        own = stated.attributes.get("", {}) | stated.attributes.get(name, {})
        texts = {key.lower(): value for key, value in own.items() if isinstance(value, str)}
        units = (texts[key] for key in ("units", "unit", "uom") if key in texts)
        table.units.append(columns.units[column] or next(units, ""))
        scaling = scaling_of(name, own, partial(_head, batches, column), notices)
        table.scalings[k] = scaling._replace(is_settled=scaling.is_settled and not has_scale)
    return table


def _head(batches: ColumnBatches, column: int) -> Any:
    return next((batch[column] for batch in batches()), [])


def split_table(
    table: SampleTable, batches: Iterable[Batch], columns: Mapping[str, str], fs: float | None
) -> Iterator[Recording]:
    """A recording for each key."""
    with spool_file() as disk:
        spools, units, origin = _spooled(table, batches, disk)
        start = table.start()
        table = dataclasses.replace(table, start=lambda: start)
        table.origin = origin if table.origin is None else table.origin
        if table.timed and "signal" in columns and not table.usual_unit:
            # A slow signal's stamps do not show their unit.
            longest = max(
                (s for own in spools.values() for s in own.values()), key=lambda s: s.rows
            )
            step = usual_step(longest.read(0, BLOCK // 4)[:, 0])
            table.time_unit = rough_unit(table, step, origin, fs, table.notices)

        def read(keys: Keys, signal: str, spool: Spool) -> Iterator[Recording]:
            own = dataclasses.replace(table, rows=partial(spool.blocks, BLOCK // 4), notices=[])
            if "signal" in columns:
                own.names = [signal or "unnamed"]
                own.units = [units.get((keys, signal)) or table.units[0]]
            return recordings(own, fs)

        yield from recordings_by_key(spools, read, columns, table.notices)


def _spooled(
    table: SampleTable, batches: Iterable[Batch], disk: IO[bytes]
) -> tuple[dict[Keys, dict[str, Spool]], dict[tuple[Keys, str], str], float]:
    """The rows of each key and signal, their units, and the table's first stamp."""
    spools: dict[Keys, dict[str, Spool]] = defaultdict(dict)
    units, spellings, count, origin = dict[tuple[Keys, str], str](), Spellings(), 0, np.nan
    for numbers, texts in _filled_down(batches, table.notices):
        is_stamped = np.isfinite(numbers[:, 0]) | (not table.timed)
        origin = numbers[is_stamped.argmax(), 0] if np.isnan(origin) else origin
        for (keys, signal), rows in _groups(texts, spellings).items():
            if signal not in spools.get(keys, ()):
                if not is_stamped[rows].any():
                    table.notices.append("some rows have a key but no time, and are left out")
                    continue
                check_streams(count := count + 1, len(spools[keys]))
                spools[keys][signal] = Spool(disk, numbers.shape[1])
            spools[keys][signal].append(numbers[rows])
            for stated in pc.unique(texts["units"].take(rows)) if "units" in texts else ():
                _note_units(units, (keys, signal), units_by_code(stated.as_py() or ""))
    if not spools:
        raise InputError("it has no rows of samples; export it again")
    if count > 1 and all(set(own) == {""} and own[""].rows == 1 for own in spools.values()):
        raise InputError(
            "it has one row for each key; if it is a subject table, give it with --metadata"
        )
    return spools, units, origin


def recordings_by_key(
    streams: Mapping[Keys, Mapping[Any, Stream]],
    read: Callable[[Keys, Any, Stream], Any],
    columns: Mapping[str, str],
    notices: list[str],
) -> Iterator[Recording]:
    """The streams of each key as one recording. If there is only one, it keeps its file's name."""
    labelled = [keys for keys in streams if "subject" in dict(keys)]
    if 0 < len(labelled) < len(streams):
        notices.append("some of its samples name no subject, and are a recording of their own")
    parts = set[str]()
    for number, (keys, own) in enumerate(streams.items(), 1):
        kept = {role: cell for role, cell in keys if role != "person"}
        part = ", ".join(cell for role, cell in kept.items() if role != "authority")
        part = part if part and part not in parts else f"{part} #{number}".strip()
        parts.add(part := part if len(streams) > 1 else "")
        with ExitStack() as stack:
            opened = []
            for signal, stream in own.items():
                with errors_in(part, signal):
                    opened.append(next(stack.enter_context(closing(read(keys, signal, stream)))))
            with errors_in(part, ""):
                recording = on_one_clock(opened)
            if fast := [k for k, one in enumerate(recording.waveforms) if one.fs >= LOWEST_FS]:
                recording = select_channels(recording, fast)  # the others are among its numerics
            recording.part, recording.keys = part, kept
            own_notices = (f"{part}: {notice}" if part else notice for notice in recording.notices)
            recording.notices = list(dict.fromkeys([*notices, *own_notices]))
            recording.evidence |= {role: columns[role] for role in kept if role in columns}
            yield recording


@contextmanager
def errors_in(part: str, signal: Any) -> Iterator[None]:
    """Say in an error which recording and which signal it is about."""
    try:
        yield
    except InputError as error:
        where = " of ".join(filter(None, [signal if isinstance(signal, str) else signal[0], part]))
        raise InputError(f"in {where}, {error}" if where else error) from None


def _note_units(units: dict[tuple[Keys, str], str], stream: tuple[Keys, str], text: str) -> None:
    if text.lower() not in MISSING and units.setdefault(stream, text).lower() != text.lower():
        raise InputError(
            f"{stream[1]} goes from {units[stream]} to {text}; split the file where it does"
        )


def _groups(texts: Mapping[str, Any], spellings: Spellings) -> dict[tuple[Keys, str], Any]:
    """The rows of each key and signal, in the order in which those first appear."""
    roles, groups = [role for role in texts if role != "units"], dict[tuple[Keys, str], Any]()
    table = pa.table({**texts, "row": np.arange(len(texts[roles[0]]))})
    found = table.group_by(roles, use_threads=False).aggregate([("row", "list")])
    for cells, listed in zip(found.select(roles).to_pylist(), found["row_list"], strict=True):
        rows = listed.values.to_numpy()
        key = spellings.of_keys(keys_of(cells)), spellings.of("signal", cells.get("signal") or "")
        groups[key] = np.union1d(groups[key], rows) if key in groups else rows
    return groups


def _filled_down(batches: Iterable[Batch], notices: list[str]) -> Iterator[Batch]:
    """A spreadsheet may give a key only on the row where it changes."""
    lasts: dict[str, Any] | None = None
    for numbers, texts in (batch for batch in batches if len(batch.numbers)):
        if lasts is None:
            filled = {r: c.is_valid().to_numpy(False) for r, c in texts.items() if r in KEY_ROLES}
            lasts = {r: None for r, f in filled.items() if f[0] and not (f[1:] & f[:-1]).any()}
            lasts = lasts if len(numbers) > 1 else {}
            notices += [f"its {role} is given once, and holds for the rows below" for role in lasts]
        down = {
            r: pc.fill_null_forward(texts[r]).fill_null(last or "") for r, last in lasts.items()
        }
        lasts = {role: column[-1].as_py() for role, column in down.items()}
        yield Batch(numbers, {**texts, **down})
