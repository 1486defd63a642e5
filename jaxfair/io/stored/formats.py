"""The names and versions of the stored formats.

A JSON file has them under the keys "format" and "version". A table has both in a column "format".
"""

from typing import Any

from jaxfair.errors import InputError
from jaxfair.io.stored.serialising import csv_text
from jaxfair.io.tables.table import Table
from jaxfair.text import quoted

INSTANCE_FORMAT = "jaxfair-instance"
ALLOCATION_FORMAT = "jaxfair-allocation"
TOTALS_FORMAT = "jaxfair-totals"
VALUES_FORMAT = "jaxfair-values"
STUDY_FORMAT = "jaxfair-study"
NEWEST_INSTANCE_VERSION = 3  # Every other format is at version 1.


def stamped(name: str, fields: dict[str, Any], version: int = 1) -> dict[str, Any]:
    """A JSON document of the named format."""
    return {"format": name, "version": version, **fields}


def stamped_csv(name: str, columns: dict[str, Any]) -> str:
    """A table of the named format, from its columns by header."""
    stamps = [f"{name}/1"] * len(next(iter(columns.values())))
    return csv_text([*columns, "format"], [*columns.values(), stamps])


def check_format(document: dict[Any, Any], expected: str) -> None:
    """Refuses another format, or a later version. A document that names neither passes."""
    if (found := document.get("format", expected)) != expected:
        raise InputError(f"The format is {quoted(found)}. A {quoted(expected)} is needed here.")
    version = document.get("version", 1)
    newest = NEWEST_INSTANCE_VERSION if expected == INSTANCE_FORMAT else 1
    if str(version).removesuffix(".0") not in map(str, range(1, newest + 1)):
        raise InputError(
            f"The format version is {quoted(version)}, and this jaxfair reads up to {newest}. "
            "Upgrade jaxfair."
        )


def check_table_format(table: Table, expected: str) -> None:
    if "format" in table.header:
        for stamp in set(table.columns[table.header.index("format")]) - {""}:
            name, _, version = str(stamp).partition("/")
            check_format({"format": name, "version": version}, expected)
