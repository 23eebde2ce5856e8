"""The viewer's Bokeh figures, still empty. The page fills in the models that have a name."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import cycle
from typing import Any, NamedTuple

from bokeh import models
from bokeh.embed import json_item
from bokeh.layouts import column
from bokeh.plotting import figure
from bokeh.transform import linear_cmap

from bsdtw_dask.methods.episodes.definitions import KINDS
from bsdtw_dask.methods.waveform.units import mmhg_per_unit
from bsdtw_dask.ui.drawing.excerpt import COLOURS

LEFT, RIGHT = 70, 12
"""Pixels beside every frame, so that all figures share one time axis."""
INK, CHOSEN = "#1d2329", "#e69f00"
PANEL_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")
EPISODE_COLOURS = ("#c1121f", "#8a949e", "#d55e00", "#0072b2", "#009e73", "#cc79a7")
"""For each of `KINDS`."""


class Label(NamedTuple):
    """What shapes a channel's figure."""

    name: str
    units: str
    signal: str | None


@lru_cache(8)
def figures(
    labels: tuple[Label, ...], dated: bool, has_episodes: bool, has_pressures: bool
) -> dict[str, Any]:
    """The figures as Bokeh embeds them, by the id of the page's element for each."""
    roots = {
        "overview": _overview(labels, dated, has_episodes, has_pressures),
        "lanes": _channel_panels(labels, dated),
        "shape": _shape(),
    }
    return {name: json_item(root) for name, root in roots.items()}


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
    return [(*one, colour) for one, colour in zip(analysed, cycle(PANEL_COLOURS), strict=False)]


def _add_numerics(panel: Any, name: str, size: int) -> None:
    """The monitor's readings are black rings, which give their names under the pointer."""
    source = _source(name, "x", "y", "name")
    rings = panel.scatter(source=source, size=size, line_color=INK, fill_color=None, line_alpha=0.6)
    tips = [("monitor", "@name"), ("value", "@y{0.[0]}")]
    panel.add_tools(models.HoverTool(renderers=[rings], tooltips=tips))


def _episodes(times: Any) -> Any:
    """A row for each kind. The outline keeps a short episode visible in a long recording."""
    panel = _panel("episodes", "", 11 * len(KINDS), times)
    panel.y_range.update(start=len(KINDS) - 0.5, end=-0.5)
    panel.yaxis.ticker = models.FixedTicker(ticks=list(range(len(KINDS))))
    panel.yaxis.major_label_overrides = {k: models.PlainText(text=n) for k, n in enumerate(KINDS)}
    panel.yaxis.update(major_label_text_font_size="9px", major_tick_out=0, major_label_standoff=2)
    colours = linear_cmap("kind", EPISODE_COLOURS, -0.5, len(KINDS) - 0.5)
    panel.hbar("kind", 0.6, "b", "a", source=_source("episodes", "kind", "a", "b"), color=colours)
    return panel


def _overview(labels: Sequence[Label], dated: bool, has_episodes: bool, has_pressures: bool) -> Any:
    times, analysed = models.Range1d(name="times"), _with_beats(labels)
    rate, pressure = _panel("rate", "/min", 56, times), _panel("pressure", "mmHg", 56, times)
    usable = _panel("usable", "", 14 * max(len(analysed), 1), times)
    usable.y_range.update(start=max(len(analysed), 1) - 0.5, end=-0.5)
    usable.yaxis.ticker = models.FixedTicker(ticks=list(range(len(analysed))))
    usable.yaxis.major_label_overrides = {
        row: models.PlainText(text=label.name[:8]) for row, (_, label, _) in enumerate(analysed)
    }
    for row, (index, label, colour) in enumerate(analysed):
        source = _source(f"course{index}", "x", "width", "rate", "sbp", "dbp", "usable")
        rate.line("x", "rate", source=source, color=colour)
        if label.signal == "abp":
            pressure.vbar("x", "width", "sbp", "dbp", source=source, color=colour, line_color=None)
        usable.rect(
            "x", row, "width", 0.8, source=source, color=colour, alpha="usable", line_color=None
        )
    panels = [rate, pressure, usable] if pressure.renderers or has_pressures else [rate, usable]
    panels += [_episodes(times)] * has_episodes
    _add_numerics(rate, "rate.numerics", 3)
    _add_numerics(pressure, "pressure.numerics", 3)
    view = _source("view", "a", "b")
    for panel in panels:
        panel.vstrip("a", "b", source=view, color=CHOSEN, fill_alpha=0.25)
    return _stacked(panels, dated)


def _channel_panels(labels: Sequence[Label], dated: bool) -> Any:
    times, panels = models.Range1d(name="times", min_interval=200), []
    for index, (name, units, signal) in enumerate(labels):
        label = f"{name[:16]} ({units[:8]})" if units else name[:24]
        panel = _panel(f"lane{index}", label, max(420 // (len(labels) + 1), 100), times)
        for kind, colour in (("unusable", "#8a949e"), ("excluded", "#d55e00"), ("chosen", CHOSEN)):
            edge = CHOSEN if kind == "chosen" else None
            source = _source(f"lane{index}.{kind}", "a", "b")
            panel.vstrip("a", "b", source=source, color=colour, fill_alpha=0.2, line_color=edge)
        panel.line(source=_source(f"lane{index}.curve"), color=INK, line_join="round")
        marks = _source(f"lane{index}.marks", "x", "y", "colour")
        panel.scatter(source=marks, color="colour", size=6, line_color=None)
        if signal == "abp" and mmhg_per_unit(units or "mmHg") == 1:
            _add_numerics(panel, f"lane{index}.numerics", 7)
        panels.append(panel)
    panels.append(rate := _panel("rate", "Rate (/min)", 80, times))
    for index, _, colour in _with_beats(labels):
        rate.scatter(source=_source(f"lane{index}.rates"), color=colour, size=4, line_color=None)
    _add_numerics(rate, "rate.numerics", 7)
    for panel in panels:
        zoom = models.WheelZoomTool(dimensions="width", zoom_on_axis=False, maintain_focus=False)
        panel.add_tools(models.PanTool(dimensions="width"), zoom)
        panel.toolbar.active_scroll = zoom
    return _stacked(panels, dated)


def _shape() -> Any:
    panel: Any = figure(width=260, height=190, toolbar_location=None, tools=[])
    panel.y_range = models.Range1d(start=-0.1, end=1.3)
    panel.line(source=_source("cycle"), color=INK, legend_label="beat", line_width=2)
    panel.line(
        source=_source("template"), color=COLOURS["onset"], legend_label="template", line_dash="4 3"
    )
    panel.legend.update(orientation="horizontal", padding=1, margin=1, border_line_color=None)
    panel.yaxis.visible = panel.grid.visible = False
    return panel
