"""Leaving unread what is plainly a withdrawn subject's, and reading again what proves not to be."""

from collections import defaultdict
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from bsdtw_dask.cohort.assembly.beds import can_be_compared, possible_seconds
from bsdtw_dask.cohort.assembly.rules import Rules, all_of, file_key
from bsdtw_dask.cohort.assembly.timeline import timeline_of
from bsdtw_dask.cohort.intake.authorities import told_apart
from bsdtw_dask.cohort.intake.identity import ReadFile
from bsdtw_dask.cohort.intake.jobs import Job, Reading
from bsdtw_dask.cohort.intake.looks import settled_jobs
from bsdtw_dask.cohort.intake.placing import Placer
from bsdtw_dask.cohort.intake.reading import read_files
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.discovery import InputFile
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.catalogue.withdrawals import FILE


def read_allowed(
    transaction: Transaction, reading: Reading, rules: Rules, placer: Placer, files: list[InputFile]
) -> tuple[list[ReadFile], list[str]]:
    """Read some files. Also returns the URLs of those that are refused without being opened.

    A file whose path shows that its subject has withdrawn is only looked at, once.
    """
    earlier, jobs, refused = defaultdict[str, dict[str, Source]](dict), [], []
    stored = transaction.snapshot.sources
    for source in stored.rows(origin=[file.origin for file in files], status=["ok"]):
        earlier[source.origin][source.part] = source
    for file in map(placer.checked, files):
        fields = placer.fields_of(file) or {}
        job = Job(file, earlier.get(file.origin, {}), placer.path_of(file), fields)
        if rules.withdrawals and not job.earlier:
            if rules.withdrawals.find(file_key(_unopened(job)), FILE):
                refused.append(file.file.url)
                continue
            job = job._replace(is_only_looked_at=is_withdrawn(_unopened(job), rules))
        jobs.append(job)
    read = partial(read_files, transaction, reading, rules)
    receipts = read(jobs)

    def read_again(changed: dict[int, Job]) -> None:
        for place, receipt in zip(changed, read([*changed.values()]), strict=True):
            jobs[place], receipts[place] = changed[place], receipt

    read_again(settled_jobs(jobs, receipts))
    shared = [k for k, job in enumerate(jobs) if _holds_others(job, receipts[k].sources, rules)]
    read_again({place: jobs[place]._replace(is_only_looked_at=False) for place in shared})
    found = iter(told_apart([source for one in receipts for source in one.sources], stored))
    for receipt in receipts:
        receipt.sources = [next(found) for _ in receipt.sources]
    pairs = zip(jobs, receipts, strict=True)
    return [ReadFile(job.file, receipt) for job, receipt in pairs], refused


def _unopened(job: Job) -> Source:
    file = job.file
    return Source(
        file.origin, file.file.url, file.stem, stamp=file.stamp, path=job.path, fields=job.fields
    )


def _holds_others(job: Job, found: list[Source], rules: Rules) -> bool:
    """Whether a file that was only looked at has proved to hold someone else's samples."""
    named = (replace(source, name=job.file.stem) for source in found)
    return job.is_only_looked_at and not all(is_withdrawn(source, rules) for source in named)


def is_withdrawn(source: Source, rules: Rules) -> bool:
    """Whether all of it is of one subject, who has withdrawn."""
    with suppress(InputError):  # a path that a table cannot tell is reported once it is read
        return not rules.bed_of(source) and bool(rules.forbidden(source))
    return False


def lacks_samples(source: Source, rules: Rules) -> bool:
    """Whether some that were erased are those of someone who has not withdrawn."""
    forbidden = [
        *all_of(rules.forbidden(source)),
        *rules.possibly_withdrawn(source, source.seconds),
    ]
    lacking = spans.without(source.erased, forbidden)
    if not (lacking and (place := rules.bed_of(source))):
        return bool(lacking)
    timeline = timeline_of(source)
    rows = (row for row in rules.beds.rows_of(place) if can_be_compared(row, timeline, source.zone))
    return any(spans.shared(lacking, possible_seconds(row, timeline, source.zone)) for row in rows)
