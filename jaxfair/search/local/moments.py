"""Profiles that are survival curves computed from four cumulants, for large bundles.

Cumulants add up over independent objects. The curve is a normal one, corrected for skewness and
kurtosis by the Cornish-Fisher expansion. Its cells cover only the range in which the curves fall.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfair.arrays import Allocation, Index, NumpyOrJax, Vector, pytree
from jaxfair.eval.float64.bundles import means_and_spreads
from jaxfair.model.any_of import AnyOfIndex, HeldMembers
from jaxfair.model.problem import Problem
from jaxfair.runtime.native import at, larger, smaller, when
from jaxfair.search.local.bundles import Bundles
from jaxfair.search.local.profiles import IncrementalState, Profile, SummedProfiles
from jaxfair.search.local.proposals import Exchange

CELLS = 64  # The length of a curve.
_REACH = 5.0  # How many standard deviations the cells cover, to either side of a mean.
# The least standard deviation of a utility, in units of the agent's largest weight. Below it,
# single objects show as steps in the curve.
_LEAST_SPREAD = 1.4


def cell_edges(problem: Problem, allocation: Allocation) -> Vector:
    """One cell from 0 to where the first curve starts to fall, and then even ones."""
    means, spreads = means_and_spreads(problem, allocation)
    low = max((means - _REACH * spreads).min(), 1e-3 * means.min())
    tops = means + _REACH * spreads
    high = tops.min() if problem.welfare.poorest_only else tops.max()
    return np.append(0, np.linspace(low, high, CELLS))


def is_smooth(problem: Problem, allocation: Allocation) -> bool:
    """Whether cumulants describe every bundle well, and the cells resolve every curve."""
    _, spreads = means_and_spreads(problem, allocation)
    edges = cell_edges(problem, allocation)
    is_fine = (spreads > _LEAST_SPREAD * problem.weights.max(axis=1)).all()
    return bool(problem.welfare.is_concave and is_fine and edges[-1] - edges[-2] < spreads.min())


class _GroupMoments(NamedTuple):
    raw: Float[Array, " 4"]  # The raw moments of the best good member so far.
    summed: Float[Array, " 4"]  # The cumulants of the sum of the members so far.


@pytree
class MomentProfiles(SummedProfiles):
    """The sums are the first four cumulants of each agent's utility."""

    weights: Float[NumpyOrJax, "padded_agents padded_objects"]
    cumulants: Float[NumpyOrJax, "padded_objects 4"]  # Of each object at a weight of 1.
    origins: Float[NumpyOrJax, "padded_agents 4"]  # The sums of an empty bundle.
    thresholds: Float[NumpyOrJax, " cells"]  # The middle of each cell.
    groups: AnyOfIndex | None

    @classmethod
    def build(cls, problem: Problem, edges: Vector) -> "MomentProfiles":
        unit = problem.weights.max()
        probs = np.pad(problem.probs, (0, 1))
        variances = probs * (1 - probs)
        cumulants = probs, variances, variances * (1 - 2 * probs), variances * (1 - 6 * variances)
        middles = (edges[1:] + edges[:-1]) / 2 / unit
        # Means are counted from the middle cell, so that float32 resolves a small change.
        centre = middles[CELLS // 2]
        return cls(
            weights=np.pad(problem.weights / unit, (0, 1)),
            cumulants=np.stack(cumulants, axis=1),
            origins=np.outer(np.append(problem.endowments, 0) / unit - centre, [1, 0, 0, 0]),
            thresholds=middles - centre,
            groups=problem.any_of_index,
        )

    def empty_sums(self) -> Array:
        return jnp.asarray(self.origins)

    def terms(self, agent: Index, item: Index) -> Array:
        return self._powers(agent, item) * at(self.cumulants, item)

    def _powers(self, agent: Index, item: Index) -> Array:
        weight = at(self.weights, agent, item)
        return jnp.stack([weight, weight**2, weight**3, weight**4])

    def overcount(self, held: HeldMembers) -> Array:
        def include(item: Index, so_far: _GroupMoments) -> _GroupMoments:
            chance = at(self.cumulants, item, 0)
            raw = so_far.raw + chance * (self._powers(held.agent, item) - so_far.raw)
            return _GroupMoments(raw, so_far.summed + self.terms(held.agent, item))

        zeros = jnp.zeros_like(self.origins[0])
        group = held.fold(include, _GroupMoments(zeros, zeros))
        return group.summed - _cumulants_of(group.raw)

    def preview(
        self, state: IncrementalState, bundles: Bundles, move: Exchange, now: Index
    ) -> tuple[IncrementalState, list[Profile]]:
        # Outside a loop of their own, XLA would fuse the curves into the sum that scores them,
        # which is not vectorised.
        def compute(_: list[Profile]) -> list[Profile]:
            _state, curves = SummedProfiles.preview(self, state, bundles, move, now)
            return curves

        return state, when(move.is_valid, compute, [jnp.zeros_like(self.thresholds)] * 2)

    def from_sums(self, agent: Index, sums: Array) -> Profile:
        mean, variance, third, fourth = sums
        scale = lax.rsqrt(larger(variance, 1e-12))
        skew = _clip(third * scale**3, 1)
        kurtosis = _clip(fourth * scale**4, 1)
        z = _clip((self.thresholds - mean) * scale, 6)
        linear = 1 + kurtosis / 8 - skew**2 * (7 / 36)
        cubic = skew**2 / 9 - kurtosis / 24
        normal = skew / 6 + z * (linear + z * (-skew / 6 + z * cubic))
        return larger(0.5 - 0.5 * lax.erf(normal * 0.5**0.5), 0)


def _cumulants_of(raw_moments: Float[Array, " 4"]) -> Float[Array, " 4"]:
    mean, squares, cubes, fourth_powers = raw_moments
    variance = squares - mean**2
    third = cubes - mean * (3 * variance + mean**2)
    fourth = fourth_powers - mean * (4 * third + mean * (6 * variance + mean**2)) - 3 * variance**2
    return jnp.stack([mean, variance, third, fourth])


def _clip(value: Array, most: int) -> Array:
    return larger(smaller(value, most), -most)
