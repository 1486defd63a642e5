"""What the local search maximises: the logarithm of the expected welfare, from the profiles.

A *score* is that logarithm, up to a constant, and a move's *gain* is the change in the score. The
plain way to a gain is to score all the profiles again. Subclasses use the form of their welfare to
get it from the changed profiles alone.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfair.arrays import Index, NumpyOrJax, Scalar, Vector, pytree, static
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, fold, smaller
from jaxfair.search.local.profiles import Profile, ProfileTable

# Outside these exponents, powers that are kept in float32 lose their digits or overflow.
_LEAST_EXPONENT, _MOST_EXPONENT = 0.2, 8


class ProfileChange(NamedTuple):
    agent: Index
    before: Profile
    after: Profile

    @property
    def ratio(self) -> Profile:
        return (self.after + _floor(self.after)) / (self.before + _floor(self.after))


@pytree
class Objective:
    """A weighted sum over the cells. This base class suits any welfare of utilities in states."""

    masses: Float[NumpyOrJax, " cells"]  # The width of a curve's cell, or the chance of a state.
    welfare: Welfare = static()

    def score(self, table: ProfileTable) -> Scalar:
        return self._log_total(self._per_cell(table))

    def summary(self, table: ProfileTable) -> Any:
        """What the gains need to know of the profiles. It is computed after each accepted move."""
        return self.score(table)

    def exchange_gain(self, table: ProfileTable, summary: Any, *changes: ProfileChange) -> Scalar:
        """The gain of two changes that are not yet in the table."""
        return self.score(_replaced(table, changes)) - summary

    def ejection_gain(
        self, table: ProfileTable, summary: Any, score: Scalar, ratios: Profile
    ) -> Scalar:
        """The gain of any number of changes that are already in the table.

        `summary` and `score` are from before them, and `ratios` is the product of their ratios.
        """
        return self.score(table) - score

    def _per_cell(self, table: ProfileTable) -> Profile:
        return self.welfare.combine(table)

    def _log_total(self, cells: Profile) -> Scalar:
        return jnp.log((cells * self.masses).sum() + _floor(cells) ** 3)


@pytree
class CurveObjective(Objective):
    """Any welfare whose expectation is the area under one curve, such as an OWA."""

    def _per_cell(self, table: ProfileTable) -> Profile:
        return self.welfare.factors(table)[0]


@pytree
class MinObjective(Objective):
    """The area under the product of the curves. A change multiplies each cell by its ratio.

    Each curve is taken relative to its first cell, so that the product does not underflow. The
    summary is each cell's share of the area.
    """

    def _per_cell(self, table: ProfileTable) -> Profile:
        return fold(jnp.multiply, (table + _floor(table)) * (1 / (table[:, :1] + _floor(table))))

    def score(self, table: ProfileTable) -> Scalar:
        return super().score(table) + jnp.log(table[:, 0] + _floor(table)).sum()

    def summary(self, table: ProfileTable) -> Profile:
        areas = self._per_cell(table) * self.masses
        return areas * (1 / areas.sum())

    def exchange_gain(self, table: ProfileTable, summary: Any, *changes: ProfileChange) -> Scalar:
        first, second = changes
        floor = _floor(table)
        before = (first.before + floor) * (second.before + floor)
        after = (first.after + floor) * (second.after + floor)
        return jnp.log1p(jnp.maximum((summary * (after - before) / before).sum(), -1))

    def ejection_gain(
        self, table: ProfileTable, summary: Any, score: Scalar, ratios: Profile
    ) -> Scalar:
        return jnp.log((summary * smaller(ratios, 1e30)).sum())


@pytree
class NashObjective(Objective):
    """A product with one factor for each agent. The summary is their logarithms."""

    def _log_factors(self, curves: Float[Array, "*agents cells"]) -> Float[Array, "*agents"]:
        return jnp.log((curves * self.masses).sum(axis=-1) + _floor(curves))

    def score(self, table: ProfileTable) -> Scalar:
        return self._log_factors(table).sum()

    def summary(self, table: ProfileTable) -> Float[Array, " agents"]:
        return self._log_factors(table)

    def exchange_gain(self, table: ProfileTable, summary: Any, *changes: ProfileChange) -> Scalar:
        first, second = (  # The pool has no factor.
            jnp.where(agent < len(table), self._log_factors(after) - at(summary, agent), 0)
            for agent, _, after in changes
        )
        return first + second


class _Powers(NamedTuple):
    powers: ProfileTable
    score: Scalar


@pytree
class PowerObjective(Objective):
    """A power mean. The summary keeps the powers, so that an exchange raises only two profiles."""

    exponent: float = static()

    def _raised(self, utilities: Array) -> Array:
        return jnp.exp(jnp.minimum(self.exponent * jnp.log(utilities + 1e-30), 80))

    def _score_powers(self, powers: ProfileTable) -> Scalar:
        means = fold(jnp.add, powers) / len(powers)
        return self._log_total(jnp.exp(jnp.log(means) / self.exponent))

    def summary(self, table: ProfileTable) -> _Powers:
        powers = self._raised(table)
        return _Powers(powers, self._score_powers(powers))

    def exchange_gain(self, table: ProfileTable, summary: Any, *changes: ProfileChange) -> Scalar:
        raised = [change._replace(after=self._raised(change.after)) for change in changes]
        return self._score_powers(_replaced(summary.powers, raised)) - summary.score


def curve_objective(welfare: Welfare, edges: Vector, n_agents: int) -> Objective:
    """The objective for survival curves whose cells lie between these edges."""
    widths = welfare.widths(edges, n_agents)
    if welfare.poorest_only:
        return MinObjective(widths, welfare)
    return (NashObjective if welfare.is_separable else CurveObjective)(widths, welfare)


def state_objective(welfare: Welfare, chances: Vector) -> Objective:
    """The objective for utilities in states that have these chances."""
    if welfare.exponent and _LEAST_EXPONENT <= abs(welfare.exponent) <= _MOST_EXPONENT:
        return PowerObjective(chances, welfare, welfare.exponent)
    return Objective(chances, welfare)


def _floor(like: Array) -> float:
    """Added to chances, so that serving one more agent is a gain even while the welfare is 0."""
    return 1e-12 if like.dtype == jnp.float32 else 1e-100


def _replaced(table: ProfileTable, changes: Iterable[ProfileChange]) -> ProfileTable:
    for change in changes:
        table = jnp.where(jnp.arange(len(table))[:, None] == change.agent, change.after, table)
    return table
