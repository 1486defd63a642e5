"""The ex-ante value: the welfare of the expected utilities."""

from jaxtyping import Array, Float

from jaxfair.arrays import AnyArray, Row, Scalar
from jaxfair.eval.kernels.base import Kernel, Tile, bundle_sums, owned, pytree, static
from jaxfair.model.welfare import Welfare


@pytree
class Expected(Kernel):
    ends_with_prelude = True

    expected: Float[AnyArray, "n l"]
    welfare: Welfare = static()

    def value(self, allocation: Row) -> Scalar:
        return self.welfare._combine(owned(allocation, self.expected).sum(axis=1))

    def prelude(self, tile: Tile) -> Float[Array, " b"]:
        return self.welfare._combine(bundle_sums(tile, self.expected))

    @property
    def width(self) -> int:
        return self.expected.size
