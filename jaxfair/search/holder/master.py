"""The restricted master problem: better prices and shifts, as far as some known bundles can tell.

It minimises the sum of the agents' best scores, which is convex. Each maximum is smoothed to a
softmax, and a proximal term keeps the step where the known bundles can be trusted.
"""

import numpy as np

from jaxfair.arrays import Vector
from jaxfair.search.holder.lbfgs import minimise
from jaxfair.search.holder.prices import Bundles, Prices, Supply

_CALLS = 45  # Of the objective, in one step.
# A price moves in units of its square root, after this is added. A shift moves in fixed units.
_LEAST_PRICE = 0.02
_SHIFT_UNIT = 0.5
_NOTHING = -1e4  # The log norm of a bundle that is only padding.


def improved(
    supply: Supply, centre: Prices, known: list[Bundles], sharpness: float, radius: float
) -> Prices:
    """The prices after one proximal step.

    Args:
        known: some bundles for each kind of agent.
        sharpness: of the softmax, which is 1 over its temperature.
        radius: the larger it is, the further the step may go.
    """
    objective = _Objective(supply, centre, known, sharpness, radius)
    return Prices.of(supply, *objective.after(minimise(objective, objective.units.size, _CALLS)))


class _Objective:
    """The smoothed sum of scores after a step, and its gradient."""

    def __init__(
        self, supply: Supply, centre: Prices, known: list[Bundles], sharpness: float, radius: float
    ) -> None:
        self._supply, self._sharpness, self._radius = supply, sharpness, radius
        self._centre = np.vstack([centre.of_resources, centre.shifts])
        shift_units = np.full(centre.shifts.shape, _SHIFT_UNIT)
        self.units = np.vstack([np.sqrt(centre.of_resources + _LEAST_PRICE), shift_units])
        (n_objects, n_bands), count = centre.of_objects.shape, max(len(one.held) for one in known)
        self._held = np.zeros((len(known), count, n_objects), np.float32)
        self._norms = np.full((len(known), n_bands, count), _NOTHING, np.float32)
        for kind, bundles in enumerate(known):
            self._held[kind, : len(bundles.held)] = bundles.held
            self._norms[kind, :, : len(bundles.held)] = bundles.norms.T

    def after(self, step: Vector) -> list[np.ndarray]:
        """The resources' prices and the shifts, before they are made valid."""
        point = self._centre + step.reshape(self.units.shape) * self.units
        return np.split(point, [len(self._supply.amounts)])

    def __call__(self, step: Vector) -> tuple[float, Vector]:
        supply, (wished, shifts) = self._supply, self.after(step)
        prices = Prices.of(supply, wished, shifts)
        n_agents, n_bands, counts = prices.n_agents, wished.shape[1], supply.counts
        logs = self._norms - prices.of_objects.T.astype(np.float32) @ self._held.mT
        logs += prices.shifts[:, :, None].astype(np.float32)
        scores, over_bands = _softmax(logs, n_agents)
        best, over_bundles = _softmax(scores.astype(float), self._sharpness)

        shares = over_bands * (counts[:, None] * over_bundles)[:, None].astype(np.float32)
        by_kind = shares.sum(axis=2)
        mean = by_kind.sum(axis=0) / n_agents
        demand = supply.usage.T @ (shares @ self._held).sum(axis=0).T
        by_price = _through_running_maximum(wished, supply.amounts[:, None] * mean - demand)
        gradient = np.vstack([by_price, by_kind - counts[:, None] * mean]) * self.units
        value = n_bands * (counts @ best) + step @ step / (2 * self._radius)
        return float(value), n_bands * gradient.ravel() + step / self._radius


def _softmax(values: np.ndarray, sharpness: float | int) -> tuple[np.ndarray, np.ndarray]:
    """The soft maximum along axis 1, and its gradient."""
    top = values.max(axis=1, keepdims=True)
    terms = np.exp(np.maximum(sharpness * (values - top), -30))  # Denormals would be slow.
    total = terms.sum(axis=1, keepdims=True)
    return (top + np.log(total) / sharpness)[:, 0], terms / total


def _through_running_maximum(wished: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """A price is the highest that was wished for up to its band, so that one gets its gradient."""
    is_highest = wished >= np.maximum.accumulate(wished, axis=1)
    sources = np.maximum.accumulate(np.arange(wished.size) * is_highest.ravel())
    return np.bincount(sources, gradient.ravel(), wished.size).reshape(wished.shape) * (wished >= 0)
