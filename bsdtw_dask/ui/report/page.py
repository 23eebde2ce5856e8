"""One self-contained page about a results store."""

import base64
import gzip
import json
from typing import Any

import numpy as np

from bsdtw_dask.analysis.beats_in_memory import takes_beats_in_memory
from bsdtw_dask.analysis.derived import DerivedTables
from bsdtw_dask.analysis.output_files import atomic_write, check_ending, check_overwrite
from bsdtw_dask.analysis.recording_warnings import MIN_USABLE_SHARE, rank_of
from bsdtw_dask.analysis.recordings import recording_columns
from bsdtw_dask.dataflow.tables.episodes import EPISODES
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.names import STATES
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.arguments import ResultsLike, results_of
from bsdtw_dask.tables.identifying import AskedMetadata, asked_columns
from bsdtw_dask.tables.labels import typed_metadata
from bsdtw_dask.ui.drawing import svg
from bsdtw_dask.ui.rendering import render
from bsdtw_dask.ui.report import episodes, groups, strips
from bsdtw_dask.ui.report.episodes import Loss
from bsdtw_dask.ui.report.timelines import Timelines, read_timelines, typical_measures
from bsdtw_dask.ui.text.methods_paragraph import methods_paragraph
from bsdtw_dask.ui.text.totals import totals

TEMPLATES, MAX_LISTED = 12, 20
KINDS = {
    "abp": "Arterial pressure",
    "pap": "Pulmonary artery pressure",
    "cvp": "Central venous pressure",
    "ppg": "PPG",
    "multi": "Several channels together",
}
EPISODE_COLUMNS = ("kind", "start", "stop", "extreme")
LONGEST_PLAIN = 500_000
"""Bytes. A longer table is compressed within the page."""
MAX_GROUPINGS = 8
"""Columns of metadata that it groups by unasked, which keeps the page small."""


@takes_beats_in_memory
def report(
    results: ResultsLike,
    file: PathLike,
    *,
    overwrite: bool = False,
    keep_doubtful: bool = False,
    with_metadata: AskedMetadata = False,
) -> None:
    """Write an HTML report that works offline: what to check first, then each kind of signal.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, or what `open_results` returned.
    file : path
        A path or an fsspec URL that ends in .html.
    overwrite : bool, default False
        Replace the file if it exists.
    keep_doubtful : bool, default False
        Also show the values that are left empty because they are doubtful.
    with_metadata : str, iterable of str or True, optional
        The columns of the subjects' metadata to show; True for all. By default there are only
        those that sort the subjects into a few groups, as a ward does.

    Examples
    --------
    >>> import bsdtw_dask
    >>> bsdtw_dask.report("results.zarr", "cohort.html")
    """
    store, target = results_of(results), Location.of(file)
    check_ending(target, (".html", ".htm"))
    check_overwrite(target, overwrite)
    subject_metadata = _shown_metadata(store, with_metadata)
    tables = DerivedTables(store, keep_doubtful=keep_doubtful)
    table = recording_columns(store, keep_doubtful)
    timelines, found = read_timelines(tables), tables.read(EPISODES, EPISODE_COLUMNS)
    losses = episodes.losses(found, table["recording"])
    shown = _table_columns(table, timelines, typical_measures(tables, keep_doubtful), losses)
    order = _worst_first(table, shown)
    ranked = order[table["status"][order] == "ok"]
    kinds = [
        _signal_section(
            signal, shown, subject_metadata, (table["signal"] == signal) & (table["status"] == "ok")
        )
        for signal in sorted(set(table["signal"][ranked]))
    ]
    far = [one for kind in kinds for one in kind["outliers"]]
    distrusted = _needing_a_person(table, losses, far)
    learned = ranked[~np.isnan(store["template"][ranked, 0])][::-1]
    page = render(
        "report",
        name=store.location.name,
        totals=totals(store),
        methods=methods_paragraph(store),
        distrusted={name: items for name, items in distrusted.items() if items},
        most=MAX_LISTED,
        keep_doubtful=keep_doubtful,
        unknown=tables.what_is_unknown(),
        episodes=episodes.by_kind(found, table["recording"]),
        pulseless=strips.draw_strips(store, table, strips.pulseless(losses)),
        shares={
            state: store[f"{state}_seconds"].sum() / max(np.nansum(table["duration"]), 1e-9)
            for state in STATES
        },
        kinds=kinds,
        table=_packed(shown, subject_metadata, order),
        worst=strips.draw_strips(
            store,
            table,
            [*strips.disagreeing(table, timelines), *strips.uncertain(store, table, timelines)],
        ),
        ordinary=strips.draw_strips(
            store, table, strips.typical(table, ranked[shown["status"][ranked] == "ok"])
        ),
        templates=[
            (strips.title(table, s), svg.template(store["template"][s]))
            for s in strips.evenly_spaced(learned, TEMPLATES)
        ],
        settings={"version": store.attributes["version"]} | _settings(store.attributes["settings"]),
    )
    with atomic_write(target, overwrite) as stream:
        stream.write(page.encode())


def _shown_metadata(store: Results, with_metadata: AskedMetadata) -> Columns:
    metadata = typed_metadata(store.metadata_cells)
    asked = asked_columns(with_metadata, metadata, store.location.url)
    is_ok = store["status"] == "ok"
    groupings = list(groups.groupings(metadata, store["subject"], is_ok).items())
    return dict(groupings[:MAX_GROUPINGS]) | {name: metadata[name] for name in asked}


def _needing_a_person(
    table: Columns, losses: list[Loss], outliers: list[groups.Outlier]
) -> dict[str, list[tuple[str, str]]]:
    """The lists with which the page opens. They, and the items of each, are in order of weight."""
    failed = np.flatnonzero(table["status"] == "failed")
    warned = np.flatnonzero((table["status"] == "ok") & table["warnings"].astype(bool)).tolist()
    warned.sort(key=lambda s: (rank_of(str(table["warnings"][s])), -table["duration"][s]))
    listed, farthest = {table["recording"][series] for series in warned}, []
    for one in sorted(outliers, reverse=True):
        if table["recording"][one.series] not in listed:
            listed.add(table["recording"][one.series])
            farthest.append(one)
    return {
        "failed": [(table["recording"][s], table["reason"][s]) for s in failed],
        "no_pulse": [(strips.title(table, loss.series), loss.text) for loss in losses],
        "warnings": [(strips.title(table, s), table["warnings"][s]) for s in warned],
        "outliers": [(strips.title(table, one.series), one.text) for one in farthest],
    }


def _worst_first(table: Columns, shown: Columns) -> Any:
    rank = {"failed": 0, "doubtful": 2, "unusable": 3, "skipped": 4, "ok": 5}
    ranks, lost = np.array([rank[s] for s in shown["status"]]), shown.get("no_pulse", np.nan)
    return np.lexsort((np.nan_to_num(table["usable"]), np.where(lost > 0, 1, ranks)))


def _table_columns(
    table: Columns, timelines: Timelines, typical: Columns, losses: list[Loss]
) -> Columns:
    """The columns of the page's table, whose status says whether a channel can be relied on."""
    shown = {name: table[name] for name in ("recording", "subject", "channel")}
    shown["status"] = np.select(
        [
            table["status"] != "ok",
            ~(table["usable"] >= MIN_USABLE_SHARE),
            table["warnings"].astype(bool),
        ],
        [table["status"], "unusable", "doubtful"],
        "ok",
    )
    shown |= {"minutes": (table["duration"] / 60).round(1), "beats": table["beats"]}
    shown["rate"] = table["pulse_rate"].round(1)
    shown["timeline"] = np.array(timelines.encoded(), object)
    shown |= {name: values.round() for name, values in typical.items()}
    if losses:
        shown["no_pulse"] = np.full(len(table["status"]), np.nan)
        shown["no_pulse"][[loss.series for loss in losses]] = [
            round(loss.seconds) for loss in losses
        ]
    shown |= {f"{state} %": (100 * table[state]).round(1) for state in STATES}
    return shown | {n: table[n] for n in ("edits", "warnings", "reason") if table[n].any()}


def _packed(shown: Columns, subject_metadata: Columns, order: Any) -> dict[str, Any]:
    shown = shown | {
        f"{name} " if name in shown else name: subject_metadata[name] for name in subject_metadata
    }
    columns = [
        [cell if cell == cell else None for cell in column[order].tolist()]
        for column in shown.values()
    ]
    table = {"names": list(shown), "columns": columns}
    if len(text := json.dumps(table, separators=(",", ":")).encode()) <= LONGEST_PLAIN:
        return table
    return {"gzip": base64.b64encode(gzip.compress(text, mtime=0)).decode()}


def _signal_section(
    signal: str, shown: Columns, subject_metadata: Columns, chosen: Any
) -> dict[str, Any]:
    """The section on one kind of signal."""
    names = [name for name in groups.MEASURES if np.isfinite(shown[name][chosen]).any()]
    labels = [groups.MEASURES[name] for name in names]
    members = groups.groups_of(subject_metadata, chosen)
    return {
        "name": KINDS.get(signal, signal.upper()),
        "histograms": {
            label: svg.histogram(shown[name][chosen], (0, 100) if "%" in name else None)
            for name, label in zip(names, labels, strict=True)
        },
        "headings": ["Medians", "Channels", *labels],
        "rows": groups.medians(shown, members, names),
        "outliers": list(groups.outliers(shown, members)),
    }


def _settings(settings: dict[str, Any]) -> dict[str, Any]:
    return settings | {
        "template": "the user's own" if settings["template"] else "built in",
        "channel": ", ".join(settings["channel"]) or "any",
        "signal": settings["signal"] or "any",
    }
