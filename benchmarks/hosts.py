"""From bucket to bucket, on hosts that share no folder: under faults, and beside a local disk.

It needs root, and builds its own network in namespaces, which nothing outside can reach.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click

from benchmarks import open_sets
from benchmarks.measuring import BSDTW, data_folder, print_table
from benchmarks.scaling import write_recordings
from bsdtw_dask.io.lock import LEASE_SECONDS

HOSTS = ("store", "scheduler", "first", "second", "client")
ADDRESSES = {name: f"10.77.0.{number}" for number, name in enumerate(HOSTS, 1)}
SCHEDULER, STORE = f"tcp://{ADDRESSES['scheduler']}:8786", f"http://{ADDRESSES['store']}:9000"
SETS, DELAY = ("bidmc", "icu_abp", "icu_alarms", "icu_ppg", "perform_af"), 0.03
DASK = (sys.executable, "-m", "dask")
SEAWEED = (
    "weed server -dir=. -ip=127.0.0.1 -s3 -s3.port=8333 -master.telemetry=false -volume.max=100 "
    "-master.volumeSizeLimitMB=256 -volume.preStopSeconds=0"
)
SILENT = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
SEAWEED_URL = "http://127.0.0.1:8333"
UPLOAD = """
import sys, s3fs
buckets = s3fs.S3FileSystem()
for name in ("raw", "beats"):
    buckets.makedirs(name, exist_ok=True)
buckets.put(sys.argv[1] + "/", "raw/", recursive=True, batch_size=8)
"""
DIGEST = "select count(*), bit_xor(hash(recording, channel, time, onset, ibi, quality)) from beats"


class Network:
    """Hosts on one bridge. Each sees an empty folder of its own at `private`."""

    def __init__(self, stack: ExitStack, private: Path) -> None:
        self._stack, self._private, self._prefix = stack, private, f"bsdtw{os.getpid()}-"
        for name in ("switch", *HOSTS):
            subprocess.run(["ip", "netns", "add", self._prefix + name], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", self._prefix + name])
        self.ip("switch", "link add bridge0 up type bridge")
        for name, address in ADDRESSES.items():
            peer = f"peer name eth0 netns {self._prefix}{name}"
            self.ip("switch", f"link add {name} up master bridge0 type veth {peer}")
            for step in (f"addr add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
                self.ip(name, step)

    def ip(self, host: str, words: str) -> None:
        """One command of iproute2."""
        subprocess.run(["ip", "-n", self._prefix + host, *words.split()], check=True)

    def start(self, host: str, *command: object, **options: Any) -> "subprocess.Popen[str]":
        """A process, which ends with the network."""
        environment = {
            "PATH": os.environ["PATH"],
            "PYTHONPATH": str(Path(__file__).parents[1]),
            "AWS_ENDPOINT_URL": STORE,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_DEFAULT_REGION": "us-east-1",
        }
        environment |= dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "stand-in")
        environment |= dict.fromkeys(("HOME", "TMPDIR"), str(self._private))
        script = f'hostname {host} && mount -t tmpfs none "$HOME" && cd && exec "$@"'
        inside = ["ip", "netns", "exec", self._prefix + host, "unshare", "-mu", "sh", "-c", script]
        process = subprocess.Popen(
            [*inside, "-", *map(str, command)], env=environment, text=True, **options
        )
        self._stack.callback(lambda: (process.terminate(), process.wait()))
        return process

    def ask(self, host: str, *command: object) -> str:
        """What a command prints."""
        process = self.start(host, *command, stdout=subprocess.PIPE)
        output = process.communicate(timeout=600)[0]
        if process.returncode:
            raise click.ClickException(f"{command} ended with status {process.returncode}")
        return output

    def store(self, setting: str = "") -> dict[str, Any]:
        """Set the stand-in, and return its count and its keys."""
        return json.loads(self.fetch(f"{STORE}/_?{setting}"))

    def fetch(self, url: str) -> str:
        """What a server on the store's host answers, once it is up."""
        patience = "--retry", 60, "--retry-connrefused", "--retry-delay", 1
        return self.ask("store", "curl", "-s", *patience, url)

    def join(self, host: str) -> None:
        """Start a worker."""
        options = "--nthreads", 1, "--memory-limit", "2GiB", "--no-dashboard"
        self.start(host, *DASK, "worker", SCHEDULER, *options, stderr=subprocess.DEVNULL)


@contextmanager
def cluster(files: Path, private: Path, real: bool) -> Iterator[Network]:
    """The store, with the files in s3://raw, and the scheduler. There are no workers yet."""
    with ExitStack() as stack:
        network = Network(stack, private)
        bucket = [sys.executable, "-m", "benchmarks.bucket", ADDRESSES["store"], 9000]
        if real:
            network.start("store", *SEAWEED.split(), **SILENT)
            network.fetch(SEAWEED_URL)
            bucket.append(SEAWEED_URL)
        network.start("store", *bucket)
        network.start("scheduler", *DASK, "scheduler", "--no-dashboard", stderr=subprocess.DEVNULL)
        network.store()
        network.ask("client", sys.executable, "-c", UPLOAD, files)
        network.store(f"delay={DELAY}")
        yield network


def run(source: object, results: object) -> tuple[object, ...]:
    """The command under test."""
    return *BSDTW, "run", source, "-o", results, "--scheduler", SCHEDULER


def with_faults(network: Network, results: str) -> list[int]:
    """The exit status of each try of the same command."""

    def wait_for(word: str, count: int) -> None:
        while sum(word in key for key in network.store()["keys"]) < count and job.poll() is None:
            time.sleep(0.2)
        if job.poll() is not None:
            raise click.ClickException("the run ended before its faults")

    network.store(f"delay={10 * DELAY}")  # so that the faults fall within it
    job = network.start("client", *run("s3://raw/short", results), stdout=subprocess.DEVNULL)
    wait_for(".lock", 1)
    network.join("first")
    wait_for("checkpoints", 1)
    network.join("second")
    wait_for("checkpoints", 3)
    network.ip("switch", "link set first down")
    time.sleep(20)
    network.ip("switch", "link set first up")
    wait_for("checkpoints", 1)
    network.store("down=1")
    time.sleep(LEASE_SECONDS + 15)
    network.store(f"down=0&delay={DELAY}")
    statuses = [job.wait(900)]
    if statuses == [2]:
        again = network.start("client", *run("s3://raw/short", results), stdout=subprocess.DEVNULL)
        statuses.append(again.wait(900))
    return statuses


def side_by_side(network: Network, files: Path, results: Path) -> list[object]:
    """The whole command on a local disk and from bucket to bucket, in turns after a first run."""

    def timed(source: object, output: object) -> tuple[float, int]:
        before, began = network.store()["requests"], time.perf_counter()
        network.ask("client", *run(source, output))
        return time.perf_counter() - began, network.store()["requests"] - before

    remote = f"s3://raw/{files.name}", f"s3://beats/{files.name}"
    rounds = [
        (*timed(files, results / str(k)), *timed(remote[0], f"{remote[1]}/{k}")) for k in range(4)
    ]
    disk, _, bucket, requests = map(statistics.median, zip(*rounds[1:], strict=True))
    count = len(list(files.rglob("*.hea")))
    return [
        count,
        f"{disk:.1f}",
        f"{bucket:.1f}",
        f"{disk / bucket:.0%}",
        f"{requests / count:.1f}",
    ]


@click.command(help=__doc__)
@data_folder
@click.option("--faults/--no-faults", default=True, help="They take three minutes.")
@click.option("--real", is_flag=True, help="Use SeaweedFS, whose `weed` is on the PATH. No faults.")
def main(data: Path, faults: bool, real: bool) -> None:
    """Only the local runs are given a folder that all hosts see."""
    faults = faults and not real
    with tempfile.TemporaryDirectory() as name:
        files, private, local = (Path(name) / one for one in ("files", "private", "local"))
        private.mkdir()
        for one in SETS:
            shutil.copytree(
                data / one, files / "short" / one, ignore=shutil.ignore_patterns("*.csv")
            )
        write_recordings(files / "long", *open_sets.long_signal(data, "bidmc"), 24, 24 * 3600)
        with cluster(files, private, real) as network:
            if faults:
                statuses = with_faults(network, "s3://beats/faults.zarr")
            else:
                network.join("first")
                network.join("second")
            rows = [
                [label, *side_by_side(network, files / one, local / one)]
                for one, label in (
                    ("short", "of 5 to 20 minutes"),
                    ("long", "joined to a day each"),
                )
            ]
            stores = [
                local / "short" / "0",
                "s3://beats/short/0",
                *["s3://beats/faults.zarr"] * faults,
            ]
            digests = {network.ask("client", *BSDTW, "query", store, DIGEST) for store in stores}
    names = ["Number", "Disk, s", "Bucket, s", "Of the local speed", "Requests each"]
    print_table(["ICU recordings", *names], rows)
    if faults:
        print(f"Under faults, the exit statuses were {statuses}.")
    if len(digests) > 1 or (faults and statuses[-1]):
        raise click.ClickException("the beats differ from a local run's")
    print("The beats equal a local run's.")


if __name__ == "__main__":
    main()
