"""How long work tells whoever is listening how far it has come."""

from collections.abc import Callable
from contextvars import ContextVar

Listener = Callable[[str, int, int], None]
"""Called with the stage's name, the steps done, and the steps in all."""

listener: ContextVar[Listener] = ContextVar("listener", default=lambda stage, done, total: None)
