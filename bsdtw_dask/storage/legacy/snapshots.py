"""A store of format 1 or 2 as a snapshot that exists only in memory."""

import json
from collections import defaultdict
from typing import Any

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.names import ECG
from bsdtw_dask.storage import arrays
from bsdtw_dask.storage.arrays import Metadata
from bsdtw_dask.storage.catalogue.earlier_formats import converted
from bsdtw_dask.storage.catalogue.rules import SubjectRow
from bsdtw_dask.storage.edit_log import Edit, edits_of
from bsdtw_dask.storage.legacy.arrays import EDITED, ROWS, ArrayParts
from bsdtw_dask.storage.legacy.leftovers import is_legacy
from bsdtw_dask.storage.parts import BEATS, Slice, blank, part_rows
from bsdtw_dask.storage.revisions import NEEDED, edits_key, revise
from bsdtw_dask.storage.root import COHORT, RESULTS, read_root
from bsdtw_dask.storage.series import Figures, Segment, Series
from bsdtw_dask.storage.snapshot import Snapshot, StoredTable, present_names
from bsdtw_dask.storage.variables import BEAT, SERIES, WEIGHT

SEGMENT_BEATS, FEATURE_ROWS = 2**12, 2**14
ALGORITHMS, FEATURES = {"0.2.0": "1-4f7f59debe57"}, {"0.2.0": 1}
"""What each release computed. Release 0.1.0 is version 0 of both."""


def read_snapshot(location: Location, root: Metadata) -> Snapshot:
    """If an earlier release commits meanwhile, it starts again."""
    while True:
        read = _cohort if root["attributes"]["format"] == COHORT else _results
        try:
            snapshot = read(location, root)
        except InputError:
            if read_root(location) == root:
                raise
        else:
            if read_root(location) == root:
                return snapshot
        if not is_legacy(root := read_root(location)):
            raise InputError(f"{location}: it is being migrated; open it again")


def _cohort(location: Location, root: Metadata) -> Snapshot:
    return _with_catalogue(Snapshot.of(location, COHORT, {}), root["attributes"])


def _with_catalogue(snapshot: Snapshot, about: dict[str, Any]) -> Snapshot:
    """Format 1 has its recordings in the root."""
    entries = about.get("recordings") or _pages(snapshot.cohort, about.get("catalogue"))
    lists = converted(entries)._asdict() | {"subjects": _subjects(snapshot.cohort, about)}
    return snapshot.replace(**{n: snapshot.lists[n].changed(rows) for n, rows in lists.items()})


def _subjects(store: Location, about: dict[str, Any]) -> list[SubjectRow]:
    return [SubjectRow(*row) for row in _pages(store, about.get("subjects"))]


def _pages(store: Location, names: list[str] | None) -> list[Any]:
    files = [store / "catalogue" / f"{name}.json" for name in names or ()]
    try:
        return [row for page in at_once(Location.read_json, files, store.is_remote) for row in page]
    except (FileNotFoundError, ValueError):
        raise InputError(
            f"{store / 'catalogue'}: a page is missing or corrupt, so the store is damaged; "
            "restore it from a backup"
        ) from None


def _results(location: Location, root: Metadata) -> Snapshot:
    about, described = root["attributes"], root["consolidated_metadata"]["metadata"]
    attributes = {"libraries": about.get("libraries", {}), "zarr_view": True}
    attributes |= {name: about[name] for name in ("version", "settings", "cohort")}
    attributes["algorithm"] = ALGORITHMS.get(about["version"], "0")
    snapshot = Snapshot.of(location, RESULTS, {"attributes": attributes})
    if snapshot.has_inner_cohort and is_legacy(inner := read_root(snapshot.cohort)):
        snapshot = _with_catalogue(snapshot, inner["attributes"])
    series = _series(location, described, about["version"])
    edits = [Edit(*line) for line in _pages(location, about.get("edits"))]

    columns = {name: described[name] for name in (*BEAT, *WEIGHT) if name in described}
    parts = ArrayParts(location, BEATS, {}, columns, about.get("lineage"), {})
    total = described["time"]["shape"][0]
    slices = [*_slices(series, total, part_rows(total)), *_apply_edits(parts, series, edits)]
    tables = [StoredTable(parts, snapshot.tables[BEATS].slices.changed(slices))]
    names = present_names(families := _families(location, about))
    for name, metadata in families.items():
        known = ("names", "feature_units", "function", "version", "given")
        definition = {"version": FEATURES.get(about["version"], 0)}
        definition |= {n: v for n, v in metadata["attributes"].items() if n in known}
        array = {f"features/{name}": metadata}
        slices = _slices(series, metadata["shape"][0], min(part_rows(total), FEATURE_ROWS))
        own = ArrayParts(location, names[name], definition, array, about.get("lineage"), {})
        tables.append(
            StoredTable.of(location, names[name], definition).changed(slices)._replace(parts=own)
        )
    return snapshot.with_tables(*tables).replace(
        series=snapshot.series.changed(series),
        edits=snapshot.edits.changed(edits),
        subjects=snapshot.subjects.changed(_subjects(location, about)),
    )


def _series(location: Location, described: dict[str, Metadata], version: str) -> list[Series]:
    def read(name: str) -> list[Any]:
        with arrays.reading(location / name, "restore it, or run its cohort into another output"):
            return np.asarray(arrays.array_at(location / name, described[name])[:]).tolist()

    names = [name for name in SERIES if name in described]
    columns = dict(zip(names, at_once(read, names, location.is_remote), strict=True))
    fields, series = columns.pop("field"), []
    for arrival, cells in enumerate(zip(*columns.values(), strict=True)):
        row: Any = {
            n: cell if cell == cell else None for n, cell in zip(columns, cells, strict=True)
        }
        row["excluded_seconds"] = 0.0
        figures = Figures(**{name: row.pop(name, None) for name in Figures.__struct_fields__})
        row["header"] = json.loads(row.get("header", "{}"))
        row["metadata"] = {n: cell for n, cell in zip(fields, row["metadata"], strict=True) if cell}
        row["template"] = None if np.isnan(row["template"]).all() else row["template"]
        row.setdefault("found_by", version)
        one = Series(**row, detected=figures, reviewed=figures)
        one.arrival, one.algorithm = arrival, ALGORITHMS.get(one.found_by, "0")
        count = int(figures.beat_count)
        for first in range(0, count or one.status == "ok", SEGMENT_BEATS):
            key = fingerprint("legacy", one.identity, one.found_by, count, first)
            one.segments.append(Segment.unedited(key, min(SEGMENT_BEATS, count - first)))
        series.append(one)
    return series


def _slices(series: list[Series], extent: int, size: int) -> list[Slice]:
    """The segments within the first `extent` rows, in groups of about `size` rows."""
    groups, row = defaultdict(list), 0
    for segment in (segment for one in series for segment in one.segments if segment.beats):
        if row + segment.beats <= extent:
            groups[row // size].append((segment.key, row, segment.beats))
        row += segment.beats
    slices = []
    for group in groups.values():
        first, stop = group[0][1], group[-1][1] + group[-1][2]
        file = f"{ROWS}{first} {stop}"
        slices += [Slice(key, file, row - first, n, stop - first, 0) for key, row, n in group]
    return slices


def _apply_edits(parts: ArrayParts, series: list[Series], edits: list[Edit]) -> list[Slice]:
    """Revise the edited series and `parts`, and return the slices of their edited segments."""
    by_recording, leads, slices, stop = defaultdict(list), defaultdict(set), [], 0
    for edit in edits:
        by_recording[edit.recording].append(edit)
    for one in (one for one in series if one.signal == ECG):
        leads[one.recording].add(one.channel)
    for one in series:
        first, stop = stop, stop + int(one.detected.beat_count)
        own = edits_of(by_recording.get(one.recording, ()), one.channel, leads[one.recording])
        if one.segments and (key := edits_key(*own)):
            stored = dict.fromkeys(NEEDED, blank("float64", stop - first))
            stored |= parts.rows(NEEDED, first, stop)
            one.segments, revisions, one.reviewed = revise(one, stored, *own)
            one.edits = key
            for index, segment in enumerate(one.segments):
                name, rows = segment.reviewed_key, segment.reviewed_beats
                if name in revisions and rows:
                    start = first + index * SEGMENT_BEATS
                    parts.revisions[name] = start, start + segment.beats, revisions[name][1]
                    slices.append(Slice(name, f"{EDITED}{name}", 0, rows, rows, 0))
    return slices


def _families(location: Location, about: dict[str, Any]) -> dict[str, Metadata]:
    """Format 1 lists them in their group, and not in the root."""
    if "features" in about:
        return dict(about["features"])
    group = read_root(location / "features")
    names = group["attributes"].get("families", ())
    return {name: group["consolidated_metadata"]["metadata"][name] for name in names}
