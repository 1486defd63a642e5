"""The exact evaluators, ex ante and ex post."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxfair.arrays import default_float, pytree, static
from jaxfair.checks import Names, one_of
from jaxfair.errors import UnsupportedError
from jaxfair.eval.allocations import Batch
from jaxfair.eval.arguments import Call, traced
from jaxfair.eval.batches.derivatives import exact_values
from jaxfair.eval.batches.traced import differentiable
from jaxfair.eval.kernels.base import Tile
from jaxfair.eval.planner import METHODS, Planner, expected_step
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import Lowering, lowering_of, problem_of
from jaxfair.model.numbers import checked_probs
from jaxfair.model.problem import Problem
from jaxfair.model.risk import Chances


def uca(
    instance: Instance, allocations: Any, *, welfare: Any = "min", devices: Any = None
) -> Float[Array, "*batch"]:
    """The ex-ante value: the welfare of the expected utilities, `min_a E[U[a]]` by default."""
    call = Call.of(instance, allocations, welfare, devices)
    if call.is_traced:
        return traced(ex_ante_values, call.batch, call.problem.without_constraints())
    return call.plainly(expected_step(call.problem))


def ex_ante_values(problem: Problem, rows: Tile) -> Float[Array, " b"]:
    return differentiable(expected_step(problem).build(), rows)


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
        return traced(exact_values, call.batch, plan_for_trace(call.problem, method))
    return call.plainly(method=method)


def plan_for_trace(problem: Problem, method: str = "auto") -> Planner:
    return Planner.of(problem, method, double=default_float() == np.float64)


@pytree
class Evaluator:
    """`ucp` as a pure function, and a pytree that can be an argument of `jit`. See `prepare`."""

    planner: Planner
    agents: tuple[str, ...] = static()
    objects: tuple[str, ...] = static()
    lots: Lowering = static()

    def __call__(self, allocations: Any, probs: Any = None) -> Float[Array, "*batch"]:
        """The values, under `probs` in place of the instance's own if given."""
        planner = self.planner
        if probs is not None:
            if planner.problem.risk.scenarios:
                raise UnsupportedError(
                    "An instance with scenarios has no probs to replace. Build it inside your "
                    "function."
                )
            risk = self.lots.risk(Chances(checked_probs(probs, Names("object", self.objects))))
            planner = dataclasses.replace(planner, problem=planner.problem.with_risk(risk))
        return traced(exact_values, Batch(self, allocations).lowered(), planner)


def prepare(instance: Instance, *, method: str = "auto", welfare: Any = "min") -> Evaluator:
    """An exact evaluator whose kernels are chosen once, for use under `jit`, `vmap` and `grad`.

    >>> evaluate = prepare(Instance([[10, 2], [3, 8]], [0.8, 0.5]))
    >>> import jax
    >>> print(f"{jax.grad(lambda chance: evaluate([0, 1], [0.8, chance]))(0.5):.1f}")
    6.4
    """
    problem, method = problem_of(instance, welfare), one_of("method", method, METHODS)
    # The chances may be replaced, so the plan must not lean on any that is 0 or 1.
    neutral = (
        problem if problem.risk.scenarios else problem.with_probs(np.full(problem.n_objects, 0.5))
    )
    planner = plan_for_trace(neutral, method)
    planner = dataclasses.replace(planner, problem=planner.problem.with_risk(problem.risk))
    return Evaluator(planner, instance.agents, instance.objects, lowering_of(instance))
