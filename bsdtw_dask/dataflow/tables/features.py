"""Features: a stored table for each family, with a row for each beat that the detector found."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from bsdtw_dask import version
from bsdtw_dask.dataflow.table import Grain, Rows, Table, Unit
from bsdtw_dask.dataflow.workspace import Workspace
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.features.definitions import (
    FAMILIES,
    NEEDED_COLUMNS,
    features_in,
    measure_features,
)
from bsdtw_dask.methods.waveform.units import as_level
from bsdtw_dask.readers.channels import units_of
from bsdtw_dask.storage.catalogue.channels import ChannelEntry
from bsdtw_dask.storage.parts import BEATS

COST = 15.0


def declare_features(families: Iterable[str]) -> Table:
    """The features of some families."""
    outputs = {name: _definition(name) for name in FAMILIES if name in {*families}}
    return Table(
        name="features",
        version=str(version.FEATURES_VERSION),
        outputs=outputs,
        grain=Grain.BEAT,
        follows_edits=False,
        compute=partial(_measure, list(outputs)),
        cost=COST,
    )


def signal_of(unit: Unit) -> ChannelEntry:
    """The samples that a unit's beats came from, or an error."""
    if not unit.series.signal:
        raise InputError(
            "its signal is gone from the cohort, or has changed since its beats were found; put it "
            "back, or repeat `bsdtw run` with --refresh"
        )
    return unit.series.signal


def _definition(family: str) -> dict[str, Any]:
    names, units = zip(*((feature.name, feature.unit) for feature in FAMILIES[family]), strict=True)
    return {"version": version.FEATURES_VERSION, "names": list(names), "feature_units": list(units)}


def _measure(families: list[str], units: Sequence[Unit], workspace: Workspace) -> Iterator[Rows]:
    """Only the families that a segment lacks are measured."""
    segments = workspace.read(BEATS, (unit.beats[0] for unit in units), NEEDED_COLUMNS)
    for unit, beats in zip(units, segments, strict=True):
        channel = signal_of(unit)
        lacking = list(filter(unit.lacks, families))
        about = channel.fs, unit.facts.signal, units_of(channel.name, channel.units)
        read = as_level(workspace.samples(channel), *about)
        rows = iter(measure_features(read, channel.fs, beats, features_in(lacking)))
        yield Rows({name: {one.name: next(rows) for one in FAMILIES[name]} for name in lacking})
