"""The role of a header or of a row's label, such as "agent" or "weight", in English and French.

`weather` has the further words of weather exports, and `bounds` those of minimums and budgets.
"""

import functools
import re
import unicodedata
from typing import Any

from jaxfair.io.sources.cells import as_name

NAMING_ROLES = ("object", "agent", "name")  # "name" does not say whose.
# The chance of turning out good, the chance of failing, and a chance that may be either.
CHANCE_ROLES = ("probability", "failure", "chance")

_WORDS = {
    "object": "object, item, good, photo, photograph, picture, image, site, target, course, lot, "
    "resource, task, request, objet, bien, article, photographie, cible, cours, ressource, demande",
    "name": "name, nom, label, title, libelle, intitule",
    "agent": "agent, partner, player, person, people, participant, student, country, countries, "
    "user, member, owner, recipient, assignee, assigned to, allocated to, requester, partenaire, "
    "joueur, personne, etudiant, pays, membre, beneficiaire, demandeur, attribue a",
    "probability": "probability, probabilities, prob, proba, p, pr, chance, likelihood, "
    "probabilite, p good, p clear, p success",
    "weight": "weight, value, valuation, utility, utilities, score, point, bid, priority, "
    "poids, valeur, utilite, priorite",
    "entitlement": "entitlement, share, quote part, droit, part",
    "capacity": "capacity, capacities, capacite, max objects, max items",
    "endowment": "endowment, dotation",
    "conflicts": "conflict, conflicts with, conflit",
    "bundle_conflicts": "bundle conflict, item conflict",
    "total": "total, totaux, sum, somme, subtotal, sub total, sous total, grand total, "
    "total general, average, mean, moyenne",
    "remark": "note, comment, remark, description, commentaire, remarque",
    "index": "index, id, no, n, row, unnamed 0",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split(", ")}
_CHANCE = re.compile(
    r"\bprobabilit(y|ies|es?)\b|^(chances?|prob|proba|likelihood|odds) \w|\w (chance|prob|proba)$"
)
_FAILING = re.compile(
    r"\b(fail|cloud|bad|los[st]|cancel|rain|overcast|storm|echec|nuage|degrad|annul|panne|pluie)"
)
_SUCCEEDING = re.compile(
    r"good|clear|succe\w+|usable|useful|availab\w+|ok|sun\w*|reussite|clair|bon|degage|beau"
)
_NEGATIONS = {"no", "not", "non", "free", "sans", "without", "pas"}
# Words that do not say whether a chance is that of success or of failure.
_FILLERS = re.compile(
    r"probabilit\w+|chances?|proba?|pr?|likelihood|of|the|a|an|it|is|be|being|that|in|as|to|out"
    r"|de|d|du|en|percent\w*|pct|pourcentage|fraction|\d+|sky|skies|weather|ciel|temps|turn\w+"
    r"|estimated|est|forecast|expected|object|item|photo\w*|image"
)
_ANSWER_WORDS = {
    1.0: "1, yes, y, true, ok, x, available, oui, vrai, ja, wahr, si, sí, ✓, ✔, ✅, ☑",
    0.5: "maybe, (ok), (yes), if need be, ifneedbe, if needed, if necessary, under reserve, "
    "(oui), peut-être, si nécessaire, sous réserve",
    0.0: "0, no, n, false, unavailable, not available, non, faux, nein, falsch, ✗, ✘, ❌, ☐",
}
_ANSWERS = {word: worth for worth, words in _ANSWER_WORDS.items() for word in words.split(", ")}
_CHOICE = r"choices?|preference|pref|choix|voeu|vœu|wish|rank|priority|pick|option|wahl|wunsch"
_ORDINALS = "first|second|third|fourth|fifth|sixth|seventh|eighth|ninth|tenth"
_PLACE = rf"(\d\d?) ?(?:st|nd|rd|th|er|e|eme)?|({_ORDINALS})"
_NUMBERED = re.compile(
    rf"\b(?:(?:{_PLACE}) (?:\w+ )?(?:{_CHOICE})|(?:{_CHOICE}) ?(?:no? )?(?:{_PLACE}))\b"
)
_NO_WORDS = re.compile(r"[\d\W_TZ]*")  # A number or a time, such as 2026-04-01T00:00Z.
_FORBIDDEN = {"forbidden", "interdit"}


def plain(text: str) -> str:
    """The text's words in lower case, without accents or punctuation. camelCase is split."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text)
    letters = unicodedata.normalize("NFKD", text.casefold())
    return " ".join(
        re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))
    )


class Settled(str):
    """A header whose role is fixed, whatever its words say. With `None` it is only a name."""

    role: str | None

    def __new__(cls, text: Any, role: str | None) -> "Settled":
        self = super().__new__(cls, text)
        self.role = role
        return self


def words_of(cell: Any) -> str:
    """The plain words of a header, without a unit in brackets. A settled one has none."""
    if isinstance(cell, Settled) or not isinstance(cell, str) or _NO_WORDS.fullmatch(cell):
        return ""
    return plain(re.sub(r"\(.*?\)|\[.*?\]", "", cell))


def closeness(header: str, role: str) -> int:
    """Ranks the headers that have one role.

    The user's choice beats the role's own word, which beats a synonym, which beats an id.
    """
    words = plain(header).split()
    is_exact = [word.removesuffix("s") for word in words] == [role]
    return 8 * isinstance(header, Settled) + 4 * is_exact + 2 * (role in words) - ("id" in words)


def role_of(cell: Any) -> str | None:
    """The cell's role, or `None` if it is a name or a number."""
    if isinstance(cell, Settled):
        return cell.role
    could_be_one = isinstance(cell, str) and len(cell) < 100 and not cell.startswith(tuple("'=@"))
    return _role(cell) if could_be_one and not _NO_WORDS.fullmatch(cell) else None


@functools.lru_cache(maxsize=1024)
def _role(text: str) -> str | None:
    """Looks the words up, without a unit, a remark in brackets, a plural or "name of"."""
    if chance := _kind_of_chance(text):
        return chance
    words = re.sub(r" (in |en )?(percent|pct|pourcentage)$| (in|en)$", "", words_of(text))
    stem = re.sub(r"^(name of( the)?|nom (de l|de la|du|de|d)) | (name|id)s?$", "", words)
    for candidate in (words, words.removesuffix("s"), stem, stem.removesuffix("s")):
        if candidate in _ROLES:
            return _ROLES[candidate]
    is_total = re.match(r"(total|totals|totaux|sum of|somme des) (?!budget)\D+$", words)
    return "total" if is_total else None


def _kind_of_chance(text: str) -> str | None:
    """One of `CHANCE_ROLES` if the text names a probability, else `None`."""
    words = plain(text)
    is_formula = re.match(r"\s*(p|pr|prob|proba|chance|likelihood)\s*[(\[]", text, re.IGNORECASE)
    is_variable = re.match(r"(p|pr)_[^\W\d]{3}", text) or (
        re.match(r"pr? ", words) and _FAILING.search(words)
    )
    if not (is_formula or is_variable or _CHANCE.search(words)):
        return None
    rest = [word for word in words.split() if not _FILLERS.fullmatch(word)]
    is_negated = bool(_NEGATIONS & set(rest))
    if _FAILING.search(words) or "cloudless" in rest:
        return "probability" if is_negated or "cloudless" in rest else "failure"
    if not rest or any(map(_SUCCEEDING.fullmatch, rest)):
        return "failure" if is_negated else "probability"
    return "chance"


def names_a_chance(cell: Any) -> bool:
    """Whether the cell surely does. One or two letters, such as P, may also be a name."""
    return role_of(cell) in CHANCE_ROLES and len(cell) > 2


def says_id(header: Any) -> bool:
    return not isinstance(header, Settled) and plain(str(header)).endswith(" id")


def says_forbidden(cell: Any) -> bool:
    return isinstance(cell, str) and cell.casefold() in _FORBIDDEN


def answer_of(cell: Any) -> float | None:
    """1 for a cell that says yes, 0 for no and 0.5 for maybe."""
    return _ANSWERS.get(as_name(cell).casefold().rstrip("\ufe0f"))  # That ends some emoji.


def place_of(cell: Any, is_bare: bool = False) -> int | None:
    """The number in "Choice 2" or "Your second preference". With `is_bare`, also in just "2nd"."""
    words = re.sub(r"\btop (?=choice\b)", "first ", plain(as_name(cell)))
    if not (found := _NUMBERED.search(words) or (is_bare and re.fullmatch(_PLACE, words))):
        return None
    place = next(filter(None, found.groups()))
    return int(place) if place.isdecimal() else _ORDINALS.split("|").index(place) + 1
