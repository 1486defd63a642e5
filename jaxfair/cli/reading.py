"""The options of every command that reads an instance."""

import dataclasses
from typing import Annotated, Any

from typer import Option

import jaxfair as jf
from jaxfair.cli.options import option
from jaxfair.errors import InputError
from jaxfair.text import quoted


@dataclasses.dataclass(frozen=True)
class Reading:
    """The arguments of `jaxfair.load`, as options."""

    probability: Annotated[
        float | None, option("P", "Every object's chance, for a file that has none.")
    ] = None
    scenarios: Annotated[
        str | None, option("FILE", "A table of qualities in 0..1, one column per object.")
    ] = None
    cloud_cover: Annotated[
        str | None, option("UNIT", "The scenarios are cloud, in oktas, percent or fraction.")
    ] = None
    endowments: Annotated[
        str | None, option("FILE", "What each agent already has, such as running totals.")
    ] = None
    layout: Annotated[str | None, option("KIND", "A row is: objects, agents or requests.")] = None
    column: Annotated[
        list[str] | None,
        option("ROLE=HEADER", "Such as agent, object, weight, probability or failure. Repeatable."),
    ] = None
    ignore: Annotated[list[str] | None, option("HEADER", "A column to skip. Repeatable.")] = None
    no_header: Annotated[bool, Option("--no-header", help="The first row is data.")] = False
    ranks: Annotated[bool, Option("--ranks", help="1 is the first choice.")] = False
    decimal: Annotated[str | None, option("MARK", "The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, option("NAME", "The text encoding, such as cp1252.")] = None
    sheet: Annotated[str | None, option("NAME", "The sheet of a workbook.")] = None

    def load(self, source: Any) -> "jf.Instance":
        settings = dataclasses.asdict(self)
        columns: dict[str, list[str]] = {}
        for entry in settings.pop("column") or ():
            role, sign, header = entry.partition("=")
            if not sign:
                raise InputError(f"--column is {quoted(entry)}. Give ROLE=HEADER: agent=referee.")
            columns.setdefault(role.strip().lower(), []).append(header)
        return jf.load(source, columns=columns, header=not settings.pop("no_header"), **settings)
