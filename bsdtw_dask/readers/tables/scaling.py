"""How stored numbers become a signal's values, by the attributes that come with them."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.methods.waveform.units import COUNTS, mmhg_per_unit
from bsdtw_dask.readers.recording import Samples
from bsdtw_dask.readers.tables.names import match_key
from bsdtw_dask.readers.tables.numbers import number_in
from bsdtw_dask.storage.signals.coding import Coding, as_values

_TERMS = {
    "gain": "(adc)?gain|divisor",
    "scale": "scal(e|ing)(factor)?|slope|multiplier|conversion(factor)?|resolution|lsb",
    "baseline": "(adc)?(baseline|zero)|base",
    "offset": "(add)?offset|intercept",
    "missing": "(nan|missing|fill|invalid|nodata|null)(val(ue)?)?(marker)?",
    "lowest": "digitalmin(imum)?|calibrationscaledlower",
    "highest": "digitalmax(imum)?|calibrationscaledupper",
    "low": "physicalmin(imum)?|calibrationabslower",
    "high": "physicalmax(imum)?|calibrationabsupper",
}
_CF_NAMES = {"scale": "scale_factor", "offset": "add_offset"}
"""These have a specification, so they are taken at their word."""
_LIKE_SCALING = re.compile(
    "gain|scal(e|ing)|offset|calib|^cal$|factor|resolution|slope|lsb|zero|multipl|divis|sensitiv"
    "|per(count|bit|unit|step)|(counts|bits)per|exponent"
)
_HARMLESS = re.compile("time|utc|zone|clock|byte|date|bits$|^scale(lower|upper)$|type$")
_TWO_POINTS = ("lowest", "highest", "low", "high")
_NEUTRAL = {"gain": 1, "scale": 1, "baseline": 0, "offset": 0}


class Scaling(NamedTuple):
    """What to do to the numbers of one signal."""

    coding: Coding | None = None
    missing: tuple[float, ...] = ()
    evidence: str = ""
    offset: float = 0.0
    """It is added last. CF says so, and another order would round otherwise than xarray does."""
    is_settled: bool = True
    """Without this, nothing says how the numbers become values, and so they are no pressures."""

    def units_of(self, stated: str) -> str:
        """Those of its values, given what the file says."""
        return stated if self.is_settled or (stated and not mmhg_per_unit(stated)) else COUNTS

    @property
    def as_coding(self) -> Coding | None:
        """The same in a coding alone, to within rounding."""
        if not (self.coding and self.offset):
            return self.coding
        return self.coding._replace(baseline=-self.offset / self.coding.scale)

    def __call__(self, stored: Any) -> Samples:
        """The values, with NaN where they are missing."""
        return as_values(np.asarray(stored), self.coding, self.offset, self.missing)


def term_of(name: str) -> str:
    """What an attribute or a column of this name says of the scale; empty if nothing."""
    return next((term for term, p in _TERMS.items() if re.fullmatch(p, match_key(name))), "")


def looks_like_scaling(name: str) -> bool:
    """Whether it may say something of the scale."""
    return bool(_LIKE_SCALING.search(key := match_key(name)) and not _HARMLESS.search(key))


def unsettled(signal: str, names: list[str]) -> list[str]:
    """A notice, if there are any such names."""
    notice = (
        f"{signal} has {', '.join(names)}, which may be its scaling and is not applied; for "
        "pressures, state the scale and the offset in a settings file"
    )
    return [notice] if names else []


def two_points(lowest: float, highest: float, low: float, high: float) -> Coding | None:
    """The coding by which two stored numbers are two values; None if they do not say."""
    if not math.isfinite(lowest + highest + low + high) or lowest == highest or low == high:
        return None
    return Coding(lowest - low * (highest - lowest) / (high - low), high - low, highest - lowest)


def by_terms(terms: Mapping[str, float], stored: Callable[[], Samples]) -> Scaling:
    """What some terms say of the `stored` numbers. How plausible the values look plays no part.

    A gain divides, as in WFDB and CCDEF. Beside an offset it multiplies, as in Vital Recorder.
    """
    if "gain" in terms and "offset" in terms and terms.keys().isdisjoint(["scale", "baseline"]):
        terms = {"scale" if term == "gain" else term: number for term, number in terms.items()}
    telling = {term for term, number in terms.items() if number != _NEUTRAL.get(term)}
    if not telling:
        return Scaling()
    coding = two_points(*(terms.get(term, math.nan) for term in _TWO_POINTS))
    is_of_counts = bool(coding) or "baseline" in terms
    if has_fractions(stored()):  # these are no counts, but any other factor may still be due
        return Scaling(is_settled=is_of_counts)
    gain, scale, baseline, offset = (terms.get(term, one) for term, one in _NEUTRAL.items())
    if not coding and telling <= {"gain", "baseline"} and gain and (is_of_counts or gain > 1):
        coding = Coding(baseline, gain=gain)
    elif (
        not coding and scale and telling in ({"scale"}, {"scale", "offset"}, {"scale", "baseline"})
    ):
        coding = Coding(baseline - offset / scale, scale)
    return Scaling(coding, is_settled=bool(coding))


def has_fractions(samples: Samples) -> bool:
    """Whether any that is known is no whole number."""
    return bool((np.abs(samples - samples.round()) > 0).any())


def scaling_of(
    name: str, attributes: Mapping[str, Any], first: Callable[[], Any], notices: list[str]
) -> Scaling:
    """By a signal's attributes. `first` reads its first numbers."""
    terms, used, unknown, markers = dict[str, float](), [], [], list[float]()
    for key, value in attributes.items():
        value = np.ravel(value)[0] if isinstance(value, np.ndarray) and value.size == 1 else value
        term, number = term_of(key), number_in(value)
        if match_key(key) == "resolution" and number in range(8, 33):  # in bits
            continue
        if term and math.isfinite(number) and terms.get(term, number) == number:
            markers += [number] if term == "missing" else []
            terms |= {term: number} if term != "missing" else {}
            used.append(f"{key} = {number:g}")
        elif looks_like_scaling(key) and number not in (0, 1) and re.search(r"\d", str(value)):
            unknown.append(key)
    stated = Scaling(missing=tuple(markers))
    if terms and attributes.keys() >= {_CF_NAMES.get(term) for term in terms}:
        found = Scaling(Coding(scale=terms.get("scale") or 1.0), offset=terms.get("offset", 0.0))
    else:
        found = by_terms(terms, lambda: stated(first()))
    notices += unsettled(name, unknown + ([] if found.is_settled else used))
    is_settled = found.is_settled and not unknown
    return found._replace(missing=stated.missing, evidence=", ".join(used), is_settled=is_settled)
