"""All the starts of one solve, and the choice among their results."""

from __future__ import annotations

from collections.abc import Callable, Generator
from concurrent.futures import CancelledError
from contextlib import closing, suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpy_fpa.display.iterate import Iterate
from cvxpy_fpa.errors import DataError, ModelError, OptionError, quote
from cvxpy_fpa.frontend import Analysis
from cvxpy_fpa.interface import race
from cvxpy_fpa.interface.guesses import Guess
from cvxpy_fpa.interface.outcome import Outcome
from cvxpy_fpa.interface.run import Run
from cvxpy_fpa.interface.tasks import Job, Task, Workers
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.options import FPA, Options
from cvxpy_fpa.solver.steps import Stop

_DECISIVE = (Stop.INFEASIBLE, Stop.DIVERGED)


class Starts:
    """Iterate over ``iterates()``; ``outcome()`` then gives the best result, at any time.

    Start 0 always runs in this process, and results are taken in the order of their numbers, so
    the answer does not depend on the executor. Every start has one turn. Those that need more go
    on afterwards, the best first.
    """

    def __init__(
        self, problem: cp.Problem, analysis: Analysis, options: Options, method: str, clock: Clock
    ) -> None:
        self._given = Guess.from_variables(analysis, options.warm_start).given
        self.job = Job(problem.objective, problem.constraints, options, method)
        self.clock, self.sign = clock, analysis.sign
        self.total = 1 if analysis.is_convex else 1 + options.restarts
        # The paper's algorithms run as they are written.
        self._races = self.total > 1 and method == FPA and options.accelerate
        self.first = self.job.run(Task(Guess(self._given)), clock, analysis)
        self.has_iterated = False
        self._analysis = analysis
        self._workers = Workers(self.job, clock)
        self._outcomes: dict[int, Outcome] = {}
        self._unfinished: dict[int, Outcome] = {}
        self._errors: dict[int, Exception] = {}
        self._reruns: dict[int, BaseException] = {}
        self._hops: set[int] = set()
        self._refusal: Exception | None = None
        self._out_of_time = self._too_late = False
        # With no objective, any feasible point is as good as another.
        aimless = not analysis.objective.terms and analysis.objective.affine.is_constant
        self._decisive = (*_DECISIVE, Stop.CONVERGED) if aimless else _DECISIVE

    def iterates(
        self, progress: Callable[[int, int, float], object] | None = None
    ) -> Generator[Iterate, None, None]:
        """Run the starts, and yield the iterates of those that run in this process."""
        try:
            yield from self._first_turns(progress)
            if not self._is_decided():
                yield from self._rest()
        finally:
            for number, late in self._workers.abandon().items():
                if number not in self._outcomes or late.value <= self._outcomes[number].value:
                    self._outcomes[number] = late
        if not self._outcomes:
            raise next(iter(self._errors.values()))

    def outcome(self, stop: Stop | None = None) -> Outcome:
        """Return the best result so far. ``stop`` says what cut the search short."""
        candidates = self._outcomes
        if stop or all(outcome.z is None for outcome in candidates.values()):
            candidates = self._unfinished | candidates
        # A search that was cut short claims nothing, so no certificate is preferred to a value.
        winner = race.lowest(candidates) if stop else race.winner(candidates)
        best = candidates[winner]
        if stop is None and self._out_of_time and best.stop not in self._decisive:
            stop = Stop.TIME_LIMIT
        extra = {"restarts": self._table(winner)} if self.job.options.restarts else {}
        return replace(
            best, stop=stop or best.stop, setup_time=self.first.setup_time, extra=best.extra | extra
        )

    def warnings(self) -> list[str]:
        """Return what the user should know about starts that did not run as asked."""
        messages = []
        if self._refusal is not None:
            messages.append(
                f"The starts ran in series, because the executor could not take them "
                f"({_describe(self._refusal)}). A process pool needs functions that pickle: define "
                "them at the top level of a module, or use a ThreadPoolExecutor."
            )
        for errors, fate in (
            (self._reruns, "failed on the executor and ran again in this process"),
            (self._errors, "failed and were left out"),
        ):
            if errors:
                cause = _describe(next(iter(errors.values())))
                messages.append(f"{len(errors)} of {self.total} starts {fate} ({cause}).")
        return messages

    def _first_turns(
        self, progress: Callable[[int, int, float], object] | None
    ) -> Generator[Iterate, None, None]:
        waiting = race.in_order_of_readiness(self.total)
        following = next(waiting, None)
        for number in range(self.total):
            while following and self._may_submit and race.predecessors(following) <= number:
                self._submit(self._task(following))
                following = next(waiting, None)
            # A worker does not know the bar, so its result is judged here.
            task = replace(self._task(number), bar=race.bar(self._outcomes))
            yield from self._take(task)
            if self._too_late:
                return
            if progress is not None and self.total > 1:
                lowest = min((o.value for o in self._outcomes.values()), default=np.inf)
                progress(number + 1, self.total, self.sign * lowest)
            if number in self._outcomes and self._outcomes[number].stop in self._decisive:
                self._workers.abandon()
                return

    def _rest(self) -> Generator[Iterate, None, None]:
        """Finish the starts that paused, unless they trail by now."""
        tasks, bar = [], race.bar(self._outcomes)
        for number, turn in sorted(self._outcomes.items(), key=lambda pair: pair[1].value):
            if turn.stop is not Stop.PAUSED:
                continue
            self._outcomes[number] = turn = race.judged(turn, bar, self.sign, race.TURN)
            if turn.z is not None:
                guess = Guess(self._given, number, paused_at=turn.z)
                tasks.append(Task(guess, True, bar, turn.history))
        for task in tasks:
            if self._may_submit:
                self._submit(task)
        for task in tasks:
            yield from self._take(task)
            if self._is_decided():
                self._workers.abandon()
                return

    def _is_decided(self) -> bool:
        return any(outcome.stop in self._decisive for outcome in self._outcomes.values())

    def _task(self, number: int) -> Task:
        centre = race.centre(self._outcomes, number) if race.predecessors(number) else None
        if centre is not None:
            self._hops.add(number)
        return Task(Guess(self._given, number, centre), self._races)

    @property
    def _may_submit(self) -> bool:
        usable = self.job.options.executor is not None and self._refusal is None
        return usable and self.clock.remaining() >= 0

    def _submit(self, task: Task) -> None:
        try:
            self._workers.submit(task)
        except Exception as error:
            self._refusal = error

    def _take(self, task: Task) -> Generator[Iterate, None, None]:
        if not self._collect(task):
            yield from self._run_here(task)

    def _collect(self, task: Task) -> bool:
        """Take a start's result from the executor. Return False if it has to run here."""
        number = task.guess.number
        if number not in self._workers.futures:
            return False
        try:
            self._record(task, self._workers.result(number))
        except (Exception, CancelledError) as error:
            self._reruns[number] = error
            return False
        return True

    def _record(self, task: Task, outcome: Outcome | None) -> None:
        number = task.guess.number
        if outcome is not None and task.races:
            outcome = race.judged(outcome, task.bar, self.sign, race.TURN if task.earlier else 0)
        self._too_late |= outcome is None
        self._out_of_time |= outcome is None or outcome.stop is Stop.TIME_LIMIT
        if outcome is not None and (outcome.value < np.inf or not task.earlier):
            self._outcomes[number] = outcome

    def _run_here(self, task: Task) -> Generator[Iterate, None, None]:
        number = task.guess.number
        is_first = not (number or task.earlier)
        if not is_first and self.clock.remaining() < 0:
            self._record(task, None)
            return
        run: Run | None = None
        try:
            # A restart leaves no hints for later solves, as it would not from an executor.
            analysis = replace(self._analysis, memory={})
            run = self.first if is_first else self.job.run(task, self.clock, analysis)
            with closing(task.steps(run)) as steps:
                for step in steps:
                    self.has_iterated = True
                    yield Iterate(step, run.history.last, run.formulation, number)
            self._record(task, run.outcome())
            run = None
        except Exception as error:
            bad_input = isinstance(error, DataError | ModelError | OptionError)
            if is_first and bad_input and not self.has_iterated:
                raise
            self._errors[number] = error
        finally:
            if run is not None and (run.best is not None or not task.earlier):
                with suppress(Exception):  # a routine that broke the run may break this too
                    kept = self._outcomes if task.earlier else self._unfinished
                    kept[number] = run.outcome(Stop.INTERRUPTED)

    def _table(self, winner: int) -> dict[str, Array]:
        """Return one row for each start."""
        known = self._unfinished | self._outcomes
        numbers = np.arange(self.total)
        values, iterations = np.full(self.total, np.nan), np.zeros(self.total, dtype=int)
        reasons, optimum = dict[int, str](), np.zeros(self.total, dtype=int)
        for number, outcome in known.items():
            values[number] = self.sign * outcome.value if outcome.value < np.inf else np.nan
            iterations[number], reasons[number] = len(outcome.history["k"]), outcome.stop.value
        reasons |= dict.fromkeys(self._errors, "failed")
        words = np.array(["skipped", *reasons.values()])
        stop_reason = np.full(self.total, words[0], words.dtype)
        stop_reason[list(reasons)] = words[1:]
        ranks, best = race.ranks(known), known[winner]
        optimum[list(ranks)] = list(ranks.values())
        return {
            "start": numbers,
            "objective": values,
            "stop_reason": stop_reason,
            "iterations": iterations,
            "rerun": np.isin(numbers, list(self._reruns)),
            "best": numbers == winner,
            "reached_best": self.sign * values <= best.value + best.resolution,
            "optimum": optimum,
            "perturbed": np.isin(numbers, [number for number in known if number in self._hops]),
        }


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {quote(error, 160)}"
