"""The viewer's Bokeh figures, still empty. The page fills in the models that have a name."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import cycle
from typing import Any, NamedTuple

from bokeh import models
from bokeh.embed import json_item
from bokeh.layouts import column
from bokeh.models.annotations import labels as notes
from bokeh.plotting import figure

from bsdtw_dask.ui.drawing.excerpt import COLOURS
from bsdtw_dask.ui.viewer.numerics import MARKERS, PRESSURE

LEFT, RIGHT = 70, 12
"""Pixels beside every frame, so that all figures share one time axis."""
INK, ADDED, TEMPLATE = "#1d2329", "#000000", "#5a646e"
UNUSABLE, CHOSEN, EPISODE = "#8a949e", "#f0d800", "#9b0020"
CHANNEL_COLOURS = (
    *("#6a3fb5", "#17b3c9", "#8c5a2b", "#7a9a01"),
    *("#0b2a6b", "#f28cff", "#004d40", "#c2b280"),
)
"""No colour has two meanings, so none of these is a landmark's."""


class Label(NamedTuple):
    """What shapes a channel's figure."""

    name: str
    units: str
    signal: str | None
    site: str


class Layout(NamedTuple):
    """What shapes a recording's figures."""

    labels: tuple[Label, ...]
    is_dated: bool
    kinds: tuple[str, ...]
    """Those of its episodes."""
    readings: tuple[tuple[str, str, str], ...]
    """The name, the kind and the marker of each of the monitor's numerics."""
    is_stored: bool


@lru_cache(8)
def figures(layout: Layout) -> dict[str, Any]:
    """The figures as Bokeh embeds them, by the id of the page's element for each; and a legend."""
    roots = {
        "overview": _overview(layout),
        "lanes": _lanes(layout.labels),
        "rates": _rates(layout),
        "shape": _shape(),
    }
    return {
        "figures": {name: json_item(root) for name, root in roots.items()},
        "legend": [{"text": text, "sign": sign, "colour": c} for text, sign, c in _legend(layout)],
    }


def _legend(layout: Layout) -> list[tuple[str, str, str]]:
    """A meaning, its sign and its colour."""
    entries = [(name.replace("_", " "), "●", colour) for name, colour in COLOURS.items()]
    entries += [("beat without landmarks", "●", ADDED)] * layout.is_stored
    entries += [("unusable", "▇", f"{UNUSABLE}66"), ("chosen", "▇", f"{CHOSEN}99")]
    entries += [("in view", "▯", INK)]
    if layout.is_stored:
        entries += [("excluded", "▨", INK), ("where a beat is added", "┆", INK)]
    entries += [("episode", "▇", EPISODE)] * bool(layout.kinds)
    entries += [(label.name, "▇", colour) for _, label, colour in _with_beats(layout.labels)]
    return entries + [(f"monitor's {n}", MARKERS[marker], INK) for n, _, marker in layout.readings]


def _source(name: str, *columns: str) -> Any:
    return models.ColumnDataSource({one: [] for one in columns or "xy"}, name=name)


def _panel(name: str, label: str, height: int, times: Any) -> Any:
    panel: Any = figure(
        frame_height=height,
        sizing_mode="stretch_width",
        x_range=times,
        y_range=models.Range1d(name=f"{name}.range"),
        x_axis_type="datetime",
        toolbar_location=None,
        tools=[],
        min_border_left=LEFT,
        min_border_right=RIGHT,
        min_border_top=4,
        min_border_bottom=4,
        lod_threshold=None,
    )
    panel.yaxis.axis_label = models.PlainText(text=label)
    panel.yaxis.formatter = models.PrintfTickFormatter(format="%.4g")
    panel.yaxis.ticker.desired_num_ticks = 3
    panel.axis.axis_label_text_font_style, panel.axis.minor_tick_line_color = "normal", None
    panel.xaxis.visible, panel.grid.grid_line_color = False, "#eef0f2"
    return panel


def _stacked(panels: Sequence[Any], dated: bool) -> Any:
    """The last one has the time axis: the clock, or the time since the start."""
    day = "%Y-%m-%d" if dated else "day %-j"
    finer = dict.fromkeys(("seconds", "minsec"), "%T") | {"milliseconds": "%T.%3N"}
    formats: Any = finer | dict.fromkeys(("minutes", "hourmin", "hours"), "%H:%M") | {"days": day}
    panels[-1].xaxis.visible = True
    panels[-1].xaxis.formatter = models.DatetimeTickFormatter(**formats)
    return column(*panels, sizing_mode="stretch_width")


def _with_beats(labels: Sequence[Label]) -> list[tuple[int, Label, str]]:
    analysed = [(index, label) for index, label in enumerate(labels) if label.signal]
    return [(*one, colour) for one, colour in zip(analysed, cycle(CHANNEL_COLOURS), strict=False)]


def _add_numerics(panel: Any, name: str, size: int) -> None:
    """The monitor's readings are black outlines, which give their names under the pointer."""
    source = _source(name, "x", "y", "name", "marker")
    marks = panel.scatter(
        source=source, marker="marker", size=size, line_color=INK, fill_color="white"
    )
    tips = [("monitor", "@name"), ("value", "@y{0.[0]}")]
    panel.add_tools(models.HoverTool(renderers=[marks], tooltips=tips))


def _rows(name: str, labels: Sequence[str], times: Any) -> Any:
    """A panel with a thin row for each label."""
    panel = _panel(name, "", 11 * len(labels), times)
    panel.y_range.update(start=len(labels) - 0.5, end=-0.5)
    panel.yaxis.ticker = models.FixedTicker(ticks=list(range(len(labels))))
    panel.yaxis.major_label_overrides = {
        row: models.PlainText(text=label[:12]) for row, label in enumerate(labels)
    }
    panel.yaxis.update(major_label_text_font_size="9px", major_tick_out=0, major_label_standoff=2)
    return panel


def _overview(layout: Layout) -> Any:
    times, analysed = models.Range1d(name="times"), _with_beats(layout.labels)
    rate, pressure = _panel("rate", "/min", 36, times), _panel("pressure", "mmHg", 36, times)
    usable = _rows("usable", [f"{label.name[:5]} usable" for _, label, _ in analysed], times)
    for row, (index, label, colour) in enumerate(analysed):
        source = _source(f"course{index}", "x", "width", "rate", "sbp", "dbp", "usable")
        bars = {"source": source, "color": colour, "line_color": None}
        rate.line("x", "rate", source=source, color=colour)
        if label.signal == "abp":
            pressure.vbar("x", "width", "sbp", "dbp", alpha=0.6, **bars)
        usable.rect("x", row, "width", 0.8, alpha="usable", **bars)
    has_pressures = pressure.renderers or any(kind == PRESSURE for _, kind, _ in layout.readings)
    panels = [rate, pressure, usable] if has_pressures else [rate, usable]
    if layout.kinds:  # the outline keeps a short episode visible in a long recording
        panels.append(episodes := _rows("episodes", layout.kinds, times))
        source = _source("episodes", "row", "a", "b")
        episodes.hbar("row", 0.6, "b", "a", source=source, color=EPISODE)
    _add_numerics(rate, "rate.numerics", 4)
    _add_numerics(pressure, "pressure.numerics", 4)
    view = _source("view", "a", "b")
    for panel in panels:
        panel.vstrip("a", "b", source=view, line_color=INK, line_width=2, fill_color=None)
    return _stacked(panels, layout.is_dated)


def _lanes(labels: Sequence[Label]) -> Any:
    """The page sets their heights. They may scroll, so their axis is below the rates."""
    times, panels = models.Range1d(name="times", min_interval=200), []
    strips: dict[str, dict[str, Any]] = {
        "unusable": {"color": UNUSABLE, "fill_alpha": 0.2, "line_color": None},
        "excluded": {"color": None, "hatch_pattern": "/", "hatch_color": INK, "hatch_alpha": 0.4},
        "chosen": {"color": CHOSEN, "fill_alpha": 0.25, "line_width": 2},
        "spot": {"line_color": INK, "line_dash": "2 3"},
    }
    for index, (name, units, _, site) in enumerate(labels):
        panel = _panel(f"lane{index}", "", 100, times)
        for kind, style in strips.items():
            panel.vstrip("a", "b", source=_source(f"lane{index}.{kind}", "a", "b"), **style)
        panel.line(source=_source(f"lane{index}.curve"), color=INK, line_join="round")
        marks = _source(f"lane{index}.marks", "x", "y", "colour")
        panel.scatter(source=marks, color="colour", size=6, line_color=None)
        if site:
            _add_numerics(panel, f"lane{index}.numerics", 9)
        panel.add_layout(_title(f"{name[:40]} ({units[:12]})" if units else name[:40]))
        zoom = models.WheelZoomTool(dimensions="width", zoom_on_axis=False, maintain_focus=False)
        panel.add_tools(models.PanTool(dimensions="width"), zoom)
        panel.toolbar.active_scroll = zoom
        panels.append(panel)
    return column(*panels, sizing_mode="stretch_width")


def _title(text: str) -> Any:
    """In a panel's corner, since a low panel has no room for it along its axis."""
    return notes.Label(
        x=models.Node(target="frame", symbol="left", offset=4),
        y=models.Node(target="frame", symbol="top", offset=2),
        text=models.PlainText(text=text),
        text_baseline="top",
        text_font_size="11px",
        text_color=INK,
        background_fill_color="#ffffff99",
    )


def _rates(layout: Layout) -> Any:
    rate = _panel("rate", "/min", 48, models.Range1d(name="times"))
    for index, _, colour in _with_beats(layout.labels):
        rate.scatter(source=_source(f"lane{index}.rates"), color=colour, size=4, line_color=None)
    _add_numerics(rate, "rate.numerics", 9)
    return _stacked([rate], layout.is_dated)


def _shape() -> Any:
    panel: Any = figure(width=260, height=150, toolbar_location=None, tools=[])
    panel.y_range = models.Range1d(start=-0.1, end=1.3)
    panel.line(source=_source("cycle"), color=INK, legend_label="beat", line_width=2)
    panel.line(source=_source("template"), color=TEMPLATE, legend_label="template", line_dash="4 3")
    panel.legend.update(orientation="horizontal", padding=1, margin=1, border_line_color=None)
    panel.yaxis.visible = panel.grid.visible = False
    return panel
