"""The commands that keep running: `stream` and `view`."""

import csv
import json
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from bsdtw_dask.cli import options
from bsdtw_dask.cli.console import json_ready, print_notice

_channel = click.option("--channel", metavar="NAME", help="The channel to take.")


@click.command()
@click.argument(
    "file", required=False, type=click.Path(exists=True, dir_okay=False, allow_dash=True)
)
@options.fs
@_channel
@options.signal
@options.method
@click.option("--features", is_flag=True, help="Add every feature to each beat.")
@click.option(
    "--family",
    "families",
    multiple=True,
    metavar="NAME",
    help="Add one family of features. Repeatable.",
)
@options.keep_doubtful
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, not JSON lines.")
@click.option("--follow", is_flag=True, help="Wait for FILE to grow for ever, not for 5 s.")
@click.option(
    "--live/--no-live",
    default=True,
    show_default=True,
    help="Print beats within seconds; or every ten minutes, exactly as `run` finds them.",
)
def stream(
    file: str | None,
    fs: float | None,
    channel: str | None,
    signal: str | None,
    features: bool,
    families: tuple[str, ...],
    as_csv: bool,
    follow: bool,
    keep_doubtful: bool,
    **settings: Any,
) -> None:
    """Print each beat of a live signal as a line of JSON.

    Samples come one a line from standard input or from FILE, which may still be growing, as
    VSCapture's exports do. Times are seconds from the first sample.
    """
    from bsdtw_dask.in_memory.live import live_beats
    from bsdtw_dask.io.location import Location
    from bsdtw_dask.methods.features.definitions import choose_families, features_in
    from bsdtw_dask.methods.settings import check_rate, parse_settings
    from bsdtw_dask.readers.channels import Selection
    from bsdtw_dask.readers.formats.registry import errors_naming
    from bsdtw_dask.readers.live import IDLE_SECONDS, LiveSignal, arriving_lines

    path, chosen = None if file in (None, "-") else Path(str(file)), parse_settings(settings)
    wanted = features_in(choose_families(families)) if features or families else []
    where = Location(str(path or "standard input"))
    with errors_naming(where):
        lines = arriving_lines(path, float("inf") if follow else IDLE_SECONDS)
        rate = None if fs is None else check_rate(fs)
        source = LiveSignal(
            lines, path.stem if path else "signal", rate, Selection.of(channel, signal, True)
        )
        rate = check_rate(source.fs)

    def blocks() -> Iterator[Any]:
        with (
            errors_naming(where),
            suppress(KeyboardInterrupt),
        ):  # Ctrl-C ends the signal, and so flushes it
            yield from source.blocks()

    writer = csv.writer(sys.stdout, lineterminator="\n")
    for index, beats in enumerate(
        live_beats(
            blocks(), rate, source.signal, source.units, source.site, chosen, wanted, keep_doubtful
        )
    ):
        if as_csv and not index:
            writer.writerow(beats)
        for row in zip(*(column.tolist() for column in beats.values()), strict=True):
            if as_csv:
                writer.writerow(map(json_ready, row))
            else:
                print(json.dumps(dict(zip(beats, map(json_ready, row), strict=True))))
        sys.stdout.flush()


@click.command()
@click.argument("inputs", metavar="[INPUT]...", nargs=-1)
@click.option("--live", is_flag=True, help="Follow INPUT as it grows; - or none is standard input.")
@options.fs
@_channel
@options.signal
@click.option(
    "--port", type=click.IntRange(0, 65535), default=0, help="Port on loopback.  [default: any]"
)
@options.at
@click.option("--recording", metavar="NAME", help="Open this one.  [default: the first]")
@click.option("--time", metavar="TIME", help="Go there: seconds, or a time as the axis shows it.")
@click.option("--browser/--no-browser", default=True, show_default=True, help="Open a browser.")
def view(
    inputs: tuple[str, ...], live: bool, port: int, at: str | None, browser: bool, **defaults: Any
) -> None:
    """Look at waveforms and their landmarks in the browser.

    INPUT is a results store, a cohort store, a file or a folder. Files can also be uploaded.
    """
    import threading
    import webbrowser

    from bsdtw_dask.errors import unknown_name_error
    from bsdtw_dask.readers.channels import Selection
    from bsdtw_dask.ui.viewer.recording_list import RecordingList
    from bsdtw_dask.ui.viewer.server import Viewer

    recording_list, live = RecordingList(), live or "-" in inputs
    for path in inputs or (["-"] if live else []):
        if live:
            print_notice(f"waiting for the first samples of {path}")
            selection = Selection.of(defaults["channel"], defaults["signal"], True)
            recording_list.add_live(None if path == "-" else Path(path), defaults["fs"], selection)
        else:
            recording_list.add(path, at)
    if (wanted := defaults["recording"]) is not None and wanted not in recording_list.recordings:
        raise unknown_name_error(
            "recording", wanted, list(recording_list.recordings), "--recording"
        )
    with (
        Viewer(recording_list, port, defaults | {"live": live}) as server,
        suppress(KeyboardInterrupt),
    ):
        click.echo(f"The viewer is at {server.first_url} until Ctrl-C")
        if browser:
            page = server.opening_page().as_uri()
            threading.Thread(target=webbrowser.open, args=[page], daemon=True).start()
        server.serve_forever()
