import itertools

import numpy as np
import pytest
from hypothesis import given

import jaxfair as jf
from jaxfair.model.cliques import cliques
from jaxfair.model.lowering import problem_of
from jaxfair.report.sentences import broken_constraints
from jaxfair.search.packer import complete, keep_feasible
from tests import oracle
from tests.examples import batch, instances

NAMES = {"agents": ["Ana", "Bo"], "objects": ["a", "b", "c"]}


def limited(*limits):
    return jf.Instance([[3, 2, 1], [1, 2, 4]], [1, 1, 1], limits=limits, **NAMES)


@given(instances(3, 6, features=True))
def test_every_reader_of_the_rows_agrees_with_the_definitions(instance):
    problem = problem_of(instance).within_reach()
    for row in batch(instance, 30):
        assert (not broken_constraints(instance, row)) == oracle.is_feasible(instance, row)
        full = complete(problem, keep_feasible(problem, row))
        assert oracle.is_feasible(instance, full)
        for agent, item in np.argwhere((instance.weights * instance.probs > 0) & (full < 0)):
            assert not oracle.is_feasible(instance, np.where(np.arange(6) == item, agent, full))


@pytest.mark.parametrize(
    ("costs", "budget"),
    [([0.1, 0.2, 0.3], 0.6), ([1.1, 2.2, 0], 3.3), ([np.pi, np.e, 1e-9], np.pi + np.e + 1e-9)],
)
def test_costs_that_add_up_to_the_budget_fit(costs, budget):
    for less, count in ((0, 3), (1e-10, 2)):
        instance = limited(jf.Limit(dict(zip("abc", costs, strict=True)), budget - less))
        for method in ("auto", "exact", "local", "greedy"):
            found = jf.solve(instance, method, welfare="sum", max_steps=1).allocation
            assert (found >= 0).sum() == count


def test_each_broken_limit_is_named():
    instance = limited(
        jf.Limit(["a", "b", "c"], 2),
        jf.Limit({"a": 1.5, "b": 4}, 5, agent="Ana", name="hours"),
        jf.Limit(["a", "b"], 1, each=True),
        jf.Limit(["c"], 0, agent="Ana"),
    )
    assert broken_constraints(instance, np.array([0, 0, 1])) == [
        "Limit 1 allows 2, but the allocation uses 3, on 'a', 'b', 'c'.",
        "Limit 'hours' allows 5, but 'Ana' uses 5.5, on 'a', 'b'.",
        "Limit 3 allows 1, but 'Ana' uses 2, on 'a', 'b'.",
    ]


@pytest.mark.parametrize(
    ("build", "mentions"),
    [
        (lambda: jf.Limit({"a": -1}, 2), ["'a'", "-1"]),
        (lambda: jf.Limit(["a"], np.nan), ["budget", "nan"]),
        (lambda: jf.Limit(["a", "z"], 1), ["Limit 1", "'z'"]),
        (lambda: jf.Limit(["a"], 1, agent="Bob", name="time"), ["'time'", "'Bob'", "'Bo'"]),
        (lambda: jf.Limit(["a", "a"], 1), ["'a'", "repeated"]),
        (lambda: jf.Limit(["a", 0], 1), ["by name and by index"]),
        (lambda: jf.Limit([1.5, 4.0, 2.0], 5), ["1.5", "{object: cost}"]),
        (lambda: jf.Limit("abc", 1), ["'abc'", "list"]),
        (lambda: jf.Limit(["a"], 1, agent="Ana", each=True), ["each"]),
        (lambda: (["a"], 1), ["jaxfair.Limit"]),
    ],
)
def test_bad_limits_are_named(build, mentions):
    with pytest.raises(jf.InputError) as error:
        limited(build())
    assert all(text in str(error.value) for text in mentions)


@pytest.mark.parametrize("density", [0.1, 0.5, 0.95])
def test_cliques_hold_exactly_the_pairs(density):
    rng = np.random.default_rng(0)
    pairs = {pair for pair in itertools.combinations(range(40), 2) if rng.random() < density}
    groups = list(cliques(pairs))
    assert {pair for group in groups for pair in itertools.combinations(group, 2)} == pairs
    assert sum(map(len, groups)) <= 2 * len(pairs)
    slots = [(a, b) for a, b in itertools.combinations(range(100), 2) if a % 5 == b % 5]
    assert list(map(len, cliques(slots))) == [20] * 5
