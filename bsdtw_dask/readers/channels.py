"""Recognising channels by name, and choosing among them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.waveform.units import is_no_pulse, is_slope, mmhg_per_unit
from bsdtw_dask.names import (
    ECG,
    LOWEST_FS,
    OTHER_PPG,
    PULMONARY,
    PULSE_SIGNALS,
    SIGNALS,
    SYSTEMIC,
    VENOUS,
    kind_and_site,
    signal_name,
)

_NUMERIC_WORDS = (
    "hr pr rate sys dia mean sbp dbp mbp map nibp nbp nbps nbpd nbpm ppv pi pvi sat perf "
    "systolic diastolic temp ibi"
)
_WORDS = {
    # In order of precedence: PLETH_HR is a numeric, and "ECG II" is not told by its last word.
    "other": f"{_NUMERIC_WORDS} quality peaks label event events status resp rsp respiration co "
    "icp lap eeg emg eog eda gsr acc accel accelerometer gyro mag awp flow sv so bis ambient cran",
    "ppg": "pleth ppg bvp plethysmogram plethysmograph plethysmography photoplethysmogram plet",
    "abp": "abp art arterial aobp ao ibp bp fem uap bap fiap",
    "ipg": "ipg bioz impedance icg dzdt dz",
    "ecg": "ecg ekg i ii iii avr avl avf v mcl mlii",
}
KINDS = {kind: frozenset(words.split()) for kind, words in _WORDS.items()}
_SITES = {
    PULMONARY: {"pap", "pulm", "pulmonary", "pulmonal"},
    VENOUS: {"cvp", "rap", "uvp", "zvd", "ven", "venous"},
    SYSTEMIC: KINDS["abp"] - {"ibp"},
}
"""In order of precedence, since a pulmonary artery is an artery. Any line may be called IBP."""
_WEAK = {"tags", "respiratory", "breathing", "belt", "trigger", "marker", "temperature", "battery"}
_WEAK |= {"pa", "lv", "lvp", "rv", "rvp", "ra", "la", "iap", "pcwp", "cuff", "airway", "paw"}
"""These say that a channel is no pulse only if no other word says more, unlike in `PPG cuff`."""
_DESCRIBING = "red ir green blue left right finger ear wrist lead pressure pulse spo wave signal"
_PLAIN_WORDS = _WEAK.union(*KINDS.values(), *_SITES.values(), _DESCRIBING.split())
_GE_LINE = re.compile(r"(AR|FE|PA|CV|RA)\d")
_GE_NAMES = {"AR": "ART", "FE": "FEM", "PA": "PAP", "CV": "CVP", "RA": "RAP"}
NUMERICS_GROUP = re.compile(r"^(numerics|vitals|vitalsigns|trends)/(.*/)?", re.I)
"""The groups in which a tree of arrays keeps them."""
_SATURATION = re.compile(r"s[pa]_?[o0][2₂]", re.I)
_ACCELEROMETER = re.compile(
    r"(?<![a-z])(acc(el(eration|erometer)?)?_?[xyz]?|a[xyz])(?![a-z])", re.I
)
MAX_LEADS = 3
_LEAD_II = re.compile(r"(?<![a-z])(ml)?ii(?![a-z])", re.I)
_DERIVED = re.compile(r"time|stamp|count|status|gyro", re.I)


def kind_of(name: str, units: str = "") -> str:
    """A pulse signal, "ecg", "other" or "unknown", whatever the case, padding or vendor prefix."""
    kind = _kind_by_name(name)
    if kind in ("abp", "unknown") and is_no_pulse(units):
        return "other"
    return "abp" if kind in PULSE_SIGNALS and is_blood_pressure(units) else kind


def is_blood_pressure(units: str) -> bool:
    """Whether the units are mmHg or kPa. Airway pressures and weather have other units."""
    return mmhg_per_unit(units) in (1, mmhg_per_unit("kPa"))


def _words(name: str) -> set[str]:
    name = unicodedata.normalize("NFKC", name)  # such as the wide letters of East Asian text
    if line := _GE_LINE.fullmatch(name.rpartition("/")[2]):
        name = _GE_NAMES[line[1]]
    plain = re.sub(r"WaveExport|[(\[][^()\[\]]*[)\]]", " ", name, flags=re.IGNORECASE)
    humps = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain)
    return set(re.findall(r"[a-z]+", f"{plain} {humps}".lower()))


@lru_cache(1024)  # the files of an archive repeat a few names
def _kind_by_name(name: str) -> str:
    words = _words(name)
    if is_accelerometer(name) or re.search(r"(?i)(pleth|ppg)\W?_?s[pa]o2", name):
        return "other"
    if words == {"hr"}:  # at a waveform's rate, it may name the sensor and not its reading
        return "unknown"
    kinds = [kind for kind, known in KINDS.items() if words & known]
    if (words & _WEAK and not kinds) or site_of(name) in (PULMONARY, VENOUS):
        return "other"
    return kinds[0] if kinds else "unknown"


@lru_cache(1024)
def site_of(name: str) -> str:
    """Where a pressure of this name is measured; empty if the name does not say."""
    words = _words(name)
    return next((site for site, known in _SITES.items() if words & known), "")


def is_plain_name(name: str) -> bool:
    """Whether it says what a channel is and nothing else, as in `PLETH_2` or `ECG II`."""
    words, digits = re.findall(r"[^\W\d_]+", name.lower()), re.findall(r"\d", name)
    return bool(words) and _PLAIN_WORDS.issuperset(words) and len(digits) <= 1


def is_saturation(name: str) -> bool:
    """Whether it is called as an oxygen saturation is. Some monitors call their pleth so too."""
    return bool(_SATURATION.search(name))


def is_numeric(name: str) -> bool:
    """Whether it is called as a monitor's own numbers are, such as HR or NBPSys."""
    is_level = re.search(r"(?<![A-Za-z])(ABP|ART|PAP|CVP)[-_ ]?[sdmSDM](?![A-Za-z])", name)
    return bool(
        _words(name) & {*_NUMERIC_WORDS.split(), "rr", "etco"} or is_saturation(name) or is_level
    )


def is_accelerometer(name: str) -> bool:
    """Whether a channel, or a file, is named as one."""
    return bool(_ACCELEROMETER.search(name)) and not _DERIVED.search(name)


def units_of(name: str, units: str) -> str:
    """A channel's units, made to say so if its name is that of an impedance's slope."""
    named = re.search(r"(?<![a-z])(icg|dz[\W_]?dt)(?![a-z])", name.lower())
    return f"{units or 1}/s" if named and not is_slope("ipg", units) else units


class ChannelInfo(NamedTuple):
    """A channel that can be selected."""

    name: str
    fs: float
    kind: str
    units: str = ""
    stated_site: str = ""

    @property
    def site(self) -> str:
        """Where it was measured, if it is a pressure and the settings or its name say."""
        return self.stated_site or site_of(self.name)

    @property
    def assumed_kind(self) -> str:
        """Its kind if it is a pulse and its name does not say which."""
        is_line = self.site and not is_no_pulse(self.units)
        return "abp" if is_blood_pressure(self.units) or is_line else "ppg"


def _lines_at(site: str, available: Sequence[ChannelInfo], among: Iterable[int]) -> list[int]:
    lines = [i for i in among if available[i].site == site and not is_no_pulse(available[i].units)]
    return [i for i in lines if not is_numeric(available[i].name)]


class NothingSelected(InputError):  # noqa: N818 - it is no error of the file's
    """The recording can be read, but holds no channel that was asked for."""


@dataclass(frozen=True)
class Selection:
    """The options `--channel` and `--signal`."""

    channels: tuple[str, ...] = ()
    signal: str | None = None
    pulses_only: bool = True
    ecg: bool = False
    """Take the ECG too: the leads that are named, or else any, with lead II first."""

    @classmethod
    def of(
        cls,
        channel: str | Iterable[str] | None,
        signal: str | None,
        pulses_only: bool,
        ecg: bool = False,
    ) -> "Selection":
        """Check and normalise the options as a user gave them."""
        if signal is not None and signal.lower() not in SIGNALS:
            raise InputError(f"there is no signal {signal!r}; choose from {', '.join(SIGNALS)}")
        channels = [channel] if isinstance(channel, str) else sorted(channel or ())
        return cls(tuple(channels), signal and signal.lower(), pulses_only, ecg)

    @property
    def kind(self) -> str:
        """The engine's name for its signal; empty if it has none."""
        return kind_and_site(self.signal or "")[0]

    @property
    def site(self) -> str:
        """The site that its signal states, as "pap" does; or else empty."""
        return kind_and_site(self.signal or "")[1]

    def apply(self, available: Sequence[ChannelInfo], notices: list[str]) -> dict[int, str]:
        """The index and the kind of each channel to take."""
        kinds = {index: one.kind for index, one in enumerate(available) if one.fs >= LOWEST_FS}
        leads = self.leads(available)
        if self.channels:
            kinds = {i: kind for i, kind in kinds.items() if i not in leads}
            kinds = {i: kind for i, kind in kinds.items() if self._names(available[i].name)}
        unknown = [index for index, kind in kinds.items() if kind == "unknown"]
        has_pulse = any(kind in PULSE_SIGNALS for kind in kinds.values())

        assumed: list[int] = []
        if self.channels and self.signal:
            assumed = list(kinds)
        elif self.channels and self.pulses_only:
            assumed = [index for index, kind in kinds.items() if kind not in PULSE_SIGNALS]
        elif self.site and (lines := _lines_at(self.site, available, kinds)):
            assumed = lines
        elif len(unknown) == 1 and not has_pulse and (self.signal or len(kinds) == 1):
            assumed = unknown
        elif not has_pulse and (self.signal == "abp" or (self.pulses_only and not self.signal)):
            assumed = _lines_at(PULMONARY, available, kinds)
        for index in assumed:
            kinds[index] = self.kind or available[index].assumed_kind
            site = available[index].site
            if kinds[index] == "abp" and site in (PULMONARY, VENOUS) and not self.site:
                notices.append(
                    f"{available[index].name!r} is a {site} pressure, so its signal is "
                    f"{signal_name('abp', site)}"
                )
            elif not self.signal:
                taken = f"{available[index].name!r} is taken as {kinds[index].upper()}"
                notices.append(f"{taken}; --signal says otherwise")

        if self.site:
            kinds = {index: kinds[index] for index in assumed}
        elif self.signal or self.pulses_only:
            wanted = [self.signal] if self.signal else PULSE_SIGNALS
            kinds = {index: kind for index, kind in kinds.items() if kind in wanted}
        kinds |= dict.fromkeys(leads, ECG)
        if not kinds:
            raise NothingSelected(self.explain_no_match(available))
        return kinds

    def after_intake(self) -> "Selection":
        """The selection for a cohort whose channels this one has already chosen."""
        return Selection(pulses_only=False, ecg=self.ecg)

    def leads(self, available: Sequence[ChannelInfo]) -> list[int]:
        """The ECG lead to take, if any, and then those that may stand in for it."""
        leads = [i for i, one in enumerate(available) if one.kind == ECG and one.fs >= LOWEST_FS]
        leads = [i for i in leads if self._names(available[i].name)] or leads
        leads.sort(key=lambda i: not _LEAD_II.search(available[i].name))
        return leads[:MAX_LEADS] if self.ecg else []

    def with_motion_channels(
        self, available: Sequence[ChannelInfo], kinds: dict[int, str]
    ) -> dict[int, str]:
        """What `apply` took, and what helps a PPG in motion: an accelerometer and other PPGs."""
        waveforms = {i: one for i, one in enumerate(available) if one.fs >= LOWEST_FS}
        axes = {i: one.kind for i, one in waveforms.items() if is_accelerometer(one.name)}
        if not axes or "ppg" not in kinds.values():
            return kinds
        helpers = {i: OTHER_PPG for i, one in waveforms.items() if one.kind == "ppg"}
        return dict(sorted((helpers | axes | kinds).items()))

    def explain_no_match(self, available: Sequence[ChannelInfo]) -> str:
        """Say what was looked for, and what there is."""
        wanted = " or ".join(map(repr, self.channels)) or (self.signal or "pulse").upper()
        held = ", ".join(f"{one.name} ({one.fs:g} Hz)" for one in available[:24]) or "no waveform"
        kinds = [(one.kind, kind_of(one.name, one.units)) for one in available]
        if kinds == [("other", "unknown")]:
            return f"its only signal, {held}, does not look like a pulse; if it is, pass --signal"
        return (
            f"it has no {wanted.replace('PULSE', 'pulse')} channel of {LOWEST_FS:g} Hz or more, "
            f"but {held}; choose one with --channel and --signal"
        )

    def _names(self, name: str) -> bool:
        spellings = {name.casefold(), name.rpartition("/")[2].casefold()}
        return any(wanted.strip(", ").casefold() in spellings for wanted in self.channels)
