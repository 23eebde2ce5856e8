"""Short names for content. Stores hold them, so how they are made must never change."""

import hashlib
import json
from typing import Any

_ENCODER = json.JSONEncoder(sort_keys=True)


def fingerprint(*parts: Any) -> str:
    """A short name for any JSON values, safe in a path whatever text they hold."""
    return fingerprint_of_text(_ENCODER.encode(parts))


def fingerprint_of_text(text: str) -> str:
    """A short name for one text, which is quicker."""
    return hashlib.sha256(text.encode()).hexdigest()[:20]
