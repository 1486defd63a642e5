"""One answer, whatever the evaluator, welfare, dtype and transformation."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfair as jf
from tests import oracle

SAMPLES = 4000
EVALUATORS = {
    "uca": (jf.uca, oracle.uca),
    "ucp": (jf.ucp, oracle.ucp),
    "prepare": (
        lambda i, allocations, welfare: jf.prepare(i, welfare=welfare)(allocations),
        oracle.ucp,
    ),
    "ucm": (
        lambda i, allocations, welfare: jf.ucm(i, allocations, [0, 3], welfare=welfare),
        lambda i, allocations, welfare: oracle.ucm(i, allocations, [0, 3], welfare),
    ),
    "monte_carlo": (lambda *a, **k: jf.monte_carlo(*a, key=0, samples=SAMPLES, **k), oracle.ucp),
    "ucp_bounds": (jf.ucp_bounds, oracle.ucp),
    "cells": (lambda *a, **k: jf.ucp_bounds(*a, cells=2048, **k), oracle.ucp),
}
WELFARES = ["min", "sum", "nash", jf.PowerMean(-2), jf.OWA([0.6, 0.3, 0.1])]
DTYPES = ["int32", "uint8", "bool", "float16", "bfloat16", "float32"]
RISKS = ["chances", "scenarios"]


def jitted(run, numbers):
    return jax.jit(run)(numbers)


def closed_over(run, numbers):
    return jax.jit(lambda: run(jax.tree.map(np.asarray, numbers)))()


def mapped(run, numbers):
    results = jax.vmap(run)(jax.tree.map(lambda array: jnp.stack([array, array]), numbers))
    return jax.tree.map(lambda array: array[1], results)


def plain(run, numbers):
    return run(numbers)


TRANSFORMS = [plain, jitted, closed_over, mapped]


def covering_cases():
    """Every two choices meet, and so do each evaluator, transformation and risk."""
    axes = [list(EVALUATORS), WELFARES, DTYPES, TRANSFORMS, RISKS]
    cases = list(itertools.product(*(range(len(axis)) for axis in axes)))
    np.random.default_rng(0).shuffle(cases)

    def meetings(case):
        return {*itertools.combinations(enumerate(case), 2), (case[0], *case[3:])}

    unmet = set().union(*map(meetings, cases))
    while unmet:
        case = max(cases, key=lambda case: len(meetings(case) & unmet))
        unmet -= meetings(case)
        yield tuple(axis[index] for axis, index in zip(axes, case, strict=True))


@pytest.mark.parametrize(
    ("name", "welfare", "dtype", "transform", "risk"),
    list(covering_cases()),
    ids=lambda value: getattr(value, "__name__", str(value))[:11],
)
def test_against_the_oracle(name, welfare, dtype, transform, risk):
    rng, (evaluate, truth) = (
        np.random.default_rng(list(f"{name}{welfare}{dtype}".encode())),
        EVALUATORS[name],
    )
    weights = jnp.asarray(rng.integers(0, 2 if dtype == "bool" else 250, (3, 6)), dtype)
    quality = jnp.asarray(rng.random((7, 6)) < 0.7, dtype)
    luck = quality if risk == "scenarios" else jnp.asarray(rng.integers(2, 9, 6) / 8)
    allocations = jnp.asarray([rng.permutation([0, 0, 1, 1, 2, 2]) for _ in range(4)], "uint8")
    build = jf.Instance.from_scenarios if risk == "scenarios" else jf.Instance

    def run(numbers):
        return evaluate(build(*numbers[:2], entitlements=numbers[2]), numbers[3], welfare=welfare)

    numbers = weights, luck, jnp.asarray([1, 2, 1], "uint8"), allocations
    with jax.numpy_rank_promotion("raise"):
        found = transform(run, numbers)
    exact = build(np.float64(weights), np.float64(luck), entitlements=[1, 2, 1])
    expected = truth(exact, allocations, welfare)
    if name == "monte_carlo":
        assert (abs(found.mean - expected) <= 5 * found.stderr + 1e-5 * expected).all()
        np.testing.assert_allclose(
            found, evaluate(exact, allocations, welfare=welfare), rtol=1e-3, atol=1e-5
        )
    elif name in ("ucp_bounds", "cells"):
        assert (found.lower <= expected * (1 + 1e-7)).all()
        assert (expected * (1 - 1e-7) <= found.upper).all()
        np.testing.assert_allclose(found.lower, found.upper, rtol=0.02, atol=1e-20)
    else:
        np.testing.assert_allclose(found, expected, rtol=2e-5)
