"""The modules of the oracles import each other in one direction only."""

import ast
import graphlib
from pathlib import Path

from cvxpy_fpa import derivatives


def imported(path):
    """Yield the dotted names that a file imports anywhere, for type checking too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_modules_form_no_cycle():
    paths = Path(derivatives.__file__).parent.glob("*.py")
    graph = {f"{derivatives.__name__}.{path.stem}": set(imported(path)) for path in paths}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("cvxpy_fpa.derivatives.nodes") < order.index(
        "cvxpy_fpa.derivatives.function"
    )
