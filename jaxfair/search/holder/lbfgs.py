"""Limited-memory BFGS with a backtracking line search (Nocedal and Wright, algorithms 7.4 and 7.5).

SciPy's calls a threaded LAPACK at each step, which is twenty times slower while the cores are busy.
"""

import collections
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfair.arrays import Vector

_MEMORY = 6  # The steps that shape the next.
_SUFFICIENT = 1e-4  # The share of the gain that the gradient promises, which a step must reach.
_BACKTRACKING = 0.3  # The factor on a step that does not.


class _Pair(NamedTuple):
    step: Vector
    change: Vector  # Of the gradient.
    curvature: float  # Their product.


def minimise(function: Callable[[Vector], tuple[float, Vector]], size: int, calls: int) -> Vector:
    """The best point after so many calls from 0. The function gives a value and its gradient."""
    point, pairs = np.zeros(size), collections.deque[_Pair](maxlen=_MEMORY)
    value, gradient = function(point)
    step = _direction(gradient, pairs)
    for _ in range(calls - 1):
        new_value, new_gradient = function(point + step)
        if not new_value <= value + _SUFFICIENT * (gradient @ step):
            step = _BACKTRACKING * step
            continue
        change = new_gradient - gradient
        if (curvature := float(step @ change)) > 1e-12:
            pairs.append(_Pair(step, change, curvature))
        point, value, gradient = point + step, new_value, new_gradient
        step = _direction(gradient, pairs)
    return point


def _direction(gradient: Vector, pairs: collections.deque[_Pair]) -> Vector:
    if not pairs:
        return np.asarray(-gradient / max(np.linalg.norm(gradient), 1e-12))
    direction, weights = -gradient, []
    for pair in reversed(pairs):
        weights.append(pair.step @ direction / pair.curvature)
        direction = direction - weights[-1] * pair.change
    direction = direction * (pairs[-1].curvature / (pairs[-1].change @ pairs[-1].change))
    for pair, weight in zip(pairs, reversed(weights), strict=True):
        direction = direction + (weight - pair.change @ direction / pair.curvature) * pair.step
    return direction
