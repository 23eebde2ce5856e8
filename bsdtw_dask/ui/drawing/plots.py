"""Matplotlib figures: a stretch with its landmarks, and the plots that go with an evaluation."""

import io
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bsdtw_dask.analysis.beats_in_memory import takes_beats_in_memory
from bsdtw_dask.analysis.output_files import atomic_write, check_ending
from bsdtw_dask.analysis.pressure.study import BASELINE
from bsdtw_dask.errors import InputError, require
from bsdtw_dask.io.location import Location
from bsdtw_dask.tables.arguments import ResultsLike, results_of
from bsdtw_dask.ui.drawing.excerpt import COLOURS, Excerpt, read_excerpt

if TYPE_CHECKING:
    import xarray as xr

PICTURES = (".png", ".svg", ".pdf")
LEGEND_INCHES = 1.35
"""The width of one entry of a legend."""


@takes_beats_in_memory
def plot(
    results: ResultsLike,
    recording: str,
    channel: str | None = None,
    *,
    start: float = 0.0,
    seconds: float = 10.0,
    ax: Any = None,
) -> Any:
    """Plot a stretch of a stored recording with its landmarks. This needs matplotlib.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, or what `open_results` returned.
    recording : str
        The recording's name.
    channel : str, optional
        The channel's name. The default is the recording's first channel.
    start : float, default 0
        The start of the stretch, in seconds from the first sample.
    seconds : float, default 10
        The length of the stretch in seconds.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import bsdtw_dask
    >>> ax = bsdtw_dask.plot("results.zarr", "subject04", start=60, seconds=5)
    >>> ax.figure.savefig("subject04.png")
    """
    store = results_of(results)
    series = int(store.find(recording=recording, channel=channel)[0])
    if store["status"][series] != "ok":
        raise InputError(f"{recording} has no beats: {store['reason'][series]}")
    stop = _stop(start, seconds, store["duration"][series])
    ax = _draw(read_excerpt(store, series, start, stop), ax)
    ax.set_title(f"{recording}, {store['channel'][series]}", loc="left", parse_math=False)
    return ax


def plot_beats(
    samples: ArrayLike,
    fs: float,
    beats: "xr.Dataset",
    *,
    start: float = 0.0,
    seconds: float = 10.0,
    ax: Any = None,
) -> Any:
    """Plot a stretch of a signal in memory with its landmarks. This needs matplotlib.

    Parameters
    ----------
    samples : array_like
        The waveform that was given to `detect`.
    fs : float
        Its sampling rate in Hz.
    beats : xarray.Dataset
        What `detect` returned.
    start : float, default 0
        The start of the stretch, in seconds from the first sample.
    seconds : float, default 10
        The length of the stretch in seconds.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import bsdtw_dask
    >>> samples = bsdtw_dask.simulate(seconds=60, fs=125).samples
    >>> ax = bsdtw_dask.plot_beats(samples, 125, bsdtw_dask.detect(samples, 125), seconds=5)
    >>> ax.figure.savefig("beats.png")
    """
    from bsdtw_dask.in_memory.detect import on_even_grid

    values, rate = on_even_grid(samples, fs)
    stop, first = _stop(start, seconds, len(values) / rate), round(start * rate)
    columns = {str(name): column.values for name, column in beats.items()}
    stretch = values[first : round(stop * rate)].astype(np.float64)
    return _draw(Excerpt(stretch, rate, first / rate, stop, columns, "weight_1" in columns), ax)


def _stop(start: float, seconds: float, duration: float) -> float:
    if not (0 <= start < duration and seconds > 0):
        raise InputError(f"the signal lasts {duration:g} s; choose a stretch within it")
    return min(start + seconds, duration)


def _draw(excerpt: Excerpt, ax: Any) -> Any:
    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(figsize=(11, 3), layout="constrained")
    ax.plot(*excerpt.curve(), color="0.2", linewidth=1)
    for name, (times, values) in excerpt.marks().items():
        label = name.replace("_", " ")
        ax.plot(times, values, "o", markersize=5, color=COLOURS.get(name), label=label)
    for index, span in enumerate(excerpt.unusable_spans()):
        ax.axvspan(*span, color="0.88", linewidth=0, label=None if index else "unusable")
    ax.set(xlim=(excerpt.start, excerpt.stop), xlabel="Time (s)")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=max(int(ax.bbox.width / ax.figure.dpi / LEGEND_INCHES), 1),
        frameon=False,
        handletextpad=0.2,
        columnspacing=0.8,
    )
    return ax


def _panels(rows: int, columns: int, **options: Any) -> tuple[Any, Any]:
    figure = require("matplotlib.figure", "plot").Figure(
        (3.8 * columns, 3.2 * rows), layout="constrained"
    )
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def _bland_altman(ax: Any, reference: Any, estimate: Any, unit: str) -> None:
    difference = estimate - reference
    ax.plot((estimate + reference) / 2, difference, ".", markersize=2, alpha=0.3, rasterized=True)
    for level, style in zip(
        np.nanmean(difference) + np.nanstd(difference) * np.array([0, -1.96, 1.96]),
        "-::",
        strict=True,
    ):
        ax.axhline(level, color="0.2", linestyle=style, linewidth=1)
    ax.set(xlabel=f"Mean of both ({unit})", ylabel=f"Estimate less reference ({unit})")


def difference_plots(scores: "xr.Dataset") -> Any:
    """From `evaluate`: each labelled landmark's errors, and intervals against the ECG's."""
    panels = [
        (name, one)
        for one in (scores.sel(landmark=landmark) for landmark in scores.landmark.values)
        for name in ("error_ms", "ibi_ms")
        if one[name].notnull().any()
    ]
    columns = min(max(len(panels), 1), 3)
    figure, axes = _panels(max(-(-len(panels) // columns), 1), columns)
    for ax, (name, one) in zip(axes.flat, panels, strict=False):
        if name == "ibi_ms":
            _bland_altman(ax, one.rr_ms.values, one.ibi_ms.values, "ms")
            ax.set_title(f"Intervals by {one.landmark.item()}, against RR")
        else:
            ax.hist(one.error_ms.dropna("sample"), 40)
            ax.set(title=f"{one.landmark.item()}, against its labels", xlabel="Error (ms)")
    for ax in axes.flat[len(panels) :]:
        ax.set_visible(False)
    return figure


def pressure_plots(scores: "xr.Dataset") -> Any:
    """From `evaluate_pressure`: Bland-Altman plots of progressive DTW and of the baseline."""
    figure, axes = _panels(2, scores.sizes["target"], sharey="col", sharex="col")
    for row, method in zip(axes, ("pdtw", BASELINE), strict=True):
        for ax, target in zip(row, scores.target.values, strict=True):
            one = scores.sel(estimator=method, target=target)
            _bland_altman(ax, one.reference.values, one.estimate.values, "mmHg")
            ax.set_title(f"{target.upper()}, {method.replace('_', ' ')}")
    figure.suptitle(scores.notice)
    return figure


def save(figure: Any, file: Location, overwrite: bool) -> None:
    """Save a figure in the format that the file's name says."""
    check_ending(file, PICTURES)
    picture = io.BytesIO()
    figure.savefig(picture, format=file.name.rpartition(".")[2].lower(), dpi=110)
    with atomic_write(file, overwrite) as stream:
        stream.write(picture.getvalue())
