"""The Lagrangian bound on the expected minimum of independent utilities.

Multipliers relax the rule that an object has one owner, which leaves a stochastic knapsack for each
agent. This module and its kernel, `budget_table`, hold all that must be right for the bound to
hold, whatever the multipliers are. The section numbers are those of the proof in docs/bound.md.
"""

import collections
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfair.arrays import Matrix, Vector
from jaxfair.model.problem import Problem
from jaxfair.runtime.devices import one_cpu
from jaxfair.search.bounds.budget_table import (
    MOST_ENTRIES,
    RATES,
    Candidates,
    TableLayout,
    best_surpluses,
)
from jaxfair.search.bounds.linear import row_budgets
from jaxfair.search.programs import charged

# A table this small has a program of its own: clearing the largest costs more than filling it.
_FEW_ENTRIES = 2**19
# Added before a multiplier is rounded down. One too low tempts every agent, and one too high is
# paid only once, so it leans upwards.
_ROUNDING = 0.65
_EPSILON = float(np.finfo(np.float32).eps)

Surpluses = Float[np.ndarray, "rates cells"]


def applies_to(problem: Problem) -> bool:
    """Whether the bound holds, and could improve on the linear one."""
    return bool(problem.welfare.poorest_only and problem.has_curves and problem.has_timing_effect)


class RoundedProblem(NamedTuple):
    """The problem on a grid, where no allocation is worth less, but for `dropped` (section 1)."""

    unit: float  # The utility of one cell.
    cells: int
    sizes: Int[np.ndarray, "agents objects"]  # Weights in cells, at most `cells`.
    chances: Matrix
    endowments: Int[np.ndarray, " agents"]  # In cells, at most `cells`.
    dropped: float  # The most that the weights which were rounded to 0 can add.
    most: float  # No allocation's least utility is more than this many cells.

    @classmethod
    def of(cls, problem: Problem, unit: float, cells: int) -> "RoundedProblem":
        exact = problem.amounts / unit
        # A weight on the grid must not gain a cell from the rounding of that division.
        exact = np.where(abs(exact - np.rint(exact)) <= 1e-14 * exact, np.rint(exact), exact)
        endowments = np.ceil(exact[:, -1])
        exact = exact[:, :-1]
        floors = np.floor(exact)
        is_dropped = exact < 1 / (problem.n_agents + 1)
        keeps_mean = (problem.probs * exact <= floors) & (floors > 0)
        sizes = np.where(keeps_mean, floors, np.ceil(exact)) * ~is_dropped
        equal_share = (endowments.sum() + sizes.max(axis=0).sum()) / len(sizes)
        most = min((endowments + sizes.sum(axis=1)).min(), equal_share)
        return cls(
            unit,
            cells,
            sizes=np.minimum(sizes, cells).astype(np.int32),
            chances=problem.probs * np.where(keeps_mean, exact / np.maximum(floors, 1), 1),
            endowments=np.minimum(endowments, cells).astype(np.int32),
            dropped=(problem.expected * is_dropped).max(axis=0).sum(),
            most=float(most),
        )

    @property
    def tail_cells(self) -> float:
        """How far past the last cell the least utility can reach."""
        return max(0.0, self.most - self.cells)

    @property
    def padding(self) -> int:
        """The ones before each curve of the budget table, as a multiple of 8 for alignment."""
        return -(-int(self.sizes.max() + 1) // 8) * 8

    def bound(self, ceilings: Vector) -> float:
        """The bound, from a ceiling on the chance that everyone passes each cell (section 10)."""
        falling = np.minimum.accumulate(np.minimum(ceilings, 1))
        area = falling.sum() + falling[-1] * self.tail_cells
        return float(self.unit * area + self.dropped) * (1 + 1e-9)  # For float64's rounding.


class Multipliers(NamedTuple):
    """What each agent pays for each object, in integers (section 8)."""

    costs: Int[np.ndarray, "agents objects"]
    total: float  # The bundles of a feasible allocation cost at most this together.

    @classmethod
    def of(cls, problem: Problem, of_objects: Vector, duals: Vector) -> "Multipliers":
        """From any multipliers of the objects and duals of the rows that are 0 or more."""
        dual_costs = charged(problem, duals)
        costs = np.floor(np.minimum(dual_costs + np.floor(of_objects + _ROUNDING), 2**30))
        excess = np.where(problem.expected > 0, costs - dual_costs, 0).max(axis=0).clip(0)
        total = float(excess.sum() + duals @ row_budgets(problem))
        return cls(costs.astype(np.int32), total * (1 + 1e-12))  # For float64's rounding.


class AgentKind(NamedTuple):
    """Agents who see the same objects at the same costs, and so share one table."""

    candidates: Candidates
    endowments: collections.Counter[int]  # How many of them have each, in cells.


def agent_kinds(grid: RoundedProblem, multipliers: Multipliers, n_budgets: int) -> list[AgentKind]:
    """The kernel's input for each kind of agent."""
    kinds: dict[bytes, AgentKind] = {}
    for sizes, chances, costs, endowment in zip(
        grid.sizes, grid.chances, multipliers.costs, grid.endowments.tolist(), strict=True
    ):
        is_useful = (sizes > 0) & (chances > 0) & (costs < n_budgets)
        order = np.argsort(np.where(is_useful, costs, n_budgets), kind="stable")
        # Chances are rounded up, and kept clear of the denormals that a CPU reads as 0.
        chances = np.nextafter(chances[order].astype(np.float32), np.float32(2)).clip(1e-20, 1)
        agent = Candidates(sizes[order], chances, costs[order], np.array(is_useful.sum(), np.int32))
        key = b"".join(field.tobytes() for field in agent)
        kinds.setdefault(key, AgentKind(agent, collections.Counter())).endowments[endowment] += 1
    return list(kinds.values())


def surpluses(grid: RoundedProblem, n_budgets: int, kind: AgentKind) -> Surpluses:
    """The terms of these agents in the logarithm of the ceilings (sections 9 and 10)."""
    is_small = n_budgets * (grid.cells + grid.padding) <= _FEW_ENTRIES
    entries = _FEW_ENTRIES if is_small else MOST_ENTRIES
    layout = TableLayout(n_budgets, grid.padding, grid.cells, entries)
    lane = Candidates._make(field[None] for field in kind.candidates)
    found = np.asarray(one_cpu().program(best_surpluses)(layout, lane))[0, :, : grid.cells]
    # No surplus is above 0, so both margins raise it. They cover the logarithm and the sum.
    raised = found.astype(float) * (1 - 16 * _EPSILON) + 16 * _EPSILON
    total = np.zeros(raised.shape)
    for endowment, count in kind.endowments.items():  # Below it, an agent passes at no cost.
        total[:, endowment:] += count * raised[:, : grid.cells - endowment]
    return total


def ceilings(
    grid: RoundedProblem, multipliers: Multipliers, n_budgets: int, all_surpluses: Surpluses
) -> Vector:
    """A ceiling on the chance that everyone passes each cell, from the sum of all `surpluses`."""
    logs = (all_surpluses + RATES[:, None] * (multipliers.total / n_budgets)).min(axis=0)
    # Each object is in one bundle, where it adds a few roundings to one agent's chance.
    margin = 4 * _EPSILON * grid.sizes.shape[1]
    return np.exp(np.clip(logs + margin, -700, 0))  # Never 0, which would be too low.
