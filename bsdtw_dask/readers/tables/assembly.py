"""Recordings from blocks of samples, as warehouses, gateways and message buses write them.

A source's parser only yields a `Block` for each. They may come in any order, and for any patients.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from bsdtw_dask.names import LOWEST_FS
from bsdtw_dask.readers.channels import NothingSelected
from bsdtw_dask.readers.overrides import STATED, ReadOptions
from bsdtw_dask.readers.recording import BLOCK, Recording, Samples, Waveform, check_size
from bsdtw_dask.readers.tables.columns import SampleTable, recordings
from bsdtw_dask.readers.tables.keyed import Keys, Spellings, check_streams, recordings_by_key
from bsdtw_dask.readers.timing.blocks import place_blocks
from bsdtw_dask.readers.timing.spools import Spool, spool_file
from bsdtw_dask.storage.signals.coding import Coding

SAME_RATE = 0.01


class Block(NamedTuple):
    """Consecutive samples of one signal, or a single reading."""

    keys: Keys
    signal: str
    start: float
    """Seconds on the source's clock."""
    samples: Samples
    """As the source stores them, with NaN where they are missing."""
    fs: float | None = None
    units: str = ""
    coding: Coding | None = None
    instance: str = ""
    """Tells apart two signals of one name."""


class _Stream:
    """The blocks of one signal at one rate."""

    def __init__(self, disk: IO[bytes], first: Block) -> None:
        self.first, self.is_reading = first._replace(samples=np.empty(0)), _is_reading(first)
        self.index, self.samples = Spool(disk, 3), Spool(disk, 1)

    def takes(self, block: Block) -> bool:
        """A block that states no rate, or no units, has those of the others."""
        own = self.first
        if self.is_reading != _is_reading(block):  # a numeric may have its waveform's name
            return False
        if own.units and block.units and own.units.lower() != block.units.lower():
            return False
        return not (own.fs and block.fs) or math.isclose(own.fs, block.fs, rel_tol=SAME_RATE)

    def add(self, block: Block) -> None:
        if (block.fs and not self.first.fs) or (block.units and not self.first.units):
            own = self.first
            self.first = own._replace(fs=own.fs or block.fs, units=own.units or block.units)
        samples, coding = np.ascontiguousarray(block.samples, np.float64), block.coding
        if coding:
            samples = (samples - coding.baseline) * coding.scale / coding.gain
        self.index.append(np.array([[block.start, len(samples), zlib.crc32(samples.data)]]))
        self.samples.append(samples)

    def rows(self) -> Iterator[Samples]:
        """Of one whose blocks are single readings: the stamp and the value of each."""
        for index, values in zip(
            *(s.blocks(BLOCK // 4) for s in (self.index, self.samples)), strict=True
        ):
            yield np.column_stack([index[:, 0], values])


def _is_reading(block: Block) -> bool:
    return len(block.samples) == 1 and not (block.fs and block.fs >= LOWEST_FS)


def assemble(
    blocks: Iterable[Block],
    clock: Callable[[float], str],
    options: ReadOptions,
    notices: list[str],
    columns: Mapping[str, str],
) -> Iterator[Recording]:
    """A recording for each key.

    Once all blocks have been read, `clock` gives a second's date and time if it can, and `columns`
    says where each key, the start and the scale were found.
    """
    with spool_file() as disk, np.errstate(all="ignore"):
        streams = _spooled(blocks, disk, notices)

        def read(_: Keys, __: object, stream: _Stream) -> Iterator[Recording]:
            return _recording(stream, clock, options, columns)

        yield from recordings_by_key(streams, read, columns, notices)


def _spooled(
    blocks: Iterable[Block], disk: IO[bytes], notices: list[str]
) -> dict[Keys, dict[tuple[str, int], _Stream]]:
    """A signal that changes its rate or its units goes on as another."""
    alike: dict[tuple[Keys, str, str], list[_Stream]] = defaultdict(list)
    streams: dict[Keys, dict[tuple[str, int], _Stream]] = defaultdict(dict)
    spellings, count, undated = Spellings(), 0, 0
    for block in (block for block in blocks if len(block.samples)):
        if not math.isfinite(block.start):
            undated += 1
            continue
        check_size(0, 1.0 if block.fs is None else block.fs)
        keys, signal = spellings.of_keys(block.keys), spellings.of("signal", block.signal)
        known = alike[keys, signal, block.instance]
        if not (stream := next((one for one in known if one.takes(block)), None)):
            check_streams(count := count + 1, len(streams[keys]))
            known.append(stream := _Stream(disk, block._replace(signal=signal)))
            streams[keys][signal, count] = stream
        stream.add(block)
    if not streams:
        raise NothingSelected("it has no samples with a time; check that it is a waveform export")
    if undated:
        notices.append(f"{undated} of its blocks have no time, and are left out")
    return streams


def _recording(
    stream: _Stream, clock: Callable[[float], str], options: ReadOptions, columns: Mapping[str, str]
) -> Iterator[Recording]:
    first, notices = stream.first, list[str]()
    if stream.is_reading:
        table = SampleTable([first.signal], [first.units], stream.rows, True, 1.0)
        table.start = lambda: clock(first.start)
        yield from recordings(table, None)
        return
    stated = options.of_channel(first.signal).get("fs") or options.stated.get("fs")
    index = stream.index.read(0, stream.index.rows)
    fs = stated or first.fs or (options.fs if len(set(index[:64, 0])) < 2 else None)
    placed = place_blocks(index, stream.samples, fs, clock(first.start), notices)
    evidence = {"fs": STATED if stated else placed.evidence}
    evidence |= {"scale": columns["scale"]} if first.coding and "scale" in columns else {}
    waveform = Waveform(first.signal, placed.fs, first.units, first.coding, evidence=evidence)
    yield Recording(
        [waveform],
        partial(stream.samples.as_waveforms, placed.runs),
        clock(placed.origin),
        notices=[f"in {first.signal}, {notice}" for notice in notices],
        origin=placed.origin,
        has_stamps=True,
        steps=placed.steps,
        evidence={"start": columns.get("time", "the stamp of its first block")},
    )
