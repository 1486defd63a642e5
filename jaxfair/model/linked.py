"""Lots whose fates follow from those of independent objects: copies, and sets of attempts."""

from typing import NoReturn

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfair.arrays import AnyArray, Vector, namespace, pytree, static
from jaxfair.errors import UnsupportedError
from jaxfair.model.risk import Chances, Risk, States

_DRAWS = 2**15


def best_of(quality: AnyArray, parts: AnyArray, shares: AnyArray) -> AnyArray:
    """`[s, lots]` from `[s, objects]`."""
    xp = namespace(quality, parts, shares)
    return (xp.asarray(quality)[:, parts.astype(np.int32)] * shares[None]).max(axis=2)


def ranked(probs: AnyArray, parts: AnyArray, shares: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Each lot's qualities, best first, and the chance that each is the best good one."""
    xp = namespace(probs, parts, shares)
    order = xp.argsort(-shares, axis=1)
    chances = xp.where(shares > 0, xp.asarray(probs)[parts.astype(np.int32)], 0)
    shares, chances = (xp.take_along_axis(table, order, axis=1) for table in (shares, chances))
    none_better = xp.cumprod(xp.hstack([xp.ones_like(chances[:, :1]), 1 - chances[:, :-1]]), axis=1)
    return shares, chances * none_better


@pytree
class Linked(Risk):
    """A lot's quality is the greatest share among its parts that are good."""

    probs: Float[AnyArray, " lots"]
    objects: Chances
    parts: Int[AnyArray, "lots k"]
    shares: Float[AnyArray, "lots k"]
    shares_fates: bool = static()  # Whether two agents can depend on one object.

    def laws(self) -> tuple[AnyArray, AnyArray] | None:
        return None if self.shares_fates else ranked(self.objects.probs, self.parts, self.shares)

    @property
    def variances(self) -> Float[AnyArray, " l"]:
        shares, chances = ranked(self.objects.probs, self.parts, self.shares)
        return ((shares**2 * chances).sum(axis=1) - self.probs**2).clip(0)

    def all_states(self, most: int) -> None:
        return None

    def sample(self, rng: np.random.Generator, count: int) -> States:
        good, chances = self.objects.sample(rng, count)
        return States(best_of(good, self.parts, self.shares.astype(np.float32)), chances)

    def draw(self, key: Array, count: int) -> tuple[Array, Array]:
        good, logs = self.objects.draw(key, count)
        return best_of(good, self.parts, self.shares), logs

    def mixed(self, is_random: Bool[AnyArray, " l"]) -> NoReturn:
        raise UnsupportedError(
            "With copies or any_of, the mixed utility needs scenarios or few objects. Use "
            "monte_carlo."
        )

    def chances_that_all_fail(self, sets: Bool[np.ndarray, "n l"]) -> tuple[Vector, float]:
        """The second is sampled if fates are shared."""
        needed = np.zeros((len(sets), len(self.objects.probs)), bool)
        agents, lots, ranks = np.nonzero(sets[:, :, None] & (self.shares > 0))
        needed[agents, self.parts[lots, ranks].astype(int)] = True
        each, anyone = self.objects.chances_that_all_fail(needed)
        if self.shares_fates:
            count = min(_DRAWS, 2**24 // needed.shape[1])
            good = self.objects.sample(np.random.default_rng(0), count).quality
            drawn = (needed.astype(np.float32) @ good.T == 0).any(axis=0).mean()
            anyone = float(np.clip(drawn, each.max(), anyone))  # Shared fates can only lower it.
        return each, anyone
