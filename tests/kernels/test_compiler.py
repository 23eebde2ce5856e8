import gc
import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core.types import BaseFunction

from bsdtw_dask.kernels.parts import whole_of
from bsdtw_dask.kernels.stand_ins import CACHE_LINE


def allocate(rows, columns):
    return np.zeros((rows, columns), np.float32), np.empty(rows), np.zeros(columns, np.bool_)


def extremes(one, other):
    return min(one, other), max(one, other)


def test_new_arrays_are_as_numpy_s_and_start_on_a_cache_line():
    compiled = whole_of(allocate)
    for shape in [(3, 5), (0, 2), (1000, 33)]:
        for ours, theirs in zip(compiled(*shape), allocate(*shape), strict=True):
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
            assert ours.flags.c_contiguous
            assert not ours.size or ours.ctypes.data % CACHE_LINE == 0
        assert not compiled(*shape)[0].any()
    with pytest.raises(ValueError, match="negative"):
        compiled(2, -1)


@pytest.mark.parametrize(
    "pair",
    [(1, -2), (2, 2.5), (np.nan, 1.0), (1.0, np.nan), (np.uint64(2**63), np.uint64(1))],
)
def test_min_and_max_are_as_python_s(pair):
    np.testing.assert_equal(whole_of(extremes)(*pair), extremes(*pair))


def test_compiling_leaves_numba_and_the_collector_as_they_were():
    before = BaseFunction.get_call_type
    with pytest.raises(Exception, match="nopython"):
        whole_of(extremes)("a", 1)
    assert BaseFunction.get_call_type is before
    assert gc.isenabled()


def test_processors_do_not_share_a_file_of_the_cache(tmp_path):
    script = "from bsdtw_dask.kernels.screening import *; print(differences(np.arange(3.0)))"
    for name in ("generic", "", "generic"):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        environment |= {"NUMBA_CPU_NAME": name} if name else {}
        subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    assert [file.suffix for file in tmp_path.rglob("*.*")] == [".nbc"] * 2


def test_what_is_compiled_first_is_what_a_run_needs(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_BOUNDSCHECK": "0"}
    kept = []
    for script in (
        "from bsdtw_dask.methods.engine.compiling import *; compile_engine(); assert is_compiled()",
        "from bsdtw_dask import *; detect(simulate(60, 125).samples, 125)",
    ):
        subprocess.run([sys.executable, "-c", script], env=environment, check=True)
        kept.append(sorted(tmp_path.rglob("*.nbc")))
    assert kept[0] == kept[1]
