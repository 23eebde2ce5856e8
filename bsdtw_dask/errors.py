"""The one exception that stands for a mistake a user can mend."""

import difflib
import importlib
from collections.abc import Sequence
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the file or argument, the cause and the way out."""


def unknown_name_error(what: str, name: str, names: Sequence[str], where: str) -> InputError:
    """An error that offers the closest names."""
    close = difflib.get_close_matches(name, names, 8, 0) if len(names) > 8 else names
    return InputError(f"{where}: there is no {what} {name!r}; there are: {', '.join(close)}")


def require(module: str, extra: str) -> Any:
    """Import an optional library, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"this needs {module}; install bsdtw-dask[{extra}]") from None
