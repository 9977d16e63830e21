"""One run from one guess: the start, the loop, and any hand-over to the conic solver."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxpy_fpa.algorithms.acceleration import Accelerator
from cvxpy_fpa.algorithms.esqm import esqm
from cvxpy_fpa.algorithms.feasibility import flat_model, is_feasible
from cvxpy_fpa.algorithms.loop import fpa
from cvxpy_fpa.algorithms.model import Model, Solution, SubproblemFailure
from cvxpy_fpa.algorithms.retraction import Retractor
from cvxpy_fpa.algorithms.search import LineSearch
from cvxpy_fpa.algorithms.starts import NoStart, Start, enter_domain, find_start
from cvxpy_fpa.algorithms.steps import Clock, Ending, OutOfTime, Step, Steps, Stop
from cvxpy_fpa.analysis import Analysis, Path, Role
from cvxpy_fpa.arrays import Point
from cvxpy_fpa.errors import ModelError, OptionError, SolveError
from cvxpy_fpa.options import ESQM, Options
from cvxpy_fpa.solving.formulation import Formulation
from cvxpy_fpa.solving.guesses import Guess, checked_slater
from cvxpy_fpa.solving.outcome import History, Outcome

WHOLE_AT_ONCE = 2e5  # conic sizes up to which the solver is given every convex part from the start
HAND_OVER = 3e6  # and up to which a slow run is handed to it
SLOW_AFTER = 300  # first-order steps, for a small model
START_GRACE = 1.0  # seconds past the time limit that a first feasible point is worth


class Run:
    """Iterate over ``steps()``; ``outcome()`` then gives the best feasible point, at any time."""

    def __init__(
        self,
        analysis: Analysis,
        path: Path,
        options: Options,
        method: str,
        clock: Clock,
        guess: Guess,
    ) -> None:
        self.analysis, self.path, self.options, self.method = analysis, path, options, method
        self.clock, self.guess, self.settings = clock, guess, options.settings
        self.rng = np.random.default_rng([options.seed, guess.number])
        self.history = History()
        self.best: Point | None = None
        self.ending = Ending(Stop.INTERRUPTED)
        self.handover = ""
        self.setup_time = 0.0
        self._last: tuple[Formulation, Solution] | None = None
        with np.errstate(all="ignore"):
            self.formulation = self._first_formulation()
            self.slater = checked_slater(options.slater, analysis, self.formulation.model)

    def steps(self) -> Iterator[Step]:
        """Yield the accepted steps until the method or a limit ends the run."""
        steps, analysis = self._steps(), self.analysis
        try:
            while self.best is None or len(self.history) < self.options.max_iter:
                with np.errstate(all="ignore"):
                    step = next(steps)
                    if step is None:
                        continue
                    self._last = (self.formulation, step.solution)
                    model = self.formulation.model
                    violation = float(model.constraints.values(step.point).max(initial=0))
                    if self.method != ESQM or self._improves(step.point, violation):
                        self.best = step.point
                    value = analysis.sign * (step.objective + model.constant)
                    self.history.add(step, value, violation, self.clock.elapsed())
                yield step
            self.ending = Ending(Stop.MAX_ITER)
        except StopIteration as finished:
            self.ending = finished.value
        except OutOfTime:
            self.ending = Ending(Stop.TIME_LIMIT)
        finally:
            steps.close()
            for product in analysis.compiler.products:
                product.release()

    def outcome(self, stop: Stop | None = None) -> Outcome:
        """Return the result so far. ``stop`` overrides the run's own reason."""
        ending, model = self.ending, self.formulation.model
        stop = stop or ending.stop
        if stop is Stop.SUBPROBLEM_FAILED and self.clock.remaining() < 0:
            stop = Stop.TIME_LIMIT
        name = "prox" if self.formulation.mode == "prox" else "conic"
        result = Outcome(
            stop, name, self.history.arrays(), self.setup_time, ending.detail, self.handover
        )
        if self.best is None:
            return result
        with np.errstate(all="ignore"):
            duals = {} if self._last is None else self._last[0].duals(self._last[1])
            value = model.objective(self.best) + model.constant
        residual = ending.residual if ending.residual == ending.residual else self.history.residual
        return replace(result, z=self.best.z, value=value, duals=duals, residual=residual)

    def _formulate(self, mode: str, *roles: Role) -> Formulation:
        arguments = (self.analysis, self.path, self.options, self.clock, mode)
        return Formulation(*arguments, roles) if roles else Formulation(*arguments)

    @cached_property
    def _whole(self) -> tuple[Formulation | None, float]:
        """The formulation that holds every convex part exactly, and its size."""
        try:
            whole = self._formulate("whole")
        except ModelError:
            return None, np.inf
        return whole, whole.conic_size(self.options.solver)

    def _whole_within(self, limit: float) -> Formulation | None:
        whole, size = self._whole
        return whole if size <= min(limit, self.options.conic_limit) else None

    def _first_formulation(self) -> Formulation:
        if self.path.name == "prox":
            return self._formulate("prox")
        if self.options.accelerate and (whole := self._whole_within(WHOLE_AT_ONCE)):
            return whole
        formulation = self._formulate("conic")
        size = formulation.conic_size(self.options.solver)
        if size > self.options.conic_limit:
            raise OptionError(
                f"The conic subproblem is too large: about {size:.1e} entries, above "
                f"conic_limit={self.options.conic_limit:.0e}. The conic path is used because "
                f"{self.path.reason}. Rewrite the model for the prox path (see analyze), or pass "
                "conic_limit=math.inf to solve it anyway."
            )
        return formulation

    def _steps(self) -> Steps:
        self.clock.grace = START_GRACE
        try:
            model, start = self._start()
        except NoStart as failure:
            stop = Stop.INFEASIBLE if failure.proven else Stop.NO_FEASIBLE_POINT
            return Ending(stop, detail=str(failure))
        finally:
            self.clock.grace = 0.0
            self.setup_time = self.clock.elapsed()
        self.best = start.point
        self.analysis.memory["slater"] = start.slater
        yield None  # type: ignore[misc]  # lets max_iter=0 stop at the start
        if self.method == ESQM:
            return (yield from self._esqm(model, start))

        ending = yield from self._fpa(model, start, model.objective(start.point))
        if ending.stop in (Stop.SLOW, Stop.COLLAPSED, Stop.SUBPROBLEM_FAILED):
            ending = yield from self._rescue(model, start, ending)
        if ending.stop is Stop.DIVERGED and not _falls_without_bound(model, start.point, self.best):
            return Ending(Stop.COLLAPSED, detail="the iterates grow while the objective levels off")
        return ending

    def _fpa(self, model: Model, start: Start, value: float, patient: bool = False) -> Steps:
        search = LineSearch(model, self.settings, self.clock, start.point, start.slater)
        accelerator = None
        if self.settings.accelerate:
            budget = SLOW_AFTER * (1 if model.subproblem.cheap else 0.1)
            budget *= 1 + sum(product.entries for product in model.products) / 1e5
            accelerator = Accelerator(
                search, start.origin, budget if self._may_hand_over and not patient else np.inf
            )
        ending = yield from fpa(search, start.point, accelerator, value)
        if ending.solution is not None:
            self._last = (self.formulation, ending.solution)
        return ending

    @property
    def _may_hand_over(self) -> bool:
        options = self.options
        return (
            options.accelerate and options.subproblem != "prox" and self.formulation.mode != "whole"
        )

    def _rescue(self, model: Model, start: Start, ending: Ending) -> Steps:
        """Go on with the convex parts held whole by the conic solver, if the model is small."""
        assert self.best is not None
        first, whole = (
            self.formulation,
            self._whole_within(HAND_OVER) if self._may_hand_over else None,
        )
        if whole is not None:
            self.formulation = whole
            self.handover = f"{ending.stop.value} after {len(self.history)} iterations"
            here = Start(self.best, self.best, None)
            value = self.history.lowest(model.objective(self.best))
            ending = yield from self._fpa(
                replace(whole.model, interior=model.interior), here, value
            )
            if first.mode == "prox" and ending.stop is Stop.CONVERGED:
                yield from self._restore_zeros(model, start)
        elif ending.stop is Stop.SLOW:
            here = Start(self.best, self.best, start.slater)
            value = self.history.lowest(model.objective(self.best))
            ending = yield from self._fpa(model, here, value, patient=True)
        return ending

    def _restore_zeros(self, model: Model, start: Start) -> Iterator[Step]:
        """An interior-point solution has tiny entries where a prox step leaves exact zeros."""
        assert self.best is not None
        search = LineSearch(model, self.settings, self.clock, self.best, start.slater)
        try:
            step = search.step(self.best, self.history.lowest(np.inf), insist=True).step
        except SubproblemFailure:
            return
        if step is not None and model.objective(step.point) <= step.objective * (1 + 1e-15):
            self.best = step.point
        yield from ()

    def _esqm(self, model: Model, start: Start) -> Steps:
        """Run Algorithm 3 from the guess, and retract its last point to report a feasible one."""
        steps, retractor = (
            esqm(model, start.origin, self.settings, self.clock),
            Retractor(model, start.slater),
        )
        last = None
        try:
            while True:
                yield (last := next(steps))
        except StopIteration as finished:
            ending: Ending = finished.value
        finally:
            final = None if last is None else _feasible_near(model, retractor, last)
            if final is not None and self._improves(final, 0.0):
                self.best = final
        self._last = (self.formulation, ending.solution) if ending.solution else self._last
        if ending.stop is Stop.CONVERGED and last is not None:
            allowed = 100 * self.settings.tol * model.magnitude(last.point)
            if final is None or model.objective(final) - last.objective > allowed:
                return replace(ending, stop=Stop.COLLAPSED, detail="its last point is infeasible")
            self.best = final
        return ending

    def _improves(self, point: Point, violation: float) -> bool:
        objective = self.formulation.model.objective
        return violation <= 0 and (self.best is None or objective(point) <= objective(self.best))

    def _start(self) -> tuple[Model, Start]:
        if self.formulation.plainly_empty:
            raise NoStart("a bound or a level rules out every point", proven=True)
        try:
            return self._start_in(self.formulation, self.slater)
        except (NoStart, SubproblemFailure) as failure:
            if failure.proven or self._convex_part_is_empty():
                raise NoStart(str(failure), proven=True) from None
            whole = self._whole_within(np.inf)
            if whole is None or whole is self.formulation:
                raise _as_no_start(failure, self.formulation) from None
        try:
            model, start = self._start_in(whole, None)
        except (NoStart, SubproblemFailure) as failure:
            raise _as_no_start(failure, whole) from None
        own = replace(self.formulation.model, interior=model.interior)
        usable = (own.constraints.values(start.point) < 0).all() or not own.constraints.convex
        if self.options.subproblem == "prox" or not self.options.accelerate:
            if usable and is_feasible(own, start.point, 1e-9):
                return own, start
            if self.options.subproblem == "prox":
                raise OptionError(
                    'subproblem="prox" does not fit: the convex constraints have no interior '
                    'point to retract towards. Use subproblem="auto".'
                )
        self.formulation, self.handover = whole, "first-order steps found no interior point"
        return model, start

    def _start_in(self, formulation: Formulation, slater: Point | None) -> tuple[Model, Start]:
        guess = self.guess.point(formulation, self.rng)
        model, x = enter_domain(formulation.model, guess, self.rng)
        self.guess.check_gradients(self.analysis, x)
        hint = self.analysis.memory.get("slater") if self.guess.warm else None
        return model, find_start(model, x, slater, hint, self.settings, self.clock, self.rng)

    def _convex_part_is_empty(self) -> bool:
        if self._whole_within(np.inf) is None:
            return False
        model = self._formulate("whole", Role.CONVEX).model
        try:
            local = flat_model(model, model.probes[1], model.constraints)
            model.subproblem.without_objective().solve(local, model.reach(local.center) ** 2)
        except SubproblemFailure as failure:
            return failure.proven
        return False


def _as_no_start(failure: NoStart | SubproblemFailure, formulation: Formulation) -> Exception:
    if isinstance(failure, NoStart) or failure.proven or formulation.mode == "prox":
        return NoStart(str(failure), failure.proven)
    return SolveError(
        f"The conic solver failed before a feasible point was found: {failure}. Try another "
        "solver, other solver_opts, or a feasible start."
    )


def _feasible_near(model: Model, retractor: Retractor, step: Step) -> Point | None:
    with np.errstate(all="ignore"):
        if is_feasible(model, step.point):
            return step.point
        for nearby in (True, False):
            trial = retractor.restore(step.local, step.solution, step.beta, nearby)
            if trial is not None:
                return trial.point
    return None


def _falls_without_bound(model: Model, start: Point, end: Point | None) -> bool:
    """Whether the far half of the way, counted in decades, gained as much as the near half."""
    assert end is not None
    first, middle, last = (model.objective(p) for p in (start, start.towards(end, 1e-9), end))
    return last == -np.inf or middle - last >= (first - middle) / 2 > -np.inf
