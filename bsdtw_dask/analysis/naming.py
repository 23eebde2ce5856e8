"""Which series a name in a user's table means: those of a recording, or of a subject."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.study.ids import unpadded
from bsdtw_dask.storage.results import Results

MOST_LISTED = 8


class SeriesByName:
    """Letter case and leading zeros do not matter, unless they tell two names apart."""

    def __init__(self, results: Results) -> None:
        self._results = results
        self._exact: dict[tuple[str, str], list[int]] = defaultdict(list)
        self._alike: dict[tuple[str, str], set[str]] = defaultdict(set)
        for label in ("recording", "subject"):
            for series, name in enumerate(results[label].tolist()):
                self._exact[label, name].append(series)
                parts = name.casefold().split("/")
                endings = range(len(parts) if label == "recording" else 1)
                for ending in ("/".join(parts[first:]) for first in endings):
                    self._alike[label, unpadded(ending)].add(name)

    def find(self, label: str, name: str) -> list[int]:
        """Those of a "subject" or a "recording". The end of a recording's name will do."""
        alike = self._alike.get((label, unpadded(name.casefold())), set())
        meant = next(iter(alike)) if len(alike) == 1 else name
        return self._exact.get((label, name)) or self._exact.get((label, meant), [])

    def none_match(self, table: object, label: str, names: Collection[str]) -> InputError:
        """The error for a table that names nothing in the store."""
        return InputError(
            f"{table}: none of its names is that of a {label}. It has {listed(names)}, and the "
            f"results have {listed(self._results[label].tolist())}; use those"
        )


def listed(names: Iterable[str]) -> str:
    """The first of some names, and how many more there are."""
    distinct = sorted(set(names))
    more = f" and {len(distinct) - MOST_LISTED} more" if len(distinct) > MOST_LISTED else ""
    return (", ".join(map(repr, distinct[:MOST_LISTED])) or "none") + more
