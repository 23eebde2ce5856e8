"""The episodes of a store, for the overview and for the key that goes to the next."""

from typing import Any

import numpy as np

from bsdtw_dask.analysis.derived import DerivedTables
from bsdtw_dask.dataflow.tables.episodes import EPISODES
from bsdtw_dask.methods.episodes.definitions import KINDS, SENSOR_FAULT

_COLUMNS = ("kind", "start", "stop", "extreme")
_EXTREMES = dict.fromkeys(("no_pulse", "hypotension"), "down to {:.0f} mmHg")
_EXTREMES |= {"bradycardia": "down to {:.0f} a minute", "tachycardia": "up to {:.0f} a minute"}
RECORDINGS_AT_ONCE = 256


def episodes_of(tables: DerivedTables, recording: str) -> dict[str, Any]:
    """The `kinds` that a recording has. Each episode is drawn in the `row` of its kind."""
    found = tables.read(EPISODES, _COLUMNS[:3], list(tables.results.series_of(recording)))
    kinds, rows = np.unique(found["kind"], return_inverse=True)
    names = tuple(KINDS[kind] for kind in kinds)
    return {"kinds": names, "row": rows, "start": found["start"], "stop": found["stop"]}


def next_episode(
    tables: DerivedTables,
    recordings: list[str],
    after: tuple[float, float],
    backwards: bool,
    only: str,
) -> dict[str, Any] | None:
    """The next that is the patient's, and so no `sensor_fault`, in the order of `recordings`.

    In the first of them, it comes after a start and a kind; or before those, if `backwards`. It
    is of the kind `only`, if that is one.
    """
    results, sign = tables.results, -1 if backwards else 1
    for first in range(0, len(recordings), RECORDINGS_AT_ONCE):
        names = recordings[first : first + RECORDINGS_AT_ONCE]
        places = {s: first + k for k, name in enumerate(names) for s in results.series_of(name)}
        rows = tables.read(EPISODES, _COLUMNS, list(places))
        own = rows["kind"] == KINDS.index(only) if only in KINDS else rows["kind"] != SENSOR_FAULT
        found = [
            (places[series], sign * start, sign * kind, series, stop, extreme)
            for kind, start, stop, extreme, series in zip(
                *(c[own].tolist() for c in rows.values()), strict=True
            )
        ]
        if found := [one for one in found if one[:3] > (0, sign * after[0], sign * after[1])]:
            place, start, kind, series, stop, extreme = min(found)
            name = KINDS[sign * kind]
            detail = "" if np.isnan(extreme) else _EXTREMES.get(name, "").format(extreme)
            about = {"recording": recordings[place], "channel": results["channel"][series]}
            about |= {"kind": sign * kind, "start": sign * start, "stop": stop}
            return about | {"text": ", ".join(filter(None, [name, detail]))}
    return None
