"""What the local search climbs. Each agent has a row, from which a step is scored in place.

A row is a survival curve, or the agent's utility in each of some states. The tables have one
spare agent, who holds the unallocated objects, and one spare object, which stands for none.
"""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfair.arrays import AnyArray, Index, Scalar
from jaxfair.eval.grid import find_grid
from jaxfair.eval.kernels.base import pytree, static
from jaxfair.eval.kernels.bitmasks import bit_table, state_chances
from jaxfair.eval.kernels.curves import CURVE_WELFARES, integrand, root_gains
from jaxfair.instance import Instance
from jaxfair.runtime.native import at, fold, window
from jaxfair.welfare import Min, Nash, PowerMean, Sum, Welfare

Change = tuple[Index, Float[Array, " t"]]  # An agent and its new row.
_MOST_STATES = 4096
_SAMPLES = 2048
_CELL_COUNTS = (128, 192, 256, 384, 512, 768, 1024, 2048, 4096)


class Landscape:
    """Rows lie in a bank, each after `padding` ones: a curve's values below 0."""

    padding: int
    cells: int

    def with_object(self, bank: Array, source: Index, agent: Index, item: Index) -> Array:
        """Row `source` of the bank after `agent` adds `item` to it."""
        raise NotImplementedError

    def score(self, rows: Float[Array, "n t"]) -> Scalar:
        """The logarithm of the welfare, up to a constant."""
        raise NotImplementedError

    def summary(self, rows: Float[Array, "n t"]) -> Any:
        """What `gain` needs to know of the present rows."""
        return self.score(rows)

    def gain(self, bank: Array, n_agents: int, summary: Any, *changes: Change) -> Scalar:
        """How much the score would rise."""
        return self.score(_replaced(bank[:n_agents, self.padding :], changes)) - summary

    def row(self, bank: Array, index: Index) -> Array:
        return window(bank, self.cells, index, self.padding)


def _floor(like: Array) -> float:
    """Added to chances, so that serving one more agent is a gain even while the welfare is 0."""
    return 1e-12 if like.dtype == jnp.float32 else 1e-100


@pytree
class CurveLandscape(Landscape):
    """For any OWA. A weight between two cells is split between them, which keeps its mean."""

    shifts: Int[AnyArray, "n+1 l+1"]
    near: Float[Array, "n+1 l+1"]  # The chance of that shift,
    far: Float[AnyArray, "n+1 l+1"] | None  # and of one cell more.
    padding: int = static()
    cells: int = static()
    welfare: Welfare = static()

    def with_object(self, bank: Array, source: Index, agent: Index, item: Index) -> Array:
        start, curve = self.padding - at(self.shifts, agent, item), self.row(bank, source)
        result = curve + at(self.near, agent, item) * (
            window(bank, self.cells, source, start) - curve
        )
        if self.far is None:
            return result
        return result + at(self.far, agent, item) * (
            window(bank, self.cells, source, start - 1) - curve
        )

    def score(self, rows: Float[Array, "n t"]) -> Scalar:
        return jnp.log(integrand(rows, self.welfare).sum() + _floor(rows) ** 3)


@pytree
class MinLandscape(CurveLandscape):
    """Scores a step from two rows. Curves are relative to their start, so nothing underflows."""

    def _product(self, rows: Float[Array, "n t"]) -> Array:
        return fold(jnp.multiply, (rows + _floor(rows)) * (1 / (rows[:, :1] + _floor(rows))))

    def score(self, rows: Float[Array, "n t"]) -> Scalar:
        return jnp.log(self._product(rows).sum()) + jnp.log(rows[:, 0] + _floor(rows)).sum()

    def summary(self, rows: Float[Array, "n t"]) -> Any:
        product = self._product(rows)
        return product * (1 / product.sum())

    def gain(self, bank: Array, n_agents: int, summary: Any, *changes: Change) -> Scalar:
        (first, first_row), (second, second_row) = changes
        floor = _floor(bank)
        before = (self.row(bank, first) + floor) * (self.row(bank, second) + floor)
        after = (first_row + floor) * (second_row + floor)
        return jnp.log1p(jnp.maximum((summary * (after - before) / before).sum(), -1))


@pytree
class NashLandscape(CurveLandscape):
    def _log_factor(self, rows: Array, n_agents: int) -> Array:
        gains = root_gains(self.cells, n_agents).astype(rows.dtype)
        return jnp.log((rows * gains).sum(axis=-1) + _floor(rows))

    def score(self, rows: Float[Array, "n t"]) -> Scalar:
        return self._log_factor(rows, len(rows)).sum()

    def summary(self, rows: Float[Array, "n t"]) -> Any:
        return self._log_factor(rows, len(rows))

    def gain(self, bank: Array, n_agents: int, summary: Any, *changes: Change) -> Scalar:
        first, second = (
            jnp.where(agent < n_agents, self._log_factor(row, n_agents) - at(summary, agent), 0)
            for agent, row in changes
        )
        return first + second


@pytree
class StateLandscape(Landscape):
    """For scenarios, and for welfare functions that curves cannot give."""

    weights: Float[AnyArray, "n+1 l+1"]
    quality: Float[AnyArray, "l+1 s"]
    chances: Float[AnyArray, " s"]
    padding: int = static()
    cells: int = static()
    welfare: Welfare = static()

    def with_object(self, bank: Array, source: Index, agent: Index, item: Index) -> Array:
        return self.row(bank, source) + at(self.weights, agent, item) * at(self.quality, item)

    def score(self, rows: Float[Array, "n t"]) -> Scalar:
        return jnp.log((self.welfare._combine(rows) * self.chances).sum() + _floor(rows) ** 3)


@pytree
class PowerLandscape(StateLandscape):
    """Keeps each agent's utilities raised to the power, so that a step raises only two rows."""

    def _powers(self, rows: Array) -> Array:
        assert isinstance(self.welfare, PowerMean)
        return jnp.exp(jnp.minimum(self.welfare.q * jnp.log(rows + 1e-30), 80))

    def _score_powers(self, powers: Array) -> Scalar:
        assert isinstance(self.welfare, PowerMean)
        means = jnp.exp(jnp.log(fold(jnp.add, powers) / len(powers)) / self.welfare.q)
        return jnp.log((means * self.chances).sum() + _floor(powers) ** 3)

    def summary(self, rows: Float[Array, "n t"]) -> Any:
        powers = self._powers(rows)
        return powers, self._score_powers(powers)

    def gain(self, bank: Array, n_agents: int, summary: Any, *changes: Change) -> Scalar:
        powers = _replaced(summary[0], [(agent, self._powers(row)) for agent, row in changes])
        return self._score_powers(powers) - summary[1]


def _replaced(rows: Float[Array, "n t"], changes: Iterable[Change]) -> Array:
    for agent, row in changes:
        rows = jnp.where(jnp.arange(len(rows))[:, None] == agent, row, rows)
    return rows


def uses_curves(instance: Instance, welfare: Welfare) -> bool:
    return instance.quality is None and isinstance(welfare, CURVE_WELFARES)


def curve_landscape(
    instance: Instance, welfare: Welfare, horizon: float, like: CurveLandscape | None
) -> CurveLandscape:
    """Curves up to the horizon: exact if that is affordable. `like` fixes the compiled shape."""
    weights, grid = instance._scaled, find_grid(instance._scaled)
    exact_cells = horizon / grid.unit if grid else np.inf
    if like:
        cells, is_exact = like.cells, like.far is None
    else:
        best = weights.max(axis=0)
        wanted = max(256, 12 * horizon / np.quantile(best[best > 0], 0.25))
        is_exact = exact_cells <= min(1.5 * wanted, _CELL_COUNTS[-1])
        needed = exact_cells if is_exact else min(wanted, _CELL_COUNTS[-2])
        cells = next(count for count in _CELL_COUNTS if count >= needed)
    steps = grid.steps if grid and is_exact else weights * (cells / horizon)
    padding = like.padding if like else 16 + min(cells, 2 << int(steps.max()).bit_length())
    steps = np.pad(np.minimum(steps, padding - 1), (0, 1))
    probs, beyond = np.pad(instance.probs, (0, 1)), steps % 1
    kind = {Min: MinLandscape, Nash: NashLandscape}.get(type(welfare), CurveLandscape)
    far = None if is_exact else probs * beyond
    return kind(steps.astype(np.int32), probs * (1 - beyond), far, padding, cells, welfare)


def state_landscape(
    instance: Instance, welfare: Welfare, rng: np.random.Generator
) -> StateLandscape:
    """All the states if they are few, and otherwise a fresh sample."""
    probs, quality, chances = instance.probs, instance.quality, instance.scenario_probs
    if isinstance(welfare, Sum):
        quality, chances = probs[None], np.ones(1)
    elif quality is None and 2**instance.n_objects <= _SAMPLES:
        quality, chances = bit_table(len(probs), probs).T, state_chances(probs, 1 - probs)
    elif quality is None:  # Stratified: each object is good in its own share of the draws.
        levels = np.broadcast_to(np.arange(_SAMPLES)[:, None], (_SAMPLES, len(probs)))
        quality = (rng.permuted(levels, axis=0) + rng.random(len(probs))) < probs * _SAMPLES
        chances = np.full(_SAMPLES, 1 / _SAMPLES)
    elif len(quality) > _MOST_STATES:
        quality = rng.choice(quality, _MOST_STATES, p=chances)
        chances = np.full(_MOST_STATES, 1 / _MOST_STATES)
    assert chances is not None
    spare = -len(chances) % 64 if len(chances) > 1 else 0
    # Outside these exponents, powers that are kept in float32 overflow or lose their digits.
    is_moderate = isinstance(welfare, PowerMean) and 0.2 <= abs(welfare.q) <= 8
    return (PowerLandscape if is_moderate else StateLandscape)(
        weights=np.pad(instance._scaled / instance._scaled.max(), (0, 1)),
        quality=np.pad(quality.T.astype(float), ((0, 1), (0, spare))),
        chances=np.pad(chances, (0, spare)),
        padding=0,
        cells=len(chances) + spare,
        welfare=welfare,
    )
