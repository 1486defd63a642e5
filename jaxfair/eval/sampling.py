"""Monte Carlo estimates of the ex-post value."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfair.arrays import Allocations, AnyArray, Index, Owners, is_traced, namespace
from jaxfair.checks import whole_number
from jaxfair.eval.arguments import Call, traced
from jaxfair.eval.batches.plain import Scorer
from jaxfair.eval.batches.traced import differentiable
from jaxfair.eval.float64.appraisal import UNSEEN_DRAWS
from jaxfair.eval.kernels.base import Tile
from jaxfair.eval.kernels.expected import Expected
from jaxfair.eval.kernels.grouping import owned
from jaxfair.eval.kernels.rows import Rows
from jaxfair.eval.planner import Step, expected_step, has_long_sums, rows_cost
from jaxfair.model.instance import Instance
from jaxfair.model.problem import Problem
from jaxfair.model.random import as_key
from jaxfair.model.risk import Risk, States
from jaxfair.runtime.compiling import compiled, standard_rules

_SLAB_ENTRIES = 2**22
_SLAB_DRAWS = 2**14


class Estimate(NamedTuple):
    """A sample mean and its standard error. `mean ± 1.96 · stderr` is a 95% interval."""

    mean: Float[Array, "*batch"]
    stderr: Float[Array, "*batch"]


def monte_carlo(
    instance: Instance,
    allocations: Any,
    *,
    key: Any,
    samples: int = 10_000,
    welfare: Any = "min",
    devices: Any = None,
) -> Estimate:
    """Estimates `ucp` from `samples` random states, which all the allocations share."""
    call = Call.of(instance, allocations, welfare, devices)
    key, samples = as_key(key), whole_number("samples", samples, 2, 2**31 - 1)
    if call.is_traced or is_traced(key):
        both = traced(_traced, call.batch, call.problem.without_constraints(), key, samples=samples)
        return Estimate(both[..., 0], both[..., 1])

    def score(scorer: Scorer, rows: Allocations) -> np.ndarray:
        table = sampled_values(scorer, rows, key, samples)
        if len(blank := np.flatnonzero(table[:, 0] == 0)):
            step = expected_step(scorer.problem)
            luckiest = Step("luckiest", step.nanoseconds, lambda: _luckiest(scorer.problem))
            table[blank, 1] = _unseen_error(scorer.run(luckiest, rows[blank]), samples)
        return table

    table = call.on_host(score, jax.random.key_data(key), samples)
    return Estimate(*map(call.batch.shaped, table.T))


def sampled_values(
    scorer: Scorer, rows: Allocations, key: Array, samples: int
) -> Float[np.ndarray, "b 2"]:
    """Means and standard errors."""
    problem, size = scorer.problem.without_constraints(), _slab_size(scorer.problem, samples)
    moments = np.zeros(len(rows)), np.zeros(len(rows))
    with jax.enable_x64(scorer.double or has_long_sums(problem)):
        for done in range(0, samples, size):
            count = min(size, samples - done)
            kernel = scorer.where.replicate(_draw(problem, key, done, count, size))
            slab = scorer.map(kernel, rows, rows_cost(problem, size))
            moments = _merge(moments, done, slab.T.astype(np.float64), count)
    return np.stack([moments[0], np.sqrt(moments[1] / (samples - 1))], axis=1)


def _traced(problem: Problem, key: Array, rows: Tile, samples: int) -> Array:
    size = _slab_size(problem, samples)

    def add_slab(moments: tuple[Array, Array], done: Index) -> tuple[tuple[Array, Array], None]:
        count = jnp.minimum(size, samples - done)
        kernel = _draw(problem, key, done, count, size)
        mean, variance = differentiable(kernel, rows).T
        mean += _slope_correction(problem.risk, lax.stop_gradient(kernel), rows)
        return _merge(moments, done, (mean, variance), count), None

    zeros = jnp.zeros(len(rows))
    (mean, variance), _ = lax.scan(add_slab, (zeros, zeros), jnp.arange(0, samples, size))
    unseen = _unseen_error(differentiable(lax.stop_gradient(_luckiest(problem)), rows), samples)
    error = jnp.where(mean == 0, unseen, jnp.sqrt(lax.stop_gradient(variance) / (samples - 1)))
    return jnp.stack([mean, error], axis=1)


def _luckiest(problem: Problem) -> Expected:
    return Expected(problem.weights * (problem.probs > 0), problem.welfare)


def _unseen_error(luckiest: AnyArray, samples: int) -> AnyArray:
    """Where every draw gave 0: an error whose interval holds what they may have missed."""
    return luckiest * namespace(luckiest).minimum(UNSEEN_DRAWS / samples, 1) / 1.96


def _slab_size(problem: Problem, samples: int) -> int:
    most = min(_SLAB_DRAWS, max(1, _SLAB_ENTRIES // problem.n_objects))
    return -(-samples // -(-samples // most))


@functools.partial(compiled, tuned=False, static_argnums=4)
def _draw(problem: Problem, key: Array, done: Index, count: Index, size: int) -> Rows:
    """`count` equally weighted states, padded to `size`."""
    quality, logs = problem.risk.draw(jax.random.fold_in(key, done), size)
    # This factor is 1, and its derivative is the score function.
    factor = jnp.exp(logs - lax.stop_gradient(logs))
    chances = jnp.where(jnp.arange(size) < count, factor / count, 0).astype(quality.dtype)
    return Rows.build(problem, States(quality, chances))


@jax.custom_jvp
def _slope_correction(risk: Risk, drawn: Rows, rows: Tile) -> Float[Array, " b"]:
    """0, with the slope that the score function misses: that of states which are never drawn."""
    return jnp.zeros(len(rows))


@_slope_correction.defjvp
@standard_rules()
def _corrected_slopes(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (risk, drawn, rows), zeros = lax.stop_gradient(primals), jnp.zeros(len(primals[2]))
    if listed := risk.scenarios:
        changes = tangents[0].scenarios.chances
        drawn = dataclasses.replace(drawn, quality=listed.quality.T[None])
    else:
        changes = tangents[0].probs[risk.random]

    def slopes(allocation: Owners) -> Array:
        utilities = drawn.utilities(allocation)
        welfares = drawn.welfare.combine(utilities)
        if listed:
            return jnp.where(listed.chances == 0, welfares[0], 0)

        def one_fate(fate: Index) -> Array:
            # In place of the score, the fate is turned round in every draw.
            good, chance = drawn.quality[:, fate], jnp.asarray(risk.probs)[fate]
            has_it = fate == risk.events
            turn = 1 - 2 * good
            if drawn.ranking:
                quality = jnp.where(has_it[:, None], 1 - drawn.quality, drawn.quality)
                turned = dataclasses.replace(drawn, quality=quality).utilities(allocation)
            else:
                weights = (owned(allocation, drawn.weights) * has_it).sum(axis=1)
                turned = jnp.maximum(utilities + weights[:, None, None] * turn, 0)
            score = -turn / jnp.where(good > 0, chance, 1 - chance)
            terms = turn * (drawn.welfare.combine(turned) - welfares) - score * welfares
            return jnp.where(drawn.chances > 0, drawn.chances * terms, 0).sum()

        return lax.map(one_fate, jnp.asarray(risk.random))

    return zeros, (lax.map(slopes, rows) * changes).sum(axis=1)


def _merge(before: Any, done: Index, slab: Any, count: Index) -> tuple[AnyArray, AnyArray]:
    """The mean and variance of two samples together."""
    share, gap = count / (done + count), slab[0] - before[0]
    variance = before[1] + share * (slab[1] - before[1]) + share * (1 - share) * gap**2
    return before[0] + share * gap, variance
