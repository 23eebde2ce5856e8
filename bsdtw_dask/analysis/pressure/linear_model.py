"""Linear models of the change in pressure, fitted from sums and kept as JSON."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from bsdtw_dask.analysis.pressure.rows import TARGETS, term_count
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.names import WARPS

NOTICE = "For research only, not for clinical decisions."
BASELINE = "hold_calibration"
FORMAT, FORMAT_VERSION = "bsdtw-pressure-model", 1
LARGEST_FILE = 2**20
RIDGES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)
"""As shares of each term's own sum of squares. The least always applies, since a deviation and
its logarithm are nearly the same column."""
FOLDS = 10
CONFIDENCE = 0.95
"""With which a t-test over the folds must show that a regularised model beats holding."""


@dataclass
class NormalEquations:
    """All that least squares needs to know of some rows."""

    terms: Doubles
    cross: Doubles
    squares: Doubles
    """Of each target's changes: the squared error of holding the calibration value."""
    rows: int

    @classmethod
    def of(cls, terms: Doubles, changes: Doubles) -> "NormalEquations":
        """Build them from rows of terms, and the changes in pressure since calibration."""
        return cls(terms.T @ terms, terms.T @ changes, (changes**2).sum(axis=0), len(changes))

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return NormalEquations(*(own + more for own, more in pairs))

    def solve(self, ridge: float) -> Doubles:
        """A column of coefficients for each target."""
        scales = np.sqrt(np.diag(self.terms))[:, None] + 1e-30
        system = self.terms / scales / scales.T + ridge * np.eye(len(scales))
        return np.linalg.solve(system, self.cross / scales) / scales

    def products(self, coefficients: Doubles) -> Doubles:
        """Two rows of sums for each target: estimate times change, and estimate squared."""
        return (coefficients * np.array([self.cross, self.terms @ coefficients])).sum(axis=1)


def solve(subjects: Sequence[NormalEquations], regularise: bool) -> tuple[Doubles, float]:
    """The coefficients, and their ridge.

    If regularised, subjects left out in turn choose the ridge, and how far each target's estimates
    are shrunk toward the calibration value. That is all the way, unless they clearly gain.
    """
    if not regularise or len(subjects) < 2:
        return _total(subjects).solve(RIDGES[0]) * (not regularise), RIDGES[0]
    splits = [(_total(held), _total(rest)) for held, rest in _splits(subjects)]
    tried = {ridge: _shrunk_gains(splits, ridge) for ridge in RIDGES}
    ridge = max(RIDGES, key=lambda one: tried[one][1].sum())
    shares, gains = tried[ridge]
    standard_errors = gains.std(axis=0, ddof=1) / np.sqrt(len(gains))
    convincing = gains.mean(axis=0) > stdtrit(len(gains) - 1, CONFIDENCE) * standard_errors
    return _total(subjects).solve(ridge) * shares * convincing, ridge


def _shrunk_gains(
    splits: list[tuple[NormalEquations, NormalEquations]], ridge: float
) -> tuple[Doubles, Doubles]:
    """The best share of each target's estimates to keep, and what each fold then gains."""
    agreement, size = np.stack([held.products(rest.solve(ridge)) for held, rest in splits], axis=1)
    shares = np.clip(agreement.sum(axis=0) / (size.sum(axis=0) + 1e-30), 0, 1)
    return shares, shares * (2 * agreement - shares * size)


def cross_validate(subjects: Sequence[NormalEquations], regularise: bool) -> dict[str, Any]:
    """Each target's root mean square error for subjects left out, and that of holding, in mmHg."""
    if len(subjects) < 2:
        return {}
    whole = _total(subjects)
    agreement, size = sum(
        (_total(held).products(solve(rest, regularise)[0]) for held, rest in _splits(subjects)),
        np.zeros((2, len(TARGETS))),
    )
    squares = np.maximum([whole.squares - 2 * agreement + size, whole.squares], 0)
    errors = np.sqrt(squares / whole.rows).round(2).T.tolist()
    return {name: {"model": a, BASELINE: b} for name, (a, b) in zip(TARGETS, errors, strict=True)}


def _splits(
    subjects: Sequence[NormalEquations],
) -> Iterator[tuple[Sequence[NormalEquations], Sequence[NormalEquations]]]:
    for fold in range(min(FOLDS, len(subjects))):
        yield subjects[fold::FOLDS], [one for i, one in enumerate(subjects) if i % FOLDS != fold]


def _total(subjects: Sequence[NormalEquations]) -> NormalEquations:
    return sum(subjects[1:], subjects[0])


def poor_targets(model: dict[str, Any]) -> list[str]:
    """The pressures for which it only holds the calibration value, or did no better than that."""
    errors = model.get("rmse")
    return [
        name
        for name in TARGETS
        if not any(model["coefficients"][name])
        or (errors and errors[name]["model"] >= errors[name][BASELINE])
    ]


def caution(model: dict[str, Any]) -> str:
    """Why its estimates should not be trusted over the calibration value; empty if they may be."""
    if not (errors := model.get("rmse")):
        return "this model was not cross-validated, which needs two subjects or more"
    poor = [
        f"{name} {errors[name]['model']:.1f} against {errors[name][BASELINE]:.1f}"
        for name in poor_targets(model)
    ]
    listed = f"(root mean square error in mmHg: {', '.join(poor)})"
    return f"this model was no better than holding the calibration value {listed}" if poor else ""


def to_json(coefficients: Doubles, **about: Any) -> dict[str, Any]:
    """A model as its file holds it."""
    columns = dict(zip(TARGETS, coefficients.T.tolist(), strict=True))
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "notice": NOTICE,
        **about,
        "coefficients": columns,
    }


def load(model: dict[str, Any] | PathLike) -> tuple[dict[str, Any], Doubles]:
    """A checked model, from a file or as `to_json` gave it, and its coefficients."""
    where = "the model" if isinstance(model, dict) else Location.of(model)
    try:
        content: Any = (
            json.loads(where.read(0, LARGEST_FILE)) if isinstance(where, Location) else model
        )
        if content["format"] != FORMAT:
            raise ValueError("another format")
        later = content["format_version"] > FORMAT_VERSION
        if not later:
            coefficients = np.array([content["coefficients"][n] for n in TARGETS], np.float64).T
            terms = term_count(bool(content["beat_features"]), bool(content.get("arrival_time")))
            valid = coefficients.shape == (terms, len(TARGETS)) and np.isfinite(coefficients).all()
            if not (valid and content["warp"] in WARPS and content["signal"] in ("ppg", "ipg")):
                raise ValueError("its values are damaged")
            caution(content)  # it reads the errors, which may be damaged too
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{where}: it is not a pressure model ({error}); `bsdtw pressure fit` makes one"
        ) from None
    if later:
        raise InputError(f"{where}: it is from a later release; upgrade bsdtw-dask")
    return content, coefficients
