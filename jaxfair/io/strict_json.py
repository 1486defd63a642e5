"""Parses JSON within the limits, and refuses a key that is given twice."""

import collections
import json
import re
from typing import Any

import numpy as np

from jaxfair.errors import InputError
from jaxfair.io import limits
from jaxfair.text import quoted


def json_document(text: str) -> dict[str, Any]:
    codes = np.frombuffer(
        re.sub(r'"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++', "", text).encode(), np.uint8
    )
    depth = 0
    for start in range(0, len(codes), 2**16):
        depths = depth + np.cumsum(
            np.where(np.isin(codes[start : start + 2**16], list(b"[{")), 1, -1)
        )
        limits.refuse_over(depths.max(), limits.MOST_NESTING, "levels of nesting")
        depth = depths[-1]
    limits.refuse_over(len(codes) // 2, limits.MOST_ROWS, "lists and objects")
    limits.refuse_over(text.count(","), limits.MOST_CELLS, "values")
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"This is not valid JSON: {error}. Correct it there.") from None
    return document if isinstance(document, dict) else {"allocation": document}


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        key = collections.Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"The key {quoted(key)} appears twice in one JSON object. Keep one.")
    return mapping
