"""A job: all that a task needs to bring one recording, or a stretch of it, up to date."""

from typing import Any, NamedTuple

from msgspec import Struct, field
from msgspec.structs import replace

from bsdtw_dask.storage.catalogue.channels import ChannelEntry
from bsdtw_dask.storage.catalogue.recordings import Problem
from bsdtw_dask.storage.edit_log import Edit
from bsdtw_dask.storage.parts import BEATS, Slice
from bsdtw_dask.storage.series import Series, Tally


class Input(NamedTuple):
    """A channel that beats are found from."""

    channel: ChannelEntry
    kind: str
    """The kind of signal that it is taken as."""


class Search(NamedTuple):
    """A segment whose beats are wanted."""

    inputs: str
    """The fingerprint of the samples and the settings that they follow from."""
    epochs: range
    total: int
    """The epochs of its series."""
    seconds: float
    """Of signal that the engine has to analyse."""
    may_change: bool
    """It is near the end of a series that has grown or was joined, and may well go on."""
    is_gap: bool
    """No sample lies in it or near it, so it may be far longer than the others."""


class SeriesJob(Struct):
    """One series of a job."""

    row: Series
    signal: ChannelEntry | None = None
    """Its own samples, if it is of one channel and they are still there."""
    inputs: tuple[Input, ...] = ()
    """Empty unless its beats are to be found in this command."""
    searches: list[Search] = []
    """All its segments, until their beats are found."""
    tallies: dict[str, Tally] = {}
    """Of those that are found, by their `inputs`."""
    is_cut_before: bool = False
    is_cut_after: bool = False
    """In a stretch of searches: whether the series has segments on that side which it lacks."""
    only: frozenset[str] | None = None
    """In a stretch of stored beats: the keys to compute. The other segments are their margin."""

    @property
    def waiting(self) -> list[Search]:
        """The searches that are still to be made."""
        return [search for search in self.searches if search.inputs not in self.tallies]

    def fail(self, reason: str) -> None:
        """Give up on its beats."""
        row = self.row
        row.take_beats_of(Series(row.recording, row.subject))
        row.status, row.reason = "failed", f"{row.recording}, {row.channel}: {reason}"
        self.searches, self.tallies = [], {}


class Progress(Struct):
    """What a task has done for a job. A checkpoint holds it, and so does a stretch's result."""

    tallies: list[Tally] = []
    slices: dict[str, list[Slice]] = {}
    """By their table."""
    failures: dict[str, str] = {}
    """Why no beats were found, by channel. The empty name stands for the whole job."""


class Job(Struct):
    """The planner makes it, and a task fills it in."""

    recording: str
    method: str
    series: list[SeriesJob]
    edits: list[Edit]
    """In the order in which they were made."""
    slices: dict[str, dict[str, Slice]]
    """The rows that are at hand, by table and key."""
    stored: list[dict[str, Any]] = []
    """Its series as the store has them, encoded."""
    outdated: list[Series] = []
    """Stored series that give way to new ones, unless one of those fails."""
    progress: Progress = field(default_factory=Progress)
    """What it has gained that the store does not list yet."""
    problems: list[Problem] = []
    is_stretch: bool = False
    """It has some segments of one series, and a second pass finishes the recording."""

    @property
    def analysed(self) -> list[SeriesJob]:
        """The series that have their beats."""
        return [one for one in self.series if one.row.segments]

    @property
    def has_failed(self) -> bool:
        """Whether nothing more is to be tried for it."""
        return "" in self.progress.failures

    def has_beats(self, edited: bool = False) -> bool:
        """Whether all beats that its series list are at hand. Damaged ones are not."""
        segments = [segment for one in self.series for segment in one.row.segments]
        keys = [one.key for one in segments if one.beats]
        keys += [one.reviewed_key for one in segments if edited and one.reviewed_beats]
        return all(key in self.slices[BEATS] for key in keys)

    def copy(self) -> "Job":
        """One that can be filled in without changing this."""
        slices = {table: dict(known) for table, known in self.slices.items()}
        return replace(self, slices=slices, progress=Progress())

    def add(self, table: str, where: Slice) -> None:
        """Note some rows that were computed."""
        self.slices.setdefault(table, {})[where.key] = where
        self.progress.slices.setdefault(table, []).append(where)

    def take_in(self, progress: Progress) -> None:
        """Add what other tasks have done for it."""
        tallies = {tally.inputs: tally for tally in progress.tallies}
        for one in self.series:
            one.tallies |= {
                s.inputs: tallies[s.inputs] for s in one.searches if s.inputs in tallies
            }
        for table, slices in progress.slices.items():
            for where in slices:
                if where.key not in self.slices.get(table, ()):
                    self.add(table, where)
        for channel, reason in progress.failures.items():
            self.fail(reason, channel)

    def fail(self, reason: str, channel: str = "") -> None:
        """Give up on one channel's beats, or on the whole job. Beats that are stored stay."""
        self.progress.failures.setdefault(channel, reason)
        for one in self.series:
            if one.inputs and one.row.status == "ok" and channel in ("", one.row.channel):
                one.fail(reason)

    def keep_outdated(self) -> None:
        """Let the stored series stay, in place of all that were to succeed them."""
        kept = [one for one in self.series if one.row.segments and not one.inputs]
        self.series = [*kept, *map(SeriesJob, self.outdated)]
        self.outdated = []
