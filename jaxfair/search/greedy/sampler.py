"""The construction of the paper's stochastic greedy, as public and pure JAX functions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfair.arrays import (
    NumpyOrJax,
    default_float,
    is_traced,
    is_tracing,
    namespace,
    power_of_two_above,
)
from jaxfair.checks import as_array, is_sequence, one_of, real_number, whole_number
from jaxfair.errors import InputError, TooLargeError, UnsupportedError
from jaxfair.eval.batches.blocks import owner_dtype
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import lowering_of, to_search
from jaxfair.model.problem import Problem
from jaxfair.model.random import as_key
from jaxfair.runtime.batching import one_problem, over_batch, with_auto_axes
from jaxfair.runtime.compiling import compiled, standard_rules
from jaxfair.runtime.devices import Placement, placement
from jaxfair.runtime.native import aligned_zeros
from jaxfair.search.greedy.construction import Construction, construct, perturbed

FAVOURITES = ("expected", "weight")
_MOST_PHI = 1000  # Far past it, the perturbed weights overflow float32.
_MOST_ENTRIES = 2**33  # Runs times objects in one result, which takes a byte or four for each.
_BLOCK_NANOSECONDS = 4e7  # Much shorter calls leave a core idle while threads change places.


def alea(key: Any, values: Any, phi: Any) -> Float[Array, "..."]:
    """The paper's perturbation: `values * (1 + phi * X)`, with a standard normal `X` for each.

    Args:
        key: A JAX key or a whole number.
        values: An array of any shape.
        phi: The relative size of the perturbation: one for all, or one for each value.

    Returns:
        The perturbed values.

    >>> alea(0, [10.0, 20.0], phi=0).tolist()
    [10.0, 20.0]
    """
    key, values, phi = as_key(key), as_array(values), as_array(phi)
    for entry in () if is_traced(phi) else np.unique(phi).tolist():
        real_number("phi", entry, 0, _MOST_PHI)
    if values.dtype.kind in "OSUc":
        raise InputError(f"values holds {values.dtype} entries. Give real numbers.")
    try:
        shape = np.broadcast_shapes(values.shape, phi.shape)
    except ValueError:
        raise InputError(
            f"phi has shape {phi.shape} and values {values.shape}. Give one phi, or one for each."
        ) from None
    dtype = values.dtype if jnp.issubdtype(values.dtype, jnp.floating) else default_float()
    with standard_rules():
        values, phi = (
            jnp.asarray(part, jax.dtypes.canonicalize_dtype(dtype)) for part in (values, phi)
        )
        return perturbed(values, phi, jax.random.normal(key, shape, values.dtype))


def sample_greedy(
    instance: Instance,
    *,
    key: Any,
    runs: int,
    phi: Any = (0.02, 0.6),
    favourite: str = "expected",
) -> Int[Array, "runs places"]:
    """Allocations from independent runs of the paper's stochastic greedy, within the constraints.

    In a run, the poorest agent takes its favourite free object until none can use another, with
    wealth and weights perturbed by `alea`. Owners are int8 for up to 127 agents.

    Args:
        instance: An `Instance`.
        key: A JAX key or a whole number. The same key gives the same runs, plain or traced.
        runs: How many allocations to draw.
        phi: The size of the perturbation, or a range from which each run draws its own.
        favourite: Whether agents choose by `"expected"` weight or by plain `"weight"`.

    Returns:
        One allocation for each run.

    >>> sample_greedy(Instance([[9, 1], [1, 9]], [1, 1]), key=0, runs=2, phi=0).tolist()
    [[0, 1], [0, 1]]
    """
    problem, key, runs = to_search(instance), as_key(key), whole_number("runs", runs)
    if problem.minimums:
        raise UnsupportedError(
            "sample_greedy cannot keep minimums. Use solve with 'auto', 'local' or 'exact'."
        )
    if runs * problem.n_objects > _MOST_ENTRIES:
        raise TooLargeError(
            f"{runs:,} runs are over {_MOST_ENTRIES:,} entries. Draw fewer at a time."
        )
    by_weight = one_of("favourite", favourite, FAVOURITES) == "weight"
    with standard_rules():
        plan = Construction.build(problem, phi_range(phi), by_weight, runs)
    if is_tracing() or is_traced(plan, key):
        return lowering_of(instance).to_objects(_traced(plan, key, runs))
    where = placement()
    batch = aligned_zeros((runs, problem.n_objects), owner_dtype(problem.n_agents))
    most = (block_runs(problem) // plan.width or 1) if where.is_cpu else plan.tiles_at_once
    _fill(batch, where, where.replicate(plan), key, most)
    return jax.device_put(lowering_of(instance).to_objects(batch))


def phi_range(phi: Any) -> Float[NumpyOrJax, " 2"]:
    ends = [phi[0], phi[-1]] if is_sequence(phi) and len(phi) else [phi] * 2
    is_pair = not is_sequence(phi) or (len(phi) == 2 and not any(map(is_sequence, ends)))
    if is_pair:
        ends = [end if is_traced(end) else real_number("phi", end, 0, _MOST_PHI) for end in ends]
    if not is_pair or (not is_traced(ends) and ends[0] > ends[1]):
        raise InputError(f"phi is {phi}. Give one number, or a range as (low, high).")
    return namespace(*ends).asarray(ends)


def block_runs(problem: Problem, scoring_nanoseconds: float = 0.0) -> int:
    """The runs of one call on one core: a power of 4 that keeps it short."""
    entries = len(problem.constraint_matrix.limit_objects) if problem.constraint_matrix else 0
    cost = (
        problem.n_objects * (5 + 0.02 * problem.raw_weights.size + 0.4 * entries)
        + scoring_nanoseconds
    )
    return 4 ** int(np.clip(np.log2(_BLOCK_NANOSECONDS / cost) // 2, 0, 8))


def _fill(batch: np.ndarray, where: Placement, plan: Construction, key: Array, most: int) -> None:
    tiles = -(-len(batch) // plan.width)
    size = min(most, power_of_two_above(tiles / where.workers)) * len(where.devices)
    seeds = np.asarray(_seeds(key, power_of_two_above(tiles)))

    def fill(first: int) -> None:
        part = batch[first * plan.width : (first + size) * plan.width]
        built = where.program(construct)(
            plan, where.split(np.resize(seeds[first : first + size], (size, 2)))
        )
        part[:] = np.asarray(built).reshape(-1, batch.shape[1])[: len(part)]

    where.each(fill, range(0, tiles, size))


@functools.partial(compiled, tuned=False, static_argnums=1)
def _seeds(key: Array, count: int) -> Array:
    """Tile `i` has the same seed however many there are."""
    numbers = jnp.arange(count, dtype=jnp.uint32)
    root = jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
    return jax.vmap(lambda number: jax.random.key_data(jax.random.fold_in(root, number)))(numbers)


@functools.partial(compiled, static_argnums=2)
def _traced(plan: Construction, key: Array, runs: int) -> Array:
    n_agents, n_objects = plan.gains.shape
    tile = jax.ShapeDtypeStruct((plan.width, n_objects), owner_dtype(n_agents))

    def draw(plan: Construction, key: Array) -> Array:
        seeds = _seeds(key, -(-runs // plan.width))
        return over_batch(_each_problem, plan, seeds, tile).reshape(-1, n_objects)[:runs]

    return with_auto_axes(draw, lax.stop_gradient(plan), key, spec=jax.P())


def _each_problem(plans: Construction, seeds: Array, *, cpu: bool) -> Array:
    def build(index: Array) -> Array:
        return construct(*one_problem((plans, seeds), index), cpu=cpu)

    indices = jnp.arange(len(seeds))
    return lax.map(build, indices) if cpu else jax.vmap(build)(indices)
