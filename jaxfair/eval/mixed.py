"""`ucm`, the paper's mixed utility, which lies between the ex-ante and the ex-post value.

Some objects stay random, and the others count their mean. There are two ways to evaluate that. One
sums over the states of the random objects. The other builds the *averaged problem*, in which the
others are certain and weigh their mean, and takes its exact `ucp`.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Integer

from jaxfair.arrays import Allocations, NumpyOrJax, Vector, is_traced, namespace
from jaxfair.checks import Names, is_sequence, one_of, whole_number
from jaxfair.errors import InputError
from jaxfair.eval.arguments import Call, traced
from jaxfair.eval.batches.cache import cached
from jaxfair.eval.batches.derivatives import exact_values
from jaxfair.eval.batches.plain import Scorer
from jaxfair.eval.batches.traced import differentiable
from jaxfair.eval.choices import MOST_STATE_OBJECTS, states_choice
from jaxfair.eval.evaluators import plan_for_trace
from jaxfair.eval.kernels.base import Tile
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import lowering_of
from jaxfair.model.problem import Problem
from jaxfair.runtime.compiling import standard_rules

RULES = ("variance", "probable")  # The ways to choose the random objects.
_FEW_RANDOM = 16  # Up to this many random objects, their states beat the averaged problem.

Chosen = Integer[NumpyOrJax, " _"]  # Numbers of columns. They are traced if a rule read tracers.


def ucm(
    instance: Instance,
    allocations: Any,
    ex_post: Iterable[int | str] | None = None,
    *,
    size: int | None = None,
    rule: str = "variance",
    welfare: Any = "min",
    devices: Any = None,
) -> Float[Array, "*batch"]:
    """The mixed value: some objects stay random, and the others count their mean.

    For the set `S` of random objects it is `E[W(E[U | S])]`, the expected welfare of the expected
    utilities given how `S` turns out. That is `uca` if `S` is empty, and `ucp` if it holds every
    object. For a concave welfare, `uca >= ucm >= ucp`. Under scenarios too, the other objects count
    their mean given the qualities of `S`.

    An `all_of` group counts as one object: naming one of its members makes all of it random.

    Args:
        instance: An `Instance`.
        allocations: As for `ucp`.
        ex_post: The random objects, by name or number. Give either this or `size`.
        size: How many objects stay random. `rule` chooses them.
        rule: `"variance"` takes the objects whose worth varies most, summed over the agents.
            `"probable"` takes the likeliest to be good, as the paper does.
        welfare: As for `ucp`.
        devices: As for `ucp`.

    Returns:
        The values, as a JAX array in the shape of the batch.

    >>> import jaxfair as jf
    >>> paper = jf.Instance([[10, 2, 4, 7], [3, 8, 4, 10]], [0.8, 0.5, 0.5, 0.2])
    >>> print(f"{jf.ucm(paper, [1, 0, 0, 1], ex_post=['object3']):.2f}")
    2.52
    """
    call = Call.of(instance, allocations, welfare, devices)
    problem = call.problem
    if (ex_post is None) == (size is None):
        raise InputError("Give either ex_post, the objects left random, or size, their number.")
    columns = lowering_of(instance).columns
    if ex_post is None:
        size = whole_number("size", size, 0, instance.n_objects)
        random = mixed_set(problem, size, rule, np.unique(columns))
    else:
        random = np.unique(columns[_named_objects(instance, ex_post)])
    if _goes_by_states(problem, random):
        if call.is_traced:
            return traced(_by_states, call.batch, problem.without_constraints(), random)
        return call.plainly(states_choice(problem, random))
    if call.is_traced:
        return traced(exact_values, call.batch, plan_for_trace(_averaged(problem, random)))
    values = call.on_host(lambda scorer, some: mixed_values(scorer, some, random), random)
    return call.batch.shaped(values)


def mixed_values(scorer: Scorer, allocations: Allocations, random: Chosen) -> Vector:
    """`ucm` on the host, for the scorer's problem with these columns left random."""
    problem = scorer.problem
    if _goes_by_states(problem, random):
        return scorer.run(states_choice(problem, random), allocations)
    averaged = cached(problem, ("mixed", *random), lambda: _averaged(problem, random))
    return Scorer(averaged, scorer.where, scorer.check, double=scorer.double).exact(allocations)


@standard_rules()
def mixed_set(problem: Problem, size: int, rule: Any, among: Chosen | None = None) -> Chosen:
    """The `size` columns that a rule leaves random, in ascending order.

    They are taken from `among`, which by default has one column for each event.
    """
    merit = problem.probs
    if one_of("rule", rule, RULES) == "variance":
        top = problem.weights.max()  # Dividing by it keeps the squares from overflowing.
        merit = problem.risk.variances * ((problem.weights / (top + (top == 0))) ** 2).sum(axis=0)
    xp = namespace(merit)
    candidates = xp.asarray(problem.risk.random if among is None else among)
    return xp.sort(candidates[xp.argsort(-merit[candidates], stable=True)[:size]])


def _named_objects(instance: Instance, ex_post: Any) -> Integer[np.ndarray, " _"]:
    if is_traced(ex_post):
        raise InputError("ex_post is traced. Give it as a constant, or give size.")
    if not is_sequence(ex_post):
        raise InputError(f"ex_post is {ex_post!r}. Give a list of objects, or use size=.")
    objects = Names("object", instance.objects)
    entries = ex_post.tolist() if hasattr(ex_post, "tolist") else ex_post
    return np.array([objects.index(entry, "ex_post") for entry in entries], int)


def _goes_by_states(problem: Problem, random: Chosen) -> bool:
    """Whether to sum over the random columns' states, and not to use the averaged problem."""
    risk = problem.risk
    if not problem.any_of:
        most = _FEW_RANDOM if risk.is_independent else MOST_STATE_OBJECTS
        return risk.scenarios is None and len(random) <= most
    if risk.scenarios or is_traced(random) or len(random) <= _FEW_RANDOM:
        return True
    # The best member's mean is not the best of the members' means, so none may be averaged.
    return bool((risk.bits(random)[problem.any_of.sizes > 1] < 0).any())


def _by_states(problem: Problem, random: Chosen, allocations: Tile) -> Float[Array, " batch"]:
    return differentiable(states_choice(problem, random).build(), allocations)


@standard_rules()
def _averaged(problem: Problem, random: Chosen) -> Problem:
    factors, risk = problem.risk.mixed(problem.risk.bits(random) >= 0)
    return problem.with_weights(problem.weights * factors).with_risk(risk)
