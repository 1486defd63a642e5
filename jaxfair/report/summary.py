"""An allocation in words that need no knowledge of the paper."""

import dataclasses
import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfair.arrays import Allocation
from jaxfair.eval.distributions import chances_of_nothing, entitlements
from jaxfair.eval.float64.appraisal import Appraiser
from jaxfair.eval.float64.bundles import totals
from jaxfair.eval.float64.exact import Value, ex_ante_value
from jaxfair.model.instance import Instance
from jaxfair.model.welfare import OWA, Min, Nash, PowerMean, Sum, Welfare
from jaxfair.text import counted, number, percent, printable


class Share(NamedTuple):
    agent: str
    objects: list[str]
    expected_utility: float
    scaled_utility: float  # Divided by the entitlement.
    chance_of_nothing: float


def bundle_names(instance: Instance, allocation: Allocation) -> dict[str, list[str]]:
    return {
        name: [instance.objects[item] for item in np.flatnonzero(allocation == agent)]
        for agent, name in enumerate(instance.agents)
    }


def welfare_name(welfare: Welfare) -> str:
    """The welfare as a phrase that follows "expected"."""
    if isinstance(welfare, PowerMean):
        return f"power mean of the utilities, with exponent {welfare.q:g}"
    if isinstance(welfare, Sum) and welfare.factor != 1:
        return f"sum of the utilities times {welfare.factor:g}"
    return {
        Min: "utility of the worst-off agent",
        Sum: "sum of the utilities",
        Nash: "geometric mean of the utilities",
        OWA: "ordered weighted average of the utilities",
    }[type(welfare)]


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
    broken: list[str]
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
        expected = totals(instance.weights * instance.probs, allocation)
        each, anyone = chances_of_nothing(instance, allocation)
        columns = expected.tolist(), (expected / entitlements(instance)).tolist(), each.tolist()
        bundles = bundle_names(instance, allocation)
        return cls(
            instance,
            allocation,
            welfare,
            [Share(*row) for row in zip(bundles, bundles.values(), *columns, strict=True)],
            [instance.objects[item] for item in np.flatnonzero(allocation < 0)],
            ucp or Appraiser(instance, welfare, outcomes=2**23)(allocation),
            ex_ante_value(instance, allocation, welfare),
            anyone,
            list(instance._constraints.broken_by(allocation, instance.agents, instance.objects)),
            remarks,
        )

    @property
    def has_unequal_shares(self) -> bool:
        return bool((entitlements(self.instance) != 1).any())

    @property
    def ucp_text(self) -> str:
        lower, upper = number(self.ucp.lower), number(self.ucp.upper)
        return {
            "exact": lower,
            "bracket": f"between {lower} and {upper} (a certain bracket)",
            "sampled": f"about {number(self.ucp.point)} (sampled: 95% interval {lower} to {upper})",
        }[self.ucp.kind]

    def figures(self) -> list[tuple[str, str]]:
        lowest = isinstance(self.welfare, Min)
        ex_ante = "Lowest expected utility" if lowest else "The same on expected utilities"
        return [
            (f"Expected {welfare_name(self.welfare)} (ucp)", self.ucp_text),
            (f"{ex_ante} (uca)", number(self.uca)),
            ("Chance that someone ends with nothing", percent(self.chance_someone_has_nothing)),
        ]

    def sentences(self) -> list[str]:
        scaled = ["Both values count each utility divided by its agent's entitlement."]
        return [*(scaled if self.has_unequal_shares else []), *self.warnings(), *self.remarks]

    def warnings(self) -> list[str]:
        """What must reach even a user who asked only for the numbers."""
        notice = f"No exact kernel fits this instance: ucp is {self.ucp_text}."
        inexact = [] if self.ucp.kind == "exact" else [notice]
        return inexact + [f"Broken constraint: {sentence}" for sentence in self.broken]

    def text(self, width: int = 88) -> str:
        def listed(names: list[str]) -> str:
            joined = ", ".join(map(printable, names)) or "nothing"
            indents = {"initial_indent": "  ", "subsequent_indent": "  "}
            return textwrap.fill(joined, width, break_on_hyphens=False, **indents)  # type: ignore[arg-type]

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
        lines = [f"{label}: {figure}" for label, figure in self.figures()] + self.sentences()
        if self.unallocated:
            lines.insert(0, f"Not allocated: {printable(', '.join(self.unallocated))}")
        paragraphs = "".join(f"<p>{html.escape(line)}</p>" for line in lines)
        # These classes keep a notebook from typesetting a name with dollar signs.
        classes = "tex2jax_ignore mathjax_ignore"
        return f'<div class="{classes}"><table>{"".join(rows)}</table>{paragraphs}</div>'
