"""Runs the Hölder bound in rounds, until it meets the incumbent's value.

A round lists every bundle that scores within some depth of its agent's best. The best scores give a
bound. A search among the lists then lowers the bound by that depth, or finds the best allocation.
Each round goes deeper than the one before. Section 5 of docs/bound.md has the argument.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxfair.errors import TooLargeError
from jaxfair.eval.float64.bundles import bundle_sizes
from jaxfair.runtime.losses import note_loss
from jaxfair.search.context import CORES, PROOF_TOLERANCE, Context, Work
from jaxfair.search.exact.branch_and_bound import note_inexact_leaf
from jaxfair.search.exact.symmetry import twin_agents
from jaxfair.search.holder.bands import Bands
from jaxfair.search.holder.combining import Combiner
from jaxfair.search.holder.listing import Listing, TooManyBundlesError, list_bundles
from jaxfair.search.holder.prices import Supply
from jaxfair.search.holder.pricing import MOST_OBJECTS
from jaxfair.search.holder.tuning import Tuning, tuning_seconds
from jaxfair.search.work import at_most

_FIXED_BYTES = 2**25  # The memory that does not grow with the lists.
_MOST_BYTES = 10**9  # For the lists and their tries, whatever `memory_limit` allows.
_BUNDLE_BYTES = 1100  # For a listed bundle,
_OBJECT_BYTES = 6  # with this many more for each object.

# The first round's depth if its listing is cheap, and if that should take more than so long.
_FIRST_DEPTHS = (0.005, 0.001)
_DEAR_SECONDS = 0.5
_LEAST_DEPTH = 1e-4  # From which deepening starts after a round without depth.
# The factor on the depth after a round whose search was quick beside its listing, or was not.
_DEEPENING = (1.8, 1.25)
_QUICK_SECONDS = 0.05  # A shorter search always counts as quick.
_SPARE_DEPTH = 1.1  # The factor on the gap, in case the best scores are higher than is known.
# If the listing finds bundles that add this share to the gap, the tuning goes on first.
_SURPRISE = 0.05
_PATIENCE = 2  # An agent's first listing may take this many times its share of the seconds.

# An agent's tree takes about this long, times a power of the number of agents and one of the number
# of its bundles of the usual size. They are fitted to random instances, to within a factor of 5.
_TREE_SECONDS = 5e-9
_AGENTS_POWER = 3
_BUNDLES_POWER = 0.75


def bound_seconds(context: Context) -> float:
    """About how long the first bound takes, which is infinite if there can be none."""
    problem = context.problem
    applies = problem.welfare.poorest_only and problem.has_curves and problem.n_agents > 1
    fits = problem.n_objects <= MOST_OBJECTS and context.memory_limit > _FIXED_BYTES
    if not (applies and fits and context.value.lower > context.baseline):
        return math.inf
    n_kinds = np.count_nonzero(~twin_agents(problem).same_as_before)
    return tuning_seconds(n_kinds) + _pricing_seconds(context)


def _pricing_seconds(context: Context) -> float:
    problem = context.problem
    twins, sizes = twin_agents(problem), bundle_sizes(context.allocation, problem.n_agents)
    wanted = problem.useful.sum(axis=1)[twins.order[~twins.same_as_before]]
    n_bundles = special.binom(wanted, np.minimum(sizes[sizes > 0].mean(), wanted / 2))
    per_tree = _TREE_SECONDS * problem.n_agents**_AGENTS_POWER * n_bundles**_BUNDLES_POWER
    return float(per_tree.sum()) / CORES


class _Round(NamedTuple):
    listings: list[Listing]
    total: float  # Of the agents' top scores. No allocation has a larger log area.
    target: float  # One whose log area is above this has all its bundles in the lists.
    seconds: float


class HolderBound:
    """Tightens the bound of a context whose incumbent is worth more than its baseline.

    `bound` is the least that it has given.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._bands = Bands.of(context)
        self._supply = Supply.of(context.problem)
        self._tuning = Tuning(context, self._bands, self._supply)
        self.bound = math.inf

    def run(self, seconds: float) -> Work:
        """Goes on until it has a proof or no memory. It gives up if `seconds` give no bound."""
        try:
            yield from self._deepen(seconds)
        except TooLargeError:
            note_inexact_leaf()

    def _deepen(self, seconds: float) -> Work:
        context, tuning = self._context, self._tuning
        yield from tuning.converge()
        is_dear = _pricing_seconds(context) > _DEAR_SECONDS
        depth = min(_FIRST_DEPTHS[is_dear], tuning.known_depth / 2)
        too_deep = math.inf
        while not context.is_settled and depth < too_deep:
            if (whole := self._whole_depth()) < _DEEPENING[1] * depth:
                depth = whole
            guess, is_first = tuning.guess, self.bound == math.inf
            try:
                found = yield from self._list(depth, seconds if is_first else math.inf)
            except TooManyBundlesError:
                if not (is_first and depth):
                    break
                depth, too_deep = 0.0, depth  # A bound needs no depth.
                continue
            if found is None:
                return
            gap = found.total - self._bands.area_to_beat(context)
            if found.total - guess > _SURPRISE * gap and gap > depth:
                yield from tuning.converge()
                continue
            spent = yield from self._combine(found)
            if found.target <= self._bands.area_to_beat(context):
                return
            was_slow = spent > max(found.seconds, _QUICK_SECONDS)
            depth = max(depth, _LEAST_DEPTH) * _DEEPENING[was_slow]
        if not context.is_settled and context.memory_limit < _MOST_BYTES:
            note_loss("the proof", "it needs more than memory_limit", "Raise memory_limit.")

    def _list(self, depth: float, seconds: float) -> Generator[float, None, _Round | None]:
        """Lists every agent's bundles and tightens the bound, unless that takes far too long."""
        context, prices, pools = self._context, self._tuning.prices, self._tuning.pools
        bundle_bytes = _BUNDLE_BYTES + _OBJECT_BYTES * context.problem.n_objects
        room = (min(context.memory_limit, _MOST_BYTES) - _FIXED_BYTES) / bundle_bytes
        listings, spent = [], 0.0
        for done, pool in enumerate(pools):
            work = list_bundles(pool.pricer, prices, float(pool.scores[0]), depth, room)
            allowed = seconds * min(1, (done + _PATIENCE) / len(pools)) - spent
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
        return _Round(listings, total, total - reached, spent)

    def _combine(self, found: _Round) -> Generator[float, None, float]:
        """Searches the lists, and only then lowers the bound to the target. Returns its seconds."""
        context, bands = self._context, self._bands
        combiner = Combiner(context, bands, self._supply, self._tuning.prices)
        _, spent = yield from at_most(combiner.run(found.listings, found.target), math.inf)
        unsearched = bands.value(found.target) if found.target > bands.area_to_beat(context) else 0
        # Read last, since another thread may have raised the incumbent meanwhile.
        best = max(context.value.upper - context.baseline, combiner.best_leaf)
        self._tighten(max(best * (1 + 2 * PROOF_TOLERANCE), unsearched))
        return spent

    def _whole_depth(self) -> float:
        """The depth at which a round should end in a proof."""
        return _SPARE_DEPTH * max(self._tuning.guess - self._bands.area_to_beat(self._context), 0)

    def _tighten(self, above_baseline: float) -> None:
        self.bound = min(self.bound, self._context.baseline + above_baseline)
        self._context.tighten_above_baseline(above_baseline)
