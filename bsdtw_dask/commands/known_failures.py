"""Which failures a finished run has reported already, so that a nightly job need not fail again.

The list is no part of a snapshot. It is written after the commit, so a run that is killed between
the two has reported nothing. If the list is lost, each failure is only reported once more.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress

from bsdtw_dask.cohort.reports import Report
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.readers.discovery import Source
from bsdtw_dask.storage.files import FAILURES


class KnownFailures:
    """The size of each file that failed, by a fingerprint of its path or its recording's name."""

    def __init__(self, transaction: Transaction) -> None:
        """Make it before the commit, since one that erases anything deletes the list."""
        self._file, self._dry_run = transaction.location / FAILURES, transaction.dry_run
        self._known = self._read()

    def update(self, report: Report, sources: Sequence[Source], computed: Iterable[str]) -> None:
        """Fill in what has `newly_failed`. What this run was not given stays as it was known."""
        failed = dict.fromkeys(report.names("failed"), 0)
        failed |= {one.file.url: one.size for one in sources if one.file.url in failed}
        report.newly_failed = [
            name for name, size in failed.items() if self._known.get(fingerprint(name)) != size
        ]
        stored = self._read() if self._known else {}
        tried = {*(one.origin for one in sources), *map(fingerprint, computed)} if stored else set()
        known = {key: size for key, size in stored.items() if key not in tried}
        known |= {fingerprint(name): size for name, size in failed.items()}
        if known != stored and not self._dry_run:
            self._file.write_json(known)

    def _read(self) -> dict[str, int]:
        with suppress(FileNotFoundError, ValueError, TypeError):
            return dict(self._file.read_json())
        return {}
