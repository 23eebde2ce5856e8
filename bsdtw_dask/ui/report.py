"""One self-contained page about a results store."""

import logging
from typing import Any

import numpy as np

from bsdtw_dask.analysis.export import check_ending, check_free, creating
from bsdtw_dask.analysis.summaries import metadata_of, recording_columns
from bsdtw_dask.errors import InputError
from bsdtw_dask.names import STATES
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.results import Columns, ResultsLike
from bsdtw_dask.storage.reviewed import Reviewed
from bsdtw_dask.ui import svg
from bsdtw_dask.ui.methods_text import methods_text
from bsdtw_dask.ui.rendering import render
from bsdtw_dask.ui.scene import scene_of
from bsdtw_dask.ui.totals import totals, warned

logger = logging.getLogger(__name__)
WORST, TYPICAL, TEMPLATES = 4, 3, 12
STRIP_SECONDS = 12.0
MOST_WARNINGS = 20
MOST_FACTS = 8
"""Columns of metadata in the table, which keeps the page small."""


def report(results: ResultsLike, file: PathLike, *, overwrite: bool = False) -> None:
    """Write an HTML page that works offline: totals, the worst recordings, and their waveforms.

    Args:
        results: What `open_results` returned, or a path.
        file: A path or an fsspec URL that ends in .html.
        overwrite: Replace the file if there is one.
    """
    store, target = Reviewed.of(results), Location.of(file)
    check_ending(target, (".html", ".htm"))
    check_free(target, overwrite)
    table = recording_columns(store)
    severity = np.select(
        [table["status"] == "failed", table["warnings"].astype(bool), table["status"] == "skipped"],
        [-4, -2 - table["usable"], -1],
        table["usable"],
    )
    order = np.argsort(np.nan_to_num(severity), kind="stable")
    ranked = order[table["status"][order] == "ok"]
    learned = ranked[~np.isnan(store["template"][ranked, 0])][::-1]
    page = render(
        "report",
        name=store.location.name,
        totals=totals(store),
        methods=methods_text(store),
        warned=warned(store)[:MOST_WARNINGS],
        shares={
            state: store[f"{state}_seconds"].sum() / max(np.nansum(table["duration"]), 1e-9)
            for state in STATES
        },
        histograms={
            "Usable share of time (%)": svg.histogram(100 * table["usable"], (0, 100)),
            "Pulse rate (beats a minute)": svg.histogram(table["pulse_rate"]),
            "Length (minutes)": svg.histogram(table["duration"] / 60),
        },
        table=_table(table, list(metadata_of(store))[:MOST_FACTS], order),
        strips=_strips(store, table, ranked),
        templates=[
            (_title(table, s), svg.template(store["template"][s]))
            for s in _spread(learned, TEMPLATES)
        ],
        settings={"version": store.attributes["version"]} | _settings(store.attributes["settings"]),
    )
    with creating(target, overwrite) as stream:
        stream.write(page.encode())


def _table(table: Columns, facts: list[str], order: Any) -> dict[str, Any]:
    shown = {name: table[name] for name in ("recording", "subject", "channel", "status")}
    shown |= {"minutes": (table["duration"] / 60).round(1), "beats": table["beats"]}
    shown |= {"rate": table["pulse_rate"].round(1)}
    shown |= {f"{state} %": (100 * table[state]).round(1) for state in STATES}
    shown |= {f"{name} " if name in shown else name: table[name] for name in facts}
    shown |= {name: table[name] for name in ("warnings", "reason") if table[name].any()}
    columns = [
        [cell if cell == cell else None for cell in column[order].tolist()]
        for column in shown.values()
    ]
    return {"names": list(shown), "columns": columns}


def _strips(store: Reviewed, table: Columns, ranked: Any) -> list[dict[str, Any]]:
    """The middle of the worst recordings, and of some that span the rest."""
    chosen = [("among the worst", s) for s in ranked[:WORST]]
    chosen += [("one of the rest", s) for s in _spread(ranked[WORST:], TYPICAL)]
    strips, failures = [], set()
    for why, series in chosen:
        start = max((table["duration"][series] - STRIP_SECONDS) // 2, 0)
        try:
            scene = scene_of(
                store, series, start, min(start + STRIP_SECONDS, max(table["duration"][series], 1))
            )
        except InputError as error:
            failures.add(str(error))
            continue
        caption = f"{why}: {np.nan_to_num(table['usable'][series]):.0%} usable"
        strips.append(
            {"title": _title(table, series), "caption": caption, "chart": svg.waveform(scene)}
        )
    for failure in sorted(failures):
        logger.warning("a waveform is left out of the report: %s", failure)
    return strips


def _spread(series: Any, most: int) -> list[int]:
    count = min(most, len(series))
    return [int(series[(2 * i + 1) * len(series) // (2 * count)]) for i in range(count)]


def _title(table: Columns, series: int) -> str:
    return f"{table['recording'][series]}, {table['channel'][series]}"


def _settings(settings: dict[str, Any]) -> dict[str, Any]:
    return settings | {
        "template": "the user's own" if settings["template"] else "built in",
        "channel": ", ".join(settings["channel"]) or "any",
        "signal": settings["signal"] or "any",
    }
