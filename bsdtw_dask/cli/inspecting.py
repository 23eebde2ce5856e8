"""The command `inspect`."""

import json
from typing import Any

import click

from bsdtw_dask.cli import options
from bsdtw_dask.cli.console import print_notice, print_table, print_values, printable
from bsdtw_dask.errors import InputError

_SHOWN = ("name", "taken", "signal", "site", "fs", "units", "scale", "offset", "duration", "range")


@click.command()
@click.argument("inputs", metavar="FILE...", nargs=-1, required=True)
@options.selecting
@options.config
@options.as_json
def inspect(inputs: tuple[str, ...], config: str | None, as_json: bool, **given: Any) -> None:
    """Say what a run would read from some files, and on what evidence.

    FILE is a file, folder, glob or fsspec URL. A settings file can overrule all that is shown.
    """
    from bsdtw_dask.cli.config import with_config
    from bsdtw_dask.cohort.intake.options import Intake
    from bsdtw_dask.commands import inspect as inspecting
    from bsdtw_dask.readers.channels import Selection

    given = with_config(given, config) if config else given
    selection = Selection.of(given["channel"], given["signal"], pulses_only=True)
    reading = {name: given[name] for name in ("fs", "rows", "files") if name in given}
    intake = Intake.of(inputs, selection, **reading)
    found, failures = [], 0
    for source in intake.files.decoded():
        try:
            for recording in inspecting.inspect(source, intake.reading):
                found.append(recording)
                if not as_json:
                    _print(recording)
        except InputError as error:
            print_notice(f"error: {error}")
            found.append({"file": source.file.url, "error": str(error)})
            failures += 1
    if as_json:
        click.echo(json.dumps(found, indent=1))
    click.get_current_context().exit(0 if not failures else 2 if failures == len(found) else 1)


def _print(recording: dict[str, Any]) -> None:
    evidence = recording["evidence"]
    about = {"file": recording["file"], "beside it": ", ".join(recording["beside"])}
    about |= {"recording": recording["part"], "arrays": recording["arrays"], "start": "unknown"}
    for name, value in {"start": recording["start"], **recording["keys"]}.items():
        about |= {name: f"{value}  ({evidence[name]})"} if value else {}
    about["metadata"] = ", ".join(
        f"{name} = {cell}" for name, cell in recording["metadata"].items()
    )
    numerics = [f"{one['name']} ({one['readings']})" for one in recording["numerics"]]
    print_values(
        {n: text for n, text in (about | {"numerics": ", ".join(numerics)}).items() if text}
    )
    if channels := recording["channels"]:
        click.echo()
        print_table(_SHOWN, ([_cell(name, one[name]) for name in _SHOWN] for one in channels))
        click.echo()
    for channel in channels:
        reasons = (f"{name}: {why}" for name, why in channel["evidence"].items() if why)
        click.echo(printable(f"{channel['name']}  {'; '.join(reasons)}"))
    for notice in recording["notices"]:
        click.echo(printable(f"note: {notice}"))
    click.echo()


def _cell(name: str, value: Any) -> Any:
    if name == "taken":
        return "yes" if value else "no"
    return f"{value[0]:.4g} to {value[1]:.4g}" if name == "range" and value else value
