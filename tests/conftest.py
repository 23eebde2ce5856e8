import contextlib
import os
import signal
import subprocess
from pathlib import Path

import dask.config
import psutil
import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster
from hypothesis import HealthCheck, settings

import bsdtw_dask
from bsdtw_dask.analysis.example import write_example
from bsdtw_dask.cli.main import bsdtw as command
from bsdtw_dask.dataflow.executor import cluster as cluster_module
from tests.helpers import wait_until

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


class DataFolder(type(Path())):
    """A test skips if it asks for a set that the folder lacks."""

    def __truediv__(self, name):
        folder, top = Path(self), Path(name).parts[0]
        if not (folder / top).exists():
            pytest.skip(f"needs the set {top} (see docs/test-data.md)")
        return folder / name


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("BSDTW_TEST_DATA"):
        pytest.skip("needs real recordings: set BSDTW_TEST_DATA (see docs/test-data.md)")
    return DataFolder(Path(os.environ["BSDTW_TEST_DATA"]).resolve())


@pytest.fixture(scope="session")
def cluster():
    as_the_command_sets_them = {
        "distributed.scheduler.allowed-failures": 1,
        "distributed.deploy.lost-worker-timeout": "24h",
    }
    with (
        dask.config.set(as_the_command_sets_them),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as started,
    ):
        yield started


@pytest.fixture
def client(cluster):
    """Two real worker processes."""
    with Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


@pytest.fixture
def revived(client, cluster):
    """For a test that kills workers: the next one has two again."""
    yield
    try:
        client.wait_for_workers(2, timeout=20)
    except TimeoutError:  # now and then a nanny does not bring its worker back
        for count in (0, 2):
            cluster.scale(count)
            wait_until(lambda count=count: len(cluster.workers) == count)


@pytest.fixture
def bsdtw(monkeypatch):
    """The command in this process, on Dask's threads. test_processes.py starts clusters."""
    monkeypatch.setattr(cluster_module, "active_client", lambda: True)

    def call(*arguments, status=0):
        result = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return call


@pytest.fixture
def start():
    """Start a command in a process group of its own, which is killed after the test."""
    started = []
    # A shell's background job ignores SIGINT, and nohup SIGHUP. Children would inherit that.
    inherited = {
        number: signal.signal(number, signal.default_int_handler)
        for number in (signal.SIGINT, signal.SIGHUP)
    }

    def call(*command, **options):
        started.append(
            process := psutil.Popen(
                list(map(str, command)),
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
                start_new_session=True,
                **options,
            )
        )
        return process

    yield call
    for number, handler in inherited.items():
        signal.signal(number, handler)
    for process in started:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


@pytest.fixture(scope="session")
def example(tmp_path_factory):
    """The demo's cohort. Tests must leave it as it is."""
    return write_example(tmp_path_factory.mktemp("example"))


@pytest.fixture(scope="session")
def results(example):
    folder = example.recordings.parent
    cohort = bsdtw_dask.ingest(
        example.recordings, folder / "cohort.zarr", metadata=example.subjects
    )
    bsdtw_dask.detect_cohort(cohort, folder / "results.zarr")
    return folder / "results.zarr"
