"""The ex-ante value: the welfare of the expected utilities."""

from typing import Any

from jaxtyping import Array, Float

from jaxfair.arrays import Row, Scalar
from jaxfair.eval.kernels.base import Kernel, Tile, bundle_sums, owned, pytree, static
from jaxfair.welfare import Welfare


@pytree
class Expected(Kernel):
    expected: Float[Array, "n l"]
    welfare: Welfare = static()

    def value(self, allocation: Row) -> Scalar:
        return self.welfare._combine(owned(allocation, self.expected).sum(axis=1))

    def prelude(self, tile: Tile) -> Float[Array, " b"]:
        return self.welfare._combine(bundle_sums(tile, self.expected))

    def loop(self, allocation: Row, known: Scalar, scratch: Any) -> tuple[Scalar, Any]:
        return known, scratch

    @property
    def width(self) -> int:
        return self.expected.size
