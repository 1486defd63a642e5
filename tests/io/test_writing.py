import csv
import io
import json
import os
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfair as jf
from jaxfair.io.sources.cells import as_name, escaped
from jaxfair.io.stored.instances import instance_document
from jaxfair.solving.files import load_allocations
from tests.examples import make

FORMATS = Path(__file__).parent / "formats"
NAMES = [
    "=1+1",
    "+x",
    "-",
    "@SUM(A1)",
    "'=quoted",
    " padded ",
    "a,b",
    'say "hi"',
    "two\nlines",
    "007",
    "日本",
    "x;=1",
    "\tTab",
]
TRIO = jf.Instance([[1, 2, 3], [3, 2, 1]], [0.5] * 3, ["Ana", "Bo"], ["x", "y", "z"])


@settings(max_examples=500)
@given(st.text("'= a\t", max_size=5))
def test_a_guarded_name_is_no_formula_and_reads_back(name):
    assert not escaped(name).startswith(("=", " ", "\t"))
    assert as_name(escaped(name).strip()) == name


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_awkward_names_survive(tmp_path, suffix):
    instance = make(len(NAMES), len(NAMES), real=True, agents=NAMES, objects=NAMES[::-1])
    solution = jf.solve(instance, time_limit=0)
    jf.save(instance, tmp_path / f"in.{suffix}")
    jf.save(solution, tmp_path / f"out.{suffix}")
    assert instance_document(jf.load(tmp_path / f"in.{suffix}")) == instance_document(instance)
    assert (
        load_allocations(tmp_path / f"out.{suffix}", instance).tolist()
        == solution.allocation.tolist()
    )
    for path in tmp_path.glob("*.csv"):
        with path.open(encoding="utf-8-sig", newline="") as file:
            assert not any(
                cell.startswith(tuple("=+-@\t")) for row in csv.reader(file) for cell in row
            )


@pytest.mark.parametrize(
    ("options", "version"),
    [
        ({"agents": ["Total", "Shell"]}, 1),
        ({"entitlements": [1, 2]}, 1),
        ({"capacities": [1, 1]}, 1),
        ({"forbidden": [(0, 1)]}, 1),
        ({"conflicts": [(0, 1)]}, 1),
        ({"bundle_conflicts": [(0, 1)]}, 1),
        ({"limits": [jf.Limit([0, 1], 1)]}, 2),
        ({"endowments": [2, 0]}, 2),
        ({"required": [(0, 1)]}, 2),
        ({"all_of": [(0, 1)]}, 2),
        ({"any_of": [(0, 1)]}, 2),
        ({"copies": [2, 1, 1]}, 2),
    ],
)
def test_a_table_refuses_what_only_json_holds(tmp_path, options, version):
    instance = make(2, 3, **options)
    with pytest.raises(jf.InputError, match=r"\.json"):
        jf.save(instance, tmp_path / "in.csv")
    assert not list(tmp_path.iterdir())
    jf.save(instance, path := tmp_path / "in.json")
    document = json.loads(path.read_text())
    assert (document["version"], options.keys() <= document.keys()) == (version, True)
    assert instance_document(jf.load(path)) == instance_document(instance)


@pytest.mark.parametrize(
    "agents",
    [
        "Ana,hours,Bo",
        "min,max,Ana",
        "Ana,Bo,max",
        "min objects,max seats,agent capacity",
        "Student,rank",
        "Student,Choice 1,Choice 2",
        "site,latitude,longitude",
    ],
)
def test_a_saved_table_keeps_agents_with_any_names(agents, tmp_path, caplog):
    names = agents.split(",")
    weights = [[3 + i, 1] for i in range(len(names))]
    jf.save(jf.Instance(weights, [0.5, 1], names, ["x", "y"]), path := tmp_path / "in.csv")
    for instance in (jf.load(path), jf.load(path, scenarios=io.StringIO("x,y\n1,0\n"))):
        assert (list(instance.agents), instance.weights.tolist()) == (names, weights)
    assert "was read as an agent" in caplog.text


def test_a_table_that_a_release_saved_opens():
    instance = jf.load(FORMATS / "instance-1.csv")
    assert (instance.agents, instance.objects) == (("Zoé", "hours", "min", "max"), ("x", "=y"))
    assert instance.weights.tolist() == [[1, 2.5], [3, 4], [5, 1e-05], [2, 0]]


def test_only_loading_notes_a_guess(tmp_path, caplog):
    jf.save(jf.Instance([[1, 2], [3, 4], [4, 6]], [1, 1]), tmp_path / "in.csv")
    assert not caplog.records
    jf.load(tmp_path / "in.csv")
    assert "the sum of all the others" in caplog.text


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "in.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(ValueError, match="No space"):
        jf.save(TRIO, tmp_path / "in.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_files_of_format_version_1_open_with_every_key():
    instance = jf.load(FORMATS / "instance-1.json")
    assert (instance.agents, instance.objects) == (("Ana", "Bo"), ("x", "=y", "z"))
    assert (instance.weights.tolist(), instance.entitlements.tolist()) == (
        [[1, 2, 3], [3, 2, 1.5]],
        [0.5, 1.5],
    )
    assert (instance.quality.tolist(), instance.scenario_probs.tolist()) == (
        [[1, 0.5, 1], [0, 1, 1]],
        [0.25, 0.75],
    )
    assert (instance.capacities, instance.forbidden) == ((1, 2), ((0, 0),))
    assert (instance.conflicts, instance.bundle_conflicts) == (((0, 2),), ((0, 1),))
    for name in ("allocation-1.json", "allocation-1.csv"):
        assert load_allocations(FORMATS / name, instance).tolist() == [-1, 1, 0]


@pytest.mark.parametrize(
    "text",
    [
        "Object;Owner\nx;Bo\ny;\nz;Bo\n",
        'agent,objects\nAna,\nBo,"x, z"\n',
        "x,Bo\nz,Bo\n",
        "Bo,x,z\n",
        '{"Bo": ["z", "x"]}',
        '{"x": "Bo", "y": null, "z": "Bo"}',
        "[1, -1, 1]",
    ],
)
def test_allocations_typed_by_hand(text):
    assert load_allocations(io.StringIO(text), TRIO).tolist() == [1, -1, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("object,agent\nx,Bob\n", "Row 2.*'Bob'"),
        ("object,agent\nw,Bo\n", "Row 2.*'w'"),
        ("object,agent\nx,Bo\nx,Ana\n", "'x' is given twice"),
        ('{"Ana": ["x"], "Bo": ["x"]}', "'x' is given twice"),
        ("object,agent,format\nx,Bo,jaxfair-allocation/2\n", "Upgrade"),
    ],
)
def test_bad_allocations_say_which(text, message):
    with pytest.raises(ValueError, match=message):
        load_allocations(io.StringIO(text), TRIO)
