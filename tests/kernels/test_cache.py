"""The cache of compiled kernels, tried in new processes on a copy of the package.

The packaging check, which has to compile the whole engine anyway, tests the first run.
"""

import os
import re
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest

from bsdtw_dask.kernels import cache, jit
from bsdtw_dask.methods.engine.epochs import Channel, EpochGrid

MODULES = {
    "trial_callee": """
STEP = 1

@kernel
def added(values):
    return values.sum() + STEP
""",
    "trial": """
from bsdtw_dask.kernels.trial_callee import added

@kernel
def total(values):
    return added(values)
""",
}
CALL = "import numpy as np; from bsdtw_dask.kernels.trial import total; print(total({}))"


class Installation:
    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "cache"
        self.package = folder / "bsdtw_dask"
        shutil.copytree(cache.PACKAGE, self.package, ignore=shutil.ignore_patterns("bsdtw-*"))
        for name, text in MODULES.items():
            source = "from bsdtw_dask.kernels.jit import kernel\n" + text
            (self.package / "kernels" / f"{name}.py").write_text(source)

    def start(self, script, **variables):
        defaults = {"NUMBA_CACHE_DIR": str(self.cache), "NUMBA_DEBUG_CACHE": "1"}
        return subprocess.Popen(
            [sys.executable, "-B", "-c", script],
            cwd=self.folder,
            env=os.environ | defaults | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def call(self, before="pass", **variables):
        """The kernel's answer, and whether its code was loaded from the cache."""
        process = self.start(f"{before}; {CALL.format('np.ones(2)')}", **variables)
        output = process.communicate()[0]
        assert process.returncode == 0, output
        return float(output.split()[-1]), "data loaded" in output


@pytest.fixture
def installation(tmp_path):
    return Installation(tmp_path)


def test_an_edit_in_another_file_is_noticed_and_the_old_code_is_deleted(installation):
    assert [installation.call(), installation.call()] == [(3, False), (3, True)]
    callee = installation.package / "kernels" / "trial_callee.py"
    callee.write_text(callee.read_text().replace("STEP = 1", "STEP = 5"))
    assert installation.call() == (7, False)
    assert len(list(installation.cache.rglob("*.nbc"))) == 1


def test_each_platform_has_its_own_folder(installation):
    others = [
        {"NUMBA_CPU_NAME": "generic"},
        {"NUMBA_BOUNDSCHECK": "0"},
        {"before": "import numpy; numpy.__version__ += '+upgraded'"},
    ]
    assert [installation.call(**other) for other in [{}, *others]] == [(3, False)] * 4
    assert installation.call() == (3, True)
    assert len({file.parent for file in installation.cache.rglob("*.nbc")}) == 4


def test_processes_that_compile_other_types_at_once_share_no_index(installation):
    arguments = {"np.ones(4)": 5, "np.arange(8.0)[::2]": 13, "np.ones(3, np.int16)": 4}
    for _ in ("compiling", "loading"):
        processes = [installation.start(CALL.format(one)) for one in arguments]
        answers = [float(process.communicate()[0].split()[-1]) for process in processes]
        assert answers == list(arguments.values())
    folders = [file.parent for file in installation.cache.rglob("*.nbc")]
    assert len(set(folders)) == len(folders) == 3


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_file_that_was_cut_short_is_replaced(installation, ending):
    installation.call()
    (file,) = installation.cache.rglob(f"*.{ending}")
    file.write_bytes(file.read_bytes()[:40])
    assert [installation.call() for _ in range(3)] == [(3, False), (3, False), (3, True)]


def test_a_full_disk_only_costs_time(installation):
    limit = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (100, 100))"
    assert installation.call(limit) == (3, False)
    assert not list(installation.cache.rglob("*.nb*"))


def test_each_folder_stands_in_for_the_last_and_none_is_needed(installation):
    user_cache = installation.folder / "user"
    for folder in (installation.cache, installation.package / "__pycache__", user_cache):
        assert installation.call(XDG_CACHE_HOME=str(user_cache)) == (3, False)
        assert list(folder.rglob("*.nbc"))
        shutil.rmtree(folder)
        folder.touch()  # not even root can make a folder below a file
    assert installation.call(XDG_CACHE_HOME=str(user_cache)) == (3, False)
    assert not list(installation.folder.rglob("*.nbc"))
    script = "from bsdtw_dask.methods.engine.epochs import *; print(announce_compilation())"
    notice = installation.start(script, XDG_CACHE_HOME=str(user_cache)).communicate()[0]
    assert re.fullmatch("compiling .* every process.* NUMBA_CACHE_DIR .*\nFalse\n", notice)


def test_other_code_keeps_numba_s_settings():
    before = numba.config.CACHE_DIR, numba.config.CACHE_LOCATOR_CLASSES
    assert jit.kernel(lambda value: value + 1)(1) == 2
    assert before == (numba.config.CACHE_DIR, numba.config.CACHE_LOCATOR_CLASSES)


def test_a_kernel_is_compiled_again_for_other_types():
    first = jit.kernel(lambda pair: pair[0][1] * pair[1])
    values = np.arange(6)
    pairs = [(values, 2), (values, 2.5), (values[::2], 2), (values / 4, 2)]
    assert [first(pair) for pair in pairs] == [2, 2.5, 4, 0.5]


def test_the_engine_gets_the_same_types_from_any_channel():
    counts = np.frombuffer(bytes(400), np.int16)[::2]
    trace = Channel(lambda first, stop: counts[first:stop], 50, "ppg").trace(EpochGrid(2, 0, 0), 0)
    assert numba.typeof((trace.samples, trace.fs)) == numba.typeof((np.zeros(100), 50.0))


def test_the_hash_covers_every_file_with_a_kernel():
    hashed = {file for pattern in cache.SOURCES for file in cache.PACKAGE.glob(pattern)}
    files = {file for file in cache.PACKAGE.rglob("*.py") if "@kernel" in file.read_text()}
    assert files
    assert files <= hashed


def test_only_numba_s_documented_modules_are_imported():
    text = "".join(file.read_text() for file in cache.PACKAGE.rglob("*.py"))
    assert set(re.findall(r"(?:from|import) (numba[\w.]*)", text)) == {"numba", "numba.extending"}
