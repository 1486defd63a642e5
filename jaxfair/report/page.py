"""One self-contained HTML page about an allocation."""

import dataclasses
import importlib.resources
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jinja2
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from jaxfair.arrays import Allocation
from jaxfair.checks import real_number, whole_number
from jaxfair.errors import InputError
from jaxfair.eval.float64.distribution import Distribution
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import problem_of
from jaxfair.model.welfare import resolve_welfare
from jaxfair.report.fairness import fairness
from jaxfair.report.plots import MOST_NAMES, figure_bytes, plot_outcomes, plot_worst_off
from jaxfair.report.subject import distributions_to_draw, subject_of
from jaxfair.search.context import OPTIMALITY_GAP
from jaxfair.solving.solution import Solution, summary_of
from jaxfair.solving.solve import solve
from jaxfair.summary.allocation import Summary
from jaxfair.summary.sentences import idle_value, verdict
from jaxfair.text import number, percent, printable

_BARS = 30  # Of each histogram, besides the one for a utility of 0.


def html_report(
    subject: Solution | Instance,
    allocation: Any = None,
    *,
    welfare: Any = "min",
    time_limit: float = 5.0,
    seed: int = 0,
) -> str:
    """A page on who gets what, the risks and the fairness, which needs no other file.

    It searches for what it compares with: the plan under the other objective and, for a given
    allocation, a better one or a bound.

    Args:
        subject: a `Solution`, or an `Instance`.
        allocation: with an `Instance`, an array or `{agent: objects}`.
        welfare: with an `Instance`, as for `solve`. A `Solution` has its own.
        time_limit: seconds for each of those searches.
        seed: of those searches.

    Returns:
        The HTML.

    Example:
        >>> import jaxfair as jf
        >>> from jaxfair.report import html_report
        >>> instance = jf.Instance([[6, 1], [2, 5]], [0.5, 0.8], agents=["Ana", "Bo"])
        >>> "Proven best" in html_report(instance, [0, 1])
        True
    """
    instance, allocation = subject_of(subject, allocation)
    # Checked here, since `_search` takes an error of `solve` to mean that it found no plan.
    time_limit = time_limit and real_number("time_limit", time_limit)
    seed = whole_number("seed", seed, 0)
    is_ex_ante = isinstance(subject, Solution) and subject.objective == "ex_ante"
    if isinstance(subject, Solution):
        summary = summary_of(subject)
    else:
        summary = Summary.of(instance, allocation, resolve_welfare(welfare, instance.n_agents))
        summary = _judged(summary, _search(summary, "ex_post", time_limit, seed))
    rival, rival_notes = _search(summary, "ex_post" if is_ex_ante else "ex_ante", time_limit, seed)
    rival_name = "Best plan under risk" if is_ex_ante else "Best plan on expectation"
    found, is_sampled = distributions_to_draw(instance, allocation)
    parts = found.agents.values()
    checks = fairness(instance, allocation)
    return _template().render(
        summary=summary,
        rival=rival,
        is_same_plan=rival and rival.allocation.tolist() == allocation.tolist(),
        rival_figures=rival and summary_of(rival).figures(),
        rival_notes=rival_notes,
        rival_name=rival_name,
        is_ex_ante=is_ex_ante,
        agents=list(zip(summary.agents, parts, checks, problem_of(instance).shares, strict=True)),
        worst_off=found.worst_off,
        is_sampled=is_sampled,
        widest=max(part.quantile(0.999) for part in parts) or 1.0,
        histogram=_histogram,
        outcomes_plot=_outcomes_svg(instance, allocation),
        comparison_plot=rival and _comparison_svg(instance, allocation, rival, rival_name),
    )


class _Found(NamedTuple):
    best: Solution | None  # Unless no plan that keeps the constraints was found.
    notes: Sequence[str]  # Why not, or what the search lost.


def _search(summary: Summary, objective: str, time_limit: float, seed: int) -> _Found:
    """A plan to compare with, found afresh so that it owes nothing to the one that is shown."""
    settings: dict[str, Any] = {"objective": objective, "welfare": summary.welfare, "seed": seed}
    try:
        best = solve(summary.instance, time_limit=time_limit, **settings)
    except InputError as error:
        if summary.broken:
            return _Found(None, [str(error)])
        best = solve(summary.instance, time_limit=time_limit, start=summary.allocation, **settings)
    return _Found(best, [note for note in best.notes if note not in summary.remarks])


def _judged(summary: Summary, found: _Found) -> Summary:
    """The summary of a given allocation, with a remark on how it compares with the best found."""
    if (best := found.best) is None:
        remarks = []
    elif summary.broken:
        remarks = [f"The best plan found that keeps the constraints is worth {number(best.value)}."]
    elif best.value_range[0] > summary.ucp.upper * (1 + OPTIMALITY_GAP):
        ceiling = (
            "the best possible" if best.optimal else f"and none exceeds {number(best.upper_bound)}"
        )
        remarks = [f"Not the best: another allocation is worth {number(best.value)}, {ceiling}."]
    else:
        proven = (
            best.upper_bound <= summary.ucp.lower * (1 + OPTIMALITY_GAP)
            and summary.ucp.kind != "sampled"
        )
        idle = idle_value(summary.instance, summary.welfare)
        remarks = [verdict(summary.ucp, best.upper_bound, proven, "ex_post", idle)]
    return dataclasses.replace(summary, remarks=[*remarks, *found.notes])


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(number=number, percent=percent, printable=printable)
    return environment.from_string(
        (importlib.resources.files("jaxfair.report") / "page.html").read_text("utf-8")
    )


def _histogram(distribution: Distribution, widest: float) -> list[float]:
    """Bar heights up to 1: first for a utility of 0, then for equal ranges up to `widest`."""
    bars = np.ceil(distribution.values / (widest or 1.0) * _BARS).clip(0, _BARS).astype(int)
    chances = np.bincount(bars, distribution.probs, _BARS + 1)
    return (chances / chances.max()).round(3).tolist()


def _outcomes_svg(instance: Instance, allocation: Allocation) -> Markup:
    lines = min(max(instance.n_agents, 4), MOST_NAMES)
    figure = Figure((6, 1.0 + 0.2 * lines), layout="constrained")
    plot_outcomes(instance, allocation, ax=figure.add_subplot())
    return _inline(figure, "outcomes")


def _comparison_svg(
    instance: Instance, allocation: Allocation, rival: Solution, name: str
) -> Markup:
    figure = Figure((6, 3), layout="constrained")
    axes = plot_worst_off(instance, allocation, ax=figure.add_subplot(), label="This plan")
    plot_worst_off(rival, ax=axes, label=name)
    return _inline(figure, "comparison")


def _inline(figure: Figure, prefix: str) -> Markup:
    """The figure as SVG inside HTML. Its ids get a prefix, since two figures share the page.

    It is safe as markup because Matplotlib has escaped the names.
    """
    svg = figure_bytes(figure, "svg").decode()
    svg = re.sub(r' xmlns(:\w+)?="[^"]*"', "", svg[svg.index("<svg") :], count=2)

    def prefixed(tag: re.Match[str]) -> str:
        return re.sub(r'( id="|href="#|url\(#)', rf"\1{prefix}-", tag[0])

    return Markup(re.sub(r"<[^>]+>", prefixed, svg))
