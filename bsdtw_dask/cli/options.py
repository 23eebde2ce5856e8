"""Options that several commands share."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeVar

import click

from bsdtw_dask.names import ANNOTATION_TYPES, METHODS, POLARITIES, R_PEAK, ROWS, SIGNALS

Command = TypeVar("Command", bound=Callable[..., Any])


def option_group(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """Several options as one decorator."""

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def choice(names: Any) -> Any:
    """An option type that takes one of some names, in any letter case."""
    return click.Choice(list(names), case_sensitive=False)


class _Method(click.Choice):  # type: ignore[type-arg]
    """An option type that takes one of our methods, or any other name, which may be a plugin's."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return str(value).lower()


method_type = _Method(list(METHODS))
results = click.argument("results", metavar="RESULTS.zarr")
overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
at = click.option("--at", metavar="TAG", help="Read the store as it was when this tag was made.")
zarr_view = click.option(
    "--zarr-view/--no-zarr-view",
    default=None,
    help="Write the arrays that plain xarray reads. The store remembers it.  [default: on]",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
keep_doubtful = click.option(
    "--keep-doubtful", is_flag=True, help="Also give the values that are left out as doubtful."
)
fs = click.option("--fs", type=float, metavar="HZ", help="Sampling rate of files that state none.")
signal = click.option(
    "--signal",
    type=choice(SIGNALS),
    help="Keep channels of this kind, or say what an unrecognised one is.",
)
config = click.option(
    "--config", metavar="FILE", help="TOML settings. The command line wins over them."
)
selecting = option_group(
    fs,
    click.option("--channel", multiple=True, metavar="NAME", help="Keep this channel. Repeatable."),
    signal,
    click.option(
        "--rows", type=choice(ROWS), help="What the rows of an array are, where no label says."
    ),
)
reading = option_group(
    selecting,
    click.option("--metadata", metavar="TABLE", help="CSV or xlsx with a row for each subject."),
    click.option("--key", metavar="COLUMN", help="Its column that the files are named by."),
)
arranging = option_group(
    click.option(
        "--layout",
        metavar="PATTERN",
        help="What each path means, such as '{date}/{subject}/*'. The store remembers it.",
    ),
    click.option(
        "--join/--no-join",
        default=None,
        help="Make one recording of each subject's files, on their clock. The store remembers it.",
    ),
    click.option(
        "--admissions",
        metavar="TABLE",
        help="CSV or xlsx with bed, subject, start and stop, by which each {bed}'s files are cut.",
    ),
    click.option(
        "--timezone",
        metavar="ZONE",
        help="That of times which state none, such as Europe/Berlin. The store remembers it.",
    ),
    click.option(
        "--date-order",
        metavar="dmy|mdy|ymd",
        help="How to read a date such as 03/04/2024. The store remembers it.",
    ),
)
refresh = click.option(
    "--refresh",
    is_flag=True,
    help="Take what has changed, and not just grown: files, and admissions that are left out.",
)
for_schedulers = option_group(
    click.option("--dry-run", is_flag=True, help="Say what would be done, and write nothing."),
    click.option("--json", "as_json", is_flag=True, help="Print the outcome as JSON."),
)
with_metadata = click.option(
    "--with-metadata",
    multiple=True,
    metavar="COLUMN",
    help="A column of the subjects' metadata to include. Repeatable.",
)
allow_known_failures = click.option(
    "--allow-known-failures",
    is_flag=True,
    help="Exit with 0 if an earlier run has reported every failure.",
)
method = option_group(
    click.option(
        "--method",
        type=method_type,
        default="boosted",
        show_default=True,
        help="The detector; or the name of an installed plugin.",
    ),
    click.option(
        "--polarity",
        type=choice(POLARITIES),
        default="auto",
        show_default=True,
        help="Recognise an inverted PPG, or force it.",
    ),
)
annotated = option_group(
    click.option(
        "--reference",
        metavar="PATH",
        help="A table of marks, or a folder of annotation files.  [default: beside the sources]",
    ),
    click.option(
        "--annotator", default="atr", show_default=True, help="Ending of WFDB annotation files."
    ),
    click.option(
        "--mark",
        type=choice(ANNOTATION_TYPES),
        default=R_PEAK,
        show_default=True,
        metavar="NAME",
        help="What those files mark: r_peak, or a landmark such as systolic_peak.",
    ),
)


def _thresholds(_: Any, __: Any, pairs: tuple[str, ...]) -> dict[str, float]:
    try:
        return {
            n.strip().lower().replace("-", "_"): float(v) for n, v in (p.split("=") for p in pairs)
        }
    except ValueError:
        raise click.BadParameter("write it as hypotension_mmhg=55") from None


table_options = option_group(
    click.option(
        "--window-minutes",
        type=float,
        default=5.0,
        show_default=True,
        help="Length of a row of windows.",
    ),
    click.option(
        "--keep-ectopic",
        is_flag=True,
        help="Give the variability of any rhythm, with its ectopic intervals.",
    ),
    keep_doubtful,
    click.option(
        "--step-minutes",
        type=float,
        help="From one window's start to the next. A step below their length makes them overlap.",
    ),
    click.option(
        "--periods",
        metavar="TABLE",
        help="CSV or xlsx with subject, start, stop and labels. Its rows become the windows.",
    ),
    click.option(
        "--threshold",
        "thresholds",
        multiple=True,
        metavar="NAME=VALUE",
        callback=_thresholds,
        help="What counts as an episode, such as hypotension_mmhg=55. Repeatable.",
    ),
)
cluster = option_group(
    click.option(
        "--workers",
        type=click.IntRange(1),
        metavar="N",
        help="Local processes.  [default: one a core]",
    ),
    click.option(
        "--scheduler", metavar="ADDRESS", help="Use this Dask scheduler, not a local cluster."
    ),
    click.option(
        "--dashboard",
        type=click.IntRange(0, 65535),
        metavar="PORT",
        help="Serve Dask's dashboard on loopback, behind a token.",
    ),
)


class ClusterOptions(NamedTuple):
    """The values of the `cluster` options."""

    workers: int | None = None
    scheduler: str | None = None
    dashboard: int | None = None

    @classmethod
    def take(cls, options: dict[str, Any]) -> "ClusterOptions":
        """Remove them from a command's options."""
        chosen = cls(*(options.pop(name) for name in cls._fields))
        if chosen.workers and chosen.scheduler:
            raise click.UsageError("give --workers or --scheduler, not both")
        return chosen

    def started(self, small: bool = False, detecting: bool = False) -> AbstractContextManager[None]:
        """The chosen cluster, or a local one."""
        from bsdtw_dask.dataflow.executor.cluster import connected

        return connected(*self, small, detecting)

    def if_asked(self) -> AbstractContextManager[None]:
        """The chosen cluster, or else Dask's threads, for work that is light."""
        return self.started() if any(value is not None for value in self) else nullcontext()
