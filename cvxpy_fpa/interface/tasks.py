"""One start as a task of its own, and the executors that run such tasks."""

from __future__ import annotations

import pickle
import threading
import time
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_fpa.frontend import Analysis, analyse
from cvxpy_fpa.interface import race
from cvxpy_fpa.interface.guesses import Guess
from cvxpy_fpa.interface.outcome import History, Outcome
from cvxpy_fpa.interface.run import START_GRACE, Run
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.options import Options
from cvxpy_fpa.solver.steps import Ending, Step, Stop


@dataclass(frozen=True)
class Task:
    """A start's first turn, or the rest of its run.

    Attributes
    ----------
    races : bool
        Whether the run pauses after its turn, and is dropped if it trails the ``bar``.
    earlier : dict or None
        The history of the first turn, if that is over.
    """

    guess: Guess
    races: bool = False
    bar: float = np.inf
    earlier: dict[str, Array] | None = None

    def steps(self, run: Run) -> Generator[Step, None, None]:
        """Yield the run's steps, as long as the race allows."""
        sign = run.analysis.sign
        values = list(sign * run.history.arrays()["objective"])
        with closing(run.steps()) as steps:
            for step in steps:
                yield step
                values.append(sign * run.history.last["objective"])
                if self.races and race.trails(values, self.bar):
                    run.ending = Ending(Stop.DROPPED)
                    return
                if self.races and len(values) == race.TURN < run.options.max_iter:
                    run.ending = Ending(Stop.PAUSED)
                    return


@dataclass(frozen=True)
class Job:
    """What every start needs. It holds no Problem, whose solver caches do not pickle."""

    objective: cp.Minimize | cp.Maximize
    constraints: list[cp.Constraint]
    options: Options
    method: str

    def run(self, task: Task, clock: Clock, analysis: Analysis | None = None) -> Run:
        """Set up a start, by default on an analysis that no other start has touched."""
        options = self.options
        analysis = analysis or analyse(cp.Problem(self.objective, self.constraints), reuse=False)
        run = Run(analysis, options, self.method, clock, task.guess)
        run.history = History(task.earlier)
        return run


def run_task(
    job: Job | bytes, task: Task, deadline: float, abandoned: threading.Event | None
) -> Outcome | None:
    """Run one start on a worker. Return None if its turn comes too late."""
    clock = Clock(deadline - time.time())
    if clock.remaining() < 0:
        return None
    loaded: Job = pickle.loads(job) if isinstance(job, bytes) else job
    run = loaded.run(task, clock)
    with closing(task.steps(run)) as steps:
        for _ in steps:
            if abandoned is not None and abandoned.is_set():
                break
    return run.outcome()


class Workers:
    """The starts that are out on an executor.

    Attributes
    ----------
    futures : dict
        By the number of the start. Empty until ``submit``.
    """

    def __init__(self, job: Job, clock: Clock) -> None:
        self.job, self.clock = job, clock
        self.futures: dict[int, Any] = {}
        self._abandoned = threading.Event()

    def submit(self, task: Task) -> None:
        """Send a task to the job's executor."""
        executor = self.job.options.executor
        abandoned = self._abandoned if isinstance(executor, ThreadPoolExecutor) else None
        keywords = {"pure": False} if hasattr(executor, "scatter") else {}
        # Processes share no other clock than the calendar's.
        payload, deadline = self._payload, time.time() + self.clock.remaining()
        self.futures[task.guess.number] = executor.submit(
            run_task, payload, task, deadline, abandoned, **keywords
        )

    @cached_property
    def _payload(self) -> Any:
        options = self.job.options
        job = replace(self.job, options=replace(options, executor=None, callback=None))
        if isinstance(options.executor, ThreadPoolExecutor):
            return job
        if hasattr(options.executor, "scatter"):
            import cloudpickle  # comes with Dask, and carries lambdas

            return options.executor.scatter(cloudpickle.dumps(job), hash=False)
        return pickle.dumps(job, pickle.HIGHEST_PROTOCOL)

    def result(self, number: int) -> Outcome | None:
        """Wait for a start. Return None if the time limit leaves no room for it."""
        future, patience = self.futures[number], self.clock.remaining() + START_GRACE
        try:
            found = future.result(None if patience > threading.TIMEOUT_MAX else max(patience, 0.01))
        except TimeoutError:
            if self.clock.remaining() >= 0:
                raise
            return None
        del self.futures[number]
        return found

    def abandon(self) -> dict[int, Outcome]:
        """Cancel what is pending, and return what has finished."""
        finished = {}
        for number, future in reversed(self.futures.items()):
            with suppress(Exception):  # a lost worker has nothing to give
                if not future.done():
                    future.cancel()
                elif not future.cancelled() and (outcome := future.result(START_GRACE)):
                    finished[number] = outcome
        self._abandoned.set()
        self.futures = {}
        return finished
