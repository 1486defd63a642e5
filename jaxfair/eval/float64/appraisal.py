"""The best value of one allocation that can be had quickly: exact, a bracket, or sampled."""

import contextlib
import dataclasses

import numpy as np

from jaxfair.arrays import Allocation
from jaxfair.errors import TooLargeError
from jaxfair.eval.float64.bundles import bundle_sizes, held, totals
from jaxfair.eval.float64.distribution import (
    LARGE_BUNDLE,
)
from jaxfair.eval.float64.exact import (
    Value,
    exact_value,
    power_of_two_below,
    relative_bracket,
    rounded_instance,
    rounding_error,
    utility_cap,
)
from jaxfair.model.instance import Instance
from jaxfair.model.welfare import PowerMean, Welfare

_SAMPLED_ENTRIES = 10_000_000


@dataclasses.dataclass(frozen=True)
class Appraiser:
    """Values allocations as well as a few tenths of a second allow."""

    instance: Instance
    welfare: Welfare
    outcomes: int = 2**21  # For all agents together.

    def __call__(self, allocation: Allocation) -> Value:
        most = max(2**14, self.outcomes // self.instance.n_agents)
        for attempt in (self._exact, self._bracket):
            try:
                return attempt(allocation, most)
            except TooLargeError:
                continue
        return self._sampled(allocation)

    def _exact(self, allocation: Allocation, most: int) -> Value:
        value = exact_value(self.instance, allocation, self.welfare, most)
        return Value(value, value)

    def _bracket(self, allocation: Allocation, most: int) -> Value:
        if isinstance(self.welfare, PowerMean):
            raise TooLargeError("A generalised mean has no curves to round.")
        instance = self.instance
        richest = totals(instance._scaled, allocation).max()
        reach = min(utility_cap(instance, allocation, self.welfare), richest)
        cells = min(most // 4, max(2**11, 32 * self.outcomes // instance.n_objects))
        largest = bundle_sizes(allocation, instance.n_agents).max()
        cells = max(cells, 32 * largest * (largest > LARGE_BUNDLE))  # These go by FFT.
        step = 2 * power_of_two_below(reach / cells)
        lower, upper = (
            exact_value(rounded_instance(instance, step, rounding), allocation, self.welfare)
            for rounding in (np.floor, np.ceil)
        )
        if upper > 1.1 * lower:  # A few weights dwarf those that count.
            with contextlib.suppress(TooLargeError):
                lower, upper, _ = relative_bracket(instance, allocation, self.welfare, 0.03, most)
        error = rounding_error(instance)
        return Value(lower * (1 - error), upper * (1 + error), "bracket")

    def _sampled(self, allocation: Allocation) -> Value:
        count = max(500, _SAMPLED_ENTRIES * self.outcomes // 2**21 // self.instance.n_objects)
        draws = np.random.default_rng(0).random((count, self.instance.n_objects), np.float32)
        good = draws < self.instance.probs
        welfares = self.welfare._combine(held(self.instance._scaled, allocation) @ good.T)
        mean, margin = float(welfares.mean()), 1.96 * float(welfares.std(ddof=1)) / count**0.5
        return Value(mean - min(margin, mean), mean + min(margin, mean), "sampled")
