"""Random instances."""

import jax
import numpy as np

from jaxfair.arrays import AnyArray, is_traced
from jaxfair.checks import one_of, whole_number
from jaxfair.errors import InputError, TooLargeError
from jaxfair.model.instance import Instance
from jaxfair.runtime.compiling import standard_rules

FAMILIES = ("uniform", "common", "sparse", "cloudy", "identical")
MAX_WEIGHTS = 20_000_000


def as_key(key: AnyArray) -> jax.Array:
    """A JAX key from a key or a whole number. Every bit of the number counts, x64 or not."""
    if isinstance(key, int | np.integer):
        words = np.random.SeedSequence(whole_number("seed", key, 0)).generate_state(2)
        return jax.random.wrap_key_data(jax.numpy.asarray(words), impl="threefry2x32")
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape:
            raise InputError(f"key has shape {key.shape}. Give one key, or map with jax.vmap.")
        return key
    if getattr(key, "dtype", None) == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    raise InputError(f"key is {key!r}. Give jax.random.key(seed) or a whole number.")


def random_instance(
    key: jax.Array | int, n_agents: int, n_objects: int, *, family: str = "uniform"
) -> Instance:
    """A random instance. `key` is a JAX key or a whole number.

    `"uniform"` is the paper's family: weights uniform on 0..99, probabilities on [0, 1].
    In `"common"` the agents agree to within 10, in `"sparse"` 70% of the weights are 0,
    in `"cloudy"` probabilities lie in 0.1..0.4, and in `"identical"` all agents agree.
    A traced key gives the same distribution, but not the same instance, as a plain one.
    """
    shape = whole_number("n_agents", n_agents), whole_number("n_objects", n_objects)
    one_of("family", family, FAMILIES)
    if shape[0] * shape[1] > MAX_WEIGHTS:
        raise TooLargeError(
            f"{shape[0]} × {shape[1]} is over {MAX_WEIGHTS:,} weights. Ask for fewer."
        )
    key = as_key(key)
    if is_traced(key):
        keys = jax.random.split(key)
        draws = jax.random.uniform(keys[0], (2, *shape)), jax.random.uniform(keys[1], shape[1:])
        return _instance(family, *draws)
    # NumPy needs no compilation for each new shape, and gives float64 without x64.
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    return _instance(family, rng.random((2, *shape)), rng.random(shape[1]))


@standard_rules()
def _instance(family: str, uniform: AnyArray, probs: AnyArray) -> Instance:
    weights, extra = uniform[0] * 100 // 1, uniform[1]
    if family == "common":
        weights = (weights[0] + extra * 21 // 1 - 10).clip(0)
    elif family == "sparse":
        weights = weights * (extra < 0.3)
    elif family == "identical":
        weights = weights[0] + 0 * weights
    return Instance(weights, 0.1 + 0.3 * probs if family == "cloudy" else probs)
