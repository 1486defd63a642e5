"""From a row for each scenario and name, as weather services export them, to a matrix."""

import re
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float, Integer

from jaxfair.errors import InputError
from jaxfair.io import sizes
from jaxfair.io.messages import log
from jaxfair.io.tables.fields import NameColumn
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import plain
from jaxfair.text import counted, quoted

_MOST_REPEATS = 0.1  # The share of rows that may repeat a time, as when the clocks go back.
_KEY_WORDS = re.compile(r"\b(date|day|time|jour|scenario|member|year|week)\b")
_MINUTES = re.compile(r"(?<=\d):\d\d(:\d\d)?")

_ByRow = Integer[np.ndarray, " rows"]


def scenarios_of_rows(
    table: Table, names: int, owners: _ByRow, roles: Mapping[int, str | None], are_dates: bool
) -> NameColumn:
    """Each row's scenario. Refuses a name that is twice in one.

    `owners` numbers the names in the column `names`, and `roles` has the columns that may tell
    scenarios apart. If the names `are_dates`, another column of dates may just repeat them.
    """
    sure = [
        c for c, role in roles.items() if role == "member" or (role == "date" and not are_dates)
    ]
    scenarios = NameColumn.of([""] * len(owners))
    for column in sure:
        scenarios = scenarios.split_by(table.columns[column])
    table.note_use("scenario", sure)
    repeats = _repeats(scenarios, owners)
    for column in (column for column in roles if column not in sure):
        if repeats.mean() > (_MOST_REPEATS if sure else 0) and _may_be_key(
            table, column, roles[column]
        ):
            finer = scenarios.split_by(table.columns[column])
            if (fewer := _repeats(finer, owners)).sum() < repeats.sum():
                scenarios, repeats = finer, fewer
                table.note_use("scenario", [column])

    has_clock = bool(_MINUTES.search(scenarios.distinct[-1] + scenarios.distinct[0]))
    if repeats.mean() > (_MOST_REPEATS if has_clock else 0):
        row = int(repeats.argmax())
        when = f" for {quoted(scenarios.by_row[row])}" if scenarios.by_row[row] else ""
        hint = ", or say what tells them apart with --column member=HEADER" if roles else ""
        raise InputError(
            f"{table.where(row, names)}: {quoted(table.columns[names][row])} is given twice{when}. "
            f"Keep one{hint}."
        )
    if repeats.any():
        log.warning(f"A time is repeated in {counted(repeats.sum(), 'row')}. The mean was taken.")
    is_whole = np.bincount(scenarios.indices) > owners.max()
    return _by_hour(scenarios) if has_clock and is_whole.mean() < 0.5 else scenarios


def _may_be_key(table: Table, column: int, role: str | None) -> bool:
    if role == "date" or _KEY_WORDS.search(plain(str(table.header[column]))):
        return True
    is_label = column == 0 or table.has_text(column)
    return is_label and role in (None, "index") and table.header[column] != ""


def _repeats(scenarios: NameColumn, owners: _ByRow) -> Bool[np.ndarray, " rows"]:
    """Whether an earlier row has the same scenario and owner."""
    is_repeat = np.ones(len(owners), bool)
    is_repeat[np.unique(owners * len(scenarios.distinct) + scenarios.indices, True)[1]] = False
    return is_repeat


def _by_hour(scenarios: NameColumn) -> NameColumn:
    """Airports report at their own minute of the hour, and again when the weather changes."""
    hours = NameColumn.of([_MINUTES.sub(":00", name, 1) for name in scenarios.distinct])
    if len(hours.distinct) < len(scenarios.distinct):
        log.warning("The sites report at different minutes, so each hour was made one scenario.")
    return NameColumn(hours.distinct, hours.indices[scenarios.indices])


def pivoted(
    given: Float[np.ndarray, "rows members"], scenarios: NameColumn, positions: _ByRow, width: int
) -> Float[np.ndarray, "states width"]:
    """A row for each scenario and member. Repeats give their mean, and a gap is NaN."""
    n_slots = len(scenarios.distinct) * width
    sizes.refuse_over(n_slots * given.shape[1], sizes.MOST_TEXT_CELLS, "qualities")
    slots = scenarios.indices * width + positions
    means = np.full((given.shape[1], n_slots), np.nan)
    for mean, values in zip(means, given.T, strict=True):
        counts = np.bincount(slots, ~np.isnan(values), n_slots)
        np.divide(
            np.bincount(slots, np.nan_to_num(values), n_slots), counts, mean, where=counts > 0
        )
    return means.reshape(len(means), -1, width).swapaxes(0, 1).reshape(-1, width)
