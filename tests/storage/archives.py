"""The stores that releases wrote, and what those releases answered of them."""

import shutil
from pathlib import Path

import pandas as pd

from bsdtw_dask import query


def unpacked(version, folder):
    shutil.unpack_archive(
        Path(__file__).with_name(f"format-v{version}.tar.gz"), folder, filter="data"
    )
    return folder / "results.zarr"


def assert_whole(store):
    for file in (store.parent / "tables").iterdir():
        expected = pd.read_parquet(file)
        as_then = {"keep_doubtful": True, "thresholds": {"averaging_seconds": 1}}
        found = query(store, f"from {file.stem}", **as_then)
        if file.stem == "recordings":  # they counted excluded time as noise
            found["noise"] += found["excluded"]
        found = found[list(expected)]
        pd.testing.assert_frame_equal(found, expected, check_categorical=False)
