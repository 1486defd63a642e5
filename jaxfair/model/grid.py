"""Finds the unit of which all weights are whole multiples: their greatest common divisor.

Floats are only near such multiples, so each ratio is matched by a continued fraction.
"""

from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfair.arrays import NumpyOrJax

_TOLERANCE = 4e-15  # Relative: the rounding of a typed decimal and of a division or two.
_FINEST = 2**22  # Most steps in the smallest weight.
_WIDEST_RATIO = 1e100  # Of two weights. Past it, counting steps could overflow.
_TRACED_DIVISIONS = 12  # Most steps in the smallest weight, inside a trace.


class Grid(NamedTuple):
    """Weights as `unit * steps`."""

    unit: Float[NumpyOrJax, ""]  # Or a plain float.
    steps: Float[NumpyOrJax, "..."]  # Whole numbers, which may be too large for an int.


def find_grid(weights: Float[np.ndarray, "..."]) -> Grid | None:
    """The coarsest grid that holds every weight to float64 accuracy, if there is one."""
    positive = weights[weights > 0]
    if not positive.size:
        return Grid(1.0, weights)
    smallest, divisions = positive.min(), 1
    if positive.max() / _WIDEST_RATIO > smallest:
        return None
    while True:
        ratios = positive / smallest * divisions
        positive = positive[np.abs(ratios - np.rint(ratios)) > _TOLERANCE * ratios]
        if not positive.size:
            return Grid(smallest / divisions, np.rint(weights / smallest * divisions))
        ratio = positive.min() / smallest * divisions
        fraction = _simplest_fraction(ratio, _FINEST // divisions)
        if fraction is None:
            return None
        divisions *= fraction.denominator


def find_traced_grid(weights: Float[Array, "..."]) -> tuple[Grid, Bool[Array, ""]]:
    """`find_grid` inside a trace, and whether it found one.

    It tries whole numbers, three decimal places, and simple fractions of the smallest weight.
    """
    flat = weights.ravel()
    smallest = jnp.where(flat > 0, flat, flat.max()).min()
    fractions = jnp.where(smallest > 0, smallest, 1) / np.arange(1, _TRACED_DIVISIONS + 1)
    units = jnp.append(fractions, 0.1 ** np.arange(4)).astype(flat.dtype)
    ratios = flat / units[:, None]
    holds = (abs(ratios - jnp.rint(ratios)) <= 4 * jnp.finfo(flat.dtype).eps * ratios).all(axis=1)
    unit = jnp.where(holds, units, units.min()).max()
    return Grid(unit, jnp.rint(weights / unit)), holds.any()


def _simplest_fraction(ratio: float, most: int) -> Fraction | None:
    """A proper fraction that equals the ratio, with a small denominator if there is one."""
    for limit in (2**8, 2**12, 2**16, 2**19, most):
        fraction = Fraction(ratio).limit_denominator(min(limit, most))
        if fraction.denominator > 1 and abs(float(fraction) - ratio) <= _TOLERANCE * ratio:
            return fraction
    return None


def as_typed(weights: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """The short decimals that these weights were before a cast to float32, or the weights."""
    if weights.max() < 1e7 and np.array_equal(weights, single := weights.astype(np.float32)):
        for decimals in range(5):
            rounded = weights.round(decimals)
            if np.array_equal(rounded.astype(np.float32), single):
                return weights if decimals == 0 else rounded
    return weights
