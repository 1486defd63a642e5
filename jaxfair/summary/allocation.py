"""The summary of one allocation, which the terminal, notebooks, files and the report all show."""

import dataclasses
import html
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfair.arrays import Allocation
from jaxfair.eval.distributions import chances_of_nothing
from jaxfair.eval.float64.appraisal import appraise
from jaxfair.eval.float64.bundles import Holdings
from jaxfair.eval.float64.exact import Value, ex_ante_value
from jaxfair.eval.float64.seats import Seating
from jaxfair.eval.float64.shortfall import chance_of_little
from jaxfair.io.stored.formats import ALLOCATION_FORMAT, stamped
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import as_stated, lowering_of, place_names, problem_of
from jaxfair.model.lowering.seats import has_many_seats
from jaxfair.model.welfare import Welfare, resolve_welfare
from jaxfair.summary.constraints import BudgetUse, broken_constraints, budget_uses
from jaxfair.text import counted, number, percent, printable

_MOST_BUDGETS_LISTED = 20  # In text and in notebooks. The report page lists them all.
_MOST_OUTCOMES = 2**23  # That an exact ucp may enumerate. Past it, it is bracketed or sampled.
_WIDTH = 88  # Of the text, in characters.


class AgentSummary(NamedTuple):
    name: str
    objects: list[str]
    expected_utility: float
    scaled_utility: float  # Divided by the entitlement.
    chance_of_nothing: float


class Chance(NamedTuple):
    value: float
    is_sampled: bool

    def __str__(self) -> str:
        return f"about {percent(self.value)} (sampled)" if self.is_sampled else percent(self.value)


def bundle_names(instance: Instance, allocation: Allocation) -> dict[str, list[str]]:
    """Each agent's objects, by name."""
    names = place_names(instance)
    return {
        name: [names[item] for item in np.flatnonzero(allocation == agent)]
        for agent, name in enumerate(instance.agents)
    }


@dataclasses.dataclass(frozen=True)
class Summary:
    """An allocation with its values and risks, in float64.

    Attributes:
        nothing: that someone ends with nothing.
        little: that someone gets under a tenth of their expected utility, or nothing.
        broken: a sentence for each constraint that it breaks.
        remarks: further sentences, such as how close it is to the best.
    """

    instance: Instance
    allocation: Allocation
    welfare: Welfare
    agents: list[AgentSummary]
    unallocated: list[str]
    ucp: Value
    uca: float
    nothing: Chance
    little: Chance
    broken: list[str]
    budgets: list[BudgetUse]
    remarks: Sequence[str]

    @classmethod
    def of(
        cls,
        instance: Instance,
        allocation: Allocation,
        welfare: Welfare,
        ucp: Value | None = None,
        remarks: Sequence[str] = (),
    ) -> "Summary":
        """Evaluates the allocation. Pass its `ucp` if known, since that may be slow to find."""
        if has_many_seats(instance):
            seating = Seating(instance, allocation, resolve_welfare(welfare, instance.n_agents))
            expected, uca, ucp = seating.means, seating.uca, ucp or seating.ucp
            each, anyone, is_sampled = seating.chances_of_nothing
            little = Chance(*seating.chance_of_little)
        else:
            problem = problem_of(instance, welfare)
            owners = lowering_of(instance).of_objects(allocation)
            expected = Holdings(problem, owners, raw=True).means()
            uca = float(ex_ante_value(problem, owners))
            ucp = ucp or appraise(problem, owners, outcomes=_MOST_OUTCOMES)
            each, anyone, is_sampled = chances_of_nothing(problem, owners)
            little = Chance(*chance_of_little(problem, owners))
        figures = expected.tolist(), (expected / as_stated(instance).shares).tolist(), each.tolist()
        bundles = bundle_names(instance, allocation)
        given = set().union(*bundles.values())
        return cls(
            instance=instance,
            allocation=allocation,
            welfare=welfare,
            agents=list(map(AgentSummary, bundles, bundles.values(), *figures)),
            unallocated=[name for name in instance.objects if name not in given],
            ucp=ucp,
            uca=uca,
            nothing=Chance(float(anyone), bool(is_sampled)),
            little=little._replace(value=max(little.value, float(anyone))),  # A sample may miss it.
            broken=broken_constraints(instance, allocation),
            budgets=budget_uses(instance, allocation),
            remarks=remarks,
        )

    @property
    def has_entitlements(self) -> bool:
        return bool((as_stated(self.instance).shares != 1).any())

    @property
    def ucp_text(self) -> str:
        lower, upper = number(self.ucp.lower), number(self.ucp.upper)
        return {
            "exact": lower,
            "bracket": f"between {lower} and {upper} (a certain bracket)",
            "sampled": f"about {number(self.ucp.point)} (sampled: 95% interval {lower} to {upper})",
        }[self.ucp.kind]

    def figures(self) -> list[tuple[str, str]]:
        """The headline figures, each after its label."""
        lowest = self.welfare.poorest_only
        ex_ante = "Lowest expected utility" if lowest else "The same on expected utilities"
        return [
            (f"Expected {self.welfare.phrase} (ucp)", self.ucp_text),
            (f"{ex_ante} (uca)", number(self.uca)),
            ("Chance that someone ends with nothing", str(self.nothing)),
            ("Chance that someone gets under a tenth of their expected utility", str(self.little)),
        ]

    def budget_lines(self) -> list[str]:
        shown, rest = self.budgets[:_MOST_BUDGETS_LISTED], self.budgets[_MOST_BUDGETS_LISTED:]
        lines = [f"{printable(use.label)}: {use.amounts}" for use in shown]
        return lines + [f"and {len(rest):,} more"] * bool(rest)

    def sentences(self) -> list[str]:
        """What to know about the figures."""
        sentences = []
        if self.instance.endowments is not None:
            sentences.append("Utilities include what each agent already has.")
        if self.has_entitlements:
            sentences.append("Both values count each utility divided by its agent's entitlement.")
        return [*sentences, *self.warnings(), *self.remarks]

    def warnings(self) -> list[str]:
        """What must reach even a user who asked only for the numbers."""
        notice = f"No exact kernel fits this instance: ucp is {self.ucp_text}."
        inexact = [] if self.ucp.kind == "exact" else [notice]
        return inexact + [f"Broken constraint: {sentence}" for sentence in self.broken]

    def text(self) -> str:
        """For a terminal."""
        lines = []
        for agent in self.agents:
            scaled = f" ({number(agent.scaled_utility)} scaled)" if self.has_entitlements else ""
            lines += [
                f"{printable(agent.name)}: {counted(len(agent.objects), 'object')}, expected "
                f"utility {number(agent.expected_utility)}{scaled}, "
                f"chance of nothing {percent(agent.chance_of_nothing)}",
                _wrapped(agent.objects or ["nothing"]),
            ]
        if self.unallocated:
            lines += ["Not allocated:", _wrapped(self.unallocated)]
        if self.budgets:
            lines += ["Budgets used:", *(f"  {line}" for line in self.budget_lines())]
        lines += ["", *map(": ".join, self.figures())]
        return "\n".join(lines + [textwrap.fill(line, _WIDTH) for line in self.sentences()])

    def html(self) -> str:
        """A fragment for notebooks."""
        table = [["Agent", "Objects", "Expected utility", "Scaled", "Chance of nothing"]]
        for name, objects, expected, scaled, nothing in self.agents:
            table.append(
                [name, ", ".join(objects), number(expected), number(scaled), percent(nothing)]
            )
        if not self.has_entitlements:
            for cells in table:
                del cells[3]
        body = _html_row("th", table[0]) + "".join(_html_row("td", cells) for cells in table[1:])
        lines = [*map(": ".join, self.figures()), *self.budget_lines(), *self.sentences()]
        if self.unallocated:
            lines.insert(0, f"Not allocated: {printable(', '.join(self.unallocated))}")
        paragraphs = "".join(f"<p>{html.escape(line)}</p>" for line in lines)
        # These classes keep a notebook from typesetting a name with dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore"><table>{body}</table>{paragraphs}</div>'

    def document(self) -> dict[str, Any]:
        """For JSON, in the stored format of an allocation."""
        figures = "expected_utility", "scaled_utility", "chance_of_nothing"
        fields = {
            "allocation": {agent.name: agent.objects for agent in self.agents},
            "unallocated": self.unallocated,
            "welfare": self.welfare.spelling(self.instance.n_agents),
            "ucp": self.ucp.point,
            "ucp_kind": self.ucp.kind,
            "ucp_range": (self.ucp.lower, self.ucp.upper),
            "uca": self.uca,
            "agents": {a.name: {key: getattr(a, key) for key in figures} for a in self.agents},
            "broken_constraints": self.broken,
        }
        return stamped(ALLOCATION_FORMAT, fields)


def _wrapped(names: list[str]) -> str:
    """An indented list, whose lines break only between names."""
    lines: list[str] = []
    for name in map(printable, names):
        if lines and len(f"{lines[-1]}, {name},") <= _WIDTH:
            lines[-1] += f", {name}"
        else:
            lines.append(f"  {name}")
    return ",\n".join(lines)


def _html_row(tag: str, cells: list[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{html.escape(printable(c))}</{tag}>' for c in cells)}</tr>"
