"""The slopes of the expected minimum: in each chance, and in each object's weight to its owner.

Results are `[sides, l]`. Where agents tie, a fixed order says which is the poorest, so that the
slopes in the weights are a supergradient. With attempts the value is not concave, and has none.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfair.arrays import Index, Owners, pytree, static
from jaxfair.eval.kernels.base import DECLINED, Kernel, Scratch, Tile, Wanted
from jaxfair.eval.kernels.curves import CHUNK, Curves, chunk_count, empty_curves, moved
from jaxfair.eval.kernels.grouping import owned
from jaxfair.eval.kernels.held_groups import HeldGroups
from jaxfair.eval.kernels.merges import Merges
from jaxfair.eval.kernels.states import states_kernel
from jaxfair.model.problem import Problem
from jaxfair.runtime.native import at, put, repeat, total, window

Sides = tuple[str, ...]  # "probs", "weights", or both.


@pytree
class CurveSlopes(Kernel):
    """One pass forward that keeps each curve as it was before each object, and one pass back.

    Going back, an agent's row holds the chance that all others exceed `t` plus what its later
    objects bring. That takes the same step as a curve, shifted the other way.
    """

    curves: Curves
    sides: Sides = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.sides), len(self.curves.probs)

    @property
    def width(self) -> int:
        return 4 * sum(self.curves.steps.shape) * self.curves.cells

    def prelude(self, rows: Tile) -> Array:
        return self.curves.prelude(rows) + 1  # A tie can fall on the poorest total itself.

    def scratch(self, lanes: int, chunk: int = CHUNK) -> Scratch:
        (n_agents, n_objects), cells = self.curves.steps.shape, self.curves.cells
        rows, tape = (
            empty_curves((count,), chunk, cells, self.curves.probs.dtype)
            for count in (n_agents, n_objects)
        )
        return rows, tape, rows

    def value(self, allocation: Owners) -> Array:
        cells = self.curves.cells
        slopes = self._slopes(allocation, 1, cells, self.scratch(1, cells))[0]
        fits = self.prelude(allocation[None])[0] <= self.curves.most_cells
        return jnp.where(fits, slopes, DECLINED)

    def tile(self, rows: Tile, wanted: Wanted, scratch: Scratch) -> tuple[Array, Scratch]:
        reach = self.prelude(rows)

        def score(lane: Index, scratch: Scratch) -> tuple[Array, Scratch]:
            return self._slopes(at(rows, lane), chunk_count(at(reach, lane), CHUNK), CHUNK, scratch)

        return self.each_lane(score, wanted & (reach <= self.curves.most_cells), scratch)

    def _slopes(
        self, allocation: Owners, chunks: Index, size: int, scratch: Scratch
    ) -> tuple[Array, Scratch]:
        (curves, tape, adjoints), (n_agents, n_objects) = scratch, self.curves.steps.shape
        zeros, lineup = jnp.zeros(size, tape.dtype), HeldGroups.of(self.curves.any_of, allocation)

        def numbers(item: Index) -> tuple[Index, Index, Array]:
            owner = at(allocation, item).astype(jnp.int32)
            chance = jnp.where(owner < 0, 0, at(self.curves.probs, item))
            return owner, at(self.curves.steps, owner, item), chance

        def behind(table: Array, row: Index, chunk: Index, shift: Index) -> Array:
            return window(table, size, row, jnp.maximum((chunk + 1) * size - shift, 0))

        def clear(table: Array, chunk: Index) -> Array:
            return put(table, jnp.tile(zeros, (n_agents, 1)), 0, chunk * size)

        def forward(item: Index, tables: tuple[Array, Array]) -> tuple[Array, Array]:
            owner = at(lineup.owners, item).astype(jnp.int32)

            def update(chunk: Index, tables: tuple[Array, Array]) -> tuple[Array, Array]:
                tape = put(tables[1], behind(tables[0], owner, chunk, 0), item, (chunk + 1) * size)
                curve = self.curves.with_held_group(
                    lineup, item, functools.partial(behind, tape, item, chunk)
                )
                return put(tables[0], curve, owner, (chunk + 1) * size), tape

            return repeat(chunks, update, tables)

        curves = repeat(chunks, lambda chunk, table: clear(table, chunk + 1), curves)
        curves, tape = repeat(n_objects, forward, (curves, tape))

        def one_side(by_weight: bool, adjoints: Array) -> tuple[Array, Array]:
            def others(chunk: Index, adjoints: Array) -> Array:
                def earlier(agent: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
                    table = put(state[0], state[1], agent, chunk * size)
                    return table, state[1] * behind(curves, agent, chunk, 0)

                def later(done: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
                    agent = n_agents - 1 - done  # These lose a tie, so "at least" counts for them.
                    both = state[1] * window(state[0], size, agent, chunk * size)
                    factor = behind(curves, agent, chunk, int(by_weight))
                    return put(state[0], both, agent, chunk * size), state[1] * factor

                adjoints = repeat(n_agents, earlier, (adjoints, zeros + 1))[0]
                return repeat(n_agents, later, (adjoints, zeros + 1))[0]

            def backward(done: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
                item = n_objects - 1 - done
                owner, shift, chance = numbers(item)
                far, near = (shift + 1, shift) if by_weight else (shift, 0)

                def update(chunk: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
                    here, ahead = (
                        window(state[0], size, owner, jnp.minimum(chunk * size + d, chunks * size))
                        for d in (0, shift)
                    )
                    rise = behind(tape, item, chunk, far) - behind(tape, item, chunk, near)
                    sums = state[1] + here * rise
                    # Through `sums`, so that the row is read before it is written and not copied.
                    row = jnp.where(sums < jnp.inf, moved(here, ahead, chance), 0)
                    return put(state[0], row, owner, chunk * size), sums

                adjoints, sums = repeat(chunks, update, (state[0], zeros))
                factor = chance if by_weight else jnp.where(owner < 0, 0, self.curves.unit)
                return adjoints, put(state[1], jnp.maximum(factor * total(sums), 0), item)

            def backward_by_lot(done: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
                (adjoints, slopes), item = state, n_objects - 1 - done
                owner = at(lineup.owners, item).astype(jnp.int32)

                def ahead(adjoints: Array, chunk: Index, shift: Index) -> Array:
                    return window(
                        adjoints, size, owner, jnp.minimum(chunk * size + shift, chunks * size)
                    )

                def attempt(member: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
                    """`gained` is what the lesser attempts add. A better one must fail."""
                    (slopes, gained), (_, shift, chance) = state, numbers(member)
                    far, near = (shift + 1, shift) if by_weight else (shift, 0)

                    def add(chunk: Index, sums: Array) -> Array:
                        rise = behind(tape, item, chunk, far) - behind(tape, item, chunk, near)
                        return sums + ahead(adjoints, chunk, 0) * rise

                    alone = total(repeat(chunks, add, zeros))
                    slope = lineup.fold_from(
                        at(lineup.next_better, member),  # type: ignore[arg-type]
                        lambda better, slope: slope * (1 - at(self.curves.probs, better)),
                        chance * alone if by_weight else self.curves.unit * (alone - gained),
                    )
                    return put(slopes, jnp.maximum(slope, 0), member), moved(gained, alone, chance)

                def update(chunk: Index, adjoints: Array) -> Array:
                    row = self.curves.with_held_group(
                        lineup, item, functools.partial(ahead, adjoints, chunk)
                    )
                    return put(adjoints, row, owner, chunk * size)

                slopes, gained = lineup.fold(item, attempt, (slopes, zeros[0]))
                # Through `gained`, so that the row is read before it is written and not copied.
                count = jnp.where((owner >= 0) & (gained < jnp.inf), chunks, 0)
                return repeat(count, update, adjoints), slopes

            adjoints = repeat(chunks, others, clear(adjoints, chunks))
            step = backward_by_lot if self.curves.any_of else backward
            return repeat(n_objects, step, (adjoints, jnp.zeros(n_objects, zeros.dtype)))

        results = []
        for side in self.sides:
            adjoints, slopes = one_side(side == "weights", adjoints)
            results.append(slopes)
        return jnp.stack(results), (curves, tape, adjoints)


@pytree
class MergeSlopes(Kernel):
    """Forward mode through the merges, once for each slope."""

    is_wide = True

    merges: Merges
    sides: Sides = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.sides), len(self.merges.good)

    @property
    def lanes(self) -> int:  # type: ignore[override]
        return self.merges.lanes

    @property
    def width(self) -> int:
        return 2 * self.merges.width

    def scratch(self, lanes: int) -> Scratch:
        return (self.merges.scratch(lanes),) * 2

    def batch(self, rows: Tile) -> Array:
        return self.tile(rows, jnp.ones(len(rows), bool), self.scratch(len(rows)))[0]

    def tile(self, rows: Tile, wanted: Wanted, scratch: Scratch) -> tuple[Array, Scratch]:
        merges, (n_sides, n_objects) = self.merges, self.shape
        by_weight = jnp.array([side == "weights" for side in self.sides], merges.good.dtype)

        def one_slope(number: Index, state: tuple[Array, Scratch]) -> tuple[Array, Scratch]:
            side, item = jnp.divmod(number, n_objects)
            heavier = (jnp.arange(n_objects) == item) * at(by_weight, side)
            likelier = (jnp.arange(n_objects) == item) - heavier

            def score(step: Array, scratch: Scratch) -> tuple[Array, Scratch]:
                nearby = dataclasses.replace(
                    merges,
                    weights=merges.weights + step * heavier,
                    good=merges.good + step * likelier,
                    bad=merges.bad - step * likelier,
                    counts=jnp.ones_like(merges.counts),
                )
                return nearby.tile(rows, wanted, scratch)

            zero = jnp.zeros((), heavier.dtype)
            (values, first), (slopes, second) = jax.jvp(
                score, (zero, state[1][0]), (zero + 1, state[1][1])
            )
            slopes = jnp.where(values < 0, DECLINED, jnp.maximum(slopes, 0))
            return put(state[0], slopes, number), (first, second)

        table = jnp.zeros((n_sides * n_objects, len(rows)), merges.good.dtype)
        table, scratch = repeat(len(table), one_slope, (table, scratch))
        return table.T.reshape(len(rows), *self.shape), scratch


@pytree
class StateSlopes(Kernel):
    """Reverse mode through all the states."""

    is_native = False

    problem: Problem
    sides: Sides = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.sides), self.problem.n_objects

    @property
    def width(self) -> int:
        return self.problem.n_agents * 2 ** min(self.problem.n_objects, 16)

    def value(self, allocation: Owners) -> Array:
        def score(weights: Array, risk: object) -> Array:
            problem = self.problem.with_weights(weights).with_risk(risk)  # type: ignore[arg-type]
            return states_kernel(problem, problem.risk.random).value(allocation)

        weights, risk = jax.grad(score, (0, 1))(self.problem.weights, self.problem.risk)
        slopes = {"probs": risk.probs, "weights": owned(allocation, weights).sum(axis=0)}
        return jnp.maximum(jnp.stack([slopes[side] for side in self.sides]), 0)
