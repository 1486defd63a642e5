"""Names and numbers as they are shown to people."""

import unicodedata
from collections.abc import Sequence

_DIRECTION_OVERRIDES = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: str) -> str:
    """The text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(ascii(char)[1:-1] if _is_control(char) else char for char in text)


def _is_control(char: str) -> bool:
    return unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") or char in _DIRECTION_OVERRIDES


def quoted(value: object) -> str:
    """A user's name or cell for a message, cut to a readable length."""
    text = str(value)
    return f"'{printable(text[:77] + '...' if len(text) > 80 else text)}'"


def listing(names: Sequence[object], most: int = 8) -> str:
    """The first few names, quoted, and a count of the rest."""
    shown = ", ".join(quoted(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e6 <= value < 1e15 else f"{value:.6g}"


def percent(share: float) -> str:
    """A percentage that never rounds a possible event to 0% or an unsure one to 100%."""
    if 0 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 - 1e-12 else f"{share:.1%}"
