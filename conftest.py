"""What the tests share with the examples in the package's docstrings."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

# Tests run the kernels with bounds checks, compiled into a cache of their own.
os.environ["NUMBA_BOUNDSCHECK"] = "1"
os.environ["NUMBA_CACHE_DIR"] = str(Path(__file__).parent / ".numba_cache")
os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(scope="session")
def demo_folder(tmp_path_factory):
    """The folder that `bsdtw demo` writes."""
    folder = tmp_path_factory.mktemp("demo")
    subprocess.run([sys.executable, "-m", "bsdtw_dask", "demo", "-o", folder], check=True)
    return folder


@pytest.fixture(autouse=True)
def _in_demo_folder(request):
    """Run each docstring's example in its own copy of that folder."""
    if isinstance(request.node, pytest.DoctestItem):
        copy = request.getfixturevalue("tmp_path") / "demo"
        shutil.copytree(request.getfixturevalue("demo_folder"), copy)
        request.getfixturevalue("monkeypatch").chdir(copy)
