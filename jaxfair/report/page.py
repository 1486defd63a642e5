"""One self-contained HTML page about an allocation."""

import dataclasses
import importlib.resources
import re
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from jaxfair.eval.float64.distribution import Distribution
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import problem_of
from jaxfair.model.welfare import resolve_welfare
from jaxfair.report.fairness import fairness
from jaxfair.report.outlook import outlook, subject_of
from jaxfair.report.plots import figure_bytes, plot_outcomes, plot_worst_off
from jaxfair.report.sentences import verdict
from jaxfair.report.summary import Summary
from jaxfair.search.context import OPTIMALITY_GAP
from jaxfair.search.solution import Solution, summary_of
from jaxfair.search.solve import solve
from jaxfair.text import number, percent, printable

_BARS = 30


def html_report(
    subject: Solution | Instance,
    allocation: Any = None,
    *,
    welfare: Any = "min",
    time_limit: float = 5.0,
    seed: int = 0,
) -> str:
    """The page for a `Solution`, or for an `Instance`, an allocation and a welfare function.

    It searches for what it compares with, for up to `time_limit` seconds each: the plan under the
    other objective and, for a given allocation, a bound.
    """
    instance, allocation = subject_of(subject, allocation)
    is_ex_ante = isinstance(subject, Solution) and subject.objective == "ex_ante"
    measure = (
        subject.welfare
        if isinstance(subject, Solution)
        else resolve_welfare(welfare, instance.n_agents)
    )
    settings: dict[str, Any] = {"welfare": measure, "time_limit": time_limit, "seed": seed}
    if isinstance(subject, Solution):
        summary = summary_of(subject)
    else:
        summary = _judged(Summary.of(instance, allocation, measure), solve(instance, **settings))
    rival = solve(instance, objective="ex_post" if is_ex_ante else "ex_ante", **settings)
    rival_name = "Best plan under risk" if is_ex_ante else "Best plan on expectation"
    found, is_sampled = outlook(instance, allocation)
    widest = max(part.quantile(0.999) for part in found.agents.values()) or 1.0
    parts = found.agents.values()
    return _template().render(
        summary=summary,
        rival=summary_of(rival),
        rival_name=rival_name,
        rival_is_proven=rival.optimal,
        is_ex_ante=is_ex_ante,
        agents=list(
            zip(
                summary.shares,
                parts,
                fairness(instance, allocation),
                problem_of(instance).shares,
                strict=True,
            )
        ),
        worst_off=found.worst_off,
        is_sampled=is_sampled,
        widest=widest,
        histogram=_histogram,
        outcomes_plot=_outcomes_svg(instance, allocation),
        comparison_plot=_comparison_svg(instance, allocation, rival, rival_name),
    )


def _judged(summary: Summary, best: Solution) -> Summary:
    """The summary of a given allocation, with what a search says of it."""
    if summary.broken:
        remarks = [f"The best plan found that keeps the constraints is worth {number(best.value)}."]
    elif best.value_range[0] > summary.ucp.upper * (1 + OPTIMALITY_GAP):
        limit = (
            "the best possible" if best.optimal else f"and none exceeds {number(best.upper_bound)}"
        )
        remarks = [f"Not the best: another allocation is worth {number(best.value)}, {limit}."]
    else:
        proven = (
            best.upper_bound <= summary.ucp.lower * (1 + OPTIMALITY_GAP)
            and summary.ucp.kind != "sampled"
        )
        remarks = [verdict(summary.ucp, best.upper_bound, proven, "ex_post")]
    return dataclasses.replace(summary, remarks=remarks)


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(number=number, percent=percent, printable=printable)
    return environment.from_string(
        (importlib.resources.files("jaxfair.report") / "page.html").read_text("utf-8")
    )


def _histogram(distribution: Distribution, widest: float) -> list[float]:
    """Bar heights up to 1: first for nothing at all, then for equal ranges of utility."""
    bars = np.ceil(distribution.values / (widest or 1.0) * _BARS).clip(0, _BARS).astype(int)
    chances = np.bincount(bars, distribution.probs, _BARS + 1)
    return (chances / chances.max()).round(3).tolist()


def _outcomes_svg(instance: Instance, allocation: np.ndarray) -> Markup:
    figure = Figure((6, 1.0 + 0.2 * max(instance.n_agents, 4)), layout="constrained")
    plot_outcomes(instance, allocation, ax=figure.add_subplot())
    return _inline(figure, "outcomes")


def _comparison_svg(
    instance: Instance, allocation: np.ndarray, rival: Solution, name: str
) -> Markup:
    figure = Figure((6, 3), layout="constrained")
    axes = plot_worst_off(instance, allocation, ax=figure.add_subplot(), label="This plan")
    plot_worst_off(rival, ax=axes, label=name)
    return _inline(figure, "comparison")


def _inline(figure: Figure, prefix: str) -> Markup:
    """Matplotlib has escaped the names. Ids get a prefix, since two figures share the page."""
    svg = figure_bytes(figure, "svg").decode()
    svg = re.sub(r' xmlns(:\w+)?="[^"]*"', "", svg[svg.index("<svg") :], count=2)

    def prefixed(tag: re.Match[str]) -> str:
        return re.sub(r'( id="|href="#|url\(#)', rf"\1{prefix}-", tag[0])

    return Markup(re.sub(r"<[^>]+>", prefixed, svg))
