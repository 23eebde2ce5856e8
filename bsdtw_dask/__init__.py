"""Turn an archive of pulse waveforms into a table of heartbeats.

The names in `__all__` are the public interface; every module below this one is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bsdtw_dask import _accessor_hook
from bsdtw_dask.errors import InputError
from bsdtw_dask.version import __version__

if TYPE_CHECKING:
    from bsdtw_dask.analysis.evaluation import evaluate as evaluate
    from bsdtw_dask.analysis.export import export as export
    from bsdtw_dask.analysis.pressure import evaluate_pressure as evaluate_pressure
    from bsdtw_dask.analysis.pressure import fit_pressure as fit_pressure
    from bsdtw_dask.analysis.pressure import predict_pressure as predict_pressure
    from bsdtw_dask.analysis.selection import select_beats as select_beats
    from bsdtw_dask.analysis.sql import query as query
    from bsdtw_dask.analysis.summaries import recordings as recordings
    from bsdtw_dask.analysis.summaries import windows as windows
    from bsdtw_dask.dataflow.arrays import Stream as Stream
    from bsdtw_dask.dataflow.arrays import detect as detect
    from bsdtw_dask.dataflow.detecting import detect_cohort as detect_cohort
    from bsdtw_dask.dataflow.featuring import add_features as add_features
    from bsdtw_dask.dataflow.featuring import features as features
    from bsdtw_dask.dataflow.ingesting import ingest as ingest
    from bsdtw_dask.methods.simulator import simulate as simulate
    from bsdtw_dask.methods.templates import Template as Template
    from bsdtw_dask.storage.cohort import open_cohort as open_cohort
    from bsdtw_dask.storage.results import open_results as open_results
    from bsdtw_dask.ui.plots import plot as plot
    from bsdtw_dask.ui.plots import plot_beats as plot_beats
    from bsdtw_dask.ui.report import report as report

# Each is imported on first use, so that importing the package, and `bsdtw --help`, stay quick.
_HOMES = {
    "Stream": "dataflow.arrays",
    "Template": "methods.templates",
    "add_features": "dataflow.featuring",
    "detect": "dataflow.arrays",
    "detect_cohort": "dataflow.detecting",
    "evaluate": "analysis.evaluation",
    "evaluate_pressure": "analysis.pressure",
    "export": "analysis.export",
    "features": "dataflow.featuring",
    "fit_pressure": "analysis.pressure",
    "ingest": "dataflow.ingesting",
    "open_cohort": "storage.cohort",
    "open_results": "storage.results",
    "plot": "ui.plots",
    "plot_beats": "ui.plots",
    "predict_pressure": "analysis.pressure",
    "query": "analysis.sql",
    "recordings": "analysis.summaries",
    "report": "ui.report",
    "select_beats": "analysis.selection",
    "simulate": "methods.simulator",
    "windows": "analysis.summaries",
}
__all__ = ["InputError", "__version__"]
__all__ += _HOMES

_accessor_hook.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
