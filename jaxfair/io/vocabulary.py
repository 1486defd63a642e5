"""What a header or a row label means, in English and French."""

import functools
import re
import unicodedata
from typing import Any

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
    "conflicts": "conflict, conflicts with, conflit",
    "bundle_conflicts": "bundle conflict, item conflict",
    "total": "total, totaux, sum, somme, subtotal, sub total, sous total, grand total, "
    "total general, average, mean, moyenne",
    "remark": "note, comment, remark, description, commentaire, remarque",
    "index": "index, id, no, n, row, unnamed 0",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split(", ")}
_FORBIDDEN = {"forbidden", "interdit"}


def plain(text: str) -> str:
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text)
    letters = unicodedata.normalize("NFKD", text.casefold())
    return " ".join(
        re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))
    )


def role_of(cell: Any) -> str | None:
    could_be_one = isinstance(cell, str) and len(cell) < 60 and not cell.startswith(tuple("'=@"))
    return _role(cell) if could_be_one else None


@functools.lru_cache(maxsize=1024)
def _role(text: str) -> str | None:
    words = plain(re.sub(r"\(.*?\)|\[.*?\]", "", text))
    words = re.sub(r" (in |en )?(percent|pct|pourcentage)$| (in|en)$", "", words)
    stem = re.sub(r"^(name of( the)?|nom (de l|de la|du|de|d)) | (name|id)s?$", "", words)
    for candidate in (words, words.removesuffix("s"), stem, stem.removesuffix("s")):
        if candidate in _ROLES:
            return _ROLES[candidate]
    if re.search(r"\bprobabilit(y|ies|es?)\b|^(chances?|prob|proba) (of|de|d) ", words):
        # The chance of failing is the opposite of what we need, so it must not pass for it.
        failing = re.search(r"\b(fail|cloud|bad|loss|cancel|echec|nuage|degrad|annul|panne)", words)
        return (
            "failure" if failing and not re.search(r"\b(no|free|sans)\b", words) else "probability"
        )
    return "total" if re.match(r"(total|totals|totaux|sum of|somme des) \D+$", words) else None


def says_percent(header: Any) -> bool:
    return bool(re.search(r"%|percent|\bpct\b|pourcent", str(header), re.IGNORECASE))


def says_forbidden(cell: Any) -> bool:
    return isinstance(cell, str) and cell.casefold() in _FORBIDDEN
