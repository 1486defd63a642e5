"""Which columns hold the values, in a table whose names are down a column."""

import re

from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import as_name
from jaxfair.io.tables import doubts, weather
from jaxfair.io.tables.by_name.lookup import Lookup
from jaxfair.io.tables.vocabulary import Settled
from jaxfair.text import listing, quoted

_SAMPLE_ROWS = 200  # The rows that tell whether a column holds values.


def value_columns(lookup: Lookup, names: int) -> list[int]:
    """One column, or in a series one for each scenario, ensemble member or layer of cloud."""
    table, kind, roles = lookup.table, lookup.kind, lookup.roles
    free = [column for column in range(len(roles)) if column != names]
    chosen = [column for column in free if isinstance(table.header[column], Settled)]
    found = [column for column in chosen if roles[column] in (*kind.roles, "weight")]
    if found and (kind.is_series or len(found) == 1):
        return found
    for role in kind.roles:
        if found := [column for column in free if roles[column] == role]:
            return _one_variable(lookup, found, role)
    bare = [
        column
        for column in free
        if roles[column] in (None, "weight", "object")
        if column > names or table.header[column] not in ("", "X")  # Row numbers, by pandas or R.
        if any(map(weather.is_value, table.columns[column][:_SAMPLE_ROWS]))
    ]
    if bare and _are_values(lookup, bare, names):
        return bare
    raise InputError(
        f"None of {listing(table.header, 30)} is known to hold the {kind.role}. Say which does, "
        f"as in {doubts.choice(kind.role, table.header[(bare or free or [names])[-1]])}."
    )


def _one_variable(lookup: Lookup, columns: list[int], role: str) -> list[int]:
    """Of columns with one role, those of the whole sky, with all its members or layers."""
    header = lookup.table.header
    variables: dict[str, list[int]] = {}
    for column in columns:
        variables.setdefault(weather.variable_of(header[column]), []).append(column)
    groups = [group for name, group in variables.items() if not weather.without_cloud(name)]
    groups = groups or list(variables.values())
    heads = [header[column] for column in groups[0]]
    is_one = len(heads) == 1 or weather.are_layers(heads)
    if len(groups) > 1 or not (is_one or (lookup.kind.is_series and weather.are_members(heads))):
        raise InputError(
            f"Each of {listing([header[column] for group in groups for column in group])} may be "
            f"the {role}. Say which, as in {doubts.choice(role, heads[0])}."
        )
    if role == "cloud" and weather.without_cloud(weather.variable_of(heads[0])):
        log.warning(f"{quoted(heads[0])} was read as the cloud cover of the whole sky.")
    return groups[0]


def _are_values(lookup: Lookup, columns: list[int], names: int) -> bool:
    """Whether columns are the values, although their headers do not say so."""
    heads = [lookup.table.header[column] for column in columns]
    roles = {role for column, role in enumerate(lookup.roles) if column != names}
    if not lookup.kind.is_series:
        is_sole = len(heads) == 1 and not doubts.says_risk(heads[0]) and "measure" not in roles
        if is_sole and lookup.kind.role == "probability":
            log.warning(
                f"{quoted(heads[0])} was read as the chance of turning out good. If it is that of "
                f"failing, give {doubts.choice('failure', heads[0])}."
            )
        return is_sole and lookup.kind.takes_any_header
    if len(heads) == 1 and lookup.roles[columns[0]] == "weight":
        return True
    if len(heads) > 1 and len({re.sub(r"\d+", "", as_name(head)) for head in heads}) == 1:
        return True  # Such as "run 1" and "run 2".
    cells = lookup.table.columns[names]
    if len(set(cells)) < len(cells) or not roles.isdisjoint(("measure", *weather.KEY_ROLES)):
        return False
    log.warning(f"Each of the columns {listing(heads)} was read as a scenario.")
    return True
