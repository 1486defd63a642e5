"""The settings of the methods of `solve`."""

import dataclasses

from jaxfair.checks import is_sequence, one_of, whole_number
from jaxfair.eval.mixed import RULES
from jaxfair.search.greedy.sampler import FAVOURITES, phi_range


@dataclasses.dataclass(frozen=True, kw_only=True)
class Greedy:
    """The paper's stochastic greedy.

    Attributes:
        phi: the size of the perturbation, or a range from which each run draws its own.
        favourite: whether agents choose by `"expected"` weight or by plain `"weight"`.
        scorer: what ranks allocations for the stock: `"exact"`, `"mixed"` or `"monte_carlo"`.
        stock_size: how many allocations are kept for exact evaluation.
        exact_interval: the stock is evaluated and emptied each time that
            `stock_size * exact_interval` allocations have passed the `uca` filter.
        mixed_size, mixed_rule: the random objects of the mixed utility, as in `ucm`.
        samples: the draws of Monte Carlo.
        runs: about how many allocations one step builds. By default what keeps a step short.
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
        if is_sequence(self.phi):
            object.__setattr__(self, "phi", tuple(self.phi))  # type: ignore[arg-type]
        phi_range(self.phi)
        one_of("favourite", self.favourite, FAVOURITES)
        one_of("scorer", self.scorer, ("exact", "mixed", "monte_carlo"))
        one_of("mixed_rule", self.mixed_rule, RULES)
        whole_number("stock_size", self.stock_size)
        whole_number("exact_interval", self.exact_interval)
        whole_number("mixed_size", self.mixed_size, 0, 16)
        whole_number("samples", self.samples, 2, 10**7)
        if self.runs is not None:
            whole_number("runs", self.runs, 1, 2**20)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Local:
    """Annealing over moves and swaps.

    Attributes:
        chains: how many run at once. By default one per CPU core or 256 per accelerator; under
            `max_steps` always 4, so that the result does not depend on the machine.
    """

    chains: int | None = None

    def __post_init__(self) -> None:
        if self.chains is not None:
            whole_number("chains", self.chains, 1, 2**16)


@dataclasses.dataclass(frozen=True, kw_only=True)
class BranchAndBound:
    """The paper's branch and bound.

    Attributes:
        configuration: `"a"` cuts on `uca`; `"b"` adds branching on the poorest agent's favourite;
            `"c"` adds Algorithm 1 at the leaves; `"d"` adds the `ucm` filter.
        mixed_size, mixed_rule: the random objects of that filter, as in `ucm`.
    """

    configuration: str = "d"
    mixed_size: int = 8
    mixed_rule: str = "variance"

    def __post_init__(self) -> None:
        one_of("configuration", self.configuration, ("a", "b", "c", "d"))
        one_of("mixed_rule", self.mixed_rule, RULES)
        whole_number("mixed_size", self.mixed_size, 0, 16)


Method = Greedy | Local | BranchAndBound | str
