"""The tables that every run derives from its beats."""

from bsdtw_dask.dataflow.table import Table
from bsdtw_dask.dataflow.tables.episodes import declare_episodes
from bsdtw_dask.dataflow.tables.pauses import declare_pauses
from bsdtw_dask.dataflow.tables.windows import declare_windows

DERIVED = (declare_pauses, declare_windows, declare_episodes)
"""Each comes after those that it needs."""


def derived_tables() -> list[Table]:
    """Their declarations."""
    return [declare() for declare in DERIVED]
