"""The mixed utility, between ex ante and ex post."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxfair.arrays import Allocations, AnyArray, Vector, is_traced, namespace
from jaxfair.checks import Names, is_sequence, one_of, whole_number
from jaxfair.errors import InputError
from jaxfair.eval.arguments import Call, traced
from jaxfair.eval.batches.cache import cached
from jaxfair.eval.batches.derivatives import exact_values
from jaxfair.eval.batches.plain import Scorer
from jaxfair.eval.batches.traced import differentiable
from jaxfair.eval.evaluators import plan_for_trace
from jaxfair.eval.kernels.base import Tile
from jaxfair.eval.planner import MOST_STATE_OBJECTS, states_step
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import lowering_of
from jaxfair.model.problem import Problem
from jaxfair.runtime.compiling import standard_rules

RULES = ("variance", "probable")
_MOST_MIXED_STATE_OBJECTS = 16
Objects = Int[AnyArray, " k"]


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
    """The mixed value: some objects stay random, and the rest count their expected weight.

    Name the random objects in `ex_post`, or give their number as `size`. The `rule` then takes
    those of largest variance (`"variance"`) or, as the paper does, the most `"probable"`.
    Under scenarios the rest count their mean given the random objects' qualities, which keeps
    `uca >= ucm >= ucp`.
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
    if call.is_traced and _suits_states(problem, random):
        return traced(_by_states, call.batch, problem.without_constraints(), random)
    if call.is_traced:
        return traced(exact_values, call.batch, plan_for_trace(_mixed(problem, random)))
    if _suits_states(problem, random):
        return call.plainly(states_step(problem, random))
    values = call.on_host(lambda scorer, rows: mixed_values(scorer, rows, random), random)
    return call.batch.shaped(values)


def mixed_values(scorer: Scorer, rows: Allocations, random: Objects) -> Vector:
    problem = scorer.problem
    if _suits_states(problem, random):
        return scorer.run(states_step(problem, random), rows)
    mixed = cached(problem, ("mixed", *random), lambda: _mixed(problem, random))
    return Scorer(mixed, scorer.where, scorer.check, double=scorer.double).exact(rows)


@standard_rules()
def mixed_set(problem: Problem, size: int, rule: str, among: Objects | None = None) -> Objects:
    """The objects that a rule leaves random, of those `among`, in ascending order."""
    merit, top = problem.probs, problem.weights.max()
    if one_of("rule", rule, RULES) == "variance":
        merit = problem.risk.variances * ((problem.weights / (top + (top == 0))) ** 2).sum(axis=0)
    xp = namespace(merit)
    among = xp.asarray(problem.risk.random if among is None else among)
    return xp.sort(among[xp.argsort(-merit[among], stable=True)[:size]])


def _named_objects(instance: Instance, ex_post: Any) -> Objects:
    if is_traced(ex_post):
        raise InputError("ex_post is traced. Give it as a constant, or give size.")
    if not is_sequence(ex_post):
        raise InputError(f"ex_post is {ex_post!r}. Give a list of objects, or use size=.")
    objects = Names("object", instance.objects)
    entries = ex_post.tolist() if hasattr(ex_post, "tolist") else ex_post
    return np.array([objects.index(entry, "ex_post") for entry in entries], int)


def _suits_states(problem: Problem, random: Objects) -> bool:
    """Otherwise the objects that are not random get their mean as a weight, which needs a sum."""
    if problem.any_of:
        return not _keeps_groups_random(problem, random)
    most = _MOST_MIXED_STATE_OBJECTS if problem.risk.is_independent else MOST_STATE_OBJECTS
    return problem.risk.scenarios is None and len(random) <= most


def _keeps_groups_random(problem: Problem, random: Objects) -> bool:
    if problem.risk.scenarios or is_traced(random) or len(random) <= _MOST_MIXED_STATE_OBJECTS:
        return False
    return bool((problem.risk.bits(random)[problem.any_of.sizes > 1] >= 0).all())


def _by_states(problem: Problem, random: Objects, rows: Tile) -> Array:
    return differentiable(states_step(problem, random).build(), rows)


@standard_rules()
def _mixed(problem: Problem, random: Objects) -> Problem:
    factors, risk = problem.risk.mixed(problem.risk.bits(random) >= 0)
    return problem.with_weights(problem.weights * factors).with_risk(risk)
