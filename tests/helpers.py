import contextlib
import hashlib
import json
import re
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr
from numcodecs import Blosc

import bsdtw_dask
from bsdtw_dask.analysis.scoring import pair
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage.results import Results

COMMAND = [sys.executable, "-m", "bsdtw_dask"]


def f1(found, truth, tolerance=0.05):
    found = np.sort(np.asarray(found)[~np.isnan(found)])
    return 2 * len(pair(found, np.asarray(truth), tolerance)[0]) / (len(found) + len(truth))


def assert_same_beats(left, right):
    """To the last bit."""
    assert left.sizes["beat"] == right.sizes["beat"]
    for name in left.data_vars:
        np.testing.assert_array_equal(left[name].values, right[name].values, err_msg=name)


def write_recordings(folder, count, seconds=60, fs=50, first=0):
    folder.mkdir(parents=True, exist_ok=True)
    for index in range(first, first + count):
        samples = bsdtw_dask.simulate(seconds, fs, rate=60 + index % 40, seed=index).samples
        np.savez(folder / f"r{index:03}.npz", fs=fs, PLETH=samples)
    return folder


def results_of(folder, recordings, fs=125, metadata=None, **settings):
    """A results store for {recording: {channel: samples}}."""
    (folder / "files").mkdir(parents=True)
    for name, channels in recordings.items():
        np.savez(folder / "files" / f"{name}.npz", fs=fs, **channels)
    cohort = bsdtw_dask.ingest(folder / "files", folder / "cohort.zarr", metadata=metadata)
    bsdtw_dask.detect_cohort(cohort, folder / "results.zarr", **settings)
    return folder / "results.zarr"


def use_chunks_of(monkeypatch, samples):
    """Let signals be stored in smaller chunks."""
    for module in ("coding", "writer", "array_reader"):
        monkeypatch.setattr(f"bsdtw_dask.storage.signals.{module}.CHUNK", samples)


def contents(store):
    """A digest of every file in a store."""
    files = (file for file in store.rglob("*") if file.is_file())
    return {str(f.relative_to(store)): hashlib.sha256(f.read_bytes()).hexdigest() for f in files}


def wait_until(condition):
    deadline = time.monotonic() + 300  # what is awaited may have to compile kernels first
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return value


def free_ports(count):
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [one.getsockname()[1] for one in held]


def wait_for_port(port):
    def is_open():
        with socket.socket() as probe:
            return not probe.connect_ex(("127.0.0.1", port))

    wait_until(is_open)


@contextlib.contextmanager
def running(*command, **options):
    """A server, for the length of a `with` block."""
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def ecg(heartbeats, seconds, fs):
    """A narrow R wave and a broad T wave at each heartbeat."""
    times = np.arange(round(seconds * fs)) / fs
    after = np.clip(np.searchsorted(heartbeats, times), 1, len(heartbeats) - 1)
    return sum(
        np.exp(-0.5 * (lag / 0.011) ** 2) + 0.25 * np.exp(-0.5 * ((lag - 0.26) / 0.05) ** 2)
        for lag in (times - heartbeats[after - 1], times - heartbeats[after])
    )


def everything(store, name="beats"):
    return bsdtw_dask.query(store, f"select * from {name}")


def assert_same_store(left, right):
    """The same to users, whatever the files are called."""
    for table in ("beats", "recordings", "edits", "windows", "episodes"):
        assert bsdtw_dask.query(left, f"from {table}").equals(
            bsdtw_dask.query(right, f"from {table}")
        )
    for group in ("", "/series"):
        xr.testing.assert_equal(xr.open_zarr(f"{left}{group}"), xr.open_zarr(f"{right}{group}"))


def text_in(store):
    """All that a store's JSON files, pages and arrays of text say, with each name in quotes.

    It includes random names in hex digits, so do not search it for a word such as "ada" or "123".
    """
    found = []
    for file in Location.of(store).walk():
        content = file.read()
        with contextlib.suppress(ValueError, RuntimeError, OSError):  # half written
            if content.startswith(b"PAR1") and file.parent.name != "tables":
                content = json.dumps(pq.read_table(pa.BufferReader(content)).to_pylist()).encode()
            elif "/c/" in file.url and "/signals/" not in file.url and "/features/" not in file.url:
                content = re.sub(rb"[^ -~]+", b'"', bytes(Blosc().decode(content[:-4])) + b"\0")
        found.append(content.decode("latin-1"))
    return "\n".join(found)


def rewrite(file, change):
    """Damage a file: `change` is its new content, None to delete it, or a byte's place to flip."""
    if isinstance(change, int):
        content = bytearray(file.read_bytes())
        content[change] ^= 1
        change = content
    file.unlink() if change is None else file.write_bytes(change)


def parts_of(store, table="beats"):
    """The file of each segment, in the order of the recordings' names."""
    return [store / "tables" / name for name in Results.of(store).detected(table).slices["file"]]


def load(path, fs=None):
    """The one recording of a file, with a list of its channels."""
    content = xr.open_dataset(path, engine="bsdtw", fs=fs)
    channels = [SimpleNamespace(name=n, samples=v.values, **v.attrs) for n, v in content.items()]
    return SimpleNamespace(channels=channels, start=content.attrs["start"])
