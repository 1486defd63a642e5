"""Against hand-tuned C on every core: plain calls, and calls inside jit, vmap and grad."""

import ctypes
import functools
import os
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxfair as jf
from bench import common
from bench.common import (
    even,
    header,
    in_fresh_process,
    nanoseconds,
    once,
    peak_megabytes,
    race,
    ratio,
    row,
    timed,
)

FLAGS = ("-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC")
SOURCE = Path(__file__).with_suffix(".c")


@functools.cache
def _library(source):
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # Spinning threads would slow our turn.
    with tempfile.TemporaryDirectory() as folder:
        code, library = f"{folder}/tuned.o", f"{folder}/tuned.so"
        compiler = os.environ.get("CC", "cc")
        subprocess.run([compiler, *FLAGS, "-c", source, "-o", code], check=True)
        subprocess.run([compiler, "-shared", "-fopenmp", code, "-o", library], check=True)
        return ctypes.CDLL(library)


def in_c(instance, rows, source=SOURCE, names=("by_curves", "by_merging")):
    """A function of no arguments that gives the values."""
    is_real = bool((instance.weights % 1).any())
    weights = np.ascontiguousarray(instance.weights, "f8" if is_real else "i4")
    probs = np.ascontiguousarray(instance.probs, "f8" if is_real else "f4")
    rows, function = np.ascontiguousarray(rows, "i4"), getattr(_library(source), names[is_real])

    def run():
        values = np.empty(len(rows), probs.dtype)
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in (weights, probs, rows, values)]
        function(*weights.shape, *pointers[:2], ctypes.c_long(len(rows)), *pointers[2:])
        return values

    return run


def drawn(kind, shape, seed=0):
    whole = jf.random_instance(seed, *shape)
    if kind == "Whole":
        return whole
    return jf.Instance(np.random.default_rng(seed).random(shape), whole.probs)


CASES = [
    *(
        ("Whole", shape, count)
        for shape, count in (
            ((5, 12), 2**19),
            ((5, 20), 2**18),
            ((5, 30), 2**17),
            ((10, 100), 2**15),
            ((50, 1000), 2**11),
        )
    ),
    *(
        ("Real", shape, count)
        for shape, count in (
            ((5, 12), 2**18),
            ((5, 20), 2**17),
            ((5, 30), 2**15),
            ((10, 60), 2**13),
            ((10, 100), 2**10),
        )
    ),
]


def plain():
    """With the shared data, the reference's C is a second baseline."""
    reference = common.SHARED / "reference" / "tuned.c"
    names = ["bench/tuned.c", *["the reference"] * reference.exists()]
    speeds = (f"Our speed, {name} = 1" for name in names)
    header("Weights", "Size", "Ours (ns)", "C (ns)", *speeds, "First call, extra (s)")
    ratios = []
    for kind, shape, count in CASES:
        instance = drawn(kind, shape)
        batch = even(instance, count).astype(np.int32)
        work, baselines = functools.partial(jf.ucp, instance, batch), [in_c(instance, batch)]
        if reference.exists():
            baselines.append(in_c(instance, batch, reference, ("curves", "merged")))
        first, values = once(work)
        for baseline in baselines:
            np.testing.assert_allclose(values, baseline(), rtol=2e-5)
        ours, *theirs = race(work, *baselines)
        ratios.append(np.divide(theirs, ours))
        times = nanoseconds(ours / count), nanoseconds(theirs[0] / count)
        speeds = (f"{speed:.2f}" for speed in ratios[-1])
        row(kind, common.size(instance), *times, *speeds, f"{first - ours:.1f}")
    means = np.exp(np.log(ratios).mean(axis=0))
    row("Geometric mean", "", "", "", *(f"{mean:.2f}" for mean in means), "")


def single():
    header("Weights", "Size", "One call on one allocation (µs)")
    for kind, shape, _ in CASES:
        instance = drawn(kind, shape)
        seconds, _ = timed(functools.partial(jf.ucp, instance, even(instance, 1)[0]), 0.3)
        row(kind, common.size(instance), ratio(seconds * 1e6))


def _gradient(instance, rows, name):
    def total(numbers, rows):
        return jf.ucp(jf.Instance(**(given | {name: numbers})), rows).sum()

    given = {"weights": instance.weights, "probs": instance.probs}
    return jax.jit(jax.grad(total)), (given[name], rows)


def _stacked(instance, rows):
    group = [jf.random_instance(seed, *instance.weights.shape) for seed in range(256)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *group)
    return jax.jit(jax.vmap(jf.ucp)), (stacked, rows.reshape(256, 16, -1))


FORMS = {
    "`jit`, closed over the instance": lambda i, rows: (jax.jit(lambda r: jf.ucp(i, r)), (rows,)),
    "`jit(jf.ucp)(instance, allocations)`": lambda i, rows: (jax.jit(jf.ucp), (i, rows)),
    "`vmap` over 256 instances, 16 allocations each": _stacked,
    "`grad` in the probabilities": functools.partial(_gradient, name="probs"),
    "`grad` in the weights": functools.partial(_gradient, name="weights"),
}


def _check(form, instance, rows, arguments, found):
    if "vmap" in form:
        last = jax.tree.map(lambda leaf: np.float64(leaf[-1]), arguments[0])
        found, expected = found[-1], in_c(last, rows[-16:])()
    elif "weights" in form:  # The value is homogeneous in the weights.
        found, expected = (found * instance.weights).sum(), in_c(instance, rows)().sum()
    elif "grad" in form:  # And linear in each chance.
        ends = [jf.Instance(instance.weights, np.r_[end, instance.probs[1:]]) for end in (1, 0)]
        found, expected = found[0], np.subtract(*(in_c(end, rows)() for end in ends)).sum()
    else:
        expected = in_c(instance, rows)()
    np.testing.assert_allclose(found, expected, rtol=2e-4 if "grad" in form else 2e-5)


def _traced_form(form, kind, shape, count):
    instance = drawn(kind, shape)
    rows = even(instance, count).astype(np.int32)
    function, arguments = FORMS[form](instance, rows)
    arguments = jax.tree.map(jnp.asarray, arguments)
    first, found = once(lambda: function(*arguments))
    _check(form, instance, rows, arguments, np.asarray(found))
    many = np.tile(rows, (8 if kind == "Whole" else 1, 1))  # So that waking C's threads is no cost.
    other = in_c(instance, many) if kind == "Whole" else lambda: jf.ucp(instance, many)
    ours, theirs = race(lambda: function(*arguments), other)
    return ours / (theirs * count / len(many)), first - ours, peak_megabytes()


def _traced_row(label, cases):
    costs, firsts, peaks = zip(
        *(in_fresh_process(_traced_form, *case) for case in cases), strict=True
    )
    row(label, *(f"{cost:.1f}" for cost in costs), f"{max(firsts):.1f}", f"{max(peaks):.0f}")


def traced():
    shapes = (5, 12), (5, 20), (10, 100)
    header("Form", *(f"{n} × {m}" for n, m in shapes), "First call, extra (s)", "Peak memory (MB)")
    for form in FORMS:
        _traced_row(form, [(form, "Whole", shape, 4096) for shape in shapes])
    cases = [
        (list(FORMS)[1], "Real", *case) for case in zip(shapes, (16_384, 16_384, 256), strict=True)
    ]
    _traced_row("Real weights under `jit`, against our plain call", cases)


TABLES = {"plain": plain, "traced": traced, "single": single}
