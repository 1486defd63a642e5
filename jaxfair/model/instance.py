"""What the user said, checked: who values what, the risk, and what a plan must respect."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn, TypeAlias

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxfair.arrays import NumpyOrJax, floating
from jaxfair.errors import InputError
from jaxfair.model import numbers, terms
from jaxfair.model.any_of import Groups
from jaxfair.model.constraints import Constraints
from jaxfair.model.limits import Limit, Reference
from jaxfair.model.places import Pairs, Places
from jaxfair.model.risk import mean_qualities

Numbers: TypeAlias = ArrayLike | Sequence[Any] | Mapping[Any, Any]  # In order, or by name.

# The leaves of the pytree, each with its number of axes.
_LEAVES = {
    "weights": 2,
    "probs": 1,
    "entitlements": 1,
    "quality": 2,
    "scenario_probs": 1,
    "endowments": 1,
}
_CONSTRAINTS = ("capacities", "forbidden", "conflicts", "bundle_conflicts", "limits", "copies")
_STATIC = ("agents", "objects", *_CONSTRAINTS, "required", "all_of", "any_of")


class Instance:
    """An immutable division problem, and a pytree whose leaves are its numbers, in float64.

    It has an attribute for each argument. Agents and objects may be given by name or by index,
    and are held by index. What has a value for each of them is a list, or a dictionary by name.

    Args:
        weights: `[agents, objects]` values of the objects to the agents, or
            `{agent: {object: weight}}`, where a missing weight is 0.
        probs: each object's chance of turning out good, independently of the others.
        agents: the agents' names, for array input.
        objects: the objects' names, for array input.
        entitlements: each agent's share. They are scaled to a mean of 1, and each utility is
            divided by its owner's before the welfare function applies.
        capacities: the most objects that each agent may get.
        forbidden: `(agent, object)` pairs that may not be matched.
        conflicts: pairs of objects of which at most one is allocated at all.
        bundle_conflicts: pairs of objects that one agent may not hold together.
        limits: budgets and minimums on the costs of what is allocated, each a `Limit`.
        endowments: what each agent already has. It adds to the bundle, before entitlements divide.
        required: `(agent, object)` pairs that every plan contains.
        all_of: groups of objects that count only if one agent holds all, and all are good.
        any_of: groups of objects. Of the members that an agent holds, the best good one counts.
        copies: how many agents may have each object. Its copies are all good or all bad. An
            allocation array then has a place for each copy, up to one for each agent.

    >>> weights = {"Ana": {"x": 3, "y": 1}, "Bo": {"y": 5}}
    >>> instance = Instance(weights, {"x": 0.9, "y": 0.4}, forbidden=[("Ana", "y")])
    >>> instance.weights.tolist(), instance.forbidden
    ([[3.0, 1.0], [0.0, 5.0]], ((0, 1),))
    """

    weights: Float[NumpyOrJax, "agents objects"]
    probs: Float[NumpyOrJax, " objects"]
    entitlements: Float[NumpyOrJax, " agents"] | None
    quality: Float[NumpyOrJax, "states objects"] | None
    scenario_probs: Float[NumpyOrJax, " states"] | None
    endowments: Float[NumpyOrJax, " agents"] | None
    agents: tuple[str, ...]
    objects: tuple[str, ...]
    capacities: tuple[int, ...] | None
    forbidden: Pairs
    conflicts: Pairs
    bundle_conflicts: Pairs
    limits: tuple[Limit, ...]
    copies: tuple[int, ...] | None
    required: Pairs
    all_of: Groups
    any_of: Groups

    def __init__(
        self,
        weights: Numbers,
        probs: Numbers,
        agents: Iterable[str] | None = None,
        objects: Iterable[str] | None = None,
        *,
        entitlements: Numbers | None = None,
        capacities: Numbers | None = None,
        forbidden: Iterable[Iterable[Reference]] | None = None,
        conflicts: Iterable[Iterable[Reference]] | None = None,
        bundle_conflicts: Iterable[Iterable[Reference]] | None = None,
        limits: Iterable[Limit] | None = None,
        endowments: Numbers | None = None,
        required: Iterable[Iterable[Reference]] | None = None,
        all_of: Iterable[Iterable[Reference]] | None = None,
        any_of: Iterable[Iterable[Reference]] | None = None,
        copies: Numbers | None = None,
    ) -> None:
        if objects is None and isinstance(probs, Mapping) and isinstance(weights, Mapping):
            objects = probs
        table, who, what = numbers.named_weights(weights, agents, objects)
        grouped: set[int] = set()
        vars(self).update(
            weights=table,
            agents=who.names,
            objects=what.names,
            capacities=terms.checked_capacities(capacities, who, len(what.names)),
            forbidden=terms.checked_pairs("forbidden", forbidden, who, what),
            conflicts=terms.checked_conflicts("conflicts", conflicts, what),
            bundle_conflicts=terms.checked_conflicts("bundle_conflicts", bundle_conflicts, what),
            limits=terms.checked_limits(limits, who, what),
            copies=terms.checked_copies(copies, what),
            required=terms.checked_pairs("required", required, who, what),
            all_of=terms.checked_groups("all_of", all_of, what, grouped),
            any_of=terms.checked_groups("any_of", any_of, what, grouped),
            endowments=numbers.checked_endowments(endowments, who),
            probs=numbers.checked_probs(probs, what),
            entitlements=numbers.checked_entitlements(entitlements, who),
            quality=None,
            scenario_probs=None,
        )
        if self.required or self.copies:  # Copies can also make too many conflicts.
            terms.check_required(self.required, self.all_of, constraints_of(self), who, what)

    @classmethod
    def from_scenarios(
        cls,
        weights: Numbers,
        quality: Numbers,
        scenario_probs: Numbers | None = None,
        agents: Iterable[str] | None = None,
        objects: Iterable[str] | None = None,
        **options: Any,
    ) -> "Instance":
        """An instance whose objects turn out together, as in one of the given scenarios.

        Args:
            weights: as for `Instance`.
            quality: `[scenarios, objects]` qualities from 0 to 1, or `{object: qualities}`. An
                object is worth its weight times its quality.
            scenario_probs: the scenarios' chances, which must sum to 1. By default they are equal.
            agents: the agents' names, for array input.
            objects: the objects' names, for array input.
            **options: the keyword arguments of `Instance`.

        Returns:
            An instance whose `probs` are the mean qualities.

        >>> instance = Instance.from_scenarios([[3, 1], [2, 2]], [[1, 0], [1, 0.5]])
        >>> instance, instance.probs.tolist()
        (Instance(2 agents, 2 objects, 2 scenarios), [1.0, 0.25])
        """
        if isinstance(quality, Mapping) and objects is None:
            objects = quality
        table, who, what = numbers.named_weights(weights, agents, objects)
        qualities = numbers.checked_quality(quality, what)
        chances = numbers.checked_scenario_probs(scenario_probs, len(qualities))
        plain = cls(table, mean_qualities(qualities, chances), who.names, what.names, **options)
        return replaced(plain, quality=qualities, scenario_probs=chances)

    @property
    def n_agents(self) -> int:
        return len(self.agents)

    @property
    def n_objects(self) -> int:
        return len(self.objects)

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies and pickles are rebuilt as pytrees are, so that their arrays are read-only."""
        leaves, static = _flatten(self)
        return _unflatten, (static, leaves)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"An Instance is immutable. Build a new one to change {name}.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        scenarios = "" if self.quality is None else f", {len(self.quality)} scenarios"
        return f"Instance({self.n_agents} agents, {self.n_objects} objects{scenarios})"


def _flatten(instance: Instance) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    fields = vars(instance)
    return tuple([fields[name] for name in _LEAVES]), tuple([fields[name] for name in _STATIC])


def _unflatten(static: tuple[Any, ...], leaves: Iterable[object]) -> Instance:
    instance = object.__new__(Instance)
    vars(instance).update(zip((*_LEAVES, *_STATIC), (*map(_frozen, leaves), *static), strict=True))
    return instance


def _frozen(leaf: object) -> object:
    """An array that nobody else can write to, since what is cached depends on it."""
    if isinstance(leaf, np.ndarray) and (leaf.flags.writeable or not leaf.flags.owndata):
        leaf = np.array(leaf)
        leaf.flags.writeable = False
    return leaf


jax.tree_util.register_pytree_node(Instance, _flatten, _unflatten)


def replaced(instance: Instance, **changes: NumpyOrJax) -> Instance:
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
    for name, rank in _LEAVES.items():
        if (leaf := getattr(instance, name)) is not None and np.ndim(leaf) != rank:
            raise InputError(
                f"The instance's {name} have shape {np.shape(leaf)}, as if several instances were "
                "stacked. Map over them with jax.vmap, or pass one at a time."
            )
    leaves = jax.tree.leaves(instance)
    if all(isinstance(leaf, np.ndarray) and leaf.dtype == np.float64 for leaf in leaves):
        return instance
    return jax.tree.map(floating, instance)


def constraints_of(instance: Instance) -> Constraints:
    """The instance's constraints. Instances that state the same share them, and their matrix."""
    places = Places.of(instance.n_agents, instance.n_objects, instance.copies)
    return _shared_constraints(places, *(getattr(instance, name) for name in _CONSTRAINTS))


_shared_constraints = functools.lru_cache(maxsize=4)(Constraints)
