"""Markdown tables that also read well in a terminal."""

import math
from collections.abc import Sequence


def number(value: float | None, spec: str) -> str:
    """Return a formatted number, or a dash if there is none."""
    return "-" if value is None or math.isnan(value) else format(value, spec)


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return the table with its columns aligned."""
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
