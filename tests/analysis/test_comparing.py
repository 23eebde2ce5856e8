import pandas as pd
import pytest

import bsdtw_dask
from bsdtw_dask import InputError
from tests.arrays.patients import FS, RATES, cohort, pulse, save
from tests.helpers import assert_same_beats, write_recordings


def truth(column="subject"):
    peaks = {
        n: bsdtw_dask.simulate(60, FS, rate=r).landmarks["systolic_peak"] for n, r in RATES.items()
    }
    return pd.concat(pd.DataFrame({column: n, "systolic_peak": own}) for n, own in peaks.items())


def test_files_are_copied_once_for_all_methods(tmp_path):
    files = write_recordings(tmp_path / "files", 2)
    table = bsdtw_dask.compare(files, ["boosted", "paper-dt"], tmp_path / "out")
    assert table.channels.values.tolist() == [2, 2]
    assert table.agreement.min() > 0.9
    assert [one.parent.name for one in (tmp_path / "out").rglob("signals")] == ["signals.zarr"]


def test_the_papers_parameters_can_be_swept_on_a_users_zarr(tmp_path):
    sweep = {"paper": {}, "late/../x": {"alpha": 0.99, "beta": 1.01}, "blind": {"gamma": 0}}
    mine = save(tmp_path / "mine.zarr", cohort(60))
    table = bsdtw_dask.compare(mine, sweep, tmp_path / "out", reference=truth(), method="paper-st")
    assert table.f1["paper"] > 0.95 > table.f1["late/../x"]
    assert len(list((tmp_path / "out").iterdir())) == 4
    assert not list((tmp_path / "out").glob("*/signals/*/c"))
    with pytest.raises(InputError, match="the default alpha"):
        bsdtw_dask.detect_cohort(
            tmp_path / "out/signals.zarr", tmp_path / "out/paper.zarr", method="paper-st", alpha=0.5
        )


def test_the_papers_parameters_are_checked():
    samples = pulse("p01", 60)
    defaults = bsdtw_dask.detect(samples, FS, method="paper-dt", alpha=0.7, beta=1.3, gamma=2)
    assert_same_beats(defaults, bsdtw_dask.detect(samples, FS, method="paper-dt"))
    with pytest.raises(InputError, match="alpha serves paper-st and paper-dt"):
        bsdtw_dask.detect(samples, FS, alpha=0.5)
    with pytest.raises(InputError, match="beta must be a number from"):
        bsdtw_dask.detect(samples, FS, method="paper-st", beta=0.5)


def test_references_that_match_nothing_show_both_lists(tmp_path):
    beats = bsdtw_dask.detect_cohort(save(tmp_path / "mine.zarr", cohort(60)), tmp_path / "r.zarr")
    assert bsdtw_dask.evaluate(beats, truth("recording")).pooled_f1.item() > 0.99
    with pytest.raises(InputError, match=r"It has 'x01', .* have 'mine/p01', "):
        bsdtw_dask.evaluate(beats, truth("recording").replace({n: f"x{n[1:]}" for n in RATES}))
    with pytest.raises(InputError, match="a file's path or a data frame, not dict"):
        bsdtw_dask.evaluate(beats, {"p01": [1.0]})
