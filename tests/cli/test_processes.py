"""The command as a process, with the clusters that it starts or joins."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import dask.config
import psutil
import pytest
from distributed import Security, get_client

import bsdtw_dask
from bsdtw_dask.dataflow.executor.cluster import connected
from tests.helpers import COMMAND, assert_same_store, wait_until, write_recordings


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A cohort, and its results."""
    folder = tmp_path_factory.mktemp("job")
    cohort = bsdtw_dask.ingest(
        write_recordings(folder / "files", 6, seconds=4 * 3600, fs=25), folder / "c.zarr"
    )
    bsdtw_dask.detect_cohort(cohort, folder / "clean.zarr")
    return folder, folder / "clean.zarr"


def notices(process):
    """Its standard error, without the lines of progress that a slow machine adds."""
    lines = process.communicate()[1].splitlines()
    return [line for line in lines if not re.fullmatch(r"[A-Z][a-z ]+: \d+%", line)]


def gone(processes):
    def running(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return not any(map(running, processes))


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_run_that_is_stopped_leaves_no_process_and_resumes(job, start, bsdtw, how):
    folder, clean = job
    arguments = (
        "run",
        folder / "c.zarr",
        "-o",
        output := folder / f"{how}.zarr",
        "--chunk-minutes",
        10,
    )
    process = start(*COMMAND, *arguments)
    wait_until(lambda: list(output.glob("checkpoints/*.json")))
    family = [process, *process.children(recursive=True)]
    process.suspend()
    listening = [
        c.laddr.ip
        for member in family
        for c in member.net_connections()
        if c.status == psutil.CONN_LISTEN
    ]
    assert len(family) > 2
    assert set(listening) == {"127.0.0.1"}
    assert "another run is writing" in bsdtw(*arguments, status=2).stderr

    if how == signal.SIGINT:  # a terminal sends it to the whole group
        process.resume()
        os.killpg(process.pid, how)
        assert notices(process) == ["interrupted; the same command resumes a run"]
        assert process.returncode == 130
    else:
        process.kill()
    wait_until(lambda: gone(family))
    assert "has not finished" in bsdtw("info", output, status=2).stderr
    bsdtw(*arguments)
    assert_same_store(output, clean)


def test_a_local_worker_that_is_slow_to_restart_is_not_given_up():
    impatient = dask.config.set({"distributed.deploy.lost-worker-timeout": "0s"})
    with impatient, connected(workers=1, scheduler=None):
        client = get_client()
        ((address, pid),) = client.run(os.getpid).items()
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: client.nthreads().keys() - {address})
        assert client.submit(os.getpid).result() != pid
        assert len(client.nthreads()) == 1


def test_a_client_killed_while_finalising(job, bsdtw):
    folder, clean = job
    script = """
import os, sys, bsdtw_dask
from bsdtw_dask.storage import manifests
manifests.Manifest.create = lambda *_, **__: os._exit(9)
bsdtw_dask.detect_cohort(*sys.argv[1:])
"""
    assert (
        subprocess.run(
            [sys.executable, "-c", script, folder / "c.zarr", folder / "late.zarr"]
        ).returncode
        == 9
    )
    assert list(folder.glob("late.zarr/snapshots/*.json"))
    bsdtw("info", folder / "late.zarr", status=2)
    assert "0 channels in" in bsdtw("run", folder / "c.zarr", "-o", folder / "late.zarr").stdout
    assert_same_store(folder / "late.zarr", clean)


def test_separate_scheduler_and_worker_over_tls(job, start, tmp_path):
    """The commands of deploy/, with Dask's own TLS configuration."""
    folder, clean = job
    security = Security.temporary()
    (tmp_path / "key.pem").write_text(security.tls_client_key)
    (tmp_path / "cert.pem").write_text(security.tls_client_cert)
    environment = os.environ | {
        "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True",
        "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": str(tmp_path / "cert.pem"),
    }
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        environment |= {
            f"DASK_DISTRIBUTED__COMM__TLS__{role}__{part.upper()}": str(tmp_path / f"{part}.pem")
            for part in ("key", "cert")
        }
    dask, file = (sys.executable, "-m", "dask"), tmp_path / "scheduler.json"
    local = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")
    secure = "--port", 0, "--protocol", "tls", "--scheduler-file", file
    scheduler = start(*dask, "scheduler", *local, *secure, env=environment)
    address = json.loads(
        wait_until(lambda: file.exists() and file.read_text().endswith("}") and file.read_text())
    )["address"]
    start(*dask, "worker", address, *local, "--nthreads", 1, env=environment, cwd=tmp_path)
    command = *COMMAND, "run", "c.zarr", "--scheduler", address, "--chunk-minutes", 10, "-o"
    run = start(*command, "tls.zarr", env=environment, cwd=folder)
    assert run.wait() == 0, run.stderr.read()
    assert address.startswith("tls://")
    assert_same_store(folder / "tls.zarr", clean)

    run = start(*command, "lost.zarr", env=environment, cwd=folder)
    wait_until(lambda: list(folder.glob("lost.zarr/checkpoints/*.json")))
    scheduler.kill()
    message, *others = notices(run)
    assert not others, "\n".join([message, *others])
    assert (run.returncode, message.startswith("error: the scheduler was lost")) == (2, True)


def test_workers_import_nothing_from_the_current_folder(tmp_path):
    for module in ("signal", "random", "multiprocessing", "numpy"):
        (tmp_path / f"{module}.py").write_text("open('imported', 'w').close()")
    write_recordings(tmp_path / "files", 2)
    command = [Path(sys.executable).with_name("bsdtw"), "run", "files", "-o", "r.zarr"]
    subprocess.run([*command, "--workers", "2"], cwd=tmp_path, check=True)
    assert not (tmp_path / "imported").exists()
