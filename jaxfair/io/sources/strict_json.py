"""Parses JSON of a bounded size, and refuses a key that is given twice."""

import collections
import json
import re
from typing import Any

import numpy as np

from jaxfair.errors import InputError
from jaxfair.io import sizes
from jaxfair.text import quoted

_BRACKETS_AT_ONCE = 2**16  # Bounds the memory that measuring the depth takes.


def json_document(text: str) -> dict[str, Any]:
    """The JSON object in the text. Any other value, such as a list, is taken for an allocation."""
    _refuse_if_too_large(text)
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"This is not valid JSON: {error}. Correct it there.") from None
    return document if isinstance(document, dict) else {"allocation": document}


def _refuse_if_too_large(text: str) -> None:
    """Measures a document by the brackets outside its strings, before the parser builds it."""
    brackets = re.sub(r'"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++', "", text).encode()
    depth = 0
    for start in range(0, len(brackets), _BRACKETS_AT_ONCE):
        codes = np.frombuffer(brackets[start : start + _BRACKETS_AT_ONCE], np.uint8)
        depths = depth + np.cumsum(np.where(np.isin(codes, list(b"[{")), 1, -1))
        sizes.refuse_over(int(depths.max()), sizes.MOST_NESTING, "levels of nesting")
        depth = depths[-1]
    sizes.refuse_over(len(brackets) // 2, sizes.MOST_ROWS, "lists and objects")
    sizes.refuse_over(text.count(","), sizes.MOST_CELLS, "values")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        key = collections.Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"The key {quoted(key)} appears twice in one JSON object. Keep one.")
    return mapping
