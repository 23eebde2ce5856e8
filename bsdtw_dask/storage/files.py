"""The folders of a store, and the files in them, which are written once and never changed.

A file's name begins with its generation: the number of the commit that it was written for. So
garbage collection can tell what a commit left out from what the next one is still writing.
"""

import hashlib
import json
import re
import secrets
from typing import Any

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location, flush

MANIFESTS, SNAPSHOTS, TABLES, CHECKPOINTS = "manifests", "snapshots", "tables", "checkpoints"
CATALOGUE, SIGNALS = "catalogue", "signals"
INNER_COHORT = "cohort"
"""Where a run on files keeps the signals that it read, inside its results."""
ERASURE = f"{CHECKPOINTS}/erasure"
"""Says that a removal is under way, until all else that it erases is gone."""
FAILURES = "failures.json"
"""The failures that a run has reported. It is not written once, but replaced."""
FOLDERS = (MANIFESTS, SNAPSHOTS, TABLES, CHECKPOINTS, ERASURE, CATALOGUE, SIGNALS)
RECOVER = (
    "restore that file from a backup or, if this store was copied during a run, let "
    "`bsdtw upgrade` bring it to its last whole commit"
)
_OURS = re.compile(r"(\d+)-[0-9a-f]{20}(\.json|\.parquet)?")
_HALF_WRITTEN = re.compile(r"\.(\d+)(-[0-9a-f]{20})?\.(json|parquet)\.[0-9a-f]{16}\.partial")


class MissingFileError(InputError):
    """A file that a commit names is not there."""


def generation_of(name: str) -> int | None:
    """None for a file that we did not name."""
    ours = _OURS.fullmatch(name) or _HALF_WRITTEN.fullmatch(name)
    return int(ours[1]) if ours else None


def put(folder: Location, generation: int, content: Any, ending: str) -> str:
    """Store bytes under their hash, so that a task which runs twice writes the same file twice."""
    name = f"{generation}-{_hash(content)}.{ending}"
    (folder / name).write(content, flush=True)
    return name


def put_json(folder: Location, generation: int, content: Any) -> str:
    """Likewise for JSON."""
    return put(folder, generation, json.dumps(content, separators=(",", ":")).encode(), "json")


def get(file: Location) -> bytes:
    """The content of a file that `put` wrote, checked against its name."""
    try:
        content = file.read()
    except FileNotFoundError:
        raise MissingFileError(
            f"{file}: it is missing; if the store has changed, open it again; otherwise {RECOVER}"
        ) from None
    if f"-{_hash(content)}." not in file.name:
        raise InputError(f"{file}: it is corrupt; restore it from a backup")
    return content


def new_array(generation: int) -> str:
    """A name for a signal. It is written in many steps, so each attempt needs its own."""
    return f"{generation}-{secrets.token_hex(10)}"


def flush_folders(store: Location) -> None:
    """Make the names of all that was written to a store, or deleted from it, durable."""
    tops = [store / INNER_COHORT, store]
    flush([*(top / folder for top in tops for folder in FOLDERS), *tops])


def _hash(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()[:20]
