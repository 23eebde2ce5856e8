"""Short names for content. Stores hold them, so how they are made must never change."""

import hashlib
import json
from typing import Any

_ENCODER = json.JSONEncoder(sort_keys=True)


def fingerprint(*parts: Any) -> str:
    """A short name for any JSON values, safe in a path whatever text they hold."""
    return hashlib.sha256(_ENCODER.encode(parts).encode()).hexdigest()[:20]
