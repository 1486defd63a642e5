"""Bounds in closed form, and the linear relaxation of the ex-ante problem.

A cut is a table `c[a, o]` and a constant, such that no allocation is worth more than the constant
plus the entries that it picks. Under `"min"`, each agent's expected weights and endowment are one.
Any convex combination of cuts is a cut, and no allocation picks more from it than each object's
largest entry.

HiGHS only proposes the combination, through the duals of a linear program. The bound is computed
from them here, so by weak duality it holds whatever the solver's tolerances are.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from jaxfair.arrays import Matrix, Vector
from jaxfair.model.problem import Problem
from jaxfair.runtime.highs import run_highs
from jaxfair.search.context import Context
from jaxfair.search.programs import Seconds, by_agent, charged, entry_count, maximin, packing

_MARGIN = 1 + 1e-11  # Covers float64's rounding of the sums.

# The linear program has a variable for each pair of an agent and an object.
_MOST_PAIRS_AT_ONCE = 4000  # With more, it starts from the pairs that look best.
_FIRST_PAIRS_PER_OBJECT = 1.2  # How many those are.
_MOST_ENTRIES = 300_000  # In its constraints. No larger program is tried.
_MOST_ITERATIONS = 50_000  # Of the simplex method: a limit that depends on no clock.
_MOST_COEFFICIENT = 1e12  # In a cut as HiGHS sees it, which refuses far larger ones.

# The search for the agents' multipliers without a program.
_SHARPNESSES = (30.0, 300.0, 3000.0)  # Of the softened maximum, from one stage to the next.
_EVALUATIONS = 15  # In each stage.
_MOST_SPARE_AGENTS = 200  # More than objects. A gradient's time grows with the agents' square.
_MOST_LOG = 80  # The size of a multiplier's logarithm, which keeps it within float32.


class Duals(NamedTuple):
    """A dual solution of the linear program, and the bound that it proves."""

    bound: float
    of_cuts: Vector  # These add up to 1.
    of_rows: Vector  # Of the constraint matrix.


def row_budgets(problem: Problem) -> np.ndarray:
    """The right-hand sides of the constraint matrix, of which there may be none."""
    return problem.constraint_matrix.budgets if problem.constraint_matrix else np.zeros(0)


def quick_bound(problem: Problem) -> float:
    """The least of the bounds that need no solver."""
    gains, n_agents, welfare = problem.expected, problem.n_agents, problem.welfare
    if_all_had_everything = float(welfare.ceiling(problem.endowments + gains.sum(axis=1)))
    bound = min(if_all_had_everything, _weighted_bound(problem, np.ones(n_agents)))
    is_needy = problem.endowments == 0
    if welfare.poorest_only and problem.has_curves and problem.probs.max() < 1 and is_needy.any():
        # Each of them needs a good object. That is likeliest when the hazard is shared evenly.
        count = int(is_needy.sum())
        hazard = -np.log1p(-problem.probs).sum() / count
        chance = max((-np.expm1(-hazard)) ** count, np.finfo(float).tiny)  # It may underflow.
        bound = min(bound, chance * (problem.weights[is_needy].max(axis=0).sum() / count))
    return bound * _MARGIN


def add_linear_bound(context: Context, seconds_left: Seconds) -> None:
    """Tightens the bound by the linear relaxation, and sets the agents' multipliers."""
    problem = context.above_baseline
    welfare, gains = problem.welfare, problem.expected
    multipliers = np.ones(problem.n_agents)
    if not welfare.poorest_only or gains.size > _MOST_PAIRS_AT_ONCE:
        multipliers = _smoothed_multipliers(problem, seconds_left)
        context.tighten_above_baseline(_weighted_bound(problem, multipliers) * _MARGIN)
    if welfare.poorest_only or problem.constraint_matrix:
        cuts, constants = by_agent(gains), problem.endowments
        if not welfare.poorest_only:  # Only the weighted sum of the utilities is then a cut.
            factors = multipliers[None] / welfare.least_cost(multipliers)
            cuts, constants = sparse.csr_array(factors) @ cuts, factors @ constants
        guess = multipliers[:, None] * gains
        if duals := best_combination(problem, cuts, constants, guess, seconds_left):
            context.tighten_above_baseline(duals.bound)
            multipliers = duals.of_cuts if welfare.poorest_only else multipliers
    context.agent_multipliers = np.maximum(multipliers / multipliers.max(), 1e-30)


def _weighted_bound(problem: Problem, multipliers: Vector) -> float:
    """Bounds the welfare by a weighted sum of utilities, which is easy to maximise."""
    most = (multipliers[:, None] * problem.expected).max(axis=0).sum()
    return float(most + multipliers @ problem.endowments) / problem.welfare.least_cost(multipliers)


def _smoothed_multipliers(problem: Problem, seconds_left: Seconds) -> Vector:
    """Minimises `_weighted_bound` by L-BFGS, with each object's maximum softened less and less."""
    gains, n_agents, welfare = problem.expected, problem.n_agents, problem.welfare
    sums = problem.endowments + gains.sum(axis=1)
    best = np.ones(n_agents)
    is_crowded = n_agents > problem.n_objects + _MOST_SPARE_AGENTS
    if not gains.any() or not welfare.is_concave or is_crowded:
        return best
    wanted = gains[:, gains.any(axis=0)]
    endowments = problem.endowments / wanted.max()
    with np.errstate(divide="ignore"):
        log_gains = np.log(wanted / wanted.max()).astype(np.float32)

    def log_cost(logs: Vector) -> float:
        return float(np.log(welfare.least_cost(np.exp(logs))))

    def value_and_gradient(logs: Vector, sharpness: float) -> tuple[float, Vector]:
        bids = log_gains + logs[:, None].astype(np.float32)
        top = bids.max(axis=0)
        shares = np.exp(np.maximum(sharpness * (bids - top), -60))  # Denormals would be slow.
        spread = shares.sum(axis=0)
        worth = np.exp(top.astype(float) + np.log(spread) / sharpness)
        endowed = np.exp(logs) * endowments
        whole = worth.sum() + endowed.sum()
        gradient = np.einsum("ao,o->a", shares, (worth / spread / whole).astype(np.float32))
        value = np.log(whole) - log_cost(logs)
        return value, gradient + endowed / whole - optimize.approx_fprime(logs, log_cost)

    def stop_in_time(_: object) -> None:
        if seconds_left() == 0:
            raise StopIteration

    logs = np.zeros(n_agents)
    if welfare.needs_everyone(n_agents) and sums.all():  # Start with all agents equally rich.
        logs = np.log(sums.min() / sums).clip(-_MOST_LOG)
    settings = {"bounds": [(-_MOST_LOG, _MOST_LOG)] * n_agents, "options": {"maxfun": _EVALUATIONS}}
    for sharpness in _SHARPNESSES:
        logs = optimize.minimize(
            value_and_gradient, logs, sharpness, "L-BFGS-B", True, callback=stop_in_time, **settings
        ).x
        best = min(best, np.exp(logs), key=lambda found: _weighted_bound(problem, found))
        if seconds_left() == 0:
            break
    return best


def best_combination(
    problem: Problem,
    cuts: sparse.csr_array,
    constants: Vector,
    guess: Matrix,
    seconds_left: Seconds,
) -> Duals | None:
    """The convex combination of the cuts with the least bound, by column generation.

    Args:
        cuts: one flattened table for each cut.
        constants: one for each cut.
        guess: a guess at the best combination. A large program starts from its largest entries.

    Returns:
        The best duals that were found in time, if any. They hold for all pairs, also for those
        that never entered the program.
    """
    n_cuts, n_objects = cuts.shape[0], problem.n_objects
    chosen = problem.expected > 0
    if seconds_left() == 0 or not chosen.any():
        return None
    if chosen.size * (1 + n_cuts // problem.n_agents) > 2 * _MOST_PAIRS_AT_ONCE:
        regret = 1 - guess / np.maximum(guess.max(axis=0), 1e-300)
        chosen &= regret <= np.quantile(regret, min(1, _FIRST_PAIRS_PER_OBJECT / problem.n_agents))
    # The solver's tolerances are absolute, so the optimum is scaled to about 1.
    scale = (cuts.sum(axis=1) / problem.n_agents + constants).min() or cuts.max()
    scaled = (cuts / scale).tocsc()
    capped = np.minimum(constants / scale, _MOST_COEFFICIENT)
    best = None
    while entry_count(problem, pairs := np.flatnonzero(chosen)) <= _MOST_ENTRIES:
        over = packing(problem, pairs)
        program = maximin(
            scaled[:, pairs].minimum(_MOST_COEFFICIENT), capped, over, is_integer=False
        )
        result = run_highs(program, seconds_left, simplex_iteration_limit=_MOST_ITERATIONS)
        duals = np.zeros(n_cuts) if result.duals is None else np.maximum(result.duals, 0)
        if not duals[:n_cuts].any():
            break
        # An object's best dual is its largest net gain, so the solver's are passed over.
        of_cuts, _, found = np.split(duals / duals[:n_cuts].sum(), [n_cuts, n_cuts + n_objects])
        of_rows = np.zeros(len(row_budgets(problem)))
        of_rows[over.rows] = found / over.scales
        net = (of_cuts @ scaled).reshape(chosen.shape) - charged(problem, of_rows)
        bound = found @ over.budgets[n_objects:] + net.max(axis=0).clip(0).sum()
        bound += of_cuts @ constants / scale
        if best is None or bound * scale < best.bound:
            best = Duals(bound * scale * _MARGIN, of_cuts, of_rows * scale)
        entering = (net == net.max(axis=0)) & (net > np.where(chosen, net, 0).max(axis=0).clip(0))
        if not entering.any() or bound <= result.bound * (1 + 1e-9):
            break
        chosen |= entering
    return best
