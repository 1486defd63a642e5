"""Looks for good prices by a proximal bundle method. Poor ones would only make the bound looser.

A round takes one step of the master problem, and looks for bundles that the new prices make
attractive. If those undo the gain, the step is taken back and the next is shorter.
"""

import functools

import numpy as np

from jaxfair.search.bounds.multipliers import Incumbent
from jaxfair.search.context import Context, Work
from jaxfair.search.holder.bands import Bands
from jaxfair.search.holder.master import improved
from jaxfair.search.holder.pool import Pool
from jaxfair.search.holder.prices import Prices, Supply, log_norm
from jaxfair.search.holder.pricing import Pricer

_LEAST_ROUNDS = 12
_STRETCH = 4  # After those, the tuning goes on for so many rounds at a time,
_MOST_STRETCHES = 10
_LEAST_GAIN = 0.04  # while they close this share of the gap,
_NO_GAIN = 1e-4  # and this much more.
# The sharpness of the softmax over bundles: at first, and from the end of the cooling on.
_SHARPNESS = (300.0, 4000.0)
_COOLING_ROUNDS = 16
_FIRST_RADIUS = 0.5
_MOST_RADIUS = 1000.0
# The factors on the radius after a step that gains nothing, and one that gains half its promise.
_SHRINKING = 0.5
_GROWTH = 2.0
_MOST_FIRST_PRICE = 10.0
_FIRST_BANDS = 6  # Whose first prices are worked out. The others' are interpolated.

# Estimates of the time of a round, beside the kernel's.
_MASTER_SECONDS = 5e-3
_POOL_SECONDS = 2e-3


def tuning_seconds(n_kinds: int | np.integer) -> float:
    """An estimate for `converge`, which runs on one core."""
    return float((_LEAST_ROUNDS + 2 * _STRETCH) * (_MASTER_SECONDS + 2 * _POOL_SECONDS * n_kinds))


class Tuning:
    """The best `prices` so far, and a pool for each kind of agent that is scored under them."""

    def __init__(self, context: Context, bands: Bands, supply: Supply) -> None:
        self._context, self._bands, self._supply = context, bands, supply
        self.prices = _first_prices(context, bands, supply)
        self._radius, self._n_rounds = _FIRST_RADIUS, 0

    @functools.cached_property
    def pools(self) -> list[Pool]:
        """They start from the incumbent's bundles. Making them compiles the kernel."""
        context, pools = self._context, []
        for kind in range(len(self._supply.counts)):
            agents = self._supply.agents(kind)
            pricer = Pricer(context.problem, self._bands, int(agents[0]), kind)
            pools.append(Pool(pricer, self.prices, context.allocation == agents[:, None]))
        return pools

    @property
    def known_depth(self) -> float:
        """How far below its best the scores of a typical pool reach."""
        return float(np.median([pool.scores[0] - pool.scores[-1] for pool in self.pools]))

    @property
    def guess(self) -> float:
        """The sum of the best known scores. The true sum may be higher, so this bounds nothing."""
        return float(self._supply.counts @ [pool.scores[0] for pool in self.pools])

    def _run(self, n_rounds: int) -> Work:
        for _ in range(n_rounds):
            yield from self._round()

    def converge(self) -> Work:
        """Runs rounds until they no longer narrow the gap to the incumbent's log area by much."""
        if not self._n_rounds:
            for pool in self.pools:
                yield pool.grow(self.prices)
            yield from self._run(_LEAST_ROUNDS)
        for _ in range(_MOST_STRETCHES):
            before = self.guess
            yield from self._run(_STRETCH)
            if (
                abs(before - self.guess)
                < _LEAST_GAIN * (before - self._bands.area_to_beat(self._context)) + _NO_GAIN
            ):
                return

    def _round(self) -> Work:
        first, last = _SHARPNESS
        sharpness = first * (last / first) ** min(self._n_rounds / _COOLING_ROUNDS, 1)
        self._n_rounds += 1
        leaders = [pool.leaders for pool in self.pools]
        trial = improved(self._supply, self.prices, leaders, sharpness, self._radius)
        promise = self._gain(trial, sharpness)
        yield _MASTER_SECONDS
        for pool in self.pools:
            yield pool.grow(trial) + _POOL_SECONDS
        if (gain := self._gain(trial, sharpness)) > 0:
            self.prices = trial
            self._radius = min(self._radius * (_GROWTH if gain > promise / 2 else 1), _MOST_RADIUS)
        else:
            self._radius *= _SHRINKING
            for pool in self.pools:
                pool.update(self.prices)

    def _gain(self, trial: Prices, sharpness: float) -> float:
        """How much lower the smoothed sum of the best known scores is under the trial prices."""
        old, new = (
            [
                log_norm(prices.scores(kind, pool.leaders), sharpness)
                for kind, pool in enumerate(self.pools)
            ]
            for prices in (self.prices, trial)
        )
        return float(self._supply.counts @ np.subtract(old, new))


def _first_prices(context: Context, bands: Bands, supply: Supply) -> Prices:
    """In each band, the most that an object would add to any agent's log chance as things stand."""
    incumbent = Incumbent.of(context, bands.grid.unit, bands.grid.cells)
    middles = np.minimum(bands.starts + bands.lengths // 2, incumbent.last_cell)
    cells = np.unique(np.quantile(middles, np.linspace(0, 1, _FIRST_BANDS)).astype(int))
    gains = [incumbent.gains(context.above_baseline, cell).max(axis=0) for cell in cells.tolist()]
    prices = np.zeros((len(supply.amounts), len(middles)))
    for item, known in enumerate(np.transpose(gains).clip(0, _MOST_FIRST_PRICE)):
        prices[item] = np.interp(middles, cells, known)
    return Prices.of(supply, prices, np.zeros((len(supply.counts), len(middles))))
