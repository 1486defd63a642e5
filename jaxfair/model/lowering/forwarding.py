"""Forwards `matrix_on_places` to summary/constraints.py and solving/solve.py, as they read it."""

import types
import weakref
from collections.abc import Iterator
from typing import Any

from jaxfair.arrays import Allocation
from jaxfair.model.constraint_matrix import Breach
from jaxfair.model.instance import Instance
from jaxfair.model.limits import Limit
from jaxfair.model.lowering.problems import lowering_of, matrix_on_places

_views: weakref.WeakKeyDictionary[Instance, Any] = weakref.WeakKeyDictionary()


def constraints_on_places(instance: Instance) -> Any:
    if instance not in _views:
        matrix, layout = matrix_on_places(instance), lowering_of(instance).layout
        _views[instance] = _view(instance.limits, instance.capacities, matrix, layout)
    return _views[instance]


class _View(types.SimpleNamespace):
    def __bool__(self) -> bool:
        return self.rows is not None


def _view(stated: Any, capacities: Any, matrix: Any, layout: Any) -> _View:
    if not matrix:
        return _View(rows=None, limits=())
    limits = []
    for one in stated:
        entries = zip(one.objects, one.costs, strict=True)
        costs = {place: cost for item, cost in entries for place in layout.ranges[item]}
        limits.append(Limit(costs, one.budget, agent=one.agent, each=one.each, name=one.name))
    for limit, kind in enumerate(matrix.kinds):
        if kind in ("one copy each", "bundle conflict"):
            limits.append(Limit(matrix.costs[[limit]].indices, 1, each=True, name=kind))
    shift = len(capacities or ())

    def breaches(allocation: Allocation) -> Iterator[Breach]:
        for one in matrix.breaches(allocation):
            yield one if one.row < shift else one._replace(row=one.limit + shift)

    kinds = ("capacity",) * shift + matrix.kinds
    rows = types.SimpleNamespace(kinds=kinds, budgets=capacities, breaches=breaches)
    return _View(rows=rows, limits=limits)
