"""Numbers as people type them: decimal commas, thousands separators and percent signs."""

import numbers
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.text import quoted

_GAPS = " \u00a0\u202f\u2009'’"  # Spaces and apostrophes that separate thousands.
_CURRENCIES = "$€£¥"


def _pattern(decimal: str, other: str) -> re.Pattern[str]:
    """Matches a number with this decimal mark, where `other` may separate thousands."""
    thousands = rf"[1-9][0-9]{{0,2}}(?:[{other}{_GAPS}][0-9]{{3}})+"
    lakhs = rf"[1-9][0-9]?(?:[{other}][0-9]{{2}})+[{other}][0-9]{{3}}"
    integer = f"[0-9]+|{thousands}|{lakhs}"
    return re.compile(
        rf"[-+]?(?:(?:{integer})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]{{1,3}})?"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("", "", "," + _GAPS),
    ",": str.maketrans(",", ".", "." + _GAPS),
}


def _bare(text: str) -> str:
    """Without a percent sign or a currency."""
    return text.removesuffix("%").strip().strip(_CURRENCIES).strip().replace("−", "-")


def _is_plain(text: str, decimal: str) -> bool:
    """A quick test for what nearly all numbers are: digits, and at most one decimal mark."""
    return text.isascii() and text.replace(decimal, "", 1).isdigit()


def is_number(cell: Any) -> bool:
    """Whether the cell is a number under either decimal mark."""
    if isinstance(cell, str):
        return _is_plain(cell, ".") or any(p.fullmatch(_bare(cell)) for p in _PATTERNS.values())
    return isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool)


def parse_number(cell: Any, decimal: str) -> float | None:
    """The cell's number under this decimal mark, or `None`. "35%" is 0.35."""
    if not isinstance(cell, str):
        return float(cell) if is_number(cell) else None
    if _is_plain(cell, decimal):
        return float(cell.replace(",", "."))
    if not _PATTERNS[decimal].fullmatch(bare := _bare(cell)):
        return None
    plain = bare.translate(_TO_PYTHON[decimal])
    return float(Decimal(plain) / 100) if cell.endswith("%") else float(plain)


def rough_number(cell: Any) -> float:
    """The cell's number under either mark, or 0: enough to guess what a column holds."""
    return parse_number(cell, ".") or parse_number(cell, ",") or 0.0


def decimal_mark(
    cells: Iterable[Any], fractions: Iterable[Any], delimiter: str | None, is_workbook: bool
) -> str:
    """The file's decimal mark, from the cells that can be read only one way.

    `fractions` are cells that cannot be in the thousands, such as probabilities.
    """
    proof: dict[str, str] = {}  # For each mark, a cell that needs it.
    doubtful = None  # A cell such as 1,234, which is a different number under each.
    for is_small, group in ((True, fractions), (False, cells)):
        for cell in (cell for cell in group if isinstance(cell, str)):
            if not (("." in cell and "." not in proof) or ("," in cell and "," not in proof)):
                continue  # It has no mark, or only one that is proven already.
            marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(_bare(cell))]
            if len(marks) == 1:
                proof.setdefault(marks[0], cell)
            elif marks and (used := [mark for mark in ".," if mark in cell]):
                if is_small:
                    proof.setdefault(used[0], cell)
                doubtful = doubtful or cell
    if len(proof) == 2:
        raise InputError(
            f"The numbers mix two decimal marks, as in {quoted(proof['.'])} and "
            f"{quoted(proof[','])}. Use one throughout: --decimal shows the cells that differ."
        )
    if not proof and doubtful and is_workbook and "," in doubtful:
        proof["."] = doubtful  # With a decimal comma, the spreadsheet would have made it a number.
    if not proof and doubtful and not (delimiter == "," and "." in doubtful):
        raise InputError(
            f"In {quoted(doubtful)} the mark may be a decimal mark or separate thousands. "
            "Say which is the decimal mark with --decimal . or --decimal ,"
        )
    mark = next(iter(proof), ".")
    if mark == ",":
        log.warning("The decimal mark was taken to be a comma.")
    if proof and doubtful and mark not in doubtful:
        log.warning(f"The mark in {quoted(doubtful)} was taken to separate thousands.")
    return mark
