import copy
import pickle

import jax
import numpy as np
import pytest

import jaxfair as jf
from jaxfair.model.lowering import problem_of
from tests.examples import PAPER, make

NAMES = {"agents": ["Ana", "Bo"], "objects": ["x", "y"]}
ONES = [[1, 1], [1, 1]]


def test_dictionaries_fill_gaps_with_zero():
    instance = jf.Instance({"Ana": {"x": 3}, "Bo": {"y": 5}}, {"x": 0.9, "y": 0.4})
    assert instance.weights.tolist() == [[3, 0], [0, 5]]
    assert (instance.agents, instance.objects) == (("Ana", "Bo"), ("x", "y"))


@pytest.mark.parametrize(
    ("weights", "probs", "options", "mentions"),
    [
        ([[1, 1], [-2, 1]], [1, 1], {}, ["Bo", "x", "-2"]),
        ([[1, np.inf], [1, 1]], [1, 1], {}, ["Ana", "y", "inf"]),
        ([[1, "many"], [1, 1]], [1, 1], {}, ["Ana", "y", "many"]),
        ([[1, 1], [1]], [1, 1], {}, ["length"]),
        ([1, 1], [1, 1], {}, ["shape"]),
        (ONES, [0.5, 1.5], {}, ["y", "1.5"]),
        (ONES, [np.nan, 1], {}, ["x", "nan"]),
        (ONES, [0.5], {}, ["2 objects"]),
        (ONES, {"x": 0.5}, {}, ["y", "missing"]),
        (ONES, [1, 1], {"agents": ["Ana", "Ana"]}, ["Ana", "repeated"]),
        (ONES, [1, 1], {"entitlements": [1, 0]}, ["Bo", "0"]),
        (ONES, [1, 1], {"entitlements": {"Ana": 1, "Bob": 2}}, ["Bob", "Did you mean 'Bo'"]),
        (ONES, [1, 1], {"capacities": [1.5, 1]}, ["Ana", "1.5"]),
        (ONES, [1, 1], {"capacities": [1, -1]}, ["Bo", "-1"]),
        (ONES, [1, 1], {"forbidden": [("Ana", "z")]}, ["forbidden", "z"]),
        (ONES, [1, 1], {"forbidden": [(2, 0)]}, ["2 is no agent"]),
        (ONES, [1, 1], {"conflicts": [("x", "x")]}, ["itself"]),
        (ONES, [1, 1], {"conflicts": ["xy"]}, ["pairs"]),
    ],
)
def test_errors_name_the_entry(weights, probs, options, mentions):
    with pytest.raises(ValueError) as error:
        jf.Instance(weights, probs, **(NAMES | options))
    assert all(text in str(error.value) for text in mentions)


def test_scenario_errors_name_the_entry():
    with pytest.raises(ValueError, match=r"'y' in scenario 1 is '1\.2'"):
        jf.Instance.from_scenarios(ONES, [[1, 1], [0, 1.2]], **NAMES)
    with pytest.raises(ValueError, match=r"sum to 0\.5"):
        jf.Instance.from_scenarios(ONES, ONES, [0.25, 0.25])


def test_is_immutable_and_keeps_its_own_float64_copy():
    weights = np.array([[0.1, 1e-40]])
    instance = jf.Instance(weights, [1, 1])
    weights[0, 0] = 7
    assert instance.weights.tolist() == [[0.1, 1e-40]]
    with pytest.raises(AttributeError):
        instance.probs = None
    with pytest.raises(ValueError, match="read-only"):
        instance.weights[0, 0] = 1


def test_survives_pytree_operations_and_pickling():
    for other in (
        jax.device_put(PAPER),
        jax.jit(lambda x: x)(PAPER),
        pickle.loads(pickle.dumps(PAPER)),
    ):
        assert jf.ucp(other, [1, 0, 0, 1]) == pytest.approx(1.88)


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.copy,
        copy.deepcopy,
        lambda i: pickle.loads(pickle.dumps(i)),
        lambda i: jax.tree.map(np.array, i),
    ],
)
def test_a_copy_is_as_immutable_and_carries_no_cache(duplicate):
    original = jf.Instance.from_scenarios(
        ONES, ONES, entitlements=[1, 2], limits=[jf.Limit([0], 1)]
    )
    jf.solve(original, max_steps=1)
    other = duplicate(original)
    assert other.limits == original.limits
    assert problem_of(other) is not problem_of(original)
    for leaf in jax.tree.leaves(other):
        with pytest.raises(ValueError, match="read-only"):
            leaf[0] = 0


def test_an_array_that_was_mapped_in_cannot_change_the_instance():
    mine = {id(leaf): np.array(leaf) for leaf in jax.tree.leaves(PAPER)}
    instance = jax.tree.map(lambda leaf: mine[id(leaf)], PAPER)
    for array in mine.values():
        array[:] = 0
    assert jf.ucp(instance, [1, 0, 0, 1]) == pytest.approx(1.88)


def test_entitlements_have_mean_one_and_equal_ones_change_nothing():
    assert make(2, 4, entitlements=[10, 30]).entitlements.tolist() == pytest.approx([0.5, 1.5])
    assert make(3, 4, entitlements=[0.1] * 3).entitlements.tolist() == [1, 1, 1]


def test_random_instances_follow_the_paper_and_every_bit_of_the_seed():
    instance = jf.random_instance(jax.random.key(0), 50, 400)
    assert set(instance.weights.ravel()) == set(range(100))
    assert instance.probs.mean() == pytest.approx(0.5, abs=0.05)
    assert not np.array_equal(*(jf.random_instance(s, 2, 9).probs for s in (1, 1 + 2**32)))
    assert jax.vmap(lambda key: jf.random_instance(key, 2, 3))(
        jax.random.split(jax.random.key(0), 4)
    ).weights.shape == (4, 2, 3)


@pytest.mark.parametrize("welfare", ["max", jf.OWA([1, 1, 1]), 3])
def test_bad_welfare_is_refused(welfare):
    with pytest.raises(ValueError, match=r"welfare|OWA"):
        jf.ucp(PAPER, [0, 1, 0, 1], welfare=welfare)
