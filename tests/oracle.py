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


def holdings(instance, allocations):
    """`[..., n, l]`: how many copies of each object each agent has."""
    owns = np.asarray(allocations)[..., None, :] == np.arange(instance.n_agents)[:, None]
    if not instance.copies:
        return owns.astype(int)
    places = np.clip(instance.copies, 1, instance.n_agents)
    return np.add.reduceat(owns.astype(int), np.cumsum(places) - places, axis=-1)


def utilities(instance, allocations, quality):
    """`[..., s, n]`, after entitlements."""
    holds = holdings(instance, allocations) > 0
    weights = np.swapaxes(holds * instance.weights, -1, -2)
    is_single = ~np.isin(range(instance.n_objects), sum(instance.any_of + instance.all_of, ()))
    sums = (quality * is_single) @ weights
    for group in map(list, instance.any_of):
        sums += (quality[:, group, None] * weights[..., None, group, :]).max(axis=-2)
    for group in map(list, instance.all_of):
        whole = weights[..., group, :].sum(axis=-2) * holds[..., group].all(axis=-1)
        sums += quality[:, group].prod(axis=1)[:, None] * whole[..., None, :]
    sums += 0 if instance.endowments is None else instance.endowments
    return sums if instance.entitlements is None else sums / instance.entitlements


def ucp(instance, allocations, welfare="min"):
    quality, chances = states(instance)
    return combine(utilities(instance, allocations, quality), welfare) @ chances


def uca(instance, allocations, welfare="min"):
    if instance.any_of or instance.all_of:
        return ucm(instance, allocations, [], welfare)
    return combine(utilities(instance, allocations, instance.probs[None])[..., 0, :], welfare)


def ucm(instance, allocations, random, welfare="min"):
    """The expected welfare of the utilities' means, given the random objects."""
    quality, chances = states(instance)
    kinds = np.unique(
        quality * np.isin(range(instance.n_objects), random), axis=0, return_inverse=True
    )[1]
    masses = (kinds == np.arange(kinds.max() + 1)[:, None]) * chances
    masses = masses[masses.any(axis=1)]
    means = masses / masses.sum(axis=1, keepdims=True) @ utilities(instance, allocations, quality)
    return combine(means, welfare) @ masses.sum(axis=1)


def altered(instance, **changes):
    """Unchecked, so that a derivative can be taken at the edge of what is allowed."""
    names = "n_agents", "n_objects", "any_of", "all_of", "copies"
    derived = {name: getattr(instance, name) for name in names}
    return types.SimpleNamespace(**(vars(instance) | derived | changes))


def gradient_in_chances(instance, allocation, welfare="min"):
    def at(hot, chance):
        return ucp(
            altered(instance, probs=np.where(hot, chance, instance.probs)), allocation, welfare
        )

    return np.array([at(hot, 1) - at(hot, 0) for hot in np.eye(instance.n_objects)])


def one_sided_derivatives(instance, allocation, welfare="min", step=1e-6):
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
    holds = holdings(instance, allocations)
    taken = holds.sum(axis=-2)
    fine = (holds <= 1).all(axis=(-1, -2)) & (taken <= (instance.copies or 1)).all(axis=-1)
    for agent, capacity in enumerate(instance.capacities or ()):
        fine &= holds[..., agent, :].sum(axis=-1) <= capacity
    for agent, item in instance.forbidden:
        fine &= holds[..., agent, item] == 0
    for agent, item in instance.required:
        fine &= holds[..., agent, item] == 1
    for first, second in instance.conflicts:
        fine &= taken[..., first] * taken[..., second] == 0
    for first, second in instance.bundle_conflicts:
        fine &= ~(holds[..., first] * holds[..., second]).any(axis=-1)
    for limit in instance.limits:
        spent = holds[..., list(limit.objects)] @ np.array(limit.costs)
        if not limit.each:
            spent = (spent.sum(axis=-1) if limit.agent is None else spent[..., limit.agent])[
                ..., None
            ]
        most = np.inf if limit.budget is None else limit.budget
        fine &= ((spent <= most * (1 + 1e-12)) & (spent >= limit.least * (1 - 1e-12))).all(axis=-1)
    return fine


def places(instance):
    return int(np.clip(instance.copies or [1] * instance.n_objects, 1, instance.n_agents).sum())


def all_allocations(instance):
    limited = (
        instance.capacities or instance.forbidden or instance.conflicts or instance.bundle_conflicts
    )
    choices = range(-1 if limited or instance.limits or instance.copies else 0, instance.n_agents)
    every = np.array(list(itertools.product(choices, repeat=places(instance))))
    return every[is_feasible(instance, every)]


def values(instance, allocations, welfare="min", measure=ucp):
    parts = np.array_split(allocations, len(allocations) // 2000 + 1)
    return np.concatenate([measure(instance, part, welfare) for part in parts])


def optimum(instance, welfare="min", measure=ucp):
    return values(instance, all_allocations(instance), welfare, measure).max()


def order_statistics(instance, allocations, objective="ex_post"):
    """`[..., n]`: the expected least utility, second least and so on; ex ante, the sorted means."""
    quality, chances = states(instance)
    each = utilities(instance, allocations, quality)
    return chances @ np.sort(each) if objective == "ex_post" else np.sort(chances @ each)


def leximin(instance, objective="ex_post"):
    """The best order statistics that any allocation has."""
    best = order_statistics(instance, all_allocations(instance), objective)
    for rank in range(instance.n_agents):
        best = best[best[:, rank] >= best[:, rank].max() * (1 - 1e-12)]
    return best[0]
