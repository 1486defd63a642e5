"""Weather exports and lists of choices, each with the optimum of the file when read rightly."""

import json
from pathlib import Path

import pytest

import jaxfair as jf
from jaxfair.cli import run
from jaxfair.cli.reading import Reading
from tests import oracle

FOLDER = Path(__file__).parent / "inputs" / "weather-and-choices"
CASES = json.loads((FOLDER / "expected.json").read_text("utf-8"))


@pytest.fixture
def read(monkeypatch):
    """Collects what commands read. Brute force then takes the place of a search."""
    monkeypatch.chdir(FOLDER)
    original, inputs = Reading.read, []

    def recording(*arguments, **options):
        inputs.append(original(*arguments, **options))
        return inputs[-1]

    monkeypatch.setattr(Reading, "read", recording)
    return inputs


@pytest.mark.parametrize(
    "case", CASES, ids=lambda case: " ".join([case["file"], *case.get("args", [])])
)
def test_a_case(case, read, capsys):
    status = run([case.get("command", "inspect"), case["file"], *case.get("args", [])])
    printed = "".join(capsys.readouterr())
    words = case["or_refused"] if status else case.get("mentions", [])
    assert [word for word in words if word not in printed] == []
    if status:
        return
    instance, allocation, outcome = read[-1]
    assert list(instance.agents) == case.get("agents", list(instance.agents))
    assert list(instance.objects) == case.get("objects", list(instance.objects))
    if "ucp" in case:
        assert oracle.optimum(instance) == pytest.approx(case["ucp"])
    if "totals" in case:
        assert jf.realised(instance, allocation, outcome) == case["totals"]


def test_the_tutorial_shows_the_example_files():
    root = Path(__file__).parents[2]
    tutorial = (root / "docs" / "tutorial.md").read_text("utf-8")
    for name, n_lines in (("requests.csv", None), ("weather.csv", 8)):
        lines = (root / "examples" / name).read_text("utf-8").splitlines()
        assert "\n".join(lines[:n_lines]) in tutorial
