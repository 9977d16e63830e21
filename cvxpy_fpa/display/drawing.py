"""The artists of ``plot_path``."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cvxpy_fpa.display.iterate import Iterate
from cvxpy_fpa.display.plane import TINY, Plane, on_grid
from cvxpy_fpa.display.window import is_to_scale, window_around
from cvxpy_fpa.numerics.arrays import Array, norm

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

GRID = 101
MOST_LINES = 4  # linearised rows drawn for one step
_FILL, _EDGE, _PATH, _MODEL, _BACK = "#d6e8f7", "#3579b1", "#1b1b1b", "#e07b00", "#1a8f5c"


class Course(NamedTuple):
    """A run in the plane. ``path`` holds its start and its iterates, one in each row."""

    iterates: list[Iterate]
    path: Array
    slater: Array | None
    end: Array | None
    solved: bool


class Drawing(NamedTuple):
    """What an animation shows in turn: each step's stages, by iteration and name, and the end."""

    path: Array
    steps: dict[int, dict[str, list[Artist]]]
    ending: list[Artist]


def draw(ax: Axes, plane: Plane, course: Course, detailed: Sequence[Iterate]) -> Drawing:
    """Draw the problem and the path, with the ``detailed`` steps in full."""
    pack, path = plane.layout.pack, course.path
    ends = [] if course.end is None else [course.end]
    in_view = [*path[: None if ends else 5], *ends]  # with no end, it may have diverged
    for it in detailed:
        in_view += [pack(point) for point in (it.center, it.subproblem_values, it.anchor) if point]
    window = _frame(ax, plane, np.array(in_view or [[0.0, 0.0]]))

    _draw_problem(ax, plane, window)
    ending = trace(ax, path, "iterates")
    _mark(ax, path[:1], "start", "o", "white", 11)
    steps = {it.k: _draw_step(ax, plane, it, window, course.slater) for it in detailed}
    with _collecting(ax, ending):
        _mark(ax, ends, "solution" if course.solved else "last feasible point", "*", "#d62728", 14)
    _draw_legend(ax)
    return Drawing(path, steps, ending)


def trace(ax: Axes, path: Array, label: str | None = None) -> list[Artist]:
    style: dict[str, Any] = {"color": _PATH, "markersize": 3.5, "linewidth": 1.4, "zorder": 5}
    return [*ax.plot(*path.T, "o-", label=label, **style)]


@contextmanager
def _collecting(ax: Axes, artists: list[Artist]) -> Iterator[None]:
    """Add to a list whatever the block draws."""
    earlier = set(ax.get_children())
    yield
    artists += [artist for artist in ax.get_children() if artist not in earlier]


def _draw_legend(ax: Axes) -> None:
    handles, labels = ax.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    beside: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1.02, 0.5), "frameon": False}
    # Only a layout engine makes room beside the axes.
    has_room = getattr(ax.figure, "get_layout_engine", lambda: None)() is not None
    ax.legend(unique.values(), unique, **(beside if has_room else {"fontsize": "x-small"}))


def _frame(ax: Axes, plane: Plane, points: Array) -> Array:
    window = window_around(plane, points)
    if not ax.get_autoscalex_on():
        window[:, 0] = ax.get_xlim()
    if not ax.get_autoscaley_on():
        window[:, 1] = ax.get_ylim()
    ax.set(xlim=window[:, 0], ylim=window[:, 1], xlabel=plane.labels[0], ylabel=plane.labels[1])
    ax.set_aspect("equal" if is_to_scale(window) else "auto")
    return window


def _draw_problem(ax: Axes, plane: Plane, window: Array) -> None:
    xs, ys, objective, excess, curves = plane.survey(window, GRID)
    count = curves.shape[2]
    if excess.min() < 0 and (not count or excess.max() > 0):
        ax.contourf(xs, ys, excess, [2 * excess.min(), 0], colors=[_FILL], zorder=0)
        _draw_zeros(ax, xs, ys, excess, _EDGE, "solid")
        label = "inequalities hold" if count else "feasible set"
        ax.fill([], [], facecolor=_FILL, edgecolor=_EDGE, label=label)
    for row in range(count):
        _draw_zeros(ax, xs, ys, curves[..., row], _EDGE, "solid", 2.5)
        ax.plot([], [], color=_EDGE, linewidth=2.5, label="equality")
    finite = objective[np.isfinite(objective)]
    if finite.size and np.ptp(finite) > 0:
        levels = np.unique(np.quantile(finite, np.linspace(0, 1, 16)[1:-1] ** 1.5))
        style: dict[str, Any] = {"colors": "0.65", "linewidths": 0.6, "linestyles": "solid"}
        ax.contour(xs, ys, np.ma.masked_invalid(objective), levels, zorder=1, **style)
        ax.plot([], [], color="0.65", linewidth=0.6, label="objective contours")


def _draw_step(
    ax: Axes, plane: Plane, it: Iterate, window: Array, slater: Array | None
) -> dict[str, list[Artist]]:
    center, u, x = map(plane.layout.pack, (it.center, it.subproblem_values, it.values))
    stages: dict[str, list[Artist]] = {}
    with _collecting(ax, stages.setdefault("linearise", [])):
        _draw_linearised(ax, plane, it, window)
    with _collecting(ax, stages.setdefault("solve the subproblem", [])):
        _arrow(ax, center, u, _MODEL)
        _mark(ax, [u], "subproblem point", "s", _MODEL, 6)
    if it.anchor is None:
        return stages
    with _collecting(ax, stages.setdefault("retract", [])):
        _arrow(ax, u, x, _BACK)
        ax.plot([], [], color=_BACK, linewidth=1.6, label="retraction")
        if it.tau < 1:  # Newton's retraction ends at its anchor
            anchor = plane.layout.pack(it.anchor)
            is_slater = slater is not None and np.allclose(anchor, slater, rtol=1e-9, atol=0)
            ax.plot(*np.transpose([x, anchor]), ":", color=_BACK, linewidth=1.2)
            _mark(ax, [anchor], "Slater point" if is_slater else "anchor", "D", _BACK, 6)
    return stages


def _draw_linearised(ax: Axes, plane: Plane, it: Iterate, window: Array) -> None:
    center, u = map(plane.layout.pack, (it.center, it.subproblem_values))
    sides = np.abs(window[1] - window[0])
    reach = sides * (0.5 * norm((u - center) / sides) + 0.18)
    nearby = (center + u) / 2 + np.array([-reach, reach])
    xs, ys, rows = on_grid(lambda p: it.linearised(plane.layout.unpack(p.z)), nearby, 21)
    slack = -it.linearised(it.subproblem_values) / (np.nan_to_num(abs(rows)).max((0, 1)) + TINY)
    for row in np.argsort(slack)[:MOST_LINES]:
        if _draw_zeros(ax, xs, ys, rows[..., row], _MODEL, "dashed"):
            ax.plot([], [], "--", color=_MODEL, linewidth=1.2, label="linearised constraint")


def _draw_zeros(
    ax: Axes, xs: Array, ys: Array, values: Array, color: str, style: str, width: float = 1.2
) -> bool:
    """Draw the curve where a function on a grid is zero, and return whether there is one."""
    if not ((values < 0).any() and (values > 0).any()):
        return False
    masked = np.ma.masked_invalid(values)
    ax.contour(xs, ys, masked, [0], colors=color, linestyles=style, linewidths=width, zorder=2)
    return True


def _arrow(ax: Axes, tail: Array, head: Array, color: str) -> None:
    style = {"arrowstyle": "-|>", "color": color, "linewidth": 1.6, "shrinkA": 2, "shrinkB": 2}
    ax.annotate("", (head[0], head[1]), (tail[0], tail[1]), arrowprops=style, zorder=4)


def _mark(
    ax: Axes, points: Sequence[Array] | Array, label: str, marker: str, color: str, size: float
) -> None:
    style: dict[str, Any] = {"markeredgecolor": _PATH, "markeredgewidth": 0.7, "zorder": 6}
    for point in points:
        ax.plot(*point, marker, color=color, markersize=size, label=label, **style)
