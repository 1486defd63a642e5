"""The exact evaluators, ex ante and ex post."""

from typing import Any

from jaxtyping import Array, Float

from jaxfair.checks import one_of
from jaxfair.eval.arguments import Call
from jaxfair.eval.batches.plain import Engine
from jaxfair.eval.batches.traced import map_traced
from jaxfair.eval.kernels.expected import Expected
from jaxfair.eval.planner import bitmask_step, expected_step
from jaxfair.eval.prepared import METHODS, prepare
from jaxfair.model.instance import Instance


def uca(
    instance: Instance, allocations: Any, *, welfare: Any = "min", devices: Any = None
) -> Float[Array, "*batch"]:
    """The ex-ante value: the welfare of the expected utilities, `min_a E[U[a]]` by default."""
    call = Call.of(instance, allocations, welfare, devices)
    if call.is_traced:
        kernel = Expected(call.instance._expected, call.welfare)
        return call.traced(lambda rows: map_traced(kernel, rows))
    step = expected_step(call.instance, call.welfare)
    return call.batch.shaped(call.on_host(lambda engine, rows: engine.run(step, rows)))


def ucp(
    instance: Instance,
    allocations: Any,
    method: str = "auto",
    *,
    welfare: Any = "min",
    devices: Any = None,
) -> Float[Array, "*batch"]:
    """The exact ex-post value: the expected welfare, `E[min_a U[a]]` by default.

    `"auto"` picks the fastest exact kernel, and raises `TooLargeError` if none fits.
    `"states"` goes through all `2 ** l` states.

    >>> paper = Instance([[10, 2, 4, 7], [3, 8, 4, 10]], [0.8, 0.5, 0.5, 0.2])
    >>> print(f"{ucp(paper, [1, 0, 0, 1]):.2f}")
    1.88
    """
    call = Call.of(instance, allocations, welfare, devices)
    one_of("method", method, METHODS)
    if call.is_traced:
        return prepare(call.instance, method=method, welfare=call.welfare)(allocations)
    if method == "states" and call.instance.quality is None:
        step = bitmask_step(call.instance, call.welfare)
        return call.batch.shaped(call.on_host(lambda engine, rows: engine.run(step, rows)))
    return call.batch.shaped(call.on_host(Engine.exact))
