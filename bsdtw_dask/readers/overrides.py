"""What a settings file states about the files that match a pattern. It wins over their headers."""

import dataclasses
import datetime
import fnmatch
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.io.location import Location
from bsdtw_dask.names import ECG, HIGHEST_FS, SIGNALS, SITES, kind_and_site
from bsdtw_dask.readers.recording import Blocks, Recording, Samples, Waveform
from bsdtw_dask.storage.signals import Coding

Override = dict[str, Any]
"""One checked entry of `[[files]]`, as JSON."""
STATED = "the settings file"
KEYS = ("subject", "stay", "bed")
COLUMNS = (*KEYS, "recording", "signal", "value", "units", "time", "rate")
TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


@dataclass(frozen=True)
class ReadOptions:
    """What a reader is told besides its file."""

    fs: float | None = None
    """The rate to use if the file has none."""
    stated: Override = field(default_factory=dict)
    sidecars: tuple[Location, ...] = ()
    """The files that describe it, the most general first."""
    time_unit: float | None = None
    """The seconds in the unit of stamps that name none, where another file shows that."""

    @property
    def columns(self) -> dict[str, str]:
        """By what it holds, the name of a table's column; empty if there is to be none."""
        return dict(self.stated.get("columns", {}))

    def of_channel(self, name: str) -> Override:
        """What is stated of a channel, which may be called by the end of its path."""
        spellings = {name.casefold(), name.rpartition("/")[2].casefold()}
        channels = self.stated.get("channels", {}).items()
        return next((one for wanted, one in channels if wanted.casefold() in spellings), {})


def parse_overrides(entries: Any) -> tuple[Override, ...]:
    """Check the list `files` of a settings file."""
    if isinstance(entries, str | Mapping) or not isinstance(entries, Sequence):
        raise InputError("files must be a list of tables; begin each with [[files]]")
    overrides = tuple(_checked(entry, _FILE, "files") for entry in entries)
    if not all("match" in one for one in overrides):
        raise InputError("each of its files needs a pattern, such as match = '*.csv'")
    return overrides


def matches(override: Override, file: Location) -> bool:
    """The pattern is set against the end of the path, in any letter case."""
    path = "/" + file.url.replace("\\", "/").casefold()
    return fnmatch.fnmatchcase(path, "*/" + override["match"].casefold().lstrip("/"))


def override_for(file: Location, overrides: Sequence[Override]) -> Override:
    """All that match, as one. Later entries win."""
    stated = Override()
    for override in overrides:
        stated = _merged(stated, override) if matches(override, file) else stated
    return {name: value for name, value in stated.items() if name != "match"}


def _merged(first: Override, later: Override) -> Override:
    inner = {n: _merged(first.get(n, {}), v) for n, v in later.items() if isinstance(v, dict)}
    return first | later | inner


def overridden(recording: Recording, options: ReadOptions) -> Recording:
    """A recording with all that is stated of it."""
    stated, before = options.stated, recording.waveforms
    if not stated:
        return recording
    fastest = max((one.fs for one in before), default=1.0)
    waveforms = [_waveform(one, options, fastest) for one in before]
    names = {n.casefold() for one in before for n in (one.name, one.name.rpartition("/")[2])}
    recording.notices += [
        f"the settings speak of {name!r}, but its waveforms are {', '.join(w.name for w in before)}"
        for name in stated.get("channels", ())
        if name.casefold() not in names
    ]

    def blocks(chosen: Sequence[int]) -> Blocks:
        own = {index: options.of_channel(before[index].name) for index in chosen}
        for index, samples in recording.blocks(chosen):
            yield index, _rescaled(samples, before[index].coding or Coding(), own[index])

    keys = {name: stated[name] for name in KEYS if name in stated}
    if recording.part and (keys.keys() & recording.keys.keys() or "start" in stated):
        raise InputError("it holds several recordings, so the settings cannot state whose or when")
    evidence = {name: STATED for name in stated if name in ("start", *KEYS)}
    return dataclasses.replace(
        recording,
        waveforms=waveforms,
        blocks=blocks,
        start=stated.get("start", recording.start),
        keys=recording.keys | keys,
        evidence=recording.evidence | evidence,
    )


def _waveform(waveform: Waveform, options: ReadOptions, fastest: float) -> Waveform:
    """A rate for the whole file is that of its fastest channel, and the others keep their ratio."""
    own = dict(options.of_channel(waveform.name))
    if "fs" in options.stated and "fs" not in own:
        own["fs"] = options.stated["fs"] * (waveform.fs / fastest)
    changes: Override = {
        name: own[name] for name in ("fs", "units", "signal", "site") if name in own
    }
    kind, site = kind_and_site(changes.get("signal", ""))
    if site:
        changes |= {"signal": kind, "site": site}
    evidence = {**waveform.evidence, **dict.fromkeys(changes, STATED)}
    if "scale" in own or "offset" in own:
        changes["coding"] = _coding(waveform.coding or Coding(), own)
        evidence["scale"] = STATED
    return waveform._replace(**changes, evidence=evidence)


def _coding(coding: Coding, own: Override) -> Coding:
    scale = own.get("scale", coding.scale / coding.gain)
    return Coding(-own.get("offset", 0.0) / scale, scale)


def _rescaled(samples: Samples, coding: Coding, own: Override) -> Samples:
    """What is stated applies to the numbers in the file, before the file's own scale."""
    if not own.keys() & {"scale", "offset", "missing"}:
        return samples
    stored = samples * coding.gain / coding.scale + coding.baseline
    stored = np.where(np.abs(stored - stored.round()) < 1e-6, stored.round(), stored)
    if own.keys() & {"scale", "offset"}:
        baseline, scale, *_ = _coding(coding, own)
        samples = (stored - baseline) * scale
    return np.where(stored == own.get("missing", np.nan), np.nan, samples)


def _checked(entry: Any, known: Mapping[str, Callable[[Any], Any]], where: str) -> Override:
    if not isinstance(entry, Mapping):
        raise InputError(f"{where} must be a table, with keys such as {', '.join(known)}")
    checked = {}
    for spelling, value in entry.items():
        if (name := str(spelling).lower().replace("-", "_")) not in known:
            raise unknown_name_error("setting", str(spelling), list(known), where)
        try:
            checked[name] = known[name](value)
        except InputError:
            raise
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError(f"{where}: {name} cannot be {value!r:.40} ({error})") from None
    return checked


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise TypeError("it must be text")
    return str(value).strip()


def _number(value: Any) -> float:
    if isinstance(value, bool) or not math.isfinite(float(value)):
        raise ValueError("it must be a number")
    return float(value)


def _positive(highest: float) -> Callable[[Any], float]:
    def check(value: Any) -> float:
        if not 0 < _number(value) <= highest:
            raise ValueError(f"it must be above 0, and at most {highest:g}")
        return float(value)

    return check


def _scale(value: Any) -> float:
    if not _number(value):
        raise ValueError("no signal would be left")
    return float(value)


def _choice(*choices: str) -> Callable[[Any], str]:
    def check(value: Any) -> str:
        if _text(value).lower() not in choices:
            raise ValueError(f"choose from {', '.join(choices)}")
        return _text(value).lower()

    return check


def _time_unit(value: Any) -> float:
    if isinstance(value, str):
        return TIME_UNITS[_choice(*TIME_UNITS)(value)]
    return _positive(TIME_UNITS["d"])(value)


def _channels(value: Any) -> dict[str, Override]:
    return {
        str(name): _checked(one, _CHANNEL, f"channels.{name}") for name, one in dict(value).items()
    }


_CHANNEL: dict[str, Callable[[Any], Any]] = {
    "signal": _choice(*SIGNALS, ECG, "other"),
    "site": _choice(*SITES),
    "fs": _positive(HIGHEST_FS),
    "units": _text,
    "scale": _scale,
    "offset": _number,
    "missing": _number,
}
_FILE: dict[str, Callable[[Any], Any]] = {
    "match": _text,
    "fs": _positive(HIGHEST_FS),
    "start": lambda value: datetime.datetime.fromisoformat(str(value)).isoformat(),
    "time_unit": _time_unit,
    **dict.fromkeys(KEYS, _text),
    "columns": lambda value: _checked(value, dict.fromkeys(COLUMNS, _text), "columns"),
    "channels": _channels,
}
