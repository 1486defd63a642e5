"""Calls on one instance do not disturb each other, whatever their precisions."""

import copy

import jax
import numpy as np
import pytest

import jaxfair as jf
from tests.examples import make

PLAIN = make(3, 6)
INSTANCES = {
    "plain": PLAIN,
    "features": make(
        3,
        7,
        entitlements=[1, 2, 1],
        endowments=[5, 0, 1],
        copies={0: 2},
        all_of=[[1, 2]],
        any_of=[[3, 4]],
        required=[(0, 5)],
    ),
    "scenarios": jf.Instance.from_scenarios(PLAIN.weights, np.tri(4, 6, 3) * PLAIN.probs),
}


def closed_over(evaluate):
    """The compiled function is returned too, since it disturbs others only while it lives."""

    def call(instance, plans):
        function = jax.jit(lambda plans: evaluate(instance, plans))
        return function(plans), function

    return call


def directly(evaluate):
    return lambda instance, plans: (evaluate(instance, plans), None)


def with_traced_probs(instance, plans):
    probs = jax.numpy.full(instance.n_objects, 0.5) + 0 * plans[0, 0]
    partly = jax.tree.map(lambda leaf: probs if leaf is instance.probs else leaf, instance)
    return jf.ucm(partly, plans, size=2)


def sampled(instance, plans):
    return jf.sample_greedy(instance, key=0, runs=2, phi=0.1 * plans[0, 0])


CALLS = {
    "jit(ucp)": closed_over(jf.ucp),
    "the user's own": closed_over(lambda instance, plans: instance.weights * instance.probs),
    "ucp_bounds": directly(lambda *given: jf.ucp_bounds(*given).lower),
    "jit(uca)": closed_over(jf.uca),
    "jit(prepare)": closed_over(lambda instance, plans: jf.prepare(instance)(plans)),
    "jit(ucm), partly traced": closed_over(with_traced_probs),
    "jit(sample_greedy)": closed_over(sampled),
    "uca": directly(jf.uca),
    "monte_carlo": directly(lambda *given: jf.monte_carlo(*given, key=0, samples=8).mean),
}
OURS = [name for name in CALLS if name != "the user's own"]


def check_pairs(original, firsts, seconds):
    plans = np.arange(2 * (original.n_objects + bool(original.copies))).reshape(2, -1) % 3
    for x64 in (False, True):
        instance = copy.deepcopy(original)
        with jax.enable_x64(x64):
            alive = [CALLS[name](instance, plans) for name in firsts]
        with jax.enable_x64(not x64):
            for name in seconds:
                found, expected = (
                    CALLS[name](one, plans)[0] for one in (instance, copy.deepcopy(original))
                )
                np.testing.assert_array_equal(found, expected, strict=True, err_msg=name)
        del alive


def test_a_bracket_after_a_jitted_call():
    check_pairs(PLAIN, ["jit(ucp)", "the user's own"], ["ucp_bounds", "jit(ucp)"])


@pytest.mark.slow
@pytest.mark.parametrize("name", INSTANCES)
def test_each_call_after_all_the_others_at_the_other_precision(name):
    check_pairs(INSTANCES[name], CALLS, OURS)
