"""Every feature of a beat, declared once: its name, unit, formula and family.

The families and their sizes are those of Pal et al. (2025), and the 25 features of their Table 3
keep their names. Their supplement was not available, so the other members are defined here.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bsdtw_dask.errors import unknown_name_error
from bsdtw_dask.kernels.jit import Doubles, Floats
from bsdtw_dask.methods.features.contours import COLUMNS, MARGIN_SECONDS, Contours
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.waveform.times import split_by_time

BLOCK_SECONDS = 600.0
"""Beats are measured this much signal at a time, which keeps their segments in the cache."""
_SEGMENTS = list(combinations(("SPO", "SPP", "DN", "DPP", "DPE"), 2))
_TABLE_3 = (
    "SPO-Zero SPP-SPO SPP-Zero SPP-DN SPP-DPP SPP-DPE DN-Zero DN-SPO DN-DPE DPP-Zero DPP-SPO "
    "DPP-DN DPP-DPE DPE-SPO DPE-Zero"
)
_WITH_MAX_SLOPE = "MS-Zero MS-SPO SPP-MS DN-MS DPP-MS MS-DPE"
_TO_MAX_SLOPE = [("SPO", "MS"), *(("MS", last) for last in ("SPP", "DN", "DPP", "DPE"))]
FeatureFunction = Callable[[Contours], Doubles]


class Feature(NamedTuple):
    """A feature of a beat. In its unit, `x` stands for the unit of the signal."""

    name: str
    unit: str
    formula: str
    measure: FeatureFunction


def _ratio(prefix: str, top: Feature, bottom: Feature) -> Feature:
    name = f"{prefix}_{top.name.partition('_')[2]}_over_{bottom.name.partition('_')[2]}"
    formula = f"({top.formula}) / ({bottom.formula})"
    return Feature(name, "1", formula, lambda c: top.measure(c) / bottom.measure(c))


def _ratios(prefix: str, steps: dict[tuple[str, str], Feature], count: int) -> list[Feature]:
    """The first `count` ratios between steps from point to point that say something new.

    A reciprocal does not. Nor, since steps add up, does a second ratio among three points.
    """
    ratios: dict[object, Feature] = {}
    for later, bottom in enumerate(steps):
        for top in list(steps)[:later]:
            points = frozenset(top + bottom)
            key = points if len(points) == 3 else (top, bottom)
            ratios.setdefault(key, _ratio(prefix, steps[top], steps[bottom]))
    return list(ratios.values())[:count]


def _level(
    reference: str, first: str = "", last: str = ""
) -> tuple[str, Callable[[Contours], Doubles | float]]:
    """What a height is measured from, as a formula's tail and as a measure."""
    if reference == "Zero":
        return "", lambda c: 0.0
    if reference == "Mean":
        return " - mean(x, SPO, DPE)", lambda c: c.statistic("mean", "SPO", "DPE")
    if reference == "Chord":
        return f" - (x({first}) + x({last})) / 2", lambda c: (c.value(first) + c.value(last)) / 2
    return f" - x({reference})", lambda c: c.value(reference)


def _amplitude(point: str, reference: str) -> Feature:
    text, level = _level(reference)
    return Feature(
        f"AM_{point}_wrt{reference}", "x", f"x({point}){text}", lambda c: c.value(point) - level(c)
    )


def _above_baseline(point: str) -> Feature:
    formula = f"x({point}) - baseline({point})"
    return Feature(
        f"AM_{point}_wrtBaseline", "x", formula, lambda c: c.value(point) - c.baseline(point)
    )


def _standardised(name: str, text: str, measure: FeatureFunction) -> Feature:
    def score(c: Contours) -> Doubles:
        deviation = np.sqrt(c.statistic("var", "SPO", "DPE"))
        return (measure(c) - c.statistic("mean", "SPO", "DPE")) / deviation

    return Feature(name, "1", f"({text} - mean(x, SPO, DPE)) / sd(x, SPO, DPE)", score)


def _duration(first: str, last: str, prefix: str = "D") -> Feature:
    return Feature(
        f"{prefix}_{first}_wrt{last}",
        "s",
        f"t({last}) - t({first})",
        lambda c: c.duration(first, last),
    )


def _central(prefix: str, statistic: str, first: str, last: str, reference: str) -> Feature:
    text, level = _level(reference, first, last)
    return Feature(
        f"{prefix}_{first}_{last}_wrt{reference}",
        "x",
        f"{statistic}(x, {first}, {last}){text}",
        lambda c: c.statistic(statistic, first, last) - level(c),
    )


def _rms(name: str, first: str, last: str, reference: str, order: int) -> Feature:
    text, level = _level(reference)

    def measure(c: Contours) -> Doubles:
        mean, variance = (c.statistic(which, first, last, order) for which in ("mean", "var"))
        return np.sqrt(variance + (mean - level(c)) ** 2)

    curve, unit = "x" + "'" * order, ("x", "x/s", "x/s2")[order]
    return Feature(name, unit, f"rms({curve}{text}, {first}, {last})", measure)


def _area(first: str, last: str, reference: str) -> Feature:
    mean = _central("AREA", "mean", first, last, reference)
    formula = f"({mean.formula}) * (t({last}) - t({first}))"
    return Feature(mean.name, "x s", formula, lambda c: mean.measure(c) * c.duration(first, last))


def _averages() -> Iterator[Feature]:
    for first, last in _SEGMENTS:
        for reference in ("Zero", "SPO", "SPP", "Chord"):
            yield _central("AVG", "mean", first, last, reference)


def _width(flank: str, foot: str, percent: int) -> Feature:
    formula = f"time between SPP and {percent}% of its height above {foot}"
    return Feature(f"W_{flank}_{percent}", "s", formula, lambda c: c.width(foot, percent / 100))


def _frequency() -> Iterator[Feature]:
    def harmonic(k: int) -> Iterator[Feature]:
        yield Feature(
            f"F_H{k}_amplitude", "x", f"abs(H{k})", lambda c: np.abs(c.harmonics[:, k - 1])
        )
        yield Feature(
            f"F_H{k}_phase", "rad", f"angle(H{k})", lambda c: np.angle(c.harmonics[:, k - 1])
        )

    def shares(c: Contours) -> Doubles:
        power = np.abs(c.harmonics) ** 2
        return power / power.sum(axis=1, keepdims=True)

    for k in range(1, 6):
        yield from harmonic(k)
    yield Feature(
        "F_centroid",
        "Hz",
        "mean frequency of H1 to H10, weighted by power",
        lambda c: (shares(c) * np.arange(1, 11)).sum(axis=1) / c.duration("SPO", "DPE"),
    )
    yield Feature(
        "F_entropy",
        "bit",
        "entropy of the shares of power in H1 to H10",
        lambda c: -(shares(c) * np.log2(shares(c))).sum(axis=1),
    )


def _derivative_at(point: str, order: int) -> Feature:
    formula, unit = ("x'({})", "x''({})")[order - 1].format(point), ("x/s", "x/s2")[order - 1]
    return Feature(f"D{order}_{point}", unit, formula, lambda c: c.value(point, order))


def _mean_slope(first: str, last: str) -> Feature:
    return Feature(
        f"D1_AVG_{first}_{last}",
        "x/s",
        f"(x({last}) - x({first})) / (t({last}) - t({first}))",
        lambda c: (c.value(last) - c.value(first)) / c.duration(first, last),
    )


def _first_derivative() -> Iterator[Feature]:
    u, v, w = (_derivative_at(point, 1) for point in "uvw")
    yield from (u, v, w, _ratio("D1R", v, u), _ratio("D1R", w, u))
    yield from (_duration(first, last, "D1D") for first, last in combinations("uvw", 2))
    yield from (_mean_slope(*segment) for segment in _SEGMENTS)
    yield from (_rms(f"D1_RMS_{first}_{last}", first, last, "Zero", 1) for first, last in _SEGMENTS)


def _second_derivative() -> Iterator[Feature]:
    def difference(first: Feature, last: Feature) -> Feature:
        name, formula = f"{first.name}_wrt{last.name[3:]}", f"{first.formula} - {last.formula}"
        return Feature(name, "x/s2", formula, lambda c: first.measure(c) - last.measure(c))

    def scaled(wave: Feature) -> Feature:
        formula = f"{wave.formula} / AM_SPP_wrtSPO"
        return Feature(
            f"{wave.name}_scaled",
            "1/s2",
            formula,
            lambda c: wave.measure(c) / (c.value("SPP") - c.value("SPO")),
        )

    waves = [_derivative_at(point, 2) for point in "abcdef"]
    steps = [*combinations("abcdef", 2), *((point, "SPP") for point in "abcdef")]
    durations = {(first, last): _duration(first, last, "D2D") for first, last in steps}
    yield from (
        *waves,
        *map(scaled, waves),
        *(difference(*pair) for pair in combinations(waves, 2)),
    )
    yield from (_ratio("D2R", later, earlier) for earlier, later in combinations(waves, 2))
    yield from (*durations.values(), *_ratios("D2DR", durations, 105))
    yield from (_rms(f"D2_RMS_{first}_{last}", first, last, "Zero", 2) for first, last in _SEGMENTS)


def _indices() -> Iterator[Feature]:
    def height(c: Contours, point: str) -> Doubles:
        return c.value(point) - c.baseline(point)

    def ageing(c: Contours, waves: str) -> Doubles:
        return (c.value("b", 2) - sum(c.value(wave, 2) for wave in waves)) / c.value("a", 2)

    yield from (_duration("SPO", point)._replace(name=f"{point}_time") for point in "uvwabcdef")
    yield Feature(
        "reflection_index",
        "1",
        "AM_DPP_wrtBaseline / AM_SPP_wrtBaseline",
        lambda c: height(c, "DPP") / height(c, "SPP"),
    )
    yield Feature(
        "augmentation_index",
        "1",
        "(x(p2) - x(p1)) / AM_SPP_wrtBaseline",
        lambda c: (c.value("p2") - c.value("p1")) / height(c, "SPP"),
    )
    yield Feature(
        "ageing_index", "1", "(D2_b - D2_c - D2_d - D2_e) / D2_a", lambda c: ageing(c, "cde")
    )
    yield Feature("informal_ageing_index", "1", "(D2_b - D2_e) / D2_a", lambda c: ageing(c, "e"))


def _declare() -> dict[str, list[Feature]]:
    def z_score(point: str) -> Feature:
        return _standardised(f"AM_{point}_z", f"x({point})", lambda c: c.value(point))

    heights = [*f"{_TABLE_3} {_WITH_MAX_SLOPE}".split(), *(f"{point}-Mean" for point in COLUMNS)]
    amplitudes = {(a, b): _amplitude(a, b) for a, b in (pair.split("-") for pair in heights)}
    durations = {step: _duration(*step) for step in (*_SEGMENTS, *_TO_MAX_SLOPE)}
    references = ("Zero", "SPO", "DPE", "Chord")
    areas = [{step: _area(*step, reference) for step in durations} for reference in references]
    both = [(first, last, r) for first, last in _SEGMENTS for r in ("Zero", "SPO")]
    flanks = [("rise", "SPO"), ("decay", "DPE")]
    return {
        "amplitude": [
            *(amplitude for step, amplitude in amplitudes.items() if "Mean" not in step),
            *map(_above_baseline, ("MS", "SPP", "DN", "DPP")),
            *map(z_score, ("SPO", "SPP", "DN", "DPP", "DPE")),
        ],
        "amplitude_ratio": _ratios("AMR", amplitudes, 210),
        "duration": [durations[segment] for segment in _SEGMENTS],
        "duration_ratio": _ratios("DR", durations, 46),
        "average": list(_averages()),
        "median": [_central("MED", "median", *case) for case in both],
        "rms": [_rms("RMS_{}_{}_wrt{}".format(*case), *case, 0) for case in both],
        "skewness": [
            Feature(
                "skewness",
                "1",
                "mean(z^3)",
                lambda c: (c.standardised**2 * c.standardised).mean(axis=1),
            )
        ],
        "kurtosis": [
            Feature("kurtosis", "1", "mean(z^4)", lambda c: ((c.standardised**2) ** 2).mean(axis=1))
        ],
        "area": [group[segment] for group in areas for segment in _SEGMENTS],
        "area_ratio": [ratio for group in areas for ratio in _ratios("AREAR", group, 45)],
        "width": [_width(*flank, percent) for flank in flanks for percent in range(10, 100, 5)],
        "frequency": list(_frequency()),
        "first_derivative": list(_first_derivative()),
        "second_derivative": list(_second_derivative()),
        "indices": list(_indices()),
    }


FAMILIES = _declare()
PAPER_FAMILIES = tuple(name for name in FAMILIES if name != "indices")
NEEDED_COLUMNS = ("time", *COLUMNS.values())
"""The columns of the beats that features are measured from."""


def choose_families(names: str | Iterable[str] | None) -> list[str]:
    """The families named, in their fixed order. The default is all; "paper" means the paper's."""
    wanted = set()
    for name in [names] if isinstance(names, str) else names or ["all"]:
        groups = {"all": FAMILIES, "paper": PAPER_FAMILIES} | {one: [one] for one in FAMILIES}
        if name not in groups:
            raise unknown_name_error("family", name, [", ".join(groups)], "features")
        wanted |= set(groups[name])
    return [name for name in FAMILIES if name in wanted]


def features_in(families: Iterable[str]) -> list[Feature]:
    """The features of some families, in order."""
    return [feature for name in families for feature in FAMILIES[name]]


def measure_features(
    read: Callable[[int, int], Doubles], fs: float, beats: Beats, features: list[Feature]
) -> Floats:
    """A row for each feature and a column for each beat. What cannot be measured is NaN."""
    values = np.empty((len(features), len(beats["time"])), np.float32)
    with np.errstate(all="ignore"):
        for part in split_by_time(beats["time"], BLOCK_SECONDS):
            block = {name: beats[name][part] for name in NEEDED_COLUMNS}
            times = np.array(list(block.values()))
            first = max(int((np.nanmin(times) - MARGIN_SECONDS) * fs), 0)
            stop = int((np.nanmax(times) + MARGIN_SECONDS) * fs)
            samples = np.asarray(read(first, stop), np.float64)
            contours = Contours(samples, fs, block, first / fs)
            for row, feature in zip(values, features, strict=True):
                row[part] = feature.measure(contours)
    values[np.isinf(values)] = np.nan
    return values
