"""The construction of the paper's Algorithm 2, for many runs at once.

The poorest agent takes its favourite free object, with each wealth and weight perturbed by
`alea`. An agent who can use no free object drops out. Drawing the noise would be the main cost,
so runs read one pool of draws at different offsets: within a run no draw is used twice.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jaxfair.arrays import AnyArray
from jaxfair.eval.batches.blocks import owner_dtype
from jaxfair.eval.kernels.base import pytree, static
from jaxfair.model.constraints import Rules
from jaxfair.model.instance import Instance
from jaxfair.runtime.native import at, native, repeat, window
from jaxfair.search.packing import usable_gains

_WIDTH = 128  # Runs side by side in vectors.
_MOST_OBJECTS_SIDE_BY_SIDE = 1024  # Beyond, 128 runs take too long for one step.
_MOST_SELECTED = 16  # Agents. Up to here a tree of selects beats a gather.
_CLOSED = np.iinfo(np.int32).min


def alea(value: Array, phi: Array, normal: Array) -> Array:
    return value * (1 + phi * normal)


@pytree
class Construction:
    tastes: Float[AnyArray, "n l"]
    gains: Float[AnyArray, "n l"]
    rules: Rules | None
    phi: Float[AnyArray, " 2"]  # Each run draws its own from this range.
    turns: Int[AnyArray, ""]
    groups: int = static()
    width: int = static()

    @classmethod
    def build(
        cls, instance: Instance, phi: tuple[float, float], by_weight: bool, runs: int
    ) -> "Construction":
        """A plan for lanes of about `runs` runs each."""
        gains = usable_gains(instance)
        tastes = instance._scaled * (gains > 0) if by_weight else gains
        rules = instance._rules if instance._constraints else None
        dropouts = instance.n_agents if rules else (gains == 0).any(axis=1).sum()
        width = _WIDTH if max(gains.shape) <= _MOST_OBJECTS_SIDE_BY_SIDE else 1
        return cls(
            tastes=_single(tastes),
            gains=_single(gains),
            rules=rules,
            phi=np.array(phi, np.float32),
            turns=np.int32(instance.n_objects + dropouts),
            groups=max(1, runs // width),
            width=width,
        )

    @property
    def runs(self) -> int:
        return self.groups * self.width


def _single(table: np.ndarray) -> np.ndarray:
    """Scaled into the range of float32, with what is positive still positive."""
    return np.where(table > 0, np.maximum(table / (table.max() or 1), 1e-25), 0).astype(np.float32)


def construct(plan: Construction, seeds: UInt32[Array, "lanes 2"], *, cpu: bool) -> Array:
    """`[lanes, runs, l]` allocations."""

    def lane(seed: Array) -> Array:
        noise_key, phi_key = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"))
        phis = jax.random.uniform(phi_key, (plan.groups, plan.width), jnp.float32, *plan.phi)
        build: Callable[..., Array]
        if plan.width == 1:
            build, noise = _one_run, jax.random.key_data(noise_key)
        else:
            size = sum(plan.gains.shape) ** 2 + plan.runs
            build, noise = _side_by_side, jax.random.normal(noise_key, (size,), jnp.float32)

        def groups(plan: Construction, phis: Array, noise: Array) -> Array:
            def group(number: Array) -> Array:
                return build(plan, at(phis, number), noise, number)

            numbers = jnp.arange(plan.groups, dtype=jnp.int32)
            owners = lax.map(group, numbers) if cpu else jax.vmap(group)(numbers)
            return owners.reshape(plan.runs, -1)

        return (native(groups) if cpu else groups)(plan, phis, noise)

    return lax.map(lane, seeds) if cpu else jax.vmap(lane)(seeds)


def _poverty(wealth: Array, phi: Array, normal: Array) -> Array:
    """The second term breaks the ties between agents who have nothing yet."""
    return -alea(wealth, phi, normal) - 1e-32 * normal


def _take_turns(plan: Construction, choose: Callable[..., tuple[Array, Array]]) -> Array:
    """`choose(turn, owners, wealth, loads)` gives each run's agent, and its object or -1."""
    n_agents, n_objects = plan.gains.shape

    def take_turn(turn: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        owners, wealth, loads = state
        agent, item = choose(turn, *state)
        gain = jnp.where(item < 0, jnp.inf, plan.gains.ravel()[agent * n_objects + item])
        is_chooser = _iota(n_agents) == agent
        loads = loads + is_chooser if plan.rules else loads
        owners = jnp.where(_iota(n_objects) == item, agent.astype(owners.dtype), owners)
        return owners, wealth + jnp.where(is_chooser, gain, 0), loads

    loads = jnp.zeros((n_agents, plan.width), jnp.int32)
    nobody = jnp.full((n_objects, plan.width), -1, owner_dtype(n_agents))  # Small enough to cache.
    return repeat(plan.turns, take_turn, (nobody, loads.astype(jnp.float32), loads))[0].T


def _side_by_side(plan: Construction, phi: Array, pool: Array, group: Array) -> Array:
    n_agents, n_objects = plan.gains.shape

    def choose(turn: Array, owners: Array, wealth: Array, loads: Array) -> tuple[Array, Array]:
        def normals(place: Array) -> Array:
            return window(pool, _WIDTH, group * _WIDTH + turn * (n_agents + n_objects) + place)

        def poverty(agent: Array) -> tuple[Array, Array]:
            own = at(wealth, agent)
            return _poverty(own, phi, normals(agent)), own < jnp.inf

        agent = jnp.maximum(_best_of(n_agents, poverty), 0)
        load = jnp.take_along_axis(loads, agent[None], axis=0)[0]

        def liking(item: Array) -> tuple[Array, Array]:
            taste = _per_run(at(plan.tastes.T, item), agent)
            is_open = (at(owners, item) < 0) & (taste > 0)
            if plan.rules:
                is_open &= plan.rules.admits(
                    agent, item, load, owners[at(plan.rules.rivals, item)].T
                )
            return alea(taste, phi, normals(n_agents + item)), is_open

        return agent, _best_of(n_objects, liking)

    return _take_turns(plan, choose)


def _one_run(plan: Construction, phi: Array, key_data: Array, run: Array) -> Array:
    n_agents, n_objects = plan.gains.shape
    key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl="threefry2x32"), run)

    def choose(turn: Array, *state: Array) -> tuple[Array, Array]:
        owners, wealth, loads = (table[:, 0] for table in state)
        noise = jax.random.normal(
            jax.random.fold_in(key, turn), (n_agents + n_objects,), jnp.float32
        )
        poverty = jnp.where(wealth < jnp.inf, _poverty(wealth, phi, noise[:n_agents]), -jnp.inf)
        agent = lax.argmax(poverty, 0, jnp.int32)
        tastes = at(plan.tastes, agent)
        is_open = (owners < 0) & (tastes > 0)
        if plan.rules:
            rival_owners = owners[plan.rules.rivals]
            is_open &= plan.rules.admits(
                agent, jnp.arange(n_objects), at(loads, agent), rival_owners
            )
        liking = jnp.where(is_open, alea(tastes, phi, noise[n_agents:]), -jnp.inf)
        item = lax.argmax(liking, 0, jnp.int32)
        return agent[None], jnp.where(at(is_open, item), item, -1)[None]

    return _take_turns(plan, choose)


def _iota(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)[:, None]


def _per_run(values: Float[Array, " n"], agent: Int[Array, " runs"]) -> Float[Array, " runs"]:
    """`values[agent]`, as a tree of selects with one comparison for each bit of the agent."""
    if len(values) > _MOST_SELECTED:
        return values[agent]
    if len(values) == 1:
        return jnp.full(agent.shape, values[0])
    half = 1 << (len(values) - 1).bit_length() - 1
    upper, lower = _per_run(values[half:], agent), _per_run(values[:half], agent)
    return jnp.where(agent & half, upper, lower)


def _best_of(count: int, candidate: Callable[[Array], tuple[Array, Array]]) -> Int[Array, " runs"]:
    """For each run, the open candidate with the largest score, or -1."""
    number_bits = (1 << (count - 1).bit_length()) - 1

    def consider(number: Array, best: Array) -> Array:
        score, is_open = candidate(number)
        # As an integer in the same order, with the number in its lowest bits, one `max` finds both.
        bits = lax.bitcast_convert_type(score, jnp.int32)
        packed = ((bits ^ ((bits >> 31) & 0x7FFFFFFF)) & ~number_bits) | number
        return jnp.maximum(best, jnp.where(is_open, packed, _CLOSED))

    best = repeat(count, consider, jnp.full(_WIDTH, _CLOSED, jnp.int32))
    return jnp.where(best == _CLOSED, -1, best & number_bits)
