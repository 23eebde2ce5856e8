"""Why a recording failed, in words that may leave the machine."""

import re

from bsdtw_dask.io.location import safe_name

_LEADING_FOLDERS = re.compile(r"^(?:/|\w+://|[A-Za-z]:\\)(?:(?!: ).)*[/\\]")
_FOLDERS = re.compile(r"(?<![\w./\\])(?:/|\w+://|[A-Za-z]:\\)(?:[^/\\:;,]+[/\\])+")
_QUOTED = re.compile(r"""(?<!\w)b?('.*?'|".*?")(?!\w)""")


def without_secrets(reason: str) -> str:
    """Without folders and quoted cells, either of which may name a patient."""
    return _QUOTED.sub("'...'", _FOLDERS.sub("", _LEADING_FOLDERS.sub("", safe_name(reason))))
