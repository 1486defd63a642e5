"""Grids of line charts with confidence intervals, from a study's summary."""

import collections
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, PercentFormatter

from jaxfair.report.plots import COLOURS
from jaxfair.studies.design import Record

_MARKERS = "osD^v<>PX*"
_LINES = ("-", "--", ":", "-.")


class Axis(NamedTuple):
    """What an axis of a chart shows."""

    name: str
    label: str
    style: str = "linear"  # Or "log", or "percent".


def size_of(record: Record) -> str:
    return f"{record['agents']} × {record['objects']}"


def chart(
    summary: list[Record],
    plots: Sequence[tuple[Axis, Axis]],
    *,
    panel: Callable[[Record], str] = size_of,
    series: Callable[[Record], str] = lambda record: record["variant"],
) -> Figure:
    """A grid of line charts.

    Args:
        plots: a `y` and an `x` for each level of the grid. The name of `y` is a measure, and that
            of `x` is a key of the records.
        panel: the title of the grid's column that a record belongs in.
        series: the label of the line that a record is on.
    """
    records = [record for record in summary if record["measure"] in {y.name for y, _ in plots}]
    titles, labels = (list(dict.fromkeys(map(key, records))) for key in (panel, series))
    width = max(len(titles), 1)
    figure = Figure((3.9 * width + 2.6, 3.0 * len(plots) + 0.5), layout="constrained")
    lines: dict[tuple[str, str], dict[str, list[Record]]] = collections.defaultdict(dict)
    for record in records:
        lines[record["measure"], panel(record)].setdefault(series(record), []).append(record)
    handles = {}
    for (y, x), axes in zip(plots, figure.subplots(len(plots), width, squeeze=False), strict=True):
        for title, ax in zip(titles, axes, strict=False):
            for label, points in lines[y.name, title].items():
                handles[label] = _draw(ax, points, x.name, labels.index(label))
            ax.set(title=title, xlabel=x.label, ylabel=y.label)
            _style(ax, x, y, bool(lines[y.name, title]))
    if handles:
        figure.legend(handles.values(), handles.keys(), loc="outside right upper", frameon=False)
    figure.supxlabel("Means over instances, with 95% confidence intervals", fontsize="small")
    return figure


def _draw(ax: Axes, points: list[Record], x: str, index: int) -> Any:
    """One line with its intervals. `index` picks its colour, marker and dashes."""
    points = sorted(points, key=lambda record: (record["x"] or 0, record[x]))
    along, means, lows, highs = (
        np.array([record[key] for record in points], float) for key in (x, "mean", "low", "high")
    )
    return ax.errorbar(
        along,
        means,
        np.nan_to_num([means - lows, highs - means]).clip(0),
        color=COLOURS[index % len(COLOURS)],
        marker=_MARKERS[index % len(_MARKERS)],
        linestyle=_LINES[index % len(_LINES)],
        markersize=4.5,
        elinewidth=0.6,
        capsize=2,
    )


def _style(ax: Axes, x: Axis, y: Axis, has_data: bool) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    if x.style == "log" and has_data:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
    elif x.name == "objects":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if y.style == "log" and ax.dataLim.y1 > 0:
        ax.set_yscale("log")
    elif y.style == "percent":
        ax.yaxis.set_major_formatter(PercentFormatter(1))
