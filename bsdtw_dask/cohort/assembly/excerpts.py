"""Excerpts: the seconds of sources that count for one subject, on a steady clock."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from bsdtw_dask.cohort.assembly.claims import Verdict
from bsdtw_dask.cohort.assembly.timeline import Moment, later
from bsdtw_dask.io.location import Location, safe_name
from bsdtw_dask.readers.formats.registry import split_name
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.channels import ChannelEntry, NumericsEntry
from bsdtw_dask.storage.catalogue.sources import Portion, Source
from bsdtw_dask.storage.spans import ALWAYS, Span


class Excerpt(NamedTuple):
    """Some seconds of a source."""

    verdict: Verdict
    first: float
    last: float
    zero: Moment
    """Where the source's start lies on the steady clock."""
    undone: float
    """The seconds by which its stamps are behind that clock."""
    channels: dict[str, ChannelEntry]
    """By what tells them apart."""
    repeated: dict[str, list[Span]] = {}  # noqa: RUF012
    """By the same keys, the seconds that another recording of the subject has too."""

    @property
    def source(self) -> Source:
        """That which it is of."""
        return self.verdict.source

    @property
    def span(self) -> Span:
        """Its first and its last second."""
        return self.first, self.last

    def clock(self, seconds: float) -> Moment:
        """The time of one of the source's seconds."""
        return later(self.zero, seconds)

    def numerics(self, shift: float, is_of_a_bed: bool) -> list[NumericsEntry]:
        """Those beyond the ends of a subject's own file count too."""
        first = -ALWAYS if not is_of_a_bed and self.first <= 0 else self.first
        last = ALWAYS if not is_of_a_bed and self.last >= self.source.seconds else self.last
        return [replace(n, start=first, stop=last, shift=shift) for n in self.source.numerics]

    def portions(self, shift: float) -> Iterator[Portion]:
        """What a recording holds with it: of its source, and of those that count with that."""
        source = self.source
        yield Portion(source.id, *self.span, shift)
        for other in (*self.verdict.copies, *source.contains):
            own = [(self.first - other.shift, self.last - other.shift)]
            for span in spans.shared(own, [other.span]) if other.source != source.id else ():
                yield Portion(other.source, *span, shift + other.shift)


def excerpts_of(claimed: Sequence[tuple[Verdict, Span]], is_cut_or_joined: bool) -> list[Excerpt]:
    """For one stay. Once a clock has been set, the files that follow are behind by as much."""
    steps = {
        (verdict.timeline.moment_of(step.at).replace(microsecond=0), round(step.shift)): (
            verdict,
            step,
        )
        for verdict, _ in claimed
        for step in verdict.timeline.steps
    }
    excerpts = []
    for verdict, seconds in claimed:
        clock, channels = verdict.timeline.spans, _channels(verdict.source, is_cut_or_joined)
        lag = sum(
            step.shift
            for (moment, _), (other, step) in steps.items()
            if other is not verdict and moment <= clock[0].moment
        )
        for span in clock:
            undone = span.undone + lag
            zero = later(span.moment, undone - span.first)
            for first, last in spans.shared([seconds], [(span.first, span.last)]):
                excerpts.append(Excerpt(verdict, first, last, zero, undone, channels))
    return excerpts


def _channels(source: Source, is_cut_or_joined: bool) -> dict[str, ChannelEntry]:
    """A name that is only that of a numbered file does not tell a stay's channels apart."""
    stem = safe_name(split_name(Location(source.url).name)[0]) if is_cut_or_joined else ""
    channels: dict[str, ChannelEntry] = {}
    for one in source.channels:
        if one.name == stem and re.search(r"\d", stem):
            one = replace(one, name=one.signal.upper())
        channels[one.name if one.name.casefold() in channels else one.name.casefold()] = one
    return channels
