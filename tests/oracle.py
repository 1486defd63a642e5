"""The definitions, written out in float64 NumPy. Nothing here shares code with the package."""

import itertools
import types

import numpy as np

import jaxfair as jf


def combine(utilities, welfare):
    """Agents are on the last axis."""
    if isinstance(welfare, jf.OWA):
        return np.sort(utilities, axis=-1) @ np.array(welfare.weights)
    if isinstance(welfare, jf.PowerMean):
        with np.errstate(divide="ignore"):
            return np.mean(utilities**welfare.q, axis=-1) ** (1 / welfare.q)
    if welfare == "nash":
        return np.prod(utilities ** (1 / utilities.shape[-1]), axis=-1)
    return {"min": np.min, "sum": np.sum}[welfare](utilities, axis=-1)


def states(instance):
    if instance.quality is not None:
        return instance.quality, instance.scenario_probs
    good = (np.arange(2**instance.n_objects)[:, None] >> np.arange(instance.n_objects)) % 2
    return good.astype(float), np.where(good, instance.probs, 1 - instance.probs).prod(axis=1)


def held(instance, allocations):
    """`[..., l, n]`: what each object adds to each agent, after entitlements."""
    shares = 1 if instance.entitlements is None else instance.entitlements
    owns = np.asarray(allocations)[..., None] == np.arange(instance.n_agents)
    return owns * instance.weights.T / shares


def ucp(instance, allocations, welfare="min"):
    quality, chances = states(instance)
    return combine(quality @ held(instance, allocations), welfare) @ chances


def uca(instance, allocations, welfare="min"):
    return combine(instance.probs @ held(instance, allocations), welfare)


def ucm(instance, allocations, random, welfare="min"):
    quality, chances = states(instance)
    mixed = np.where(np.isin(np.arange(instance.n_objects), random), quality, instance.probs)
    if instance.quality is not None:
        for state, row in enumerate(quality):
            alike = (quality[:, random] == row[random]).all(axis=1)
            mixed[state] = np.average(quality[alike], axis=0, weights=chances[alike])
    return combine(mixed @ held(instance, allocations), welfare) @ chances


def altered(instance, **changes):
    """Unchecked, so that a slope can be taken at the edge of what is allowed."""
    sizes = {"n_agents": instance.n_agents, "n_objects": instance.n_objects}
    return types.SimpleNamespace(**(vars(instance) | sizes | changes))


def slopes_in_chances(instance, allocation, welfare="min"):
    def at(hot, chance):
        return ucp(
            altered(instance, probs=np.where(hot, chance, instance.probs)), allocation, welfare
        )

    return np.array([at(hot, 1) - at(hot, 0) for hot in np.eye(instance.n_objects)])


def slopes_in_weights(instance, allocation, welfare="min", step=1e-6):
    """To the right and to the left, in each object's weight to its owner."""

    def at(change):
        return ucp(altered(instance, weights=instance.weights + change), allocation, welfare)

    return [
        np.array([(at(side * hot) - at(0)) / side for hot in np.eye(instance.n_objects)])
        for side in (step, -step)
    ]


def masses_of_integers(weights, probs, allocation):
    """Each agent's chance of each whole utility, at any size, by multiplying polynomials."""
    for agent, row in enumerate(np.asarray(weights, int)):
        masses = np.ones(1)
        for item in np.flatnonzero(allocation == agent):
            gap, chance = np.zeros(row[item]), probs[item]
            masses = np.append(masses, gap) * (1 - chance) + np.append(gap, masses) * chance
        yield masses


def ucp_of_integers(weights, probs, allocation):
    """The expected minimum."""
    tails = [np.cumsum(m[::-1])[::-1][1:] for m in masses_of_integers(weights, probs, allocation)]
    length = min(map(len, tails))
    return np.prod([tail[:length] for tail in tails], axis=0).sum()


def is_feasible(instance, allocations):
    allocations = np.asarray(allocations)
    fine = np.ones(allocations.shape[:-1], bool)
    for agent, capacity in enumerate(instance.capacities or ()):
        fine &= (allocations == agent).sum(axis=-1) <= capacity
    for agent, item in instance.forbidden:
        fine &= allocations[..., item] != agent
    for first, second in instance.conflicts:
        fine &= (allocations[..., first] < 0) | (allocations[..., second] < 0)
    for first, second in instance.bundle_conflicts:
        fine &= (allocations[..., first] < 0) | (
            allocations[..., first] != allocations[..., second]
        )
    for limit in instance.limits:
        owners = allocations[..., list(limit.objects)]
        payers = range(instance.n_agents) if limit.each else [limit.agent]
        for counted in (owners >= 0 if agent is None else owners == agent for agent in payers):
            fine &= counted @ np.array(limit.costs) <= limit.budget * (1 + 1e-12)
    return fine


def all_allocations(instance):
    limited = (
        instance.capacities or instance.forbidden or instance.conflicts or instance.bundle_conflicts
    )
    choices = range(-1 if limited or instance.limits else 0, instance.n_agents)
    every = np.array(list(itertools.product(choices, repeat=instance.n_objects)))
    return every[is_feasible(instance, every)]


def values(instance, allocations, welfare="min", measure=ucp):
    parts = np.array_split(allocations, len(allocations) // 2000 + 1)
    return np.concatenate([measure(instance, part, welfare) for part in parts])


def optimum(instance, welfare="min", measure=ucp):
    return values(instance, all_allocations(instance), welfare, measure).max()
