"""The construction of the paper's Algorithm 2, for many runs at once.

The poorest agent takes its favourite free object, with each wealth and weight perturbed by
`alea`. An agent who can use no free object drops out. Drawing the noise would be the main cost,
so runs read one pool of draws at different offsets: within a run no draw is used twice.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jaxfair.arrays import AnyArray
from jaxfair.constraints import Rules
from jaxfair.eval.blocks import owner_dtype
from jaxfair.eval.kernels.base import pytree, static
from jaxfair.instance import Instance
from jaxfair.runtime.native import at, fold, native, put, repeat, window
from jaxfair.search.packing import usable_gains

_WIDE = 128  # Runs side by side in vectors, for small instances.
_MOST_POOLED = 2**22
_MOST_PACKED = 1024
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
        width = _WIDE if gains.size <= 200 and max(gains.shape) <= 20 and not rules else 1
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
        phi = jax.random.uniform(phi_key, (plan.groups, plan.width), jnp.float32, *plan.phi)
        length = sum(plan.gains.shape)
        pool = None
        if length**2 <= _MOST_POOLED:
            pool = jax.random.normal(
                noise_key, ((length**2 + plan.groups) * plan.width,), jnp.float32
            )
        return (native(_groups_in_turn) if cpu else _groups_at_once)(plan, phi, pool, seed)

    return lax.map(lane, seeds) if cpu else jax.vmap(lane)(seeds)


def _groups_in_turn(plan: Construction, phis: Array, pool: Array | None, seed: Array) -> Array:
    build = functools.partial(_group, plan, phis, pool, seed)
    return lax.map(build, jnp.arange(plan.groups)).reshape(plan.runs, -1)


def _groups_at_once(plan: Construction, phis: Array, pool: Array | None, seed: Array) -> Array:
    build = functools.partial(_group, plan, phis, pool, seed)
    return jax.vmap(build)(jnp.arange(plan.groups)).reshape(plan.runs, -1)


def _group(plan: Construction, phis: Array, pool: Array | None, seed: Array, group: Array) -> Array:
    n_agents, n_objects = plan.gains.shape
    length, phi = n_agents + n_objects, at(phis, group)

    def normals(turn: Array) -> Array:
        if pool is not None:
            draws = window(pool, length * plan.width, (group + turn * length) * plan.width)
        else:
            key = jax.random.wrap_key_data(seed, impl="threefry2x32")
            key = jax.random.fold_in(key, group * length + turn + 2)
            draws = jax.random.normal(key, (length * plan.width,), jnp.float32)
        return draws.reshape(length, plan.width)

    def take_turn(turn: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        owners, wealth, loads = state
        noise = normals(turn)
        # The second term breaks the ties between agents who have nothing yet.
        felt = alea(wealth, phi, noise[:n_agents]) + 1e-32 * noise[:n_agents]
        agent = jnp.maximum(_best(-felt, wealth < jnp.inf), 0)
        tastes = _rows(plan.tastes, agent)
        is_open = (owners < 0) & (tastes > 0)
        if plan.rules:
            items, rival_owners = jnp.arange(n_objects), owners[:, 0][plan.rules.rivals]
            load = at(loads, agent[0])
            is_open &= plan.rules.admits(agent[0], items, load, rival_owners)[:, None]
            loads = put(loads, load + 1, agent[0])
        item = _best(alea(tastes, phi, noise[n_agents:]), is_open)
        gain = plan.gains.ravel().at[agent * n_objects + jnp.maximum(item, 0)].get(mode="clip")
        wealth += jnp.where(_iota(n_agents) == agent, jnp.where(item < 0, jnp.inf, gain), 0)
        return jnp.where(_iota(n_objects) == item, agent, owners), wealth, loads

    owners = jnp.full((n_objects, plan.width), -1, jnp.int32)
    start = owners, jnp.zeros((n_agents, plan.width), jnp.float32), jnp.zeros(n_agents, jnp.int32)
    return repeat(plan.turns, take_turn, start)[0].T.astype(owner_dtype(n_agents))


def _iota(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)[:, None]


def _rows(table: Float[Array, "n l"], agent: Int[Array, " runs"]) -> Float[Array, "l runs"]:
    if len(agent) == 1:
        return at(table, agent[0])[:, None]
    return fold(jnp.add, jnp.where(_iota(len(table))[:, None] == agent, table[:, :, None], 0))


def _best(scores: Float[Array, "k runs"], is_open: Array) -> Int[Array, " runs"]:
    """The open row with the largest score, or -1."""
    if len(scores) > _MOST_PACKED:
        best = jnp.where(is_open, scores, -jnp.inf).argmax(axis=0).astype(jnp.int32)
        return jnp.where(is_open.any(axis=0), best, -1)
    # As integers in the same order, with the row in the lowest bits, one `max` finds both.
    bits = lax.bitcast_convert_type(scores, jnp.int32)
    row_bits = (1 << (len(scores) - 1).bit_length()) - 1
    packed = ((bits ^ ((bits >> 31) & 0x7FFFFFFF)) & ~row_bits) | _iota(len(scores))
    packed = jnp.where(is_open, packed, _CLOSED)
    top = packed.max(axis=0) if scores.shape[1] == 1 else fold(jnp.maximum, packed)
    return jnp.where(top == _CLOSED, -1, top & row_bits)
