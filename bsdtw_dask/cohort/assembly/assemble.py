"""Recordings from sources and rules. The same ones give the same, whatever a store's history."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from bsdtw_dask.cohort.assembly.claims import Verdict, judge
from bsdtw_dask.cohort.assembly.comparing import Read
from bsdtw_dask.cohort.assembly.excerpts import Excerpt, excerpts_of
from bsdtw_dask.cohort.assembly.joining import Run, runs_of
from bsdtw_dask.cohort.assembly.repeats import without_repeats
from bsdtw_dask.cohort.assembly.rules import Rules
from bsdtw_dask.cohort.assembly.twins import count_once
from bsdtw_dask.io.location import safe_name
from bsdtw_dask.storage.catalogue.recordings import Recording
from bsdtw_dask.storage.catalogue.sources import Claim, Source


class Assembly(NamedTuple):
    """What some sources give."""

    verdicts: list[Verdict]
    recordings: list[Recording]
    left_out: list[Recording]
    """One for each source that failed, is in doubt, or is a copy."""


class _Stay(NamedTuple):
    """The claims with these labels are one recording, as far as they can be."""

    is_joined: bool
    name: str
    stay: str
    is_utc: bool
    is_of_a_bed: bool


def assemble(
    sources: Iterable[Source], rules: Rules, read: Read, subjects: Collection[str] | None = None
) -> Assembly:
    """The recordings of all subjects, or of some. Samples are `read` only to compare files.

    With each source its twins must be given, and for each subject all of their sources.
    """
    verdicts = [judge(source, rules) for source in sources]
    count_once(verdicts, read)
    claims = defaultdict(list)
    for verdict in verdicts:
        for claim in verdict.counted:
            claims[claim.subject].append((verdict, claim))
    wanted = sorted(claims.keys() if subjects is None else claims.keys() & subjects)
    recordings = [one for who in wanted for one in _recordings_of(who, claims[who], rules, read)]
    return Assembly(verdicts, recordings, [one for v in verdicts for one in _left_out(v, rules)])


def _recordings_of(
    subject: str, claims: list[tuple[Verdict, Claim]], rules: Rules, read: Read
) -> Iterator[Recording]:
    """A stay that cannot be one recording goes on as `<name>/#2`."""
    claimed = defaultdict(list)
    for verdict, claim in claims:
        claimed[_stay_of(verdict, claim, rules)].append((verdict, claim.span))
    stays = sorted(claimed)
    excerpts = [excerpts_of(claimed[one], one.is_joined or one.is_of_a_bed) for one in stays]
    names = set[str]()
    for stay, own in zip(
        stays, without_repeats(excerpts, read) if stays[1:] else excerpts, strict=True
    ):
        for run in runs_of(own):
            name = free_name(stay.name, names)
            if name != stay.name and not run.warnings:
                run.warnings.append("it is not joined to the rest, whose clock is of another kind")
            if rules.arrangement.join and not stay.is_joined:
                run.warnings.append(_why_it_is_not_joined(own[0]))
            names.add(name)
            is_of_a_bed = any(rules.bed_of(one.source) for one in run.excerpts)
            yield _labelled(run.recording(name, subject, is_of_a_bed), run, stay, rules)


def free_name(name: str, taken: Collection[str]) -> str:
    """A recording's name, with a number if another has it."""
    numbered = (f"{name}/#{number}" for number in itertools.count(2))
    return next(one for one in itertools.chain([name], numbered) if one not in taken)


def _stay_of(verdict: Verdict, claim: Claim, rules: Rules) -> _Stay:
    source, timeline = verdict.source, verdict.timeline
    names = [claim.joined_as or claim.subject, claim.stay]
    if rules.arrangement.join and source.start and not timeline.leeway:
        return _Stay(True, "/".join(filter(None, names)), claim.stay, timeline.is_utc, False)
    if not rules.bed_of(source):
        return _Stay(False, source.name, claim.stay, timeline.is_utc, False)
    name = "/".join(filter(None, [*names, source.name.removeprefix(source.prefix)]))
    return _Stay(False, name, claim.stay, timeline.is_utc, True)


def _why_it_is_not_joined(excerpt: Excerpt) -> str:
    if excerpt.source.start:
        return "its file starts in an hour that the clocks repeat, so it is not joined"
    return "its file has no start time, so it is not joined"


def _labelled(recording: Recording, run: Run, stay: _Stay, rules: Rules) -> Recording:
    """With the metadata on which all of its files agree, and that of the subject table."""
    sources = list({one.source.key: one.source for one in run.excerpts}.values())
    subject, first = recording.subject, sources[0]
    metadata = _agreed([_metadata(source, rules) for source in sources])
    inherited = {n: cell for source in sources for n, cell in _inherited(source, subject).items()}
    if not (stay.is_joined or stay.is_of_a_bed):
        return _of_source(recording, first, metadata | inherited)
    own = {"stay": stay.stay} if stay.stay else {}
    claims = (claim for claim in run.excerpts[0].verdict.claims if claim.subject == subject)
    called = next(claims).joined_as or subject
    recording = replace(
        recording,
        facts=_agreed([source.facts for source in sources]) | own,
        own_subject=called,
        stated_subject=called,
        part=recording.name.removeprefix(stay.name).lstrip("/"),
    )
    row = rules.table.row_of(recording) if rules.table else None
    metadata |= own | (row.metadata_fields if row else {}) | inherited
    return replace(recording, metadata=metadata)


def _of_source(recording: Recording, source: Source, metadata: dict[str, str]) -> Recording:
    """One that is called as its source is. It keeps the file only if their seconds are the same."""
    is_whole = recording.channels in ((), source.channels)
    return replace(
        recording,
        metadata=metadata,
        facts=source.facts,
        own_subject=source.own_subject,
        stated_subject=source.stated_subject,
        origin=source.origin if is_whole else "",
        url=source.url if is_whole else "",
        part=source.part,
    )


def _metadata(source: Source, rules: Rules) -> dict[str, str]:
    row = rules.table.row_of(source) if rules.table and not rules.bed_of(source) else None
    return source.facts | (row.metadata_fields if row and not source.label else {})


def _inherited(source: Source, subject: str) -> dict[str, str]:
    return next((label.metadata for label in source.labels if label.subject == subject), {})


def _agreed(metadata: Sequence[dict[str, str]]) -> dict[str, str]:
    return {n: cell for n, cell in metadata[0].items() if all(m.get(n) == cell for m in metadata)}


def _left_out(verdict: Verdict, rules: Rules) -> Iterator[Recording]:
    source, original = verdict.source, verdict.copy_of
    file = safe_name(source.url) + (f", {source.part}" if source.part else "")
    if source.status != "ok":
        subject = verdict.claims[0].subject if verdict.claims else ""
        metadata = _metadata(source, rules) | _inherited(source, subject)
        if not verdict.has_forbidden:
            row = Recording(source.name, subject, source.status, source.reason)
            yield _of_source(row, source, metadata)
    elif verdict.doubt:
        row = Recording(source.name, "", "failed", f"{file}: {verdict.doubt}", start=source.start)
        yield replace(row, origin=source.origin, url=source.url, part=source.part)
    elif original:
        reason = f"{file}: it has the same samples as {original.source.name}, which count once"
        subject = "" if rules.bed_of(original.source) else original.claims[0].subject
        row = Recording(source.name, subject, "skipped", reason, start=source.start)
        yield replace(row, origin=source.origin, url=source.url, part=source.part)
