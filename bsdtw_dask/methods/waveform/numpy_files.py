"""Loading NumPy's files in any thread. Nothing is ever unpickled."""

import threading
from pathlib import Path
from typing import Any

import numpy as np

_loading = threading.Lock()
"""NumPy reads a header with Python's parser. In some releases of Python 3.11 and 3.12, that fails
now and then if two threads use it, with "AST constructor recursion depth mismatch"."""


def load_numpy(file: Path) -> Any:
    """The array of an .npy file, mapped into memory; or those of an .npz file, by their names."""
    with _loading:
        content = np.load(file, mmap_mode="r", allow_pickle=False)
        if isinstance(content, np.ndarray):
            return content
        with content:
            return dict(content)
