import json
from pathlib import Path

import numpy as np
import pytest

import jaxfair as jf
from jaxfair.summary.constraints import broken_constraints, budget_uses

SAMPLE = Path(__file__).parents[1] / "io" / "formats" / "instance-3.json"


def test_version_3_opens_and_is_written_only_for_minimums(tmp_path):
    instance = jf.load(SAMPLE)
    assert [(m.least, m.budget, m.agent, m.each) for m in instance.limits] == [
        (2, 5, None, True),
        (1, None, None, False),
        (1, None, 1, False),
    ]
    jf.save(instance, path := tmp_path / "instance.json")
    assert json.loads(path.read_text()) == json.loads(SAMPLE.read_text())
    for limit, version in ((jf.Limit([0], 1, least=0), 2), (jf.Limit([0], least=0), 3)):
        jf.save(jf.Instance([[1]], [1], limits=[limit]), path)
        assert json.loads(path.read_text())["version"] == version
        assert jf.load(path).limits == (limit,)


def test_each_broken_minimum_is_named_and_each_use_is_shown():
    instance, plan = jf.load(SAMPLE), np.array([1, 0, 0])
    assert broken_constraints(instance, plan) == [
        "Limit 'hours' allows 5, but 'Ana' uses 6, on 'y', 'z'.",
        "Limit 'hours' needs at least 2, but 'Bo' has only 1.5, from 'x'.",
        "Limit 3 needs at least 1, but 'Bo' has none of 'y', 'z'.",
    ]
    assert [(use.label, use.amounts) for use in budget_uses(instance, plan)] == [
        ("hours, Ana", "6 of 5 (at least 2)"),
        ("hours, Bo", "1.5 of 5 (at least 2)"),
        ("Limit 2", "1 (at least 1)"),
        ("Limit 3, Bo", "0 (at least 1)"),
    ]


@pytest.mark.parametrize(
    "costs", [[0.1, 0.7, 0.3], [1.1, 2.2, 0], [np.pi, np.e, 1e-9], [1e-300, 1e300, 1]]
)
def test_costs_that_add_up_to_the_minimum_meet_it(costs):
    for factor, is_met in ((1, True), (1 + 1e-10, False)):
        limit = jf.Limit(dict(enumerate(costs)), least=sum(costs) * factor)
        instance = jf.Instance([[1, 1, 1]], [1, 1, 1], limits=[limit])
        assert (not broken_constraints(instance, np.zeros(3, int))) == is_met


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "give a budget, or least="),
        ({"least": -1}, "The minimum of a limit is -1"),
        ({"least": np.inf}, "finite"),
        ({"least": 3, "budget": 2, "name": "hours"}, "'hours' asks for at least 3 and at most 2"),
    ],
)
def test_bad_minimums_are_named(settings, message):
    with pytest.raises(jf.InputError, match=message):
        jf.Limit(["a"], **settings)
