"""Formats 1 and 2. A store of either is presented as a snapshot, which its first commit copies.

They kept everything in the arrays that are now the Zarr view, and their root was the commit.
"""

from bsdtw_dask.storage.legacy.leftovers import is_array, is_legacy, remove_leftovers
from bsdtw_dask.storage.legacy.snapshots import read_snapshot

__all__ = ["is_array", "is_legacy", "read_snapshot", "remove_leftovers"]
