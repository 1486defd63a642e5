"""Every kind of call, on this release of JAX and on another one."""

import functools

import jax
import numpy as np

import jaxfair as jf
from bench import common
from bench.common import even, header, in_fresh_process, off_grid, ratio, row, timed

_ENTRIES = 2**18  # In one batch of allocations.


def _instance(n_agents, n_objects, **options):
    plain = jf.random_instance(0, n_agents, n_objects)
    return jf.Instance(plain.weights, plain.probs, **options)


def _with_groups(n_agents, n_objects):
    groups = np.arange(n_objects // 10 * 4).reshape(-1, 4)
    return _instance(n_agents, n_objects, any_of=groups.tolist())


def _with_scenarios(n_agents, n_objects):
    plain = jf.random_instance(0, n_agents, n_objects)
    clear = np.random.default_rng(0).random((1000, n_objects)) < plain.probs
    return jf.Instance.from_scenarios(plain.weights, clear)


def _crowded(n_agents, n_objects):
    conflicts = np.arange(n_objects // 5 * 2).reshape(-1, 2).tolist()
    return _instance(n_agents, n_objects, capacities=[8] * n_agents, conflicts=conflicts)


def _real(n_agents, n_objects):
    return off_grid(_instance(n_agents, n_objects))


def _plain(evaluate, instance, share=1.0, **options):
    batch = even(instance, int(share * _ENTRIES / instance.n_objects))
    return lambda: evaluate(instance, batch, **options)


def _traced(evaluate, instance, share=1.0, **options):
    batch = jax.numpy.asarray(even(instance, int(share * _ENTRIES / instance.n_objects)))
    program = jax.jit(functools.partial(evaluate, **options))
    return lambda: program(instance, batch)


def _uneven(instance):
    shape = _ENTRIES // instance.n_objects, instance.n_objects
    batch = np.random.default_rng(0).integers(instance.n_agents, size=shape)
    return lambda: jf.ucp(instance, batch)


def _gradient(instance, batch, field):
    def summed(numbers):
        given = {"weights": instance.weights, "probs": instance.probs, field: numbers}
        return jf.ucp(jf.Instance(**given), batch).sum()

    return jax.grad(summed)(getattr(instance, field))


def _sampler(instance, runs, transform=lambda draw: draw):
    draw = transform(lambda key: jf.sample_greedy(instance, key=key, runs=runs))
    return lambda: draw(jax.random.key(0))


def _search(instance, method, steps=2, **options):
    return lambda: jf.solve(instance, method, max_steps=steps, **options).value


_OWA = jf.OWA([4, 3, 2, 1, 0])
_LOCAL = jf.Local(chains=2)
_DRAWS = {"key": 0, "samples": 1024}
CALLS = {
    "`ucp`, 5 × 20": lambda: _plain(jf.ucp, _instance(5, 20), 8),
    "`ucp`, 7 × 49": lambda: _plain(jf.ucp, _instance(7, 49), 4),
    "`ucp`, 20 × 400": lambda: _plain(jf.ucp, _instance(20, 400), 4),
    "`ucp`, 200 × 2,000": lambda: _plain(jf.ucp, _instance(200, 2000), 2),
    "`ucp`, real, 5 × 12": lambda: _plain(jf.ucp, _real(5, 12), 8),
    "`ucp`, real, 7 × 49": lambda: _plain(jf.ucp, _real(7, 49)),
    "`ucp`, uneven bundles, 7 × 49": lambda: _uneven(_instance(7, 49)),
    "`ucp`, uneven bundles, real, 5 × 20": lambda: _uneven(_real(5, 20)),
    "`ucp`, Nash, 5 × 30": lambda: _plain(jf.ucp, _instance(5, 30), welfare="nash"),
    "`ucp`, OWA, 5 × 30": lambda: _plain(jf.ucp, _instance(5, 30), welfare=_OWA),
    "`ucp`, power mean, 4 × 12": lambda: _plain(
        jf.ucp, _instance(4, 12), 0.05, welfare=jf.PowerMean(-2)
    ),
    "`ucp`, all states, 5 × 12": lambda: _plain(jf.ucp, _instance(5, 12), method="states"),
    "`ucp`, `any_of`, 10 × 100": lambda: _plain(jf.ucp, _with_groups(10, 100)),
    "`ucp`, `any_of`, real, 5 × 30": lambda: _plain(
        jf.ucp, jf.Instance(_real(5, 30).weights, [0.5] * 30, any_of=[[0, 1, 2], [3, 4]])
    ),
    "`ucp`, scenarios, 5 × 60": lambda: _plain(jf.ucp, _with_scenarios(5, 60)),
    "`uca`, 10 × 100": lambda: _plain(jf.uca, _instance(10, 100), 8),
    "`uca`, `any_of`, 10 × 100": lambda: _plain(jf.uca, _with_groups(10, 100)),
    "`ucm`, 10 × 100": lambda: _plain(jf.ucm, _instance(10, 100), 4, size=8),
    "`ucp_bounds`, real, 4 × 100": lambda: _plain(jf.ucp_bounds, _real(4, 100), 0.02),
    "`ucp_bounds(cells=256)`, 10 × 100": lambda: _plain(jf.ucp_bounds, _real(10, 100), cells=256),
    "`monte_carlo`, 10 × 100": lambda: _plain(jf.monte_carlo, _instance(10, 100), **_DRAWS),
    "`jit(ucp)`, 5 × 12": lambda: _traced(jf.ucp, _instance(5, 12)),
    "`jit(ucp)`, 7 × 49": lambda: _traced(jf.ucp, _instance(7, 49)),
    "`jit(ucp)`, real, 5 × 30": lambda: _traced(jf.ucp, _real(5, 30), 0.5),
    "`jit(ucp)`, Nash, 5 × 30": lambda: _traced(jf.ucp, _instance(5, 30), welfare="nash"),
    "`jit(ucp)`, OWA, 5 × 30": lambda: _traced(jf.ucp, _instance(5, 30), 0.5, welfare=_OWA),
    "`jit(ucp)`, `any_of`, 10 × 100": lambda: _traced(jf.ucp, _with_groups(10, 100)),
    "`jit(ucp)`, scenarios, 5 × 60": lambda: _traced(jf.ucp, _with_scenarios(5, 60)),
    "`jit(uca)`, 10 × 100": lambda: _traced(jf.uca, _instance(10, 100), 8),
    "`jit(ucm)`, 10 × 100": lambda: _traced(jf.ucm, _instance(10, 100), size=8),
    "`jit(ucp_bounds)`, 10 × 100": lambda: _traced(jf.ucp_bounds, _real(10, 100), 0.5, cells=256),
    "`jit(monte_carlo)`, 10 × 100": lambda: _traced(jf.monte_carlo, _instance(10, 100), **_DRAWS),
    "`grad` in the chances, 7 × 49": lambda: _traced(
        _gradient, _instance(7, 49), 0.2, field="probs"
    ),
    "`grad` in the weights, 7 × 49": lambda: _traced(
        _gradient, _instance(7, 49), 0.2, field="weights"
    ),
    "`grad` in the chances, real, 5 × 20": lambda: _traced(
        _gradient, _real(5, 20), 0.02, field="probs"
    ),
    "`sample_greedy`, 10 × 100": lambda: _sampler(_instance(10, 100), 4096),
    "`sample_greedy`, constraints, 10 × 100": lambda: _sampler(_crowded(10, 100), 512),
    "`jit(sample_greedy)`, 5 × 12": lambda: _sampler(_instance(5, 12), 65_536, jax.jit),
    "Greedy, 10 × 100": lambda: _search(_instance(10, 100), "greedy"),
    "Annealing, 10 × 100": lambda: _search(_instance(10, 100), _LOCAL),
    "Annealing, 10 × 1,000": lambda: _search(_instance(10, 1000), _LOCAL),
    "Annealing, constraints, 10 × 100": lambda: _search(_crowded(10, 100), _LOCAL),
    "Annealing, `any_of`, 10 × 100": lambda: _search(_with_groups(10, 100), _LOCAL),
    "Annealing, scenarios, 5 × 60": lambda: _search(_with_scenarios(5, 60), _LOCAL),
    "Annealing, Nash, 10 × 100": lambda: _search(_instance(10, 100), _LOCAL, welfare="nash"),
    "Annealing and its bound, 10 × 50": lambda: _search(_instance(10, 50), "auto", 10),
    "Proof by bundles, 5 × 14": lambda: _search(_instance(5, 14), "exact", 1000),
    "Branch and bound, 4 × 9": lambda: _search(_instance(4, 9), "branch_and_bound", 1000),
}
_GROUP = 8  # Calls that are timed in one process, before the other release has its turn.


def measure(names):
    """The seconds of each call, and a sum of its results."""
    found = [timed(CALLS[name](), seconds=0.15) for name in names]
    return [
        (seconds, float(np.sum(jax.tree.leaves(results)[0], dtype=float)))
        for seconds, results in found
    ]


def _version():
    return jax.__version__


def releases():
    if common.OTHER_PYTHON is None:
        raise common.MissingDataError("Name a Python that has another JAX, with --other-python.")
    other = in_fresh_process(_version, python=common.OTHER_PYTHON)
    header("Call", f"jax {_version()} (ms)", f"jax {other} (ms)", "Ratio")
    for start in range(0, len(CALLS), _GROUP):
        names = list(CALLS)[start : start + _GROUP]
        here = in_fresh_process(measure, names)
        there = in_fresh_process(measure, names, python=common.OTHER_PYTHON)
        for name, (ours, found), (theirs, expected) in zip(names, here, there, strict=True):
            # A search follows another path after one different rounding.
            np.testing.assert_allclose(found, expected, rtol=1e-4 if "`" in name[0] else 0.05)
            row(name, ratio(1e3 * ours), ratio(1e3 * theirs), f"{ours / theirs:.2f}")


TABLES = {"releases": releases}
