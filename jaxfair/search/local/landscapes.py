"""What the local search climbs: the logarithm of the welfare, from the agents' rows."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfair.arrays import AnyArray, Index, Scalar, Vector, pytree, static
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, fold, smaller

Table = Float[Array, "n t"]


class Change(NamedTuple):
    agent: Index
    before: Float[Array, " t"]
    after: Float[Array, " t"]


@pytree
class Landscape:
    masses: Float[AnyArray, " t"]  # What each cell of a row counts for.
    welfare: Welfare = static()

    def score(self, rows: Table) -> Scalar:
        """The logarithm of the welfare, up to a constant."""
        return self._log_total(self._per_cell(rows))

    def summary(self, rows: Table) -> Any:
        """What `gain` needs to know of the present rows."""
        return self.score(rows)

    def gain(self, rows: Table, summary: Any, *changes: Change) -> Scalar:
        """How much the score would rise."""
        return self.score(_replaced(rows, changes)) - summary

    def rise(self, rows: Table, height: Scalar, summary: Any, ratios: Float[Array, " t"]) -> Scalar:
        """The same for any number of changes, once made: `ratios` multiplies `ratio` over them."""
        return self.score(rows) - height

    def ratio(self, change: Change) -> Float[Array, " t"]:
        return (change.after + _floor(change.after)) / (change.before + _floor(change.after))

    def _per_cell(self, rows: Table) -> Float[Array, " t"]:
        raise NotImplementedError

    def _log_total(self, cells: Float[Array, " t"]) -> Scalar:
        return jnp.log((cells * self.masses).sum() + _floor(cells) ** 3)


def _floor(like: Array) -> float:
    """Added to chances, so that serving one more agent is a gain even while the welfare is 0."""
    return 1e-12 if like.dtype == jnp.float32 else 1e-100


def _replaced(rows: Table, changes: Iterable[Change]) -> Table:
    for agent, _, row in changes:
        rows = jnp.where(jnp.arange(len(rows))[:, None] == agent, row, rows)
    return rows


@pytree
class CurveLandscape(Landscape):
    def _per_cell(self, rows: Table) -> Array:
        return self.welfare.factors(rows)[0]


@pytree
class MinLandscape(Landscape):
    """Scores a step from two rows. Curves are relative to their start, so nothing underflows."""

    def _per_cell(self, rows: Table) -> Array:
        return fold(jnp.multiply, (rows + _floor(rows)) * (1 / (rows[:, :1] + _floor(rows))))

    def score(self, rows: Table) -> Scalar:
        return super().score(rows) + jnp.log(rows[:, 0] + _floor(rows)).sum()

    def summary(self, rows: Table) -> Any:
        areas = self._per_cell(rows) * self.masses
        return areas * (1 / areas.sum())

    def gain(self, rows: Table, summary: Any, *changes: Change) -> Scalar:
        (first, second), floor = changes, _floor(rows)
        before = (first.before + floor) * (second.before + floor)
        after = (first.after + floor) * (second.after + floor)
        return jnp.log1p(jnp.maximum((summary * (after - before) / before).sum(), -1))

    def rise(self, rows: Table, height: Scalar, summary: Any, ratios: Float[Array, " t"]) -> Scalar:
        return jnp.log((summary * smaller(ratios, 1e30)).sum())


@pytree
class NashLandscape(Landscape):
    def _log_factor(self, rows: Array) -> Array:
        return jnp.log((rows * self.masses).sum(axis=-1) + _floor(rows))

    def score(self, rows: Table) -> Scalar:
        return self._log_factor(rows).sum()

    def summary(self, rows: Table) -> Any:
        return self._log_factor(rows)

    def gain(self, rows: Table, summary: Any, *changes: Change) -> Scalar:
        first, second = (
            jnp.where(agent < len(rows), self._log_factor(row) - at(summary, agent), 0)
            for agent, _, row in changes
        )
        return first + second


@pytree
class StateLandscape(Landscape):
    def _per_cell(self, rows: Table) -> Array:
        return self.welfare.combine(rows)


@pytree
class PowerLandscape(StateLandscape):
    """Keeps each agent's utilities raised to the power, so that a step raises only two rows."""

    exponent: float = static()

    def _powers(self, rows: Array) -> Array:
        return jnp.exp(jnp.minimum(self.exponent * jnp.log(rows + 1e-30), 80))

    def _score_powers(self, powers: Table) -> Scalar:
        means = fold(jnp.add, powers) / len(powers)
        return self._log_total(jnp.exp(jnp.log(means) / self.exponent))

    def summary(self, rows: Table) -> Any:
        powers = self._powers(rows)
        return powers, self._score_powers(powers)

    def gain(self, rows: Table, summary: Any, *changes: Change) -> Scalar:
        raised = [change._replace(after=self._powers(change.after)) for change in changes]
        return self._score_powers(_replaced(summary[0], raised)) - summary[1]


def curve_landscape(welfare: Welfare, edges: Vector, n_agents: int) -> Landscape:
    """For rows that are survival curves, with cells between these edges."""
    kind = NashLandscape if welfare.is_separable else CurveLandscape
    return (MinLandscape if welfare.poorest_only else kind)(
        welfare.widths(edges, n_agents), welfare
    )


def state_landscape(welfare: Welfare, chances: Vector) -> Landscape:
    """For rows that are utilities in states of these chances."""
    # Outside these exponents, powers that are kept in float32 overflow or lose their digits.
    if welfare.exponent and 0.2 <= abs(welfare.exponent) <= 8:
        return PowerLandscape(chances, welfare, welfare.exponent)
    return StateLandscape(chances, welfare)
