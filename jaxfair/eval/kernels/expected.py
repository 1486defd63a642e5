"""The ex-ante value: the welfare of the expected utilities."""

from jaxtyping import Array, Float

from jaxfair.arrays import AnyArray, Owners, Scalar, pytree, static
from jaxfair.eval.kernels.base import Kernel, Scratch, Tile, Wanted
from jaxfair.eval.kernels.grouping import bundle_sums, owned
from jaxfair.model.welfare import Welfare


@pytree
class Expected(Kernel):
    expected: Float[AnyArray, "n l"]
    welfare: Welfare = static()

    def value(self, allocation: Owners) -> Scalar:
        return self.welfare.combine(owned(allocation, self.expected).sum(axis=1))

    def tile(self, rows: Tile, wanted: Wanted, scratch: Scratch) -> tuple[Array, Scratch]:
        return self.welfare.combine(bundle_sums(rows, self.expected)), scratch

    @property
    def width(self) -> int:
        return self.expected.size
