"""The registered solve methods, and ``iterate``."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import cvxpy as cp

from cvxpy_fpa.algorithms.steps import Clock
from cvxpy_fpa.analysis import analyse, choose_path
from cvxpy_fpa.options import ESQM, FPA, read_options
from cvxpy_fpa.solving.guesses import Guess
from cvxpy_fpa.solving.iterate import Iterate
from cvxpy_fpa.solving.run import Run
from cvxpy_fpa.solving.write_back import warning_for, write_back


def solve(problem: cp.Problem, *positional: Any, method: str, **given: Any) -> float:
    options = read_options(given, method, positional)
    clock = Clock(options.time_limit)
    analysis = analyse(problem)
    path = choose_path(analysis, options.subproblem, options.keep)
    run = Run(
        analysis, path, options, method, clock, Guess.from_variables(analysis, options.warm_start)
    )
    for step in run.steps():
        if options.callback:
            options.callback(Iterate(step, run.history.rows[-1], run.formulation, 0))
    outcome = run.outcome()
    write_back(problem, analysis, outcome, method, clock.elapsed())
    if message := warning_for(outcome):
        warnings.warn(message, stacklevel=3)
    return problem.value


for _method in (FPA, ESQM):
    cp.Problem.register_solve(_method, partial(solve, method=_method))
