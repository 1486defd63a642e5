"""What an allocation can come to, for each agent and for the worst-off."""

from typing import Any, NamedTuple

import numpy as np

from jaxfair.arrays import Allocation, Vector
from jaxfair.errors import TooLargeError
from jaxfair.eval.allocations import one_allocation
from jaxfair.eval.float64.bundles import bundles, held
from jaxfair.eval.float64.distribution import (
    MOST_OUTCOMES,
    Distribution,
    bundle_distribution,
    minimum_distribution,
    tabulate,
)
from jaxfair.model.instance import Instance, host_instance


class Distributions(NamedTuple):
    """Each agent's utility as received, by name, and the least utility after entitlements."""

    agents: dict[str, Distribution]
    worst_off: Distribution


def distributions(instance: Instance, allocation: Any) -> Distributions:
    """The exact distributions of one allocation, in float64."""
    instance = host_instance(instance)
    try:
        return exact_distributions(instance, one_allocation(instance, allocation))
    except TooLargeError as error:
        raise TooLargeError(f"{error} Round the weights to fewer digits.") from None


def exact_distributions(
    instance: Instance, allocation: Allocation, most: int = MOST_OUTCOMES
) -> Distributions:
    shares = entitlements(instance)
    if instance.quality is not None and instance.scenario_probs is not None:
        utilities = held(instance.weights, allocation) @ instance.quality.T
        parts = [tabulate(row, instance.scenario_probs) for row in utilities]
        worst_off = tabulate((utilities / shares[:, None]).min(axis=0), instance.scenario_probs)
    else:
        owned = bundles(instance.weights, instance.probs, allocation)
        parts = [bundle_distribution(*bundle, most=most) for bundle in owned]
        worst_off = minimum_distribution(
            [
                Distribution(d.values / share, d.probs)
                for d, share in zip(parts, shares, strict=True)
            ]
        )
    return Distributions(dict(zip(instance.agents, parts, strict=True)), worst_off)


def entitlements(instance: Instance) -> Vector:
    return np.ones(instance.n_agents) if instance.entitlements is None else instance.entitlements


def chances_of_nothing(instance: Instance, allocation: Allocation) -> tuple[Vector, float]:
    """Each agent's chance of nothing, and the chance that someone has nothing. Always exact."""
    counts = held(instance.weights, allocation) > 0
    if instance.quality is not None and instance.scenario_probs is not None:
        empty = counts.astype(float) @ (instance.quality.T > 0) == 0
        return empty @ instance.scenario_probs, float(empty.any(axis=0) @ instance.scenario_probs)
    each = np.where(counts, 1 - instance.probs, 1).prod(axis=1)
    return each, 1.0 if each.max() == 1 else float(0.0 - np.expm1(np.log1p(-each).sum()))
