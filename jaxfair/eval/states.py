"""The table of states, as in the paper's Table 1."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfair.errors import TooLargeError
from jaxfair.eval.allocations import one_allocation
from jaxfair.eval.float64.bundles import held
from jaxfair.eval.kernels.bitmasks import bit_table, state_chances
from jaxfair.model.instance import Instance, host_instance

MOST_OBJECTS = 20


class StateTable(NamedTuple):
    """One row per state. With independent objects, bit `o` of the row's number is object `o`."""

    quality: Float[np.ndarray, "s l"]
    probs: Float[np.ndarray, " s"]
    utilities: Float[np.ndarray, "s n"] | None


def state_table(instance: Instance, allocation: Any = None) -> StateTable:
    """All states or scenarios, their probabilities and, for an allocation, what each agent gets."""
    instance = host_instance(instance)
    if instance.quality is not None and instance.scenario_probs is not None:
        quality, probs = instance.quality, instance.scenario_probs
    elif instance.n_objects > MOST_OBJECTS:
        raise TooLargeError(
            f"The table of states stops at {MOST_OBJECTS} objects, and there are "
            f"{instance.n_objects}. Use distributions for what an allocation can come to."
        )
    else:
        quality = bit_table(instance.n_objects, instance.probs).T
        probs = state_chances(instance.probs, 1 - instance.probs)
    if allocation is None:
        return StateTable(quality, probs, None)
    owned = held(instance.weights, one_allocation(instance, allocation))
    return StateTable(quality, probs, quality @ owned.T)
