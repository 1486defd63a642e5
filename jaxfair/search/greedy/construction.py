"""The construction of the paper's Algorithm 2, for many runs at once.

The poorest agent takes its favourite free object, with each wealth and weight perturbed by
`alea`. An agent who can use no free object drops out.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxfair.arrays import AnyArray, Index, namespace, power_of_two_above, pytree, static
from jaxfair.eval.batches.blocks import owner_dtype
from jaxfair.eval.kernels.grouping import owned
from jaxfair.model.constraint_matrix import ConstraintMatrix
from jaxfair.model.problem import Problem
from jaxfair.runtime.hashing import Stream
from jaxfair.runtime.native import at, native, over_span, put, repeat, take, total
from jaxfair.search.greedy.noise import WIDEST, normal_table, normals
from jaxfair.search.greedy.overlap import Overlap

_MOST_OBJECTS_SIDE_BY_SIDE = 1024  # Beyond, 128 runs take too long for one step.
_MOST_SELECTED = 16  # Agents. Up to here a tree of selects beats a gather.
_CLOSED = np.iinfo(np.int32).min
Seed = UInt32[Array, " 2"]
Runs = Int[Array, " runs"]
Draw = Callable[[Index, int], Array]
Candidate = tuple[Array, Array, Index]  # Its score, whether it is open, and its number.


def perturbed(value: AnyArray, phi: AnyArray, normal: AnyArray) -> AnyArray:
    return value * (1 + phi * normal)


@pytree
class Construction:
    tastes: Float[AnyArray, "n l"]
    gains: Float[AnyArray, "n l"]
    rules: ConstraintMatrix | None
    overlap: Overlap | None
    given: Int[AnyArray, " l"] | None  # Who holds each object from the start, or -1.
    phi: Float[AnyArray, " 2"]  # Each run draws its own from this range.
    width: int = static()  # The runs of one group, which are side by side in vectors.

    @classmethod
    def build(cls, problem: Problem, phi: AnyArray, by_weight: bool, runs: int) -> "Construction":
        """For a problem that is `within_reach`."""
        xp = namespace(problem.weights, problem.probs, phi)
        # By a power of 2, into the range of float32, so that a traced call rounds alike.
        weights, probs = (
            _single(xp.ldexp(table, -xp.frexp(table.max())[1]))
            for table in (problem.weights, problem.probs)
        )
        gains = xp.where((weights > 0) & (probs > 0), xp.maximum(weights * probs, 1e-25), 0)
        is_small = max(gains.shape) <= _MOST_OBJECTS_SIDE_BY_SIDE
        return cls(
            tastes=weights * (gains > 0) if by_weight else gains,
            gains=gains,
            rules=problem.constraint_matrix and problem.constraint_matrix.for_kernels(),
            overlap=Overlap.of(problem),
            given=_given(problem),
            phi=xp.asarray(phi, np.float32),
            width=min(WIDEST, power_of_two_above(runs)) if is_small else 1,
        )


def _given(problem: Problem) -> Int[np.ndarray, " l"] | None:
    if not problem.required:
        return None
    owners, (agents, items) = (
        np.full(problem.n_objects, -1, np.int32),
        np.transpose(problem.required),
    )
    owners[items] = agents
    return owners


def _single(table: AnyArray) -> AnyArray:
    """With what is positive still positive."""
    xp = namespace(table)
    return xp.where(table > 0, xp.maximum(table, 1e-25), 0).astype(np.float32)


def construct(plan: Construction, seeds: UInt32[Array, "groups 2"], *, cpu: bool) -> Array:
    """`[groups, width, l]` allocations. A group depends on its own seed alone."""

    def groups(plan: Construction, seeds: Array, table: Array) -> Array:
        return lax.map(lambda seed: _group(plan, seed, table), seeds)

    table = jnp.asarray(normal_table())
    if cpu:
        return native(groups)(plan, seeds, table)
    room = max(1, 2**22 // (plan.width * sum(plan.gains.shape)))
    return lax.map(lambda seed: _group(plan, seed, table), seeds, batch_size=min(room, len(seeds)))


def _group(plan: Construction, seed: Seed, table: Array) -> Int[Array, "width l"]:
    n_agents, n_objects = plan.gains.shape
    shares = Stream(~seed, jnp.arange(plan.width)).uniform()
    phi = plan.phi[0] + (plan.phi[1] - plan.phi[0]) * shares
    choose = _side_by_side if max(n_agents, n_objects) <= _MOST_OBJECTS_SIDE_BY_SIDE else _one_run

    def take_turn(state: tuple[Index, Array, Array]) -> tuple[Index, Array, Array]:
        turn, owners, wealth = state

        def draw(place: Index, count: int) -> Array:
            return normals(table, Stream(seed, turn * (n_agents + n_objects) + place), count)

        agent, item = choose(plan, phi, draw, wealth, owners)
        gain = take(plan.gains.ravel(), agent * n_objects + item)
        gain = plan.overlap.of_choice(gain, agent, item, owners) if plan.overlap else gain
        gain = jnp.where(item < 0, jnp.inf, gain)
        owners = jnp.where(_iota(n_objects) == item, agent.astype(owners.dtype), owners)
        return turn + 1, owners, wealth + jnp.where(_iota(n_agents) == agent, gain, 0)

    def goes_on(state: tuple[Index, Array, Array]) -> Bool[Array, ""]:
        if plan.rules:
            return total((state[2] < jnp.inf).astype(jnp.int32).ravel()) > 0
        return state[0] < turns

    # Only an agent who has no use for some object can drop out before all are taken.
    turns = n_objects + total((total((plan.gains == 0).astype(jnp.int32)) > 0).astype(jnp.int32))
    owners = jnp.full((n_objects, plan.width), -1, owner_dtype(n_agents))  # Small enough to cache.
    wealth = jnp.zeros((n_agents, plan.width), jnp.float32)
    if plan.given is not None:
        owners = jnp.maximum(owners, plan.given.astype(owners.dtype)[:, None])
        wealth += total(owned(plan.given, plan.gains))[:, None]
    return lax.while_loop(goes_on, take_turn, (jnp.int32(0), owners, wealth))[1].T


def _free(rules: ConstraintMatrix | None, agent: Runs, owners: Array) -> Int[Array, "l runs"]:
    """Negative where the run's agent could take the object."""
    if rules is None:
        return owners

    def close(row: Index, marks: Array) -> Array:
        room = take(rules.budgets, rules.row(row, agent)) - rules.spent(row, agent, owners)

        def mark(entry: Index, marks: Array) -> Array:
            item, is_dear = at(rules.limit_objects, entry), at(rules.limit_costs, entry) > room
            return put(marks, jnp.where(is_dear, 0, at(marks, item)), item)

        return over_span(rules.limit_starts, row, mark, marks)

    return repeat(rules.n_limits, close, owners)


def _poverty(wealth: Array, phi: Array, normal: Array) -> Array:
    """The second term breaks the ties between agents who have nothing yet."""
    return -perturbed(wealth, phi, normal) - 1e-32 * normal


def _side_by_side(
    plan: Construction, phi: Array, draw: Draw, wealth: Array, owners: Array
) -> tuple[Runs, Runs]:
    """Each run's agent, and its object or -1. Vectors span the runs."""
    (n_agents, n_objects), width = plan.gains.shape, plan.width

    def poverty(agent: Index) -> Candidate:
        own = at(wealth, agent)
        return _poverty(own, phi, draw(agent, width)), own < jnp.inf, agent

    agent = jnp.maximum(_best_of(n_agents, n_agents, poverty, width), 0)
    marks = _free(plan.rules, agent, owners)

    def liking(item: Index) -> Candidate:
        taste = _per_run(at(plan.tastes.T, item), agent)
        is_open = (at(marks, item) < 0) & (taste > 0)
        if plan.overlap:
            taste = plan.overlap.of_object(
                taste, lambda row: _per_run(row, agent), agent, item, owners
            )
        return perturbed(taste, phi, draw(n_agents + item, width)), is_open, item

    return agent, _best_of(n_objects, n_objects, liking, width)


def _one_run(
    plan: Construction, phi: Array, draw: Draw, wealth: Array, owners: Array
) -> tuple[Runs, Runs]:
    """The same for a single run. Vectors span the agents, and then the objects."""

    def best(values: Array, closed: float, score: Callable[..., Array], first: int) -> Runs:
        parts = jnp.pad(values, (0, -len(values) % WIDEST), constant_values=closed).reshape(
            -1, WIDEST
        )

        def candidate(part: Index) -> Candidate:
            own, numbers = at(parts, part), part * WIDEST + _iota(WIDEST)[:, 0]
            return score(own, phi, draw(first + part, WIDEST)), own != closed, numbers

        return _best_of(len(parts), len(values), candidate, 1)

    agent = jnp.maximum(best(wealth[:, 0], jnp.inf, _poverty, 0), 0)
    tastes = jnp.where(_free(plan.rules, agent, owners)[:, 0] < 0, at(plan.tastes, agent[0]), 0)
    tastes = plan.overlap.of_all(tastes, agent[0], owners[:, 0]) if plan.overlap else tastes
    return agent, best(tastes, 0, perturbed, len(wealth))


def _iota(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)[:, None]


def _per_run(values: Float[Array, " n"], agent: Runs) -> Float[Array, " runs"]:
    """`values[agent]`, as a tree of selects with one comparison for each bit of the agent."""
    if len(values) > _MOST_SELECTED:
        return take(values, agent)
    if len(values) == 1:
        return jnp.full(agent.shape, values[0])
    half = 1 << (len(values) - 1).bit_length() - 1
    upper, lower = _per_run(values[half:], agent), _per_run(values[:half], agent)
    return jnp.where(agent & half, upper, lower)


def _best_of(turns: int, count: int, candidate: Callable[[Index], Candidate], width: int) -> Runs:
    """For each run, the number below `count` of the open candidate with the best score, or -1."""
    number_bits = (1 << (count - 1).bit_length()) - 1

    def consider(turn: Index, best: Array) -> Array:
        score, is_open, number = candidate(turn)
        # As an integer in the same order, with the number in its lowest bits, one `max` finds both.
        bits = lax.bitcast_convert_type(score, jnp.int32)
        packed = ((bits ^ ((bits >> 31) & 0x7FFFFFFF)) & ~number_bits) | number
        return jnp.maximum(best, jnp.where(is_open, packed, _CLOSED))

    shape = jax.eval_shape(candidate, jnp.int32(0))[0].shape
    best = (
        repeat(turns, consider, jnp.full(shape, _CLOSED, jnp.int32)).reshape(-1, width).max(axis=0)
    )
    return jnp.where(best == _CLOSED, -1, best & number_bits)
