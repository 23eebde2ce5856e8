"""How stored numbers become a signal's values, by the attributes that come with them."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.methods.waveform.units import mmhg_per_unit
from bsdtw_dask.readers.channels import kind_of
from bsdtw_dask.readers.recording import Samples
from bsdtw_dask.readers.tables.names import match_key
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
USUAL_PRESSURES, LEAST_PULSE = (25.0, 200.0), 10.0
"""mmHg."""


class Scaling(NamedTuple):
    """What to do to the numbers of one signal."""

    coding: Coding | None = None
    missing: tuple[float, ...] = ()
    evidence: str = ""
    offset: float = 0.0
    """It is added last. CF says so, and another order would round otherwise than xarray does."""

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


def unknown_scaling(signal: str, names: list[str]) -> list[str]:
    """A notice, if there are any such names."""
    notice = (
        f"{signal} has {', '.join(names)}, which may be its scaling and is not applied; a settings "
        "file can state the scale and the offset"
    )
    return [notice] if names else []


def two_points(lowest: float, highest: float, low: float, high: float) -> Coding | None:
    """The coding by which two stored numbers are two values; None if they do not say."""
    if not math.isfinite(lowest + highest + low + high) or lowest == highest or low == high:
        return None
    return Coding(lowest - low * (highest - lowest) / (high - low), high - low, highest - lowest)


def codings_of(terms: Mapping[str, float]) -> list[Coding]:
    """What some terms may mean, the likeliest first.

    A gain divides, as in WFDB and CCDEF. Beside an offset it multiplies, as in Vital Recorder.
    """
    points = (terms.get(term, math.nan) for term in ("lowest", "highest", "low", "high"))
    if calibrated := two_points(*points):
        return [calibrated]
    baseline, offset = terms.get("baseline", 0.0), terms.get("offset", 0.0)
    gain, scale = terms.get("gain") or 1.0, terms.get("scale") or 1.0
    ratios = [(scale, gain), (scale * gain, 1.0) if gain != 1 else (1.0, scale)]
    ratios = ratios[::-1] if offset and gain != 1 else ratios
    codings = [Coding(baseline - offset * below / above, above, below) for above, below in ratios]
    codings += [Coding(baseline + sign * offset, *r) for r in ratios for sign in (1, -1) if offset]
    return [] if codings[0] == Coding() else list(dict.fromkeys(codings))


def scaling_of(
    name: str,
    units: str,
    attributes: Mapping[str, Any],
    first: Callable[[], Any],
    notices: list[str],
) -> Scaling:
    """By a signal's attributes. `first` reads its first numbers."""
    terms, used, unknown, markers = dict[str, float](), [], [], list[float]()
    for key, value in attributes.items():
        term, number = term_of(key), _number(value)
        if match_key(key) == "resolution" and number in range(8, 33):  # in bits
            continue
        if term == "missing" and number is not None:
            markers += [number] if math.isfinite(number) else []
            used += [f"{key} = {number:g}"] if math.isfinite(number) else []
        elif term and number is not None and term not in terms:
            terms[term] = number
            used.append(f"{key} = {number:g}")
        elif looks_like_scaling(key):
            unknown.append(key)
    notices += unknown_scaling(name, unknown)
    terms = {term: number for term, number in terms.items() if math.isfinite(number)}
    stated = Scaling(None, tuple(markers), ", ".join(used))
    if terms and attributes.keys() >= {_CF_NAMES.get(term) for term in terms}:
        coding = Coding(scale=terms.get("scale") or 1.0)
        return stated._replace(coding=coding, offset=terms.get("offset", 0.0))
    return likeliest(name, units, stated, codings_of(terms), first, notices)


def likeliest(
    name: str,
    units: str,
    stated: Scaling,
    codings: list[Coding],
    first: Callable[[], Any],
    notices: list[str],
) -> Scaling:
    """Writers use these words in several ways. For an arterial line, its level says which."""
    if not codings:
        return stated
    stored = np.asarray(first())
    known = stored[~np.isnan(stated(stored))]
    choices = [stated._replace(coding=coding) for coding in codings]
    if (known != known.round()).any() or codings[0][1:] == Coding()[1:]:
        choices.insert(0, stated)  # fractions have been scaled, and a lone offset may be a time
    chosen, mmhg = choices[0], mmhg_per_unit(units or "mmHg")
    if kind_of(name, units) == "abp" and mmhg and len(known):
        chosen = next((one for one in choices if _is_arterial(mmhg * one(known))), chosen)
    if chosen.coding != codings[0]:
        how = "taken in the sense that gives a pressure" if chosen.coding else "not applied"
        notices.append(
            f"{name} has {stated.evidence}, which by its numbers is {how}; a settings file can "
            "state the scale and the offset"
        )
    return chosen


def _is_arterial(values: Samples) -> bool:
    """A line that is open to the air is not, at any scale, since it has no pulse."""
    low, middle, high = np.percentile(values, [10, 50, 90])
    return bool(USUAL_PRESSURES[0] < middle < USUAL_PRESSURES[1] and high - low > LEAST_PULSE)


def _number(value: Any) -> float | None:
    try:
        return float(np.asarray(value).item())
    except (ValueError, TypeError):
        return None
