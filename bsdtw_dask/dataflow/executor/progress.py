"""How long work tells whoever is listening how far it has come."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Listener = Callable[[str, int, int], None]
"""Called with the stage's name, the steps done, and the steps in all."""
REDRAW_SECONDS = 0.2


class _InNotebook:
    """A bar for each stage of several steps, if this is a notebook's kernel."""

    def __init__(self) -> None:
        self._handle: Any = None
        self._drawn = 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
        if total < 2 or not hasattr(shell, "kernel"):
            return
        if done in (0, total) or time.monotonic() - self._drawn > REDRAW_SECONDS:
            from IPython.display import HTML, display

            bar = HTML(f'<progress value="{done}" max="{total}"></progress> {stage}')
            if self._handle and done:
                self._handle.update(bar)
            else:
                self._handle = display(bar, display_id=True)
            self._handle = self._handle if done < total else None
            self._drawn = time.monotonic()


_IN_NOTEBOOK = _InNotebook()
listener: ContextVar[Listener] = ContextVar("listener", default=_IN_NOTEBOOK)


@contextmanager
def as_part(first: int, count: int, whole: int) -> Iterator[None]:
    """Report the stages within as those of `count` items from `first` on, among `whole`."""
    report = listener.get()

    def report_of_whole(stage: str, done: int, total: int) -> None:
        report(stage, first * total + count * done, whole * total)

    token = listener.set(report_of_whole if count < whole else report)
    try:
        yield
    finally:
        listener.reset(token)
