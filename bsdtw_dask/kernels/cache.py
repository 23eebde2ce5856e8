"""Where numba keeps compiled kernels.

Numba's own cache has two gaps. It does not notice an edit to a function or a constant in another
file. And if two processes save different versions of one function at the same time, its index can
point to the wrong one. So each version gets a folder of its own, named by a hash of all that its
machine code depends on:

    ROOT/bsdtw-INSTALLATION/SOURCES/KERNEL-PLATFORM/SIGNATURE/
"""

import hashlib
import os
import pickle
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np

PACKAGE = Path(__file__).parents[1]
SOURCES = ("names.py", "kernels/**/*.py", "methods/**/*.py")
"""All files that a kernel can take code or constants from."""
CPU_NAME = os.environ.get("NUMBA_CPU_NAME") or llvmlite.binding.get_host_cpu_name()
CPU_FEATURES = os.environ.get(
    "NUMBA_CPU_FEATURES", llvmlite.binding.get_host_cpu_features().flatten()
)
_config: Any = numba.config


def _hash(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:12]


_SOURCES_HASH = _hash([file.read_bytes() for s in SOURCES for file in sorted(PACKAGE.glob(s))])
_PLATFORM_HASH = _hash(
    [sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__],
    [sys.platform, CPU_NAME, CPU_FEATURES],
    [os.environ.get(f"NUMBA_{name}") for name in ("BOUNDSCHECK", "OPT", "ENABLE_AVX")],
)


@cache
def cache_folder() -> Path | None:
    """The folder for kernels of the present sources, or None if no folder can be written.

    The folders of this installation's earlier sources are deleted.
    """
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for root in (os.environ.get("NUMBA_CACHE_DIR"), PACKAGE / "__pycache__", user_cache):
        if not root or str(root).startswith("~"):  # this user has no home folder
            continue
        folder = Path(root).absolute() / f"bsdtw-{_hash(PACKAGE)}" / _SOURCES_HASH
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                for earlier in set(folder.parent.iterdir()) - {folder}:
                    shutil.rmtree(earlier, ignore_errors=True)
                return folder
    return None


def is_cached(function: Callable[..., Any]) -> bool:
    """Whether some process has already compiled a kernel for this platform."""
    folder = _kernel_folder(function)
    return folder is not None and any(folder.rglob("*.nbc"))


@cache
def load_or_compile(
    function: Callable[..., Any], signature: tuple[Any, ...], **options: Any
) -> Callable[..., Any]:
    """`function` as machine code for one signature. A faulty cache only costs time.

    Only one thread at a time may call this.
    """
    if folder := _kernel_folder(function):
        folder /= _hash(signature)
        try:
            with _caching_in(folder):
                return numba.njit(signature, cache=True, **options)(function)
        except (OSError, RuntimeError, EOFError, pickle.UnpicklingError):
            # The disk is full, the folder is another user's, or a power cut left half a file.
            shutil.rmtree(folder, ignore_errors=True)
    return numba.njit(signature, **options)(function)


def _kernel_folder(function: Callable[..., Any]) -> Path | None:
    module = function.__module__.removeprefix("bsdtw_dask.")
    root = cache_folder()
    return root and root / f"{module}.{function.__name__}-{_PLATFORM_HASH}"


@contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    """Apply NUMBA_CACHE_DIR and NUMBA_CACHE_LOCATOR_CLASSES to our functions alone.

    The second setting stops numba from falling back on a folder that has no hash in its name.
    """
    before = _config.CACHE_DIR, _config.CACHE_LOCATOR_CLASSES
    _config.CACHE_DIR, _config.CACHE_LOCATOR_CLASSES = str(folder), "UserProvidedCacheLocator"
    try:
        yield
    finally:
        _config.CACHE_DIR, _config.CACHE_LOCATOR_CLASSES = before
