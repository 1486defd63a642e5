"""The evaluators against the paper's Algorithm 1 and NumPy, and the planner's choices."""

import jax
import numpy as np

import jaxfair as jf
from bench import baselines
from bench.common import (
    BATCH,
    even,
    header,
    nanoseconds,
    off_grid,
    once,
    ratio,
    row,
    size,
    timed,
)
from jaxfair.eval.batches.plain import Scorer
from jaxfair.eval.choices import states_choice
from jaxfair.eval.kernels import candidates
from jaxfair.eval.planner import Planner
from jaxfair.model.lowering import problem_of
from jaxfair.runtime.devices import placement
from tests import oracle


def _compare(label, instance, ours, theirs, their_count, rtol=2e-5):
    rows = even(instance, BATCH)
    first, _ = once(lambda: ours(rows))
    our_time, values = timed(lambda: ours(rows))
    their_time, expected = timed(lambda: theirs(rows[:their_count]))
    np.testing.assert_allclose(np.asarray(values)[:their_count], expected, rtol=rtol)
    speedup = their_time / their_count / (our_time / BATCH)
    times = nanoseconds(our_time / BATCH), nanoseconds(their_time / their_count)
    row(
        label,
        size(instance),
        *times,
        ratio(speedup),
        f"{first - our_time:.2f}",
    )


def _against_algorithm_1(label, instance, method="auto"):
    def walk(rows):
        return baselines.algorithm_1(instance.weights, instance.probs, rows)

    np.testing.assert_allclose(
        walk(even(instance, 2)), oracle.ucp(instance, even(instance, 2)), rtol=1e-9
    )
    count = min(BATCH, 2 ** (28 - instance.n_objects))
    _compare(label, instance, lambda rows: jf.ucp(instance, rows, method), walk, count)


def _against_numpy(instance):
    weights, probs, random = instance.weights, instance.probs, np.arange(8)
    _compare(
        "`uca`, NumPy",
        instance,
        lambda r: jf.uca(instance, r),
        lambda r: baselines.numpy_uca(weights, probs, r),
        BATCH,
    )
    _compare(
        "`ucm` on 8 objects, NumPy",
        instance,
        lambda r: jf.ucm(instance, r, random),
        lambda r: baselines.numpy_ucm(weights, probs, random, r),
        BATCH,
    )
    key = jax.random.key(0)
    # The very draws that `monte_carlo` makes, so that the results can be compared.
    draws = np.asarray(jax.random.uniform(jax.random.fold_in(key, 0), (1024, len(probs))) < probs)
    _compare(
        "`monte_carlo`, 1,024 draws, NumPy",
        instance,
        lambda r: jf.monte_carlo(instance, r, key=key, samples=1024).mean,
        lambda r: baselines.numpy_sampled(weights, draws, r),
        8192,
    )


def speed():
    header(
        "Call, baseline",
        "Size",
        "Ours (ns)",
        "Baseline (ns)",
        "Ratio",
        "First call, extra (s)",
    )
    small, medium, large, huge = (
        jf.random_instance(0, *shape) for shape in ((5, 12), (4, 16), (5, 20), (10, 100))
    )
    for instance in (small, medium, large):
        _against_algorithm_1("`ucp`, Algorithm 1", instance)
    _against_algorithm_1("`ucp` off any grid, Algorithm 1", off_grid(large))
    for instance in (small, medium, large):
        _against_algorithm_1("`ucp` by states, Algorithm 1", instance, "states")
    _against_numpy(large)
    _against_numpy(huge)


def choice():
    """`auto` against each kernel that can do the whole batch alone."""
    header("Size", "Weights", "`auto` (ns)", "Best kernel", "Its time (ns)", "Ratio")
    for shape in (
        (2, 6),
        (3, 9),
        (5, 12),
        (8, 16),
        (2, 16),
        (5, 20),
        (8, 32),
        (5, 30),
        (20, 60),
        (10, 80),
    ):
        plain = jf.random_instance(0, *shape)
        wide = jf.Instance(np.rint(off_grid(plain).weights * 20), plain.probs)
        for label, instance in (
            ("0..99", plain),
            ("0..2,000", wide),
            ("off grid", off_grid(plain)),
        ):
            _choice_row(label, instance)


def _choice_row(label, instance):
    planner, times = Planner.of(problem_of(instance)), {}
    steps = [
        *candidates._merges(planner._outline),
        *candidates._curves(planner._outline, False, []),
        planner.lookup_choice(np.dtype("f4")),
    ]
    steps += [states_choice(planner.problem)] if instance.n_objects <= 28 else []
    cheapest = min(step.nanoseconds for step in steps if step)
    rows = even(instance, int(np.clip(2e8 / cheapest, 2048, BATCH)))
    ours, expected = timed(lambda: jf.ucp(instance, rows), 0.2)
    for step in (step for step in steps if step and step.nanoseconds < 100 * cheapest):
        scorer = Scorer(problem_of(jf.Instance(instance.weights, instance.probs)), placement())
        part = rows[: max(256, int(len(rows) * min(1, 4 * cheapest / step.nanoseconds)))]
        seconds, values = timed(
            lambda scorer=scorer, step=step, part=part: scorer.run(step, part), 0.2
        )
        if (values >= 0).all():
            np.testing.assert_allclose(values, np.asarray(expected)[: len(part)], rtol=2e-5)
            name = step.name if isinstance(step.name, str) else step.name[0]
            times[name] = min(times.get(name, np.inf), seconds / len(part))
    best = min(times, key=times.get)
    excess = ours / len(rows) / times[best]
    row(
        size(instance),
        label,
        nanoseconds(ours / len(rows)),
        best,
        nanoseconds(times[best]),
        ratio(excess),
    )


TABLES = {"speed": speed, "choice": choice}
