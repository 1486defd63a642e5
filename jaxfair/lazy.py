"""Lets a package export names that are imported only when first used (PEP 562)."""

import concurrent.futures.thread  # noqa: F401  SciPy needs it, and it cannot load once main has ended.
import importlib
import sys
from collections.abc import Callable


def lazy_names(package: str, modules: dict[str, str]) -> tuple[list[str], Callable[[str], object]]:
    """A package's `__all__` and `__getattr__`.

    `modules` gives the names that each module exports, with spaces between them.
    """
    module_of = {name: module for module, names in modules.items() for name in names.split()}

    def find(name: str) -> object:
        if name not in module_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(importlib.import_module(module_of[name], package), name)
        setattr(sys.modules[package], name, value)
        return value

    return list(module_of), find
