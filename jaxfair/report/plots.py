"""Plots of an allocation. Each draws on the axes that it is given, or on new ones."""

import io
import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxfair.model.instance import Instance
from jaxfair.report.subject import distributions_to_draw, subject_of
from jaxfair.solving.solution import Solution
from jaxfair.text import printable

# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MOST_NAMES = 150  # On the axis of agents. Of more, only every so many is named.
_MOST_POINTS = 600  # Of a survival curve. More would only make the page larger.


def plot_outcomes(
    subject: Solution | Instance, allocation: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Plots each agent's utility as received: the mean, the middle half and the middle 90%.

    Args:
        subject: a `Solution`, or an `Instance`.
        allocation: with an `Instance`, an array or `{agent: objects}`.
        ax: the axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The axes.

    Example:
        >>> import jaxfair as jf
        >>> from jaxfair.report import plot_outcomes
        >>> from matplotlib.figure import Figure
        >>> instance = jf.Instance([[6, 1], [2, 5]], [0.5, 0.8], agents=["Ana", "Bo"])
        >>> ax = plot_outcomes(instance, [0, 1], ax=Figure().add_subplot())
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['Ana', 'Bo']
    """
    found, is_sampled = distributions_to_draw(*subject_of(subject, allocation))
    ax = _axes(ax)
    heights = np.arange(len(found.agents))
    quantiles = [part.quantile([0.05, 0.25, 0.75, 0.95]) for part in found.agents.values()]
    lowest, low, high, highest = np.transpose(quantiles)
    ax.hlines(heights, lowest, highest, color=COLOURS[0], linewidth=1.5, label="9 outcomes in 10")
    ax.hlines(heights, low, high, color=COLOURS[5], linewidth=7, label="Half of the outcomes")
    ax.plot(
        [part.mean for part in found.agents.values()], heights, "ko", markersize=4, label="Mean"
    )
    named = slice(None, None, -(-len(heights) // MOST_NAMES))
    names = [_short(name) for name in list(found.agents)[named]]
    ax.set_yticks(heights[named], names, parse_math=False, usetex=False)
    ax.set_ylim(len(heights) - 0.5, -0.5)
    ax.set_xlim(left=0)
    ax.set_xlabel(f"Utility{' (sampled)' * is_sampled}")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small")
    return ax


def plot_worst_off(
    subject: Solution | Instance,
    allocation: Any = None,
    *,
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """Plots the chance that everyone gets more than each utility.

    This is the survival curve of the least utility, and the area under it is `ucp`. Call it again
    on the same axes to compare allocations.

    Args:
        subject: a `Solution`, or an `Instance`.
        allocation: with an `Instance`, an array or `{agent: objects}`.
        ax: the axes to draw on. By default, those of a new pyplot figure.
        label: the curve's name in the legend.

    Returns:
        The axes.

    Example:
        >>> import jaxfair as jf
        >>> from jaxfair.report import plot_worst_off
        >>> from matplotlib.figure import Figure
        >>> instance = jf.Instance([[6, 1], [2, 5]], [0.5, 0.8], agents=["Ana", "Bo"])
        >>> ax = plot_worst_off(instance, [0, 1], ax=Figure().add_subplot(), label="Ours")
        >>> len(plot_worst_off(instance, [1, 0], ax=ax, label="Swapped").lines)
        2
    """
    found, is_sampled = distributions_to_draw(*subject_of(subject, allocation))
    ax = _axes(ax)
    worst = found.worst_off
    points = np.append(0.0, worst.values[worst.values <= worst.quantile(1 - 1e-4)])
    if len(points) > _MOST_POINTS:
        points = np.append(0.0, np.linspace(points[1], points[-1], _MOST_POINTS))
    drawn = len(ax.lines)
    style: dict[str, Any] = {
        "color": COLOURS[drawn % len(COLOURS)],
        "linestyle": ("-", "--", ":")[drawn % 3],
    }
    ax.step(points, worst.survival(points), where="post", label=label and printable(label), **style)
    ax.set(xlabel=f"Utility{' (sampled)' * is_sampled}", ylabel="Chance that everyone gets more")
    ax.set_ylim(0, 1.02)
    ax.set_xlim(0, max(points[-1], ax.get_xlim()[1] if drawn else 0) or 1)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    if label:
        for text in ax.legend(frameon=False).get_texts():
            text.set_parse_math(False)
    return ax


def plot_trace(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Plots the best value and the upper bound over the time of a search.

    Args:
        solution: what `solve` returned.
        ax: the axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The axes.

    Example:
        >>> import jaxfair as jf
        >>> from jaxfair.report import plot_trace
        >>> from matplotlib.figure import Figure
        >>> instance = jf.Instance([[6, 1], [2, 5]], [0.5, 0.8], agents=["Ana", "Bo"])
        >>> plot_trace(jf.solve(instance), ax=Figure().add_subplot()).get_xlabel()
        'Time (s)'
    """
    ax = _axes(ax)
    values = np.array([*solution.trace, (solution.stats["seconds"], solution.value)])
    ax.step(*values.T, where="post", color=COLOURS[0], label="Best so far")
    bounds = np.array([*solution.bound_trace, (solution.stats["seconds"], solution.upper_bound)])
    ax.step(*bounds.T, where="post", color=COLOURS[1], linestyle="--", label="Upper bound")
    if bounds[0, 1] > 3 * solution.upper_bound > 0:  # The first bounds would flatten the rest.
        ax.set_ylim(0, 3 * solution.upper_bound)
    ax.set(xlabel="Time (s)", ylabel="uca" if solution.objective == "ex_ante" else "ucp")
    ax.legend(frameon=False)
    return ax


def figure_bytes(figure: Figure, kind: str) -> bytes:
    """A figure as `"png"`, or as `"svg"` whose text stays text."""
    buffer = io.BytesIO()
    blank = dict.fromkeys(("Creator", "Date", "Format", "Type")) if kind == "svg" else None
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxfair"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format=kind, dpi=130, metadata=blank)
    return buffer.getvalue()


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _short(name: str) -> str:
    name = printable(name)
    return name if len(name) <= 24 else f"{name[:23]}…"
