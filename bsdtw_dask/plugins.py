"""Other people's functions: finding the installed ones, and telling versions of one apart."""

import hashlib
import importlib.metadata
import inspect
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from types import CodeType
from typing import Any

from bsdtw_dask.errors import InputError

METHODS, READERS = "bsdtw_dask.methods", "bsdtw_dask.readers"
"""The groups of entry points."""
_SCALARS = (bool, int, float, complex, str, bytes, type(None))


@dataclass(frozen=True)
class Plugin:
    """A function that was handed to us, or one that each process loads from its entry point."""

    name: str
    version: str
    group: str = ""
    given: Callable[..., Any] | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Plugin":
        """Wrap a function.

        Its version is its `__version__`, or a hash of its code and constants.
        """
        if not callable(function):
            raise InputError(f"{function!r:.40} is not a function; pass one")
        inner = function.func if isinstance(function, partial) else function
        named = inner if hasattr(inner, "__qualname__") else type(inner)
        module = getattr(named, "__module__", None) or "builtins"
        package = getattr(sys.modules.get(module.partition(".")[0]), "__version__", "")
        digest = hashlib.sha256(
            repr([package, *_fingerprint_values(function, [])]).encode()
        ).hexdigest()[:12]
        version = str(getattr(function, "__version__", digest))
        return cls(f"{module}.{named.__qualname__}", version, given=function)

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


def _fingerprint_values(value: Any, seen: list[Any]) -> Iterator[Any]:
    """What decides a function's answers, as far as that can be seen from outside."""
    if isinstance(value, _SCALARS):
        yield value
    elif hasattr(value, "tobytes") and hasattr(value, "dtype") and value.dtype != object:
        yield value.tobytes()
    elif not any(value is other for other in seen):
        seen.append(value)
        for part in _children(value):
            yield from _fingerprint_values(part, seen)


def _children(value: Any) -> list[Any]:
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, set | frozenset):
        return sorted(repr(one) for one in value if isinstance(one, _SCALARS))
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.isfunction(value):
        return [
            value.__code__,
            value.__defaults__,
            value.__kwdefaults__,
            *_referenced_values(value),
        ]
    if callable(value) and not inspect.isclass(value):
        return [getattr(value, "__wrapped__", None) or (type(value).__call__, _state(value))]
    return [_state(value)] if hasattr(value, "__dataclass_fields__") else []


def _state(value: Any) -> dict[str, Any]:
    return {n: v for n, v in getattr(value, "__dict__", {}).items() if not n.startswith("_")}


def _referenced_values(function: Any) -> list[Any]:
    """A function's closure, and the globals that it uses. A list that it appends to is left out."""
    names = set(_names(function.__code__))
    values = [cell.cell_contents for cell in function.__closure__ or ()] + [
        value
        for name, value in sorted(function.__globals__.items())
        if name in names and (not callable(value) or _in_same_module(value, function))
    ]
    return [value for value in values if not (isinstance(value, list) and "append" in names)]


def _in_same_module(value: Any, function: Any) -> bool:
    return isinstance(value, partial) or getattr(value, "__module__", "") == function.__module__


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()
