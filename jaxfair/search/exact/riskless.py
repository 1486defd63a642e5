"""Riskless max-min, and the sum under constraints, as integer programs for HiGHS.

HiGHS's tolerances are absolute, so gains are capped and scaled to the size of the answer. Its
allocations are valued afresh, and a bound counts only if it survives two differently set runs.
"""

import math
import threading

import numpy as np
from scipy import sparse

from jaxfair.eval.planner import is_riskless
from jaxfair.model.instance import Instance
from jaxfair.model.welfare import Min, Sum, Welfare
from jaxfair.search.context import Context, Steps
from jaxfair.search.packing import best_allocation, by_agent, usable_gains
from jaxfair.search.start import complete, keep_feasible

_SCALE = 100.0
_CAP = 4.0  # Times the best value so far.
_SLACK = 1e-7
_NODES_PER_STEP = 1000
_MOST_CHOICES = 200_000


def without_risk(instance: Instance) -> Instance:
    """The instance whose ex-post value is this one's ex-ante value."""
    certain = {"probs": np.ones(instance.n_objects), "quality": None, "scenario_probs": None}
    return instance._replace(weights=instance._expected, entitlements=None, **certain)


def is_linear(instance: Instance, welfare: Welfare) -> bool:
    suits = isinstance(welfare, Sum) or (isinstance(welfare, Min) and is_riskless(instance))
    return suits and instance.weights.size <= _MOST_CHOICES


def integer_program(context: Context, meanwhile: Steps | None = None) -> Steps:
    """Runs HiGHS. On the clock it has a thread of its own, and `meanwhile` runs beside it."""
    if context.budget.steps:
        _prove(context)
        yield
    else:
        # Nothing can interrupt HiGHS, so it must not keep the process from ending.
        solver = threading.Thread(target=_prove, args=(context,), daemon=True, name="jaxfair-highs")
        solver.start()
        solver.join(min(0.1 * context.budget.seconds_left, 0.5))
        while solver.is_alive() and not meanwhile:
            solver.join(0.05)
            yield
    if meanwhile and not context.proven:
        yield from meanwhile


def _prove(context: Context) -> None:
    claims: list[float] = []
    while len(claims) < 2 and context.budget.seconds_left > 0 and not context.proven:
        claim, was_capped = _run(context, presolve=bool(claims))
        if not was_capped:
            claims.append(claim)
    credible = [claim for claim in claims if context.value.upper <= claim < math.inf]
    if credible:
        context.tighten(max(credible))


def _run(context: Context, presolve: bool) -> tuple[float, bool]:
    """The bound that HiGHS claims, and whether the answer outgrew the cap so that none holds."""
    instance, welfare, budget = context.instance, context.welfare, context.budget
    gains = usable_gains(instance)
    if isinstance(welfare, Sum):
        size, cap = welfare.factor * gains.max(), math.inf
        cuts = sparse.csr_array(gains.reshape(1, -1) * (welfare.factor * _SCALE / size))
    else:
        size = context.value.lower or gains[gains > 0].min()
        cap = _CAP * size
        cuts = by_agent(np.minimum(gains, cap) * (_SCALE / size))
    options = {"node_limit": _NODES_PER_STEP * min(budget.steps, 10**6)} if budget.steps else {}
    seconds = max(0.01, 0.95 * budget.seconds_left - 0.05)
    allocation, claim = best_allocation(instance, cuts, seconds, presolve=presolve, **options)
    if allocation is not None:
        context.offer(complete(instance, keep_feasible(instance, allocation)))
    claim *= size / _SCALE * (1 + _SLACK)
    return claim if claim < cap else math.inf, context.value.lower > 0.99 * cap
