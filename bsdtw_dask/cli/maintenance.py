"""The commands that maintain a store, such as `edit`, `withdraw`, `upgrade` and `merge`."""

from typing import Any

import click

from bsdtw_dask.cli import options
from bsdtw_dask.cli.console import print_notice, print_table, print_values
from bsdtw_dask.cli.options import ClusterOptions
from bsdtw_dask.cli.outcomes import (
    SOME_FAILED,
    errors_as_json,
    listed,
    print_json,
    print_summary,
    report_problems,
)
from bsdtw_dask.version import __version__


@click.command()
@options.results
@click.argument("edits", metavar="[EDITS.csv]", required=False)
@click.option("--undo", multiple=True, type=int, metavar="N", help="Take edit N back. Repeatable.")
def edit(results: str, edits: str | None, undo: tuple[int, ...]) -> None:
    """Exclude stretches, and add or delete beats; with nothing to do, list the edits.

    EDITS.csv has the columns recording, channel, start, stop, action (exclude, add, delete or
    review) and note. `bsdtw export --table edits` writes the log as such a file.
    """
    from bsdtw_dask.commands.edit import edit

    log = edit(results, edits, undo=undo)
    if edits or undo or log.empty:
        print_values({"edits": f"{len(log):,}", "store": results})
    else:
        print_table(list(log), log.astype(object).values.tolist())


@click.command()
@click.argument("store", metavar="STORE")
@click.option("--recording", multiple=True, metavar="NAME", help="Erase this one. Repeatable.")
@click.option("--subject", multiple=True, metavar="NAME", help="Erase all of theirs. Repeatable.")
@click.option(
    "--file",
    multiple=True,
    metavar="PATH",
    help="Take this file out, also from a stay. Repeatable.",
)
@options.cluster
@options.for_schedulers
def remove(store: str, dry_run: bool, as_json: bool, **given: Any) -> None:
    """Erase recordings for good: signals, beats, features, metadata and name.

    STORE is a cohort store or a results store. Source files are left alone, and a run on them
    brings the recordings back, which `bsdtw withdraw` prevents.
    """
    from bsdtw_dask.commands.remove import remove_from
    from bsdtw_dask.io.location import Location

    with errors_as_json(as_json), ClusterOptions.take(given).if_asked():
        done = remove_from(
            Location.of(store), {*given["recording"]}, {*given["subject"]}, given["file"], dry_run
        )
    if as_json:
        print_json({"removed": done.recordings, "sources": done.sources, "dry_run": dry_run})
    else:
        removed = ", ".join([*done.recordings, *given["file"]])
        print_values({"to remove" if dry_run else "removed": removed, "store": store})


@click.command()
@click.argument("store", metavar="STORE")
@click.option(
    "--subject", multiple=True, required=True, metavar="NAME", help="Who withdraws. Repeatable."
)
@click.option(
    "--undo", is_flag=True, help="Take a withdrawal back. The next run reads their files."
)
@options.cluster
@options.for_schedulers
def withdraw(store: str, undo: bool, dry_run: bool, as_json: bool, **given: Any) -> None:
    """Erase a subject, as `remove` does, and refuse their files in every later run and merge.

    The store keeps a salted hash of the name, not the name. Whoever has the store can still guess
    a short id, by trying each one. Exit status 1 means that the store did not know the subject, or
    that some of their signals are out of reach. The withdrawal holds, and a notice says what to do.
    """
    from bsdtw_dask.commands.withdraw import undo_withdrawal, withdraw_from
    from bsdtw_dask.io.location import Location

    subjects, act = sorted(set(given["subject"])), undo_withdrawal if undo else withdraw_from
    with errors_as_json(as_json), ClusterOptions.take(given).if_asked():
        done = act(Location.of(store), set(subjects), dry_run)
    what = "restored" if undo else "withdrawn"
    if as_json:
        lists = {"removed": done.recordings, "sources": done.sources, "unknown": done.unknown}
        print_json(
            {what: subjects} | lists | {"out_of_reach": done.out_of_reach, "dry_run": dry_run}
        )
    else:
        lists = {what: subjects} | ({} if undo else {"removed": done.recordings})
        prefix = "to be " if dry_run else ""
        print_values(
            {prefix + name: listed(some) for name, some in lists.items()} | {"store": store}
        )
    if done.out_of_reach:
        print_notice(f"failed: {done.out_of_reach}")
    click.get_current_context().exit(SOME_FAILED if done.unknown or done.out_of_reach else 0)


@click.command()
@click.argument("store", metavar="STORE")
@click.option("--ecg", is_flag=True, help="Add R peaks and arrival times; keep edits and metadata.")
@options.cluster
def upgrade(store: str, ecg: bool, **given: Any) -> None:
    """Bring a store to this version from its own signals, and repair any damage.

    The old beats stand until the new ones are whole. Running it again resumes it.
    """
    from bsdtw_dask.commands.upgrade import upgrade_store
    from bsdtw_dask.io.location import Location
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
@click.option(
    "--prefix",
    multiple=True,
    metavar="TEXT",
    help="Put this before a store's subjects, beds and recordings. Give one for each store.",
)
@click.option(
    "--same-names", is_flag=True, help="A name that two stores share means the same in both."
)
@options.zarr_view
@options.cluster
def merge(stores: tuple[str, ...], output: str, zarr_view: bool | None, **given: Any) -> None:
    """Copy several stores into one: signals, beats, features, edits and metadata.

    They must have the same settings. Merging a store again takes its corrections.
    """
    from bsdtw_dask.commands.merge import merge
    from bsdtw_dask.io.location import Location
    from bsdtw_dask.storage.root import RESULTS, kind_of_store

    location, inputs = Location.of(output), [Location.of(store) for store in stores]
    with ClusterOptions.take(given).if_asked():
        merge(inputs, location, zarr_view, given["prefix"], given["same_names"])
    if kind_of_store(location) == RESULTS:
        print_summary(location, {"results": output})
    else:
        print_values({"cohort": output})


@click.command()
@click.argument("store", metavar="STORE")
@options.cluster
def check(store: str, **given: Any) -> None:
    """Read every byte of a store, and write nothing. Exit status 1 means that it is damaged."""
    from bsdtw_dask.commands.check import check
    from bsdtw_dask.io.location import Location

    with ClusterOptions.take(given).if_asked():
        damage = check(Location.of(store))
    for message in damage:
        print_notice(f"damaged: {message}")
    print_values({"damage": f"{len(damage):,} places" if damage else "none", "store": store})
    click.get_current_context().exit(SOME_FAILED if damage else 0)
