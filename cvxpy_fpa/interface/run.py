"""One run from one guess: its start, its descents, and the record of its steps."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from cvxpy_fpa.errors import OptionError
from cvxpy_fpa.frontend import Analysis, Role
from cvxpy_fpa.frontend.formulation import Formulation
from cvxpy_fpa.frontend.infeasibility import is_plainly_empty
from cvxpy_fpa.frontend.plan import applicable, check_size, make_plan
from cvxpy_fpa.frontend.rows import Form
from cvxpy_fpa.frontend.unboundedness import has_improving_ray, is_cheap_to_search
from cvxpy_fpa.interface.guesses import Guess, checked_slater
from cvxpy_fpa.interface.hints import Hints
from cvxpy_fpa.interface.initialisation import Initialisation
from cvxpy_fpa.interface.outcome import History, Outcome
from cvxpy_fpa.numerics.arrays import Array, Point
from cvxpy_fpa.numerics.clock import Clock, OutOfTime
from cvxpy_fpa.options import ESQM, Options
from cvxpy_fpa.solver import presets
from cvxpy_fpa.solver.certificate import Multipliers, certify, is_level
from cvxpy_fpa.solver.descent import descend
from cvxpy_fpa.solver.esqm import esqm, feasible_near
from cvxpy_fpa.solver.fpa import fpa
from cvxpy_fpa.solver.initial_point import NoStart
from cvxpy_fpa.solver.model import Model, Solution
from cvxpy_fpa.solver.presets import Start
from cvxpy_fpa.solver.steps import STALLED, Ending, Step, Steps, Stop
from cvxpy_fpa.solver.unbounded import UnboundednessTest

START_GRACE = 1.0  # seconds past the time limit that a first feasible point is worth
CANCELLED = 1e-3  # an objective whose terms cancel is judged at this share of their size
ZERO_OBJECTIVE = 1e-4  # and one near zero at this share of its change over the point's length


class Run:
    """Iterate over ``steps()``; ``outcome()`` then gives the best feasible point, at any time."""

    def __init__(
        self,
        analysis: Analysis,
        options: Options,
        method: str,
        clock: Clock,
        guess: Guess,
    ) -> None:
        equalities = analysis.with_role(Role.EQUALITY)
        if equalities and options.slater is not None and not analysis.definable:
            raise OptionError(
                f"slater does not fit: {equalities[0].label} is a nonaffine equality, which "
                "has no interior. Leave it out, and set variable.value to give a start."
            )
        options, method = applicable(analysis, options, method)
        self.analysis, self.options, self.method = analysis, options, method
        self.clock, self.guess = clock, guess
        self.settings = replace(
            options.settings(analysis.layout.size), searches_globally=guess.searches_globally
        )
        self.history, self.ending = History(), Ending(Stop.INTERRUPTED)
        self.best: Point | None = None
        self.handover, self.setup_time = "", 0.0
        self._last: tuple[Formulation, Solution] | None = None
        self._proof: dict[int, Array] = {}
        self._ray: bool | None = None
        self._escaped_from: Point | None = None
        self._earlier_product_time = self._product_time()
        self._hints = Hints(analysis, guess)
        with np.errstate(all="ignore"):
            self.plan = make_plan(analysis, options)
            check_size(self.plan)
            self.formulation = Formulation(self.plan, clock)
            slater = checked_slater(options.slater, analysis, self.formulation.model)
        self._initialisation = Initialisation(
            self.formulation, guess, slater, self._hints, self.settings
        )

    def steps(self) -> Generator[Step, None, None]:
        """Yield the accepted steps until the method or a limit ends the run."""
        steps = self._steps()
        try:
            while True:
                with np.errstate(all="ignore"):
                    step = next(steps)
                    self._record(step)
                yield step
                if len(self.history) >= self.options.max_iter:
                    self.ending = Ending(Stop.MAX_ITER)
                    return
        except StopIteration as finished:
            self.ending = finished.value
        except OutOfTime:
            self.ending = Ending(Stop.TIME_LIMIT, detail="the time limit passed first")
        finally:
            with np.errstate(all="ignore"):
                steps.close()
            for product in self.analysis.compiler.products:
                product.release(keep_columns=bool(self.analysis.parameters))

    def outcome(self, stop: Stop | None = None) -> Outcome:
        """Return the result so far. ``stop`` overrides the run's own reason."""
        ending, model = self.ending, self.formulation.model
        stop = stop or ending.stop
        if stop is Stop.SUBPROBLEM_FAILED and self.clock.remaining() < 0:
            stop = Stop.TIME_LIMIT
        extra = {
            "product_time": self._product_time() - self._earlier_product_time,
            "dccp_iterations": 0,
            "plan": self.formulation.plan.summary(self.method),
        }
        record = (self.history.arrays(), self.setup_time, ending.detail, self.handover)
        result = Outcome(stop, self.formulation.plan.name, *record, duals=self._proof, extra=extra)
        if self.best is None:
            return result
        with np.errstate(all="ignore"):
            duals = {} if self._last is None else self._last[0].duals(self._last[1])
            if ending.residual == 0 and is_level(model, self.best):
                duals = {key: 0 * dual for key, dual in duals.items()}  # these certified the point
            value = model.objective(self.best) + model.constant
        residual = self.history.residual if np.isnan(ending.residual) else ending.residual
        result = replace(result, z=self.best.z, value=value, duals=duals, residual=residual)
        result = replace(result, units=model.scaling.units)
        return self._for_comparison(result, self.best) if self.options.restarts else result

    def _for_comparison(self, result: Outcome, x: Point) -> Outcome:
        model = self.formulation.model
        with np.errstate(all="ignore"):
            floor = ZERO_OBJECTIVE * model.typical_near(x)
            size = max(abs(model.objective(x)), CANCELLED * model.magnitude(x), floor)
            escape_gain = model.objective(self._escaped_from or x) - model.objective(x)
        resolution, escape_gain = np.nan_to_num([self.settings.tol * size, escape_gain], posinf=0.0)
        return replace(result, resolution=resolution, escape_gain=escape_gain)

    def _steps(self) -> Steps:
        opened = self._open()
        if isinstance(opened, Ending):
            return opened
        model, start = opened
        self.best = start.point
        self._hints.keep_slater(start.slater)
        if not self.options.max_iter:
            return Ending(Stop.MAX_ITER)
        if self.method == ESQM:
            return (yield from self._esqm(model, start))
        if not self.options.accelerate:
            parts = presets.paper(model, start, self.settings)
            return (yield from self._descend(model, start, parts))
        return (yield from self._default(model, start))

    def _open(self) -> tuple[Model, Start] | Ending:
        first, clock = self.formulation, self.clock
        clock.grace = START_GRACE
        try:
            if (
                is_plainly_empty(self.analysis)
                or (self.plan.path.otherwise or self.plan.path).is_empty
            ):
                raise NoStart("a bound or a level rules out every point")
            self.formulation, model, start = self._initialisation.start()
        except NoStart as failure:
            if (proof := self._initialisation.proof) is not None:
                self._proof = proof
                return Ending(Stop.INFEASIBLE, detail=str(failure))
            clock.check()
            if (error := self._initialisation.solver_error(failure)) is not None:
                raise error from None
            return Ending(Stop.NO_FEASIBLE_POINT, detail=str(failure))
        finally:
            clock.grace, self.setup_time = 0.0, clock.elapsed()
        if self.formulation is not first:
            convex = first.model.constraints.convex
            self.handover = (
                "the constraints have no interior point" if convex else "phase I stalled"
            )
        return model, start

    def _default(self, model: Model, start: Start) -> Steps:
        """Descend. After a stall, go on once: by the plan's fallback, with scales read there."""
        first = self.formulation
        if self._hints.beta and first.form is Form.PROX and start.step is None:
            origin = self._hints.prediction() or start.origin
            start = replace(start, beta=self._hints.beta, origin=origin)
        parts = presets.default(model, start, self.settings, first.plan.patience)
        ending = yield from self._descend(model, start, parts)
        assert self.best is not None
        if ending.stop is Stop.CONVERGED and first.form is Form.PROX:
            self._hints.keep_solution(self.best, parts.step_size.beta)
        if ending.stop not in STALLED or not ending.may_go_on:
            return ending

        x, fallback = self.best, first.plan.fallback
        if fallback is not None:
            self.handover = f"{ending.stop.value} after {len(self.history)} iterations"
        self.formulation = Formulation(fallback or first.plan, self.clock, near=x)
        following = self.formulation.model.placed_like(model)
        start = Start(x, x, None if fallback else start.slater)
        parts = presets.default(following, start, self.settings)
        ending = yield from self._descend(following, start, parts)
        if ending.stop is Stop.CONVERGED and fallback and first.form is Form.PROX:
            return self._with_exact_zeros(model, following, ending)
        return ending

    def _descend(self, model: Model, start: Start, parts: presets.Parts) -> Steps:
        ending = yield from descend(
            model, start, parts, self.settings, self._unboundedness(model, start)
        )
        if ending.solution is not None:
            self._last = (self.formulation, ending.solution)
        self.best = ending.point or self.best
        return ending

    def _unboundedness(self, model: Model, start: Start) -> UnboundednessTest:
        return UnboundednessTest(model, start.point, self._has_ray)

    def _has_ray(self, only_if_cheap: bool) -> bool:
        if only_if_cheap and not is_cheap_to_search(self.plan):
            return False
        if self._ray is None:
            self._ray = has_improving_ray(self.plan, self.clock)
        return self._ray

    def _with_exact_zeros(self, prox: Model, model: Model, ending: Ending) -> Ending:
        """Take one prox step, which leaves zeros where a conic solver leaves tiny entries."""
        assert self.best is not None and ending.solution is not None
        x = self.best
        parts = replace(
            presets.default(prox, Start(x, x), self.settings), acceleration=presets.Acceleration()
        )
        step = next(fpa(prox, x, parts), None)
        if step is None:
            return ending
        certificate = certify(model, step.point, Multipliers.of(ending.solution), self.settings)
        self.best = step.point if certificate.critical else x
        return replace(ending, residual=certificate.residual) if certificate.critical else ending

    def _esqm(self, model: Model, start: Start) -> Steps:
        """Run Algorithm 3 from the guess, and retract its last point to report a feasible one."""
        steps = esqm(
            model, start.origin, start.slater, self.settings, self._unboundedness(model, start)
        )
        last, ending = None, Ending(Stop.INTERRUPTED)
        try:
            while True:
                yield (last := next(steps))
        except StopIteration as finished:
            ending = finished.value
        finally:
            if ending.stop is Stop.CONVERGED:
                self.best = ending.point
            elif last is not None:
                self.clock.grace = START_GRACE
                self._offer(feasible_near(model, start.slater, last))
                self.clock.grace = 0.0
        self._last = (self.formulation, ending.solution) if ending.solution else self._last
        return ending

    def _record(self, step: Step) -> None:
        model = step.solution.model
        violation = float(np.abs(model.constraints.violations(step.point)).max(initial=0))
        self._last, value = (self.formulation, step.solution), model.objective(step.point)
        if step.kind == "escape":
            self._escaped_from = self._escaped_from or self.best
        if self.method != ESQM:
            self.best = step.point
        elif violation <= 0:
            self._offer(step.point)
        self.history.add(step, value, self.analysis.sign, violation, self.clock.elapsed())

    def _offer(self, point: Point | None) -> None:
        objective = self.formulation.model.objective
        if point is not None and (self.best is None or objective(point) <= objective(self.best)):
            self.best = point

    def _product_time(self) -> float:
        return sum(product.seconds for product in self.analysis.compiler.products)
