"""The commands that maintain a store: `edit`, `remove` and `upgrade`."""

from typing import Any

import click

from bsdtw_dask.cli import options
from bsdtw_dask.cli.console import print_table, print_values
from bsdtw_dask.cli.options import ClusterOptions
from bsdtw_dask.cli.writing_stores import print_summary, report_problems
from bsdtw_dask.version import __version__


@click.command()
@options.results
@click.argument("edits", metavar="[EDITS.csv]", required=False)
@click.option("--undo", multiple=True, type=int, metavar="N", help="Take edit N back. Repeatable.")
def edit(results: str, edits: str | None, undo: tuple[int, ...]) -> None:
    """Exclude stretches, and add or delete beats; with nothing to do, list the edits.

    EDITS.csv has the columns recording, channel, start, stop, action (exclude, add or delete) and
    note. `bsdtw export --table edits` writes the log as such a file.
    """
    from bsdtw_dask.analysis.editing import edit

    log = edit(results, edits, undo=undo)
    if edits or undo or log.empty:
        print_values({"edits": f"{len(log):,}", "store": results})
    else:
        print_table(list(log), log.astype(object).values.tolist())


@click.command()
@click.argument("store", metavar="STORE")
@click.option("--recording", multiple=True, metavar="NAME", help="Erase this one. Repeatable.")
@click.option("--subject", multiple=True, metavar="NAME", help="Erase all of theirs. Repeatable.")
@options.cluster
def remove(store: str, **given: Any) -> None:
    """Erase recordings for good: signals, beats, features, metadata and name.

    STORE is a cohort store or a results store. Source files are left alone.
    """
    from bsdtw_dask.dataflow.removing import remove

    with ClusterOptions.take(given).if_asked():
        names = remove(store, **given)
    print_values({"removed": ", ".join(names), "store": store})


@click.command()
@click.argument("store", metavar="STORE")
@options.cluster
def upgrade(store: str, **given: Any) -> None:
    """Bring a store to this version from its own signals, and repair any damage.

    The old beats stand until the new ones are whole. Running it again resumes it.
    """
    from bsdtw_dask.dataflow.upgrading import upgrade_store
    from bsdtw_dask.storage.location import Location
    from bsdtw_dask.storage.root import RESULTS, kind_of_store

    kind = kind_of_store(location := Location.of(store))
    with ClusterOptions.take(given).started(detecting=kind == RESULTS):
        outcome = upgrade_store(location)
    summary = {"version": __version__, "store": store}
    if kind == RESULTS:
        print_summary(location, {"computed now": f"{outcome.computed:,} channels"} | summary)
    else:
        print_values(summary)
    report_problems(outcome.problems)
