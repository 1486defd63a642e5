"""Runs the examples in the docs and the docstrings."""

import doctest
import importlib
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

import jaxfair
import jaxfair.report
import jaxfair.studies
from jaxfair.cli import run
from tests.examples import python

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(?:.*`(\S+)`:\n\n)?```(\w+)\n((?s:.*?))^```", re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if re.search("```(pycon|console)", p.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_examples_in_a_page(page, tmp_path, monkeypatch, capsys):
    """A csv or json block becomes the file named above it. Console and pycon blocks are run."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    names = {}
    for name, kind, text in BLOCK.findall(page.read_text("utf-8")):
        if kind in ("csv", "json") and name:
            Path(name).write_text(text, "utf-8")
        elif kind == "pycon":
            test = doctest.DocTestParser().get_doctest(text, names, page.name, None, 0)
            assert doctest.DocTestRunner().run(test, clear_globs=False).failed == 0
            names = test.globs
        elif kind == "console":
            for command, *shown in (part.splitlines() for part in text.split("$ jaxfair ")[1:]):
                assert run(shlex.split(command)) == 0
                printed = "".join(capsys.readouterr())
                assert [line for line in shown if line not in printed and line != "..."] == []


def test_links_between_pages_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(
            r"(?<!\w)\[[^\]\n]{2,}\]\((?!http|#)([^)#]+)", page.read_text("utf-8")
        )
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def _modules_with_examples():
    paths = sorted((ROOT / "jaxfair").rglob("*.py"))
    named = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    return [name for name, path in named.items() if ">>>" in path.read_text("utf-8")]


@pytest.mark.parametrize("name", _modules_with_examples())
def test_examples_in_docstrings(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(name.removesuffix(".__init__")))
    assert failed == 0 < attempted


@pytest.mark.parametrize("module", [jaxfair, jaxfair.report, jaxfair.studies])
def test_every_public_name_has_an_example(module):
    texts = {name: getattr(module, name).__doc__ for name in module.__all__}
    assert [name for name, text in texts.items() if ">>>" not in text] == []


def test_the_script_for_table_1(capsys):
    runpy.run_path(str(ROOT / "examples" / "table_1.py"))
    assert capsys.readouterr().out.splitlines()[17] == "uca = 3.00, ucp = 1.88"


@pytest.mark.slow
def test_the_lines_that_shard_a_batch():
    blocks = BLOCK.findall((ROOT / "docs" / "research.md").read_text("utf-8"))
    (code,) = (text for _, kind, text in blocks if kind == "python")
    check = "print(len(values.devices()), abs(values / jf.ucp(instance, plans) - 1).max() < 1e-5)"
    assert python(code + check).split() == ["2", "True"]


@pytest.mark.slow
def test_the_first_hour_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["first_hour.py", str(tmp_path / "plot.png")])
    runpy.run_path(str(ROOT / "examples" / "first_hour.py"))
    sampled, uca, ucm = map(float, re.findall(r": (\S+) times", capsys.readouterr().out))
    assert uca > ucm > 1 == pytest.approx(sampled, abs=0.05)
    assert (tmp_path / "plot.png").stat().st_size > 10_000
