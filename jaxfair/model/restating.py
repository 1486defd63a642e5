"""From an `Instance` to the `Problem` that we compute on: first places, and then lots."""

import dataclasses
import functools

import numpy as np

from jaxfair.arrays import AnyArray, is_traced, namespace
from jaxfair.model.linked import Linked, best_of, ranked
from jaxfair.model.lots import Lots
from jaxfair.model.problem import Problem
from jaxfair.model.risk import Chances, Risk, Scenarios, States
from jaxfair.runtime.compiling import standard_rules

_MOST_LISTED_ENTRIES = 2**23
_restated = functools.lru_cache(maxsize=4)(Lots.constraints)


@standard_rules()
def in_lots(placed: Problem, objects: Risk, lots: Lots, endowments: AnyArray | None) -> Problem:
    """`placed` has a column for each place, and `objects` is the risk of the objects themselves."""
    worth = lots.weights(placed.worth, endowments)
    xp, count = namespace(worth), worth.shape[1]
    parts, shares = np.arange(count)[:, None], np.ones((count, 1))
    parts[: lots.n_objects, 0] = lots.first_copies
    is_plain = not lots.has_copies and (not lots.attempts or lots.attempts.are_alike(worth))
    if lots.attempts:
        worth, members, ratios = lots.attempts.weights(worth)
        padding = (0, 0), (0, members.shape[1] - 1)
        parts = np.vstack([np.pad(parts, padding), members])
        shares = xp.vstack([np.pad(shares, padding), ratios])
    rows = objects.rows
    if rows is None and not is_plain:  # Few states are best listed: every kernel then is exact.
        rows = objects.all_states(_MOST_LISTED_ENTRIES // parts.size)
    risk: Risk
    if rows:
        risk = _listed(
            States(best_of(lots.qualities_of_objects(rows.quality), parts, shares), rows[1])
        )
    else:
        base = Chances(lots.qualities_of_objects(objects.probs))
        qualities, chances = ranked(base.probs, parts, shares)
        means = _within_one((qualities * chances).sum(axis=1))
        risk = Chances(means) if is_plain else Linked(means, base, parts, shares, lots.has_copies)
    constraints = _restated(lots, placed.constraints)
    return dataclasses.replace(placed, worth=worth, risk=risk, constraints=constraints)


def _listed(rows: States) -> Scenarios:
    return Scenarios(_within_one((rows.chances[:, None] * rows.quality).sum(axis=0)), *rows)


def _within_one(means: AnyArray) -> AnyArray:
    return means if is_traced(means) else means.clip(0, 1)  # Clipping would halve a slope.
