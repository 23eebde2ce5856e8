"""Turn an archive of pulse waveforms into a table of heartbeats.

The names in `__all__` are the public interface; every module below this one is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bsdtw_dask import _accessor_hook
from bsdtw_dask.errors import InputError
from bsdtw_dask.version import __version__

if TYPE_CHECKING:
    from bsdtw_dask.dataflow.arrays import Stream, detect
    from bsdtw_dask.dataflow.detecting import detect_cohort
    from bsdtw_dask.dataflow.ingesting import ingest
    from bsdtw_dask.methods.simulator import simulate
    from bsdtw_dask.methods.templates import Template
    from bsdtw_dask.storage.cohort import open_cohort
    from bsdtw_dask.storage.results import open_results

# Each is imported on first use, so that importing the package, and `bsdtw --help`, stay quick.
_HOMES = {
    "Stream": "dataflow.arrays",
    "Template": "methods.templates",
    "detect": "dataflow.arrays",
    "detect_cohort": "dataflow.detecting",
    "ingest": "dataflow.ingesting",
    "open_cohort": "storage.cohort",
    "open_results": "storage.results",
    "simulate": "methods.simulator",
}
__all__ = [
    "InputError",
    "Stream",
    "Template",
    "__version__",
    "detect",
    "detect_cohort",
    "ingest",
    "open_cohort",
    "open_results",
    "simulate",
]

_accessor_hook.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
