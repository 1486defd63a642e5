"""The kernels and NumPy on any_of groups and on shared events, against the oracle."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxfair as jf
from jaxfair.eval.float64 import shared
from jaxfair.eval.float64.exact import exact_value
from jaxfair.eval.kernels.conditioned import conditioned
from jaxfair.eval.kernels.min_curves import MinCurves
from jaxfair.model.grid import Grid
from jaxfair.model.lowering import lowering_of, problem_of
from tests import oracle
from tests.eval.kernels.test_kernels import (
    DENSE,
    GRADIENTS,
    KERNELS,
    in_its_form,
    natively,
    portably,
)
from tests.features import plans, with_any_of

COPIES = {"copies": {0: 2, 6: 3}, "endowments": [3, 0, 5]}
LONG = {"long curves": lambda p: MinCurves.build(p, Grid(1.0, p.amounts), 8192, 8192)}


@pytest.mark.parametrize(
    "name", ["states", "curves", "min curves", "long curves", "weighted states", "merges"]
)
def test_any_of_with_copies(name):
    instance = with_any_of(17 if name in LONG else 1, **COPIES)
    problem, rows = problem_of(instance), plans(instance)
    kernel, columns = (KERNELS | LONG)[name](problem), lowering_of(instance).of_objects(rows)
    kernel = kernel if name in ("states", "weighted states") else conditioned(kernel, problem.risk)
    expected = oracle.ucp(instance, rows)
    np.testing.assert_allclose(natively(kernel, instance, columns), expected, rtol=1e-5)


@pytest.mark.parametrize("name", DENSE)
def test_any_of_with_copies_in_the_dense_form(name):
    instance = with_any_of(1, **COPIES)
    problem, rows = problem_of(instance), plans(instance)
    kernel = DENSE[name](problem)
    kernel = kernel if name in ("states", "weighted states") else conditioned(kernel, problem.risk)
    values = portably(kernel, lowering_of(instance).of_objects(rows)).reshape(len(rows), -1)[:, 0]
    np.testing.assert_allclose(values, oracle.ucp(instance, rows), rtol=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        "curves",
        "outcomes",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("dense curves", "merges")),
    ],
)
def test_gradients_with_any_of(name):
    plain = with_any_of()
    weights = 128 * plain.weights + np.arange(1, 37).reshape(3, 12) ** 2 % 127  # Nothing ties.
    instance = jf.Instance(weights, plain.probs, any_of=plain.any_of)
    problem, rows = problem_of(instance), plans(instance, 8)
    kernel, on_a_grid = (
        GRADIENTS[name](problem),
        (problem, Grid(1.0, problem.amounts), 16384, 16384),
    )
    if "curves" in name:
        kernel = dataclasses.replace(kernel, curves=type(kernel.curves).build(*on_a_grid))
    for row, (by_chance, by_weight) in zip(rows, in_its_form(kernel, instance, rows), strict=True):
        np.testing.assert_allclose(by_chance, oracle.gradient_in_chances(instance, row), atol=0.02)
        np.testing.assert_allclose(
            by_weight, oracle.one_sided_derivatives(instance, row)[0], atol=1e-4
        )


@pytest.mark.parametrize("scale", [1, np.pi ** np.arange(12) % 1])
@pytest.mark.parametrize("way", ["independent", "all states", "shared states"])
def test_numpy(way, scale, monkeypatch):
    monkeypatch.setattr(shared, "_STATES_PER_CURVE", 1 if way == "shared states" else 2**15)
    monkeypatch.setattr(shared, "_BLOCK", 4)
    instance = with_any_of(
        scale, entitlements=[1, 2, 1], **({} if way == "independent" else COPIES)
    )
    quality, chances = oracle.states(instance)
    for row in plans(instance, 12):
        for welfare in ("min", "nash", jf.PowerMean(-1)):
            found = exact_value(
                problem_of(instance, welfare), lowering_of(instance).of_objects(row)
            )
            assert found == pytest.approx(oracle.ucp(instance, row, welfare), rel=1e-10)
        each, worst_off = jf.distributions(instance, row)
        utilities = oracle.utilities(instance, row, quality)
        level = utilities.mean() / 2
        assert worst_off.survival(level) == pytest.approx(chances @ (utilities.min(axis=1) > level))
        means = [part.mean for part in each.values()]
        np.testing.assert_allclose(means, chances @ utilities * instance.entitlements)


@pytest.mark.parametrize("welfare", ["min", jf.OWA([0.2, 0.5, 0.3])])
def test_a_coarse_bracket_holds(welfare):
    instance = with_any_of(np.pi, **COPIES)
    rows = plans(instance)
    lower, upper = jax.jit(lambda one: jf.ucp_bounds(one, rows, cells=256, welfare=welfare))(
        instance
    )
    expected = oracle.ucp(instance, rows, welfare)
    assert (lower <= expected).all() and (expected <= upper).all()
    assert (upper - lower).mean() < 0.1 * expected.mean()
