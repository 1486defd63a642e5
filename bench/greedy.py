"""The sampler: its speed, alone and inside one compiled experiment."""

import jax
import numpy as np

import jaxfair as jf
from bench import baselines
from bench.common import header, in_fresh_process, once, peak_megabytes, race, ratio, row, size
from bench.tuned import in_c


def _constructions(instance, runs):
    gains, generators = instance.weights * instance.probs, baselines.generators()
    works = (
        lambda: jf.sample_greedy(instance, key=0, runs=runs, phi=0.3),
        lambda: baselines.greedy_runs(gains, 0.3, runs, generators),
    )
    first, built = once(works[0])
    # Random results cannot be equal, but they must be equally good.
    np.testing.assert_allclose(
        *(np.mean(jf.ucp(instance, r)) for r in (built, works[1]())), rtol=0.01
    )
    ours, theirs = race(*works, rounds=5)
    row(
        size(instance),
        ratio(runs / ours),
        ratio(runs / theirs),
        ratio(theirs / ours),
        f"{first - ours:.1f}",
    )


def _experiment():
    def best_of(instance, key):
        return jf.ucp(instance, jf.sample_greedy(instance, key=key, runs=4096)).max()

    keys = jax.random.split(jax.random.key(0), 256)
    stacked = jax.vmap(lambda key: jf.random_instance(key, 5, 12))(keys)
    program = jax.jit(jax.vmap(best_of))
    first, values = once(lambda: program(stacked, keys))
    group = [jax.tree.map(lambda leaf, i=i: np.float64(leaf[i]), stacked) for i in range(256)]
    drawn = [
        jf.sample_greedy(one, key=key, runs=4096) for one, key in zip(group, keys, strict=True)
    ]
    calls = [in_c(one, np.maximum(rows, 0)) for one, rows in zip(group, drawn, strict=True)]
    np.testing.assert_allclose(values, [call().max() for call in calls], rtol=2e-5)
    ours, theirs = race(
        lambda: program(stacked, keys), lambda: [call() for call in calls], rounds=5
    )
    return f"{ours:.2f}", f"{ours / theirs:.1f}", f"{first - ours:.1f}", f"{peak_megabytes():.0f}"


def _ten_million(is_traced):
    instance = jf.random_instance(0, 5, 12)

    def draw(key):
        return jf.sample_greedy(instance, key=key, runs=10**7)

    work = jax.jit(draw) if is_traced else draw
    first, seconds = (once(lambda: work(jax.random.key(0)))[0] for _ in range(2))
    return f"{seconds:.2f}", "", f"{first - seconds:.1f}", f"{peak_megabytes():.0f}"


def sampler():
    header("Size", "Constructions per second", "Numba", "Ratio", "First call, extra (s)")
    _constructions(jf.random_instance(0, 5, 12), 2**19)
    _constructions(jf.random_instance(0, 10, 100), 2**14)
    header(
        "At 5 × 12",
        "Time (s)",
        "C's time for the values = 1",
        "First call, extra (s)",
        "Peak memory (MB)",
    )
    row("The best of 4,096 runs on each of 256 instances", *in_fresh_process(_experiment))
    row("Ten million runs", *in_fresh_process(_ten_million, False))
    row("The same under `jit`", *in_fresh_process(_ten_million, True))


TABLES = {"sampler": sampler}
