"""The one way in which our code is compiled, whatever the user's settings are."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax

from jaxfair.arrays import fresh_views, is_tracing
from jaxfair.runtime.forks import refuse_if_forked

MOST_PROGRAMS = 64  # Are kept compiled, at up to about 8 MB each. The least recently used goes.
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
    numbers, names = (_as_tuple(settings.get(f"static_arg{kind}")) for kind in ("nums", "names"))

    def build(is_nested: bool) -> Any:
        options = None if is_nested else compiler_options(tuned)
        return jax.jit(standard_rules()(function), compiler_options=options, **settings)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        refuse_if_forked()
        leaves, structure = jax.tree.flatten((arguments, named))
        shapes = tuple([getattr(leaf, "shape", None) for leaf in leaves])
        static = *(arguments[number : number + 1] for number in numbers), *map(named.get, names)
        program = _program(build, is_nested := is_tracing(), (structure, shapes, static))
        arguments = tuple(a if isinstance(a, jax.Array) else fresh_views(a) for a in arguments)
        if is_nested or jax.sharding.get_abstract_mesh().empty:
            return program(*arguments, **named)
        with jax.set_mesh(None):  # The user's mesh is not the one that we place work on.
            return program(*arguments, **named)

    return call


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _program(build: Callable[[bool], Any], is_nested: bool, signature: Hashable) -> Any:
    """A jitted function for one signature alone, since JAX frees code only with its function."""
    return build(is_nested)


def _as_tuple(setting: Any) -> tuple[Any, ...]:
    if setting is None:
        return ()
    return tuple(setting) if isinstance(setting, list | tuple) else (setting,)
