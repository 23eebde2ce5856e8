"""Which failures a finished run has reported already, so that a nightly job need not fail again.

The list is no part of a snapshot. It is written after the commit, so a run that is killed between
the two has reported nothing. If the list is lost, each failure is only reported once more.
"""

from collections.abc import Iterable
from contextlib import suppress

from bsdtw_dask.cohort.intake.input_files import InputFiles
from bsdtw_dask.cohort.reports import Report
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.storage.files import FAILURES


class KnownFailures:
    """The size of each file that failed, by a fingerprint of its path or its recording's name."""

    def __init__(self, transaction: Transaction) -> None:
        """Make it before the commit, since one that erases anything deletes the list."""
        self._file, self._dry_run = transaction.location / FAILURES, transaction.dry_run
        self._known = self._read()
        self._sizes = dict[str, int]()
        self._tried = set[str]()

    def note_files(self, files: InputFiles, report: Report) -> None:
        """Take what is needed of the files that this run was given, once they are read."""
        self._sizes = {url: files[url].size for url in report.names("failed") if url in files}
        self._tried = (
            self._known.keys() & files.rows["origin"].to_pylist() if self._known else set()
        )

    def update(self, report: Report, computed: Iterable[str] = ()) -> None:
        """Fill in what has `newly_failed`. What this run was not given stays as it was known."""
        failed = {name: self._sizes.get(name, 0) for name in report.names("failed")}
        report.newly_failed = [
            name for name, size in failed.items() if self._known.get(fingerprint(name)) != size
        ]
        stored = self._read() if self._known else {}
        tried = self._tried.union(map(fingerprint, computed)) if stored else set()
        known = {key: size for key, size in stored.items() if key not in tried}
        known |= {fingerprint(name): size for name, size in failed.items()}
        if known != stored and not self._dry_run:
            self._file.write_json(known)

    def _read(self) -> dict[str, int]:
        with suppress(FileNotFoundError, ValueError, TypeError):
            return dict(self._file.read_json())
        return {}
