"""One stay's excerpts as recordings, on one clock. No sample is copied."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from msgspec.structs import replace

from bsdtw_dask.cohort.assembly.claims import LARGEST_CORRECTION
from bsdtw_dask.cohort.assembly.excerpts import Excerpt
from bsdtw_dask.cohort.assembly.timeline import Moment, in_iso, later, seconds_from
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.names import PULSE_SIGNALS
from bsdtw_dask.readers.recording import DAY, LONGEST_GAP, LONGEST_SECONDS
from bsdtw_dask.readers.timing import zones
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.channels import ChannelEntry
from bsdtw_dask.storage.catalogue.recordings import Recording
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.signals.updating import REESTIMATED_RATE, sample_ranges
from bsdtw_dask.storage.spans import ALWAYS, ClockStep

LARGEST_DRIFT = 0.05
"""Seconds by which a file's last sample may be misplaced, if its rate is nearly the stay's."""


class _Used(NamedTuple):
    """Some samples of a source's channel, and by how many places they are moved."""

    channel: ChannelEntry
    first: int
    stop: int
    shift: int


class Run:
    """Excerpts that make one recording."""

    def __init__(self, warning: str) -> None:
        self.excerpts: list[Excerpt] = []
        self.warnings = [warning] if warning else []
        self.channels: dict[str, ChannelEntry] = {}
        self.ends: dict[str, Moment] = {}

    def add(self, excerpt: Excerpt) -> None:
        """Go on with one that starts no earlier than the last."""
        self.excerpts.append(excerpt)
        end = excerpt.clock(excerpt.last)
        for key, channel in excerpt.channels.items():
            known = self.channels.setdefault(key, channel)
            if known.signal not in PULSE_SIGNALS and channel.signal in PULSE_SIGNALS:
                self.channels[key] = replace(known, signal=channel.signal)
            self.ends[key] = max(self.ends.get(key, end), end)

    def obstacle(self, excerpt: Excerpt) -> str:
        """Why an excerpt cannot go on from here; empty if it can."""
        for key, channel in excerpt.channels.items():
            known = self.channels.get(key, channel)
            drift = abs(channel.fs / known.fs - 1)
            if drift > REESTIMATED_RATE or drift * channel.seconds > LARGEST_DRIFT:
                return f"{known.name} goes from {known.fs:.8g} to {channel.fs:.8g} Hz"
            if channel.units.casefold() != known.units.casefold():
                units = (one.units or "no units" for one in (known, channel))
                return f"{known.name} goes from {' to '.join(units)}"
        begun = self.excerpts[0].clock(self.excerpts[0].first)
        if seconds_from(max(self.ends.values()), excerpt.clock(excerpt.first)) > LONGEST_GAP:
            return f"over {LONGEST_GAP // DAY} days have passed"
        if seconds_from(begun, excerpt.clock(excerpt.last)) > LONGEST_SECONDS:
            return f"the stay is over {LONGEST_SECONDS // DAY} days long"
        return ""

    def recording(self, name: str, subject: str, is_of_a_bed: bool) -> Recording:
        """Without metadata. It begins on a sample of its first source's slowest channel."""
        first = self.excerpts[0]
        fs = min(channel.fs for channel in first.source.channels)
        start = first.clock(sample_ranges([first.span], fs)[0][0] / fs)
        shifts = [(excerpt, seconds_from(start, excerpt.zero)) for excerpt in self.excerpts]
        return Recording(
            name,
            subject,
            warning="; ".join(self.warnings),
            start=in_iso(later(start, -first.undone), first.source),
            clock_steps=tuple(self._clock_steps(start)),
            portions=tuple(one for excerpt, shift in shifts for one in excerpt.portions(shift)),
            channels=tuple(self._channel(key, start) for key in self.channels),
            numerics=tuple(n for one, shift in shifts for n in one.numerics(shift, is_of_a_bed)),
        )

    def _clock_steps(self, start: Moment) -> list[ClockStep]:
        """A file that is no patient's keeps a steady clock through a mere correction."""
        first = self.excerpts[0]
        steps, undone = [], first.undone
        is_named = any(claim.is_named for claim in first.verdict.counted)
        for excerpt in self.excerpts:
            if abs(excerpt.undone - undone) > (0 if is_named else LARGEST_CORRECTION):
                at = seconds_from(start, excerpt.clock(excerpt.first))
                steps.append(ClockStep(at, excerpt.undone - undone))
                undone = excerpt.undone
        seconds = seconds_from(start, max(self.ends.values()))
        return sorted([*steps, *zone_steps(first.source, later(start, -first.undone), seconds)])

    def _channel(self, key: str, start: Moment) -> ChannelEntry:
        """Its digest depends on the files alone, and not on the steps by which they grew."""
        known, used = self.channels[key], list(self._used(key, start))
        length = max((one.stop + one.shift for one in used), default=0)
        if self.ends[key] < (end := max(self.ends.values())):
            length = max(length, round(seconds_from(start, end) * known.fs))
        made_of = [(one.channel.digest, one.first, one.stop, one.shift) for one in used]
        if made_of == [(known.digest, 0, known.samples, 0)] and length == known.samples:
            return known
        pieces = tuple(
            replace(piece, at=piece.at + one.shift)
            for one in used
            for piece in filter(None, (p.between(one.first, one.stop) for p in one.channel.pieces))
        )
        digest = fingerprint(known.fs, length, made_of)
        return replace(known, samples=length, missing=length, digest=digest, pieces=pieces)

    def _used(self, key: str, start: Moment) -> Iterator[_Used]:
        """A step of the clock cuts a source into excerpts, but not its samples."""
        last = None
        for excerpt in (one for one in self.excerpts if key in one.channels):
            own = excerpt.channels[key]
            shift = math.floor(seconds_from(start, excerpt.zero) * self.channels[key].fs + 0.49)
            seconds = spans.without([excerpt.span], excerpt.repeated.get(key, ()))
            for first, stop in sample_ranges(seconds, own.fs):
                used = _Used(own, max(first, -shift), min(stop, own.samples), shift)
                if last and last.channel is own and (last.stop, last.shift) == (used.first, shift):
                    used = used._replace(first=last.first)
                elif last:
                    yield last
                last = used
        if last:
            yield last


def zone_steps(source: Source, start: Moment, seconds: float) -> list[ClockStep]:
    """Those from UTC to the wall clock of its zone, for so many seconds from a start."""
    if not (source.zone and source.start):
        return []
    changes = zones.transitions(source.zone, start, later(start, seconds))
    steps = [ClockStep(seconds_from(start, one.moment), one.shift) for one in changes]
    offset = zones.offset_at(source.zone, start)
    return [ClockStep(-ALWAYS, -offset), *steps] if offset else steps


def runs_of(excerpts: list[Excerpt]) -> Iterator[Run]:
    """In the order of the clock. Time that one run has of a channel, no later one has."""
    run, covered = Run(""), dict[str, Moment]()
    for whole in sorted(excerpts, key=lambda e: (e.clock(e.first), -e.last, e.source.digests)):
        obstacle = run.obstacle(whole) if run.excerpts else ""
        ends = covered | run.ends if obstacle else covered
        busy = [seconds_from(whole.zero, ends[key]) for key in whole.channels if key in ends]
        excerpt = whole._replace(first=max([whole.first, *busy]))
        if excerpt.first >= excerpt.last:
            left_out = f"a file within it is left out, since {obstacle or 'its time is taken'}"
            run.warnings = list(dict.fromkeys([*run.warnings, left_out]))
            continue
        if obstacle:
            yield run
            run, covered = Run(f"it is not joined to what came before, since {obstacle}"), ends
        run.add(excerpt)
    if run.excerpts:
        yield run
