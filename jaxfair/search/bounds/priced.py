"""The priced bound on the expected minimum, which holds for any prices. See docs/bound.md."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfair.arrays import Matrix, Vector
from jaxfair.model.problem import Problem
from jaxfair.runtime.devices import one_cpu
from jaxfair.search.bounds.budgets import MOST_ENTRIES, RATES, Offer, Shape, best_trades
from jaxfair.search.programs import charged

_FEW_ENTRIES = 2**19  # Clearing the largest table would cost more than filling a small one.
_ROUNDING = 0.65  # A price too low tempts every agent, and one too high is paid only once.
_EPSILON = float(np.finfo(np.float32).eps)


class Coarsened(NamedTuple):
    """A problem on a grid, in which no allocation is worth less than before, but for `extra`."""

    unit: float
    cells: int
    steps: Int[np.ndarray, "n l"]  # At most `cells`.
    chances: Matrix
    extra: float  # The most that the weights which were left out can add.
    beyond: float  # Cells past the last that the least utility can reach.

    @classmethod
    def of(cls, problem: Problem, unit: float, cells: int) -> "Coarsened":
        sizes, probs = problem.weights / unit, problem.probs
        sizes = np.where(abs(sizes - np.rint(sizes)) <= 1e-14 * sizes, np.rint(sizes), sizes)
        floors, is_tiny = np.floor(sizes), sizes < 1 / (problem.n_agents + 1)
        can_gather = (probs * sizes <= floors) & (floors > 0)
        steps = np.where(can_gather, floors, np.ceil(sizes)) * ~is_tiny
        chances = probs * np.where(can_gather, sizes / np.maximum(floors, 1), 1)
        extra = (problem.expected * is_tiny).max(axis=0).sum()
        most = min(steps.sum(axis=1).min(), steps.max(axis=0).sum() / len(steps))
        return cls(
            unit,
            cells,
            np.minimum(steps, cells).astype(np.int32),
            chances,
            extra,
            max(0, most - cells),
        )

    def bound(self, ceilings: Float[np.ndarray, " t"]) -> float:
        """From a ceiling on the chance that everyone passes each cell."""
        falling = np.minimum.accumulate(np.minimum(ceilings, 1))
        return float(self.unit * (falling.sum() + falling[-1] * self.beyond) + self.extra) * (
            1 + 1e-9
        )


class Prices(NamedTuple):
    """Whole prices, and the most that the agents can spend together in a feasible allocation."""

    table: Int[np.ndarray, "n l"]
    total: float

    @classmethod
    def of(cls, problem: Problem, on_objects: Vector, on_accounts: Vector) -> "Prices":
        tolls = charged(problem, on_accounts)
        table = np.floor(np.minimum(tolls + np.floor(on_objects + _ROUNDING), 2**30))
        beyond_tolls = np.where(problem.expected > 0, table - tolls, 0).max(axis=0).clip(0)
        budgets = (
            on_accounts @ problem.constraint_matrix.budgets if problem.constraint_matrix else 0
        )
        return cls(table.astype(np.int32), float(beyond_tolls.sum() + budgets) * (1 + 1e-12))


def most_budgets(grid: Coarsened) -> int:
    return MOST_ENTRIES // (grid.cells + _padding(grid))


def offers(grid: Coarsened, prices: Prices, budgets: int) -> list[tuple[Offer, int]]:
    """Each kind of agent's, and how many are of that kind."""
    kinds: dict[bytes, tuple[Offer, int]] = {}
    for steps, chances, costs in zip(grid.steps, grid.chances, prices.table, strict=True):
        is_useful = (steps > 0) & (chances > 0) & (costs < budgets)
        order = np.argsort(np.where(is_useful, costs, budgets), kind="stable")
        rounded_up = np.minimum(np.nextafter(chances[order].astype(np.float32), np.float32(2)), 1)
        offer = Offer(
            steps[order], np.maximum(rounded_up, 1e-20), costs[order], np.int32(is_useful.sum())
        )
        key = b"".join(part.tobytes() for part in offer)
        kinds[key] = offer, kinds.get(key, (offer, 0))[1] + 1
    return list(kinds.values())


def trades(grid: Coarsened, budgets: int, offer: Offer) -> Float[np.ndarray, "rates t"]:
    """One agent's term in the logarithm of the ceilings, with its rounding allowed for."""
    where, padding = one_cpu(), _padding(grid)
    is_small = budgets * (grid.cells + padding) <= _FEW_ENTRIES
    shape = Shape(budgets, padding, grid.cells, _FEW_ENTRIES if is_small else MOST_ENTRIES)
    found = where.program(best_trades)(shape, Offer._make(np.asarray(part)[None] for part in offer))
    return np.asarray(found)[0, :, : grid.cells].astype(float) * (1 - 16 * _EPSILON) + 16 * _EPSILON


def ceilings(grid: Coarsened, prices: Prices, budgets: int, all_trades: np.ndarray) -> Vector:
    """From the sum of all the agents' trades."""
    logs = (all_trades + RATES[:, None] * (prices.total / budgets)).min(axis=0)
    # Each object is in one bundle, where it adds a few roundings to one agent's chance.
    return np.exp(np.clip(logs + 4 * _EPSILON * grid.steps.shape[1], -700, 0))


def _padding(grid: Coarsened) -> int:
    return -(-int(grid.steps.max() + 1) // 8) * 8
