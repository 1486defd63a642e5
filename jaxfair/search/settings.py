"""The settings of the methods of `solve`.

Fields hold whatever the user gave until `__post_init__` has checked them, so their type is `Any`.
"""

import dataclasses
from collections.abc import Iterable

from jaxfair.checks import is_sequence, one_of, whole_number
from jaxfair.eval.mixed import RULES
from jaxfair.search.greedy.sampler import FAVOURITES, phi_range

_MOST_MIXED = 16  # Random objects in a mixed utility. Each doubles its cost.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Greedy:
    """Settings for the paper's stochastic greedy search, to pass as the `method` of `solve`.

    In each run, the poorest agent takes its favourite free object until none is left, with wealth
    and weights perturbed at random. The allocations that score best are kept in a stock, which is
    valued exactly from time to time.

    Args:
        phi: the size of the perturbation, or a range `(low, high)` from which each run draws one.
        favourite: whether agents choose by `"expected"` weight or by plain `"weight"`.
        scorer: what ranks allocations for the stock: `"exact"`, `"mixed"` or `"monte_carlo"`.
        stock_size: how many allocations the stock holds.
        exact_interval: the stock is valued and emptied each time that
            `stock_size * exact_interval` allocations have passed the `uca` filter.
        mixed_size: how many objects stay random for the `"mixed"` scorer, from 0 to 16.
        mixed_rule: which objects those are, as in `ucm`: `"variance"` or `"probable"`.
        samples: how many states the `"monte_carlo"` scorer draws.
        runs: about how many allocations one step builds. By default, what keeps a step short.

    Example:
        >>> import jaxfair as jf
        >>> instance = jf.Instance([[10, 2, 4, 7], [3, 8, 4, 10]], [0.8, 0.5, 0.5, 0.2])
        >>> jf.solve(instance, jf.Greedy(phi=0.3, runs=64), max_steps=1).allocation.tolist()
        [0, 1, 1, 1]
    """

    phi: float | tuple[float, float] = (0.02, 0.6)
    favourite: str = "expected"
    scorer: str = "exact"
    stock_size: int = 64
    exact_interval: int = 16
    mixed_size: int = 8
    mixed_rule: str = "variance"
    samples: int = 512
    runs: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.phi, Iterable) and is_sequence(self.phi):
            object.__setattr__(self, "phi", tuple(self.phi))
        phi_range(self.phi)
        one_of("favourite", self.favourite, FAVOURITES)
        one_of("scorer", self.scorer, ("exact", "mixed", "monte_carlo"))
        one_of("mixed_rule", self.mixed_rule, RULES)
        whole_number("stock_size", self.stock_size)
        whole_number("exact_interval", self.exact_interval)
        whole_number("mixed_size", self.mixed_size, 0, _MOST_MIXED)
        whole_number("samples", self.samples, 2, 10**7)
        if self.runs is not None:
            whole_number("runs", self.runs, 1, 2**20)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Local:
    """Settings for simulated annealing over moves and swaps, to pass as the `method` of `solve`.

    Args:
        chains: how many chains run at once. By default there is one for each CPU core. Under
            `max_steps` the default is 4, so that the result does not depend on the machine.

    Example:
        >>> import jaxfair as jf
        >>> instance = jf.Instance([[10, 2, 4, 7], [3, 8, 4, 10]], [0.8, 0.5, 0.5, 0.2])
        >>> jf.solve(instance, jf.Local(chains=2), max_steps=1).allocation.tolist()
        [0, 1, 1, 1]
    """

    chains: int | None = None

    def __post_init__(self) -> None:
        if self.chains is not None:
            whole_number("chains", self.chains, 1, 2**16)


@dataclasses.dataclass(frozen=True, kw_only=True)
class BranchAndBound:
    """Settings for the paper's branch and bound, to pass as the `method` of `solve`.

    It is there to reproduce the paper's counts: `method="exact"` proves optima far sooner.

    Args:
        configuration: `"a"` cuts on `uca`. `"b"` also branches on the poorest agent's favourite
            object. `"c"` also values leaves by the paper's Algorithm 1. `"d"` also passes over the
            leaves that `ucm` rules out.
        mixed_size: how many objects stay random in that `ucm`, from 0 to 16.
        mixed_rule: which objects those are: `"variance"` or `"probable"`.

    Example:
        >>> import jaxfair as jf
        >>> instance = jf.Instance([[10, 2, 4, 7], [3, 8, 4, 10]], [0.8, 0.5, 0.5, 0.2])
        >>> solution = jf.solve(instance, jf.BranchAndBound(configuration="a"), max_steps=10)
        >>> solution.allocation.tolist(), solution.optimal
        ([0, 1, 1, 1], True)
    """

    configuration: str = "d"
    mixed_size: int = 8
    mixed_rule: str = "variance"

    def __post_init__(self) -> None:
        one_of("configuration", self.configuration, ("a", "b", "c", "d"))
        one_of("mixed_rule", self.mixed_rule, RULES)
        whole_number("mixed_size", self.mixed_size, 0, _MOST_MIXED)


Method = Greedy | Local | BranchAndBound | str  # The strings are "auto" and "exact".
