"""A stay costs what its signal does, however far apart its files lie."""

import tracemalloc

import numpy as np
import pandas as pd

import bsdtw_dask
from bsdtw_dask import query
from tests.analysis.episodes.scenes import FS, channels, decaying, held, lowered
from tests.dataflow.stays.archive import MORNING

DAY = 86_400


def raised(signals, number):
    """Equal samples would be a copy."""
    return {name: samples + number / 64 for name, samples in signals.items()}


def write_visits(folder, visits):
    (folder / "p01").mkdir(parents=True)
    for start, signals in visits.items():
        np.savez(
            folder / "p01" / f"{start}.npz",
            fs=FS,
            start_time=MORNING.timestamp() + start,
            **signals,
        )


def test_a_gap_between_files_gives_what_one_within_a_file_does(tmp_path):
    line, pleth, _ = channels(400, rate=[70, 120, 45]).values()
    visit = {
        "ABP": decaying(lowered(line, 20, 200, 55), 300, 320),
        "PLETH": held(pleth, 300, 320, np.nan),
    }
    starts = [0, 9000, 9500, 21_000]
    visits = {start: raised(visit, k) for k, start in enumerate(starts)}
    write_visits(tmp_path / "visits", visits)
    whole = {name: np.full((starts[-1] + 400) * FS, np.nan) for name in visit}
    for name, start in ((name, start) for name in visit for start in starts):
        whole[name][start * FS :][: 400 * FS] = visits[start][name]
    write_visits(tmp_path / "whole", {0: whole})
    stores = [tmp_path / f"{name}.zarr" for name in ("visits", "whole")]
    for store in stores:
        bsdtw_dask.run(store.with_suffix(""), store, layout="{subject}/*", join=True)
        bsdtw_dask.edit(
            store, {"recording": "p01", "channel": "ABP", "start": 5000, "action": "add"}
        )
    for table in ("beats", "windows", "episodes", "recordings"):
        pd.testing.assert_frame_equal(
            *(query(s, f"from {table}") for s in stores), check_exact=True
        )
    kinds = query(stores[0], "from episodes").kind.value_counts()
    assert (kinds["no_pulse"], kinds["hypotension"]) == (4, 4)
    # Windows that are computed on demand know nothing of gaps.
    others = bsdtw_dask.windows(stores[0], step_minutes=2.5, keep_doubtful=True).to_dataframe()
    stored = bsdtw_dask.windows(stores[0], keep_doubtful=True).to_dataframe()
    others = others[others.start % 300 == 0].reset_index(drop=True)
    pd.testing.assert_frame_equal(others, stored.reset_index(drop=True))


def test_monthly_visits_need_no_more_than_daily_ones(tmp_path, epochs):
    line, pleth, _ = channels(60).values()
    costs = []
    for days in (1, 30):
        visits = {k * days * DAY: raised({"ABP": line, "PLETH": pleth}, k) for k in range(4)}
        write_visits(tmp_path / str(days), visits)
        epochs.clear()
        tracemalloc.start()
        bsdtw_dask.run(
            tmp_path / str(days),
            store := tmp_path / f"{days}.zarr",
            layout="{subject}/*",
            join=True,
        )
        costs.append((len(epochs), tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    assert costs[1][0] == costs[0][0] < 40
    assert costs[1][1] < 1.3 * costs[0][1]
    assert query(store, "select count(*) from windows").iat[0, 0] == 2 * 90 * DAY // 300
    assert query(store, "from recordings").missing.min() > 0.9999
