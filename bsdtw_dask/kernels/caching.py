"""Keeping compiled kernels on disk, safely for many processors at once.

Numba numbers its files through a shared index, so two writers can leave one's code under the
other's name; and it misses a change to a kernel that another calls. Here a file is named by all
that its code depends on, and there is no index.
"""

import hashlib
import pickle
import secrets
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


def keep_on_disk(kernel: Any) -> None:
    """Where no folder can be written, each process compiles for itself."""
    with suppress(RuntimeError):
        kernel._cache = FunctionCache(function := kernel.py_func)
        name = f"{function.__module__.partition('.')[2]}.{function.__name__}"
        kernel._cache._cache_file = _Files(Path(kernel._cache.cache_path), name)


def can_keep(kernel: Any) -> bool:
    """Whether there is a folder for it."""
    return isinstance(kernel.compiled._cache, FunctionCache)


def is_cached(kernel: Any) -> bool:
    """Whether some processor has compiled its present source."""
    files = kernel.compiled._cache._cache_file if can_keep(kernel) else None
    return bool(files and any(files.folder.glob(f"{files.name}-{_edition()}-*")))


class _Files:
    """Those of one kernel. Numba's key holds the types of the arguments, and the processor."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.name = folder, name

    def load(self, key: Any) -> Any:
        try:
            return pickle.loads(self._file(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: Any, code: Any) -> None:
        with suppress(OSError):
            (partial := self.folder / f".{secrets.token_hex(8)}").write_bytes(dumps(code))
            partial.replace(self._file(key))
            for file in self.folder.glob(f"{self.name}-*"):
                if _edition() not in file.name:
                    file.unlink()

    def flush(self) -> None:
        """Numba's way of emptying an index."""

    def _file(self, key: Any) -> Path:
        digest = hashlib.sha256(repr([key, numba.__version__, sys.version_info[:2]]).encode())
        return self.folder / f"{self.name}-{_edition()}-{digest.hexdigest()[:20]}.nbc"


@cache
def _edition() -> str:
    """A fingerprint of all source that kernels can be made of."""
    package = Path(__file__).parents[1]
    files = [package / "names.py", *package.glob("kernels/*.py"), *package.glob("methods/**/*.py")]
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()[:12]
