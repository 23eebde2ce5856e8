"""A hash of what decides a user's function's answers: its code, and the values that it uses."""

import dis
import hashlib
import inspect
import io
import logging
import sys
import sysconfig
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise
from types import CodeType, MemberDescriptorType, ModuleType
from typing import Any

_SCALARS = (bool, int, float, complex, str, bytes, type(None))
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_STATELESS = (ModuleType, MemberDescriptorType, logging.Logger, io.TextIOBase)
_LONG_BYTES = 2**20


class CodeHash:
    """`digest` is the hash. `unseen` is the type of a value whose state could not be read, if any.

    Installed libraries count by name alone, and files that the function opens not at all.
    """

    def __init__(self, function: Any, module: str) -> None:
        self._module, self.unseen = module, ""
        package = getattr(sys.modules.get(module.partition(".")[0]), "__version__", "")
        values = repr([package, *self._values(function)])
        self.digest = hashlib.sha256(values.encode()).hexdigest()[:12]

    def _values(self, function: Any) -> Iterator[Any]:
        waiting, seen = [function], dict[int, Any]()
        while waiting:
            value = waiting.pop()
            if isinstance(value, bytes) and len(value) > _LONG_BYTES:
                yield hashlib.sha256(value).digest()
            elif isinstance(value, _SCALARS):
                yield value
            elif id(value) not in seen:
                seen[id(value)] = value
                try:
                    waiting += reversed(self._children(value))
                except Exception:  # it cannot be pickled, or it objects to being looked at
                    self.unseen = self.unseen or type(value).__name__

    def _children(self, value: Any) -> list[Any]:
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
            defaults = value.__defaults__, value.__kwdefaults__
            return [value.__code__, *defaults, *self._referenced(value)]
        if inspect.isclass(value):
            own = [vars(base) for base in value.__mro__ if self._is_own(base.__module__)]
            pairs = [pair for attributes in own for pair in attributes.items()]
            return [one for name, one in pairs if name[0] != "_" or inspect.isfunction(one)]
        if isinstance(value, property | cached_property):
            return [value.fget if isinstance(value, property) else value.func]
        if isinstance(value, _STATELESS):
            return []
        if wrapped := inspect.getattr_static(value, "__wrapped__", None):
            return [getattr(value, "__wrapped__", wrapped)]
        return [type(value), *self._state(value)]

    def _state(self, value: Any) -> list[Any]:
        """What pickle would store of an object. A table of records may have bytes of padding."""
        if names := getattr(getattr(value, "dtype", None), "names", None):
            return [value[name] for name in names]
        if hasattr(value, "tobytes") and getattr(value, "dtype", object) not in (object, "T"):
            return [value.tobytes()]
        if isinstance(reduced := value.__reduce_ex__(4), str):
            return []
        return [*reduced[1:3], *(list(items or ()) for items in reduced[3:5])]

    def _referenced(self, function: Any) -> list[Any]:
        """Its closure, and the globals that it uses. A list that it only appends to is left out."""
        code, own = function.__code__, self._is_own(function.__module__)
        names, read = {n for inner in _codes(code) for n in inner.co_names}, _names_read(code)
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        named = [(name, cell.cell_contents) for name, cell in cells if _is_filled(cell)]
        for name, value in sorted(function.__globals__.items()) if own else ():
            if name in names and isinstance(value, ModuleType) and self._is_own(value.__name__):
                named += [pair for pair in sorted(vars(value).items()) if pair[0] in names]
            elif name in names:
                named.append((name, value))
        return [
            value
            for name, value in named
            if (name in read or not isinstance(value, list))
            and (name in code.co_freevars or not self._is_a_librarys(value))
        ]

    def _is_a_librarys(self, value: Any) -> bool:
        """Whether it is one of a library's own functions, and not something made with it."""
        module, name = (getattr(value, n, None) for n in ("__module__", "__name__"))
        held = getattr(sys.modules.get(str(module)), str(name), None)
        return held is value and not self._is_own(str(module))

    def _is_own(self, module: str | None) -> bool:
        """Whether it is the function's module, or another that the user has not installed."""
        file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
        ours = (module or "").partition(".")[0] == __name__.partition(".")[0]
        is_local = bool(file) and not ours and not file.startswith(_INSTALLED)
        return is_local or module in (self._module, "__main__")


def _is_filled(cell: Any) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        yield from _codes(inner) if isinstance(inner, CodeType) else ()


def _names_read(code: CodeType) -> set[str]:
    """The names that it loads for anything but to call their `append`."""
    return {
        this.argval
        for inner in _codes(code)
        for this, following in pairwise(dis.get_instructions(inner))
        if this.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR")
        and following.argval != "append"
    }
