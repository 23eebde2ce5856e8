"""What a settings file states about the files that match a pattern. It wins over their headers."""

import dataclasses
import datetime
import fnmatch
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import UNSET, Meta, Struct, UnsetType

from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.io.location import Location
from bsdtw_dask.methods.waveform.units import COUNTS
from bsdtw_dask.names import ECG, HIGHEST_FS, ROWS, SIGNALS, SITES, kind_and_site
from bsdtw_dask.readers.recording import DATE_ORDERS, Blocks, Recording, Samples, Waveform
from bsdtw_dask.storage.signals.coding import Coding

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

    @property
    def encoding(self) -> str:
        """That of a text; empty if it is not stated."""
        return str(self.stated.get("encoding", ""))

    @property
    def date_order(self) -> str:
        """For any date that does not show its own, one of the `DATE_ORDERS`; or else empty."""
        return str(self.stated.get("date_order", ""))

    @property
    def rows(self) -> str:
        """What the rows of an array are where its labels do not say; empty if it is not stated."""
        return str(self.stated.get("rows", ""))

    def of_channel(self, name: str) -> Override:
        """What is stated of a channel, which may be called by the end of its path."""
        spellings = {name.casefold(), name.rpartition("/")[2].casefold()}
        channels = self.stated.get("channels", {}).items()
        return next((one for wanted, one in channels if wanted.casefold() in spellings), {})


NOTHING_STATED = ReadOptions()


def parse_overrides(entries: Any) -> tuple[Override, ...]:
    """Check the list `files` of a settings file."""
    if isinstance(entries, str | Mapping) or not isinstance(entries, Sequence):
        raise InputError("files must be a list of tables; begin each with [[files]]")
    overrides = tuple(map(_override, entries))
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
        has_stamps=recording.has_stamps and "start" not in stated,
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
        changes.setdefault("units", "" if waveform.units == COUNTS else waveform.units)
        evidence["scale"] = STATED
    if strip := waveform.strip:
        strip = (
            strip._replace(coding=changes["coding"], offset=0.0) if "coding" in changes else strip
        )
        markers = (*strip.missing, own["missing"]) if "missing" in own else strip.missing
        changes["strip"] = strip._replace(missing=markers)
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


def checked(entry: Any, kind: type[Struct], where: str) -> Override:
    """A table of a settings file as JSON, if it fits a record. Keys may be in any letter case."""
    if not isinstance(entry, Mapping):
        raise InputError(
            f"{where} must be a table, with keys such as {', '.join(kind.__struct_fields__)}"
        )
    values = {}
    for spelling, value in entry.items():
        if (name := str(spelling).lower().replace("-", "_")) not in kind.__struct_fields__:
            raise unknown_name_error("setting", str(spelling), kind.__struct_fields__, where)
        is_word = name in _WORDS and isinstance(value, str)
        values[name] = value.strip().lower() if is_word else _plain(value)
    try:
        return dict(msgspec.to_builtins(msgspec.convert(values, kind, strict=False)))
    except msgspec.ValidationError as error:
        cause, _, path = str(error).partition(" - at `$.")
        name = re.match(r"\w*", path)[0]  # type: ignore[index]
        what = f"{name} cannot be {values[name]!r:.40} ({cause})" if name else cause
        raise InputError(f"{where}: {what}; check the manual's list of settings") from None


def _plain(value: Any) -> Any:
    """TOML has dates, and a caller may give NumPy's numbers."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    return value.item() if isinstance(value, np.generic) else value


def _override(entry: Any) -> Override:
    override = checked(entry, _File, "files")
    if "columns" in override:
        override["columns"] = _as_texts(checked(override["columns"], _Columns, "columns"), COLUMNS)
    for name, channel in override.get("channels", {}).items():
        override["channels"][name] = _as_texts(
            checked(channel, _Channel, f"channels.{name}"), ["units"]
        )
    if "time_unit" in override:
        override["time_unit"] = TIME_UNITS.get(override["time_unit"], override["time_unit"])
    return _as_texts(override, ["match", *KEYS])


def _as_texts(override: Override, names: Collection[str]) -> Override:
    """An id may be written as a number."""
    return {n: str(value).strip() if n in names else value for n, value in override.items()}


_WORDS = ("signal", "site", "time_unit", "date_order", "encoding", "rows", "method", "polarity")
_Text = str | int | UnsetType
_Number = Annotated[float, Meta(ge=-1e300, le=1e300)]
_Rate = Annotated[float, Meta(gt=0, le=HIGHEST_FS)]
_Columns = msgspec.defstruct("_Columns", [(name, _Text, UNSET) for name in COLUMNS])


_TimeUnit: Any = Literal[tuple(TIME_UNITS)] | Annotated[float, Meta(gt=0, le=TIME_UNITS["d"])]


class _Channel(Struct):
    signal: Literal[(*SIGNALS, ECG, "other")] | UnsetType = UNSET  # type: ignore[valid-type]
    site: Literal[tuple(SITES)] | UnsetType = UNSET  # type: ignore[valid-type]
    fs: _Rate | UnsetType = UNSET
    units: _Text = UNSET
    scale: _Number | UnsetType = UNSET
    offset: _Number | UnsetType = UNSET
    missing: _Number | UnsetType = UNSET

    def __post_init__(self) -> None:
        if self.scale == 0:
            raise ValueError("scale cannot be 0, which would leave no signal")


class _File(Struct):
    match: _Text = UNSET
    fs: _Rate | UnsetType = UNSET
    start: str | UnsetType = UNSET
    encoding: str | UnsetType = UNSET
    date_order: Literal[DATE_ORDERS] | UnsetType = UNSET  # type: ignore[valid-type]
    rows: Literal[ROWS] | UnsetType = UNSET  # type: ignore[valid-type]
    clock_was_set: bool | UnsetType = UNSET
    time_unit: _TimeUnit | UnsetType = UNSET
    subject: _Text = UNSET
    stay: _Text = UNSET
    bed: _Text = UNSET
    columns: dict[str, Any] | UnsetType = UNSET
    channels: dict[str, Any] | UnsetType = UNSET

    def __post_init__(self) -> None:
        if self.encoding is not UNSET:
            try:
                b"0".decode(self.encoding, "replace")
            except LookupError:
                raise ValueError(f"{self.encoding!r:.40} is no encoding, such as cp1250") from None
        if self.start is UNSET:
            return
        try:
            self.start = datetime.datetime.fromisoformat(self.start).isoformat()
        except ValueError:
            raise ValueError(
                f"start cannot be {self.start!r:.40}, which is no time such as 2024-03-01 14:00"
            ) from None
