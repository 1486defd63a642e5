"""Runs the Hölder bound in rounds, until it meets the incumbent's value.

A round lists every bundle that scores within some depth of its agent's best. The best scores give a
bound. A search among the lists then lowers the bound by that depth, or finds the best allocation.
Each round goes deeper than the one before. Section 5 of docs/bound.md has the argument.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

from jaxfair.errors import TooLargeError
from jaxfair.search.context import PROOF_TOLERANCE, Context, Work
from jaxfair.search.exact.branch_and_bound import note_inexact_leaf
from jaxfair.search.holder.bands import Bands
from jaxfair.search.holder.combining import Combiner
from jaxfair.search.holder.effort import listing_seconds, most_bundles, note_lack_of_memory
from jaxfair.search.holder.listing import Listing, TooManyBundlesError, list_bundles
from jaxfair.search.holder.prices import Supply
from jaxfair.search.holder.tuning import Tuning
from jaxfair.search.work import at_most

_FIRST_DEPTH = 0.005
_CAUTIOUS_DEPTH = 0.001  # The first depth if the listing should take more than
_DEAR_SECONDS = 0.5  # this long.
_LEAST_DEPTH = 1e-4  # From which deepening starts after a round without depth.
_DEEPENING = 1.8  # The factor on the depth from round to round,
_SLOW_DEEPENING = 1.25  # and that after a search which took longer than its listing
_QUICK_SECONDS = 0.05  # and than this.
_NEARLY = 0.8  # A depth of this share of the gap is raised to the whole gap,
_SPARE_DEPTH = 1.1  # times this, in case the best scores are higher than is known.
# If a listing finds bundles that add this share to the gap, the tuning goes on first,
_SURPRISE = 0.05
_MOST_SURPRISES = 5  # up to so many times.
_PATIENCE = 1  # The first listing may be late by so many agents' shares of its seconds.
_THRIFT_SECONDS = 1.0  # A thrifty run asks after any longer round whether it can end in a proof.


class _Lists(NamedTuple):
    listings: list[Listing]
    total: float  # Of the agents' top scores. No allocation has a larger log area.
    target: float  # One whose log area is above this has all its bundles in the lists.
    seconds: float


class HolderBound:
    """Tightens the bound of a context for which `effort.bound_seconds` is finite.

    `bound` is the least that it has given.

    Args:
        is_thrifty: whether to leave the cores to another search once no proof is in sight.
    """

    def __init__(self, context: Context, is_thrifty: bool = False) -> None:
        self._context, self._is_thrifty = context, is_thrifty
        self._bands = Bands.of(context)
        self._supply = Supply.of(context.problem)
        self._tuning = Tuning(context, self._bands, self._supply)
        self._n_surprises = 0
        self.bound = math.inf

    def run(self, seconds: float) -> Work:
        """Goes on until it has a proof or no memory. It gives up if `seconds` give no bound."""
        context = self._context
        yield from self._tuning.converge()
        first = _CAUTIOUS_DEPTH if listing_seconds(context) > _DEAR_SECONDS else _FIRST_DEPTH
        depth = min(first, self._tuning.known_depth / 2)
        try:
            try:
                yield from self._deepen(depth, seconds, math.inf)
            except TooManyBundlesError:
                if self.bound < math.inf:
                    raise
                yield from self._deepen(0.0, seconds, depth)  # A bound needs no depth.
        except TooManyBundlesError:
            note_lack_of_memory(context)
        except TooLargeError:
            note_inexact_leaf()

    def _deepen(self, depth: float | None, seconds: float, too_deep: float) -> Work:
        while depth is not None and not self._context.is_settled:
            if depth >= too_deep:
                raise TooManyBundlesError
            depth = yield from self._round(depth, seconds)

    def _round(self, depth: float, seconds: float) -> Generator[float, None, float | None]:
        """Returns the depth of the next round, if there is to be one."""
        context, guess = self._context, self._tuning.guess
        if depth > _NEARLY * (whole := _SPARE_DEPTH * max(self._gap(guess), 0)):
            depth = whole
        lists = yield from self._list(depth, seconds if self.bound == math.inf else math.inf)
        if lists is None:
            return None
        gap = self._gap(lists.total)
        is_surprising = lists.total - guess > _SURPRISE * gap and gap > depth
        if is_surprising and self._n_surprises < _MOST_SURPRISES:
            self._n_surprises += 1
            yield from self._tuning.converge()
            return depth
        spent = yield from self._combine(lists)
        if self._gap(lists.target) <= 0:
            return None
        depth = max(depth, _LEAST_DEPTH)
        if self._is_thrifty and (taken := lists.seconds + spent) > _THRIFT_SECONDS:
            deeper = self._gap(lists.total) / depth  # The time grows at least as its square.
            if taken * deeper**2 > context.budget.available_seconds:
                return None
        was_slow = spent > max(lists.seconds, _QUICK_SECONDS)
        return depth * (_SLOW_DEEPENING if was_slow else _DEEPENING)

    def _list(self, depth: float, seconds: float) -> Generator[float, None, _Lists | None]:
        """Lists every agent's bundles and tightens the bound, unless that takes far too long."""
        prices, pools = self._tuning.prices, self._tuning.pools
        listings, spent, room = [], 0.0, most_bundles(self._context)
        for done, pool in enumerate(pools):
            work = list_bundles(pool.pricer, prices, float(pool.scores[0]), depth, room)
            allowed = seconds * (done + 1 + _PATIENCE) / len(pools) - spent
            listing, taken = yield from at_most(work, allowed)
            if listing is None:
                return None
            pool.update(prices, listing.best)
            listings.append(listing)
            room, spent = room - len(listing.bundles.held), spent + taken
        total = float(self._supply.counts @ [listing.top for listing in listings])
        if not math.isfinite(total):  # A NaN would fail every comparison, and so pass for a proof.
            return None
        self._tighten(self._bands.value(total))
        reached = min(listing.top - listing.complete_from for listing in listings)
        return _Lists(listings, total, total - reached, spent)

    def _combine(self, lists: _Lists) -> Generator[float, None, float]:
        """Searches the lists, and only then lowers the bound to the target. Returns its seconds."""
        context, spent = self._context, 0.0
        combiner = Combiner(context, self._bands, self._supply, self._tuning.prices)
        for piece in combiner.run(lists.listings, lists.target):
            spent += piece
            yield piece
        unsearched = self._bands.value(lists.target) if self._gap(lists.target) > 0 else 0
        # Read last, since another thread may have raised the incumbent meanwhile.
        best = max(context.value.upper - context.baseline, combiner.best_leaf)
        self._tighten(max(best * (1 + 2 * PROOF_TOLERANCE), unsearched))
        return spent

    def _gap(self, log_area: float) -> float:
        """How far this log area lies above the one to beat."""
        return log_area - self._bands.area_to_beat(self._context) if log_area > -math.inf else 0.0

    def _tighten(self, above_baseline: float) -> None:
        self.bound = min(self.bound, self._context.baseline + above_baseline)
        self._context.tighten_above_baseline(above_baseline)
