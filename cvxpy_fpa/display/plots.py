"""``plot_history`` and ``plot_path``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, overload

import cvxpy as cp
import numpy as np

from cvxpy_fpa.display.drawing import Course, draw
from cvxpy_fpa.display.iterate import Iterate
from cvxpy_fpa.display.plane import Plane
from cvxpy_fpa.display.replay import holds_solution, recall
from cvxpy_fpa.display.trial import Values, is_complete, present_values, trial
from cvxpy_fpa.errors import DataError, MissingExtraError, OptionError, require_problem
from cvxpy_fpa.frontend import analyse
from cvxpy_fpa.numerics.arrays import norm
from cvxpy_fpa.options import FPA, checked_method

if TYPE_CHECKING:
    from matplotlib.animation import Animation
    from matplotlib.axes import Axes

_STEPS_DRAWN, _STEPS_PLAYED = 2, 6
_PATH_OPTIONS: dict[str, Any] = {"accelerate": False, "max_iter": 1000}


def plot_history(
    problem: cp.Problem, ax: Axes | None = None, quantity: str = "objective", **style: Any
) -> Axes:
    """Plot the course of the problem's last solve. Several calls can share one axes.

    Parameters
    ----------
    problem : cvxpy.Problem
        Solved with ``"fpa_retract"`` or ``"esqm_ls"``.
    ax : matplotlib.axes.Axes, optional
        By default, that of a new figure.
    quantity : str
        ``"objective"``, or another column of the history, such as ``"kkt_residual"``, ``"step"``,
        ``"beta"`` or ``"tau"``. The others get a logarithmic axis, which leaves out zeros.
    **style
        Passed to ``ax.plot``, such as ``label`` or ``color``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    require_problem(problem)
    extra = getattr(problem.solver_stats, "extra_stats", None)
    if not (isinstance(extra, dict) and "history" in extra):
        raise DataError('There is no history yet. Call problem.solve(method="fpa_retract") first.')
    history = extra["history"]
    if quantity not in list(history):
        raise OptionError(f"quantity must be one of {', '.join(history)}, not {quantity!r:.60}.")
    ax, values = _axes(ax), history[quantity]
    defaults = {"label": problem.solver_stats.solver_name.lower()}
    ax.plot(history["k"], values, **defaults | {"marker": "." * (values.size <= 60)} | style)
    if quantity not in ("objective", "time", "k") and (values > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="iteration", ylabel=quantity.replace("kkt_", "KKT "))
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    ax.grid(True, alpha=0.3)
    ax.legend()
    return ax


@overload
def plot_path(
    problem: cp.Problem,
    ax: Axes | None = ...,
    *,
    steps: int | None = ...,
    animate: Literal[False] = ...,
    **options: Any,
) -> Axes: ...
@overload
def plot_path(
    problem: cp.Problem,
    ax: Axes | None = ...,
    *,
    steps: int | None = ...,
    animate: Literal[True],
    **options: Any,
) -> Animation: ...
def plot_path(
    problem: cp.Problem,
    ax: Axes | None = None,
    *,
    steps: int | None = None,
    animate: bool = False,
    **options: Any,
) -> Axes | Animation:
    """Draw the method at work on a problem with two variables, and leave the problem as it was.

    The run begins at the variables' values. If those are the problem's solution, it begins where
    that solve did, with its options. With no values, it begins at the Slater point, provided that
    this leads to the same answer as the automatic start.

    Parameters
    ----------
    problem : cvxpy.Problem
        With one 2-vector or two scalars.
    ax : matplotlib.axes.Axes, optional
        By default, that of a new figure. Limits that you have set on it are kept.
    steps : int, optional
        How many steps to draw in full, with the linearised constraint, the subproblem's point and
        the retraction. A picture shows the first two that retract, and an animation the first six.
    animate : bool
        Play the steps one stage at a time. As the last line of a notebook's cell the result shows
        a player. In a script, keep it in a variable and call ``plt.show()``, or its ``save``.
    **options
        The options of ``solve``, and ``method``. Here the defaults are ``accelerate=False``, which
        is the paper's algorithm, and ``max_iter=1000``. Acceleration stays on if the automatic
        start is the origin and the paper's algorithm would not leave it.

    Returns
    -------
    matplotlib.axes.Axes or matplotlib.animation.Animation
    """
    if not isinstance(animate, bool | np.bool_):
        raise OptionError(f"animate must be True or False, not {animate!r:.60}.")
    if steps is None:
        steps = _STEPS_PLAYED if animate else _STEPS_DRAWN
    if not isinstance(steps, int | np.integer) or steps < 0:
        raise OptionError(f"steps must be a whole number, zero or more, not {steps!r:.60}.")
    start, earlier = recall(problem)
    with trial(problem, start) as twin:
        plane = Plane(twin)
    course = _instructive_course(problem, start, earlier | options)
    if holds_solution(problem):
        end = plane.layout.pack(present_values(problem))
        course = course._replace(end=end, solved=problem.status == cp.OPTIMAL)
    ax = _axes(ax)
    if not animate:
        retracting = [it for it in course.iterates if it.tau > 0]
        draw(ax, plane, course, (retracting or course.iterates)[:steps])
        return ax
    from cvxpy_fpa.display.animation import PathAnimation

    return PathAnimation(ax, draw(ax, plane, course, course.iterates[:steps]))


def _instructive_course(problem: cp.Problem, start: Values, options: dict[str, Any]) -> Course:
    """Return the run from the start. With no start, prefer the longer way from the Slater point."""
    course, layout = _course(problem, start, options), analyse(problem).layout
    if is_complete(start) or course.end is None:
        return course
    if not course.path.any():  # the origin is critical, and only the default mode would leave it
        return _course(problem, start, {"accelerate": True} | options)
    if course.slater is None:
        return course
    longer = _course(problem, layout.unpack(course.slater), options)
    near = 0.02 * norm(course.end - course.slater)
    agrees = longer.end is not None and norm(longer.end - course.end) < near
    return longer if agrees else course


def _course(problem: cp.Problem, start: Values, options: dict[str, Any]) -> Course:
    iterates: list[Iterate] = []
    method, callback = checked_method(options.get("method", FPA)), options.get("callback")

    def record(current: Iterate) -> Any:
        if current.start == 0:
            iterates.append(current)
        return callback and callback(current)

    with trial(problem, start) as twin:
        twin.solve(**_PATH_OPTIONS | options | {"method": method, "callback": record})
        analysis, end = analyse(twin), present_values(twin)
    pack, slater = analysis.layout.pack, analysis.memory.get("slater")
    first = [iterates[0].center] if iterates else [start] * is_complete(start)
    return Course(
        iterates,
        np.array([pack(values) for values in first + [it.values for it in iterates]]).reshape(
            -1, 2
        ),
        None if slater is None else slater.z,
        pack(end) if is_complete(end) else None,
        twin.status == cp.OPTIMAL,
    )


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise OptionError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise MissingExtraError(
            'Plots need Matplotlib. Install the extra: pip install "cvxpy_fpa[plot]".'
        ) from error
    return plt.subplots(figsize=(7.5, 4.8), layout="compressed")[1]
