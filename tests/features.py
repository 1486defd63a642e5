"""Small instances with endowments, required pairs, groups and copies, in every combination."""

import numpy as np

import jaxfair as jf
from tests import oracle


def with_features(seed, n=2, m=6):
    """The seed chooses the features, and whether there are constraints and scenarios."""
    rng = np.random.default_rng(seed)
    weights, order = rng.integers(0, 9, (n, m)), rng.permutation(m).tolist()
    options = {"endowments": rng.integers(0, 7, n), "entitlements": 1 + np.arange(n) * (seed % 2)}
    options["all_of"], options["required"] = [order[:2]], [(1, order[seed % 6])]
    options["any_of" if seed % 5 != 1 else "all_of"] = [order[2:5]]
    if seed % 2 == 0:  # Of a member of either kind of group, or of an object in none.
        options["copies"] = dict.fromkeys([order[:2], order[3:], order[5:]][seed // 2 % 3][:2], 2)
        options["required"] = [(1, order[2 + seed // 2 % 4])]
    if seed % 3:
        options["capacities"] = [3] * n
        options["conflicts"] = [(order[0], order[5])]
        options["bundle_conflicts"] = [(order[1], order[2])]
        options["limits"] = [jf.Limit(dict(enumerate(rng.integers(1, 4, m) / 10)), 0.9)]
    if seed % 4 >= 2:
        return jf.Instance.from_scenarios(weights, rng.integers(0, 3, (9, m)) / 2, **options)
    return jf.Instance(weights, rng.random(m), **options)


def with_any_of(scale=1, **options):
    """`any_of` groups of several sizes, with a certain object and with equal and zero weights."""
    rng = np.random.default_rng(0)
    weights, probs = rng.integers(0, 20, (3, 12)) * (rng.random((3, 12)) < 0.85), rng.random(12)
    probs[3] = 1
    return jf.Instance(
        scale * weights, probs, any_of=[[0, 3, 5, 7, 9], [1, 2], [4, 10, 11]], **options
    )


def plans(instance, count=40):
    """Random allocations, which need not be feasible."""
    shape = count, oracle.places(instance)
    return np.random.default_rng(1).integers(-1, instance.n_agents, shape)


def with_minimums(seed, n=2, m=6):
    """`with_features` or a sparse plain instance, and minimums that may well be impossible."""
    rng = np.random.default_rng(seed)
    sparse = rng.integers(0, 9, (n, m)) * (rng.random((n, m)) < 0.6)
    plain = jf.Instance(
        sparse, rng.choice([0, 0.3, 0.5, 0.8, 1], m), forbidden=[(0, 0)][: seed % 3]
    )
    base, limits = with_features(seed // 2 % 24, n, m) if seed % 2 else plain, []
    for scope in rng.choice([{}, {"each": True}, {"agent": 0}, {"agent": 1}], rng.integers(1, 4)):
        items = rng.choice(m, rng.integers(1, m + 1), replace=False).tolist()
        costs = [np.ones(m), rng.integers(1, 6, m) / 10, rng.random(m)][rng.integers(3)][items]
        least = costs[: rng.integers(1, 3)].sum()
        most = rng.choice([None, None, least, 1.5 * least])
        most = None if any(item in items for _, item in base.required) else most
        limits.append(jf.Limit(dict(zip(items, costs, strict=True)), most, least=least, **scope))
    return rebuilt(base, limits=[*base.limits, *limits])


def rebuilt(instance, **changes):
    """The instance with other arguments."""
    fields = {name: value for name, value in vars(instance).items() if value is not None} | changes
    if "quality" in fields:
        del fields["probs"]
        return jf.Instance.from_scenarios(**fields)
    return jf.Instance(**fields)
