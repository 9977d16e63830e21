"""The registered solve methods, and ``iterate``."""

from __future__ import annotations

import warnings
from collections.abc import Generator, Mapping
from contextlib import closing, suppress
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa.display.heartbeat import Heartbeat
from cvxpy_fpa.display.iterate import Iterate
from cvxpy_fpa.display.log import Log
from cvxpy_fpa.display.replay import remember
from cvxpy_fpa.display.report import Report
from cvxpy_fpa.errors import breakdowns_explained
from cvxpy_fpa.frontend import Analysis
from cvxpy_fpa.frontend.domains import hidden_domain_warnings
from cvxpy_fpa.frontend.grammars import LogSpace, read_problem
from cvxpy_fpa.interface.geometric import GeometricIterate, leave_log_space
from cvxpy_fpa.interface.outcome import History, Outcome
from cvxpy_fpa.interface.restarts import Starts
from cvxpy_fpa.interface.run import START_GRACE
from cvxpy_fpa.interface.write_back import warning_for, write_back
from cvxpy_fpa.numerics.clock import Clock, OutOfTime, watching
from cvxpy_fpa.options import ESQM, FPA, Options, by_name, checked_method, read_options
from cvxpy_fpa.solver.steps import Stop

CITATION = """@misc{zhang_retraction,
  author = {Zhang, Yongle and Li, Guoyin and Pong, Ting Kei and Xu, Shiqi},
  title  = {Retraction-based first-order feasible methods for difference-of-convex programs
            with smooth inequality and simple geometric constraints},
}"""


def solve(problem: cp.Problem, *positional: Any, method: str, **options: Any) -> float:
    """Solve a problem and return its value. ``Problem.solve(method=...)`` calls this."""
    for _ in _Call(problem, method, by_name(options, positional)).iterates(frames_to_user=3):
        pass
    return problem.value


def iterate(
    problem: cp.Problem, method: str = FPA, **options: Any
) -> Generator[Iterate, None, None]:
    """Yield the iterates that ``problem.solve`` takes.

    The problem is filled in when the generator ends. If it is closed early, as by ``break``, the
    status is ``user_limit`` and the variables hold the best feasible point so far.

    Parameters
    ----------
    problem : cvxpy.Problem
    method : {"fpa_retract", "esqm_ls"}
    **options
        The options of ``solve``.

    Returns
    -------
    generator of Iterate

    Raises
    ------
    FPAError
        At the call, if an option or the model is outside the rules.
    """
    return _Call(problem, checked_method(method), options).iterates(frames_to_user=1)


class _Call:
    """One solve. Building it checks the options and the model, and changes nothing."""

    def __init__(self, problem: cp.Problem, method: str, given: Mapping[str, Any]) -> None:
        self.problem, self.method = problem, method
        self.options = read_options(given, method)
        self.clock = Clock(self.options.time_limit)
        self.heartbeat = Heartbeat()
        self.clock.listener = self.heartbeat if self.options.verbose else None
        self.analysis: Analysis | None = None
        self.space: LogSpace | None = None
        self.starts = self._set_up()
        self._earlier_stats = problem.solver_stats
        if self.analysis is not None and self.analysis.layout.size == 2:
            remember(problem, {**given, "method": method})

    @property
    def _solved(self) -> cp.Problem:
        """The problem that the method sees."""
        return self.problem if self.space is None else self.space.problem

    def _set_up(self) -> Starts | _NoStarts:
        """Analyse the model and set up the first start, as part of the search for a point."""
        clock = self.clock
        clock.grace = START_GRACE
        try:
            with watching(clock), breakdowns_explained():
                analysis, self.options, self.space = read_problem(self.problem, self.options, clock)
                self.analysis = analysis
                return Starts(self._solved, analysis, self.options, self.method, clock)
        except OutOfTime:
            return _NoStarts(self.options, clock.elapsed())
        finally:
            clock.grace = 0.0

    def iterates(self, frames_to_user: int) -> Generator[Iterate, None, None]:
        """Yield the iterates, and fill in the problem however they end."""
        stop, log = None, self._open_log()
        try:
            with closing(self._search(log)) as iterates:
                for current in iterates:
                    if self.space is not None:
                        current = GeometricIterate(current, self.space)
                    if log:
                        log.add(current)
                        self.heartbeat.follow(current)
                    if self._callback_stops(current):
                        stop = Stop.CALLBACK
                    yield current
                    if stop:
                        break
        except BaseException as error:
            # Whatever broke the run may break this too, and the caller needs the first error.
            with suppress(Exception):
                self._keep_best(error)
            raise
        outcome = self.starts.outcome(stop)
        self._write_back(outcome)
        if log:
            log.summarise(self.problem)
            if self.options.bibtex:
                print(CITATION)
        hidden = (
            hidden_domain_warnings(self.analysis, outcome.z, outcome.units) if self.analysis else []
        )
        for message in filter(None, (*self.starts.warnings(), warning_for(outcome), *hidden)):
            warnings.warn(message, stacklevel=frames_to_user + 1)

    def _search(self, log: Log | None) -> Generator[Iterate, None, None]:
        with breakdowns_explained():
            yield from self.starts.iterates(log.progress if log else None)

    def _open_log(self) -> Log | None:
        if not self.options.verbose or self.analysis is None:
            return None
        self.heartbeat.begin("towards the first iterate")
        return Log(Report(self.analysis, self.options, self.method))

    def _callback_stops(self, current: Iterate) -> bool:
        answer = None if self.options.callback is None else self.options.callback(current)
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _keep_best(self, error: BaseException) -> None:
        if isinstance(error, Exception) and not self.starts.has_iterated:
            return
        # A generator that is collected late must not undo a later solve.
        if (
            isinstance(error, GeneratorExit)
            and self.problem.solver_stats is not self._earlier_stats
        ):
            return
        outcome = self.starts.outcome(Stop.INTERRUPTED)
        if outcome.z is not None:
            self._write_back(outcome)

    def _write_back(self, outcome: Outcome) -> None:
        write_back(self._solved, self.analysis, outcome, self.method, self.clock.elapsed())
        if self.space is not None:
            leave_log_space(self.problem, self.space)


class _NoStarts:
    """Stands for `Starts` when the time limit passed before the first one was set up."""

    has_iterated = False

    def __init__(self, options: Options, elapsed: float) -> None:
        self.options, self.elapsed = options, elapsed

    def iterates(self, progress: object = None) -> Generator[Iterate, None, None]:
        yield from ()

    def warnings(self) -> list[str]:
        return []

    def outcome(self, stop: Stop | None = None) -> Outcome:
        extra: dict[str, Any] = {"product_time": 0.0, "dccp_iterations": 0, "plan": None}
        if self.options.restarts:
            numbers = np.arange(1 + self.options.restarts)
            extra["restarts"] = {
                "start": numbers,
                "objective": np.full(numbers.size, np.nan),
                "stop_reason": np.where(numbers == 0, Stop.TIME_LIMIT.value, "skipped"),
                "iterations": np.zeros_like(numbers),
                "rerun": np.zeros(numbers.size, dtype=bool),
                "best": numbers == 0,
                "reached_best": np.zeros(numbers.size, dtype=bool),
                "optimum": np.zeros_like(numbers),
                "perturbed": np.zeros(numbers.size, dtype=bool),
            }
        return Outcome(
            stop=Stop.TIME_LIMIT,
            subproblem=self.options.subproblem,
            history=History().arrays(),
            setup_time=self.elapsed,
            detail="the time limit passed during the set-up",
            extra=extra,
        )


for _method in (FPA, ESQM):
    cp.Problem.register_solve(_method, partial(solve, method=_method))
