"""The options of every command that with_reading_options an instance."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from typer import Option

import jaxfair as jf
from jaxfair.errors import InputError
from jaxfair.text import quoted


def _option(metavar: str, meaning: str) -> Any:
    return Option(metavar=metavar, help=meaning)


@dataclasses.dataclass(frozen=True)
class Reading:
    """The arguments of `jaxfair.load`, as options."""

    probability: Annotated[
        float | None, _option("P", "Every object's chance, for a file that has none.")
    ] = None
    scenarios: Annotated[
        str | None, _option("FILE", "A table of qualities in 0..1, one column per object.")
    ] = None
    cloud_cover: Annotated[
        str | None, _option("UNIT", "The scenarios are cloud, in oktas, percent or fraction.")
    ] = None
    endowments: Annotated[
        str | None, _option("FILE", "What each agent already has, such as running totals.")
    ] = None
    layout: Annotated[str | None, _option("KIND", "A row is: objects, agents or requests.")] = None
    column: Annotated[
        list[str] | None,
        _option(
            "ROLE=HEADER", "Such as agent, object, weight, probability or failure. Repeatable."
        ),
    ] = None
    ignore: Annotated[list[str] | None, _option("HEADER", "A column to skip. Repeatable.")] = None
    no_header: Annotated[bool, Option("--no-header", help="The first row is data.")] = False
    ranks: Annotated[bool, Option("--ranks", help="1 is the first choice.")] = False
    decimal: Annotated[str | None, _option("MARK", "The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, _option("NAME", "The text encoding, such as cp1252.")] = None
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook.")] = None

    def load(self, source: Any) -> "jf.Instance":
        settings = dataclasses.asdict(self)
        columns: dict[str, list[str]] = {}
        for entry in settings.pop("column") or ():
            role, sign, header = entry.partition("=")
            if not sign:
                raise InputError(f"--column is {quoted(entry)}. Give ROLE=HEADER: agent=referee.")
            columns.setdefault(role.strip().lower(), []).append(header)
        return jf.load(source, columns=columns, header=not settings.pop("no_header"), **settings)


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replaces a command's keyword `reading` by an option for each field of `Reading`.

    Typer finds the options in a function's signature, so this rewrites the signature.
    """
    own = inspect.signature(command).parameters
    shared = inspect.signature(Reading).parameters

    @functools.wraps(command)
    def with_options(**given: Any) -> None:
        reading = Reading(**{name: given.pop(name) for name in shared})
        command(**given, reading=reading)

    listed = [*(own[name] for name in own if name != "reading"), *shared.values()]
    vars(with_options)["__signature__"] = inspect.Signature(listed)
    with_options.__annotations__ = {entry.name: entry.annotation for entry in listed}
    return with_options
