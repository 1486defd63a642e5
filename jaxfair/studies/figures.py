"""Grids of line charts with confidence intervals, from a study's summary."""

import collections
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, PercentFormatter

from jaxfair.report.plots import COLOURS
from jaxfair.studies.design import Row

_MARKERS = "osD^v<>PX*"
_LINES = ("-", "--", ":", "-.")


class Measure(NamedTuple):
    name: str
    label: str
    style: str = "linear"  # Or "log", or "percent".


def size_of(row: Row) -> str:
    return f"{row['agents']} × {row['objects']}"


def variant_of(row: Row) -> str:
    return row["variant"]


def chart(
    summary: list[Row],
    measures: Sequence[Measure],
    x: Measure,
    *,
    panel: Callable[[Row], str] = size_of,
    series: Callable[[Row], str] = variant_of,
) -> Figure:
    """One row of panels per measure and one column per `panel`. `x.name` is a key of the rows."""
    return panels(summary, [(measure, x) for measure in measures], panel=panel, series=series)


def panels(
    summary: list[Row],
    measures: Sequence[tuple[Measure, Measure]],
    *,
    panel: Callable[[Row], str] = size_of,
    series: Callable[[Row], str] = variant_of,
) -> Figure:
    """As `chart`, with an `x` of its own for each measure."""
    rows = [row for row in summary if row["measure"] in {y.name for y, _ in measures}]
    titles, labels = (list(dict.fromkeys(map(key, rows))) for key in (panel, series))
    figure = Figure(
        (3.9 * max(len(titles), 1) + 2.6, 3.0 * len(measures) + 0.5), layout="constrained"
    )
    grid = figure.subplots(len(measures), max(len(titles), 1), squeeze=False)
    handles = {}
    for (measure, x), axes in zip(measures, grid, strict=True):
        for title, ax in zip(titles, axes, strict=False):
            lines = collections.defaultdict(list)
            for row in rows:
                if row["measure"] == measure.name and panel(row) == title:
                    lines[series(row)].append(row)
            for label, points in lines.items():
                handles[label] = _draw(
                    ax,
                    sorted(points, key=lambda row: (row["x"] or 0, row[x.name])),
                    x.name,
                    labels.index(label),
                )
            ax.set(title=title, xlabel=x.label, ylabel=measure.label)
            _style(ax, x, measure, bool(lines))
    if handles:
        figure.legend(handles.values(), handles.keys(), loc="outside right upper", frameon=False)
    figure.supxlabel("Means over instances, with 95% confidence intervals", fontsize="small")
    return figure


def _draw(ax: Axes, points: list[Row], x: str, index: int) -> Any:
    along, means, lows, highs = (
        np.array([row[key] for row in points], float) for key in (x, "mean", "low", "high")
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


def _style(ax: Axes, x: Measure, y: Measure, has_data: bool) -> None:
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
