"""A start for large instances, from a continuous relaxation that is climbed with Adam.

Each object is shared among the agents by a softmax, and each utility is taken as normal. A share
`x` adds the variance that the object would have if it went to the agent with chance `x`. The part
of that variance which is due to this lottery is a penalty. It grows as the ascent goes on, which
drives the shares to 0 or 1. At the end each object goes to the agent with the largest share.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfair.arrays import Index, Matrix, Scalar, Vector
from jaxfair.eval.float64.bundles import totals
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.compiling import compiled
from jaxfair.search.context import Context, Steps
from jaxfair.search.packer import complete, keep_feasible

_UPDATES = 600  # Of Adam, if the time allows.
_LEARNING_RATE = 0.2
_LAST_PENALTY = 2  # The factor on the lottery's variance at the end. It starts at 0.
_WEIGHTS_PER_STEP = 2e7  # The updates of one step, times the size of the table of weights.
_THRESHOLDS = 48  # The points at which the survival curve of the minimum is integrated.
_DRAWS = 256  # The antithetic pairs of utilities over which any other welfare is averaged.

ByAgent = Float[Array, "agents objects"]


class _Ascent(NamedTuple):
    logits: ByAgent
    adam: Any  # The optimiser's state.


def relax(context: Context, share: float) -> Steps:
    """Offers the context one rounded allocation, within this share of the budget that is left.

    Each step is a burst of updates. If the time runs short, the penalty grows faster.
    """
    problem, spent = context.problem, context.budget.part(share)
    tables = [table.astype(np.float32) for table in _first_tables(context)]
    means, variances, endowments, logits = jax.device_put(tables, context.where.devices[0])
    ascent = _Ascent(logits, _optimiser().init(logits))
    burst = int(np.clip(_WEIGHTS_PER_STEP / means.size, 1, _UPDATES // 4))
    burst = _UPDATES if context.budget.steps else burst
    done = 0.0
    while done < 1:
        end = min(1.0, done + burst / _UPDATES)
        ascent = _climb((means, variances), ascent, done, end, burst, problem.welfare, endowments)
        rounded = np.asarray(ascent.logits).argmax(axis=0)  # Waits for the device, to time it.
        done = end if context.budget.steps else max(end, spent())
        if done >= 1:
            context.offer(complete(problem, keep_feasible(problem, rounded)))
        yield


def _first_tables(context: Context) -> tuple[Matrix, Matrix, Vector, Matrix]:
    """Means, variances and endowments in units of a typical bundle, and the first logits."""
    problem, expected = context.above_baseline, context.problem.expected
    scale = np.median(totals(expected, context.allocation)) or expected.max()
    means = np.minimum(expected / scale, 1e6)
    variances = np.minimum(means**2 * (1 / np.maximum(problem.probs, 1e-12) - 1), 1e12)
    # The start is near the optimum of the linear relaxation.
    multipliers = (
        np.ones(problem.n_agents)
        if context.agent_multipliers is None
        else context.agent_multipliers
    )
    appeal = multipliers[:, None] * expected
    logits = 20 * np.log(np.maximum(appeal / np.maximum(appeal.max(axis=0), 1e-300), 0.1))
    logits += 0.1 * context.rng.standard_normal(expected.shape)  # Identical agents must part ways.
    return means, variances, np.minimum(problem.endowments / scale, 1e6), logits


@functools.cache
def _optimiser() -> Any:
    import optax  # Slow to import, and needed only here.

    return optax.adam(_LEARNING_RATE)


@functools.partial(compiled, tuned=False, static_argnames="welfare")
def _climb(
    tables: Sequence[ByAgent],
    ascent: tuple[ByAgent, Any],
    start: Scalar,
    end: Scalar,
    count: Index,
    welfare: Welfare,
    endowments: Array | float,
) -> _Ascent:
    """Makes `count` updates, over which the share of the ascent done goes from `start` to `end`."""

    def update(number: Index, ascent: _Ascent) -> _Ascent:
        penalty = _LAST_PENALTY * (start + (end - start) * number / count)
        gradient = jax.grad(_loss)(ascent.logits, *tables, endowments, penalty, welfare)
        change, adam = _optimiser().update(gradient, ascent.adam)
        return _Ascent(ascent.logits + change, adam)

    return lax.fori_loop(0, count, update, _Ascent(*ascent))


def _loss(
    logits: ByAgent,
    means: ByAgent,
    variances: ByAgent,
    endowments: Array | float,
    penalty: Scalar,
    welfare: Welfare,
) -> Scalar:
    """Minus the expected welfare of the normal utilities, up to a constant and a factor."""
    shares = jax.nn.softmax(logits, axis=0)
    mean = endowments + (shares * means).sum(axis=1)
    variance = (shares * (variances + penalty * (1 - shares) * means**2)).sum(axis=1)
    spread = jnp.sqrt(variance + 1e-8)
    if welfare.poorest_only:
        low, high = (lax.stop_gradient((mean + sigmas * spread).min()) for sigmas in (-5, 3))
        thresholds = low + (high - low) * (jnp.arange(_THRESHOLDS) + 0.5) / _THRESHOLDS
        log_curves = jax.scipy.special.log_ndtr((mean[:, None] - thresholds) / spread[:, None])
        value = (high - low) * jnp.exp(log_curves.sum(axis=0)).mean()
    else:
        normals = jax.random.normal(jax.random.key(0), (len(mean), _DRAWS), mean.dtype)
        utilities = mean[:, None] + spread[:, None] * jnp.hstack([normals, -normals])
        value = jnp.mean(welfare.combine(jnp.maximum(utilities, 1e-3)))
    return -value * logits.size  # Keeps the gradient well above Adam's epsilon.
