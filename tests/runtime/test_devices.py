import os

import jax
import numpy as np
import pytest

import jaxfair as jf
from jaxfair.eval.batches.plain import Scorer
from jaxfair.model.lowering import problem_of
from jaxfair.runtime import devices
from jaxfair.search.local import relaxation, schedule
from jaxfair.search.local.chain import anneal
from tests import oracle
from tests.examples import assert_fit_for_cuda, batch, context, cuda_text, even, make, python


@pytest.mark.slow
def test_one_device_and_four_agree():
    code = """
import jax, numpy as np, jaxfair as jf
four = jax.devices()
assert len(four) == 4
instance = jf.random_instance(0, 5, 30)
rows = np.random.default_rng(0).integers(5, size=(1003, 30))
for work in (
    lambda where: jf.ucp(instance, rows, devices=where),
    lambda where: jf.uca(instance, rows[:2], devices=where),
    lambda where: jf.monte_carlo(instance, rows, key=1, samples=64, devices=where).mean,
    lambda where: jf.solve(instance, jf.Greedy(runs=256), max_steps=2, devices=where).allocation,
    lambda where: jf.solve(instance, jf.Local(chains=3), max_steps=2, devices=where).allocation,
):
    np.testing.assert_array_equal(work(four[1:2]), work(None))
assert jf.ucp(instance, jax.device_put(rows, four[1])).devices() == {four[1]}
spread = jax.NamedSharding(jax.sharding.Mesh(np.array(four), ("rows",)), jax.P("rows"))
sharded = jax.device_put(rows[:1000], spread)
assert jf.ucp(instance, sharded).sharding == spread
inside = jax.jit(lambda rows: jf.ucp(instance, rows))(sharded)
np.testing.assert_allclose(inside, jf.ucp(instance, sharded), rtol=1e-5)
print("agreed")
"""
    assert python(code, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}).strip() == "agreed"


@pytest.mark.slow
def test_a_traced_call_stays_native_and_each_device_scores_its_own_part():
    code = """
import jax, numpy as np, jaxfair as jf
from tests import oracle
from tests.examples import even, make
instance = make(3, 12, real=True)
plans, stacked = even(instance, 6), jax.tree.map(lambda leaf: np.stack([leaf] * 2), instance)
truth, key = oracle.ucp(instance, plans), jax.random.key(0)
means = oracle.uca(instance, plans)
auto, explicit = jax.sharding.Mesh(jax.devices()[::-1], ("x",)), jax.make_mesh((2,), ("x",))
def on(mesh, *spec): return jax.NamedSharding(mesh, jax.P(*spec))
def score(plans): return jf.ucp(instance, plans)
def draw(key): return jf.sample_greedy(instance, key=key, runs=300)
by_hand = jax.shard_map(score, mesh=auto, in_specs=jax.P("x"), out_specs=jax.P("x"))
each_instance = jax.vmap(lambda one: jf.uca(one, plans))
for function, argument, expected, communicates in (
    (jax.jit(score), plans, truth, False),
    (jax.jit(score), jax.device_put(plans, on(explicit, "x")), truth, False),
    (jax.jit(score, in_shardings=on(auto, "x")), plans, truth, False),
    (jax.jit(by_hand), plans, truth, False),
    (jax.jit(score), jax.device_put(plans[:5], on(auto, None, "x")), truth[:5], True),
    (jax.jit(each_instance), jax.device_put(stacked, on(explicit, "x")), [means] * 2, False),
    (jax.jit(draw, out_shardings=on(auto, "x")), key, draw(key), True),
):
    program = function.lower(argument).compile()
    np.testing.assert_allclose(program(argument), expected, rtol=1e-5)
    text = program.as_text()
    assert "native_loop" in text
    assert communicates or not (" all-gather(" in text or " all-to-all(" in text)
print("ran")
"""
    assert python(code, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}).strip() == "ran"


@pytest.mark.slow
def test_beside_an_accelerator_only_the_batches_of_a_search_leave_the_cpu():
    code = """
import jax, jaxfair as jf
from jaxfair.runtime import devices
accelerator = jax.devices()[1]
devices.placement([accelerator]).is_cpu = False
used, program = {}, devices.Placement.program
def recorded(where, kernel):
    def run(*arguments):
        results = program(where, kernel)(*arguments)
        ids = {device.id for device in jax.tree.leaves(results)[0].devices()}
        used[kernel.__name__] = used.get(kernel.__name__, set()) | ids
        return results
    return run
devices.Placement.program = recorded
jf.solve(jf.random_instance(0, 4, 40), max_steps=12, devices=[accelerator])
jf.solve(jf.random_instance(0, 4, 40), jf.Greedy(runs=64), max_steps=1, devices=[accelerator])
for name in ("anneal", "tune", "best_surpluses", "construct"):
    print(f"{name}:{sorted(used[name])}")
"""
    printed = python(code, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})
    assert printed.split() == ["anneal:[0]", "tune:[0]", "best_surpluses:[0]", "construct:[1]"]


@pytest.fixture
def lowered(monkeypatch):
    """Treats the CPU as an accelerator, and lowers for CUDA whatever is then run."""
    texts = {}

    def program(where, kernel):
        portable = jax.jit(lambda shared, divided: kernel(shared, divided, cpu=False))

        def run(shared, divided):
            parts = kernel, type(shared), *map(type, shared if kernel is anneal else ())
            name = " ".join(part.__name__ for part in parts)
            if name not in texts:
                texts[name] = cuda_text(portable, shared, divided)
            return portable(shared, divided)

        return run

    where = devices.placement()
    monkeypatch.setattr(devices.Placement, "program", program)
    monkeypatch.setattr(where, "is_cpu", False)
    yield texts
    for text in texts.values():
        assert_fit_for_cuda(text)


def test_evaluation_lowers_for_cuda_and_is_right(lowered):
    for instance in (make(4, 60), make(4, 36, real=True), make(4, 16, real=True)):
        rows = even(instance, 9)
        exact = [jf.distributions(instance, row).worst_off.mean for row in rows]
        np.testing.assert_allclose(jf.ucp(instance, rows), exact, rtol=1e-5)
    np.testing.assert_allclose(
        jf.ucp(instance, rows, "states"), oracle.ucp(instance, rows), rtol=1e-5
    )
    np.testing.assert_allclose(jf.uca(instance, rows), oracle.uca(instance, rows), rtol=1e-5)
    np.testing.assert_allclose(
        jf.monte_carlo(instance, rows, key=0).mean, oracle.ucp(instance, rows), rtol=0.2
    )
    resident = Scorer(problem_of(instance), devices.placement()).exact(jax.numpy.asarray(rows))
    np.testing.assert_allclose(resident, oracle.ucp(instance, rows), rtol=1e-5)
    assert {name.split()[1] for name in lowered} == {
        "DenseCurves",
        "SortedOutcomes",
        "Bitmasks",
        "Expected",
        "WeightedStates",
    }
    assert "dot_general" in lowered["run_block WeightedStates"]


@pytest.mark.slow
def test_searches_lower_for_cuda_and_are_right(lowered, monkeypatch):
    monkeypatch.setattr(schedule, "STEP_SECONDS", 1e-4)
    instance = make(3, 8, seed=4)
    for method in (jf.Greedy(runs=2048), "exact", "branch_and_bound"):
        assert jf.solve(
            instance, method, max_steps=3 if isinstance(method, jf.Greedy) else 999
        ).value == pytest.approx(oracle.optimum(instance))
    for welfare in ("min", "nash", jf.OWA([3, 2, 1]), jf.PowerMean(-1), jf.PowerMean(-9)):
        solution = jf.solve(
            make(3, 8, capacities=[2] * 3), jf.Local(chains=1), welfare=welfare, max_steps=1
        )
        assert solution.value > 0
    large = make(2, 80)
    lopsided = jf.Instance(large.weights * ([100] + [1] * 79), large.probs, capacities=[50] * 2)
    for instance in (large, lopsided):
        assert jf.solve(instance, jf.Local(chains=1), max_steps=1).value > 0
    kernels = {
        "construct",
        "anneal",
        "advance",
        "bundle_table",
        "best_splits",
        "children",
        "run_block",
    }
    assert {name.split()[0] for name in lowered} == kernels
    assert sum(name.startswith("anneal") for name in lowered) == 7


def test_traced_evaluation_and_the_relaxation_lower_for_cuda():
    instance = make(3, 14)
    tables = [np.ones((3, 14), np.float32)] * 2
    state = tables[0], relaxation._optimiser().init(tables[0])
    for function, arguments in (
        (
            lambda evaluate, rows: evaluate(rows),
            (jf.prepare(instance), batch(instance, 4).astype(np.int8)),
        ),
        (
            lambda *given: relaxation._climb(
                *given, 0.0, 1.0, 5, context(instance).problem.welfare, 0.0
            ),
            (tables, state),
        ),
    ):
        assert_fit_for_cuda(cuda_text(function, *arguments))
