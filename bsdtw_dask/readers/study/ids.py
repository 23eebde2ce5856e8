"""What spreadsheets do to the ids of patients."""

import re

_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d\d|[1-9]\d{3}(?!00)\d\d0{6,}", re.IGNORECASE)


def is_rounded(key: str) -> bool:
    """Whether a long number has lost its last digits, as `1.23457E+11` and `123457000000` have."""
    return bool(_ROUNDED.fullmatch(key))


def unpadded(key: str) -> str:
    """A number without its leading zeros; any other id as it is."""
    return key.lstrip("0") or "0" if key.isdecimal() else key
