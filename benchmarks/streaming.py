"""Time and memory of `Stream` as the signal grows: to 100 hours, and live for a week."""

import json
import sys
import time

import click
import numpy as np

import bsdtw_dask
from benchmarks.measuring import cost_of, print_table, side_by_side

FS = 125


def feed(hours: float, live: bool) -> None:
    """Push ten simulated minutes again and again, and print the beats and the seconds."""
    samples, beats = bsdtw_dask.simulate(600, FS).samples, 0
    bsdtw_dask.detect(samples, FS)
    stream, began = bsdtw_dask.Stream(FS, live=live), time.perf_counter()
    for _ in range(round(6 * hours)):
        beats += stream.push(samples).sizes["beat"]
    print(json.dumps([beats + stream.flush().sizes["beat"], time.perf_counter() - began]))


def live_over_offline() -> float:
    """What an hour costs live, in hours of `detect`."""
    hour = bsdtw_dask.simulate(3600, FS).samples
    hours = np.tile(hour, 10)
    seconds = side_by_side(
        7,
        live=lambda: bsdtw_dask.Stream(FS, live=True).push(hour),
        offline=lambda: bsdtw_dask.detect(hours, FS),
    )
    return 10 * seconds["live"] / seconds["offline"]


@click.command(help=__doc__)
@click.option(
    "--live-hours", default=168.0, show_default=True, help="A week takes a minute or two."
)
def main(live_hours: float) -> None:
    """Each length runs in a process of its own."""

    def row(hours: float, live: bool) -> list[str]:
        cost = cost_of(
            sys.executable, "-c", f"from benchmarks.streaming import feed; feed({hours}, {live})"
        )
        beats, seconds = json.loads(cost.output)
        return [
            f"{hours:g} h" + ", live" * live,
            f"{beats:,}",
            f"{1000 * seconds / hours:.0f}",
            f"{cost.megabytes:.0f}",
        ]

    cases = [(1, False), (10, False), (100, False), (1, True), (live_hours, True)]
    print_table(["Signal", "Beats", "ms for each hour", "Peak MB"], (row(*case) for case in cases))
    print(f"Live: {live_over_offline():.0f} times the offline engine")


if __name__ == "__main__":
    main()
