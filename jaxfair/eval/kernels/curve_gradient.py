"""The gradient of the expected minimum from curves, in reverse mode written out by hand.

A pass forward keeps a tape: each curve as it was before each object. A pass back keeps each agent's
adjoint: at `t`, the chance that all the others exceed `t` plus what its later objects bring. An
adjoint takes the same update as a curve, shifted the other way. With `S` from the tape,

    ∂/∂p = Σ_t adjoint(t) · (S(t − w) − S(t))
    ∂/∂w = p · Σ_t adjoint(t) · (S(t − w − 1) − S(t − w))

and the derivative in an endowment is the final adjoint at that endowment.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfair.arrays import Index, Owners, Scalar, pytree
from jaxfair.eval.kernels.base import Scored, Scratch, Tile, Wanted
from jaxfair.eval.kernels.curves import Curves, empty_curves, moved, shifted_chunk
from jaxfair.eval.kernels.gradients import Gradient
from jaxfair.eval.kernels.held_groups import HeldGroups
from jaxfair.runtime.native import CHUNK, at, chunk_count, ordered_after, put, repeat, total, window


class _Tables(NamedTuple):
    curves: Float[Array, "agents padded"]  # These two start with a chunk of ones.
    tape: Float[Array, "objects padded"]
    adjoints: Float[Array, "agents padded"]  # This ends with a chunk of zeros.


class _Backward(NamedTuple):
    adjoints: Array
    partials: Float[Array, " objects"]


@pytree
class CurveGradient(Gradient):
    curves: Curves

    def prelude(self, tile: Tile) -> Array:
        return self.curves.prelude(tile) + 1  # A tie can fall on the poorest total itself.

    def scratch(self, lanes: int) -> Scratch:
        curves, tape = (
            empty_curves((count,), CHUNK, self.curves.cells, self.curves.probs.dtype)
            for count in self.curves.steps.shape
        )
        return _Tables(curves, tape, curves)

    def tile(self, tile: Tile, wanted: Wanted, scratch: Scratch) -> Scored:
        cells = self.prelude(tile)

        def score(lane: Index, scratch: Scratch) -> Scored:
            return self._gradient(at(tile, lane), chunk_count(at(cells, lane)), scratch)

        return self.each_lane(score, wanted & (cells <= self.curves.most_cells), scratch)

    def _gradient(self, owners: Owners, chunks: Index, tables: _Tables) -> Scored:
        held = HeldGroups.of(self.curves.any_of, owners)
        curves, tape = _forward(self.curves, held, chunks, tables)
        adjoints, lines = tables.adjoints, []
        for name in self.variables:
            back = _BackwardPass(self.curves, owners, held, tape, chunks, name == "amounts")
            adjoints, partials = back.run(curves, adjoints)
            lines.append(self.line(partials, back.by_endowment(adjoints)))
        return Scored(jnp.stack(lines), _Tables(curves, tape, adjoints))


def _forward(
    kernel: Curves, held: HeldGroups, chunks: Index, tables: _Tables
) -> tuple[Array, Array]:
    """The agents' final curves, and the tape."""

    def reset(chunk: Index, curves: Array) -> Array:
        return put(curves, kernel.initial(chunk), 0, (chunk + 1) * CHUNK)

    def update(item: Index, chunk: Index, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        (curves, tape), owner = so_far, at(held.owners, item).astype(jnp.int32)
        start = (chunk + 1) * CHUNK
        tape = put(tape, window(curves, CHUNK, owner, start), item, start)
        before = functools.partial(shifted_chunk, tape, item, chunk)
        return put(curves, kernel.with_held_group(held, item, before), owner, start), tape

    def add(item: Index, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        return repeat(chunks, functools.partial(update, item), so_far)

    return repeat(len(held.owners), add, (repeat(chunks, reset, tables.curves), tables.tape))


class _BackwardPass(NamedTuple):
    """For one allocation and one variable."""

    kernel: Curves
    owners: Owners
    held: HeldGroups
    tape: Array
    chunks: Index
    by_amount: bool  # Or else by chance.

    def run(self, curves: Array, adjoints: Array) -> _Backward:
        last, zeros = len(self.owners) - 1, jnp.zeros((len(curves), CHUNK), curves.dtype)
        adjoints = put(adjoints, zeros, 0, self.chunks * CHUNK)
        adjoints = repeat(self.chunks, functools.partial(self._of_the_others, curves), adjoints)
        undo = self._undo_group if self.kernel.any_of else self._undo_object
        start = _Backward(adjoints, jnp.zeros(last + 1, curves.dtype))
        return repeat(last + 1, lambda done, so_far: undo(last - done, so_far), start)

    def by_endowment(self, adjoints: Array) -> Array:
        """From the final adjoints."""
        cells = jnp.minimum(self.kernel.starts, self.chunks * CHUNK)
        return self.by_amount * jnp.take_along_axis(adjoints, cells[:, None], axis=1)[:, 0]

    def _of_the_others(self, curves: Array, chunk: Index, adjoints: Array) -> Array:
        """A chunk of the first adjoints: for each agent, the product of the others' curves."""
        start, ones = chunk * CHUNK, jnp.ones(CHUNK, curves.dtype)
        curve = functools.partial(shifted_chunk, curves)

        def earlier(agent: Index, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            adjoints, product = so_far
            return put(adjoints, product, agent, start), product * curve(agent, chunk, 0)

        def later(done: Index, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            (adjoints, product), agent = so_far, len(curves) - 1 - done
            both = product * window(adjoints, CHUNK, agent, start)
            # Later agents lose a tie, so for them it is enough to have as much.
            factor = curve(agent, chunk, int(self.by_amount))
            return put(adjoints, both, agent, start), product * factor

        adjoints, _ = repeat(len(curves), earlier, (adjoints, ones))
        return repeat(len(curves), later, (adjoints, ones))[0]

    def _ahead(self, adjoints: Array, owner: Index, chunk: Index, shift: Index | int) -> Array:
        start = jnp.minimum(chunk * CHUNK + shift, self.chunks * CHUNK)
        return window(adjoints, CHUNK, owner, start)

    def _rise(self, item: Index, chunk: Index, shift: Index) -> Array:
        """The difference of taped curves in the formulas."""
        far, near = (shift + 1, shift) if self.by_amount else (shift, 0)
        taped = functools.partial(shifted_chunk, self.tape, item, chunk)
        return taped(far) - taped(near)

    def _numbers(self, item: Index) -> tuple[Index, Index, Scalar]:
        owner = at(self.owners, item).astype(jnp.int32)
        chance = jnp.where(owner < 0, 0, at(self.kernel.probs, item))
        return owner, at(self.kernel.steps, owner, item), chance

    def _undo_object(self, item: Index, so_far: _Backward) -> _Backward:
        owner, shift, chance = self._numbers(item)

        def update(chunk: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
            adjoints, sums = state
            here, ahead = (self._ahead(adjoints, owner, chunk, by) for by in (0, shift))
            sums += here * self._rise(item, chunk, shift)
            start = ordered_after(chunk * CHUNK, sums)
            return put(adjoints, moved(here, ahead, chance), owner, start), sums

        zeros = jnp.zeros(CHUNK, self.tape.dtype)
        adjoints, sums = repeat(self.chunks, update, (so_far.adjoints, zeros))
        factor = chance if self.by_amount else jnp.where(owner < 0, 0, self.kernel.unit)
        return _Backward(adjoints, put(so_far.partials, factor * total(sums), item))

    def _undo_group(self, item: Index, so_far: _Backward) -> _Backward:
        owner = at(self.held.owners, item).astype(jnp.int32)

        def update(chunk: Index, adjoints: Array) -> Array:
            ahead = functools.partial(self._ahead, adjoints, owner, chunk)
            cells = self.kernel.with_held_group(self.held, item, ahead)
            return put(adjoints, cells, owner, chunk * CHUNK)

        add = functools.partial(self._with_member, so_far.adjoints, item)
        partials, gained = self.held.fold(
            item, add, (so_far.partials, jnp.zeros((), self.tape.dtype))
        )
        chunks = ordered_after(jnp.where(owner < 0, 0, self.chunks), gained)
        return _Backward(repeat(chunks, update, so_far.adjoints), partials)

    def _with_member(
        self, adjoints: Array, item: Index, member: Index, so_far: tuple[Array, Scalar]
    ) -> tuple[Array, Scalar]:
        """The partial derivatives with this member's, and what it and the lesser ones gain."""
        (partials, gained), (owner, shift, chance) = so_far, self._numbers(member)

        def add(chunk: Index, sums: Array) -> Array:
            return sums + self._ahead(adjoints, owner, chunk, 0) * self._rise(item, chunk, shift)

        def if_it_fails(better: Index, partial: Scalar) -> Scalar:
            return partial * (1 - at(self.kernel.probs, better))

        # What it would gain alone counts only if no better member is good.
        alone = total(repeat(self.chunks, add, jnp.zeros(CHUNK, self.tape.dtype)))
        partial = chance * alone if self.by_amount else self.kernel.unit * (alone - gained)
        assert self.held.next_better is not None
        partial = self.held.fold_from(at(self.held.next_better, member), if_it_fails, partial)
        return put(partials, partial, member), moved(gained, alone, chance)
