"""The ex-ante value: the welfare of the expected utilities."""

from jaxtyping import Float

from jaxfair.arrays import NumpyOrJax, Owners, Scalar, pytree, static
from jaxfair.eval.kernels.base import Kernel, Scored, Scratch, Tile, Wanted
from jaxfair.eval.kernels.grouping import bundle_sums, owned
from jaxfair.model.welfare import Welfare


@pytree
class Expected(Kernel):
    expected: Float[NumpyOrJax, "agents objects"]
    endowments: Float[NumpyOrJax, " agents"]
    welfare: Welfare = static()

    @property
    def width(self) -> int:
        return self.expected.size

    def value(self, allocation: Owners) -> Scalar:
        return self.welfare.combine(self.endowments + owned(allocation, self.expected).sum(axis=1))

    def tile(self, tile: Tile, wanted: Wanted, scratch: Scratch) -> Scored:
        means = bundle_sums(tile, self.expected, self.endowments)
        return Scored(self.welfare.combine(means), scratch)
