"""The construction of the paper's Algorithm 2, for many runs at once.

In each turn of a run, the poorest agent takes its favourite among the objects that are free and fit
the constraints. Each wealth and each taste is perturbed by `alea` first. An agent who can use no
such object drops out, which an infinite wealth marks.

One call of the loop builds a *tile* of runs. Its vectors have one of two layouts. In a small
problem the lanes are up to 128 runs, side by side. In a large one a tile is a single run, and the
lanes are 128 agents or objects. A CPU takes the vectors in turn, and an accelerator all at once.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxfair.arrays import Index, NumpyOrJax, namespace, power_of_two_above, pytree, static
from jaxfair.eval.batches.blocks import owner_dtype
from jaxfair.eval.kernels.grouping import owned
from jaxfair.model.constraint_matrix import ConstraintMatrix
from jaxfair.model.problem import Problem
from jaxfair.runtime.devices import accelerator_block_size
from jaxfair.runtime.hashing import Stream
from jaxfair.runtime.native import at, native, over_span, put, repeat, take, total
from jaxfair.search.greedy.noise import normal_table, normals
from jaxfair.search.greedy.overlap import Overlap
from jaxfair.search.greedy.vectors import LANES, NO_KEY, Runs, argmax_keys, number_in, select

# The most agents or objects for runs side by side. With 10 agents, that layout is 3.5 times as fast
# as single runs at 12 objects, and no faster at 1,024, where 128 runs also fill a whole step.
_MOST_SIDE_BY_SIDE = 1024
_LEAST_POSITIVE = 1e-25  # What is positive stays at least this in float32.
_BYTES_PER_ENTRY = 16  # That a run takes on an accelerator, for each agent, object or nonzero cost.

OwnersByRun = Int[Array, "objects runs"]
# For a vector's number, its candidates and normal draws: their scores, and which of them are open.
Scoring = Callable[[Index, Array, Array], tuple[Array, Array]]


def perturbed(value: Array, phi: Array, normal: Array) -> Array:
    """The paper's `alea`, for a given normal draw."""
    return value * (1 + phi * normal)


@pytree
class Construction:
    """A problem as the arrays that `construct` needs."""

    tastes: Float[NumpyOrJax, "agents objects"]  # What agents choose by.
    gains: Float[NumpyOrJax, "agents objects"]  # What an object adds to the wealth.
    endowments: Float[NumpyOrJax, " agents"]  # The wealth to start from.
    matrix: ConstraintMatrix | None
    overlap: Overlap | None
    required: Int[NumpyOrJax, " objects"] | None  # Who holds each object from the start, or -1.
    phi: Float[NumpyOrJax, " 2"]  # Each run draws its own from this range.
    width: int = static()  # The runs of one tile.
    is_side_by_side: bool = static()

    @classmethod
    def build(
        cls, problem: Problem, phi: Float[NumpyOrJax, " 2"], by_weight: bool, runs: int
    ) -> "Construction":
        """For a problem that is `within_reach`. Tiles are no wider than `runs` calls for."""
        amounts, probs = _as_single(problem.amounts), _as_single(problem.probs)
        xp, weights = namespace(amounts, probs, phi), amounts[:, :-1]
        # The gains are scaled up with the chances, so the endowments follow as far as float32 can.
        exponent = xp.minimum(-xp.frexp(problem.probs.max())[1], 100)
        is_useful = (weights > 0) & (probs > 0)
        gains = xp.where(is_useful, xp.maximum(weights * probs, _LEAST_POSITIVE), 0)
        is_side_by_side = max(gains.shape) <= _MOST_SIDE_BY_SIDE
        return cls(
            tastes=weights * is_useful if by_weight else gains,
            gains=gains,
            endowments=xp.ldexp(amounts[:, -1], exponent),
            matrix=problem.constraint_matrix and problem.constraint_matrix.for_kernels(),
            overlap=Overlap.of(problem),
            required=_required_owners(problem),
            phi=xp.asarray(phi, np.float32),
            width=min(LANES, power_of_two_above(runs)) if is_side_by_side else 1,
            is_side_by_side=is_side_by_side,
        )

    @property
    def tiles_at_once(self) -> int:
        """That fill a block on an accelerator."""
        entries = sum(self.gains.shape) + (len(self.matrix.limit_costs) if self.matrix else 0)
        return accelerator_block_size(_BYTES_PER_ENTRY * entries * self.width)


def _required_owners(problem: Problem) -> Int[np.ndarray, " objects"] | None:
    if not problem.required:
        return None
    agents, items = np.transpose(problem.required)
    owners = np.full(problem.n_objects, -1, np.int32)
    owners[items] = agents
    return owners


def _as_single(table: NumpyOrJax) -> NumpyOrJax:
    """In float32, scaled into its range by a power of 2, so that a traced call rounds alike."""
    xp = namespace(table)
    scaled = xp.ldexp(table, -xp.frexp(table.max())[1])
    return xp.where(scaled > 0, xp.maximum(scaled, _LEAST_POSITIVE), 0).astype(np.float32)


def construct(
    plan: Construction, seeds: UInt32[Array, "tiles 2"], *, cpu: bool
) -> Int[Array, "tiles runs objects"]:
    """One tile of allocations for each seed. A tile depends on its own seed alone."""

    def tiles(plan: Construction, seeds: Array, table: Array) -> Array:
        together = None if cpu else min(len(seeds), plan.tiles_at_once)
        return lax.map(lambda seed: _Tile(plan, seed, table, cpu).run(), seeds, batch_size=together)

    return (native(tiles) if cpu else tiles)(plan, seeds, jnp.asarray(normal_table()))


class _Runs(NamedTuple):
    turn: Index
    owners: OwnersByRun
    wealth: Float[Array, "agents runs"]


class _Tile:
    """The loop over the turns of the runs that share one seed."""

    def __init__(
        self, plan: Construction, seed: UInt32[Array, " 2"], table: Array, cpu: bool
    ) -> None:
        self._plan = plan
        self._cpu = cpu
        self._seed = seed
        self._normal_table = table
        self._n_agents: int = plan.gains.shape[0]
        self._n_objects: int = plan.gains.shape[1]
        self._lanes = plan.width if plan.is_side_by_side else LANES
        low, high = plan.phi
        self._phi = low + (high - low) * Stream(~seed, jnp.arange(plan.width)).uniform()

    def run(self) -> Int[Array, "runs objects"]:
        plan = self._plan
        # The narrow type keeps the owners in the cache.
        owners = jnp.full((self._n_objects, plan.width), -1, owner_dtype(self._n_agents))
        wealth = jnp.tile(plan.endowments[:, None], (1, plan.width))
        if plan.required is not None:
            owners = jnp.maximum(owners, plan.required.astype(owners.dtype)[:, None])
            wealth += total(owned(jnp.asarray(plan.required), jnp.asarray(plan.gains)))[:, None]
        # Without constraints, a turn gives an object away unless its agent drops out. Only an
        # agent who has no use for some object can do so before all are taken.
        most_turns = self._n_objects + _count(_count(plan.gains == 0) > 0)

        def goes_on(runs: _Runs) -> Bool[Array, ""]:
            if plan.matrix:
                return _count(runs.wealth.ravel() < jnp.inf) > 0
            return runs.turn < most_turns

        start = _Runs(jnp.int32(0), owners, wealth)
        if not (self._cpu or plan.matrix):  # A loop of known length need not wait for the host.
            start = repeat(self._n_objects, lambda _, runs: self._take_turn(runs), start)
        return lax.while_loop(goes_on, self._take_turn, start).owners.T

    def _take_turn(self, runs: _Runs) -> _Runs:
        plan = self._plan
        agents = jnp.maximum(self._poorest(runs), 0)
        items = self._favourite(runs, agents)
        gains = take(plan.gains.ravel(), agents * self._n_objects + items)
        if plan.overlap:
            gains = plan.overlap.discounted(gains, agents, jnp.maximum(items, 0), runs.owners)
        gains = jnp.where(items < 0, jnp.inf, gains)
        is_taken = _numbers(self._n_objects)[:, None] == items
        return _Runs(
            runs.turn + 1,
            jnp.where(is_taken, agents.astype(runs.owners.dtype), runs.owners),
            runs.wealth + jnp.where(_numbers(self._n_agents)[:, None] == agents, gains, 0),
        )

    def _poorest(self, runs: _Runs) -> Runs:
        """Each run's agent of least perturbed wealth, or -1 if all have dropped out."""
        wealths = self._in_vectors(runs.wealth, filler=jnp.inf)

        def poverty(vector: Index, agents: Array, normal: Array) -> tuple[Array, Array]:
            wealth = at(wealths, vector)
            # The second term breaks the ties between agents who have nothing yet.
            return -perturbed(wealth, self._phi, normal) - 1e-32 * normal, wealth < jnp.inf

        return self._argmax(poverty, self._n_agents, runs.turn, first_draw=0)

    def _favourite(self, runs: _Runs, agents: Runs) -> Runs:
        """For each run's agent, the available object of greatest perturbed taste, or -1."""
        plan = self._plan
        mark = _mark_in_turn if self._cpu else _mark_at_once
        marks = mark(plan.matrix, agents, runs.owners) if plan.matrix else runs.owners
        if not plan.is_side_by_side:
            available = jnp.where(marks < 0, at(plan.tastes, agents[0])[:, None], 0)
            tastes = self._in_vectors(available, filler=0)

        def liking(vector: Index, items: Array, normal: Array) -> tuple[Array, Array]:
            if plan.is_side_by_side:
                taste = select(at(plan.tastes.T, vector), agents)
                is_open = (at(marks, vector) < 0) & (taste > 0)
            else:
                taste = at(tastes, vector)
                is_open = taste > 0
            if plan.overlap:
                items = jnp.minimum(items, self._n_objects - 1)
                taste = plan.overlap.discounted(taste, agents, items, runs.owners)
            return perturbed(taste, self._phi, normal), is_open

        return self._argmax(liking, self._n_objects, runs.turn, first_draw=self._n_agents)

    def _in_vectors(self, table: Array, filler: float | int) -> Array:
        """A table of candidates by runs, as one of vectors by lanes."""
        if self._plan.is_side_by_side:
            return table
        padded = jnp.pad(table[:, 0], (0, -len(table) % LANES), constant_values=filler)
        return padded.reshape(-1, LANES)

    def _argmax(self, scoring: Scoring, count: int, turn: Index, first_draw: int) -> Runs:
        """For each run, the open one of `count` candidates that has the best score, or -1."""
        is_side_by_side = self._plan.is_side_by_side
        first_draw_of_turn = turn * (self._n_agents + self._n_objects) + first_draw

        def keys(vector: Index) -> Array:
            candidates = vector if is_side_by_side else vector * LANES + _numbers(LANES)
            stream = Stream(self._seed, first_draw_of_turn + vector)
            normal = normals(self._normal_table, stream, self._lanes)
            scores, is_open = scoring(vector, candidates, normal)
            return argmax_keys(scores, is_open, candidates, count)

        n_vectors = count if is_side_by_side else -(-count // LANES)
        if self._cpu:
            none = jnp.full(self._lanes, NO_KEY, jnp.int32)
            best = repeat(n_vectors, lambda vector, best: jnp.maximum(best, keys(vector)), none)
        else:
            best = jax.vmap(keys)(_numbers(n_vectors))
        return number_in(best.reshape(-1, self._plan.width).max(axis=0), count)


def _mark_in_turn(matrix: ConstraintMatrix, agents: Runs, owners: OwnersByRun) -> OwnersByRun:
    """The owners, with 0 also for each free object that the run's agent has no room for."""

    def mark(room: Runs, nonzero: Index, marks: Array) -> Array:
        item = at(matrix.limit_objects, nonzero)
        is_too_costly = at(matrix.limit_costs, nonzero) > room
        return put(marks, jnp.where(is_too_costly, 0, at(marks, item)), item)

    def mark_limit(limit: Index, marks: Array) -> Array:
        budgets = take(matrix.budgets, matrix.row(limit, agents))
        room = budgets - matrix.spent(limit, agents, owners)
        return over_span(matrix.limit_starts, limit, functools.partial(mark, room), marks)

    return repeat(matrix.n_limits, mark_limit, owners)


def _mark_at_once(matrix: ConstraintMatrix, agents: Runs, owners: OwnersByRun) -> OwnersByRun:
    """The same for an accelerator, with all the nonzero costs in one operation."""
    limits, entries = matrix.object_limits, _numbers(len(matrix.object_limits))
    items = jnp.searchsorted(matrix.object_starts, entries, side="right", method="sort") - 1
    costs = jnp.where(items < len(owners), matrix.object_costs, 0)[:, None]  # The rest is padding.
    holders, is_per_agent = owners.at[items].get(mode="clip"), matrix.is_per_agent[limits, None]
    counts = jnp.where(is_per_agent, holders == agents, holders >= 0)
    spent = jax.ops.segment_sum(counts * costs, limits, len(matrix.first_rows))
    room = matrix.budgets[matrix.first_rows[limits, None] + is_per_agent * agents] - spent[limits]
    return owners.at[items].max(jnp.where(costs > room, 0, -1).astype(owners.dtype), mode="drop")


def _count(flags: Bool[Array, "..."]) -> Int[Array, "..."]:
    """How many are true along the last axis."""
    return total(flags.astype(jnp.int32))


def _numbers(count: int) -> Int[Array, " count"]:
    return jnp.arange(count, dtype=jnp.int32)
