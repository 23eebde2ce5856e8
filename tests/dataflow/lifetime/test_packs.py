"""Short signals share arrays, and still each can be erased alone."""

import numpy as np
import pytest
import zarr

import bsdtw_dask
from tests.helpers import rewrite


def signal(files, name):
    return np.load(files / f"{name}.npz")["PLETH"]


def stored_samples(store):
    arrays = (file.parent for file in store.glob("cohort/signals/*/zarr.json"))
    return [zarr.open_array(array, mode="r")[:] for array in arrays]


def assert_holds(store, files, names):
    """In one array, and nothing else."""
    (pack,) = stored_samples(store)
    np.testing.assert_array_equal(
        np.sort(pack), np.sort(np.concatenate([signal(files, n) for n in names]))
    )


def test_a_removal_leaves_no_sample_and_the_others_stay_readable(bsdtw, store, files):
    assert_holds(store, files, ["r005", "r006", "r007", "r008"])
    bsdtw("tag", store, "paper")
    cohort = bsdtw_dask.open_cohort(store)
    bsdtw("remove", store, "--recording", "r006")
    assert_holds(store, files, ["r005", "r007", "r008"])
    for opened in (
        cohort,
        bsdtw_dask.open_cohort(store),
        bsdtw_dask.open_cohort(store, at="paper"),
    ):
        np.testing.assert_array_equal(opened.signal("r007", "PLETH"), signal(files, "r007"))
    with pytest.raises(bsdtw_dask.InputError, match="missing"):
        cohort.signal("r006", "PLETH").load()
    bsdtw("check", store)
    (files / "r006.npz").unlink()
    assert "0 channels in" in bsdtw("run", files, "-o", store).stdout


def test_a_replaced_signal_stays_as_long_as_a_tag_needs_it(bsdtw, store, files):
    old = signal(files, "r005")
    bsdtw("tag", store, "paper")
    np.savez(files / "r005.npz", fs=50, PLETH=bsdtw_dask.simulate(30, 50).samples)
    bsdtw("run", files / "r005.npz", "-o", store, "--refresh")
    np.testing.assert_array_equal(
        bsdtw_dask.open_cohort(store, at="paper").signal("r005", "PLETH"), old
    )
    bsdtw("tag", store, "paper", "--delete")
    assert not np.isin(old, np.concatenate(stored_samples(store))).any()


def test_a_subject_who_has_withdrawn_is_not_left_in_a_new_pack(bsdtw, store, files):
    bsdtw("withdraw", store, "--subject", "r007")
    moved = files.rename(files.with_name("moved"))
    (moved / "r007.npz").rename(moved / "other.npz")
    bsdtw("run", moved, "-o", store)
    assert not np.isin(signal(moved, "other"), np.concatenate(stored_samples(store))).any()


def test_a_damaged_pack_is_erased_too_and_the_rest_read_again(bsdtw, store, files):
    rewrite(chunk := next(store.glob("cohort/signals/*/c/0")), 40)
    bsdtw("remove", store, "--recording", "r006")
    assert not chunk.exists()
    assert "the signal PLETH of r005" in bsdtw("check", store, status=1).stderr
    bsdtw("upgrade", store)
    bsdtw("check", store)


def test_signals_of_different_codings_keep_their_values(tmp_path):
    (folder := tmp_path / "files").mkdir()
    pulse = bsdtw_dask.simulate(20, 50).samples
    signals = {
        "a": pulse.round(2),
        "b": (500 * pulse).round(),
        "c": pulse,
        "d": 1e6 * pulse.round(2),
    }
    for name, samples in signals.items():
        np.savez(folder / f"{name}.npz", fs=50, PLETH=samples)
    cohort = bsdtw_dask.ingest(folder, tmp_path / "c.zarr")
    for name, samples in signals.items():
        np.testing.assert_array_equal(cohort.signal(name, "PLETH"), samples)
    assert len(list(tmp_path.glob("c.zarr/signals/*/zarr.json"))) < len(signals)
