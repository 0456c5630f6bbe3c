"""Finds kernels in the source, whether or not any test's events reach them."""

import ast
import importlib
import inspect
import pkgutil

from numba.extending import is_jitted

_COMPILED = {"kernel", "subroutine", "inline"}


def called_from_python():
    """The names of the kernels that some plain function refers to."""
    found = set()
    packages = (importlib.import_module(f"shiftwatch.{name}") for name in ("core", "connectors", "monitor"))
    for listed in (each for own in packages for each in pkgutil.walk_packages(own.__path__, f"{own.__name__}.")):
        module = importlib.import_module(listed.name)
        for part in ast.parse(inspect.getsource(module)).body:
            if not _COMPILED & set(map(ast.unparse, getattr(part, "decorator_list", ()))):
                named = (_object_named(node, module) for node in ast.walk(part))
                found |= {each.__name__ for each in named if is_jitted(each)}
    return found


def _object_named(node, module):
    if isinstance(node, ast.Attribute) and inspect.ismodule(owner := _object_named(node.value, module)):
        return vars(owner).get(node.attr)
    return vars(module).get(node.id) if isinstance(node, ast.Name) else None
