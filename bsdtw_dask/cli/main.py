"""The entry point."""

import atexit
import contextlib
import gc
import io
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from typing import Any

import click

from bsdtw_dask.cli import (
    comparing,
    demo,
    history,
    inspecting,
    live,
    maintenance,
    pressure,
    reading_stores,
    scoring,
    writing_stores,
)
from bsdtw_dask.cli.console import print_notice, showing_progress
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.scratch import clear_scratch
from bsdtw_dask.version import __version__

NOTHING_DONE, INTERRUPTED = 2, 130
_STOPPING = [one for one in signal.Signals if one.name in ("SIGTERM", "SIGHUP")]


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with showing_progress():
                return super().invoke(ctx)
        except BrokenPipeError:  # as under `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(0)
        except (InputError, OSError) as error:
            print_notice(f"error: {error}")
            ctx.exit(NOTHING_DONE)
        except KeyboardInterrupt:
            print_notice("interrupted; the same command resumes a run")
            ctx.exit(INTERRUPTED)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="bsdtw")
def bsdtw() -> None:
    """Turn an archive of pulse waveforms into a table of heartbeats.

    \b
        bsdtw run recordings/ -o results.zarr
        bsdtw export results.zarr -o beats.csv

    Exit status: 0 all done; 1 finished, but some recordings failed; 2 nothing could be done.
    """  # noqa: D301


for command in (
    demo.demo,
    inspecting.inspect,
    writing_stores.run,
    writing_stores.ingest,
    writing_stores.features,
    maintenance.edit,
    maintenance.remove,
    maintenance.withdraw,
    maintenance.upgrade,
    maintenance.merge,
    maintenance.check,
    history.tag,
    history.log,
    reading_stores.info,
    reading_stores.export,
    reading_stores.query,
    reading_stores.report,
    scoring.evaluate,
    comparing.compare,
    live.view,
    live.stream,
    pressure.pressure,
):
    bsdtw.add_command(command)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. SIGTERM, or a closed terminal, stops it as Ctrl-C does."""
    for number in _STOPPING:
        with contextlib.suppress(ValueError):  # not the main thread
            if signal.getsignal(number) != signal.SIG_IGN:  # as it is under nohup
                signal.signal(number, signal.default_int_handler)
    clear_scratch()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name that the locale cannot spell
    gc.set_threshold(50_000)  # importing makes many objects, and no garbage
    atexit.register(gc.freeze)
    try:
        bsdtw(arguments, prog_name="bsdtw")
    except Exception:  # Python's own status, 1, would tell a script that the run had finished
        traceback.print_exc()
        sys.exit(NOTHING_DONE)
