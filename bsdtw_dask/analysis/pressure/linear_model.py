"""Linear models of the change in pressure, fitted from sums and kept as JSON."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bsdtw_dask.analysis.pressure.rows import TARGETS, term_count
from bsdtw_dask.errors import InputError
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.names import WARPS
from bsdtw_dask.storage.location import Location, PathLike

NOTICE = "For research only, not for clinical decisions."
FORMAT, FORMAT_VERSION = "bsdtw-pressure-model", 1
LARGEST_FILE = 2**20
RIDGES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)
"""As shares of each term's own sum of squares. The least always applies, since a deviation and
its logarithm are nearly the same column."""
FOLDS = 10


@dataclass
class NormalEquations:
    """All that least squares needs to know of some rows."""

    terms: Doubles
    cross: Doubles

    @classmethod
    def of(cls, terms: Doubles, changes: Doubles) -> "NormalEquations":
        """Build them from rows of terms, and the changes in pressure since calibration."""
        return cls(terms.T @ terms, terms.T @ changes)

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(self.terms + other.terms, self.cross + other.cross)

    def solve(self, ridge: float) -> Doubles:
        """A column of coefficients for each target."""
        scales = np.sqrt(np.diag(self.terms))[:, None] + 1e-30
        system = self.terms / scales / scales.T + ridge * np.eye(len(scales))
        return np.linalg.solve(system, self.cross / scales) / scales

    def misfit(self, coefficients: Doubles) -> float:
        """The squared error, less that of holding the calibration value."""
        return float((coefficients * (self.terms @ coefficients - 2 * self.cross)).sum())


def solve(subjects: Sequence[NormalEquations], regularise: bool) -> tuple[Doubles, float]:
    """The coefficients, and their ridge: the best for subjects left out in turn, if regularised."""
    count = min(FOLDS, len(subjects))
    folds = [sum(subjects[i + FOLDS :: FOLDS], subjects[i]) for i in range(count)]
    ridge = RIDGES[0]
    if regularise and len(folds) > 1:
        rests = [[fold for fold in folds if fold is not held] for held in folds]
        pairs = [(held, sum(rest[1:], rest[0])) for held, rest in zip(folds, rests, strict=True)]
        ridge = min(RIDGES, key=lambda r: sum(held.misfit(rest.solve(r)) for held, rest in pairs))
    return sum(folds[1:], folds[0]).solve(ridge), ridge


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
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{where}: it is not a pressure model ({error}); `bsdtw pressure fit` makes one"
        ) from None
    if later:
        raise InputError(f"{where}: it is from a later release; upgrade bsdtw-dask")
    return content, coefficients
