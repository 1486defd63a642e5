"""The headers and cells of weather exports, and qualities from them."""

import functools
import math
import re
from typing import Any

import numpy as np

from jaxfair.arrays import Matrix, Vector
from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import Percentage, as_name
from jaxfair.io.sources.numbers import is_number, parse_number
from jaxfair.io.tables.table import Describe, Table
from jaxfair.io.tables.vocabulary import Settled, answer_of, plain, role_of, words_of
from jaxfair.text import listing, quoted

OVERCAST = {"oktas": 8, "percent": 100, "fraction": 1}
KEY_ROLES = ("date", "member")  # Of the columns that tell one scenario from another.

_ROUNDING = 1e-4  # How far packing into 16 bits can take a share of the sky outside 0 to 1.
_SKY_UNSEEN = 9  # In oktas, as in fog.
# Airports' codes for a layer of cloud, with the middle of each one's range in oktas.
_SKY_CODES = dict.fromkeys(("CLR", "SKC", "NSC", "NCD", "CAVOK"), 0.0)
_SKY_CODES |= {"FEW": 1.5, "SCT": 3.5, "BKN": 6.0, "OVC": 8.0, "VV": 8.0, "X:10": 8.0}
_SKY_CODE = re.compile(rf"\b({'|'.join(_SKY_CODES)})(?![A-Z]{{2}})")
_MISSING = re.compile(
    r"|m|na|n/a|#n/a|<na>|nan|null|none|\*|-+|/+|-9{2,}([.,][09]+)?", re.IGNORECASE
)
_SKY_WORDS = {"good": 1.0, "clear": 1.0, "bad": 0.0, "cloudy": 0.0}  # Besides yes and no.

_CLOUD = re.compile(
    r"\b(total )?(cloud ?cover(age)?|clouds?|cloudiness|nebulosite|oktas?|tcc|tcdc|clt|cldc"
    r"|sky cover|sky conditions?|skyc\d?)\b(?! free)"
)
# What a header may say of cloud and still mean the whole sky.
_WHOLE_SKY = re.compile(r"\b(percent|pct|fraction|mean|total|all|amt|amount|area|hourly|daily)\b")
_MEMBER = re.compile(r"\bmember ?\d+\b|(?<=skyc)\d")
_ROLES = {
    "date": r"((valid|forecast|local|obs|observation) )?(date|day|night|(date ?)?time|time ?stamp)"
    r"( (utc|local|lst|gmt))?|valid|dt( iso)?|step|year|month|hour|mo|dy|hr|jour|heure|datum",
    "member": r"(ensemble )?(member|number|realization)|scenario|run|ensemble",
    "site": r"(site|station|location|airport|city|lieu)( (id|name|code))?|icao",
    "latitude": r"lat(itude)?",
    "longitude": r"lon(gitude)?|long|lng",
    "quality": r"(\w+ )*qualit\w+( \w+)*",
    "measure": r".*\b(temp|temperature|tavg|tmin|tmax|tmpf|t2m|humidity|dew|precip\w*|prcp|pressure"
    r"|wind ?(speed|gusts?|dir\w*)|visibility|radiation|elevation|altitude)\b.*",
}
_PATTERNS = {role: re.compile(pattern) for role, pattern in _ROLES.items()}


def role_in_series(head: Any) -> str | None:
    """A header's role in any table but an instance's. A "measure" is weather other than cloud."""
    if _CLOUD.search(words := words_of(head)):
        return "cloud"
    return next((role for role, p in _PATTERNS.items() if p.fullmatch(words)), role_of(head))


@functools.lru_cache(maxsize=1024)
def says_date(cell: Any) -> bool:
    return bool(_PATTERNS["date"].fullmatch(words_of(cell)))


def without_cloud(name: str) -> str:
    """What else the name says, such as "alps" for "ALPS_cloud_cover" or "low" for "Low cloud"."""
    return " ".join(_WHOLE_SKY.sub("", _CLOUD.sub("", plain(name))).split())


def variable_of(head: Any) -> str:
    """The words that the columns of one variable share, across ensemble members or layers."""
    return " ".join(_MEMBER.sub("", words_of(str(head))).split())


def are_layers(heads: list[Any]) -> bool:
    """Whether these columns are an airport's layers of cloud, and not ensemble members."""
    return all(variable_of(head) == "skyc" for head in heads)


def are_members(heads: list[Any]) -> bool:
    """Whether these columns of one variable are an ensemble's. The control has no number."""
    return sum(not _MEMBER.search(words_of(head)) for head in heads) <= 1


def _is_missing(cell: Any) -> bool:
    return bool(_MISSING.fullmatch(as_name(cell)))


def _quality_in_words(cell: Any) -> float | None:
    """The clear share of the sky in an airport's codes, or 1 or 0 for words such as yes and bad."""
    text = as_name(cell)
    if layers := _SKY_CODE.findall(re.split(r" (?:RMK|TEMPO|BECMG) ", text.upper())[0]):
        return 1 - max(map(_SKY_CODES.__getitem__, layers)) / 8  # Each includes those below it.
    return _SKY_WORDS.get(text.casefold(), answer_of(cell))


def is_value(cell: Any) -> bool:
    """Whether the cell could be a quality or an amount of cloud."""
    return is_number(cell) or _quality_in_words(cell) is not None


class Qualities:
    """Reads columns as qualities from 0 to 1, with NaN for a value that is missing.

    Numbers are cloud in `unit` under a header that says cloud, and with `all_cloud` under any.
    """

    def __init__(self, unit: str | None, all_cloud: bool) -> None:
        self.unit, self.all_cloud = unit, all_cloud
        self._largest = 0.0  # Of the numbers that were read as cloud in `unit`.

    def __call__(self, table: Table, column: int, describe: Describe) -> Vector:
        head = table.header[column]
        role = role_in_series(head)
        says_cloud = role == "cloud"
        if self.unit and (says_cloud or self.all_cloud):
            if role == "quality" and not isinstance(head, Settled):
                log.warning(
                    f"{quoted(head)} was read as cloud. If more is better, leave out --cloud-cover."
                )
            if table.is_workbook:  # Otherwise 100% and 1 would be equal cells, and be read alike.
                table.columns[column] = [_shown(c, table.decimal) for c in table.columns[column]]
            read = functools.partial(self._clear_share, table.decimal, OVERCAST[self.unit])
            return table.numbers(column, describe, most=OVERCAST[self.unit], read=read)
        remedy = "If these are cloud, give --cloud-cover oktas, percent or fraction."
        cells = set(table.columns[column])
        words = [cell for cell in cells if not is_number(cell)]
        # An airport's codes need no unit.
        if says_cloud and (len(words) < len(cells) or any(map(answer_of, words))):
            raise InputError(f"{quoted(table.header[column])} is no quality. {remedy}")
        meanings = {word: _quality_in_words(word) for word in words}
        known: dict[Any, Any] = {w: Percentage(q) for w, q in meanings.items() if q is not None}
        table.convert(column, known := known | dict.fromkeys(filter(_is_missing, words), ""))
        try:
            return table.fractions(column, describe, np.nan)
        except InputError as error:
            is_numeric = len(known) == len(words)
            raise InputError(f"{error} {remedy}" if is_numeric else str(error)) from None

    def _clear_share(self, decimal: str, overcast: int, cell: Any) -> float | None:
        amount = parse_number(cell, decimal)
        if amount is None or not amount > -1:
            if _is_missing(cell):
                return math.nan
            # Under a header of cloud, "yes" may mean cloudy or good.
            return _quality_in_words(cell) if answer_of(cell) is None else None
        if isinstance(cell, str) and cell[-1] == "%":
            cover = amount
        else:
            cover = 1.0 if overcast == 8 and amount == _SKY_UNSEEN else amount / overcast
            if amount > self._largest:
                self._largest = amount
        if 0 <= cover <= 1:
            return 1 - cover
        return float(cover < 0) if -_ROUNDING <= cover <= 1 + _ROUNDING else None

    def warn_of_mixed_scales(self, qualities: Matrix, sites: list[str]) -> None:
        """Notes sites whose cloud looks like fractions, among others in a larger unit."""
        if not self.unit or self._largest <= 1 + _ROUNDING:
            return
        cloud = np.nan_to_num(1 - qualities) * OVERCAST[self.unit]
        has_parts = ((cloud > _ROUNDING) & (cloud < 1 - _ROUNDING)).any(axis=0)
        odd = np.flatnonzero(has_parts & (cloud.max(axis=0) <= 1 + _ROUNDING))
        if len(odd):
            log.warning(
                f"The cloud cover of {listing([sites[site] for site in odd])} was read in "
                f"{self.unit}, but is never above 1. If it is a fraction, give all in one unit."
            )

    def warn_of_scale(self) -> None:
        """Notes cloud that never passes the top of a smaller unit, once all of it has been read."""
        for unit in ("fraction", "oktas"):
            top = _SKY_UNSEEN if unit == "oktas" else 1 + _ROUNDING
            if self.unit and 0 < self._largest <= top and OVERCAST[unit] < OVERCAST[self.unit]:
                log.warning(
                    f"The cloud cover was read in {self.unit}, but is never above "
                    f"{self._largest:g}. If {OVERCAST[unit]} is overcast, give "
                    f"--cloud-cover {unit}."
                )
                return
        if self.unit == "percent" and 0 < self._largest <= 10:
            log.warning(
                "The cloud cover was read in percent, but is never above 10. If it is in tenths, "
                "multiply it by 10."
            )


def _shown(cell: Any, decimal: str) -> Any:
    return f"{100 * cell:.15g}%".replace(".", decimal) if isinstance(cell, Percentage) else cell
