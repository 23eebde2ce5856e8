"""What commands print: notices and progress to standard error, results to standard output."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from bsdtw_dask.dataflow.executor.progress import listener

QUIET_SECONDS = 10.0
"""Between lines of progress in a log."""
_UNHEARD = logging.NullHandler()


def printable(text: str) -> str:
    """A name from a file must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def print_notice(message: str) -> None:
    """A line on standard error."""
    print(printable(message), file=sys.stderr, flush=True)


def print_values(summary: dict[str, str]) -> None:
    """Print names and their values, one pair on each line."""
    width = max(map(len, summary))
    for name, value in summary.items():
        click.echo(printable(f"{name:<{width}}  {value}"))


def print_table(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Aligned columns, with numbers to the right."""
    rows = list(rows)
    numeric = [
        all(isinstance(row[i], int | float | None) for row in rows) for i in range(len(names))
    ]
    lines = [
        [printable(_format_cell(cell)).replace("\n", " ") for cell in row] for row in [names, *rows]
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (
            c.rjust(w) if right else c.ljust(w)
            for c, w, right in zip(line, widths, numeric, strict=True)
        )
        click.echo("  ".join(cells).rstrip())


def _format_cell(cell: Any) -> str:
    if cell is None or cell != cell:
        return ""
    if isinstance(cell, float):
        return f"{cell:.3f}".rstrip("0").rstrip(".") if abs(cell) >= 1000 else f"{cell:.6g}"
    return str(cell)


def json_ready(value: Any) -> Any:
    """JSON has no NaN."""
    return None if value != value else value


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_notice(f"note: {record.getMessage()}")


class _Progress:
    """A bar on a terminal; elsewhere a line now and then."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._spoke = time.monotonic()

    def __call__(self, stage: str, done: int, total: int) -> None:
        if not sys.stderr.isatty():
            if 0 < done < total and time.monotonic() - self._spoke > QUIET_SECONDS:
                self._spoke = time.monotonic()
                print_notice(f"{stage}: {done / total:.0%}")
        elif done >= total:
            self.stop()
        else:
            if self._bar is None:
                from rich.console import Console
                from rich.progress import Progress

                self._bar = Progress(
                    console=Console(stderr=True), transient=True, redirect_stdout=False
                )
                self._bar.add_task(stage)
                self._bar.start()
            self._bar.update(0, description=stage, completed=done, total=total)

    def stop(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show the package's notices and progress."""
    for name in ("tornado.general", "asyncio"):  # we report a lost connection, in one line
        logging.getLogger(name).addHandler(_UNHEARD)
    logger = logging.getLogger("bsdtw_dask")
    handler = _Notices(logging.WARNING)
    progress = _Progress()
    logger.addHandler(handler)
    token = listener.set(progress)
    try:
        yield
    finally:
        progress.stop()
        listener.reset(token)
        logger.removeHandler(handler)
