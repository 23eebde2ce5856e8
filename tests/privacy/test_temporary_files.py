"""No copy of a recording stays in the temporary folder, however a command ends."""

import os
import re
import signal
import subprocess
import sys
import urllib.request
import zipfile

import psutil
import pytest

from bsdtw_dask.io.scratch import clear_scratch, scratch_folder
from tests.helpers import COMMAND, wait_until, write_recordings
from tests.privacy.strangers import readable

SLOW_READER = """
import numpy, time
load = numpy.load
numpy.load = lambda file, *more, **options: (
    time.sleep({seconds}) if str(file).endswith("copy") else None, load(file, *more, **options)
)[1]
"""


@pytest.fixture
def temporary(tmp_path):
    (folder := tmp_path / "tmp").mkdir(0o755)
    return folder


@pytest.fixture
def start(start, tmp_path, temporary):
    """With that temporary folder."""

    def call(*command, **environment):
        environment = os.environ | {"TMPDIR": str(temporary)} | environment
        return start(*command, env=environment, cwd=tmp_path)

    return call


def assert_nothing_stays(start, process, temporary, number, send=os.kill):
    assert not readable(temporary)
    send(process.pid, number)
    process.wait(120)
    if number == signal.SIGKILL:
        assert list(temporary.iterdir())
        start(*COMMAND, "--version").wait()
    assert not list(temporary.iterdir())


@pytest.mark.parametrize(
    ("number", "send", "workers"),
    [
        (signal.SIGTERM, os.kill, ()),
        (signal.SIGTERM, os.kill, ("--workers", "1")),
        (signal.SIGHUP, os.killpg, ("--workers", "1")),
        (signal.SIGKILL, os.killpg, ("--workers", "1")),
    ],
)
def test_while_a_zipped_file_is_read(start, tmp_path, temporary, number, send, workers):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(write_recordings(tmp_path / "files", 1) / "r000.npz", "r000.npz")
    (tmp_path / "sitecustomize.py").write_text(SLOW_READER.format(seconds=600 if workers else 3))
    process = start(*COMMAND, "ingest", "a.zip", "-o", "c.zarr", *workers, PYTHONPATH=str(tmp_path))
    wait_until(lambda: any("copy" in names for _, _, names in os.walk(temporary)))
    assert_nothing_stays(start, process, temporary, number, send)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_after_an_upload(start, temporary, number):
    process = start(*COMMAND, "view", "--no-browser")
    url = re.search(r"http\S+", process.stdout.readline())[0]
    browser = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    browser.open(f"{url}upload?name=a.csv", b"1\n2\n").read()
    assert list(temporary.rglob("a.csv"))
    assert_nothing_stays(start, process, temporary, number)


def test_under_nohup_a_closed_terminal_stops_nothing(start):
    process = start("nohup", *COMMAND, "view", "--no-browser")
    process.stdout.readline()
    process.send_signal(signal.SIGHUP)
    with pytest.raises(psutil.TimeoutExpired):
        process.wait(1)


def test_only_what_an_ended_process_of_this_machine_left_is_cleared(temporary):
    ended = subprocess.check_output([sys.executable, "-c", "import os; print(os.getpid())"])
    with scratch_folder(temporary) as running:
        left = running.name.replace(f"-{os.getpid()}-", f"-{int(ended)}-")
        others = {re.sub("-[0-9a-f]{8}-", "-00000000-", left, count=1), "bsdtw-demo"}
        for name in (left, *others):
            (temporary / name).mkdir()
        clear_scratch(temporary)
        assert {folder.name for folder in temporary.iterdir()} == {running.name, *others}
