"""This module draws figures that are a column or a page wide, and legible in grey."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullLocator

from sb3_ev.evaluation.style import COLOURS, COLUMN_INCHES, PAGE_INCHES
from sb3_ev.study.stats.intervals import Interval

_LEGEND_CHARACTER_INCHES = 0.056
_LEGEND_HANDLE_INCHES = 0.5
_MARKERS_PER_CURVE = 5
#: With no more seeds than this a band would hide the other curves, so the runs themselves are drawn.
_FEW_SEEDS = 3
#: A log axis shows this many times less than its top, and smaller values lie on that floor.
_LOG_RANGE = 1e9
#: Seconds go on a log axis when one method takes this many times as long as another.
_WIDE_RANGE = 5
_X_LABELS = {"step": "Environment steps", "update": "Updates", "second": "Training time (seconds)"}

_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*", "<", ">", "h")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), "-")

Panel = Callable[[Axes], None]


class Curve(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    band: tuple[np.ndarray, np.ndarray] | None = None
    #: These are the single runs, where they are too few for a band.
    runs: Sequence[np.ndarray] = ()


def over_seeds(x: np.ndarray, tasks: Sequence[np.ndarray], statistic: Callable[[list[np.ndarray]], Interval]) -> Curve:
    """Return a statistic of each task's runs, with its interval or with its value for each seed alone."""
    n_seeds = min(map(len, tasks))
    middle, low, high = statistic(list(tasks))
    if n_seeds > _FEW_SEEDS:
        return Curve(x, middle, (low, high))
    runs = [statistic([task[index : index + 1] for task in tasks])[0] for index in range(n_seeds)]
    return Curve(x, middle, runs=runs if n_seeds > 1 else ())


class Look(NamedTuple):
    """A look is a method's label and line. Its marker and dashes tell it apart where colours cannot."""

    label: str
    line: dict[str, Any]
    #: The markers start at this share of their spacing, so that those of curves that coincide all show.
    phase: float


def looks(labels: Mapping[str, str]) -> dict[str, Look]:
    styled = {}
    for index, (name, label) in enumerate(labels.items()):
        colour = COLOURS[index % len(COLOURS)]
        line = {
            "color": colour,
            "marker": _MARKERS[index % len(_MARKERS)],
            "linestyle": _DASHES[index % len(_DASHES)],
            "markerfacecolor": "white" if index % 2 else colour,
        }
        styled[name] = Look(literal(label), line, (index + 0.5) / len(labels))
    return styled


def literal(text: str) -> str:
    """Escape the dollar signs, between which Matplotlib would read mathematics."""
    return text.replace("$", r"\$")


def compose(panels: Sequence[Panel], title: str, legend: Sequence[Look], n_columns: int | None = None) -> Figure:
    """Return a figure with its legend below. One panel is a column wide, and more are a page wide."""
    n_columns = n_columns or (2 if len(panels) == 4 else len(panels))
    n_rows = math.ceil(len(panels) / n_columns)
    width = COLUMN_INCHES if n_columns == 1 else PAGE_INCHES
    labels = [textwrap.fill(look.label, 46) for look in legend]
    legend_columns = _columns_that_fit(labels, width)
    legend_lines = math.ceil(sum(label.count("\n") + 1 for label in labels) / legend_columns)
    height = 0.3 + n_rows * (2.2 if n_columns < 4 else 1.35) + 0.145 * legend_lines
    figure = Figure(figsize=(width, height), layout="constrained")
    for index, panel in enumerate(panels):
        panel(figure.add_subplot(n_rows, n_columns, index + 1))
    figure.suptitle(literal(title))
    if legend:
        handles = [Line2D([], [], **look.line) for look in legend]
        spacing: dict[str, Any] = {"handlelength": 3, "columnspacing": 1, "labelspacing": 0.3, "frameon": False}
        texts = figure.legend(handles, ["-"] * len(labels), loc="outside lower center", ncols=legend_columns, **spacing)
        for text, label in zip(texts.get_texts(), labels, strict=True):
            text.set_text(label)  # Passed in, a label that starts with an underscore would be dropped.
    return figure


def _columns_that_fit(labels: list[str], inches: float) -> int:
    lengths = [max(map(len, label.splitlines())) for label in labels]
    for n_columns in range(len(labels), 1, -1):
        characters = sum(column.max() for column in np.array_split(lengths, n_columns))
        if n_columns * _LEGEND_HANDLE_INCHES + characters * _LEGEND_CHARACTER_INCHES <= inches:
            return math.ceil(len(labels) / math.ceil(len(labels) / n_columns))  # The fewest that need no more rows.
    return 1


def draw_curves(axes: Axes, curves: Sequence[tuple[Look, Curve]], log: bool = False) -> None:
    floor = -np.inf
    if log:
        tops = [np.max(curve.y, where=np.isfinite(curve.y), initial=0) for _, curve in curves]
        floor = (max(tops) or 1.0) / _LOG_RANGE
        axes.set_yscale("log")
        axes.yaxis.set_minor_locator(LogLocator(subs=(2, 5)))
    shade = min(0.15, 0.7 / len(curves))  # Many bands must not add up to a fog.
    for look, (x, y, band, runs) in curves:
        spacing = max(1, len(x) // _MARKERS_PER_CURVE)
        marks = (int(look.phase * spacing), spacing)
        axes.plot(x, np.maximum(y, floor), label=look.label, markevery=marks, **look.line)
        for run in runs:
            axes.plot(x, np.maximum(run, floor), color=look.line["color"], linewidth=0.5, alpha=0.35, zorder=1.8)
        if band:
            axes.fill_between(x, *np.maximum(band, floor), color=look.line["color"], alpha=shade, linewidth=0)
    axes.grid(alpha=0.25, linewidth=0.5)


def set_x_axis(axes: Axes, by: str) -> None:
    axes.set_xlabel(_X_LABELS[by])
    ends = [np.max(line.get_xdata(), initial=0) for line in axes.lines]
    if by == "second" and max(ends) > _WIDE_RANGE * min(ends) > 0:
        axes.set_xscale("log")
        axes.set_xlim(min(ends) / 20, max(ends) * 1.2)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if max(ends) < 30 * min(ends) else (1,)))
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=3))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}") if by == "second" else EngFormatter(sep=""))


def draw_intervals(axes: Axes, rows: Sequence[tuple[Look, Sequence[float]]], x_label: str) -> None:
    """Draw a marker and its interval for each method, from the top down."""
    for place, (look, (middle, low, high)) in enumerate(rows):
        axes.hlines(place, low, high, color=look.line["color"], linewidth=1.6)
        axes.plot(middle, place, **look.line)[0].set(linestyle="none", markersize=5)
    axes.set_yticks(range(len(rows)), [textwrap.fill(look.label, 26) for look, _ in rows])
    axes.set(xlabel=x_label, ylim=(len(rows) - 0.5, -0.5))
    axes.grid(alpha=0.25, linewidth=0.5)
    # Each row needs the room of its label's lines.
    lines = max(label.get_text().count("\n") + 1 for label in axes.get_yticklabels())
    cast(Figure, axes.figure).set_figheight(0.8 + len(rows) * (0.1 + 0.11 * lines))
