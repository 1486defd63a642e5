"""Names and numbers as they are shown to people."""

import unicodedata
from collections.abc import Collection
from itertools import islice
from typing import SupportsFloat, SupportsInt

_LONGEST_QUOTE = 80  # In characters.
# These reorder the text after them, so that one name could pass for another.
_DIRECTION_OVERRIDES = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: str) -> str:
    """The text with control characters spelled out, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(ascii(char)[1:-1] if _is_control(char) else char for char in text)


def _is_control(char: str) -> bool:
    return unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") or char in _DIRECTION_OVERRIDES


def quoted(value: object) -> str:
    """A user's name or cell for a message, cut to a readable length."""
    text = str(value)
    if len(text) > _LONGEST_QUOTE:
        text = text[: _LONGEST_QUOTE - 3] + "..."
    return f"'{printable(text)}'"


def listing(names: Collection[object], most: int = 8) -> str:
    """The first few names, quoted, and a count of the rest."""
    shown = ", ".join(map(quoted, islice(names, most)))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(count: SupportsInt, noun: str) -> str:
    """Such as "1 agent" or "1,200 objects"."""
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def number(value: SupportsFloat) -> str:
    """Six significant digits, or all before the point if that avoids an exponent."""
    value = float(value)
    return f"{value:,.0f}" if 1e6 <= value < 1e15 else f"{value:.6g}"


def percent(share: float) -> str:
    """A percentage that never rounds a possible event to 0% or an unsure one to 100%."""
    if 0 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 - 1e-12 else f"{share:.1%}"
