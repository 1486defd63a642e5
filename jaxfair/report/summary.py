"""An allocation in words that need no knowledge of the paper."""

import dataclasses
import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfair.arrays import Allocation
from jaxfair.eval.distributions import chances_of_nothing
from jaxfair.eval.float64.appraisal import appraise
from jaxfair.eval.float64.bundles import means
from jaxfair.eval.float64.exact import Value, ex_ante_value
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import lowering_of, place_names, problem_of
from jaxfair.model.welfare import Welfare
from jaxfair.report.sentences import BudgetUse, broken_constraints, budget_uses, welfare_name
from jaxfair.text import counted, number, percent, printable

_MOST_BUDGETS_LISTED = 20


class Share(NamedTuple):
    agent: str
    objects: list[str]
    expected_utility: float
    scaled_utility: float  # Divided by the entitlement.
    chance_of_nothing: float


def bundle_names(instance: Instance, allocation: Allocation) -> dict[str, list[str]]:
    names = place_names(instance)
    return {
        name: [names[item] for item in np.flatnonzero(allocation == agent)]
        for agent, name in enumerate(instance.agents)
    }


@dataclasses.dataclass(frozen=True)
class Summary:
    instance: Instance
    allocation: Allocation
    welfare: Welfare
    shares: list[Share]
    unallocated: list[str]
    ucp: Value
    uca: float
    chance_someone_has_nothing: float
    is_that_sampled: bool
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
        problem, lots = problem_of(instance, welfare), lowering_of(instance).of_objects(allocation)
        expected = means(problem, problem.raw_weights, lots)
        each, anyone, is_sampled = chances_of_nothing(problem, lots)
        columns = expected.tolist(), (expected / problem.shares).tolist(), each.tolist()
        bundles = bundle_names(instance, allocation)
        given = set().union(*bundles.values())
        return cls(
            instance,
            allocation,
            welfare,
            [Share(*row) for row in zip(bundles, bundles.values(), *columns, strict=True)],
            [name for name in instance.objects if name not in given],
            ucp or appraise(problem, lots, outcomes=2**23),
            ex_ante_value(problem, lots),
            anyone,
            is_sampled,
            broken_constraints(instance, allocation),
            budget_uses(instance, allocation),
            remarks,
        )

    @property
    def has_unequal_shares(self) -> bool:
        return bool((problem_of(self.instance).shares != 1).any())

    @property
    def welfare_name(self) -> str:
        return welfare_name(self.welfare, self.instance.n_agents)

    @property
    def ucp_text(self) -> str:
        lower, upper = number(self.ucp.lower), number(self.ucp.upper)
        return {
            "exact": lower,
            "bracket": f"between {lower} and {upper} (a certain bracket)",
            "sampled": f"about {number(self.ucp.point)} (sampled: 95% interval {lower} to {upper})",
        }[self.ucp.kind]

    def figures(self) -> list[tuple[str, str]]:
        lowest, risk = self.welfare.poorest_only, percent(self.chance_someone_has_nothing)
        ex_ante = "Lowest expected utility" if lowest else "The same on expected utilities"
        return [
            (f"Expected {self.welfare_name} (ucp)", self.ucp_text),
            (f"{ex_ante} (uca)", number(self.uca)),
            (
                "Chance that someone ends with nothing",
                f"about {risk} (sampled)" if self.is_that_sampled else risk,
            ),
        ]

    def budget_lines(self) -> list[str]:
        shown, rest = self.budgets[:_MOST_BUDGETS_LISTED], self.budgets[_MOST_BUDGETS_LISTED:]
        lines = [
            f"{printable(label)}: {number(used)} of {number(most)}" for label, used, most in shown
        ]
        return lines + [f"and {len(rest):,} more"] * bool(rest)

    def sentences(self) -> list[str]:
        scaled = ["Both values count each utility divided by its agent's entitlement."]
        endowed = ["Utilities include what each agent already has."]
        endowed *= self.instance.endowments is not None
        return [
            *endowed,
            *(scaled if self.has_unequal_shares else []),
            *self.warnings(),
            *self.remarks,
        ]

    def warnings(self) -> list[str]:
        """What must reach even a user who asked only for the numbers."""
        notice = f"No exact kernel fits this instance: ucp is {self.ucp_text}."
        inexact = [] if self.ucp.kind == "exact" else [notice]
        return inexact + [f"Broken constraint: {sentence}" for sentence in self.broken]

    def text(self, width: int = 88) -> str:
        def listed(names: list[str]) -> str:
            rows: list[list[str]] = [[]]
            for name in map(printable, names or ["nothing"]):  # Lines end only between names.
                if rows[-1] and sum(len(other) + 2 for other in rows[-1]) + len(name) + 3 > width:
                    rows.append([])
                rows[-1].append(name)
            return ",\n".join("  " + ", ".join(row) for row in rows)

        lines = []
        for share in self.shares:
            scaled = f" ({number(share.scaled_utility)} scaled)" if self.has_unequal_shares else ""
            lines += [
                f"{printable(share.agent)}: {counted(len(share.objects), 'object')}, expected "
                f"utility {number(share.expected_utility)}{scaled}, "
                f"chance of nothing {percent(share.chance_of_nothing)}",
                listed(share.objects),
            ]
        if self.unallocated:
            lines += ["Not allocated:", listed(self.unallocated)]
        lines += (
            ["Budgets used:", *(f"  {line}" for line in self.budget_lines())]
            if self.budgets
            else []
        )
        lines += ["", *(f"{label}: {figure}" for label, figure in self.figures())]
        return "\n".join(lines + [textwrap.fill(line, width) for line in self.sentences()])

    def html(self) -> str:
        """A fragment for notebooks."""

        def row(tag: str, *cells: str) -> str:
            shown = cells if self.has_unequal_shares else (*cells[:3], cells[4])
            return (
                f"<tr>{''.join(f'<{tag}>{html.escape(printable(c))}</{tag}>' for c in shown)}</tr>"
            )

        rows = [row("th", "Agent", "Objects", "Expected utility", "Scaled", "Chance of nothing")]
        for agent, objects, expected, scaled, nothing in self.shares:
            figures = number(expected), number(scaled), percent(nothing)
            rows.append(row("td", agent, ", ".join(objects), *figures))
        lines = [f"{label}: {figure}" for label, figure in self.figures()]
        lines += self.budget_lines() + self.sentences()
        if self.unallocated:
            lines.insert(0, f"Not allocated: {printable(', '.join(self.unallocated))}")
        paragraphs = "".join(f"<p>{html.escape(line)}</p>" for line in lines)
        # These classes keep a notebook from typesetting a name with dollar signs.
        classes = "tex2jax_ignore mathjax_ignore"
        return f'<div class="{classes}"><table>{"".join(rows)}</table>{paragraphs}</div>'
