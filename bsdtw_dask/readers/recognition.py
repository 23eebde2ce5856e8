"""Finding the pulses of a recording by their signal, where names do not say."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.methods.engine.pulse_check import Look, look_of
from bsdtw_dask.methods.waveform.pulse_likeness import pulse_likeness
from bsdtw_dask.names import LOWEST_FS, PULSE_SIGNALS
from bsdtw_dask.readers.channels import (
    ChannelInfo,
    Selection,
    is_blood_pressure,
    is_saturation,
    kind_of,
)
from bsdtw_dask.readers.recording import Recording, Samples

EXCERPT_SECONDS, MAX_EXCERPTS = 180.0, 10
"""The length and the number of the excerpts of a channel that are searched for a pulse."""
MAX_CHANNELS = 64
Settle = Callable[[str, str, Look], Look]
"""Given a channel's layout, its name and its own look, says what it is to be taken for."""


def classify_channels(
    recording: Recording, selection: Selection, settle: Settle | None = None
) -> list[ChannelInfo]:
    """A recording's channels, each with its kind. One that stays unknown may still be a pulse."""
    available = [
        ChannelInfo(w.name, w.fs, w.signal or kind_of(w.name, w.units), w.units, w.site)
        for w in recording.waveforms
    ]
    waveforms = {index: one for index, one in enumerate(available) if one.fs >= LOWEST_FS}
    named = any(one.kind in PULSE_SIGNALS for one in waveforms.values())
    unknown = [
        index
        for index, one in waveforms.items()
        if not recording.waveforms[index].signal
        if (one.kind == "unknown" and (not named or is_blood_pressure(one.units)))
        or (one.kind in ("unknown", "other") and is_saturation(one.name))
    ]
    is_stated = selection.channels or (selection.signal and len(waveforms) == 1)
    if is_stated or not 0 < len(unknown) <= MAX_CHANNELS:
        return available
    looks = looks_of(recording, unknown)
    if settle:
        layout = [(one.name, one.units) for one in waveforms.values()]
        for index, look in looks.items():
            looks[index] = settle(fingerprint(layout, index), available[index].name, look)
    found = [index for index, look in looks.items() if look is Look.PULSE]
    for index, look in looks.items():
        one = available[index]
        if look in (Look.OTHER, Look.UNLIKELY):
            available[index] = one._replace(kind="other")
        elif look is Look.PULSE:
            kind = (selection.kind if len(found) == 1 and not named else "") or one.assumed_kind
            available[index] = one._replace(kind=kind)
            recording.notices.append(
                f"{one.name!r} looks like a pulse, and is taken as {kind.upper()}; --channel and "
                "--signal say otherwise"
            )
    return available


def looks_of(recording: Recording, chosen: Sequence[int]) -> dict[int, Look]:
    """Each is read until it is plainly a pulse. What is flat does not count, unless it is SpO2."""
    seen, waiting = defaultdict[int, list[Samples]](list), set(chosen)
    for index, excerpt in _excerpts(recording, waiting):
        if len(likeness := pulse_likeness(excerpt, recording.waveforms[index].fs)):
            seen[index].append(likeness)
        if len(seen[index]) == MAX_EXCERPTS or look_of([likeness]) is Look.PULSE:
            waiting.remove(index)
    held = [k for k in chosen if not seen[k] and is_saturation(recording.waveforms[k].name)]
    return {index: Look.OTHER if index in held else look_of(seen[index]) for index in chosen}


def _excerpts(recording: Recording, waiting: set[int]) -> Iterator[tuple[int, Samples]]:
    """Those of some channels, for as long as each is `waiting`. A short end joins the last."""
    held = {index: np.empty(0) for index in sorted(waiting)}
    blocks: Any = recording.blocks(list(held))
    with closing(blocks):
        for index, samples in blocks:
            size = round(EXCERPT_SECONDS * recording.waveforms[index].fs)
            held[index] = np.append(held[index], samples if index in waiting else [])
            while index in waiting and len(held[index]) >= 2 * size:
                yield index, held[index][:size]
                held[index] = held[index][size:]
            if not waiting:
                return
    yield from ((index, held[index]) for index in sorted(waiting))
