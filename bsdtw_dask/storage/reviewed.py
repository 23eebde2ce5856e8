"""A results store as its users see it: the detector's beats, with the edits laid over them."""

import dataclasses
import os
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import ECG
from bsdtw_dask.storage.catalogue import fingerprint
from bsdtw_dask.storage.edit_log import Edit, read_log
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.overlay import NEEDED, Overlay, overlay
from bsdtw_dask.storage.results import ADDED, Columns, Results, ResultsLike

READ_TOGETHER = 2**18
"""Stored beats. Edited series that begin among them are read in one go."""


class Reviewed(Results):
    """Opening it reads the beats of every series that has edits, but for those `earlier` knows."""

    def __init__(self, location: Location, earlier: "Reviewed | None" = None) -> None:
        super().__init__(location)
        self.applying: dict[int, list[Edit]] = {}
        """The edits of each series that has any."""
        self._overlays: dict[Any, Overlay] = {}
        if self.edits:
            same = earlier is not None and earlier.reader.lineage == self.reader.lineage
            self._lay_over(dict(self._find_overlays(earlier._overlays if earlier and same else {})))

    def _load(self, root: dict[str, Any]) -> None:
        super()._load(root)
        self.edits = read_log(self)

    @classmethod
    def of(cls, results: ResultsLike) -> "Reviewed":
        """From a path, or from what `open_results` returned, which must be as it was."""
        if isinstance(results, str | os.PathLike):
            return cls(Location.of(results))
        return edition_of(results)

    @property
    def edition(self) -> str:
        """A name that is equal only where the beats are."""
        about = self.reader.lineage, self.count, len(self), self.attributes.get("edits")
        return fingerprint(self.location.url, *about)

    def _find_overlays(self, known: dict[Any, Overlay]) -> Iterator[tuple[int, Overlay]]:
        by_recording, keys = defaultdict(list), {}
        for edit in self.edits:
            by_recording[edit.recording].append(edit)
        for name, edits in by_recording.items():
            leads = {self["channel"][s] for s in self.series_of(name) if self["signal"][s] == ECG}
            for series in self.series_of(name):
                channel = self["channel"][series]
                own = [edit for edit in edits if edit.channel in ("", channel)]
                others = [edit for edit in edits if edit.channel in leads - {channel}]
                if own:
                    self.applying[series] = own
                if own or others:
                    keys[series] = int(self.order[series]), tuple(own), tuple(others)
        self._overlays = {key: known[key] for key in keys.values() if key in known}
        unknown = [series for series, key in keys.items() if key not in known]
        for series, beats in self._stored_beats(unknown):
            self._overlays[keys[series]] = overlay(beats, *keys[series][1:])
        return ((series, self._overlays[key]) for series, key in keys.items())

    def _stored_beats(self, chosen: list[int]) -> Iterator[tuple[int, Columns]]:
        counts, places = self["beat_count"], self.places
        names = [name for name in NEEDED if name in self.arrays]
        chosen = sorted(chosen, key=places.__getitem__)
        for _, group in groupby(chosen, lambda series: places[series] // READ_TOGETHER):
            batch, first = list(group), 0
            beats = self.reader.gather(names, [(places[s], places[s] + counts[s]) for s in batch])
            for series in batch:
                yield series, {n: c[first : first + counts[series]] for n, c in beats.items()}
                first += counts[series]

    def _lay_over(self, overlays: dict[int, Overlay]) -> None:
        runs = []
        for series, (place, count) in enumerate(zip(self.places, self["beat_count"], strict=True)):
            own = overlays[series].runs if series in overlays else [(0, count)]
            runs += [(ADDED if first == ADDED else place + first, n) for first, n in own if n]
        for series, one in overlays.items():
            usable = self["usable_seconds"][series]
            for name, change in one.figures.items():
                self[name][series] = np.maximum(round(self[name][series] + change, 3), 0)
            self["inverted_seconds"][series] *= self["usable_seconds"][series] / (usable or 1)
        self.offsets = np.append(0, self["beat_count"].cumsum())
        patches = defaultdict(list)
        for series, one in overlays.items():
            offset = self.offsets[series]
            for name, first, stop, value in one.patches:
                patches[name].append((offset + first, offset + stop, value))
        places, lengths = np.array(runs, np.int64).reshape(-1, 2).T
        self.reader = dataclasses.replace(
            self.reader,
            starts=np.append(0, lengths.cumsum()),
            places=places,
            patches={name: np.array(rows) for name, rows in patches.items()},
        )


@dataclasses.dataclass(frozen=True)
class Opened:
    """What a dataset was when it was opened. Copies of the dataset share it."""

    results: Reviewed
    variables: dict[Any, Any]

    def __deepcopy__(self, memo: Any) -> "Opened":
        return self


def edition_of(dataset: Any) -> Reviewed:
    """The store behind a dataset. One that was changed in memory is refused, not ignored."""
    opened = getattr(dataset, "encoding", {}).get("opened")
    if opened is None or any(
        dataset.sizes.get(dimension) != size
        for dimension, size in (("beat", opened.results.count), ("series", len(opened.results)))
    ):
        raise InputError("give the path of a results store, or all of what open_results returned")
    for name, variable in opened.variables.items():
        if name not in dataset.variables or not variable.equals(dataset.variables[name]):
            raise InputError(
                f"{name} was changed in this dataset, but this function reads the store; give the "
                "dataset as it was opened, and put your condition in the query"
            )
    then = opened.results
    now = Reviewed(then.location, then)
    grown = (now.reader.lineage, now.arrays) != (then.reader.lineage, then.arrays)
    return then if grown and now.edits == then.edits else now  # with any new features and edits
