"""Tests run the kernels with bounds checks, compiled into a cache of their own."""

import os
from pathlib import Path

os.environ["NUMBA_BOUNDSCHECK"] = "1"
os.environ["NUMBA_CACHE_DIR"] = str(Path(__file__).parent / ".numba_cache")
