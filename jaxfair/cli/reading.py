"""The options of every command that reads an instance."""

import dataclasses
from typing import Annotated, Any, NamedTuple

from typer import Option

import jaxfair as jf
from jaxfair.cli.options import option
from jaxfair.errors import InputError
from jaxfair.text import quoted


class Inputs(NamedTuple):
    """What a command has read. Those that it did not ask for are `None`."""

    instance: "jf.Instance"
    allocations: Any
    outcome: Any


@dataclasses.dataclass(frozen=True)
class Reading:
    """The arguments of `jaxfair.load`, as options."""

    probability: Annotated[
        str | None, option("P|FILE", "Every object's chance, or a table of chances.")
    ] = None
    scenarios: Annotated[
        str | None, option("FILE", "A table of qualities in 0..1, or a weather export.")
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
        option("ROLE=HEADER", "Such as agent, object, weight, site or cloud. Repeatable."),
    ] = None
    ignore: Annotated[list[str] | None, option("HEADER", "A column to skip. Repeatable.")] = None
    no_header: Annotated[bool, Option("--no-header", help="The first row is data.")] = False
    ranks: Annotated[bool, Option("--ranks", help="The lowest number is the best.")] = False
    decimal: Annotated[str | None, option("MARK", "The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, option("NAME", "The text encoding, such as cp1252.")] = None
    sheet: Annotated[str | None, option("NAME", "The sheet of a workbook.")] = None

    @property
    def files(self) -> list[str]:
        """The inputs that these options name."""
        named = self._chances(), self.scenarios, self.endowments
        return [name for name in named if isinstance(name, str)]

    def _chances(self) -> float | str | None:
        """--probability as a number, if it is one, such as 0.8, 0,8 or 80%."""
        from jaxfair.io.sources.numbers import is_number, rough_number

        given = self.probability
        return rough_number(given) if given is not None and is_number(given) else given

    def read(
        self, source: Any, allocation: str | None = None, outcome: str | None = None
    ) -> Inputs:
        """Reads all of a command's tables with one reader."""
        from jaxfair.io.loading import load_with
        from jaxfair.io.tables.reader import TableReader
        from jaxfair.solving.files import load_allocations

        columns: dict[str, list[str]] = {}
        for entry in self.column or ():
            role, sign, header = entry.partition("=")
            if not sign:
                raise InputError(f"--column is {quoted(entry)}. Give ROLE=HEADER: agent=referee.")
            columns.setdefault(role.strip().lower(), []).append(header)
        has_more = bool(self.files or allocation or outcome)
        reader = TableReader(
            columns, self.ignore, self.decimal, self.encoding, self.cloud_cover, has_more
        )
        instance, qualities = load_with(
            reader,
            source,
            probability=self._chances(),
            scenarios=self.scenarios,
            endowments=self.endowments,
            layout=self.layout,
            sheet=self.sheet,
            header=not self.no_header,
            ranks=self.ranks,
            outcome=outcome,
        )
        allocations = None if allocation is None else load_allocations(allocation, instance, reader)
        reader.refuse_unmatched()
        return Inputs(instance, allocations, qualities)

    def load(self, source: Any) -> "jf.Instance":
        return self.read(source).instance
