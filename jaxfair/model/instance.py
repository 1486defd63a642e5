"""What the user said: who values what, and how likely each object is to turn out good."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfair.arrays import AnyArray, floating, is_traced
from jaxfair.checks import Names, as_table, checked_names, checked_numbers
from jaxfair.errors import InputError
from jaxfair.model.constraints import Constraints, Pairs
from jaxfair.model.limits import Limit
from jaxfair.model.problem import Problem
from jaxfair.model.risk import Chances, Scenarios
from jaxfair.model.welfare import Min, resolve_welfare
from jaxfair.text import listing, quoted

_LEAVES = ("weights", "probs", "entitlements", "quality", "scenario_probs")
_STATIC = ("agents", "objects", "_constraints")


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
    """

    weights: Float[AnyArray, "n l"]
    probs: Float[AnyArray, " l"]
    entitlements: Float[AnyArray, " n"] | None
    quality: Float[AnyArray, "s l"] | None
    scenario_probs: Float[AnyArray, " s"] | None
    agents: tuple[str, ...]
    objects: tuple[str, ...]
    _constraints: Constraints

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
    ) -> None:
        if objects is None and isinstance(probs, Mapping) and isinstance(weights, Mapping):
            objects = probs
        table, who, what = _named_weights(weights, agents, objects)
        constraints = Constraints.parse(
            who,
            what,
            capacities=capacities,
            forbidden=forbidden,
            conflicts=conflicts,
            bundle_conflicts=bundle_conflicts,
            limits=limits,
        )
        vars(self).update(
            weights=table,
            probs=checked_probs(probs, what),
            entitlements=None if entitlements is None else _entitlements(entitlements, who),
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
        table, who, what = _named_weights(weights, agents, objects)
        rows = _quality(quality, what)
        chances = _scenario_probs(scenario_probs, len(rows))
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

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies and pickles are built afresh: read-only, and with nothing cached."""
        leaves, (agents, objects, constraints) = _flatten(self)
        return _unflatten, ((agents, objects, dataclasses.replace(constraints)), leaves)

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
    leaves = zip(_LEAVES, _flatten(instance)[0], (2, 1, 1, 2, 1), strict=True)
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
    rows = numbers.quality, numbers.scenario_probs
    risk = Chances(numbers.probs) if numbers.quality is None else Scenarios(numbers.probs, *rows)
    problem = Problem(
        numbers.weights, numbers.entitlements, risk, chosen, vars(numbers)["_constraints"]
    )
    if not problem.is_traced:
        vars(instance)["_problems"] = dict(list(known.items())[-3:]) | {chosen: problem}
    return problem


def _named_weights(weights: Any, agents: Any, objects: Any) -> tuple[Any, Names, Names]:
    agents, objects = (None if names is None else list(names) for names in (agents, objects))
    if isinstance(weights, Mapping):
        agents = list(weights) if agents is None else agents
        weights, objects = _weights_from_mapping(weights, agents, objects)
    table = as_table(weights, "weights", ("agents", "objects"))
    who = Names("agent", checked_names("agent", agents, table.shape[0]))
    what = Names("object", checked_names("object", objects, table.shape[1]))

    def describe(agent: int, item: int) -> str:
        name, thing = quoted(who.names[agent]), quoted(what.names[item])
        return f"The weight of agent {name} for object {thing}"

    return checked_numbers(table, describe), who, what


def _weights_from_mapping(weights: Mapping[Any, Any], agents: Any, objects: Any) -> tuple[Any, Any]:
    named_rows = [row for row in weights.values() if isinstance(row, Mapping)]
    wanted = list(dict.fromkeys(str(name) for row in named_rows for name in row))
    if objects is None and not named_rows:
        return Names("agent", [str(name) for name in agents]).spread(weights, "weights", []), None
    what = Names("object", wanted if objects is None else [str(name) for name in objects])
    if unknown := sorted(set(wanted) - set(what.names)):
        raise InputError(f"The weights name {listing(unknown)}, with no probability. Give one.")
    rows = Names("agent", [str(name) for name in agents]).spread(weights, "weights", {})
    table = [
        what.spread(row, f"The weights of agent {quoted(agent)}", 0.0)
        for agent, row in zip(agents, rows, strict=True)
    ]
    return table, what.names


def _per_name(given: object, names: Names, argument: str, noun: str, **limits: Any) -> AnyArray:
    if isinstance(given, Mapping):
        given = names.spread(given, argument, "missing")
    table = as_table(given, argument, (f"{names.kind}s",))
    if len(table) != len(names.names):
        raise InputError(
            f"{argument} has shape {table.shape}, but the weights have "
            f"{len(names.names)} {names.kind}s. Give one {noun} for each."
        )
    return checked_numbers(
        table, lambda at: f"The {noun} of {names.kind} {quoted(names.names[at])}", **limits
    )


def checked_probs(given: object, objects: Names) -> AnyArray:
    return _per_name(given, objects, "probs", "probability", most=1)


def _entitlements(given: object, agents: Names) -> AnyArray:
    shares = _per_name(given, agents, "entitlements", "entitlement", positive=True)
    if not is_traced(shares) and abs(shares.mean() - 1) < 1e-14 and np.ptp(shares) > 0:
        return shares  # Already scaled: a saved instance reads back bit for bit.
    shares = shares / shares.max()  # Equal shares become exactly 1.
    return checked_numbers(shares / shares.mean(), lambda _: "An entitlement", positive=True)


def _quality(given: object, objects: Names) -> AnyArray:
    if isinstance(given, Mapping):
        given = as_table(objects.spread(given, "quality", []), "quality", ("objects", "rows")).T
    rows = as_table(given, "quality", ("scenarios", "objects"))
    if rows.shape[1] != len(objects.names):
        raise InputError(
            f"quality has shape {rows.shape}, but the weights have "
            f"{len(objects.names)} objects. Give one column for each."
        )

    def describe(row: int, item: int) -> str:
        return f"The quality of object {quoted(objects.names[item])} in scenario {row}"

    return checked_numbers(rows, describe, most=1)


def _scenario_probs(given: object, count: int) -> AnyArray:
    given = np.full(count, 1 / count) if given is None else given
    table = as_table(given, "scenario_probs", ("scenarios",))
    if len(table) != count:
        raise InputError(f"scenario_probs has {len(table)} entries for {count} rows. Give {count}.")
    chances = checked_numbers(table, lambda row: f"The probability of scenario {row}", most=1)
    if is_traced(chances) or abs(chances.sum() - 1) < 1e-12:
        return chances
    if abs(chances.sum() - 1) > 1e-4:
        raise InputError(
            f"The probabilities of the scenarios sum to {chances.sum():g}. Scale them to sum to 1."
        )
    return checked_numbers(chances / chances.sum(), str)
