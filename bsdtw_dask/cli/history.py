"""The commands for a store's history: `tag` and `log`."""

import json

import click

from bsdtw_dask.cli import options
from bsdtw_dask.cli.console import print_notice, print_table, print_values


@click.command()
@click.argument("store", metavar="STORE")
@click.argument("name")
@click.option("--delete", is_flag=True, help="Let the tag go, and whatever it alone was keeping.")
def tag(store: str, name: str, delete: bool) -> None:
    """Keep the store as it is now under NAME, which --at reads later. Nothing is copied.

    Only `bsdtw remove` and `bsdtw withdraw` change what a tag holds.
    """
    from bsdtw_dask.commands.tag import tag
    from bsdtw_dask.io.location import Location

    tag(Location.of(store), name, delete)
    print_values({"deleted" if delete else "tag": name, "store": store})


@click.command()
@click.argument("store", metavar="STORE")
@options.as_json
def log(store: str, as_json: bool) -> None:
    """List a store's commits and tags, the latest first."""
    from bsdtw_dask.commands.tag import log
    from bsdtw_dask.io.location import Location

    commits = log(Location.of(store))
    if as_json:
        click.echo(json.dumps(commits, indent=1))
    elif commits:
        rows = (commit | {"tags": " ".join(commit["tags"])} for commit in commits)
        print_table(list(commits[0]), (list(row.values()) for row in rows))
    else:
        print_notice("note: its log begins with the first change that this release finishes")
