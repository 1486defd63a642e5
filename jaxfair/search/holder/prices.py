"""Prices and shifts, and the score that they give a bundle (sections 2 and 3 of docs/bound.md)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxfair.arrays import Vector
from jaxfair.model.cost_rows import TOGETHER
from jaxfair.model.problem import Problem
from jaxfair.search.exact.symmetry import twin_agents

MOST_PRICE = 30.0  # So that an object's discount stays well within float32.
_MOST_SHARED_ROWS = 256  # That get a price. The bound holds without the others.


class Bundles(NamedTuple):
    """Bundles of one agent, and the logarithm of the n-norm of each one's curve in each band."""

    held: Bool[np.ndarray, "bundles objects"]
    norms: Float[np.ndarray, "bundles bands"]

    def take(self, picks: np.ndarray | slice) -> "Bundles":
        return Bundles(self.held[picks], self.norms[picks])

    @classmethod
    def joined(cls, parts: list["Bundles"]) -> "Bundles":
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def summed(held: Bool[np.ndarray, "bundles objects"], values: np.ndarray) -> np.ndarray:
    """`held @ values`, without BLAS, whose threads are very slow while the cores are busy."""
    items, starts = np.flatnonzero(held) % held.shape[1], np.append(0, held.sum(axis=1).cumsum())
    ones = np.ones(len(items), values.dtype)
    return np.asarray(sparse.csr_array((ones, items, starts), held.shape) @ values)


def sort_keys(held: Bool[np.ndarray, "bundles objects"]) -> np.ndarray:
    """One value for each bundle, which sorts as its row of `held` does."""
    packed = np.ascontiguousarray(np.packbits(held, axis=1))
    return packed.view(f"V{packed.shape[1]}")[:, 0]


class Supply(NamedTuple):
    """What has a price, and who pays it.

    The resources are the objects, and then the rows that count all agents together. Twin agents
    are of one kind, and share a shift.
    """

    usage: Float[np.ndarray, "objects resources"]
    amounts: Float[np.ndarray, " resources"]  # No feasible allocation uses more.
    kinds: Int[np.ndarray, " agents"]

    @classmethod
    def of(cls, problem: Problem) -> "Supply":
        usage, amounts = np.eye(problem.n_objects), problem.useful.any(axis=0).astype(float)
        if matrix := problem.constraint_matrix:
            limits = np.flatnonzero(matrix.scopes == TOGETHER)
            largest_first = np.argsort(-np.diff(matrix.limit_starts)[limits], kind="stable")
            limits = limits[largest_first[:_MOST_SHARED_ROWS]]
            costs = matrix.costs[limits].toarray().T
            units = costs.max(axis=0)
            usage = np.hstack([usage, costs / units])
            amounts = np.append(amounts, matrix.budgets[matrix.first_rows[limits]] / units)
        twins = twin_agents(problem)
        return cls(usage, amounts, np.cumsum(~twins.same_as_before)[np.argsort(twins.order)] - 1)

    def agents(self, kind: int) -> Int[np.ndarray, " twins"]:
        return np.flatnonzero(self.kinds == kind)

    @property
    def counts(self) -> Int[np.ndarray, " kinds"]:
        """The agents of each kind."""
        return np.bincount(self.kinds)


class Prices(NamedTuple):
    """Prices of 0 or more that never fall from band to band, and shifts that add up to them."""

    of_resources: Float[np.ndarray, "resources bands"]
    of_objects: Float[np.ndarray, "objects bands"]  # For all the resources that each uses.
    shifts: Float[np.ndarray, "kinds bands"]
    n_agents: int

    @classmethod
    def of(cls, supply: Supply, of_resources: np.ndarray, shifts: np.ndarray) -> "Prices":
        """Valid ones, near any finite prices and shifts."""
        of_resources = np.maximum.accumulate(of_resources.clip(0, MOST_PRICE), axis=1)
        # An object may be charged less than its resources cost, but never more.
        of_objects = np.minimum(supply.usage @ of_resources, MOST_PRICE)
        missing, n_agents = (
            supply.amounts @ of_resources - supply.counts @ shifts,
            len(supply.kinds),
        )
        return cls(of_resources, of_objects, shifts + missing / n_agents, n_agents)

    def priced(self, kind: int, bundles: Bundles) -> Float[np.ndarray, "bundles bands"]:
        """The log norms, less the bundles' prices, plus the shift."""
        return bundles.norms - summed(bundles.held, self.of_objects) + self.shifts[kind]

    def scores(self, kind: int, bundles: Bundles) -> Vector:
        """The logarithm of the n-norm, across the bands, of each bundle's priced norms."""
        return log_norm(self.priced(kind, bundles), self.n_agents)


def log_norm(logs: np.ndarray, power: float | int) -> np.ndarray:
    """The logarithm of the norm of `exp(logs)`, along the last axis."""
    top = logs.max(axis=-1, keepdims=True)
    # The cut only raises the result, and spares `exp` its slow path for tiny numbers.
    terms = np.exp(np.maximum(power * (logs - top), -60))
    return np.asarray(top[..., 0] + np.log(terms.sum(axis=-1)) / power)
