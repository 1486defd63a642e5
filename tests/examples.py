"""Instances and Hypothesis strategies that several test files use."""

import re
import subprocess
import sys

import jax
import numpy as np
from hypothesis import strategies as st

import jaxfair as jf
from jaxfair.model.lowering import to_search
from jaxfair.runtime.devices import placement
from jaxfair.search.context import Budget, Context
from jaxfair.search.strategies import begin

PAPER = jf.Instance([[10, 2, 4, 7], [3, 8, 4, 10]], [0.8, 0.5, 0.5, 0.2])
WELFARES_OF_THREE = [
    "min",
    "sum",
    "nash",
    jf.PowerMean(-2),
    jf.PowerMean(0.5),
    jf.PowerMean(3),
    jf.OWA([0.6, 0.3, 0.1]),
    jf.OWA([0, 0.3, 0.7]),
]
LIMITED = {  # For 3 agents and 8 objects.
    "capacities": [2, 3, 2],
    "forbidden": [(0, 1)],
    "conflicts": [(0, 4), (2, 3)],
    "bundle_conflicts": [(5, 6)],
}
COMMAND = [sys.executable, "-m", "_jaxfair_launcher"]


def make(n, m, seed=0, real=False, **options):
    rng = np.random.default_rng(seed)
    weights = rng.random((n, m)) * 99 if real else rng.integers(0, 100, (n, m))
    return jf.Instance(weights, rng.random(m), **options)


def batch(instance, count, seed=0, lowest=-1):
    return np.random.default_rng(seed).integers(
        lowest, instance.n_agents, (count, instance.n_objects)
    )


def even(instance, count, seed=0):
    owners = np.tile(np.arange(instance.n_objects) % instance.n_agents, (count, 1))
    return np.random.default_rng(seed).permuted(owners, axis=1)


def context(instance, welfare="min", steps=10**6):
    """A search's state just after its first allocation."""
    problem, rng = to_search(instance, welfare), np.random.default_rng(0)
    state = Context(problem, placement(), rng, Budget(None, steps), 4e9)
    begin(state, None)
    return state


def python(code, **options):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def _rows(draw, entries, count, length):
    return np.array(
        draw(
            st.lists(
                st.lists(entries, min_size=length, max_size=length), min_size=count, max_size=count
            )
        )
    )


def random_limit(rng, n, m):
    items = rng.choice(m, rng.integers(2, m + 1), replace=False).tolist()
    costs = [np.ones(m), rng.integers(0, 6, m) / 10, rng.random(m)][rng.integers(3)][items]
    scope = [{}, {"each": True}, {"agent": int(rng.integers(n))}][rng.integers(3)]
    budget = costs[: rng.integers(1, len(items))].sum()  # Some allocation spends exactly this.
    return jf.Limit(dict(zip(items, costs, strict=True)), budget, **scope)


@st.composite
def instances(draw, n, m, features=False):
    """Of one shape, so that the examples share their compiled kernels."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    kinds = {
        "integers": rng.integers(0, 100, (n, m)),
        "ties": rng.integers(0, 3, (n, m)),
        "real": rng.random((n, m)),
        "identical": np.tile(rng.integers(1, 5, m), (n, 1)),
        "spread": 10.0 ** rng.uniform(-6, 6, (n, m)),
    }
    weights = kinds[draw(st.sampled_from(list(kinds)))]
    probs = _rows(draw, st.sampled_from([0.5, 0.0, 1.0]) | st.floats(0.01, 0.99), 1, m)[0]
    options = {}
    if features:
        pairs = st.lists(st.sampled_from([(0, 1), (2, 3), (4, 5)]), unique=True)
        options = {
            "entitlements": draw(
                st.none() | st.lists(st.sampled_from([1, 2, 3.7]), min_size=n, max_size=n)
            ),
            "capacities": draw(
                st.none() | st.lists(st.sampled_from([2, 1, 3, 0]), min_size=n, max_size=n)
            ),
            "forbidden": draw(
                st.lists(st.tuples(st.integers(0, n - 1), st.integers(0, m - 1)), max_size=4)
            ),
            "conflicts": draw(pairs),
            "bundle_conflicts": [(first + 1, (second + 1) % m) for first, second in draw(pairs)],
            "limits": [random_limit(rng, n, m) for _ in range(draw(st.integers(0, 2)))],
        }
        if draw(st.booleans()):
            quality = rng.choice([0, 0.4, 1], (5, m))
            return jf.Instance.from_scenarios(
                weights, quality, rng.dirichlet(np.ones(5)), **options
            )
    return jf.Instance(weights, probs, **options)


def cuda_text(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*structure.unflatten(leaves))))
    return flat.trace(*leaves).lower(lowering_platforms=("cuda",)).as_text()


def assert_fit_for_cuda(text):
    assert "xla_cpu_small_call" not in text
    assert "callback" not in text
    for product in re.findall(r"stablehlo\.(?:dot_general|dot|convolution) .*", text):
        assert "precision = [HIGHEST, HIGHEST]" in product
