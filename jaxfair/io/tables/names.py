"""One name as people spell it in several places: in another case, shortened, or as a date."""

import collections
import datetime
import functools
import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfair.io.messages import log
from jaxfair.io.sources.cells import as_name
from jaxfair.io.tables.vocabulary import plain
from jaxfair.io.tables.weather import without_cloud
from jaxfair.text import quoted

_FARTHEST_DEGREES = 0.5  # From a place to the grid point that stands for it.
_COORDINATES = re.compile(r"(-?\d{1,2}(?:[.,]\d+)?)(?:[,;]? +|[,;])(-?\d{1,3}(?:[.,]\d+)?)")
_DATE = re.compile(r"\b\d+([-/.])\d\d?\1\d\d+")

_Key = Callable[[str], Any]  # Names with equal keys are one, unless the key is empty.
Spellings = Mapping[Any, list[Any]]  # Other ways to write a cell, such as the name for an id.


def folded(name: str) -> str:
    """The name without case, spaces or accents, and 7.0 as 7, which is how pandas may write it."""
    name = re.sub(r"^(\d+)\.0$", r"\1", name)
    return re.sub(r"[\s\u0300-\u036f]", "", unicodedata.normalize("NFKD", name.casefold()))


def unified(labels: Sequence[str], kind: str) -> list[str]:
    """The labels, where those that differ only by case, spaces or accents are spelled alike."""
    firsts: dict[str, str] = {}
    spelling = {label: firsts.setdefault(folded(label), label) for label in dict.fromkeys(labels)}
    for label, first in spelling.items():
        if label != first:
            log.warning(f"{quoted(label)} and {quoted(first)} were read as one {kind}.")
    return [spelling[label] for label in labels]


def respeller(known: Collection[str]) -> Callable[[str], str]:
    """Gives a name as `known` spells it, if one alone differs by just case, spaces or accents."""
    exact = set(known)
    loose = functools.cache(lambda: _by_key(exact, folded))

    @functools.cache
    def respelled(name: str) -> str:
        if name in exact or len(found := loose().get(folded(name), [])) != 1:
            return name
        log.warning(f"{quoted(name)} was read as {quoted(found[0])}.")
        return found[0]

    return respelled


def warn_of_lookalikes(names: Iterable[str], kind: str) -> None:
    """Notes the first two names that differ only in case, spacing or a final full stop."""
    seen: dict[str, str] = {}
    for name in names:
        key = " ".join(unicodedata.normalize("NFKC", name).casefold().rstrip(".").split())
        if (first := seen.setdefault(key, name)) != name:
            log.warning(
                f"{quoted(first)} and {quoted(name)} were read as two {kind}s. If they are one, "
                "spell them alike."
            )
            return


class Wanted:
    """The objects, or agents, to be found in another table.

    An object goes by its site, or else its own name, or else its place: a latitude and longitude.
    """

    def __init__(
        self, names: Sequence[str], sites: Sequence[str] = (), places: Sequence[str] = ()
    ) -> None:
        self.names = names
        columns = [column for column in (sites, names, places) if column]
        self.aliases = [
            [alias for alias in row if alias] or [""] for row in zip(*columns, strict=True)
        ]
        self._all = {alias for aliases in self.aliases for alias in aliases}
        at_sites = (name for name, site in zip(names, sites, strict=False) if site)
        # One that has both a site and a date, of which only the site is looked for.
        self.dated_at_site = next((n for n in at_sites if _DATE.search(n)), None)
        dates = list(filter(_day, names))
        # Whether the names are days, so that a time of day is to be found under its date.
        self.are_days = bool(dates) and all(":" not in date for date in dates)

    def found_in(self, cells: Iterable[Any], spellings: Spellings | None = None) -> list[list[Any]]:
        """For each name, those of the distinct `cells` that stand for it."""
        owners = collections.defaultdict(list)  # Of each spelling.
        for cell in cells:
            for spelling in (cell, *(spellings or {}).get(cell, ())):
                owners[as_name(spelling)].append(cell)
        found: dict[str, list[Any]] = {}
        unclaimed = list(owners)
        for key, wanted in self._comparisons:
            if len(found) < len(self._all):
                by_key = _by_key(unclaimed, key)
                hits = {a: by_key[k] for k, a in wanted.items() if k in by_key and a not in found}
                found |= {a: [cell for hit in hits[a] for cell in owners[hit]] for a in hits}
                claimed = set().union(*hits.values())
                unclaimed = [spelling for spelling in unclaimed if spelling not in claimed]
        found |= _nearest(self._all - found.keys(), owners)
        return [next((found[a] for a in aliases if a in found), []) for aliases in self.aliases]

    @functools.cached_property
    def _comparisons(self) -> list[tuple[_Key, dict[Hashable, str]]]:
        """Ever looser keys for a cell, each with the alias that a key stands for, if only one."""
        keys: list[tuple[_Key, _Key]] = [(key, key) for key in (_undotted, str, plain)]
        keys += [(without_cloud, plain), (_town, plain)]
        if any(map(_day, self._all)):
            keys.insert(0, (_day, _day) if self.are_days else (_moment, _moment))
        return [
            (
                of_cell,
                {k: same[0] for k, same in _by_key(self._all, of_alias).items() if not same[1:]},
            )
            for of_cell, of_alias in keys
        ]


def _by_key(names: Iterable[str], key: _Key) -> dict[Hashable, list[str]]:
    by_key: dict[Hashable, list[str]] = {}
    for name in names:
        if value := key(name):
            by_key.setdefault(value, []).append(name)
    return by_key


def _undotted(name: str) -> str:
    return folded(name).rstrip(".")


def _town(name: str) -> str:
    """Services add the country to a name, as in "Brest, France"."""
    return plain(name.partition(",")[0]) if re.match(r"\D+,", name) else ""


def _moment(name: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.fromisoformat(name.replace("/", "-")).replace(tzinfo=None)
    except ValueError:
        return None


def _day(name: str) -> datetime.date | tuple[int, ...] | None:
    """A date such as 1/4/26 has two readings, so it equals only those that are written alike."""
    if moment := _moment(name):
        return moment.date()
    local = re.fullmatch(r"(\d\d?)[./](\d\d?)[./](\d\d|\d{4})(?: \d\d?:.*)?", name)
    return tuple(map(int, local.groups())) if local else None


def _nearest(aliases: Iterable[str], owners: Mapping[str, list[Any]]) -> dict[str, list[Any]]:
    """For each alias that is a latitude and a longitude, the cells of the nearest such spelling."""
    if not (wanted := _places(aliases)) or not (given := _places(owners)):
        return {}
    spellings, points = list(given), np.array(list(given.values()))
    found = {}
    for alias, place in wanted.items():
        apart = (points - place + 180) % 360 - 180  # Longitudes may run from 0 to 360.
        distances = np.hypot(apart[:, 0], apart[:, 1] * np.cos(np.radians(place[0])))
        if distances.min() <= _FARTHEST_DEGREES:
            found[alias] = owners[spellings[distances.argmin()]]
    return found


def _places(names: Iterable[str]) -> dict[str, list[float]]:
    matches = filter(None, map(_COORDINATES.fullmatch, names))
    return {m[0]: [float(part.replace(",", ".")) for part in m.groups()] for m in matches}
