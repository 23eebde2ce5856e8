"""The tables that every run derives from its beats."""

from bsdtw_dask.dataflow.table import Table
from bsdtw_dask.dataflow.tables.episodes import declare_episodes
from bsdtw_dask.dataflow.tables.pauses import declare_pauses
from bsdtw_dask.dataflow.tables.windows import declare_windows


def derived_tables() -> list[Table]:
    """Each comes after those that it needs."""
    return [declare_pauses(), declare_windows(), declare_episodes()]
