"""What each view costs the viewer's server on 72 hours of signal, beside 8 minutes.

And what its list costs with 10,000 recordings, beside 100.
"""

import itertools
import tempfile
import threading
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import click
import numpy as np

import bsdtw_dask
from benchmarks.measuring import print_table, side_by_side
from benchmarks.queries import write_store
from bsdtw_dask.ui.viewer.recording_list import RecordingList
from bsdtw_dask.ui.viewer.server import Viewer

FS, SHORT, FEW = 125, 480.0, 100
LISTS = {
    "The first page": "",
    "A search": "search=r0009",
    "Sorted by usable share": "sort=usable",
    "Filtered by metadata": "column=ward&value=ward+3&unreviewed=on",
    "Sorted by episodes": "sort=episodes",
}
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def _views(seconds: float, random: np.random.Generator) -> dict[str, str]:
    """Each at a new place. The page asks for a view's width beyond either side."""
    at = random.uniform(0, seconds - 180)
    return {
        "10 seconds": f"stretch?start={at}&stop={at + 30}",
        "A minute": f"stretch?start={at}&stop={at + 180}",
        "Half of it": f"stretch?start=0&stop={seconds * random.uniform(0.9, 1)}",
        "Overview": "overview?",
        "One beat": f"beat?lane=0&time={at}",
        "Next doubt": f"doubt?time={at}",
    }


@contextmanager
def _serving(store: Path) -> Iterator[Viewer]:
    (recording_list := RecordingList()).add(str(store))
    with Viewer(recording_list, 0, {}) as server:
        threading.Thread(target=server.serve_forever, args=[0.001], daemon=True).start()
        yield server
        server.shutdown()


def _fetch(server: Viewer, route: str) -> None:
    _OPENER.open(server.url + route).read()


def _print_costs(headings: list[str], calls: dict[str, Callable[[int], None]], runs: int) -> None:
    """Each call is given 0 for the small case, and 1 for the large."""
    rows = []
    for what, call in calls.items():
        cost = side_by_side(runs, small=partial(call, 0), large=partial(call, 1))
        times = (f"{1000 * cost[size]:.1f}" for size in ("small", "large"))
        rows.append([what, *times, f"{cost['large'] / cost['small']:.1f}"])
    print_table([*headings, "Ratio"], rows)


def _time_views(folder: Path, hours: float) -> None:
    """Both recordings have a PPG and a pressure."""
    lengths, random = (SHORT, 3600 * hours), np.random.default_rng(0)
    for size, seconds in enumerate(lengths):
        pulse = partial(bsdtw_dask.simulate, SHORT, FS, noise=0.03, seed=size)
        signals = {
            name: np.resize(pulse(signal=kind).samples.round(2), int(seconds * FS))
            for name, kind in (("PLETH", "ppg"), ("ABP", "abp"))
        }
        np.savez(folder / f"{size}.npz", fs=FS, **signals)
    bsdtw_dask.ingest(sorted(folder.glob("*.npz")), folder / "c.zarr")
    bsdtw_dask.detect_cohort(folder / "c.zarr", results := folder / "r.zarr")

    def fetch(server: Viewer, view: str, size: int) -> None:
        _fetch(server, f"{_views(lengths[size], random)[view]}&recording={size}&search={size}")

    def first(size: int) -> None:
        with _serving(results) as server:
            fetch(server, "Overview", size)
            fetch(server, "10 seconds", size)

    with _serving(results) as server:
        calls = {view: partial(fetch, server, view) for view in _views(SHORT, random)}
        calls["Opening the store and the recording"] = partial(first)
        _print_costs(["View", "8 min, ms", f"{hours:g} h, ms"], calls, 30)


def _time_lists(folder: Path, recordings: int) -> None:
    stores = folder / "few.zarr", folder / "many.zarr"
    for store, count in zip(stores, (FEW, recordings), strict=True):
        write_store(store, count, 100)
    with ExitStack() as stack:
        servers, numbers = [stack.enter_context(_serving(s)) for s in stores], itertools.count()

        def fetch(query: str, size: int) -> None:
            _fetch(servers[size], f"recordings?{query}")

        def review(size: int) -> None:
            line = {"recording": f"r{next(numbers):05}", "action": "review"}
            bsdtw_dask.edit(stores[size], [line])
            fetch("", size)

        calls = {what: partial(fetch, query) for what, query in LISTS.items()}
        calls["Saving a review, and listing again"] = partial(review)
        _print_costs(["List", f"{FEW} recordings, ms", f"{recordings:,}, ms"], calls, 9)


@click.command(help=__doc__)
@click.option("--hours", default=72.0, show_default=True)
@click.option("--recordings", default=10_000, show_default=True)
def main(hours: float, recordings: int) -> None:
    """Print both tables."""
    with tempfile.TemporaryDirectory() as folder:
        _time_views(Path(folder), hours)
        _time_lists(Path(folder), recordings)


if __name__ == "__main__":
    main()
