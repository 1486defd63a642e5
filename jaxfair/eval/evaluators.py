"""The exact evaluators: `uca` ex ante, and `ucp` and `prepare` ex post.

`U[a]` is agent `a`'s utility: the sum of weight × quality over the objects that it holds, divided
by its entitlement. `W` is the welfare function. Evaluators ignore an instance's constraints.

Each evaluator checks its arguments into a `Call`, and then takes one of two paths. Under `jit`,
`vmap` or `grad` it adds its kernels to the caller's trace. Otherwise it runs them from the host.
"""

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
from jaxfair.eval.choices import expected_choice
from jaxfair.eval.kernels.base import Tile
from jaxfair.eval.planner import METHODS, Planner
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import Lowering, lowering_of, problem_of
from jaxfair.model.numbers import checked_probs
from jaxfair.model.problem import Problem
from jaxfair.model.risk import Chances


def uca(
    instance: Instance, allocations: Any, *, welfare: Any = "min", devices: Any = None
) -> Float[Array, "*batch"]:
    """The ex-ante value: the welfare of the expected utilities.

    It is `W(E[U[0]], ..., E[U[n-1]])`, and by default `min_a E[U[a]]`.

    Args:
        instance: An `Instance`.
        allocations: Integers whose last axis gives each object's agent, or -1 for no one. Any
            other axes are the batch. One allocation may also be `{agent: objects}`.
        welfare: `"min"`, `"sum"`, `"nash"`, a `PowerMean` or an `OWA`.
        devices: The JAX devices, or the `Cluster`, to spread the batch over.

    Returns:
        The values, as a JAX array in the shape of the batch.

    >>> import jaxfair as jf
    >>> paper = jf.Instance([[10, 2, 4, 7], [3, 8, 4, 10]], [0.8, 0.5, 0.5, 0.2])
    >>> print(f"{jf.uca(paper, [1, 0, 0, 1]):.2f}")
    3.00
    """
    call = Call.of(instance, allocations, welfare, devices)
    if call.is_traced:
        return traced(_ex_ante_values, call.batch, call.problem.without_constraints())
    return call.plainly(expected_choice(call.problem))


def _ex_ante_values(problem: Problem, allocations: Tile) -> Float[Array, " batch"]:
    return differentiable(expected_choice(problem).build(), allocations)


def ucp(
    instance: Instance,
    allocations: Any,
    method: str = "auto",
    *,
    welfare: Any = "min",
    devices: Any = None,
) -> Float[Array, "*batch"]:
    """The exact ex-post value: the expected welfare once the objects have turned out.

    It is `E[W(U[0], ..., U[n-1])]`, and by default `E[min_a U[a]]`.

    Args:
        instance: An `Instance`.
        allocations: Integers whose last axis gives each object's agent, or -1 for no one. Any
            other axes are the batch. One allocation may also be `{agent: objects}`.
        method: `"auto"` picks the fastest exact kernel. `"states"` sums over all the
            `2 ** n_objects` states.
        welfare: `"min"`, `"sum"`, `"nash"`, a `PowerMean` or an `OWA`.
        devices: The JAX devices, or the `Cluster`, to spread the batch over.

    Returns:
        The values, as a JAX array in the shape of the batch. A traced call cannot raise, so there
        an allocation that names an unknown agent gives NaN.

    Raises:
        TooLargeError: If no exact kernel fits. Use `ucp_bounds` or `monte_carlo` then.

    >>> import jaxfair as jf
    >>> paper = jf.Instance([[10, 2, 4, 7], [3, 8, 4, 10]], [0.8, 0.5, 0.5, 0.2])
    >>> print(f"{jf.ucp(paper, [1, 0, 0, 1]):.2f}")
    1.88
    """
    call = Call.of(instance, allocations, welfare, devices)
    one_of("method", method, METHODS)
    if call.is_traced:
        return traced(exact_values, call.batch, plan_for_trace(call.problem, method))
    return call.plainly(method=method)


def plan_for_trace(problem: Problem, method: str = "auto") -> Planner:
    """The choice of exact kernels, at the precision of the caller's trace."""
    return Planner.of(problem, method, double=default_float() == np.float64)


@pytree
class Evaluator:
    """`ucp` for one instance, as a pure function. `prepare` makes one.

    It is a pytree too, so it can be an argument of a jitted function.
    """

    planner: Planner
    agents: tuple[str, ...] = static()
    objects: tuple[str, ...] = static()
    lowering: Lowering = static()

    def __call__(self, allocations: Any, probs: Any = None) -> Float[Array, "*batch"]:
        """The exact ex-post values.

        Args:
            allocations: As for `ucp`.
            probs: Each object's chance of being good, in place of the instance's own. An instance
                with scenarios has none to replace.

        Returns:
            The values, as a JAX array in the shape of the batch.

        >>> import jaxfair as jf
        >>> evaluate = jf.prepare(jf.Instance([[10, 2], [3, 8]], [0.8, 0.5]))
        >>> print(f"{evaluate([0, 1], probs=[1.0, 0.5]):.1f}")
        4.0
        """
        planner = self.planner
        if probs is not None:
            if planner.problem.risk.scenarios:
                raise UnsupportedError(
                    "An instance with scenarios has no probs to replace. Build it inside your "
                    "function."
                )
            risk = self.lowering.risk(Chances(checked_probs(probs, Names("object", self.objects))))
            planner = dataclasses.replace(planner, problem=planner.problem.with_risk(risk))
        return traced(exact_values, Batch(self, allocations).lowered(), planner)


def prepare(instance: Instance, *, method: str = "auto", welfare: Any = "min") -> Evaluator:
    """An exact ex-post evaluator whose kernels are chosen once, for `jit`, `vmap` and `grad`.

    Args:
        instance: An `Instance`.
        method: As for `ucp`.
        welfare: As for `ucp`.

    Returns:
        A pure function `evaluate(allocations, probs=None)`, which is also a pytree.

    >>> import jax, jaxfair as jf
    >>> evaluate = jf.prepare(jf.Instance([[10, 2], [3, 8]], [0.8, 0.5]))
    >>> print(f"{jax.grad(lambda chance: evaluate([0, 1], [0.8, chance]))(0.5):.1f}")
    6.4
    """
    problem = neutral = problem_of(instance, welfare)
    if not problem.risk.scenarios:
        # The chances may be replaced, so the choice must not rely on any that is 0 or 1.
        neutral = problem.with_probs(np.full(problem.n_objects, 0.5))
    planner = plan_for_trace(neutral, one_of("method", method, METHODS))
    planner = dataclasses.replace(planner, problem=planner.problem.with_risk(problem.risk))
    return Evaluator(planner, instance.agents, instance.objects, lowering_of(instance))
