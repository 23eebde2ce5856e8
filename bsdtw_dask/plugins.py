"""Other people's functions: finding the installed ones, and telling versions of one apart."""

import importlib.metadata
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

from bsdtw_dask.code_hash import CodeHash
from bsdtw_dask.errors import InputError

METHODS, READERS = "bsdtw_dask.methods", "bsdtw_dask.readers"
"""The groups of entry points."""


@dataclass(frozen=True)
class Plugin:
    """A function that was handed to us, or one that each process loads from its entry point."""

    name: str
    version: str
    group: str = ""
    given: Callable[..., Any] | None = field(default=None, repr=False, compare=False)
    unseen: str = field(default="", repr=False, compare=False)
    """Why its version may stay the same when its answers change."""

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Plugin":
        """Wrap a function.

        Its version is its `__version__`, or a hash of its code and of the values that it uses.
        """
        if not callable(function):
            raise InputError(f"{function!r:.40} is not a function; pass one")
        inner = function.func if isinstance(function, partial) else function
        named = inner if hasattr(inner, "__qualname__") else type(inner)
        module = getattr(named, "__module__", None) or "builtins"
        name, hashed = f"{module}.{named.__qualname__}", CodeHash(function, module)
        if hasattr(function, "__version__"):
            return cls(name, str(function.__version__), given=function)
        unseen = f"{name} uses a {hashed.unseen}, whose changes cannot be seen"
        return cls(name, hashed.digest, given=function, unseen=unseen * bool(hashed.unseen))

    def load(self) -> Callable[..., Any]:
        """The function. A broken package is an error only for those who ask for it."""
        return self.given or _load(self)


@cache
def installed(group: str) -> dict[str, Plugin]:
    """The installed plugins of a group, by name in lower case. None of them is imported."""
    return {name: Plugin(name, _version(entry), group) for name, entry in _entries(group).items()}


def _entries(group: str) -> dict[str, Any]:
    return {entry.name.lower(): entry for entry in importlib.metadata.entry_points(group=group)}


def _version(entry: Any) -> str:
    return f"{entry.dist.name} {entry.dist.version}"


@cache
def _load(plugin: Plugin) -> Callable[..., Any]:
    entry = _entries(plugin.group).get(plugin.name)
    if entry is None or _version(entry) != plugin.version:
        raise InputError(f"the plugin {plugin.name} needs {plugin.version} on every worker")
    try:
        return entry.load()
    except (Exception, SystemExit) as error:
        raise InputError(
            f"the plugin {plugin.name} cannot be loaded ({type(error).__name__}: {error}); repair "
            f"or uninstall {plugin.version}"
        ) from error
