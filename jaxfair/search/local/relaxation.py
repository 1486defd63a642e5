"""A start for large instances: fractional shares, climbed with Adam and driven to 0 or 1.

Each utility is taken as normal. A share `x` of an object adds the variance that it would have if
it went to the agent with chance `x`, of which the part due to that lottery is phased in.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfair.arrays import AnyArray, Scalar
from jaxfair.eval.float64.bundles import totals
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.compiling import compiled
from jaxfair.search.context import Context, Steps
from jaxfair.search.packer import complete, keep_feasible

_UPDATES = 600
_ENTRIES_PER_STEP = 2e7
_THRESHOLDS = 48


def relax(context: Context, share: float) -> Steps:
    """Each step is a burst of updates. It hurries if its share of the budget runs short."""
    problem, gauge = context.problem, context.budget.part(share)
    gains = problem.expected
    scale = np.median(totals(gains, context.allocation)) or gains.max()
    means = np.minimum(gains / scale, 1e6)
    risks = np.minimum(means**2 * (1 / np.maximum(problem.probs, 1e-12) - 1), 1e12)
    prices = np.ones(len(gains)) if context.prices is None else context.prices
    bids = prices[:, None] * gains
    logits = 20 * np.log(np.maximum(bids / np.maximum(bids.max(axis=0), 1e-300), 0.1))
    logits += 0.1 * context.rng.standard_normal(gains.shape)  # Identical agents must part ways.
    device = context.where.devices[0]
    tables = jax.device_put([table.astype(np.float32) for table in (means, risks, logits)], device)
    state = tables[2], _optimiser().init(tables[2])
    burst, done = int(np.clip(_ENTRIES_PER_STEP / gains.size, 1, _UPDATES // 4)), 0.0
    if context.budget.steps:
        burst = _UPDATES
    while done < 1:
        end = min(1.0, done + burst / _UPDATES)
        state = _climb(tables[:2], state, done, end, burst, context.problem.welfare)
        wishes = np.asarray(state[0]).argmax(axis=0)
        done = end if context.budget.steps else max(end, gauge())
        if done >= 1:
            context.offer(complete(problem, keep_feasible(problem, wishes)))
        yield


@functools.cache
def _optimiser() -> Any:
    import optax  # Slow to import, and needed only here.

    return optax.adam(0.2)


@functools.partial(compiled, tuned=False, static_argnames="welfare")
def _climb(
    tables: list[Array], state: tuple, start: float, end: float, count: int, welfare: Welfare
) -> tuple:
    def update(index: Array, state: tuple) -> tuple:
        logits, moments = state
        firmness = 2 * (start + (end - start) * index / count)
        slope = jax.grad(_loss)(logits, *tables, firmness, welfare)
        change, moments = _optimiser().update(slope, moments)
        return logits + change, moments

    return lax.fori_loop(0, count, update, state)


def _loss(
    logits: Float[AnyArray, "n l"], means: Array, risks: Array, firmness: Scalar, welfare: Welfare
) -> Scalar:
    shares = jax.nn.softmax(logits, axis=0)
    mean = (shares * means).sum(axis=1)
    variance = (shares * (risks + firmness * (1 - shares) * means**2)).sum(axis=1)
    spread = jnp.sqrt(variance + 1e-8)
    if welfare.poorest_only:
        low, high = (lax.stop_gradient((mean + sigmas * spread).min()) for sigmas in (-5, 3))
        thresholds = low + (high - low) * (jnp.arange(_THRESHOLDS) + 0.5) / _THRESHOLDS
        curves = jax.scipy.special.log_ndtr((mean[:, None] - thresholds) / spread[:, None])
        value = (high - low) * jnp.exp(curves.sum(axis=0)).mean()
    else:
        normals = jax.random.normal(jax.random.key(0), (len(mean), 256), mean.dtype)
        utilities = mean[:, None] + spread[:, None] * jnp.hstack([normals, -normals])
        value = welfare.combine(jnp.maximum(utilities, 1e-3)).mean()
    return -value * logits.size  # Keeps the slopes well above Adam's epsilon.
