"""Copying files into a cohort store of their own."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from bsdtw_dask.cohort.intake.options import Intake, inputs_of
from bsdtw_dask.cohort.intake.update import update
from bsdtw_dask.cohort.reports import Report, nothing_done
from bsdtw_dask.commands.known_failures import KnownFailures
from bsdtw_dask.dataflow.transaction import changing
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.readers.study.spreadsheets import TableLike
from bsdtw_dask.storage.cohort import Cohort
from bsdtw_dask.storage.root import COHORT
from bsdtw_dask.storage.signal_store import SignalStore

if TYPE_CHECKING:
    from bsdtw_dask.readers.arrays.presenting import Labelled


def ingest(
    sources: "PathLike | Iterable[PathLike] | Labelled",
    cohort: PathLike,
    *,
    fs: float | None = None,
    channel: str | Iterable[str] | None = None,
    signal: str | None = None,
    metadata: "TableLike | None" = None,
    refresh: bool = False,
    overwrite: bool = False,
    key: str | None = None,
    layout: str | None = None,
    join: bool | None = None,
    admissions: "TableLike | None" = None,
    timezone: str | None = None,
    date_order: str | None = None,
    files: Sequence[Mapping[str, Any]] = (),
    rows: str | None = None,
) -> Cohort:
    """Copy recordings into a cohort store, on the active Dask client if there is one.

    What the store already holds is left alone, and a file that has grown is followed. A source
    that cannot be read does not stop the others, and is listed in the cohort's ``failures``.

    Parameters
    ----------
    sources : path, iterable of paths, or xarray object
        Files, folders, globs or fsspec URLs; or a DataArray, a Dataset or a DataTree.
    cohort : path
        The store to create or add to.
    fs : float, optional
        The sampling rate in Hz of files that state none.
    channel : str or iterable of str, optional
        Keep only the channels with these names.
    signal : {"ppg", "abp", "pap", "cvp", "ipg"}, optional
        Keep only channels of this kind, or say which kind an unrecognised channel is.
    metadata : path or pandas.DataFrame, optional
        A CSV or xlsx table with a row for each subject or recording.
    refresh : bool, default False
        Replace a recording whose source has changed, instead of reporting it.
    overwrite : bool, default False
        Read every file anew. It is refused if the store has others than these.
    key : str, optional
        The column of ``metadata`` that the files are named by, if its name is unusual.
    layout : str, optional
        What the path of each file means, such as ``"{date}/{subject}/*"``. The store remembers
        this and the next four.
    join : bool, optional
        Make one recording of the files of each subject, or of each ``{stay}``, on their clock.
    admissions : path or pandas.DataFrame, optional
        A table with ``bed``, ``subject``, ``start`` and ``stop``, by which the files of each
        ``{bed}`` are cut.
    timezone : str, optional
        The zone of times that state none, such as ``"Europe/Berlin"``.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read dates such as 03/04/2024, in the files and in the tables.
    files : sequence of dict, optional
        What to state of the files that match a pattern, even against their headers, as under
        ``[[files]]`` in a settings file: ``[{"match": "*.edf", "fs": 125}]``.
    rows : {"channels", "segments", "patients"}, optional
        What the rows of an array are, where its labels do not say.

    Returns
    -------
    Cohort
        The recordings that the store now holds.

    Examples
    --------
    >>> import bsdtw_dask
    >>> cohort = bsdtw_dask.ingest("recordings", "cohort.zarr", metadata="subjects.csv")
    >>> len(cohort), cohort.failures
    (12, {})
    """
    intake = Intake.of(
        inputs_of(sources),
        Selection.of(channel, signal, False),
        location := Location.of(cohort),
        fs=fs,
        metadata=metadata,
        key=key,
        refresh=refresh,
        layout=layout,
        join=join,
        admissions=admissions,
        timezone=timezone,
        date_order=date_order,
        files=files,
        rows=rows,
    )
    signals, report = ingest_store(location, intake, overwrite)
    return Cohort(signals, report.problems)


def ingest_store(
    cohort: Location, intake: Intake, overwrite: bool, dry_run: bool = False
) -> tuple[SignalStore, Report]:
    """Bring a cohort store up to date with some files."""
    with changing(cohort, COHORT, "ingest", dry_run) as transaction:
        if overwrite or not transaction.before:
            transaction.begin({}, keeps_sources=True)
        report = update(transaction, intake)
        snapshot = transaction.snapshot
        has_signal = len(snapshot.sources.select(["status"], status=["ok"]))
        if not has_signal and (overwrite or not report.withdrawn):
            transaction.abandon()
            raise nothing_done(report.problems)
        failures = KnownFailures(transaction)
        failures.note_files(intake.take_files(), report)
        transaction.commit()
        failures.update(report)
        return SignalStore(transaction.snapshot), report
