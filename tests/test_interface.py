"""Pins what programs may rely on. A line may be added to the pinned file, but never changed."""

import dataclasses
import inspect
import re
from pathlib import Path

import typer

import jaxfair
import jaxfair.report
import jaxfair.studies
from jaxfair.cli import app
from tests.examples import PAPER

PINNED = Path(__file__).with_name("interface.txt")


def parameters(function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = f" at {place}" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{parameter.name}{default}{position}"


def members(value):
    fields = (
        [field.name for field in dataclasses.fields(value)]
        if dataclasses.is_dataclass(value)
        else []
    )
    return sorted(name for name in {*vars(value), *fields} if not name.startswith("_"))


def describe():
    for module in (jaxfair, jaxfair.report, jaxfair.studies):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path
            if inspect.isclass(value):
                yield from (f"{path}.{member}" for member in members(value))
            # Users read a Solution or a Distribution, but do not build one.
            if name not in ("Solution", "Distribution") and not name.endswith("Error"):
                yield from (f"{path}({parameter})" for parameter in parameters(value))
    yield from (f"jaxfair.Instance.{name}" for name in members(PAPER))
    yield from (
        f"jaxfair.Instance.from_scenarios({p})" for p in parameters(jaxfair.Instance.from_scenarios)
    )
    yield from (f"jaxfair.prepare()({p})" for p in parameters(jaxfair.prepare(PAPER)))
    for function in (
        jaxfair.monte_carlo,
        jaxfair.ucp_bounds,
        jaxfair.distributions,
        jaxfair.state_table,
    ):
        fields = function.__annotations__["return"]._fields
        yield f"jaxfair.{function.__name__} returns {', '.join(fields)}"
    program = typer.main.get_command(app)
    yield from (f"$ jaxfair {parameter.opts[0]}" for parameter in program.params)
    for name, command in program.commands.items():
        yield from (f"$ jaxfair {name} {parameter.opts[0]}" for parameter in command.params)


def test_the_public_interface_is_the_pinned_one():
    described, pinned = set(describe()), PINNED.read_text().splitlines()
    assert pinned == sorted({*pinned, *described})
    # A parameter that was required may have gained a default.
    as_if_required = {re.sub(r"=.*?((?: at \d+)?\))$", r"\1", line) for line in described}
    assert set(pinned) <= described | as_if_required


def test_the_reference_names_all_of_it():
    docs = "".join(path.read_text("utf-8") for path in (PINNED.parents[1] / "docs").glob("*.md"))
    words = {line.rpartition(".")[2] for line in describe() if not set(line) & set("( ")}
    flags = {line.split()[-1] for line in describe() if " --" in line}
    assert [name for name in words | flags if name not in docs] == []
