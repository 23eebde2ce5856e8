"""Recordings from the sources that are claimed for them, on one clock. No sample is copied."""

import datetime
import itertools
import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location, safe_name
from bsdtw_dask.names import PULSE_SIGNALS
from bsdtw_dask.readers.formats.registry import split_name
from bsdtw_dask.readers.recording import DAY, LONGEST_GAP, LONGEST_SECONDS
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue import (
    ALWAYS,
    ChannelEntry,
    Claim,
    NumericsEntry,
    RecordingEntry,
    Span,
)
from bsdtw_dask.storage.signals.updating import REESTIMATED_RATE, sample_ranges

LARGEST_DRIFT = 0.05
"""Seconds by which a file's last sample may be misplaced, if its rate is nearly the stay's."""


class Excerpt(NamedTuple):
    """Some seconds of a source."""

    source: RecordingEntry
    first: float
    last: float

    def clock(self, seconds: float) -> datetime.datetime:
        """The time of one of the source's seconds."""
        return spans.instant(self.source.start) + datetime.timedelta(seconds=seconds)

    def numerics(self, start: str) -> list[NumericsEntry]:
        """For a recording with this start. Those beyond a subject's own file's ends count too."""
        is_own = bool(self.source.subject)
        first = -ALWAYS if is_own and self.first <= 0 else self.first
        last = ALWAYS if is_own and self.last >= self.source.seconds else self.last
        shift = spans.seconds_between(start, self.source.start)
        return [replace(n, start=first, stop=last, shift=shift) for n in self.source.numerics]

    @property
    def channels(self) -> dict[str, ChannelEntry]:
        """By what tells them apart. A name that is only that of a numbered file does not."""
        stem = safe_name(split_name(Location(self.source.source).name)[0])
        named = (
            replace(one, name=one.signal.upper())
            if one.name == stem and re.search(r"\d", stem)
            else one
            for one in self.source.channels
        )
        channels: dict[str, ChannelEntry] = {}
        for one in named:
            channels[one.name if one.name.casefold() in channels else one.name.casefold()] = one
        return channels


def owned(source: RecordingEntry, claim: Claim) -> list[Span]:
    """The seconds of a claim that are kept, and that no other subject or stay has a claim on."""
    rivals = [other[:2] for other in source.claims if other[2:] != claim[2:]]
    own = [other[:2] for other in source.claims if other[2:] == claim[2:]]
    return spans.without(own, [*rivals, *source.erased])


def join(
    sources: Iterable[RecordingEntry], stems: Collection[str], taken: Collection[str]
) -> list[RecordingEntry]:
    """The recordings with these stems. A stay that cannot be one goes on as `<stem>/#2`."""
    stays: dict[tuple[str, str, str, bool], list[Excerpt]] = defaultdict(list)
    for source in sources:
        has_zone = bool(source.start) and spans.utc_offset(source.start) is not None
        for claim in {one[2:]: one for one in source.claims if one.recording in stems}.values():
            key = claim.recording, claim.subject, claim.stay, has_zone
            stays[key] += [Excerpt(source, *span) for span in owned(source, claim)]
    recordings, names = [], set(taken)
    for (stem, subject, stay, _), excerpts in sorted(stays.items()):
        for run in _runs(excerpts):
            parts = (f"#{number}" if number > 1 else "" for number in itertools.count(1))
            part = next(part for part in parts if f"{stem}/{part}".rstrip("/") not in names)
            if part and not run.warnings:
                run.warnings.append("it is not joined to the rest, whose clock is of another kind")
            recordings.append(run.recording(f"{stem}/{part}".rstrip("/"), part, subject, stay))
            names.add(recordings[-1].name)
    return recordings


class _Run:
    """Excerpts that make one recording."""

    def __init__(self, warning: str) -> None:
        self.excerpts: list[Excerpt] = []
        self.warnings = [warning] if warning else []
        self.channels: dict[str, ChannelEntry] = {}
        self.ends: dict[str, datetime.datetime] = {}

    def add(self, excerpt: Excerpt) -> None:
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
        if (excerpt.clock(excerpt.first) - max(self.ends.values())).total_seconds() > LONGEST_GAP:
            return f"over {LONGEST_GAP // DAY} days have passed"
        if (excerpt.clock(excerpt.last) - begun).total_seconds() > LONGEST_SECONDS:
            return f"the stay is over {LONGEST_SECONDS // DAY} days long"
        return ""

    def recording(self, name: str, part: str, subject: str, stay: str) -> RecordingEntry:
        """It begins on a sample of its first source's slowest channel."""
        source, first, _ = self.excerpts[0]
        fs = min(channel.fs for channel in source.channels)
        start = spans.after(source.start, sample_ranges([(first, first)], fs)[0][0] / fs)
        channels = tuple(self._channel(key, start) for key in self.channels)
        facts = [one.source.metadata or one.source.facts for one in self.excerpts]
        agreed = {n: cell for n, cell in facts[0].items() if all(f.get(n) == cell for f in facts)}
        fields = {"subject": subject} | ({"stay": stay} if stay else {})
        entry = RecordingEntry(name, subject, "", part, "", start, {}, channels, agreed)
        entry = replace(entry, fields=fields, warning="; ".join(self.warnings))
        numerics = tuple(one for excerpt in self.excerpts for one in excerpt.numerics(start))
        return replace(entry, metadata=entry.facts, numerics=numerics)

    def _channel(self, key: str, start: str) -> ChannelEntry:
        """Its digest depends on the files alone, and not on the steps by which they grew."""
        known, pieces, made_of, length = self.channels[key], [], [], 0
        for excerpt in self.excerpts:
            if (own := excerpt.channels.get(key)) is None:
                continue
            shift = math.floor(spans.seconds_between(start, excerpt.source.start) * known.fs + 0.49)
            ((first, stop),) = sample_ranges([excerpt[1:]], own.fs)
            first, stop = max(first, -shift), min(stop, own.samples)
            used = filter(None, (piece.between(first, stop) for piece in own.all_pieces))
            pieces += [replace(piece, at=piece.at + shift) for piece in used]
            made_of.append((own.digest, first, stop, shift))
            length = max(length, stop + shift)
        if self.ends[key] < (end := max(self.ends.values())):
            length = max(length, round((end - spans.instant(start)).total_seconds() * known.fs))
        if made_of == [(known.digest, 0, known.samples, 0)] and length == known.samples:
            return known
        about = known.fs, known.units, length, 0, "", fingerprint(known.fs, length, made_of)
        return ChannelEntry(known.name, known.signal, *about, pieces=tuple(pieces), site=known.site)


def _runs(excerpts: list[Excerpt]) -> Iterator[_Run]:
    """In the order of the clock. Time that one run has of a channel, no later one has."""
    run, covered = _Run(""), dict[str, datetime.datetime]()
    for excerpt in sorted(excerpts, key=lambda e: (e.clock(e.first), -e.last, e.source.content)):
        obstacle = run.obstacle(excerpt) if run.excerpts else ""
        ends = covered | run.ends if obstacle else covered
        busy = [(ends[k] - excerpt.clock(0)).total_seconds() for k in excerpt.channels if k in ends]
        excerpt = excerpt._replace(first=max([excerpt.first, *busy]))
        if excerpt.first >= excerpt.last:
            left_out = f"a file within it is left out, since {obstacle or 'its time is taken'}"
            run.warnings = list(dict.fromkeys([*run.warnings, left_out]))
            continue
        if obstacle:
            yield run
            run, covered = _Run(f"it is not joined to what came before, since {obstacle}"), ends
        run.add(excerpt)
    if run.excerpts:
        yield run
