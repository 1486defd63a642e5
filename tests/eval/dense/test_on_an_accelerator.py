"""The program that an accelerator gets: run here against the oracle, and lowered for CUDA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfair as jf
from jaxfair.eval.batches import dense_blocks, traced
from jaxfair.eval.planner import Planner
from jaxfair.model.lowering import problem_of, to_search
from jaxfair.runtime import devices
from jaxfair.search.greedy.construction import Construction, construct
from tests import oracle
from tests.examples import LIMITED, assert_fit_for_cuda, batch, cuda_text, even, make
from tests.features import plans, with_any_of


@pytest.fixture
def accelerator(monkeypatch):
    """Traced calls take an accelerator's path, with blocks so small that a batch fills several."""
    try_in_turn = traced._try_in_turn

    def densely(turns, batches, *, cpu):
        return try_in_turn(turns, batches, cpu=False)

    monkeypatch.setattr(traced, "_try_in_turn", densely)
    monkeypatch.setattr(devices, "_MOST_BLOCK_BYTES", 2**17)
    monkeypatch.setattr(dense_blocks, "_LEAST_FALLBACK_BLOCK", 2)
    yield
    jax.clear_caches()


def mixed_bundles(instance, count):
    """Even, random and lopsided ones, which need kernels of every size."""
    lopsided = np.minimum(np.arange(instance.n_objects), instance.n_agents - 1)
    return np.vstack([even(instance, count), batch(instance, count), lopsided])


def test_uneven_bundles_pass_through_the_fallbacks(accelerator):
    instance = make(3, 30, endowments=[9, 0, 40])
    greedy = instance.weights.argmax(axis=0)
    allocations = np.vstack([mixed_bundles(instance, 11), greedy])
    expected = [jf.distributions(instance, one).worst_off.mean for one in allocations]
    found = jax.jit(lambda plans: jf.ucp(instance, plans))(allocations)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
def test_stacked_instances_of_whole_and_real_weights(accelerator):
    group = [make(3, 18, seed, real=seed % 2) for seed in range(3)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *group)
    allocations = mixed_bundles(group[0], 3)
    found = jax.jit(jax.vmap(jf.ucp, (0, None)))(stacked, allocations)
    np.testing.assert_allclose(found, [oracle.ucp(one, allocations) for one in group], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("real", [False, True])
def test_the_gradient_is_the_one_on_a_cpu(real, request):
    instance = make(3, 18, real=real, endowments=[9, 0, 40], any_of=[[0, 3, 5]] if real else None)
    allocations = mixed_bundles(instance, 3)[:-1]

    def gradient():
        def summed(probs):
            return jf.prepare(instance)(allocations, probs).sum()

        return jax.jit(jax.grad(summed))(instance.probs)

    expected = gradient()
    jax.clear_caches()
    request.getfixturevalue("accelerator")
    np.testing.assert_allclose(gradient(), expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("welfare", ["min", jf.OWA([0.2, 0.5, 0.3])])
def test_a_coarse_bracket_holds_and_is_as_narrow(accelerator, welfare):
    instance = with_any_of(np.pi, endowments=[3, 0, 5])
    allocations = plans(instance)
    ends = jax.jit(lambda one: jf.ucp_bounds(one, allocations, cells=256, welfare=welfare))(
        instance
    )
    expected = oracle.ucp(instance, allocations, welfare)
    assert (ends.lower <= expected).all() and (expected <= ends.upper).all()
    on_cpu = jf.ucp_bounds(instance, allocations, cells=256, welfare=welfare)
    np.testing.assert_allclose(ends, on_cpu, rtol=2e-4, atol=1e-20)


@pytest.mark.parametrize("options", [{}, LIMITED | {"any_of": [[0, 7]], "required": [(1, 2)]}])
def test_the_sampler_draws_the_same_runs(options):
    plan = Construction.build(to_search(make(3, 8, **options)), np.array([0.1, 0.5]), False, 32)
    seeds = np.uint32([[1, 2], [3, 4]])
    run = jax.jit(construct, static_argnames="cpu")
    np.testing.assert_array_equal(run(plan, seeds, cpu=False), run(plan, seeds, cpu=True))


def test_the_choice_of_kernel_depends_on_the_device():
    def first(instance, native):
        return type(Planner.of(problem_of(instance)).choices(native=native)[0].build()).__name__

    found = [
        [first(make(*shape), native) for native in (True, False)] for shape in ((5, 12), (10, 100))
    ]
    assert found == [["Comparisons", "Bitmasks"], ["MinCurves", "DenseCurves"]]


CALLS = {
    "ucp": lambda one, plans: jf.ucp(one, plans),
    "ucm": lambda one, plans: jf.ucm(one, plans, size=8),
    "monte_carlo": lambda one, plans: jf.monte_carlo(one, plans, key=0, samples=64).mean,
    "ucp_bounds": lambda one, plans: jf.ucp_bounds(one, plans, cells=128).lower,
    "grad": lambda one, plans: jax.grad(lambda one: jf.ucp(one, plans).sum())(one).probs,
    "sample_greedy": lambda one, plans: jf.sample_greedy(one, key=0, runs=len(plans)),
}


@pytest.mark.parametrize("name", CALLS)
def test_no_loop_of_the_cuda_program_grows_with_the_batch(name):
    instance = make(5, 30)

    def loop_lengths(count):
        text = cuda_text(CALLS[name], instance, jnp.zeros((count, 30), jnp.int8))
        assert_fit_for_cuda(text)
        # A later kernel's loop over blocks has no fixed length, so it is not among these.
        return re.findall(r"cond \{\s+%\w+ = stablehlo.constant dense<(\d+)>", text)

    few, many = loop_lengths(256), loop_lengths(2048)
    assert few == many != []
    assert max(map(int, many)) <= instance.n_objects
