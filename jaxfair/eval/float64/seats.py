"""One allocation of an instance that `has_many_seats`, valued without a column for each seat."""

import numpy as np

from jaxfair.arrays import Allocation, Vector
from jaxfair.eval.float64.appraisal import sampled_value
from jaxfair.eval.float64.exact import Value
from jaxfair.eval.float64.shortfall import little_for
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import as_stated
from jaxfair.model.lowering.seats import held_weights
from jaxfair.model.welfare import Welfare

_MOST_UTILITIES = 2**25  # Agents times states. Past it, the states are sampled.
_UTILITIES_AT_ONCE = 2**22  # Bounds the memory.
_FEWEST_DRAWS = 500


class Seating:
    """The agents' utilities under the allocation, in every state or in a sample of them.

    Attributes:
        means: each agent's expected utility, before its entitlement divides.
        uca: the welfare of the expected utilities.
        ucp: the expected welfare.
        ceiling: a certain upper bound on that, also where it is sampled.
        chances_of_nothing: each agent's, that of someone, and whether the last is sampled.
        chance_of_little: that someone gets next to nothing, and whether that is sampled.
    """

    def __init__(self, instance: Instance, allocation: Allocation, welfare: Welfare) -> None:
        problem, held = as_stated(instance, welfare), held_weights(instance, allocation)
        shares, risk, width = problem.shares, problem.risk, max(held.shape)
        had = np.zeros(len(held)) if instance.endowments is None else instance.endowments
        self.means = held @ risk.probs + had
        self.uca = float(welfare.combine(self.means / shares))

        every = risk.all_states(_MOST_UTILITIES // width)
        n_draws = max(_MOST_UTILITIES // width, _FEWEST_DRAWS)
        quality, chances = every or risk.sample(np.random.default_rng(0), n_draws)

        def in_states(some: np.ndarray) -> tuple[Vector, Vector, np.ndarray]:
            utilities = (held @ some.T + had[:, None]) / shares[:, None]
            is_little = utilities < little_for(self.means / shares)[:, None]
            return welfare.combine(utilities), utilities.min(axis=0), is_little.any(axis=0)

        at_once = _UTILITIES_AT_ONCE // width + 1
        blocks = (quality[first : first + at_once] for first in range(0, len(quality), at_once))
        welfares, least, is_little = np.hstack([in_states(block) for block in blocks])
        if every or not problem.has_timing_effect:
            self.ceiling = float(welfares @ chances) if every else self.uca
            self.ucp = Value(self.ceiling, self.ceiling)
        else:
            best = float(welfare.combine((held.sum(axis=1) + had) / shares))
            self.ceiling = float(welfare.ceiling(self.means / shares))
            worst = float(welfare.combine(had / shares))
            self.ucp = sampled_value(welfares, best, self.ceiling, worst)
        each = risk.chances_that_all_fail(held > 0)[0] * (had == 0)
        anyone = float(np.clip((least == 0) @ chances, each.max(), 1))
        self.chances_of_nothing = each, anyone, not every
        self.chance_of_little = min(float(is_little @ chances), 1.0), not every
