"""A bounded store of what was prepared for recently seen problems."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jaxfair.model.problem import Problem

MOST_BYTES = 400 * 2**20
MOST_ENTRIES = 128

Prepared = TypeVar("Prepared")
_entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
_lock = threading.Lock()


def cached(problem: Problem, key: Hashable, build: Callable[[], Prepared]) -> Prepared:
    """`build()`, kept until newer entries need the room. The problem is not kept alive."""
    key = (problem.identity, key)
    with _lock:
        if key in _entries:
            _entries.move_to_end(key)
            return _entries[key][0]
    prepared = build()
    size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(prepared))
    with _lock:
        _entries[key] = (prepared, size)
        while len(_entries) > MOST_ENTRIES or stored_bytes() > MOST_BYTES:
            _entries.popitem(last=False)
    return prepared


def stored_bytes() -> int:
    return sum(size for _, size in _entries.values())
