"""The public names. Type checkers and the lazy loader both read this list."""

from .analysis.evaluation import evaluate as evaluate
from .analysis.export import export as export
from .analysis.pressure.study import evaluate_pressure as evaluate_pressure
from .analysis.pressure.study import fit_pressure as fit_pressure
from .analysis.pressure.study import predict_pressure as predict_pressure
from .analysis.selection import select_beats as select_beats
from .analysis.sql import query as query
from .analysis.summaries import recordings as recordings
from .analysis.summaries import windows as windows
from .dataflow.detecting import detect_cohort as detect_cohort
from .dataflow.in_memory import Stream as Stream
from .dataflow.in_memory import detect as detect
from .dataflow.ingesting import ingest as ingest
from .dataflow.measuring_features import add_features as add_features
from .dataflow.measuring_features import features as features
from .dataflow.removing import remove as remove
from .dataflow.upgrading import upgrade as upgrade
from .errors import InputError as InputError
from .methods.simulator import simulate as simulate
from .methods.templates.patterns import Template as Template
from .storage.cohort import open_cohort as open_cohort
from .storage.dataset import open_results as open_results
from .ui.plots import plot as plot
from .ui.plots import plot_beats as plot_beats
from .ui.report import report as report
from .version import __version__ as __version__
