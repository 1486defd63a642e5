"""Lists all of one agent's bundles that score within some depth of its best, on every core."""

import functools
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from jaxfair.runtime.devices import one_cpu
from jaxfair.search.context import CORES
from jaxfair.search.holder.bundle_tree import Nodes
from jaxfair.search.holder.prices import Bundles, Prices
from jaxfair.search.holder.pricing import Pricer, Pricing

# The length of a call of the kernel. The first is short, since it has only the root to share out.
_FIRST_SECONDS = 0.004
_LATER_SECONDS = 0.04
_BEST = 256  # The bundles that are handed back to the tuning.


class Listing(NamedTuple):
    """Every bundle that keeps the agent's limits and scores `complete_from` or more."""

    bundles: Bundles
    complete_from: float
    top: float  # No bundle that keeps the agent's limits scores more.
    best: Bundles  # Some that set the top. They may break a limit that the kernel ignores.


class TooManyBundlesError(Exception):
    """A listing has outgrown its memory."""


def list_bundles(
    pricer: Pricer, prices: Prices, known: float, depth: float, room: float
) -> Generator[float, None, Listing]:
    """Searches the agent's whole tree, in pieces of work.

    Args:
        known: the best score that is known, from which the floor starts.
        room: the most bundles that may be found.
    """
    depth += 2 * pricer.margin
    pricing = Pricing(pricer, prices, known, known - depth, depth)
    nodes = pricer.root()
    parts: list[Bundles] = []
    while len(nodes.spare):
        shares = [nodes.take(slice(core, None, CORES)) for core in range(CORES)]
        seconds = _LATER_SECONDS if parts else _FIRST_SECONDS
        advance = functools.partial(pricing.advance, seconds=seconds)
        advances = one_cpu().each(advance, [share for share in shares if len(share.spare)])
        pricing.raise_floor(advances)
        nodes = Nodes.joined([one.left for one in advances])
        parts += [one.found for one in advances]
        if (room := room - sum(len(one.found.held) for one in advances)) < 0:
            raise TooManyBundlesError
        yield max(one.seconds for one in advances)
    bundles, least = Bundles.joined(parts), pricing.complete_from
    del parts
    scores = prices.scores(pricer.kind, bundles)
    best = bundles.take(np.argsort(-scores, kind="stable")[:_BEST])
    kept = bundles.take((scores >= least) & pricer.are_feasible(bundles))
    return Listing(kept, least, float(scores.max(initial=least)), best)
