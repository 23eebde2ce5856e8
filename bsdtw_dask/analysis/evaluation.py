"""Scoring a results store against reference annotations, with Dask."""

import logging
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bsdtw_dask.analysis import scoring
from bsdtw_dask.analysis.beats_in_memory import takes_beats_in_memory
from bsdtw_dask.analysis.naming import SeriesByName, listed
from bsdtw_dask.analysis.scoring import ScoreSums
from bsdtw_dask.analysis.series_ranges import SeriesRange, range_batches, read_ranges, series_ranges
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.io.location import Location
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.names import ANNOTATION_TYPES, ECG, LANDMARKS, R_PEAK
from bsdtw_dask.readers.study import annotations
from bsdtw_dask.readers.study.annotations import Annotations
from bsdtw_dask.readers.study.spreadsheets import Sheet, TableLike, table_at
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.arguments import ResultsLike, results_of
from bsdtw_dask.tables.subset import Names

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)
SCORED = ("time", *LANDMARKS)
TIMED = SCORED[:4]
"""The landmarks whose intervals are compared with the ECG's."""
EDGE_SECONDS, PULSE_EDGE_SECONDS = 1.0, 2.5
"""Beats that the ends of a recording cut are not scored; a last R peak's pulse comes later."""
MAX_PLOTTED = 20_000
"""Differences kept for plots, for each landmark."""
Reference = Annotations | list[Location]


class NoAnnotations(InputError):  # noqa: N818 - to some callers it is no error
    """There is nothing to score against."""


class Score(NamedTuple):
    """One series against its reference, by landmark."""

    sums: dict[str, ScoreSums]
    errors: dict[str, Doubles]
    pairs: dict[str, Doubles]


class _ScoringOptions(NamedTuple):
    annotator: str
    mark: str
    tolerance: float
    has_pulses: bool
    """Whether any scored series is not an ECG lead."""
    kept: int


@takes_beats_in_memory
def evaluate(
    results: ResultsLike,
    reference: "TableLike | None" = None,
    *,
    annotator: str = "atr",
    mark: str = R_PEAK,
    channel: Names = None,
    tolerance_ms: float = 50.0,
) -> "xr.Dataset":
    """Score the beats against reference annotations.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, or what `open_results` returned.
    reference : path or pandas.DataFrame, optional
        A table of times in seconds, by ``recording`` or ``subject``; or a folder of CapnoBase files
        or WFDB annotation files. By default those are looked for where the recordings came from.
    annotator : str, default "atr"
        The ending of WFDB annotation files.
    mark : str, default "r_peak"
        What those files mark: "r_peak", "time", or a landmark such as "systolic_peak".
    channel : str or iterable of str, optional
        Score only the channels with these names.
    tolerance_ms : float, default 50
        How close in ms a landmark must be to its reference. A pulse must follow an R peak within
        150 ms, after one fitted delay for each channel.

    Returns
    -------
    xarray.Dataset
        Each metric, such as ``f1`` and ``mae_ms``, on the dimensions ``(subject, landmark)``, and
        as ``pooled_f1`` and so on for all subjects. ``error_ms``, ``rr_ms`` and ``ibi_ms`` hold a
        sample of the differences and intervals, for plots. Beside pulses, an ECG lead is scored
        under the landmark ``r_peak``.

    Examples
    --------
    >>> import bsdtw_dask
    >>> scores = bsdtw_dask.evaluate("results.zarr", "true_landmarks.csv")
    >>> float(scores.pooled_f1.sel(landmark="systolic_peak")) > 0.99
    True
    """
    if mark not in ANNOTATION_TYPES:
        raise unknown_name_error("mark", mark, ANNOTATION_TYPES, "evaluate")
    if not tolerance_ms > 0:
        raise InputError("the tolerance must be above zero")
    store = results_of(results)
    spans = series_ranges(store, store.find(channel=channel))
    references = _references(store, reference, spans)
    signals = store["signal"].tolist()
    has_pulses = any(signals[span.series] != ECG for span in spans)
    rules = _ScoringOptions(
        annotator, mark, tolerance_ms / 1000, has_pulses, max(MAX_PLOTTED // max(len(spans), 1), 1)
    )
    batches = [
        [(span, signals[span.series], references[span.series]) for span in batch]
        for batch in range_batches([s for s in spans if s.series in references], 2**14)
    ]
    scores: dict[int, Score] = {}
    for scored in execution.run_in_order("Scoring", partial(_score, rules), batches):
        scores |= scored
    if not scores:
        raise NoAnnotations(
            f"{store.location}: none of its recordings has annotations"
            f"{_both_lists(store, reference)}; pass --reference, or --annotator if their files do "
            f"not end in .{annotator}. Files that share a name need the same subfolders there as "
            "the recordings have"
        )
    if len(scores) < len(spans):
        logger.warning(
            "%d of %d channels have no annotations", len(spans) - len(scores), len(spans)
        )
    return _dataset(store, scores)


def _both_lists(store: Results, reference: "TableLike | None") -> str:
    """What a folder of references holds, and what was looked for there."""
    folder = None if reference is None else table_at(reference)
    if not isinstance(folder, Location) or not folder.fs.isdir(folder.url):
        return ""
    ours, theirs = listed(store["recording"].tolist()), listed(folder.children())
    return f". They are {ours}, and {folder} has {theirs}"


def _references(
    store: Results, reference: "TableLike | None", spans: list[SeriesRange]
) -> dict[int, Reference]:
    """For each series its annotations, or the places where a task will look for them."""
    names = {span.series: str(store["recording"][span.series]) for span in spans}
    given = None if reference is None else table_at(reference)
    if given is not None and not (isinstance(given, Location) and given.fs.isdir(given.url)):
        return _from_table(store, given, names)
    sources = {e.name: Location(e.url) for e in store.signals.entries() if e.url}
    endings = {name: _endings(file) for name, file in sources.items()}
    # What several recordings share, a base name or a whole file, cannot say whose the marks are.
    counts = Counter(ending for own in endings.values() for ending in own)
    places = {
        name: [
            given / ending if isinstance(given, Location) else sources[name] for ending in unique
        ]
        for name, own in endings.items()
        if (unique := [one for one in own[: None if given else 1] if counts[one] == 1])
    }
    return {series: places[name] for series, name in names.items() if name in places}


def _from_table(store: Results, file: Sheet, chosen: Collection[int]) -> dict[int, Reference]:
    """The marks of a store's only recording need not name it."""
    recordings, names = store["recording"], SeriesByName(store)
    label, table = annotations.from_table(file, needs_names=len({*recordings.tolist()}) > 1)
    found: dict[int, Reference] = {}
    owners = {name: names.find(label, name) if label else range(len(store)) for name in table}
    if not any(owners.values()):
        raise names.none_match(file, label, table)
    for name, own in owners.items():
        if len({*recordings[own].tolist()}) > 1:
            raise InputError(f"{file}: {name} has several recordings; add a column recording")
        for series in (series for series in own if series in chosen):
            if marks := annotations.of_channel(table[name], store["channel"][series]):
                found[series] = marks
    return found


def _endings(file: Location) -> list[str]:
    """Its whole path, and then ever less of it, down to its name."""
    parts = [part for part in file.url.rpartition("://")[2].split("/") if part]
    return ["/".join(parts[first:]) for first in range(len(parts))]


def _score(
    rules: _ScoringOptions, batch: list[tuple[SeriesRange, str, Reference]]
) -> dict[int, Score]:
    scores: dict[int, Score] = {}
    tables = read_ranges(SCORED, [span for span, *_ in batch])
    for (span, signal, given), beats in zip(batch, tables, strict=True):
        truth = given if isinstance(given, Annotations) else _first_found(given, rules)
        if not truth:
            continue
        if signal == ECG:
            score = _score_lead(beats, truth, span.duration, rules)
        else:
            score = score_series(beats, truth, span.duration, rules.tolerance, signal != "multi")
        thinned = [
            {n: v[:: len(v) // rules.kept + 1].copy() for n, v in s.items()} for s in score[1:]
        ]
        scores |= {span.series: Score(score.sums, *thinned)} if score.sums else {}
    return scores


def _first_found(places: list[Location], rules: _ScoringOptions) -> Annotations | None:
    found = (annotations.from_source(place, rules.annotator, rules.mark) for place in places)
    return next(filter(None, found), None)


def _score_lead(
    beats: Columns, truth: Annotations, duration: float, rules: _ScoringOptions
) -> Score:
    """Beside pulses, a lead is scored against R peaks alone, and under that name."""
    kinds = (R_PEAK,) if rules.has_pulses else (R_PEAK, "time")
    own = replace(truth, marks={kind: truth.marks[kind] for kind in kinds if kind in truth.marks})
    score = score_series({"time": beats["time"]}, own, duration, rules.tolerance, delayed=False)
    name = R_PEAK if rules.has_pulses else "time"
    return Score._make(dict(zip([name], part.values(), strict=False)) for part in score)


def score_series(
    beats: Columns, truth: Annotations, duration: float, tolerance: float, delayed: bool = True
) -> Score:
    """Score each labelled landmark and, given R peaks, the heartbeats and their intervals."""
    score = Score(defaultdict(dict), {}, {})
    found = {name: np.sort(beats[name][~np.isnan(beats[name])]) for name in SCORED if name in beats}
    edge = EDGE_SECONDS if duration > 10 * EDGE_SECONDS else 0.0
    excluded = np.vstack([truth.excluded, [[-np.inf, edge], [duration - edge, np.inf]]])
    for name in found.keys() & truth.marks.keys():
        score.sums[name], score.errors[name] = scoring.detection(
            found[name], truth.marks[name], excluded, tolerance
        )
    if (r_peaks := truth.marks.get(R_PEAK)) is not None:
        late = [[duration - PULSE_EDGE_SECONDS * delayed, np.inf]]
        excluded = np.vstack([excluded, truth.excluded_ecg, late])
        clear = r_peaks[scoring.outside(excluded, r_peaks, r_peaks)]
        for name in found.keys() & TIMED:
            follows = delayed or name != "time"
            times = found[name] - (scoring.delay(found[name], clear) if follows else 0)
            if name == "time" and name not in truth.marks:
                score.sums[name], _ = scoring.detection(
                    times, r_peaks, excluded, scoring.HEARTBEAT_TOLERANCE
                )
            sums, score.pairs[name] = scoring.intervals(times, r_peaks, excluded)
            score.sums[name] |= sums
    return score


def _dataset(store: Results, scores: dict[int, Score]) -> "xr.Dataset":
    import xarray as xr

    landmarks = [n for n in (*SCORED, R_PEAK) if any(n in one.sums for one in scores.values())]
    pooled: dict[str, ScoreSums] = defaultdict(dict)
    subjects: dict[str, dict[str, ScoreSums]] = defaultdict(lambda: defaultdict(dict))
    for series, score in scores.items():
        for name, sums in score.sums.items():
            scoring.add(pooled[name], sums)
            scoring.add(subjects[str(store["subject"][series])][name], sums)
    groups = [*subjects.values(), pooled]
    rows = [[scoring.metrics(group[name]) for name in landmarks] for group in groups]
    dataset = xr.Dataset(coords={"subject": list(subjects), "landmark": landmarks})
    for measure in scoring.metrics({}):
        values = np.array([[cell[measure] for cell in row] for row in rows])
        dataset[measure] = ("subject", "landmark"), values[:-1]
        dataset[f"pooled_{measure}"] = "landmark", values[-1]

    samples = np.full((3, len(landmarks), MAX_PLOTTED), np.nan)
    for index, name in enumerate(landmarks):
        errors = np.concatenate([s.errors.get(name, []) for s in scores.values()])[:MAX_PLOTTED]
        pairs = np.vstack([s.pairs.get(name, np.empty((0, 2))) for s in scores.values()])[
            :MAX_PLOTTED
        ]
        samples[0, index, : len(errors)], samples[1:, index, : len(pairs)] = errors, pairs.T
    for name, values in zip(("error_ms", "rr_ms", "ibi_ms"), 1000 * samples, strict=True):
        dataset[name] = ("landmark", "sample"), values
    return dataset
