"""The subproblem by splitting: solved only as well as its step needs, with a bound on the error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxpy_fpa.numerics.arrays import NOISE, Array, Point, norm
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.solver.certificate import IDLE, MOVE, typical_share, value_resolution
from cvxpy_fpa.solver.functions import ONE, Function
from cvxpy_fpa.solver.scaling import NEAR_ZERO, Scaling
from cvxpy_fpa.solver.subproblem import (
    Curvature,
    LocalModel,
    Minimiser,
    Slacks,
    Subgradient,
    SubproblemFailure,
    SubproblemInfeasible,
)
from cvxpy_fpa.subproblem.splitting.admm import ADMM, SplitIterate
from cvxpy_fpa.subproblem.splitting.linearised import LinearisedRows
from cvxpy_fpa.subproblem.splitting.majorants import HeldMajorants
from cvxpy_fpa.subproblem.splitting.polishing import Polishing
from cvxpy_fpa.subproblem.splitting.program import Quadratic, SplitProgram
from cvxpy_fpa.subproblem.splitting.recovery import Recovery

PROBES = 4  # random signs that stand in for the absolute values of a matrix-free map
_MARGIN_GROWTH = 1.5  # a set is tightened by this much more than the point lies outside it
CHECK_EVERY = 10  # iterations between two looks at the error, which costs about two
INEXACTNESS, ROUGHEST = 0.5, 3e-2  # error allowed, in shares of the decrease and of the objective
STALE_AFTER = 15  # iterations beyond which the first share grows: a fresh linearisation gains more
SPLITTING_TOLERANCE = 0.8  # share of the aim at which to stop; the certificate adds a little
SPLITTING_VIOLATION = 1e-8  # relative distance from C, well within what the judge allows
SPLITTING_PATIENCE = 2000  # iterations in which the error must halve, or as many as so far
DIVERGED = 1e5  # of the lower bound over the data, and of the primal error over the dual: no point
MARGIN_SHARE = 0.4  # of the allowed error, spent on tightening the sets
POLISHING_AFTER = 0.5  # share of polishing's cost that ADMM gets first
NEXT_POLISHING_DELAY = 4  # and so much longer after each that failed
LAST_POLISHING = 30  # one that costs this many times ADMM's work is still tried before giving up
CHEAP_POLISHING = 300  # polishing that costs fewer iterations opens the next subproblem too
POLISHING_START = 1e-2  # relative gap from which polishing starts; nearer, it would jam
# It goes this much further, to expose the zeros.
POLISHING_TOLERANCE, POLISHING_ACCURACY = 1e-6, 1e-3


@dataclass(frozen=True)
class SplittingSetup:
    """Everything but the program.

    Attributes
    ----------
    kept : Function
        P1 as the model evaluates it, which is what the error is measured with.
    rest : Function
        The remainder of the objective without its ``constant``, for its size.
    tolerance : float
        The relative error below which a solution is not worth improving.
    ties : bool
        Whether to make unknowns equal whose differences the proxes set to zero.
    """

    kept: Function
    rest: Function
    constant: float
    set_violation: Callable[[Point], float]
    scaling: Scaling
    tolerance: float
    clock: Clock
    ties: bool

    def held(self, point: Point) -> float:
        return float(self.kept.value(point)[0])


class Engine:
    """What solves one program, and outlives a subproblem if no row is linearised."""

    def __init__(self, program: SplitProgram, setup: SplittingSetup, size: float, z: Array) -> None:
        self.program, self.size = program, size
        self.units = units = program.units(setup.scaling.units)
        self.admm = ADMM(program, units, size, np.pad(z, (0, units.size - z.size)))
        self.recovery = Recovery(program, units, setup.ties)
        self.last: SplitIterate | None = None
        self.largest_size = np.inf  # of the objective, as the certificate will measure it
        self.polishing = (
            Polishing(program, units, setup.clock) if program.piecewise_quadratic else None
        )

    def terms(self, now: SplitIterate) -> Array:
        """Return for each unknown a lower bound on the absolute terms in its gradient."""
        stack, y = self.program.stack, now.y
        terms = np.abs(y[stack.sparse_rows]) @ abs(stack.sparse)
        terms += np.sqrt(
            np.einsum("i,ij,ij->j", y[stack.dense_rows] ** 2, stack.dense, stack.dense)
        )
        for part, rows in zip(stack.implicit, stack.implicit_rows, strict=True):
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, part.shape[0]))
            terms += np.max([np.abs(part.adjoint(own * y[rows])) for own in signs], axis=0)
        return terms + np.abs(self.program.separable.gradient(now.x))


class SplittingSubproblem:
    """Runs ADMM, and polishing where that pays, until a point of C is good enough.

    Parameters
    ----------
    majorised : callable, optional
        Builds the program with an ellipsoid for each row, if all of them are budgets on losses.

    Attributes
    ----------
    polished_at : int
        ADMM's count of iterations at the last polishing.
    """

    accuracy = 1e-11  # the least error worth asking for; each minimiser brings its own
    longest_step = 1e12
    systems = 0

    def __init__(
        self,
        program: Callable[[], SplitProgram],
        setup: SplittingSetup,
        majorised: Callable[[], SplitProgram] | None = None,
    ) -> None:
        self._program, self.setup, self._majorised = program, setup, majorised
        self.engine: Engine | None = None
        self.polished_at, self.polish_first, self.polish_delay = 0, False, 1.0
        self.stalled: Minimiser | None = None

    def solve(
        self,
        local: LocalModel,
        curvature: Curvature,
        beta: float,
        margins: Array | float = 0.0,
        slacks: Slacks | None = None,
    ) -> Minimiser:
        assert not curvature.second_order
        if slacks is None and self.stalled is not None and self.stalled.point.z is local.center.z:
            return self.stalled
        rows: LinearisedRows | HeldMajorants
        if self._majorised and local.values.size and slacks is None:
            rows = HeldMajorants(self._majorised(), local, margins)
            if self.engine is not None:
                self.engine.last = None  # its multipliers belong to other ellipsoids
        else:
            rows = LinearisedRows(self._program(), local, margins, slacks)
        proximal, last = curvature.metric / beta, self.engine
        if last is None or last.program is not rows.program:
            size = last.size if last else self._first_size(local, proximal)
            self.engine = Engine(rows.program, self.setup, size, local.center.z)
            if last is not None:
                self.engine.admm.adopt(last.admm)
        try:
            return _Solve(self, rows, proximal, first=last is None).run()
        except (np.linalg.LinAlgError, SubproblemFailure) as error:
            # Its point, multipliers and penalties would mislead the next subproblem.
            self.engine = None
            self.polished_at, self.polish_first, self.polish_delay = 0, False, 1.0
            raise SubproblemFailure(f"splitting broke down: {error}") from None

    def hold(self, program: Callable[[], SplitProgram], kept: Function) -> None:
        """Go on with a P1 that differs in its weights."""
        self._program, self.setup, self.stalled = program, replace(self.setup, kept=kept), None

    def _first_size(self, local: LocalModel, proximal: Array) -> float:
        """Return about how much the objective changes over a move of the data's size."""
        setup, units = self.setup, self.setup.scaling.units
        sizes = (abs(setup.held(point)) for point in (setup.scaling.probes[1], local.center))
        held = next((size for size in sizes if 0 < size < np.inf), 0.0)
        # A far target makes the value large, but not its change.
        origin, probe = setup.scaling.probes
        ends = (setup.held(point) for point in (probe, origin.towards(probe, -1.0)))
        held = min(held, sum(abs(end - setup.held(origin)) for end in ends) or held)
        return float(held + np.abs(local.slope) @ units + proximal @ units**2) or 1.0


class _Solve:
    """One subproblem. Its least value is bounded from below by the Lagrangian of the copies."""

    def __init__(
        self,
        owner: SplittingSubproblem,
        rows: LinearisedRows | HeldMajorants,
        proximal: Array,
        first: bool,
    ) -> None:
        assert owner.engine is not None
        self.owner, self.engine, self.rows, self.proximal = owner, owner.engine, rows, proximal
        self.program, self.setup, self.admm = rows.program, owner.setup, owner.engine.admm
        self.local, self.first = rows.local, first
        self._tolerance = SPLITTING_TOLERANCE * self.setup.tolerance
        self.centre = centre = rows.local.center
        self._padding = (0, self.program.stack.columns - centre.z.size)
        separable, origin = self.program.separable, np.zeros(self.program.stack.columns)
        self.quadratic = Quadratic(
            separable.curvature + np.pad(proximal, self._padding),
            separable.gradient(origin) + self._slope_at(0 * centre.z),
        )
        self._at_centre = np.pad(centre.z, self._padding)
        feasible = self._is_feasible(centre, self._at_centre)
        self.before = self.setup.held(centre) if feasible else np.inf
        self.rest = float(self.setup.rest.value(centre)[0])
        self.best: Minimiser | None = None
        self._began_at, self._searched_at = self.admm.count, -np.inf
        self.error, self.size = np.inf, self.engine.size

    def run(self) -> Minimiser:
        owner, admm = self.owner, self.admm
        least, since = np.inf, admm.count
        # The last subproblem's multipliers may show that its answer solves this one too.
        if self.engine.last is not None and self._is_centre_enough(self.engine.last):
            return self._result()
        if owner.polish_first and self._polished(admm.look()):
            return self._result()
        while admm.count - since <= max(SPLITTING_PATIENCE, since):
            self.setup.clock.check()
            now = admm.run(self.quadratic, CHECK_EVERY)
            if not np.isfinite(now.x.sum() + now.y.sum()):
                raise np.linalg.LinAlgError("its iterates are not finite")
            if self._is_enough(now) or (self._polishing_pays(now) and self._polished(now)):
                return self._result()
            if self.error < least / 2:
                least, since = self.error, admm.count
            primal_error = MOVE * np.abs(now.y) @ np.abs(now.image - now.z)
            if self._is_empty(primal_error):
                raise SubproblemInfeasible("its multipliers diverge, as on an empty set")
            admm.review(now, primal_error / self._dual_error if self._dual_error > 0 else 1.0)
        affordable = self._polishing_cost(now) <= LAST_POLISHING * admm.count * admm.cost
        if affordable and owner.polish_delay == 1 and self._polished(now):
            return self._result()
        self._is_enough(now, give_up=True)
        owner.stalled = self._result()
        return owner.stalled

    def _is_empty(self, primal_error: float) -> bool:
        """Whether the multipliers have grown along a ray that raises the lower bound for free."""
        huge = self._value > DIVERGED * self.engine.size
        return self.before == np.inf and huge and primal_error > DIVERGED * self._dual_error

    def _result(self) -> Minimiser:
        if self.best is None:
            raise SubproblemFailure("it found no point of C")
        return self.best

    def _polishing_pays(self, now: SplitIterate) -> bool:
        """Polish once the iterations since the last attempt have cost a share of it."""
        owner, admm = self.owner, self.admm
        cost = owner.polish_delay * self._polishing_cost(now)
        return (admm.count - owner.polished_at) * admm.cost >= POLISHING_AFTER * cost

    def _polishing_cost(self, now: SplitIterate) -> float:
        polishing, admm = self.engine.polishing, self.admm
        return np.inf if polishing is None else polishing.cost(now, admm.weights, admm.cost)

    def _polished(self, now: SplitIterate) -> bool:
        owner, admm, polishing = self.owner, self.admm, self.engine.polishing
        if polishing is None:
            return False
        self._estimate(now)
        target = POLISHING_ACCURACY * min(self.setup.tolerance, POLISHING_TOLERANCE)
        gap = float(np.clip(self.error, POLISHING_START * self.size, self.size))
        found = polishing(self.quadratic, now, admm.weights, gap, target * self.size)
        enough = False
        if found is not None and np.isfinite(found[0].sum() + found[1].sum()):
            admm.margins[:], self._searched_at = 0.0, -np.inf
            admm.restart(*found)
            enough = self._is_enough(admm.look())
        if not enough:
            admm.restart(now.x, now.y, now.z)
            owner.polish_delay *= NEXT_POLISHING_DELAY
        cheap = self._polishing_cost(now) <= CHEAP_POLISHING * admm.cost
        owner.polished_at, owner.polish_first = admm.count, enough and cheap
        return enough

    def _slope_at(self, u: Array) -> Array:
        """Return the gradient of the terms that the local model adds to P1."""
        return np.pad(self.local.slope + self.proximal * (u - self.centre.z), self._padding)

    def _linear(self, u: Array) -> float:
        move = u - self.centre.z
        return float((self.local.slope + self.proximal * move / 2) @ move)

    def _is_feasible(self, u: Point, x: Array) -> bool:
        inside = self.setup.set_violation(u) <= SPLITTING_VIOLATION
        return inside and self.rows.hold_at(u, x)

    def _estimate(self, now: SplitIterate) -> float:
        """Set ``error`` and ``size`` without a feasible point, and return the Lagrangian."""
        program, x, apart = self.program, now.x, now.image - now.z
        u, held = x[: self.proximal.size], program.value(x, now.z)
        self._lagrangian = held + float(now.y @ apart)
        self._gradient = program.separable.gradient(x) + program.stack.adjoint(now.y)
        self._margin_cost = sum(
            margin * function.price(now.y[rows])
            for (function, rows, _), margin in zip(program.blocks, now.margins, strict=True)
            if margin
        )
        self.error = self._further(x, self._slope_at(u))
        self._dual_error = self.error - self._margin_cost
        self.error += sum(abs(now.y[b.rows] @ apart[b.rows]) for b in program.blocks)
        self.size = self._size_of(held, (linear := self._linear(u)) + self.rest)
        return self._lagrangian + linear

    def _size_of(self, held: float, others: float) -> float:
        """Return what errors are measured against, where the objective has these two parts."""
        value, zero = held + others, self._zero + NOISE * (abs(held) + abs(others))
        size = min(abs(value), abs(value + self.setup.constant), self.engine.largest_size)
        return size + zero / self.setup.tolerance

    @cached_property
    def _zero(self) -> float:
        """The error that the certificate cannot tell from zero, if the objective is near that."""
        setup, x, slope = self.setup, self.centre, self.local.slope
        value = setup.held(x) + self.rest
        if min(abs(value), abs(value + setup.constant)) > 1e-3 * self.engine.size:
            return 0.0
        held = setup.held(x)

        def change(move: Array) -> float:
            ends = [setup.held(Point(x.z + d)) - held + slope @ d for d in (move, -move)]
            return float(np.nan_to_num(np.fmin(*np.abs(ends)), posinf=0.0))

        steepness = np.abs(setup.kept.pullback(x, ONE) + slope)
        return value_resolution(change, steepness, x, setup.scaling.lengths(x), setup.scaling)

    def _dual_residual(self, u: Array) -> Array:
        """Return how far minus the added terms' gradient is from the proxes' subgradient."""
        return np.abs(self._gradient + self._slope_at(u))[: u.size]

    def _balances(self, now: SplitIterate, error: float) -> bool:
        """Whether the error and each coordinate's dual residual are small beside their terms."""
        x, scaling = self.centre, self.setup.scaling
        terms = self.engine.terms(now)[: x.z.size] + np.abs(self.local.slope)
        terms += MOVE * self.program.separable.curvature[: x.z.size] * scaling.sizes(x)
        residual, size = self._dual_residual(x.z), abs(self.before + self.rest)
        share = typical_share(size, terms * scaling.lengths(x))
        self.engine.largest_size = share if share < size else np.inf
        if error > self._tolerance * self._size_of(self.before, self.rest):
            return False
        least = IDLE * self.setup.tolerance * share + self._zero
        matters = residual * np.maximum(np.abs(x.z), scaling.reach) > least
        return bool((residual**2 <= self._tolerance * terms**2)[matters].all())

    def _further(self, x: Array, slope: Array) -> float:
        """Return how far the Lagrangian plus a slope may fall below its value at ``x``.

        What is left of its gradient counts for the same move as in the certificate, unless P1's
        own curvature stops that move earlier. The proximal term's may not: it would let a short
        step pass for an accurate one.
        """
        units, residual = self.engine.units, np.abs(self._gradient + slope)
        offset = x - np.pad(self.setup.scaling.probes[0].z, self._padding)
        share = max(norm(offset / units) / np.sqrt(x.size), NEAR_ZERO)
        reach = MOVE * np.maximum(np.abs(x), share * units)
        move = np.fmin(reach, residual / (2 * self.program.separable.curvature))
        return float(residual @ move) + self._margin_cost

    def _error_at(self, u: Point, held: float, now: SplitIterate) -> float:
        """Return by how much minus the added terms' gradient fails to be a subgradient at ``u``."""
        slope, size = self._slope_at(u.z), u.z.size
        above = held - self._lagrangian - float(slope[:size] @ (now.x[:size] - u.z))
        return abs(above) + self._further(now.x, slope) if held < np.inf else np.inf

    def _allowed(self, value: float, u: Array) -> float:
        """Return the error that a point of this value may have: a share of its decrease."""
        decrease = self.before - value
        if decrease == np.inf and not self.first:
            decrease = float(self.proximal @ (u[: self.proximal.size] - self.centre.z) ** 2) / 2
        staleness = max(1.0, (self.admm.count - self._began_at) / STALE_AFTER)
        # An objective on its way to zero has no size of its own to measure with.
        size = max(self.size, ROUGHEST * staleness * min(decrease, self.engine.size))
        share = min(INEXACTNESS * staleness * decrease, ROUGHEST * size)
        return max(self._tolerance * self.size, share)

    def _is_centre_enough(self, now: SplitIterate, give_up: bool = False) -> bool:
        self._value = self._estimate(now)
        error = self._error_at(self.centre, self.before, now)
        # An iterate that is far off must not lend its size to the centre.
        size = min(self.size, self._size_of(self.before, self.rest))
        # The certificate adds the rows' slack to the error.
        slack = float(
            abs(self.rows.multipliers(now.y) @ self.local.constraints.values(self.centre))
        )
        total = error + slack
        settled = total <= self._tolerance * size < np.inf and self._balances(now, total)
        if settled or (give_up and error < np.inf):
            # The loop remembers what it learns about a subproblem in its minimiser's point.
            self._keep(self._copy_of_centre(), self._at_centre, now, error)
        return settled

    def _is_enough(self, now: SplitIterate, give_up: bool = False) -> bool:
        """Look for a point of C with an error that is allowed, and keep it."""
        settled, recovery = self._is_centre_enough(now, give_up), self.engine.recovery
        allowed = self._allowed(self._value, now.x)
        self._limit_margins(now, allowed)
        # A search for a point that failed is not repeated until ADMM has worked as much.
        due = self.admm.count >= self._searched_at + recovery.steps
        if settled or not (self.error <= allowed and due or give_up):
            return settled
        self._searched_at = self.admm.count
        for x in recovery.points(now):
            if not self._is_feasible(u := Point(x[: self.proximal.size]), x):
                continue
            held = self.setup.held(u) + self.rows.cost(x)
            value, self.error = held + self._linear(u.z), self._error_at(u, held, now)
            if not value < self.before:
                return False
            enough = self.error <= self._allowed(value, x)
            if enough or give_up:
                self._keep(u, x, now, self.error)
            return enough
        self._widen_margins(x)
        self._limit_margins(now, allowed)
        return False

    def _copy_of_centre(self) -> Point:
        point = Point(self.centre.z)
        point.products.update(self.centre.products)
        return point

    def _keep(self, u: Point, x: Array, now: SplitIterate, error: float) -> None:
        self.engine.last = now
        duals, multipliers = self.program.duals(now.y), self.rows.multipliers(now.y)
        local, engine, residual = self.local, self.engine, self._dual_residual(u.z)
        vector = -(self._slope_at(u.z)[: u.z.size] + multipliers @ local.jacobian)

        def subgradient() -> Subgradient:
            terms = engine.terms(now)[: u.z.size]
            return Subgradient(vector, terms, gap=error, error=residual)

        slacks = self.rows.slacks(x)
        self.best = Minimiser(
            u, multipliers, lambda: duals, error, slacks=slacks, subgradient=subgradient
        )

    def _widen_margins(self, x: Array) -> None:
        """Tighten each set that a point misses, so that the next points fall inside it."""
        image = self.program.image(x)
        for k, (function, rows, _) in enumerate(self.program.blocks):
            if function.is_set:
                self.admm.margins[k] += _MARGIN_GROWTH * function.excess(image[rows])

    def _limit_margins(self, now: SplitIterate, allowed: float) -> None:
        """Keep what the margins cost to a share of the error that is allowed."""
        margins, blocks = self.admm.margins, self.program.blocks
        for k in np.flatnonzero(margins):
            price = blocks[k].function.price(now.y[blocks[k].rows]) * np.count_nonzero(margins)
            if price * margins[k] > MARGIN_SHARE * allowed:
                margins[k] = MARGIN_SHARE * allowed / price
