"""What each view costs the viewer's server on 72 hours of signal, beside 8 minutes."""

import tempfile
import threading
import urllib.request
from functools import partial
from pathlib import Path

import click
import numpy as np

import bsdtw_dask
from benchmarks.measuring import print_table, side_by_side
from bsdtw_dask.ui.viewer.recording_list import RecordingList
from bsdtw_dask.ui.viewer.server import Viewer

FS, SHORT = 125, 480.0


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


@click.command(help=__doc__)
@click.option("--hours", default=72.0, show_default=True)
def main(hours: float) -> None:
    """Both recordings have a PPG and a pressure."""
    lengths, random = {"long": 3600 * hours, "short": SHORT}, np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        pulses = {
            name: bsdtw_dask.simulate(SHORT, FS, signal=kind, noise=0.03).samples.round(2)
            for name, kind in (("PLETH", "ppg"), ("ABP", "abp"))
        }
        for name, seconds in lengths.items():
            signals = {n: np.resize(values, int(seconds * FS)) for n, values in pulses.items()}
            np.savez(Path(folder) / f"{name}.npz", fs=FS, **signals)
        cohort, results = (Path(folder) / name for name in ("c.zarr", "r.zarr"))
        bsdtw_dask.ingest(sorted(Path(folder).glob("*.npz")), cohort)
        bsdtw_dask.detect_cohort(cohort, results)
        (library := RecordingList()).add(str(results))
        with Viewer(library, 0, {}) as server:
            threading.Thread(target=server.serve_forever, daemon=True).start()
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

            def fetch(view: str, name: str) -> None:
                route = _views(lengths[name], random)[view]
                opener.open(f"{server.url}{route}&recording={list(lengths).index(name)}").read()

            def first(name: str) -> None:
                server.library = RecordingList()
                server.library.add(str(results))
                fetch("Overview", name)
                fetch("10 seconds", name)

            rows, calls = [], {view: partial(fetch, view) for view in _views(SHORT, random)}
            for view, call in (calls | {"Opening the store and the recording": first}).items():
                cost = side_by_side(30, **{name: partial(call, name) for name in lengths})
                times = (f"{1000 * cost[name]:.1f}" for name in ("short", "long"))
                rows.append([view, *times, f"{cost['long'] / cost['short']:.1f}"])
            server.shutdown()
    print_table(["View", "8 min, ms", f"{hours:g} h, ms", "Ratio"], rows)


if __name__ == "__main__":
    main()
