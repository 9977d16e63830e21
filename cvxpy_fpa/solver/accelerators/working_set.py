"""Lets products with a large matrix skip the columns that stay at zero."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxpy_fpa.numerics.arrays import Array, Point
from cvxpy_fpa.solver.functions import Product
from cvxpy_fpa.solver.method import Solver
from cvxpy_fpa.solver.model import Model, Solution
from cvxpy_fpa.solver.progress import Progress, progress
from cvxpy_fpa.solver.subproblem import LocalModel

_LARGE_PRODUCT = 200_000  # entries from which skipping columns pays for copying them
_FIRST_SHARE = 1 / 16  # of the columns: copying them costs about as much as one whole product
_SPARSE_SUPPORT = 0.44  # a denser point leaves too little to skip
_NEAR_SUPPORT = (1.4, 1.2, 1.1, 1.04)  # a column joins if a gradient this much larger brings it in
_WORKING_SHARE = 0.36  # the share of the columns to fill with such candidates
_SHORTEST_NARROW_RUN, _LONGEST_NARROW_RUN = 7, 40  # narrow steps between two exact ones
_WARM_SUPPORT = 0.03  # a support that changes less than this was already right
_JOINED_SUPPORT = 0.15  # once this many have joined, others would too
_JOINED_CANDIDATES = (0.45, 0.8)  # but no fewer of the candidates than this, and no more


def large_products(model: Model) -> list[Product]:
    """Return the products whose columns are worth skipping."""
    large = [product for product in model.products if product.entries >= _LARGE_PRODUCT]
    return large if model.method.solver is Solver.PROX else []


class WorkingSet:
    """Alternates one whole gradient, which picks the columns, with a run of narrow steps.

    Attributes
    ----------
    exact : bool
        Whether the latest point's products are. One computed otherwise must not be reported.
    complete : bool
        Whether the last whole gradient found nothing missing from the run before it.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.products = model, large_products(model)
        self.exact = self.complete = True
        self._columns: Array | None = None
        self._candidates = np.empty(0, dtype=int)
        self._most_joined = 0.0
        self._run_length, self._steps_left = _SHORTEST_NARROW_RUN, 0

    @property
    def is_due(self) -> bool:
        """Whether the next step takes the whole gradient, and chooses columns with it."""
        return bool(self.products) and not self._steps_left

    def widen(self) -> None:
        self._steps_left = 0
        for product in self.products:
            product.widen()

    def count(self, u: Point) -> None:
        """Account for a step to ``u``. Once many candidates have joined, others would too."""
        self._steps_left = max(self._steps_left - 1, 0)
        if not self._steps_left or np.count_nonzero(u.z[self._candidates]) > self._most_joined:
            self.widen()

    def choose(self, trial: Solution) -> LocalModel:
        """Pick the columns from a step with the whole gradient, and return the model on them."""
        local, y = trial.local, trial.local.center
        held, moved = y.z != 0, trial.point.z != 0
        self.complete = True
        if held.mean() > _SPARSE_SUPPORT:
            return local
        crowded = (held | moved).mean() > _WORKING_SHARE
        columns = self._strongest(trial, held) if crowded else self._nearest(trial, held | moved)
        if not sum(product.narrow(columns, y) for product in self.products):
            return local
        if self._columns is None:
            complete = np.count_nonzero(held != moved) < _WARM_SUPPORT * moved.sum()
            length = _LONGEST_NARROW_RUN if complete else 0
        else:
            complete = not (moved & ~self._columns).any()
            length = 2 * self._run_length if complete else self._run_length // 2
        self._run_length = min(max(length, _SHORTEST_NARROW_RUN), _LONGEST_NARROW_RUN)
        self._steps_left, self._columns = self._run_length + 1, columns
        self._candidates = np.flatnonzero(columns & ~held & ~moved)
        room = self._candidates.size
        self._most_joined = np.clip(
            _JOINED_SUPPORT * moved.sum(), *np.multiply(_JOINED_CANDIDATES, room)
        )
        self.exact, self.complete = False, complete and not (moved & ~columns).any()
        if (moved & ~columns).any():
            return self.model.linearise(y.towards(y, 0.0), local.constraints)
        return local

    def _strongest(self, trial: Solution, held: Array) -> Array:
        """Let the support double, by the coordinates that the step moved furthest."""
        pull = np.where(held, 0.0, trial.curvature.metric * trial.point.z**2)
        room = max(held.sum(), _FIRST_SHARE * held.size)
        room = int(min(room, _SPARSE_SUPPORT * held.size - held.sum()))
        return held | (pull > np.partition(pull, -room - 1)[-room - 1])

    def _nearest(self, trial: Solution, support: Array) -> Array:
        """Add the coordinates that a slightly larger gradient would move."""
        gradient, free = trial.local.slope + trial.row_gradient, trial.local.without_rows()
        for factor in _NEAR_SUPPORT:
            steeper = replace(free, slope=factor * gradient)
            near = self.model.solve(steeper, trial.curvature, trial.beta, 0.0)
            columns = support if near is None else support | (near.point.z != 0)
            if columns.mean() <= _WORKING_SHARE:
                break
        # A handful of columns saves no more time, and soon cannot follow a falling level.
        pull = gradient**2 / trial.curvature.metric
        fewest = int(_FIRST_SHARE * pull.size)
        if columns.sum() < fewest:
            columns = columns | (pull > np.partition(pull, -fewest)[-fewest])
        return columns

    def made_exact(self, solution: Solution, previous: Point) -> tuple[Solution, Point]:
        """Return a solution with exact products, and the point before it with the same change."""
        self.widen()
        if self.exact:
            return solution, previous
        rough, fresh, before = solution.point, Point(solution.point.z), Point(previous.z)
        fresh.memo[Progress] = progress(solution)
        self.model.objective(fresh), solution.local.constraints.values(fresh)
        # Momentum would magnify an error that the two points do not share.
        for key in fresh.products.keys() & rough.products.keys() & previous.products.keys():
            before.products[key] = (
                previous.products[key] - rough.products[key] + fresh.products[key]
            )
        self.exact = True
        return replace(solution, minimiser=solution.minimiser._replace(point=fresh)), before
