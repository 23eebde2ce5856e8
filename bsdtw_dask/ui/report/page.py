"""One self-contained page about a results store."""

import base64
import gzip
import json
from typing import Any

import numpy as np

from bsdtw_dask.analysis.output_files import atomic_write, check_ending, check_overwrite
from bsdtw_dask.analysis.recording_warnings import MIN_USABLE_SHARE
from bsdtw_dask.analysis.summaries import metadata_of, recording_columns
from bsdtw_dask.names import STATES
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results, ResultsLike
from bsdtw_dask.ui.drawing import svg
from bsdtw_dask.ui.rendering import render
from bsdtw_dask.ui.report import groups, strips
from bsdtw_dask.ui.report.timelines import TYPICAL, Timeline, read_timelines
from bsdtw_dask.ui.text.methods_paragraph import methods_paragraph
from bsdtw_dask.ui.text.totals import totals

TEMPLATES, MAX_LISTED = 12, 20
KINDS = {"abp": "Arterial pressure", "ppg": "PPG", "multi": "Several channels together"}
LONGEST_PLAIN = 500_000
"""Bytes. A longer table is compressed within the page."""
MAX_METADATA_COLUMNS = 8
"""Columns of metadata in the table, which keeps the page small."""


def report(results: ResultsLike, file: PathLike, *, overwrite: bool = False) -> None:
    """Write an HTML report that works offline: what to check first, then each kind of signal.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, or what `open_results` returned.
    file : path
        A path or an fsspec URL that ends in .html.
    overwrite : bool, default False
        Replace the file if it exists.

    Examples
    --------
    >>> import bsdtw_dask
    >>> bsdtw_dask.report("results.zarr", "cohort.html")
    """
    store, target = Results.of(results), Location.of(file)
    check_ending(target, (".html", ".htm"))
    check_overwrite(target, overwrite)
    table, timelines = recording_columns(store), read_timelines(store)
    subject_metadata = dict(list(metadata_of(store).items())[:MAX_METADATA_COLUMNS])
    shown = _table_columns(table, timelines)
    rank = {"failed": -8, "doubtful": -6, "unusable": -4, "skipped": -2, "ok": 0}
    severity = np.array([rank[s] for s in shown["status"]]) + np.nan_to_num(table["usable"])
    order = np.argsort(severity, kind="stable")
    ranked = order[table["status"][order] == "ok"]
    kinds = [
        _signal_section(
            signal, shown, subject_metadata, (table["signal"] == signal) & (table["status"] == "ok")
        )
        for signal in sorted(set(table["signal"][ranked]))
    ]
    failed = np.flatnonzero(table["status"] == "failed")
    far = sorted((one for kind in kinds for one in kind["outliers"]), reverse=True)
    distrusted = {
        "failed": [(table["recording"][s], table["reason"][s]) for s in failed],
        "warnings": [
            (strips.title(table, s), table["warnings"][s]) for s in ranked if table["warnings"][s]
        ],
        "outliers": [(strips.title(table, one.series), one.text) for one in far],
    }
    learned = ranked[~np.isnan(store["template"][ranked, 0])][::-1]
    page = render(
        "report",
        name=store.location.name,
        totals=totals(store),
        methods=methods_paragraph(store),
        distrusted={name: items for name, items in distrusted.items() if items},
        most=MAX_LISTED,
        shares={
            state: store[f"{state}_seconds"].sum() / max(np.nansum(table["duration"]), 1e-9)
            for state in STATES
        },
        kinds=kinds,
        table=_packed(shown, subject_metadata, order),
        worst=strips.draw_strips(
            store, table, [*strips.disagreeing(table, timelines), *strips.uncertain(timelines)]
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


def _table_columns(table: Columns, timelines: dict[int, Timeline]) -> Columns:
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
    shown["timeline"] = np.full(len(table["status"]), None)
    typical = np.full((len(table["status"]), len(TYPICAL)), np.nan)
    for series, timeline in timelines.items():
        shown["timeline"][series], typical[series] = _encode_timeline(timeline), timeline.typical
    shown |= dict(zip(TYPICAL, typical.T.round(), strict=True))
    shown |= {f"{state} %": (100 * table[state]).round(1) for state in STATES}
    return shown | {n: table[n] for n in ("edits", "warnings", "reason") if table[n].any()}


def _encode_timeline(timeline: Timeline) -> str:
    """A digit for each part's usable share, then a letter for its rate, in steps of 8 a minute."""
    digits = ord("0") + (9 * np.nan_to_num(timeline.usable).clip(0, 1)).round()
    letters = np.nan_to_num(ord("a") + (timeline.rate / 8 - 3).round().clip(0, 25), nan=ord(" "))
    return np.append(digits, letters).astype(np.uint8).tobytes().decode()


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
    labels = [groups.MEASURES[name].label for name in names]
    members = groups.groups_of(subject_metadata, chosen)
    return {
        "name": KINDS.get(signal, signal.upper()),
        "histograms": {
            label: svg.histogram(shown[name][chosen], (0, 100) if "%" in name else None)
            for name, label in zip(names, labels, strict=True)
        },
        "headings": ["Medians", "Channels", *labels],
        "rows": groups.medians(shown, members, names),
        "outliers": groups.outliers(shown, members),
    }


def _settings(settings: dict[str, Any]) -> dict[str, Any]:
    return settings | {
        "template": "the user's own" if settings["template"] else "built in",
        "channel": ", ".join(settings["channel"]) or "any",
        "signal": settings["signal"] or "any",
    }
