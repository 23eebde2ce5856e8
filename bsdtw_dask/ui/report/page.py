"""One self-contained page about a results store."""

from functools import partial
from typing import Any

import numpy as np

from bsdtw_dask.analysis.beats_in_memory import takes_beats_in_memory
from bsdtw_dask.analysis.derived import DerivedTables
from bsdtw_dask.analysis.output_files import atomic_write, check_ending, check_overwrite
from bsdtw_dask.analysis.recordings import recording_columns, seconds_in_states
from bsdtw_dask.dataflow.tables.episodes import EPISODES
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.arguments import ResultsLike, results_of
from bsdtw_dask.tables.identifying import AskedMetadata, asked_columns
from bsdtw_dask.tables.labels import typed_metadata
from bsdtw_dask.ui.drawing import svg
from bsdtw_dask.ui.rendering import render
from bsdtw_dask.ui.report import attention, episodes, groups, strips, tables
from bsdtw_dask.ui.report.places import Places
from bsdtw_dask.ui.report.timelines import read_timelines, typical_measures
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
    derived, places = DerivedTables(store, keep_doubtful=keep_doubtful), Places(store)
    table, is_excluded = recording_columns(store, keep_doubtful), attention.excluded_series(store)
    timelines, found = read_timelines(derived), derived.read(EPISODES, EPISODE_COLUMNS)
    losses, is_open = episodes.losses(found, table["recording"]), ~(table["reviewed"] | is_excluded)
    open_losses = [loss for loss in losses if is_open[loss.series]]
    typical = typical_measures(derived, keep_doubtful)
    shown = tables.recording_table(table, timelines, typical, losses, is_excluded)
    times, order = strips.times_to_look(table, timelines, losses), tables.worst_first(shown)
    ranked = order[table["status"][order] == "ok"]
    ordinary = ranked[np.isin(shown["status"][ranked], ["ok", "reviewed"])]
    ordinary = ordinary[~table["warnings"][ordinary].astype(bool)]
    kinds = [
        _signal_section(
            signal, shown, subject_metadata, (table["signal"] == signal) & (table["status"] == "ok")
        )
        for signal in sorted(set(table["signal"][ranked]))
    ]
    far = [one for kind in kinds for one in kind["outliers"]]
    learned = ranked[~np.isnan(store["template"][ranked, 0])][::-1]
    draw = partial(strips.draw_strips, store, table, places)
    page = render(
        "report",
        name=store.location.name,
        totals=totals(store),
        methods=methods_paragraph(store),
        distrusted=attention.concerns(table, is_open, times, open_losses, far),
        places=places,
        most=MAX_LISTED,
        keep_doubtful=keep_doubtful,
        has_losses=bool(losses),
        has_reviews=not is_open.all(),
        unknown=derived.what_is_unknown(),
        episodes=episodes.by_kind(found, table["recording"]),
        episode_table=tables.packed(tables.episode_table(found, table, places)),
        pulseless=draw(strips.pulseless(open_losses)),
        shares={
            state: seconds.sum() / max(np.nansum(table["duration"]), 1e-9)
            for state, seconds in seconds_in_states(store).items()
        },
        kinds=kinds,
        table=tables.packed(_recording_rows(shown, subject_metadata, places, times), order),
        worst=draw(
            [
                *strips.disagreeing(table, timelines, is_open),
                *strips.uncertain(store, table, timelines, is_open),
            ]
        ),
        ordinary=draw(strips.typical(table, ordinary)),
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


def _recording_rows(
    shown: Columns, subject_metadata: Columns, places: Places, times: Doubles
) -> Columns:
    """With where to look, and with the metadata under names of its own."""
    every = np.arange(len(times))
    rows = {"command": np.array(places.commands(every, times), object)}
    for name, column in shown.items():
        rows |= {"look at": np.array(places.times(every, times), object)} if name == "why" else {}
        rows[name] = column
    taken = {*rows, "kind"}
    return rows | {f"{name} " if name in taken else name: c for name, c in subject_metadata.items()}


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
