"""Small seeded instances of every awkward kind, for checking bounds against brute force."""

import numpy as np

import jaxfair as jf
from tests.examples import random_limit


def drawn(seed):
    rng, (n, m) = np.random.default_rng(seed), ((2, 5), (3, 5))[seed % 2]
    weights = [
        rng.integers(0, 100, (n, m)),
        rng.integers(0, 3, (n, m)),
        rng.random((n, m)),
        np.tile(rng.choice([1, 2, 1000], m), (n, 1)),
        10.0 ** rng.uniform(-4, 4, (n, m)),
    ][rng.integers(5)]
    probs = [rng.random(m), rng.choice([0, 0.5, 1], m), 1 - rng.random(m) ** 8, rng.random(m) ** 8]
    options = {
        "entitlements": rng.choice([1, 2, 3.7], n),
        "capacities": rng.integers(1, 4, n),
        "conflicts": [rng.choice(m, 2, replace=False)],
        "forbidden": [(0, int(rng.integers(m)))],
        "bundle_conflicts": [rng.choice(m, 2, replace=False)],
        "limits": [random_limit(rng, n, m)],
        "endowments": weights.max() * rng.random(n) * rng.integers(0, 2, n),
    }
    chosen = {name: value for name, value in options.items() if rng.random() < 0.2}
    return jf.Instance(weights, probs[rng.integers(4)], **chosen), rng
