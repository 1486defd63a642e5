"""`monte_carlo`: the ex-post value as a mean over random states, with an unbiased gradient.

All allocations share the same draws (common random numbers), so differences between them are less
noisy than their values. The draws come in slabs of bounded size, whose moments are merged.

The gradient
------------
Write `W(s)` for the welfare in state `s`, and `P(s)` for its chance. Then `ucp = Σ P(s) W(s)`, and
the estimate is the mean of `W` over the draws.

The weights act through `W` alone, so differentiating that mean is unbiased for them.

The chances act through `P`, and a draw has no derivative. So each draw is multiplied by
`P(s) / stop_gradient(P(s))`. That is 1, and its derivative is the score function `∂ log P(s)`:

    E[W(s) ∂ log P(s)] = Σ W(s) ∂P(s), summed over the states with P(s) > 0.

This misses the states that are never drawn, though their `∂P(s)` need not be 0. So `_correction`
adds a term whose value is 0, and whose derivative is as follows.

- Under scenarios, `∂ucp/∂c[j] = W(j)` for the chance `c[j]` of scenario `j`. The score function
  estimates that where `c[j] > 0`. The correction is `W(j)` where `c[j] = 0`, and else 0.
- Otherwise `ucp` is linear in the chance `p` of each event, so

      ∂ucp/∂p = E[W(s with the event good) - W(s with the event bad)].

  The correction is the mean of that difference over the draws, less the score function's term,
  which is `W(s) / p` where the event is good and `-W(s) / (1 - p)` where it is bad. In sum only the
  difference is left. It is unbiased at `p = 0` and `p = 1` too.

The standard error has no gradient.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfair.arrays import Allocations, Index, NumpyOrJax, Owners, Scalar, is_traced
from jaxfair.checks import whole_number
from jaxfair.eval.arguments import Call, traced
from jaxfair.eval.batches.plain import Scorer
from jaxfair.eval.batches.traced import differentiable
from jaxfair.eval.choices import KernelChoice, expected_choice, has_long_sums, weighted_states_cost
from jaxfair.eval.float64.appraisal import UNSEEN_DRAWS, Z_95
from jaxfair.eval.kernels.base import Tile
from jaxfair.eval.kernels.expected import Expected
from jaxfair.eval.kernels.grouping import owned
from jaxfair.eval.kernels.weighted_states import WeightedStates
from jaxfair.model.instance import Instance
from jaxfair.model.problem import Problem
from jaxfair.model.random import as_key
from jaxfair.model.risk import Risk, States
from jaxfair.runtime.compiling import compiled, standard_rules

_SLAB_DRAWS = 2**14  # The most draws in one slab,
_SLAB_ENTRIES = 2**22  # and the most draws × objects, which bounds its memory.


class Estimate(NamedTuple):
    """A sample mean and its standard error. `mean ± 1.96 · stderr` is a 95% interval."""

    mean: Float[Array, "*batch"]
    stderr: Float[Array, "*batch"]


class _SampleMoments(NamedTuple):
    """Of each allocation's welfare over some draws. The variance divides by their number."""

    mean: Float[NumpyOrJax, " batch"]
    variance: Float[NumpyOrJax, " batch"]

    def merged(self, done: Index | int, slab: Any, count: Index | int) -> "_SampleMoments":
        """The moments of these `done` draws together with a slab of `count`, by Chan's formula."""
        share = count / (done + count)
        gap = slab.mean - self.mean
        within = self.variance + share * (slab.variance - self.variance)
        return _SampleMoments(self.mean + share * gap, within + share * (1 - share) * gap**2)


def monte_carlo(
    instance: Instance,
    allocations: Any,
    *,
    key: Any,
    samples: int = 10_000,
    welfare: Any = "min",
    devices: Any = None,
) -> Estimate:
    """Estimates `ucp` as the mean welfare over random states, which all the allocations share.

    It takes an instance of any size. The gradient of the mean is unbiased, also at chances of 0
    and 1. The docstring of this function's module derives it.

    Args:
        instance: An `Instance`.
        allocations: As for `ucp`.
        key: A JAX key or a whole number. The same key gives the same draws.
        samples: How many states to draw, at least 2.
        welfare: As for `ucp`.
        devices: As for `ucp`.

    Returns:
        `mean` and `stderr`, as JAX arrays in the shape of the batch. `mean ± 1.96 · stderr` is a
        95% interval. If every draw gives 0, it still covers what the draws may have missed.

    >>> import jaxfair as jf
    >>> paper = jf.Instance([[10, 2, 4, 7], [3, 8, 4, 10]], [0.8, 0.5, 0.5, 0.2])
    >>> mean, stderr = jf.monte_carlo(paper, [1, 0, 0, 1], key=0)
    >>> print(f"{stderr:.2f}", abs(mean - 1.88) < 4 * stderr)
    0.02 True
    """
    call = Call.of(instance, allocations, welfare, devices)
    key = as_key(key)
    samples = whole_number("samples", samples, 2, 2**31 - 1)
    if call.is_traced or is_traced(key):
        problem = call.problem.without_constraints()
        estimates = traced(_traced_estimates, call.batch, problem, key, samples=samples)
        return Estimate(estimates[..., 0], estimates[..., 1])
    on_host = functools.partial(_plain_estimates, key=key, samples=samples)
    mean, stderr = call.on_host(on_host, jax.random.key_data(key), samples).T
    return Estimate(call.batch.shaped(mean), call.batch.shaped(stderr))


def sampled_values(
    scorer: Scorer, allocations: Allocations, key: Array, samples: int
) -> Float[np.ndarray, "batch 2"]:
    """Each allocation's sample mean and standard error, on the host."""
    problem = scorer.problem.without_constraints()
    size = _slab_size(problem, samples)
    moments = _SampleMoments(*np.zeros((2, len(allocations))))
    with jax.enable_x64(scorer.double or has_long_sums(problem)):
        for done in range(0, samples, size):
            count = min(size, samples - done)
            kernel = scorer.where.replicate(_draw(problem, key, done, count, size))
            slab = scorer.map(kernel, allocations, weighted_states_cost(problem, size))
            moments = moments.merged(done, _SampleMoments(*slab.T.astype(np.float64)), count)
    return np.stack([moments.mean, np.sqrt(moments.variance / (samples - 1))], axis=1)


def _plain_estimates(
    scorer: Scorer, allocations: Allocations, key: Array, samples: int
) -> Float[np.ndarray, "batch 2"]:
    estimates = sampled_values(scorer, allocations, key, samples)
    if len(blank := np.flatnonzero(estimates[:, 0] == 0)):
        problem = scorer.problem
        choice = KernelChoice(
            "luckiest", expected_choice(problem).nanoseconds, lambda: _luckiest(problem)
        )
        estimates[blank, 1] = _unseen_error(scorer.run(choice, allocations[blank]), samples)
    return estimates


def _traced_estimates(
    problem: Problem, key: Array, allocations: Tile, samples: int
) -> Float[Array, "batch 2"]:
    size = _slab_size(problem, samples)

    def add_slab(moments: _SampleMoments, done: Index) -> tuple[_SampleMoments, None]:
        count = jnp.minimum(size, samples - done)
        kernel = _draw(problem, key, done, count, size)
        mean, variance = differentiable(kernel, allocations).T
        mean += _correction(problem.risk, lax.stop_gradient(kernel), allocations)
        return moments.merged(done, _SampleMoments(mean, variance), count), None

    zeros = jnp.zeros(len(allocations))
    moments, _ = lax.scan(add_slab, _SampleMoments(zeros, zeros), jnp.arange(0, samples, size))
    luckiest = differentiable(lax.stop_gradient(_luckiest(problem)), allocations)
    error = jnp.sqrt(lax.stop_gradient(moments.variance) / (samples - 1))
    error = jnp.where(moments.mean == 0, _unseen_error(luckiest, samples), error)
    return jnp.stack([moments.mean, error], axis=1)


def _luckiest(problem: Problem) -> Expected:
    """A kernel for the welfare if every column that can be good is good. No state has more."""
    return Expected(problem.weights * (problem.probs > 0), problem.endowments, problem.welfare)


def _unseen_error(luckiest: Float[NumpyOrJax, " _"], samples: int) -> Float[NumpyOrJax, " _"]:
    """The standard error if every draw gave 0: its interval covers what they may have missed."""
    return luckiest * min(UNSEEN_DRAWS / samples, 1) / Z_95


def _slab_size(problem: Problem, samples: int) -> int:
    """The size that splits the draws evenly into as few slabs as their limits allow."""
    most = min(_SLAB_DRAWS, max(1, _SLAB_ENTRIES // problem.n_objects))
    slabs = -(-samples // most)
    return -(-samples // slabs)


@functools.partial(compiled, tuned=False, static_argnums=4)
def _draw(
    problem: Problem, key: Array, done: Index | int, count: Index | int, size: int
) -> WeightedStates:
    """A kernel for the moments over the `count` draws after the first `done`, padded to `size`."""
    quality, log_chances = problem.risk.draw(jax.random.fold_in(key, done), size)
    one = jnp.exp(log_chances - lax.stop_gradient(log_chances))  # Its derivative is the score.
    chances = jnp.where(jnp.arange(size) < count, one / count, 0).astype(quality.dtype)
    return WeightedStates.build(problem, States(quality, chances))


@jax.custom_jvp
def _correction(risk: Risk, drawn: WeightedStates, allocations: Tile) -> Float[Array, " batch"]:
    """0, with the derivative in the chances that the module's docstring adds to the score's."""
    return jnp.zeros(len(allocations))


@_correction.defjvp
@standard_rules()
def _correction_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    risk, drawn, allocations = lax.stop_gradient(primals)
    risk_tangent, _, _ = tangents
    if risk.scenarios:
        gradient, changes = _scenario_corrections, risk_tangent.scenarios.chances
    else:
        gradient, changes = _event_corrections, risk_tangent.probs[risk.random]
    gradients = lax.map(functools.partial(gradient, risk, drawn), allocations)
    return jnp.zeros(len(allocations)), (gradients * changes).sum(axis=1)


def _scenario_corrections(
    risk: Any, drawn: WeightedStates, allocation: Owners
) -> Float[Array, " _"]:
    """The welfare in each scenario that is never drawn, and 0 for the others."""
    quality, chances = risk.scenarios
    every_scenario = dataclasses.replace(drawn, quality=quality.T[None])
    welfares = jnp.asarray(drawn.welfare.combine(every_scenario.utilities(allocation)))
    return jnp.where(chances == 0, welfares[0], 0)


def _event_corrections(risk: Any, drawn: WeightedStates, allocation: Owners) -> Float[Array, " _"]:
    """For each event, the mean of `W(good) - W(bad)` over the draws, less the score's term."""
    utilities = drawn.utilities(allocation)
    welfares = jnp.asarray(drawn.welfare.combine(utilities))

    def correction(event: Index) -> Scalar:
        good = drawn.quality[:, event]
        flip = 1 - 2 * good  # What flipping the event adds to its quality, in each draw.
        is_affected = event == risk.events
        if drawn.any_of:  # With these groups, a utility is not linear in the qualities.
            quality = jnp.where(is_affected[:, None], 1 - drawn.quality, drawn.quality)
            flipped = dataclasses.replace(drawn, quality=quality).utilities(allocation)
        else:
            at_stake = (owned(allocation, drawn.weights) * is_affected).sum(axis=1)
            flipped = jnp.maximum(utilities + at_stake[:, None, None] * flip, 0)
        difference = flip * (jnp.asarray(drawn.welfare.combine(flipped)) - welfares)
        chance = jnp.asarray(risk.probs)[event]
        score = -flip / jnp.where(good > 0, chance, 1 - chance)
        terms = drawn.chances * (difference - score * welfares)
        return jnp.where(drawn.chances > 0, terms, 0).sum()  # The padding may hold NaN.

    return lax.map(correction, jnp.asarray(risk.random))
