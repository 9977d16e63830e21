"""Imports point one way, and optional packages stay unloaded."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import cvxpy_fpa

PACKAGE = Path(cvxpy_fpa.__file__).parent


def imports(file):
    nodes = list(ast.walk(ast.parse(file.read_text())))
    yield from (alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names)
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_layers_form_no_cycle():
    graph = {}
    for file in PACKAGE.rglob("*.py"):
        layer = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        used = {name.split(".")[1] for name in imports(file) if name.startswith("cvxpy_fpa.")}
        graph.setdefault(layer, set()).update(used - {layer})
    assert list(TopologicalSorter(graph).static_order())[-1] == "__init__"


def test_the_solver_knows_only_arrays():
    used = {name for file in (PACKAGE / "solver").rglob("*.py") for name in imports(file)}
    own = {name.split(".")[1] for name in used if name.startswith("cvxpy_fpa.")}
    assert own == {"solver", "numerics"}
    assert "cvxpy" not in {name.split(".")[0] for name in used}


def test_a_solve_loads_no_optional_package():
    script = (
        "import sys, cvxpy as cp, cvxpy_fpa; x = cp.Variable(2);"
        "cp.Problem(cp.Maximize(cp.norm1(x)), [cp.norm2(x) <= 1]).solve(method='fpa_retract');"
        "print(sorted({'dccp', 'matplotlib', 'dask'} & set(sys.modules)))"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "[]"
