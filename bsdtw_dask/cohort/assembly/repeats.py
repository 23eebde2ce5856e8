"""Files of one subject that overlap in time, and are not joined. What they share counts once.

Only equal samples are shared. Any others may be those of a second sensor, and stay.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bsdtw_dask.cohort.assembly.comparing import Read, are_close, is_repeated
from bsdtw_dask.cohort.assembly.excerpts import Excerpt
from bsdtw_dask.cohort.assembly.timeline import seconds_from
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.channels import ChannelEntry
from bsdtw_dask.storage.catalogue.sources import Portion
from bsdtw_dask.storage.signals.updating import REESTIMATED_RATE, sample_ranges
from bsdtw_dask.storage.spans import Span

START_ERROR = 1.0
"""Seconds by which the starts of two exports may be off, as when they are rounded."""
GLANCE = 64
"""Samples. By so many, the places at which two channels may agree are found."""


def without_repeats(recordings: list[list[Excerpt]], read: Read) -> list[list[Excerpt]]:
    """The excerpts of each of a subject's recordings, less what an earlier one has."""
    dated = [(one, k) for k, own in enumerate(recordings) for one in own if one.source.start]
    dated.sort(key=lambda pair: (pair[0].clock(pair[0].first), -pair[0].last, pair[0].source.name))
    left = [[one for one in own if not one.source.start] for own in recordings]
    earlier: list[tuple[Excerpt, int]] = []
    for excerpt, number in dated:
        begins = excerpt.clock(excerpt.first)
        earlier = [pair for pair in earlier if pair[0].clock(pair[0].last) > begins]
        others = [other for other, k in earlier if k != number]
        left[number] += _trimmed(excerpt, others, read) if others else [excerpt]
        earlier.append((excerpt, number))
    return left


def _trimmed(excerpt: Excerpt, others: list[Excerpt], read: Read) -> list[Excerpt]:
    """Each earlier one gets to know which of its seconds are this one's too."""
    repeated: dict[str, list[Span]] = {key: [] for key in excerpt.channels}
    for other in others:
        for key, channel in excerpt.channels.items():
            if shared := _shared(excerpt, channel, other, read):
                repeated[key] = spans.union([*repeated[key], shared.span])
                other.verdict.copies += [] if shared in other.verdict.copies else [shared]
    in_all = [excerpt.span]
    for seconds in repeated.values():
        in_all = spans.shared(in_all, seconds)
    left = spans.without([excerpt.span], in_all)
    return [excerpt._replace(first=a, last=b, repeated=repeated) for a, b in left]


def _shared(excerpt: Excerpt, channel: ChannelEntry, other: Excerpt, read: Read) -> Portion | None:
    """The seconds of an excerpt's channel that any channel of an earlier one has too."""
    fs, lag = channel.fs, seconds_from(other.zero, excerpt.zero)
    ((first, stop),) = sample_ranges([excerpt.span], fs)
    for theirs in other.channels.values():
        if math.isclose(fs, theirs.fs, rel_tol=REESTIMATED_RATE):
            end = min(sample_ranges([other.span], theirs.fs)[0][1], theirs.samples)
            for shift in _shifts(channel, first, theirs, round(lag * theirs.fs), read):
                last = min(stop, channel.samples, end - shift)
                if first < last and is_repeated(channel, range(first, last), theirs, shift, read):
                    until = excerpt.last if last >= stop else last / fs
                    return Portion(excerpt.source.id, excerpt.first, until, shift / fs)
    return None


def _shifts(
    ours: ChannelEntry, first: int, theirs: ChannelEntry, stated: int, read: Read
) -> list[int]:
    """The places by which theirs may be ahead of ours, the stated one first."""
    error = math.ceil(START_ERROR * ours.fs)
    glance, begins = read(ours, first, first + GLANCE), max(first + stated - error, 0)
    near = read(theirs, begins, first + stated + error + GLANCE)
    if not (len(near) >= len(glance) and np.nansum(np.abs(np.diff(glance)))):
        return [stated]
    is_equal = are_close(sliding_window_view(near, len(glance)), glance).all(axis=1)
    return [stated, *(np.flatnonzero(is_equal) + begins - first).tolist()]
