"""The commands that maintain a store: `edit`, `remove`, `upgrade`, `merge` and `check`."""

from typing import Any

import click

from bsdtw_dask.cli import options
from bsdtw_dask.cli.console import print_notice, print_table, print_values
from bsdtw_dask.cli.options import ClusterOptions
from bsdtw_dask.cli.writing_stores import SOME_FAILED, print_summary, report_problems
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
@click.option("--ecg", is_flag=True, help="Add R peaks and arrival times; keep edits and metadata.")
@options.cluster
def upgrade(store: str, ecg: bool, **given: Any) -> None:
    """Bring a store to this version from its own signals, and repair any damage.

    The old beats stand until the new ones are whole. Running it again resumes it.
    """
    from bsdtw_dask.dataflow.upgrading import upgrade_store
    from bsdtw_dask.storage.location import Location
    from bsdtw_dask.storage.root import RESULTS, kind_of_store

    kind = kind_of_store(location := Location.of(store))
    with ClusterOptions.take(given).started(detecting=kind == RESULTS):
        outcome = upgrade_store(location, ecg)
    summary = {"version": __version__, "store": store}
    if kind == RESULTS:
        print_summary(location, {"computed now": f"{outcome.computed:,} channels"} | summary)
    else:
        print_values(summary)
    report_problems(outcome.problems)


@click.command()
@click.argument("stores", metavar="STORE...", nargs=-1, required=True)
@click.option(
    "-o", "--output", required=True, metavar="STORE", help="A new store, or one to add to."
)
@options.zarr_view
@options.cluster
def merge(stores: tuple[str, ...], output: str, zarr_view: bool | None, **given: Any) -> None:
    """Copy several stores into one: signals, beats, features, edits and metadata.

    They must have the same settings, and a name must mean the same recording in all of them.
    """
    from bsdtw_dask.dataflow.merging import merge
    from bsdtw_dask.storage.location import Location
    from bsdtw_dask.storage.root import RESULTS, kind_of_store

    with ClusterOptions.take(given).if_asked():
        merge([Location.of(store) for store in stores], location := Location.of(output), zarr_view)
    if kind_of_store(location) == RESULTS:
        print_summary(location, {"results": output})
    else:
        print_values({"cohort": output})


@click.command()
@click.argument("store", metavar="STORE")
@options.cluster
def check(store: str, **given: Any) -> None:
    """Read every byte of a store, and write nothing. Exit status 1 means that it is damaged."""
    from bsdtw_dask.dataflow.checking import check
    from bsdtw_dask.storage.location import Location

    with ClusterOptions.take(given).if_asked():
        damage = check(Location.of(store))
    for message in damage:
        print_notice(f"damaged: {message}")
    print_values({"damage": f"{len(damage):,} places" if damage else "none", "store": store})
    click.get_current_context().exit(SOME_FAILED if damage else 0)
