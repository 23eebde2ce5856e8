"""Why a recording failed, in words that may leave the machine."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.storage.location import safe_name

_LEADING_FOLDERS = re.compile(r"^(?:/|\w+://|[A-Za-z]:\\)(?:(?!: ).)*[/\\]")
_FOLDERS = re.compile(r"(?<![\w./\\])(?:/|\w+://|[A-Za-z]:\\)(?:[^/\\:;,]+[/\\])+")
_QUOTED = re.compile(r"""(?<!\w)b?('.*?'|".*?")(?!\w)""")


def without_secrets(reason: str) -> str:
    """Without folders and quoted cells, either of which may name a patient."""
    return _QUOTED.sub("'...'", _FOLDERS.sub("", _LEADING_FOLDERS.sub("", safe_name(reason))))


def discreet(reasons: NDArray[Any]) -> NDArray[Any]:
    """A column of reasons. Format 1 stored them whole."""
    return np.array([reason and without_secrets(reason) for reason in reasons.tolist()], object)
