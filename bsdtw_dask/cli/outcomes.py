"""What a command that changes a store says of it: in words, or as JSON for a scheduler."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from bsdtw_dask.cli.console import print_notice, print_values
from bsdtw_dask.errors import InputError

if TYPE_CHECKING:
    from bsdtw_dask.cohort.reports import Report
    from bsdtw_dask.io.location import Location
    from bsdtw_dask.storage.catalogue.recordings import Problem

SOME_FAILED = 1
MAX_LISTED = 10
_KINDS = ("added", "grown", "changed", "reassigned", "withdrawn")


@contextmanager
def errors_as_json(as_json: bool) -> Iterator[None]:
    """With --json, standard output has a document even if nothing could be done."""
    try:
        yield
    except (InputError, OSError) as error:
        if as_json:
            print_json({"error": str(error)})
        raise


def print_json(content: dict[str, Any]) -> None:
    """One document, on standard output."""
    click.echo(json.dumps(content, indent=1))


def report_in_words(report: "Report") -> str:
    """How many files there are of each kind."""
    counts = {kind: len(getattr(report, kind)) for kind in _KINDS} | {"unchanged": report.unchanged}
    return ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count) or "none"


def print_plan(report: "Report", more: dict[str, str]) -> None:
    """Print what a dry run has found."""
    lists = {kind: listed(getattr(report, kind)) for kind in _KINDS if getattr(report, kind)}
    print_values({"inputs": report_in_words(report)} | lists | more)
    print_notice("note: this was a dry run, so nothing was written")


def listed(names: Sequence[str]) -> str:
    """The first few."""
    more = f" and {len(names) - MAX_LISTED:,} more" if len(names) > MAX_LISTED else ""
    return (", ".join(names[:MAX_LISTED]) + more) or "nothing"


def print_summary(location: "Location", more: dict[str, str]) -> None:
    """Print a store's totals, and the warnings about its recordings."""
    from bsdtw_dask.storage.results import Results
    from bsdtw_dask.ui.text.totals import series_warnings, totals

    results = Results.of(location)
    warned = series_warnings(results)
    print_values(totals(results, warned) | more)
    for recording, channel, warnings in warned[:MAX_LISTED]:
        print_notice(f"warning: {recording}, {channel}: {warnings}")
    if len(warned) > MAX_LISTED:
        print_notice(
            f"warning: {len(warned) - MAX_LISTED} more, in the column warnings of recordings"
        )


def report_problems(problems: Sequence["Problem"], excused: bool = False) -> None:
    """List the recordings that were skipped or failed, and set the exit status unless `excused`."""
    skipped = [problem for problem in problems if problem.status == "skipped"]
    for problem in skipped[:MAX_LISTED]:
        print_notice(f"skipped: {problem.reason}")
    if len(skipped) > MAX_LISTED:
        print_notice(f"skipped: {len(skipped) - MAX_LISTED} more")
    for problem in problems:
        if problem.status == "failed":
            print_notice(f"failed: {problem.reason}")
    if len(problems) > len(skipped) and not excused:
        click.get_current_context().exit(SOME_FAILED)
