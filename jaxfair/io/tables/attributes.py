"""Tells what describes an object or an agent, such as `site` or `hours`, from weights."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from jaxfair.io.messages import log
from jaxfair.io.tables.bounds import bound_of, is_quantity
from jaxfair.io.tables.doubts import choice, looks_saved, pasteable
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import Settled, role_of, says_forbidden, words_of
from jaxfair.io.tables.weather import is_value, role_in_series
from jaxfair.text import quoted

# Over numbers, "Station" or "City" may be an agent.
_NUMBERED_SITES = re.compile(r"station|location|(?i:site|\w+[ _]?(id|code))")
# Headers that more often describe a row than name an agent or an object.
_ATTRIBUTES = re.compile(
    r"weight|value|priority|rank|level|grade|score|points|room|floor|age|year|week|day|time"
    r"|start|end|budget|quota|limit|count|quantity|qty|amount|demand|needed|required|places|spots"
    r"|slots|staff|difficulty|group|category|type|site|station|location|deadline|target"
    r"|semester|term|\w+ (time|needed|required)"
)


def settle_sole_site(table: Table) -> None:
    """If the user's column of sites has the only names, the objects are the sites."""
    roles = table.roles
    others = [column for column, role in enumerate(roles) if role not in ("site", "agent")]
    if "site" in roles and "object" not in roles and not any(map(table.has_text, others)):
        table.settle(roles.index("site"), "object")


def settle_sites(table: Table, has_weather: bool) -> None:
    """Beside another column that names the objects, a column such as `site` says where they are.

    So do a latitude and a longitude. Either matters only if there is weather to be read.
    """
    roles = list(map(role_in_series, table.header))
    free = [c for c, head in enumerate(table.header) if not isinstance(head, Settled)]
    sites = [c for c in free if roles[c] == "site" and _are_sites(table, c, has_weather)]
    if not has_weather:
        table.skip_columns(sites)
        return
    if sites and "site" not in table.roles:
        log.warning(f"{quoted(table.header[sites[0]])} was read as each object's site.")
        table.settle(sites.pop(0), "site")
    parts = []
    if {"latitude", "longitude"} <= set(roles):
        table.join(parts := [roles.index("latitude"), roles.index("longitude")], "place")
    table.drop_columns(sites + parts[1:])


def _are_sites(table: Table, column: int, has_weather: bool) -> bool:
    cells, head = table.columns[column], table.header[column]
    could_be_weights = all(
        cell == "" or is_value(cell) or says_forbidden(cell) for cell in set(cells)
    )
    if could_be_weights and not (has_weather and _NUMBERED_SITES.fullmatch(head)):
        return False
    if table.roles[column] != "object" or table.is_transposed or table.find("object") != column:
        return column > 0 or "object" in table.roles
    # It would name the objects, unless other names come first, or tell more objects apart.
    if not table.roles[0] and table.has_text(0) and "agent" not in table.roles:
        table.settle(0, "object")
        return True
    naming = ("object",) if "agent" in table.roles else ("object", "name")
    others = [c for c, role in enumerate(table.roles) if role in naming]
    return any(table.has_text(c) and len(set(table.columns[c])) > len(set(cells)) for c in others)


def without_attributes(table: Table, columns: Sequence[int], kind: str) -> list[int]:
    """Of columns that would each be one `kind`, "agent" or "object", those that are one.

    Each that is left out, and each that is kept in doubt, gets a note.
    """
    heads = [table.header[column] for column in columns]
    are_capitalised = _are_capitalised(heads)
    kept = []
    for column, head in zip(columns, heads, strict=True):
        stands_out = are_capitalised and bool(words_of(head)) and head.islower()
        is_known = is_quantity(head) or bool(_ATTRIBUTES.fullmatch(words_of(head)))
        is_sure = is_quantity(head, surely=True)
        if looks_saved(table):  # A resaved table may still have agents of any names.
            is_attribute = is_sure and stands_out
        else:
            is_attribute = is_sure or (is_known and stands_out)
        if is_attribute:
            remedy = f"If it is an {kind}, give {choice('weight', head)}."
            if kind == "agent" and is_quantity(head):
                remedy += " For a limit on it, add a row named 'budget'."
            log.warning(f"{quoted(head)} was taken to be no {kind}, and was not used. {remedy}")
            continue
        if is_known or stands_out:
            remedy = f"If it is none, give --ignore {pasteable(head)}."
            log.warning(f"{quoted(head)} was read as an {kind}. {remedy}")
        kept.append(column)
    return kept


def _are_capitalised(heads: Iterable[Any]) -> bool:
    """Whether most names start with a capital, so that a word in lower case is not one of them."""
    names = [str(h) for h in heads if not (bound_of(h) or is_quantity(h) or role_of(h))]
    names = [name for name in names if not _ATTRIBUTES.fullmatch(words_of(name))]
    return 2 * sum(name[:1].isupper() for name in names) > len(names)
