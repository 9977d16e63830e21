"""Tables of models, each a lambda whose parameters name the variables that it needs."""

import ast
import inspect
from functools import cache
from pathlib import Path


def written_in(names, model):
    """Call a model with those of the ``names`` that it asks for."""
    return model(*(names[name] for name in inspect.signature(model).parameters))


def spelling(model):
    """Return a test's id: the parts of a model as they are typed. Other values keep pytest's."""
    return "-".join(spelt_parts(model)) if inspect.isfunction(model) else None


def spelt_parts(model):
    lines, bodies = _lambdas_in(model.__code__.co_filename)
    body = bodies[model.__code__.co_firstlineno]

    def typed(node):
        if isinstance(node, ast.List):
            return ", ".join(map(typed, node.elts))
        text = ast.unparse(node)
        if node.lineno == node.end_lineno:
            text = lines[node.lineno - 1][node.col_offset : node.end_col_offset].decode()
        return text.replace("cp.", "").replace('"', "'")

    return [typed(part) for part in (body.elts if isinstance(body, ast.Tuple) else [body])]


@cache
def _lambdas_in(path):
    """Return a file's lines, and its lambdas' bodies by the line on which each begins."""
    source = Path(path).read_bytes()
    found = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Lambda))
    return source.splitlines(), {node.lineno: node.body for node in found}
