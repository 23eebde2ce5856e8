"""A quick version of each fault that benchmarks/hosts.py stages, and of some more."""

import functools
import http.server
import itertools
import json
import os
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from pathlib import Path

import dask.config
import fsspec
import numpy as np
import pytest
import s3fs
from distributed import Client, LocalCluster, get_worker

import bsdtw_dask
from bsdtw_dask import InputError
from bsdtw_dask.dataflow.executor import execution, health
from bsdtw_dask.io import lock, remote
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.discovery import discover
from tests.helpers import wait_until, write_recordings


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(remote, "PAUSES", (0.01,) * 4)
    monkeypatch.setattr(health, "CHECK_SECONDS", 0.05)
    for name in [name for name in os.environ if "proxy" in name.lower()]:
        monkeypatch.delenv(name)


@pytest.fixture
def bucket(monkeypatch):
    """The stand-in for S3, under options that are given for one prefix alone."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "benchmarks.bucket", "127.0.0.1", str(port)]
    options = {"key": "k", "secret": "s", "endpoint_url": f"http://127.0.0.1:{port}"}
    options["config_kwargs"] = {"retries": {"total_max_attempts": 1}, "region_name": "us-east-1"}
    monkeypatch.setenv(remote.OPTIONS, json.dumps({"s3://ward": options}))
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)

    def control(setting=""):
        with urllib.request.urlopen(f"{options['endpoint_url']}/_?{setting}") as answer:
            return json.load(answer)

    with subprocess.Popen(command, cwd=Path(__file__).parents[2]) as server:
        wait_until(lambda: not socket.socket().connect_ex(("127.0.0.1", port)))
        yield control
        server.terminate()


def test_an_outage_ends_with_status_2_and_the_same_command_resumes(
    bucket, bsdtw, tmp_path, monkeypatch
):
    files = write_recordings(tmp_path / "files", 3)
    for file in files.iterdir():
        for folder in ("raw [1]", "raw [1]/.snapshot"):
            (Location("s3://ward") / folder / file.name).write(file.read_bytes())
    Location("s3://ward/r.zarr").fs.plain.call_s3("put_object", Bucket="ward", Key="r.zarr/")
    command, run = (
        ("run", "s3://ward/raw [1]", "-o", "s3://ward/r.zarr"),
        execution.run,
    )
    with monkeypatch.context() as patch:
        patch.setattr(execution, "run", lambda *given: bucket("down=1") and run(*given))
        assert "out of reach" in bsdtw(*command, status=2).stderr
    bucket("down=0")
    monkeypatch.setattr(lock, "_is_running", lambda claim: False)  # as if this process had ended
    bsdtw(*command)
    bsdtw("run", files, "-o", tmp_path / "r.zarr")
    ours, theirs = (bsdtw_dask.query(s, "from beats") for s in (command[-1], tmp_path / "r.zarr"))
    assert ours.equals(theirs)


def test_a_create_whose_answer_is_lost_is_known_by_its_content(
    bucket, bsdtw, tmp_path, monkeypatch
):
    send, lost = s3fs.S3FileSystem._pipe_file, []

    async def losing(self, path, content, **options):
        await send(self, path, content, **options)
        if options.get("mode") == "create":
            lost.append(path)
            raise ConnectionResetError

    monkeypatch.setattr(s3fs.S3FileSystem, "_pipe_file", losing)
    s3fs.S3FileSystem.clear_instance_cache()
    bsdtw("run", write_recordings(tmp_path / "files", 1), "-o", "s3://ward/r.zarr")
    s3fs.S3FileSystem.clear_instance_cache()
    assert [path.split("/")[-2] for path in lost] == [".lock", "manifests"]
    with pytest.raises(FileExistsError):
        Location("s3://ward/r.zarr/manifests/0000000001.json").create(b"another's")


@pytest.mark.parametrize(("errors", "missing"), [(2, 0), (99, None), (404, 3000)])
def test_only_a_true_not_found_is_a_gap(tmp_path, errors, missing):
    for k in range(3):
        np.arange(3000, dtype="<i2").tofile(tmp_path / f"s{k}.dat")
        (tmp_path / f"s{k}.hea").write_text(f"s{k} 1 100 3000\ns{k}.dat 16 1/NU 16 0 0 0 0 PLETH")
    (tmp_path / "r.hea").write_text("r/3 1 100 9000\ns0 3000\ns1 3000\ns2 3000")
    requests = itertools.count()

    class Flaky(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            # It fails so many times before each answer.
            if "s1.dat" in self.path and next(requests) % (errors + 1) < errors:
                return self.send_error(404 if errors == 404 else 503)
            return super().send_head()

    handler = functools.partial(Flaky, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        cohort = bsdtw_dask.ingest(
            [f"{url}/r.hea", *write_recordings(tmp_path / "b", 1).iterdir()], tmp_path / "c"
        )
        server.shutdown()
    if missing is None:
        assert "out of reach" in cohort.failures["r"]
    else:
        assert cohort.signal("r", "PLETH").isnull().sum() == missing


def test_urls_keep_their_host_and_container(monkeypatch):
    class Hosted(fsspec.get_filesystem_class("memory")):
        protocol = "abfss"

        @classmethod
        def _strip_protocol(cls, path):
            return "/" + path.replace("abfss://box@account.net", "box").strip("/")

    monkeypatch.setitem(sys.modules["fsspec.registry"]._registry, "abfss", Hosted)
    ((folder := Location.of("abfss://box@account.net/in")) / "a.csv").write(b"1")
    for spelling in (folder.url, f"{folder}/*.csv"):
        assert [source.file for source in discover([spelling])] == [folder / "a.csv"]
    folder.remove()


def nap(batch):
    time.sleep(batch[0])
    return get_worker().name


@pytest.fixture
def bare():
    """A scheduler with no workers yet. They will be threads of this process."""
    options = {"processes": False, "threads_per_worker": 1, "protocol": "tcp", "host": "127.0.0.1"}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        LocalCluster(n_workers=0, dashboard_address="127.0.0.1:0", **options) as cluster,
        Client(cluster),
    ):
        yield cluster


def test_workers_are_used_as_they_come_and_go(bare):
    threading.Timer(0.3, bare.scale, [1]).start()
    names = []
    for name in execution.run("Napping", nap, [[0.05]] * 150):
        names.append(name)
        if len(names) in (5, 90):
            bare.scale(8 if len(names) == 5 else 2)
    assert (len(names), len(set(names)) > 4) == (150, True)


def test_an_adaptive_cluster_scales_up(bare):
    bare.adapt(maximum=8, interval="100ms", target_duration="1s")
    assert len(set(execution.run("Napping", nap, [[0.1]] * 100))) > 4


@pytest.mark.parametrize("fault", ["paused", "gone", "small", "scheduler"])
def test_a_run_that_cannot_progress_says_why(bare, monkeypatch, fault):
    monkeypatch.setattr(health, "PAUSED_SECONDS", 0.3)
    monkeypatch.setattr(health, "NO_WORKERS_SECONDS", 0.3)
    bare.scale(1)
    next(results := execution.run("Napping", nap, [[0.05]] * 400))
    (worker,), (state,) = bare.workers.values(), bare.scheduler.workers.values()
    if fault == "paused":
        worker.memory_manager.memory_pause_fraction = 1e-9
    elif fault == "small":
        state.memory_limit = 2**28
    elif fault == "gone":  # and with it results that were announced, but not yet fetched
        wait_until(lambda: len(worker.data) > 4)
        bare.scale(0)
        wait_until(lambda: not bare.scheduler.workers)
    else:
        bare.sync(bare.scheduler.close)
    reasons = {"paused": "paused.*--memory-limit", "gone": "are gone", "small": "in 256 MiB"}
    with pytest.raises(InputError, match=reasons.get(fault, "scheduler was lost")):
        list(results)


def test_code_is_not_sent_to_another_python(bare, monkeypatch):
    bare.scale(1)
    monkeypatch.setattr(
        health.ClusterMonitor,
        "_ask",
        lambda _, workers, call, *more: [
            (worker, call(*more) if more else ("3", "99", "0")) for worker in workers
        ],
    )
    execution.active_client().wait_for_workers(1)
    assert list(execution.run("Summing", sum, [[1, 2]])) == [3]
    with pytest.raises(InputError, match=r"Python 3\.99"):
        list(execution.run("Summing", lambda batch: 3, [[1, 2]]))
