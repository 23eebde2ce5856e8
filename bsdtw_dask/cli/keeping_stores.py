"""The commands that keep a store over the years: `remove` and `upgrade`."""

from typing import Any

import click

from bsdtw_dask.cli import options
from bsdtw_dask.cli.console import print_figures
from bsdtw_dask.cli.options import Cluster
from bsdtw_dask.cli.writing_stores import conclude, summarise
from bsdtw_dask.version import __version__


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

    with Cluster.take(given).if_asked():
        names = remove(store, **given)
    print_figures({"removed": ", ".join(names), "store": store})


@click.command()
@click.argument("store", metavar="STORE")
@options.cluster
def upgrade(store: str, **given: Any) -> None:
    """Bring a store to this version from its own signals, and mend any damage.

    The old beats stand until the new ones are whole. Running it again resumes it.
    """
    from bsdtw_dask.dataflow.upgrading import upgrade_store
    from bsdtw_dask.storage.location import Location
    from bsdtw_dask.storage.root import RESULTS, kind_of_store

    kind = kind_of_store(location := Location.of(store))
    with Cluster.take(given).started():
        outcome = upgrade_store(location)
    figures = {"version": __version__, "store": store}
    if kind == RESULTS:
        summarise(location, {"computed now": f"{outcome.computed:,} channels"} | figures)
    else:
        print_figures(figures)
    conclude(outcome.problems)
