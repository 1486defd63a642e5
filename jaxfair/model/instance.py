"""What the user said: who values what, and how likely each object is to turn out good."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfair.arrays import AnyArray, floating, is_traced
from jaxfair.errors import InputError
from jaxfair.model.any_of import Groups
from jaxfair.model.constraints import Constraints, Pairs
from jaxfair.model.copies import Copies
from jaxfair.model.limits import Limit
from jaxfair.model.lots import Lowering
from jaxfair.model.numbers import (
    checked_entitlements,
    checked_probs,
    checked_quality,
    checked_scenario_probs,
    named_weights,
    per_name,
)
from jaxfair.model.problem import Problem
from jaxfair.model.risk import Chances, Scenarios
from jaxfair.model.ties import checked_lots, refuse_infeasible
from jaxfair.model.welfare import Min, Welfare, resolve_welfare

_LEAVES = ("weights", "probs", "entitlements", "quality", "scenario_probs", "endowments")
_STATIC = ("agents", "objects", "_constraints", "_lots", "_copies")


class Instance:
    """An immutable division problem, and a pytree whose leaves are its numbers, in float64.

    Args:
        weights: `[n, l]` values of the objects to the agents, or `{agent: {object: weight}}`,
            where a missing weight is 0.
        probs: `[l]` chances that each object turns out good, or `{object: probability}`.
        agents, objects: names, for array input.
        entitlements: each agent's share. They are scaled to a mean of 1, and each utility is
            divided by its owner's before the welfare function applies.
        capacities: the most objects that each agent may get.
        forbidden: `(agent, object)` pairs that may not be matched.
        conflicts: pairs of objects of which at most one is allocated at all.
        bundle_conflicts: pairs of objects that one agent may not hold together.
        limits: budgets on the costs of what is allocated, each a `Limit`.
        endowments: what each agent already has. It adds to the bundle, before entitlements divide.
        required: `(agent, object)` pairs that every plan contains.
        all_of: groups of objects that count only if one agent holds all, and all are good.
        any_of: groups of attempts. Of those that an agent holds, only the best good one counts.
        copies: how many agents may have each object. All its copies share one fate. An allocation
            array then has a place for each copy, up to one for each agent.
    """

    weights: Float[AnyArray, "n l"]
    probs: Float[AnyArray, " l"]
    entitlements: Float[AnyArray, " n"] | None
    quality: Float[AnyArray, "s l"] | None
    scenario_probs: Float[AnyArray, " s"] | None
    endowments: Float[AnyArray, " n"] | None
    agents: tuple[str, ...]
    objects: tuple[str, ...]
    _constraints: Constraints
    _lots: Lowering
    _copies: Copies | None

    def __init__(
        self,
        weights: ArrayLike | Sequence[Any] | Mapping[Any, Any],
        probs: ArrayLike | Sequence[float] | Mapping[Any, float],
        agents: Iterable[str] | None = None,
        objects: Iterable[str] | None = None,
        *,
        entitlements: Any = None,
        capacities: Any = None,
        forbidden: Iterable[Any] | None = None,
        conflicts: Iterable[Any] | None = None,
        bundle_conflicts: Iterable[Any] | None = None,
        limits: Iterable[Limit] | None = None,
        endowments: Any = None,
        required: Iterable[Any] | None = None,
        all_of: Iterable[Iterable[Any]] | None = None,
        any_of: Iterable[Iterable[Any]] | None = None,
        copies: Any = None,
    ) -> None:
        if objects is None and isinstance(probs, Mapping) and isinstance(weights, Mapping):
            objects = probs
        table, who, what = named_weights(weights, agents, objects)
        constraints = Constraints.parse(
            who,
            what,
            capacities=capacities,
            forbidden=forbidden,
            conflicts=conflicts,
            bundle_conflicts=bundle_conflicts,
            limits=limits,
        )
        counts, is_endowed = Copies.parse(copies, who, what), endowments is not None
        places = tuple(map(len, counts.places)) if counts else (1,) * len(what.names)
        lots = checked_lots(who, what, places, is_endowed, required, all_of=all_of, any_of=any_of)
        refuse_infeasible(lots, _on_places(counts, constraints), who, what)
        if isinstance(endowments, Mapping):
            endowments = who.spread(endowments, "endowments", 0.0)
        if endowments is not None:
            endowments = per_name(endowments, who, "endowments", "endowment")
        vars(self).update(
            endowments=endowments,
            _lots=lots,
            _copies=counts,
            weights=table,
            probs=checked_probs(probs, what),
            entitlements=None if entitlements is None else checked_entitlements(entitlements, who),
            quality=None,
            scenario_probs=None,
            agents=who.names,
            objects=what.names,
            _constraints=constraints,
        )

    @classmethod
    def from_scenarios(
        cls,
        weights: Any,
        quality: Any,
        scenario_probs: Any = None,
        agents: Iterable[str] | None = None,
        objects: Iterable[str] | None = None,
        **options: Any,
    ) -> "Instance":
        """An instance whose objects' qualities, in 0..1, follow the rows of a table.

        `quality` is `[s, l]` or `{object: [s]}`. Rows are equally likely unless `scenario_probs`,
        which must sum to 1, says otherwise. `probs` then holds the mean qualities.
        `options` are the keyword arguments of `Instance`.
        """
        if isinstance(quality, Mapping) and objects is None:
            objects = quality
        table, who, what = named_weights(weights, agents, objects)
        rows = checked_quality(quality, what)
        chances = checked_scenario_probs(scenario_probs, len(rows))
        means = (chances[:, None] * rows).sum(axis=0)
        means = means if is_traced(means) else means.clip(0, 1)  # Clipping would halve a slope.
        plain = cls(table, means, who.names, what.names, **options)
        return replaced(plain, quality=rows, scenario_probs=chances)

    @property
    def n_agents(self) -> int:
        return len(self.agents)

    @property
    def n_objects(self) -> int:
        return len(self.objects)

    @property
    def capacities(self) -> tuple[int, ...] | None:
        return self._constraints.capacities

    @property
    def forbidden(self) -> Pairs:
        return self._constraints.forbidden

    @property
    def conflicts(self) -> Pairs:
        return self._constraints.conflicts

    @property
    def bundle_conflicts(self) -> Pairs:
        return self._constraints.bundle_conflicts

    @property
    def limits(self) -> tuple[Limit, ...]:
        return self._constraints.limits

    @property
    def required(self) -> Pairs:
        return self._lots.required

    @property
    def all_of(self) -> Groups:
        return self._lots.all_of

    @property
    def any_of(self) -> Groups:
        return self._lots.any_of

    @property
    def copies(self) -> tuple[int, ...] | None:
        return self._copies.counts if self._copies else None

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies and pickles are built afresh: read-only, and with nothing cached."""
        leaves, (agents, objects, *rules) = _flatten(self)
        return _unflatten, (
            (agents, objects, *(r if r is None else dataclasses.replace(r) for r in rules)),
            leaves,
        )

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"An Instance is immutable. Build a new one to change {name}.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        scenarios = "" if self.quality is None else f", {len(self.quality)} scenarios"
        return f"Instance({self.n_agents} agents, {self.n_objects} objects{scenarios})"


def _flatten(instance: Instance) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    fields = vars(instance)
    return tuple(fields[name] for name in _LEAVES), tuple(fields[name] for name in _STATIC)


def _unflatten(static: tuple[Any, ...], leaves: Iterable[object]) -> Instance:
    instance = object.__new__(Instance)
    vars(instance).update(zip(_LEAVES + _STATIC, (*map(_frozen, leaves), *static), strict=True))
    return instance


def _frozen(leaf: object) -> object:
    """An array that nobody else can write to, since what is cached depends on it."""
    if isinstance(leaf, np.ndarray) and (leaf.flags.writeable or not leaf.flags.owndata):
        leaf = np.array(leaf)
        leaf.flags.writeable = False
    return leaf


jax.tree_util.register_pytree_node(Instance, _flatten, _unflatten)


def replaced(instance: Instance, **changes: AnyArray) -> Instance:
    """A copy with some of the numbers changed, unchecked."""
    leaves, static = _flatten(instance)
    return _unflatten(static, map(changes.get, _LEAVES, leaves))


def checked_instance(instance: object) -> Instance:
    """One `Instance` with floating numbers, which are in float64 on the host unless traced."""
    if not isinstance(instance, Instance):
        raise InputError(
            f"Expected an Instance, not {type(instance).__name__}. "
            "Build one with jaxfair.Instance or jaxfair.load."
        )
    leaves = zip(_LEAVES, _flatten(instance)[0], (2, 1, 1, 2, 1, 1), strict=True)
    for name, leaf, rank in leaves:
        if leaf is not None and np.ndim(leaf) != rank:
            raise InputError(
                f"The instance's {name} have shape {np.shape(leaf)}, as if several instances were "
                "stacked. Map over them with jax.vmap, or pass one at a time."
            )
    numbers = jax.tree.leaves(instance)
    if all(isinstance(leaf, np.ndarray) and leaf.dtype == np.float64 for leaf in numbers):
        return instance
    return jax.tree.map(floating, instance)


def problem_of(instance: Instance, welfare: object = Min()) -> Problem:
    """The same object for each call on a plain instance, so that what is cached for it is found."""
    known = vars(instance).get("_problems", {}) if isinstance(instance, Instance) else {}
    numbers = instance if known else checked_instance(instance)
    chosen = resolve_welfare(welfare, numbers.n_agents)
    if chosen in known:
        return known[chosen]
    numbers = checked_instance(numbers)
    problem = dataclasses.replace(
        as_stated(numbers, chosen), constraints=constraints_on_places(numbers)
    )
    if lots := lowering_of(numbers):
        placed = dataclasses.replace(problem, raw_weights=numbers.weights[:, lots.sources])
        problem = lots.problem(placed, numbers.endowments)
    if not problem.is_traced:
        vars(instance)["_problems"] = dict(list(known.items())[-3:]) | {chosen: problem}
    return problem


def lowering_of(instance: object) -> Lowering:
    """Of an instance, or of a prepared evaluator."""
    return vars(instance)["_lots" if isinstance(instance, Instance) else "lots"]


def place_names(instance: Instance) -> list[str]:
    """The object at each place of an allocation array."""
    return [instance.objects[item] for item in lowering_of(instance).sources]


def constraints_on_places(instance: Instance) -> Constraints:
    return _on_places(vars(instance)["_copies"], vars(instance)["_constraints"])


def _on_places(copies: Copies | None, stated: Constraints) -> Constraints:
    return _spread(copies, stated) if copies else stated


_spread = functools.lru_cache(maxsize=4)(Copies.constraints)


def as_stated(instance: Instance, welfare: Welfare = Min()) -> Problem:  # noqa: B008
    """One column for each object, whatever lots they make."""
    numbers = checked_instance(instance)
    rows = numbers.quality, numbers.scenario_probs
    risk = Chances(numbers.probs) if numbers.quality is None else Scenarios(numbers.probs, *rows)
    constraints = vars(numbers)["_constraints"]
    return Problem(numbers.weights, numbers.entitlements, risk, welfare, constraints)


def to_search(instance: Instance, welfare: object = Min()) -> Problem:
    """With a weight of 0 wherever the agent cannot have the lot."""
    problem, lots = problem_of(instance, welfare).within_reach(), lowering_of(instance)
    return (
        dataclasses.replace(problem, raw_weights=problem.raw_weights * lots.reach())
        if lots.required
        else problem
    )
