"""The one way in which our code is compiled, whatever the user's settings are."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxfair.arrays import fresh_views, is_tracing
from jaxfair.runtime.forks import refuse_if_forked

# Library fusions return wrong numbers in several releases, and cannot be part of a native loop.
_CURE: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
_TUNING: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": ",".join(
        [
            "tree_reduction_rewriter",  # It makes windows, which LLVM does not vectorise.
            "cpu-parallel-task-assigner",  # It fails on the last operation of a native loop.
            "while-loop-invariant-code-motion",  # It runs the body of a `when` unconditionally.
        ]
    ),
}


@functools.cache
def compiler_options(tuned: bool = True) -> dict[str, Any]:
    """Less those that this XLA no longer knows: they are not a public interface."""
    wanted = _CURE | _TUNING if tuned else _CURE
    if _are_known(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _are_known({name: value})}


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@contextlib.contextmanager
def standard_rules() -> Iterator[None]:
    """JAX's default rules of promotion, which the user's stricter ones would reach into."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def compiled(function: Callable[..., Any], *, tuned: bool = True, **settings: Any) -> Any:
    """`jax.jit` with our options. Inside the user's own `jit` only theirs can apply.

    `tuned` suits native loops, which run on one core. `settings` go to `jax.jit`.
    """
    function = standard_rules()(function)
    nested = jax.jit(function, **settings)

    @functools.cache
    def alone() -> Any:
        return jax.jit(function, compiler_options=compiler_options(tuned), **settings)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        refuse_if_forked()
        arguments = tuple(a if isinstance(a, jax.Array) else fresh_views(a) for a in arguments)
        if is_tracing():
            return nested(*arguments, **named)
        if jax.sharding.get_abstract_mesh().empty:
            return alone()(*arguments, **named)
        with jax.set_mesh(None):  # The user's mesh is not the one that we place work on.
            return alone()(*arguments, **named)

    return call
