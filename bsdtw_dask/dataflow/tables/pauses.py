"""Pauses: what a channel's signal shows wherever the detector found no usable beat."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from bsdtw_dask.dataflow.table import Grain, Rows, Table, Unit, derived_outputs, derived_version
from bsdtw_dask.dataflow.tables.excerpts import MARGIN, BeatExcerpt, excerpts
from bsdtw_dask.dataflow.workspace import Workspace
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.methods.episodes.definitions import Thresholds
from bsdtw_dask.methods.waveform.units import mmhg_per_unit
from bsdtw_dask.readers.channels import units_of
from bsdtw_dask.storage import spans

PAUSES = "derived/pauses"
COLUMNS = {"start": "float64", "stop": "float64", "sign": "uint8", "pressure": "float64"}
UNREAD = "its signal could not be read"


def declare_pauses(shortest: float = Thresholds.pause_seconds) -> Table:
    """The pauses that last at least so many seconds."""
    return Table(
        name="pauses",
        version=f"{derived_version()} {shortest}",
        outputs=derived_outputs({PAUSES: COLUMNS}),
        grain=Grain.SEGMENT,
        margin=MARGIN,
        follows_edits=False,
        compute=partial(find_pauses, shortest),
        cost=0.05,
    )


def find_pauses(shortest: float, units: Sequence[Unit], workspace: Workspace) -> Iterator[Rows]:
    """From a bucket, the samples of several series are fetched at once."""
    from bsdtw_dask.methods.episodes.pauses import NEEDED_COLUMNS

    every = excerpts(units, workspace, NEEDED_COLUMNS)
    by_series = (list(own) for _, own in itertools.groupby(every, lambda one: id(one.unit.series)))
    describe = partial(_of_one_series, shortest, workspace)
    for rows in at_once(describe, by_series, workspace.signals.is_remote):
        yield from rows


def _of_one_series(shortest: float, workspace: Workspace, own: list[BeatExcerpt]) -> list[Rows]:
    """Its samples are read only around a pause."""
    from bsdtw_dask.methods.episodes import pauses

    unit, rows, channel = own[0].unit, [], None
    for _, beats, start, stop in own:
        times = pauses.pulse_times(beats, unit.facts.in_mmhg)
        if not pauses.pauses_between(times, unit.duration, start, stop, shortest):
            rows.append(Rows({PAUSES: {}}))
        elif not (signal := unit.series.signal):
            rows.append(Rows({PAUSES: {}}, UNREAD))
        else:
            channel = channel or pauses.PausedChannel(
                workspace.samples(signal),
                signal.fs,
                unit.duration,
                unit.facts.signal,
                _mmhg(unit, signal.name, signal.units),
                unit.facts.site,
                spans.gaps([piece.span for piece in unit.series.row.all_pieces], unit.duration),
            )
            try:
                found = list(pauses.describe_pauses(channel, beats, start, stop, shortest))
            except InputError:  # it is damaged, which `check` reports and `upgrade` repairs
                rows.append(Rows({PAUSES: {}}, UNREAD))
            else:
                columns = np.reshape(found, (-1, len(COLUMNS))).T
                rows.append(Rows({PAUSES: dict(zip(COLUMNS, columns, strict=True))}))
    return rows


def _mmhg(unit: Unit, name: str, units: str) -> float | None:
    """The mmHg in one value of a channel, if it is a pressure."""
    return (mmhg_per_unit(units_of(name, units)) or 1.0) if unit.facts.in_mmhg else None
