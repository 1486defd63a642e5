"""Checks the source's annotations at run time, array shapes included, while the tests run.

It does what jaxtyping's import hook does, which fails on Python 3.15. It leaves out public
functions, which must answer a wrong type with their own error, and nested ones, which would be
wrapped again at every call.
"""

import ast
import sys
from importlib.machinery import PathFinder, SourceFileLoader
from pathlib import Path

import beartype
import jaxtyping

_PINNED = Path(__file__).with_name("interface.txt").read_text().splitlines()
_PUBLIC = {line.partition("(")[0].rpartition(".")[2] for line in _PINNED if "(" in line}
checked = jaxtyping.jaxtyped(
    typechecker=beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True, is_random=False))
)


def _decorate(nodes, is_public_class=False):
    for node in nodes:
        if not isinstance(node, ast.FunctionDef | ast.ClassDef):
            continue
        decorator = ast.parse("_checked", mode="eval").body
        is_public = node.name in _PUBLIC or (is_public_class and node.name == "__init__")
        if isinstance(node, ast.ClassDef):
            _decorate(node.body, is_public)
        elif getattr(node.returns, "id", None) == "Self":
            node.returns = None  # beartype cannot check it on a method alone.
        if not is_public:  # A class is checked once it is a dataclass, so that goes outermost.
            place = 0 if isinstance(node, ast.ClassDef) else len(node.decorator_list)
            node.decorator_list.insert(place, ast.copy_location(decorator, node))


class _Loader(SourceFileLoader):
    def exec_module(self, module):
        tree = ast.parse(self.get_data(self.path))
        _decorate(tree.body)
        module._checked = checked
        exec(compile(tree, self.path, "exec"), vars(module))


class _Finder:
    @staticmethod
    def find_spec(name, path, target=None):
        spec = PathFinder.find_spec(name, path) if name.startswith("jaxfair.") else None
        if spec:
            spec.loader = _Loader(name, spec.origin)
        return spec


def install():
    sys.meta_path.insert(0, _Finder)
