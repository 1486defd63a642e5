import io
import json
from pathlib import Path

import pytest

import jaxfair as jf

ROOT = Path(__file__).parents[2]


def table(text, **options):
    return jf.load(io.StringIO(text), **options)


def spelled(instance):
    return [(m.objects, m.costs, m.budget, m.agent, m.each) for m in instance.limits]


def test_version_2_opens_and_is_written_only_for_limits(tmp_path):
    sample = ROOT / "tests/io/formats/instance-2.json"
    instance = jf.load(sample)
    assert spelled(instance) == [
        ((0, 1), (1.5, 4), 5, None, False),
        ((0, 2), (1, 1), 1, None, True),
        ((1,), (1,), 0, 1, False),
    ]
    jf.save(instance, tmp_path / "limited.json")
    assert json.loads((tmp_path / "limited.json").read_text()) == json.loads(sample.read_text())
    with pytest.raises(jf.InputError, match=r"\.json"):
        jf.save(instance, tmp_path / "limited.csv")
    jf.save(jf.Instance([[1]], [1]), tmp_path / "plain.json")
    assert json.loads((tmp_path / "plain.json").read_text())["version"] == 1


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("budget,,4,,", [(4, None, False)]),
        ("Budget per agent,,4,,", [(4, None, True)]),
        ("budget,,4,,3", [(4, None, False), (3, 1, False)]),
    ],
)
def test_budgets_in_a_table(row, expected):
    instance = table(f"object,probability,Cost,Ana,Bo\nx,0.5,2,1,2\ny,0.5,3,3,4\n{row}\n")
    assert (instance.agents, instance.objects) == (("Ana", "Bo"), ("x", "y"))
    assert spelled(instance) == [((0, 1), (2, 3), *rest) for rest in expected]


def test_an_agent_named_cost_stays_one():
    instance = table("object,probability,Cost,Cap\nx,0.5,2,1\nBudget,0.5,3,3\n")
    assert (instance.agents, instance.n_objects, instance.limits) == (("Cost", "Cap"), 2, ())


def test_the_satellite_day_has_cameras_and_memory():
    instance = jf.load(ROOT / "examples/satellite_day.csv")
    assert [(limit.name, limit.budget, len(limit.objects)) for limit in instance.limits] == [
        ("memory cost", 180, 11),
        ("front camera", 3, 4),
        ("middle camera", 2, 3),
        ("rear camera", 3, 4),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("object,p,cost,Ana\nx,1,-2,1\nbudget,,4,\n", "Row 2, column 3: the cost of 'x'"),
        ("object,p,category,cap,Ana\nx,1,a,1,1\ny,1,a,2,1\n", "'a' has two caps"),
        ("object,p,category,cap,Ana\nx,1,,1,1\n", "a cap has no category"),
        ('{"weights": [[1]], "probs": 1, "limits": [{"objects": [0]}]}', "Limit 1"),
    ],
)
def test_bad_limits_are_named(text, message):
    with pytest.raises(jf.InputError, match=message):
        table(text)
