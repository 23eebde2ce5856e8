"""One self-contained page about a results store."""

import base64
import gzip
import json
from typing import Any

import numpy as np

from bsdtw_dask.analysis.doubts import HARDLY_ANY
from bsdtw_dask.analysis.export import check_ending, check_free, creating
from bsdtw_dask.analysis.summaries import metadata_of, recording_columns
from bsdtw_dask.names import STATES
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.results import Columns, ResultsLike
from bsdtw_dask.storage.reviewed import Reviewed
from bsdtw_dask.ui import groups, strips, svg
from bsdtw_dask.ui.methods_text import methods_text
from bsdtw_dask.ui.rendering import render
from bsdtw_dask.ui.sketches import TYPICAL, Sketch, sketches
from bsdtw_dask.ui.totals import totals

TEMPLATES, MOST_LISTED = 12, 20
KINDS = {"abp": "Arterial pressure", "ppg": "PPG", "multi": "Several channels together"}
LONGEST_PLAIN = 500_000
"""Bytes. A longer table is compressed within the page."""
MOST_FACTS = 8
"""Columns of metadata in the table, which keeps the page small."""


def report(results: ResultsLike, file: PathLike, *, overwrite: bool = False) -> None:
    """Write an HTML page that works offline: what to distrust, then each kind of signal.

    Args:
        results: What `open_results` returned, or a path.
        file: A path or an fsspec URL that ends in .html.
        overwrite: Replace the file if there is one.
    """
    store, target = Reviewed.of(results), Location.of(file)
    check_ending(target, (".html", ".htm"))
    check_free(target, overwrite)
    table, sketched = recording_columns(store), sketches(store)
    facts = dict(list(metadata_of(store).items())[:MOST_FACTS])
    shown = _shown(table, sketched)
    rank = {"failed": -8, "doubtful": -6, "unusable": -4, "skipped": -2, "ok": 0}
    severity = np.array([rank[s] for s in shown["status"]]) + np.nan_to_num(table["usable"])
    order = np.argsort(severity, kind="stable")
    ranked = order[table["status"][order] == "ok"]
    kinds = [
        _kind(signal, shown, facts, (table["signal"] == signal) & (table["status"] == "ok"))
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
        methods=methods_text(store),
        distrusted={name: items for name, items in distrusted.items() if items},
        most=MOST_LISTED,
        shares={
            state: store[f"{state}_seconds"].sum() / max(np.nansum(table["duration"]), 1e-9)
            for state in STATES
        },
        kinds=kinds,
        table=_packed(shown, facts, order),
        worst=strips.drawn(
            store, table, [*strips.contradictory(table, sketched), *strips.doubtful(sketched)]
        ),
        ordinary=strips.drawn(
            store, table, strips.ordinary(table, ranked[shown["status"][ranked] == "ok"])
        ),
        templates=[
            (strips.title(table, s), svg.template(store["template"][s]))
            for s in strips.spread(learned, TEMPLATES)
        ],
        settings={"version": store.attributes["version"]} | _settings(store.attributes["settings"]),
    )
    with creating(target, overwrite) as stream:
        stream.write(page.encode())


def _shown(table: Columns, sketched: dict[int, Sketch]) -> Columns:
    """The columns of the page's table, whose status says whether a channel can be relied on."""
    shown = {name: table[name] for name in ("recording", "subject", "channel")}
    shown["status"] = np.select(
        [table["status"] != "ok", ~(table["usable"] >= HARDLY_ANY), table["warnings"].astype(bool)],
        [table["status"], "unusable", "doubtful"],
        "ok",
    )
    shown |= {"minutes": (table["duration"] / 60).round(1), "beats": table["beats"]}
    shown["rate"] = table["pulse_rate"].round(1)
    shown["timeline"] = np.full(len(table["status"]), None)
    typical = np.full((len(table["status"]), len(TYPICAL)), np.nan)
    for series, sketch in sketched.items():
        shown["timeline"][series], typical[series] = _timeline(sketch), sketch.typical
    shown |= dict(zip(TYPICAL, typical.T.round(), strict=True))
    shown |= {f"{state} %": (100 * table[state]).round(1) for state in STATES}
    return shown | {n: table[n] for n in ("edits", "warnings", "reason") if table[n].any()}


def _timeline(sketch: Sketch) -> str:
    """A digit for each part's usable share, then a letter for its rate, in steps of 8 a minute."""
    digits = ord("0") + (9 * np.nan_to_num(sketch.usable).clip(0, 1)).round()
    letters = np.nan_to_num(ord("a") + (sketch.rate / 8 - 3).round().clip(0, 25), nan=ord(" "))
    return np.append(digits, letters).astype(np.uint8).tobytes().decode()


def _packed(shown: Columns, facts: Columns, order: Any) -> dict[str, Any]:
    shown = shown | {f"{name} " if name in shown else name: facts[name] for name in facts}
    columns = [
        [cell if cell == cell else None for cell in column[order].tolist()]
        for column in shown.values()
    ]
    table = {"names": list(shown), "columns": columns}
    if len(text := json.dumps(table, separators=(",", ":")).encode()) <= LONGEST_PLAIN:
        return table
    return {"gzip": base64.b64encode(gzip.compress(text, mtime=0)).decode()}


def _kind(signal: str, shown: Columns, facts: Columns, chosen: Any) -> dict[str, Any]:
    """The section on one kind of signal."""
    names = [name for name in groups.MEASURES if np.isfinite(shown[name][chosen]).any()]
    labels = [groups.MEASURES[name].label for name in names]
    members = groups.groups_of(facts, chosen)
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
