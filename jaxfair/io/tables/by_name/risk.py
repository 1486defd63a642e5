"""How the objects may turn out, or did: scenarios, chances and outcomes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfair.arrays import Vector
from jaxfair.errors import InputError
from jaxfair.io import sizes
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import Cells
from jaxfair.io.tables import doubts
from jaxfair.io.tables.by_name.kinds import Kind
from jaxfair.io.tables.by_name.lookup import Lookup, looking_up
from jaxfair.io.tables.by_name.values import Values, read_values
from jaxfair.io.tables.fields import Fields, read_probabilities
from jaxfair.io.tables.names import Wanted
from jaxfair.io.tables.reader import TableReader
from jaxfair.io.tables.table import Describe, Table
from jaxfair.io.tables.vocabulary import CHANCE_ROLES
from jaxfair.io.tables.weather import Qualities
from jaxfair.text import counted, listing, quoted

_OUTCOME_WORDS = ("good", "outcome", "result", "clear", "success", "ok", "usable")


def read_scenarios(reader: TableReader, source: Any, objects: Wanted) -> Fields:
    """The arguments of `Instance.from_scenarios`. A scenario that lacks an object is skipped."""
    qualities = Qualities(reader.cloud_cover, all_cloud=True)
    kind = Kind("scenarios", "quality", qualities, ("cloud", "quality"), is_series=True)
    with reader.opened(source) as cells:
        if not isinstance(cells, Cells):
            raise InputError("The scenarios must be a table. Export them as CSV.")
        lookup, values = _look_up(reader, cells, kind, objects, needs_all=True)
        qualities.warn_of_scale()
        qualities.warn_of_mixed_scales(values.matrix, lookup.titles)
        values = _without_gaps(values, lookup.titles)
        sizes.refuse_over(
            len(values.matrix) * len(objects.names), sizes.MOST_TEXT_CELLS, "qualities"
        )
    quality = values.matrix[:, [lookup.positions[name] for name in objects.names]]
    return {"quality": quality, "scenario_probs": values.chances}


def _without_gaps(values: Values, titles: list[str]) -> Values:
    is_gap = np.isnan(values.matrix)
    is_kept = ~is_gap.any(axis=1)
    if is_kept.all():
        return values
    sites = [titles[column] for column in np.flatnonzero(is_gap.any(axis=0))]
    lacking = f"one of {listing(sites)}" if sites[1:] else listing(sites)
    skipped = listing(list(map(values.label, np.flatnonzero(~is_kept).tolist())))
    if not is_kept.any():
        raise InputError(
            f"Every scenario lacks a value for {lacking}: {skipped}. Give all of them for "
            "the same dates."
        )
    log.warning(
        f"Skipped {counted((~is_kept).sum(), 'scenario')} without a value for {lacking}: {skipped}."
    )
    chances = values.chances
    if chances is not None:  # The others share the chances of those that are skipped.
        chances = chances[is_kept] * chances.sum() / (chances[is_kept].sum() or 1)
    return Values(values.matrix[is_kept], values.label, chances)


def read_chances(reader: TableReader, source: Any, objects: Wanted) -> list[float]:
    """Each object's probability, from a table or from `{object: probability}`."""
    kind = Kind("chances", "probability", _read_chances, CHANCE_ROLES, takes_any_header=True)
    with reader.opened(source) as cells:
        if isinstance(cells, Mapping):
            cells = Cells(
                [["object", "probability"], *([k, str(v)] for k, v in cells.items())], ","
            )
        lookup, values = _look_up(reader, cells, kind, objects, needs_all=True)
    return [values.matrix[0, lookup.positions[name]] for name in objects.names]


def _read_chances(table: Table, column: int, describe: Describe) -> Vector:
    doubts.refuse_doubtful_chance(table, [column])
    return read_probabilities(table, column, describe)


def read_outcome(reader: TableReader, source: Any, objects: Wanted, all_cloud: bool) -> Any:
    """`{object: quality}`, for the objects that the source tells of."""
    qualities = Qualities(reader.cloud_cover, all_cloud)
    kind = Kind("outcome", "quality", qualities, ("quality", "cloud"), _OUTCOME_WORDS)
    with reader.opened(source) as cells:
        if not isinstance(cells, Cells):
            return cells
        lookup, values = _look_up(reader, cells, kind, objects, needs_all=False)
    qualities.warn_of_scale()
    told = {name: float(values.matrix[0, at]) for name, at in lookup.positions.items()}
    return {name: quality for name, quality in told.items() if not np.isnan(quality)}


def _look_up(
    reader: TableReader, cells: Cells, kind: Kind, objects: Wanted, needs_all: bool
) -> tuple[Lookup, Values]:
    with looking_up(reader, cells, kind, objects) as lookup:
        named = zip(objects.names, objects.aliases, strict=True)
        missing = {aliases[0]: None for name, aliases in named if name not in lookup.positions}
        if missing and (needs_all or not lookup.positions):
            remedy = "say which of these each object goes by, in a column 'site' beside its weights"
            raise InputError(
                f"There is no {kind.role} for {listing(missing)}. The table's other names are "
                f"{listing(lookup.others) or 'none'}. Add what is missing, or "
                f"{'write the dates alike' if objects.are_days else remedy}."
            )
        if objects.dated_at_site and "date" in lookup.roles:
            log.warning(
                f"An object such as {quoted(objects.dated_at_site)} goes by its site alone, and "
                "not by its date. To go by both, give --column object=HEADER for the sites and "
                "again for the dates."
            )
        return lookup, read_values(lookup)
