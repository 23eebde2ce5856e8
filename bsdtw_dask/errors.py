"""Errors for bad input, which a user can correct."""

import difflib
import importlib
from collections.abc import Sequence
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the file or argument, the cause and the remedy.

    It is a ``ValueError``.

    Examples
    --------
    >>> import bsdtw_dask
    >>> try:
    ...     bsdtw_dask.detect([0.0] * 1000)
    ... except bsdtw_dask.InputError as error:
    ...     print(error)
    the sampling rate is unknown; pass fs=, or give the samples a time index
    """


def unknown_name_error(what: str, name: str, names: Sequence[str], where: str) -> InputError:
    """An error for a name that does not exist, which lists the closest names that do."""
    close = difflib.get_close_matches(name, names, 8, 0) if len(names) > 8 else names
    listed = ", ".join(close) or "none"
    return InputError(f"{where}: there is no {what} {name!r}; there are: {listed}")


def require(module: str, extra: str) -> Any:
    """Import an optional library, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"this needs {module}; install bsdtw-dask[{extra}]") from None


def reason_of(error: BaseException, remedy: str = "") -> str:
    """Why something failed. An `InputError` names its own remedy."""
    if isinstance(error, InputError):
        return str(error)
    return "; ".join(filter(None, [f"{type(error).__name__}: {error}", remedy]))
