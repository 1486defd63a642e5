"""Upper bounds at any size, from prices on the agents' utilities.

A cut is a table `c[a, o]` such that no allocation is worth more than the sum of its entries. Any
average of cuts is a cut, and so is worth at most the sum of its columns' maxima. HiGHS only
proposes the average: the bound is recomputed here, and holds whatever the solver's tolerances.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from jaxfair.arrays import Matrix, Vector
from jaxfair.model.problem import Problem
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.highs import run_highs
from jaxfair.search.bounds.risk_cuts import risk_cuts
from jaxfair.search.context import Context
from jaxfair.search.programs import Seconds, by_agent, charged, entry_count, maximin, packing

_SAFETY = 1 + 1e-11  # Covers the rounding of the sums.
_MOST_COLUMNS_AT_ONCE = 4000
_MOST_ENTRIES = 300_000
_MOST_ITERATIONS = 50_000
_MOST_COLUMNS_FOR_RISK = 6000
_MOST_OBJECTS_FOR_RISK = 300
_MOST_STATES_FOR_RISK = 2**13


class Mixture(NamedTuple):
    bound: float
    weights: Vector  # Of the cuts.
    tolls: Vector  # On the accounts of the constraints.


def quick_bound(problem: Problem) -> float:
    """Bounds that need no solver."""
    gains, n_agents, welfare = problem.expected, problem.n_agents, problem.welfare
    bounds = [
        float(welfare.ceiling(gains.sum(axis=1))),
        _priced(gains, welfare, np.ones(n_agents)),
    ]
    if welfare.poorest_only and problem.has_curves and problem.probs.max() < 1:
        # Everyone needs a good object. That is likeliest when the hazard is shared evenly.
        hazard = -np.log1p(-problem.probs).sum() / n_agents
        most = problem.weights.max(axis=0).sum() / n_agents
        bounds.append(max((-np.expm1(-hazard)) ** n_agents * most, np.finfo(float).tiny * most))
    return min(bounds) * _SAFETY


def add_linear_bound(context: Context, seconds_left: Seconds) -> None:
    """The linear relaxation of the ex-ante problem. It also sets the context's prices."""
    problem, welfare = context.problem, context.problem.welfare
    gains = problem.expected
    prices = np.ones(problem.n_agents)
    if not welfare.poorest_only or gains.size > _MOST_COLUMNS_AT_ONCE:
        prices = _smoothed_prices(gains, welfare, seconds_left)
        context.tighten(_priced(gains, welfare, prices) * _SAFETY)
    if welfare.poorest_only or problem.constraint_matrix:
        cuts = by_agent(gains)
        if not welfare.poorest_only:
            cuts = sparse.csr_array(prices[None] / welfare.least_cost(prices)) @ cuts
        if mixture := best_mixture(problem, cuts, prices[:, None] * gains, seconds_left):
            context.tighten(mixture.bound)
            prices = mixture.weights if welfare.poorest_only else prices
    context.prices = np.maximum(prices / prices.max(), 1e-30)


def add_risk_bound(context: Context, seconds_left: Seconds) -> None:
    """Tightens the bound with cuts that price each agent most in the scenarios it is poorest in."""
    problem, risk = context.problem, context.problem.risk
    scenarios = None if risk.is_independent else risk.all_states(_MOST_STATES_FOR_RISK)
    suits = problem.welfare.poorest_only and problem.has_timing_effect
    small = (
        problem.weights.size <= _MOST_COLUMNS_FOR_RISK
        and problem.n_objects <= _MOST_OBJECTS_FOR_RISK
    )
    if not (scenarios and suits and small) or context.prices is None:
        return
    gains, reserve = problem.expected, min(seconds_left() / 3, 0.3)
    cuts = risk_cuts(problem, scenarios, context.prices, lambda: seconds_left() > reserve)
    if len(cuts):
        average = cuts[len(cuts) // 3 :].mean(axis=0)
        context.tighten(float(average.max(axis=0).sum()) * (1 + 1e-9))
        # Dense rows are slow to solve, so larger instances get fewer: averages of neighbours.
        groups = np.array_split(cuts, min(len(cuts), max(6, 12_000 // gains.size)))
        dense = sparse.csr_array([group.mean(axis=0).ravel() for group in groups])
        rows = sparse.vstack([by_agent(gains), dense])
        if mixture := best_mixture(problem, rows.tocsr(), average, seconds_left):
            context.tighten(mixture.bound * (1 + 1e-9))


def _priced(gains: Matrix, welfare: Welfare, prices: Vector) -> float:
    return float((prices[:, None] * gains).max(axis=0).sum()) / welfare.least_cost(prices)


def _smoothed_prices(gains: Matrix, welfare: Welfare, seconds_left: Seconds) -> Vector:
    """Minimises `_priced`, with each column's maximum softened less and less."""
    n_agents, sums = len(gains), gains.sum(axis=1)
    best = np.ones(n_agents)
    if not sums.any() or not welfare.is_concave:
        return best
    wanted = gains[:, gains.any(axis=0)]
    with np.errstate(divide="ignore"):
        log_gains = np.log(wanted / wanted.max()).astype(np.float32)

    def log_cost(logs: Vector) -> float:
        return float(np.log(welfare.least_cost(np.exp(logs))))

    def objective(logs: Vector, sharpness: float) -> tuple[float, Vector]:
        bids = log_gains + logs[:, None].astype(np.float32)
        top = bids.max(axis=0)
        shares = np.exp(np.maximum(sharpness * (bids - top), -60))
        spread = shares.sum(axis=0)
        worth = np.exp(top.astype(float) + np.log(spread) / sharpness)
        slope = np.einsum("al,l->a", shares, (worth / spread / worth.sum()).astype(np.float32))
        return np.log(worth.sum()) - log_cost(logs), slope - optimize.approx_fprime(logs, log_cost)

    def stop_in_time(_: object) -> None:
        if seconds_left() == 0:
            raise StopIteration

    even = welfare.needs_everyone(n_agents) and sums.all()
    logs = np.log(sums.min() / sums).clip(-80) if even else np.zeros(n_agents)
    for sharpness in (30, 300, 3000):
        settings = {"bounds": [(-80, 80)] * n_agents, "callback": stop_in_time}
        logs = optimize.minimize(
            objective, logs, (sharpness,), "L-BFGS-B", True, options={"maxfun": 15}, **settings
        ).x
        best = min(best, np.exp(logs), key=lambda prices: _priced(gains, welfare, prices))
        if seconds_left() == 0:
            break
    return best


def best_mixture(
    problem: Problem, cuts: sparse.csr_array, guess: Matrix, seconds_left: Seconds
) -> Mixture | None:
    """The linear program over the cuts: on the columns that look best, then those it wants."""
    if seconds_left() == 0:
        return None
    n_cuts, n_objects = cuts.shape[0], problem.n_objects
    chosen = problem.expected > 0
    if not chosen.any():
        return None
    if chosen.size * (1 + n_cuts // problem.n_agents) > 2 * _MOST_COLUMNS_AT_ONCE:
        regret = 1 - guess / np.maximum(guess.max(axis=0), 1e-300)
        chosen &= regret <= np.quantile(regret, min(1.0, 1.2 / problem.n_agents))
    scale = cuts.sum(axis=1).min() / problem.n_agents or cuts.max()
    cuts, best = (cuts / scale).tocsc(), None
    while entry_count(problem, columns := np.flatnonzero(chosen)) <= _MOST_ENTRIES:
        over = packing(problem, columns)
        program = maximin(cuts[:, columns].minimum(1e12), over, is_integer=False)
        result = run_highs(program, seconds_left, simplex_iteration_limit=_MOST_ITERATIONS)
        duals = np.zeros(n_cuts) if result.duals is None else np.maximum(result.duals, 0)
        if not duals[:n_cuts].any():
            break
        # The columns' maxima are the best tolls on objects, so the solver's are not used.
        weights, _, found = np.split(duals / duals[:n_cuts].sum(), [n_cuts, n_cuts + n_objects])
        tolls = np.zeros(len(problem.constraint_matrix.budgets) if problem.constraint_matrix else 0)
        tolls[over.accounts] = found / over.scales
        net = (weights @ cuts).reshape(chosen.shape) - charged(problem, tolls)
        bound = found @ over.limits[n_objects:] + net.max(axis=0).clip(0).sum()
        if best is None or bound * scale < best.bound:
            best = Mixture(bound * scale * _SAFETY, weights, tolls * scale)
        wanted = (net == net.max(axis=0)) & (net > np.where(chosen, net, 0).max(axis=0).clip(0))
        if not wanted.any() or bound <= result.bound * (1 + 1e-9):
            break
        chosen |= wanted
    return best
