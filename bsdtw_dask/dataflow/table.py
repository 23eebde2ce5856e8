"""How a table that follows from the beats is declared. Its keys follow from the declaration."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from typing import Any, NamedTuple

from bsdtw_dask import version
from bsdtw_dask.dataflow.job import Job, SeriesJob
from bsdtw_dask.dataflow.workspace import Workspace
from bsdtw_dask.fingerprints import fingerprint_of_text
from bsdtw_dask.methods.windows.definitions import WEIGHT_FILES
from bsdtw_dask.names import ECG
from bsdtw_dask.storage.lines import line_of
from bsdtw_dask.storage.parts import BEATS, Columns, Slice
from bsdtw_dask.storage.series import Series

LEARNED_TIMES = 2
"""The first version of the algorithm whose `time` was learned against R peaks."""


class Grain(Enum):
    """What one key of a table stands for."""

    BEAT = auto()
    """A segment, with a row for each of its beats. The key is the segment's own."""
    SEGMENT = auto()
    """A segment, with any number of rows."""
    SERIES = auto()
    RECORDING = auto()
    """A series, whose rows depend on the other series of its recording too."""


class Margin(NamedTuple):
    """How many segments on either side the rows of one depend on."""

    before: int = 0
    after: int = 0


class Facts(NamedTuple):
    """All that a table may know of a series, but for its beats, its samples and its duration."""

    signal: str
    timed_as: str
    """Its signal, if its `time` is an R peak or was learned against them."""
    in_mmhg: bool
    site: str

    @classmethod
    def of(cls, row: Series, method: str) -> "Facts":
        """Of a series whose beats this method found."""
        figures = row.reviewed
        algorithm = int(row.algorithm.partition("-")[0] or 0)
        units, site = line_of(
            row.signal, row.units, row.site, figures.pressure_share, figures.mean_systole
        )
        is_timed = row.signal == ECG or (method == "boosted" and algorithm >= LEARNED_TIMES)
        in_mmhg = row.signal == "abp" and units == "mmHg"
        return cls(row.signal, row.signal if is_timed else "", in_mmhg, site or "")


class Unit(NamedTuple):
    """The rows of one key, and what they are computed from."""

    key: str
    job: Job
    series: SeriesJob
    facts: Facts
    beats: list[Slice]
    """Those of its own segments, and of its margin."""
    own: range
    """The places of its own among them."""

    @property
    def own_beats(self) -> list[Slice]:
        """Its beats without the margin."""
        return self.beats[self.own.start : self.own.stop]

    @property
    def duration(self) -> float:
        """The seconds of its series."""
        return self.series.row.duration or 0.0

    def lacks(self, output: str) -> bool:
        """Whether its rows in one stored table are still to be computed."""
        return self.key not in self.job.slices.get(output, ())


class Rows(NamedTuple):
    """What a table computes for one unit."""

    outputs: dict[str, Columns]
    failure: str = ""
    """Why they are not whole. Such rows are stored, and a command can ask for them again."""


@dataclass(frozen=True)
class Table:
    """A table that is computed from the beats, and perhaps from the samples and other tables."""

    name: str
    version: str
    """It changes whenever the same beats would give other rows."""
    outputs: Mapping[str, dict[str, Any]]
    """The definition of each stored table that it fills. They share its keys."""
    grain: Grain
    compute: Callable[[Sequence[Unit], Workspace], Iterable[Rows]]
    """The rows of each unit, in order."""
    cost: float
    """Of one beat, as a share of what the engine takes for it."""
    margin: Margin = Margin()
    follows_edits: bool = True
    """It takes the beats as the edits leave them, and not as the detector found them."""
    needs: tuple["Table", ...] = ()
    """Other tables, all of whose rows for a series it may read."""

    @property
    def is_by_segment(self) -> bool:
        """Whether its work on a series can be shared among tasks."""
        return self.grain in (Grain.BEAT, Grain.SEGMENT)

    @property
    def has_own_keys(self) -> bool:
        """Whether the series list its keys. Otherwise they are those of the segments."""
        return self.grain is not Grain.BEAT

    def only(self, output: str) -> "Table":
        """The same table, for whoever needs one of its outputs alone."""
        return dataclasses.replace(self, outputs={output: self.outputs[output]})

    def units(self, job: Job, series: SeriesJob) -> list[Unit]:
        """One for each key of a series."""
        facts = Facts.of(series.row, job.method)
        beats = self._beats(job, series.row)
        if self.is_by_segment:
            return list(self._segment_units(job, series, facts, beats))
        whole = job.analysed if self.grain is Grain.RECORDING else [series]
        inputs = (part for one in whole for part in self._inputs(job, one))
        key = _key(self.name, self.version, series.row.channel, series.row.signal, *inputs)
        return [Unit(key, job, series, facts, beats, range(len(beats)))]

    def lacking(self, job: Job) -> list[Unit]:
        """The units that a job can compute, and has not."""
        if job.is_stretch and not self.is_by_segment:
            return []
        units = [unit for series in job.analysed for unit in self.units(job, series)]
        lacking = [unit for unit in units if any(map(unit.lacks, self.outputs))]
        return units if lacking and self.grain is Grain.RECORDING else lacking

    def slices(self, output: str, job: Job, series: SeriesJob) -> list[Slice]:
        """Where the rows of a series lie in one of its outputs, once they are computed."""
        return [job.slices[output][unit.key] for unit in self.units(job, series)]

    def _beats(self, job: Job, row: Series) -> list[Slice]:
        """The segments that have beats; without any, the first."""
        if self.follows_edits:
            segments = [(one.reviewed_key, one.reviewed_beats) for one in row.segments]
        else:
            segments = [(one.key, one.beats) for one in row.segments]
        with_beats = [job.slices[BEATS][key] for key, beats in segments if beats]
        return with_beats or [Slice.empty(segments[0][0])]

    def _segment_units(
        self, job: Job, series: SeriesJob, facts: Facts, beats: list[Slice]
    ) -> Iterator[Unit]:
        """The end of a series depends on its length too, since hours without beats have no key."""
        first = self.margin.before if series.is_cut_before else 0
        stop = len(beats) - (self.margin.after if series.is_cut_after else 0)
        about = repr(facts[:])
        end = f"{series.row.duration} {series.row.digest}"
        keys = [""] * self.margin.before + [one.key for one in beats] + [end]
        for place in range(first, stop):
            left = max(place - self.margin.before, 0)
            around = beats[left : place + 1 + self.margin.after]
            if self.has_own_keys:
                key = _key(
                    self.name, self.version, about, *keys[place : place + 1 + sum(self.margin)]
                )
            else:
                key = beats[place].key if beats[place].rows else ""
            if key and (series.only is None or key in series.only):
                yield Unit(key, job, series, facts, around, range(place - left, place - left + 1))

    def _inputs(self, job: Job, series: SeriesJob) -> Iterator[str]:
        """All that the rows for a whole series depend on."""
        row = series.row
        yield f"{Facts.of(row, job.method)[:]} {row.duration} {row.digest} {row.edits}"
        for segment in row.segments:
            yield from (segment.key, segment.reviewed_key)
        for table in self.needs:
            stored = job.slices.get(next(iter(table.outputs)), {})
            for unit in table.units(job, series):
                yield f"{unit.key} {unit.key in stored and stored[unit.key].failed}"


def _key(*parts: str) -> str:
    return fingerprint_of_text("|".join(parts))


def with_needs(table: Table) -> list[Table]:
    """The tables that one needs, in an order in which they can be computed, and then itself."""
    return [*(one for need in table.needs for one in with_needs(need)), table]


def derived_outputs(schemas: Mapping[str, dict[str, str]]) -> dict[str, dict[str, Any]]:
    """The `outputs` of one of our own tables, from the data type of each column of each."""
    return {name: {"types": types, "version": derived_version()} for name, types in schemas.items()}


def derived_version() -> str:
    """Equal for releases that derive the same rows: a version, and a hash of the weights."""
    return f"{version.DERIVED_VERSION}-{_weights_hash()}"


@cache
def _weights_hash() -> str:
    weights = b"".join(file.read_bytes() for file in WEIGHT_FILES.values())
    return hashlib.sha256(weights).hexdigest()[:12]
