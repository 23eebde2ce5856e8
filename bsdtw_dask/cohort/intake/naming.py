"""What a new source is called."""

import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from bsdtw_dask.io.location import Location, safe_name
from bsdtw_dask.readers.discovery import InputFile
from bsdtw_dask.readers.layout import without_ending
from bsdtw_dask.readers.listing import plain_path
from bsdtw_dask.readers.source_names import name_sources
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.series import digest_of

LARGEST_OVERLAP = 0.1
"""Two files that share less of the shorter one's time are of different times."""
_NUMBER = re.compile(r" #\d+$")


class Orphan(NamedTuple):
    """A series that a results store holds after its signals were deleted. Its name stays taken."""

    recording: str
    origin: str
    digest: str
    start: str
    seconds: float


class Unnamed(NamedTuple):
    """A file that needs a name."""

    file: InputFile
    sources: Sequence[Source]
    wanted: str
    """The name that its place in a layout gives it, or that its path had; if any."""


def new_names(
    files: Sequence[Unnamed], taken: set[str], orphans: Collection[Orphan]
) -> dict[str, str]:
    """A stem for each origin. One whose beats have outlived its signals gets their name back."""
    names = _of_orphans(files, taken, orphans) if orphans else {}
    taken = taken | {
        name for o in orphans for name in (o.recording, o.recording.rpartition("/")[0])
    }
    for one in (one for one in files if one.wanted and one.file.origin not in names):
        names[one.file.origin] = name = numbered(one.wanted, taken)
        taken.add(name)
    others = {one.file.file: one.file.origin for one in files if one.file.origin not in names}
    return names | {others[file]: name for file, name in name_sources([*others], taken).items()}


def numbered(wanted: str, taken: Collection[str]) -> str:
    """A name, with a number if it is taken."""
    others = (f"{_NUMBER.sub('', wanted)} #{number}" for number in itertools.count(2))
    return next(name for name in itertools.chain([wanted], others) if name not in taken)


def still_fits(source: Source, file: Location) -> bool:
    """Whether the name of a source is the end of the path that it has moved to."""
    stem, path = _NUMBER.sub("", source.stem.removeprefix(source.prefix)), plain_path(file.url)
    return path.endswith(f"/{stem}") or without_ending(path).endswith(f"/{stem}")


def are_apart(one: Source | Orphan, other: Source) -> bool:
    """Whether they are known to be of different times."""
    if not (one.start and other.start):
        return False
    later = spans.seconds_between(one.start, other.start)
    overlap = min(one.seconds, later + other.seconds) - max(later, 0)
    return overlap < LARGEST_OVERLAP * min(one.seconds, other.seconds)


def _of_orphans(
    files: Sequence[Unnamed], taken: set[str], orphans: Collection[Orphan]
) -> dict[str, str]:
    by_origin = {orphan.origin: orphan for orphan in orphans}
    by_digest = {(orphan.digest, orphan.recording.rpartition("/")[2]): orphan for orphan in orphans}
    names: dict[str, str] = {}
    taken = set(taken)
    for file, sources, _ in files:
        if (stem := _stem_of_orphan(file, sources, by_origin, by_digest)) and stem not in taken:
            names[file.origin] = stem
            taken.add(stem)
    return names


def _stem_of_orphan(
    file: InputFile,
    sources: Sequence[Source],
    by_origin: Mapping[str, Orphan],
    by_digest: Mapping[tuple[str, str], Orphan],
) -> str:
    """By its samples and the end of its name; or by its path, unless it is of another time."""
    for source in sources:
        ending = source.part or safe_name(file.stem)
        for channels in (source.channels, *([one] for one in source.channels)):
            if orphan := by_digest.get((digest_of(channels), ending)):
                return orphan.recording.rpartition("/")[0] if source.part else orphan.recording
    orphan = by_origin.get(file.origin)
    if orphan is None or (sources and all(are_apart(orphan, source) for source in sources)):
        return ""
    return orphan.recording.rpartition("/")[0] if sources and sources[-1].part else orphan.recording
