"""Exact distributions of utilities, in float64 NumPy and so outside XLA."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from jaxfair.arrays import AnyArray, Vector
from jaxfair.errors import InputError, TooLargeError
from jaxfair.eval.float64.bundles import Law
from jaxfair.model.grid import find_grid

MOST_OUTCOMES = 2**22
LARGE_BUNDLE = 256
_DIRECT_OBJECTS = 64
_ROUNDING = 1e-14  # Relative: what summing typed decimals can be off by.


@dataclasses.dataclass(frozen=True, eq=False)
class Distribution:
    """A random utility: its possible `values`, ascending, and their `probs`."""

    values: Vector
    probs: Vector

    @property
    def mean(self) -> float:
        return float((self.values * self.probs).sum())

    @property
    def chance_of_nothing(self) -> float:
        return float(self.probs[0]) if self.values[0] == 0 else 0.0

    def survival(self, threshold: AnyArray) -> AnyArray:
        """The chance of more than `threshold`. What differs by rounding alone is not more."""
        levels = np.asarray(threshold, float)
        return chance_above(self, levels + np.clip(_ROUNDING * levels, 0, 0.5))

    def quantile(self, level: AnyArray) -> AnyArray:
        """The least value that is not exceeded with a chance of at least `level`."""
        levels = np.asarray(level, float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"The level of a quantile is {level}. Give a number from 0 to 1.")
        places = np.searchsorted(np.cumsum(self.probs), levels * (1 - 1e-12))
        return self.values[np.where(levels == 1, -1, np.minimum(places, len(self.values) - 1))]


def chance_above(distribution: Distribution, levels: AnyArray) -> AnyArray:
    tails = np.append(np.cumsum(distribution.probs[::-1])[::-1], 0.0)
    return np.minimum(tails[np.searchsorted(distribution.values, levels, side="right")], 1.0)


def as_decimals(distribution: Distribution) -> Distribution:
    """With 0.1 + 0.2 read as 0.3, and values that differ by rounding alone as one."""
    values = distribution.values
    scales = 10.0 ** np.clip(11 - np.floor(np.log10(np.maximum(values, 1e-300))), 0, 22)
    short, slack = np.rint(values * scales) / scales, np.minimum(_ROUNDING * values, 0.5)
    values = np.where(abs(short - values) <= slack, short, values)
    starts = np.flatnonzero(np.diff(values, prepend=-1.0) > slack)
    return Distribution(values[starts], np.add.reduceat(distribution.probs, starts))


def tabulate(values: Vector, probs: Vector) -> Distribution:
    """The distribution of outcomes that may repeat, be impossible or be out of order."""
    values, probs = values[probs > 0], probs[probs > 0]
    order = np.argsort(values, kind="stable")  # Near linear on two sorted runs.
    values = values[order]
    starts = np.flatnonzero(np.diff(values, prepend=-1.0))
    return Distribution(values[starts], np.add.reduceat(probs[order], starts))


def bundle_distribution(
    weights: Vector,
    probs: Vector,
    lots: Sequence[Law] = (),
    *,
    cap: float = np.inf,
    most: int = MOST_OUTCOMES,
    tails: bool = True,
) -> Distribution:
    """The utility of a bundle, with everything above `cap` counted as `cap`.

    Without `tails`, a very large bundle may lose chances that are below float64's rounding.
    """
    certain = min(float(weights[probs == 1].sum()), cap)
    random = (weights > 0) & (probs > 0) & (probs < 1)
    order = np.argsort(weights[random])
    weights, probs, room = weights[random][order], probs[random][order], cap - certain
    amounts = np.concatenate([weights, *(values for values, _ in lots)])
    grid = find_grid(amounts) if len(amounts) > 6 else None
    top = weights.sum() + sum(values.max() for values, _ in lots)
    cells = min(top, room) / grid.unit if grid else np.inf
    by_halves = grid and not (tails or lots) and _suits_fft(grid.steps, probs, 4 * most)
    if grid and (by_halves or cells <= min(most, 2.0 ** min(len(amounts) + 2, 60))):
        last = int(np.ceil(cells * (1 - 1e-13)))
        chances = (_by_halves if by_halves else _on_grid)(grid.steps[: len(weights)], probs, last)
        for values, odds in lots:
            chances = _with_lot(chances, np.rint(values / grid.unit), odds)
        values = np.minimum(np.arange(len(chances)) * grid.unit, room)
        return Distribution(certain + values[chances > 0], chances[chances > 0])
    result = _enumerated(weights, probs, lots, lambda values: np.minimum(values, room), most)
    return Distribution(certain + result.values, result.probs)


def _suits_fft(steps: Vector, probs: Vector, most: float) -> bool:
    """Whether a bundle is large, and its rare outcomes too small for the FFT's noise to count."""
    return bool(len(steps) > LARGE_BUNDLE and steps.sum() <= min(most, 20 * (steps * probs).sum()))


def rounded_distribution(
    weights: Vector, probs: Vector, lots: Sequence[Law], bits: int, upward: bool, most: int
) -> Distribution:
    """A bundle's utility with each partial sum rounded one way to `bits` significant bits."""

    def rounded(values: Vector) -> Vector:
        mantissas, exponents = np.frexp(values)
        return np.ldexp(
            (np.ceil if upward else np.floor)(np.ldexp(mantissas, bits)), exponents - bits
        )

    order = np.argsort(weights)
    return _enumerated(weights[order], probs[order], lots, rounded, most)


def minimum_distribution(parts: Sequence[Distribution]) -> Distribution:
    """The least of independent utilities."""
    result = parts[0]
    for part in parts[1:]:
        # A tie counts once. Nothing is subtracted, so small chances keep their digits.
        mine = result.probs * chance_above(part, np.nextafter(result.values, -1))
        theirs = part.probs * chance_above(result, part.values)
        result = tabulate(np.append(result.values, part.values), np.append(mine, theirs))
    return result


def _enumerated(
    weights: Vector,
    probs: Vector,
    lots: Sequence[Law],
    adjust: Callable[[Vector], Vector],
    most: int,
) -> Distribution:
    result, work = Distribution(np.zeros(1), np.ones(1)), 0
    laws = [*zip(np.c_[0 * weights, weights], np.c_[1 - probs, probs], strict=True), *lots]
    for values, odds in laws:
        sums = adjust(np.add.outer(values, result.values).ravel())
        result = tabulate(sums, np.outer(odds, result.probs).ravel())
        work += len(result.values)
        if len(result.values) > most or work > 8 * most:
            raise TooLargeError(f"A bundle of {len(laws):,} objects has too many outcomes.")
    return result


def _on_grid(steps: Vector, probs: Vector, last: int) -> Vector:
    """The chance of each number of steps, where `last` stands for that many or more."""
    chances, top = np.zeros(last + 1), 0
    chances[0] = 1
    for step, chance in zip(np.minimum(steps, last).astype(int), probs, strict=True):
        moved = chances[: top + 1] * chance
        chances[: top + 1] *= 1 - chance
        inside = min(top + 1, last - step)
        chances[step : step + inside] += moved[:inside]
        chances[last] += moved[inside:].sum()
        top = min(top + step, last)
    return chances


def _with_lot(chances: Vector, steps: Vector, odds: Vector) -> Vector:
    last, result = len(chances) - 1, np.zeros(len(chances))
    for step, chance in zip(np.minimum(steps, last).astype(int), odds, strict=True):
        result[step:last] += chance * chances[: last - step]
        result[last] += chance * chances[last - step :].sum()
    return result


def _by_halves(steps: Vector, probs: Vector, last: int) -> Vector:
    """`_on_grid` by FFT, whose cost grows with the bundle and not with its square."""
    if len(steps) <= _DIRECT_OBJECTS:
        return _on_grid(steps, probs, last)
    halves = [_by_halves(steps[i::2], probs[i::2], int(steps[i::2].sum())) for i in range(2)]
    size = fft.next_fast_len(sum(map(len, halves)), real=True)
    chances = fft.irfft(fft.rfft(halves[0], size) * fft.rfft(halves[1], size), size)
    chances[chances < 1e-15 * chances.max()] = 0
    return np.append(chances[:last], chances[last:].sum())
