"""A table of scenarios: one row per day or ensemble member, or one per day and site."""

import re
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import Vector
from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import Cells, Percentage, as_name
from jaxfair.io.sources.numbers import is_number
from jaxfair.io.tables.header import find_table
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import plain, role_of
from jaxfair.text import listing, quoted

OVERCAST = {"oktas": 8, "percent": 100, "fraction": 1}
_CLOUD = re.compile(
    r"\b(total )?(cloud ?cover|clouds?|cloudiness|nebulosite|oktas?|tcc)\b(?! free)"
)
_UNIT = re.compile(r"\b(percent|pct|fraction|mean)\b")
_DAY = re.compile(r"\b(date|day|time|jour|scenario|member)\b")


class _ObjectFinder:
    """Finds the object that a cell names, in another case or beside "cloud cover"."""

    def __init__(self, names: list[str]) -> None:
        self.exact, self.loose = set(names), dict[str, str | None]()
        for name in names:
            self.loose[plain(name)] = None if plain(name) in self.loose else name

    def named(self, cell: Any) -> str | None:
        if (name := as_name(cell)) in self.exact:
            return name
        if not (words := plain(name)):
            return None
        site = " ".join(_UNIT.sub("", _CLOUD.sub("", words)).split())
        return self.loose.get(words) or (self.loose.get(site) if site else None)


def read_scenarios(
    cells: object, objects: list[str], decimal: str | None, cloud_cover: str | None
) -> dict[str, Any]:
    """The arguments of `Instance.from_scenarios`, from what `read_source` returned."""
    if not isinstance(cells, Cells):
        raise InputError("The scenarios must be a table, with one column for each object.")
    known = _ObjectFinder(objects)
    is_long = any(_CLOUD.search(plain(str(cell))) for cell in (cells.rows or [[]])[0])
    table = find_table(
        cells, lambda row: row == cells.rows[0] if is_long else any(map(known.named, row)), decimal
    )
    found = [known.named(cell) for cell in table.header]
    sites = [c for c, column in enumerate(table.columns) if any(map(known.named, column[:1000]))]
    if not any(found) and (sites := [c for c in sites if table.has_text(c)] or sites):
        return {"quality": _one_row_each(table, sites[0], objects, known, cloud_cover)}
    exact = {as_name(cell) for cell in table.header}
    names = [
        None if name in exact and name != as_name(cell) else name
        for name, cell in zip(found, table.header, strict=True)
    ]
    columns = {name: column for column, name in enumerate(names) if name is not None}
    if missing := [name for name in objects if name not in columns]:
        raise InputError(
            f"The scenarios have no column for {listing(missing)}. Add one for each object."
        )
    if repeated := [name for c, name in enumerate(names) if name and columns[name] != c]:
        raise InputError(f"The scenarios have two columns for {listing(repeated)}. Keep one.")
    others = [column for column, name in enumerate(names) if name is None]
    chance = next((c for c in others if table.roles[c] in ("probability", "weight")), None)
    for column in (column for column in others if column != chance):
        log.warning(
            f"The scenarios' column {quoted(table.header[column])} is no object, and was not used."
        )
        totals = [row for row, cell in enumerate(table.columns[column]) if role_of(cell) == "total"]
        for row in totals:
            log.warning(
                f"Row {table.row_numbers[row]} of the scenarios was taken for totals and skipped."
            )
        table.drop_rows(totals)
    table.settle_decimal([] if chance is None else [chance], columns.values())
    quality = [_qualities(table, columns[name], name, cloud_cover) for name in objects]
    fields = {"quality": np.array(quality).T}
    if chance is not None:
        fields["scenario_probs"] = table.fractions(chance, lambda _: "the scenario's probability")
    return fields


def _qualities(table: Table, column: int, name: str | None, cloud_cover: str | None) -> Vector:
    head, subject = as_name(table.header[column]), f" of {quoted(name)}" if name else ""
    if cloud_cover is None:
        remedy = "If these are cloud, give --cloud-cover oktas, percent or fraction."
        if head != name and _CLOUD.search(plain(head)):
            raise InputError(f"{quoted(head)} is no quality. {remedy}")
        try:
            return table.numbers(column, lambda _: f"the quality{subject}", most=1)
        except InputError as error:
            is_numeric = all(map(is_number, table.columns[column]))
            raise InputError(f"{error} {remedy}" if is_numeric else str(error)) from None
    overcast, cells = OVERCAST[cloud_cover], table.columns[column]
    cover = table.numbers(column, lambda _: f"the cloud cover{subject}", most=overcast)
    is_share = [isinstance(cell, Percentage) or str(cell).endswith("%") for cell in cells]
    return 1 - np.where(is_share, cover, cover / overcast).clip(0, 1)


def _one_row_each(
    table: Table, site: int, objects: list[str], known: _ObjectFinder, cloud_cover: str | None
) -> Float[np.ndarray, "states objects"]:
    words = {c: plain(str(head)) for c, head in enumerate(table.header) if c != site}
    values = [c for c, word in words.items() if _CLOUD.search(word) or "qualit" in word]
    days = [c for c, word in words.items() if _DAY.search(word) and c not in values]
    if len(values) != 1 or not days:
        raise InputError(
            "With one row per day and site, the scenarios need a column 'date' and one column "
            f"'cloud cover' or 'quality'. The header is {listing(table.header)}."
        )
    names = {cell: known.named(cell) for cell in set(table.columns[site])}
    if unused := sorted(as_name(cell) for cell, name in names.items() if name is None):
        log.warning(f"The scenarios' rows for {listing(unused)} were not used.")
    table.drop_rows(row for row, cell in enumerate(table.columns[site]) if names[cell] is None)
    table.settle_decimal([], values)
    qualities = _qualities(table, values[0], None, cloud_cover)
    seen: dict[str, dict[str | None, float]] = {}
    for row, cell in enumerate(table.columns[site]):
        day = " ".join(as_name(table.columns[column][row]) for column in days)
        if names[cell] in seen.setdefault(day, {}):
            raise InputError(
                f"{table.where(row, site)}: {quoted(cell)} is given twice for {quoted(day)}. "
                "Keep one."
            )
        seen[day][names[cell]] = qualities[row]
    for day, given in seen.items():
        if missing := [name for name in objects if name not in given]:
            raise InputError(
                f"{quoted(day)} has no row for {listing(missing)}. Add or remove rows."
            )
    return np.array([[given[name] for name in objects] for given in seen.values()])
