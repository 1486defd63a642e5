"""Exact distributions of utilities.

A bundle's utility is a sum of independent terms, so its distribution is their convolution. Where
the weights are multiples of one unit, that is a dynamic program over a grid, as for a knapsack, or
for a very large bundle an FFT. Otherwise the distinct partial sums are enumerated.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Real
from scipy import fft

from jaxfair.arrays import Vector
from jaxfair.errors import InputError, TooLargeError
from jaxfair.eval.float64.bundles import Bundle, Term
from jaxfair.model.grid import find_grid

MOST_OUTCOMES = 2**22  # The default limit on the outcomes of one utility.
LARGE_BUNDLE = 256  # A bundle of more columns than this may be convolved by FFT.
_SMALL_BUNDLE = 6  # So few weights are enumerated sooner than their grid is found.
_FFT_LEAF = 64  # The FFT halves a bundle until its parts have this many columns at most.
_FFT_NOISE = 1e-15  # Chances below this share of the largest one are the FFT's rounding error.
_FFT_SKEW = 20  # Where a bundle's total is more than this times its mean, that noise would count.
_DECIMAL_ERROR = 1e-14  # The relative error of a float64 sum of decimals that a user typed.

Steps = Real[np.ndarray, " _"]  # Amounts as whole numbers of a grid's unit.


@dataclasses.dataclass(frozen=True, eq=False)
class Distribution:
    """A random utility with finitely many outcomes, as `distributions` returns it.

    Args:
        values: The possible outcomes, in ascending order.
        probs: The chance of each.

    >>> import jaxfair as jf
    >>> utility = jf.distributions(jf.Instance([[2, 4]], [0.5, 0.5]), [0, 0]).worst_off
    >>> utility.values.tolist(), utility.probs.tolist()
    ([0.0, 2.0, 4.0, 6.0], [0.25, 0.25, 0.25, 0.25])
    >>> utility.mean, utility.chance_of_nothing
    (3.0, 0.25)
    """

    values: Vector
    probs: Vector

    @property
    def mean(self) -> float:
        """The expected utility, `E[U]`."""
        return float((self.values * self.probs).sum())

    @property
    def chance_of_nothing(self) -> float:
        """`P(U = 0)`."""
        return float(self.probs[0]) if self.values[0] == 0 else 0.0

    def survival(self, threshold: Any) -> Any:
        """The chance of more than a threshold, `P(U > threshold)`.

        An outcome that exceeds it by rounding alone, as 0.1 + 0.2 exceeds 0.3, is not more.

        Args:
            threshold: A number, or an array of them.

        Returns:
            The chances, in the shape of `threshold`.

        >>> Distribution(np.array([0.0, 2.0]), np.array([0.25, 0.75])).survival([0, 2]).tolist()
        [0.75, 0.0]
        """
        levels = np.asarray(threshold, float)
        return chance_above(self, levels + np.clip(_DECIMAL_ERROR * levels, 0, 0.5))

    def quantile(self, level: Any) -> Any:
        """The least outcome `u` for which `P(U <= u) >= level`.

        Args:
            level: A number from 0 to 1, or an array of them.

        Returns:
            The outcomes, in the shape of `level`.

        >>> print(Distribution(np.array([0.0, 2.0]), np.array([0.25, 0.75])).quantile(0.5))
        2.0
        """
        levels = np.asarray(level, float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"The level of a quantile is {level}. Give a number from 0 to 1.")
        # The running sum may fall short of a level by rounding alone.
        index = np.searchsorted(np.cumsum(self.probs), levels * (1 - 1e-12))
        return self.values[np.where(levels == 1, -1, np.minimum(index, len(self.values) - 1))]


def chance_above(distribution: Distribution, levels: Any) -> Any:
    """`P(U > level)` for a level or an array of them, with no allowance for rounding."""
    tails = np.append(np.cumsum(distribution.probs[::-1])[::-1], 0.0)
    return np.minimum(tails[np.searchsorted(distribution.values, levels, side="right")], 1.0)


def tabulate(values: Vector, probs: Vector) -> Distribution:
    """The distribution of outcomes that may repeat, be impossible or be out of order."""
    values, probs = values[probs > 0], probs[probs > 0]
    order = np.argsort(values, kind="stable")  # This takes near linear time on two sorted runs.
    return _merged(values[order], probs[order], 0.0)


def as_decimals(distribution: Distribution) -> Distribution:
    """For display: reads 0.1 + 0.2 as 0.3, and merges outcomes that differ by rounding alone."""
    values = distribution.values
    scales = 10.0 ** np.clip(11 - np.floor(np.log10(np.maximum(values, 1e-300))), 0, 22)
    twelve_digits = np.rint(values * scales) / scales
    slack = np.minimum(_DECIMAL_ERROR * values, 0.5)  # Whole numbers always stay apart.
    values = np.where(abs(twelve_digits - values) <= slack, twelve_digits, values)
    return _merged(values, distribution.probs, slack)


def _merged(ascending: Vector, probs: Vector, slack: Vector | float) -> Distribution:
    """Joins each outcome to the one before it, unless it is larger by more than `slack`."""
    starts = np.flatnonzero(np.diff(ascending, prepend=-1.0) > slack)
    return Distribution(ascending[starts], np.add.reduceat(probs, starts))


def minimum_distribution(parts: Sequence[Distribution]) -> Distribution:
    """The distribution of the least of independent utilities."""
    least = parts[0]
    for part in parts[1:]:
        # P(min = u) = P(X = u) P(Y >= u) + P(Y = u) P(X > u). Nothing is subtracted, so small
        # chances keep their digits.
        stays = least.probs * chance_above(part, np.nextafter(least.values, -1))
        falls = part.probs * chance_above(least, part.values)
        least = tabulate(np.append(least.values, part.values), np.append(stays, falls))
    return least


def bundle_distribution(
    weights: Vector,
    probs: Vector,
    groups: Sequence[Term] = (),
    *,
    cap: float | int = np.inf,
    most: int = MOST_OUTCOMES,
    tails: bool = True,
) -> Distribution:
    """The distribution of `min(utility, cap)` for one bundle.

    Args:
        weights, probs, groups: As in a `Bundle`.
        cap: Larger utilities count as this one, which saves their outcomes.
        most: Raises `TooLargeError` if there would be more outcomes than this.
        tails: Whether chances below float64's rounding error must be right. If they need not be,
            a very large bundle is convolved by FFT.
    """
    certain = min(float(weights[probs == 1].sum()), cap)
    room = cap - certain
    random = np.flatnonzero((weights > 0) & (probs > 0) & (probs < 1))
    random = random[np.argsort(weights[random])]  # Small weights first keep partial sums few.
    rest = Bundle(weights[random], probs[random], list(groups))
    found = _on_a_grid(rest, room, most, tails) or _enumerated(
        rest, lambda sums: np.minimum(sums, room), most
    )
    return Distribution(certain + found.values, found.probs)


def rounded_distribution(bundle: Bundle, bits: int, rounding: np.ufunc, most: int) -> Distribution:
    """A bundle's utility, with each partial sum rounded to `bits` significant bits.

    `rounding` is `np.floor` or `np.ceil`, so the result is too low, or too high, in every state.
    """

    def rounded(sums: Vector) -> Vector:
        mantissas, exponents = np.frexp(sums)
        return np.ldexp(rounding(np.ldexp(mantissas, bits)), exponents - bits)

    order = np.argsort(bundle.weights)
    ascending = Bundle(bundle.weights[order], bundle.probs[order], bundle.groups)
    return _enumerated(ascending, rounded, most)


def _enumerated(bundle: Bundle, adjust: Callable[[Vector], Vector], most: int) -> Distribution:
    """Adds term after term to the distinct sums so far, passing each new sum through `adjust`."""
    weights, probs, groups = bundle
    singles = zip(np.c_[0 * weights, weights], np.c_[1 - probs, probs], strict=True)
    found = Distribution(np.zeros(1), np.ones(1))
    work = 0
    for outcomes, chances in [*singles, *groups]:
        sums = adjust(np.add.outer(outcomes, found.values).ravel())
        found = tabulate(sums, np.outer(chances, found.probs).ravel())
        work += len(found.values)
        if len(found.values) > most or work > 8 * most:
            raise TooLargeError(f"A bundle of {bundle.size:,} objects has too many outcomes.")
    return found


def _on_a_grid(bundle: Bundle, cap: float | int, most: int, tails: bool) -> Distribution | None:
    """The capped utility, or None unless the weights have a grid that beats enumeration."""
    weights, probs, groups = bundle
    amounts = np.concatenate([weights, *(outcomes for outcomes, _ in groups)])
    if len(amounts) <= _SMALL_BUNDLE or not (grid := find_grid(amounts)):
        return None
    steps = grid.steps[: len(weights)]
    cells = min(weights.sum() + sum(outcomes.max() for outcomes, _ in groups), cap) / grid.unit
    suits_fft = (
        not (tails or groups)
        and len(steps) > LARGE_BUNDLE
        and steps.sum() <= min(4 * most, _FFT_SKEW * (steps * probs).sum())
    )
    if not suits_fft and cells > min(most, 2.0 ** min(len(amounts) + 2, 60)):
        return None
    last = int(np.ceil(cells * (1 - 1e-13)))  # Rounding error must not add a cell.
    chances = (_convolved_by_fft if suits_fft else _convolved)(steps, probs, last)
    for outcomes, their_chances in groups:
        chances = _with_term(chances, np.rint(outcomes / grid.unit), their_chances)
    values = np.minimum(np.arange(len(chances)) * grid.unit, cap)
    return Distribution(values[chances > 0], chances[chances > 0])


def _convolved(steps: Steps, probs: Vector, last: int) -> Vector:
    """The chance of each total number of steps, where `last` stands for that many or more."""
    chances = np.zeros(last + 1)
    chances[0] = 1
    reached = 0
    for step, chance in zip(np.minimum(steps, last).astype(int), probs, strict=True):
        moved = chances[: reached + 1] * chance
        chances[: reached + 1] *= 1 - chance
        inside = min(reached + 1, last - step)
        chances[step : step + inside] += moved[:inside]
        chances[last] += moved[inside:].sum()
        reached = min(reached + step, last)
    return chances


def _convolved_by_fft(steps: Steps, probs: Vector, last: int) -> Vector:
    """`_convolved` by divide and conquer, whose cost grows with the bundle and not its square."""
    if len(steps) <= _FFT_LEAF:
        return _convolved(steps, probs, last)
    halves = [_convolved_by_fft(steps[i::2], probs[i::2], int(steps[i::2].sum())) for i in (0, 1)]
    size = fft.next_fast_len(sum(map(len, halves)), real=True)
    chances = fft.irfft(fft.rfft(halves[0], size) * fft.rfft(halves[1], size), size)
    chances[chances < _FFT_NOISE * chances.max()] = 0
    return np.append(chances[:last], chances[last:].sum())


def _with_term(chances: Vector, steps: Steps, probs: Vector) -> Vector:
    """Adds to a result of `_convolved` one term, which is `steps[i]` with chance `probs[i]`."""
    last = len(chances) - 1
    result = np.zeros(last + 1)
    for step, chance in zip(np.minimum(steps, last).astype(int), probs, strict=True):
        result[step:last] += chance * chances[: last - step]
        result[last] += chance * chances[last - step :].sum()
    return result
