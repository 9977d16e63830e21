"""Builds a recipe twice: as a CVXPY problem in its own units, and as the referee's tidy model."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .random_atoms import ATOMS, COMPLEX, CONVEX
from .random_nests import nested_atom
from .tidy_model import Cone, Rows, Term, TidyModel


def real_form(matrix):
    """Return the matrix that acts on alternating real and imaginary parts."""
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def real_entries(value, is_complex):
    return np.ravel(value).astype(complex).view(float) if is_complex else np.ravel(value)


def scaled(factor, expr):
    if np.all(factor == 1):
        return expr
    return factor * expr if np.ndim(factor) == 0 else cp.multiply(factor, expr)


class RandomModel:
    """``problem`` is ``tidy`` with entries times ``scale`` and the objective times ``unit``.

    The variables hold those entries plus ``origin``. Levels are set from a hidden point, so that
    most models have it as a planted feasible point.
    """

    def __init__(self, recipe):
        self.recipe, self.rng = recipe, np.random.default_rng(recipe.seed)
        # Units have a stream of their own, so that they leave the tidy model as it is.
        self.unit_rng = np.random.default_rng([recipe.seed, 1])
        self.sizes = [int(np.prod(shape)) for shape in recipe.shapes]
        self.n = n = sum(self.sizes) * (1 + recipe.is_complex)
        self.hidden = self.rng.standard_normal(n)
        if {"nonneg", "simplex"} & set(recipe.sets):
            self.hidden = np.abs(self.hidden)
        lower, upper, poles = np.outer([-1, 1, -1], np.full(n, np.inf))
        cost = self.rng.choice([0, 0.3]) * self.rng.standard_normal(n)
        self.tidy, self.constraints = TidyModel(cost, lower, upper, poles), []
        floor = self._place_poles()
        self.tidy.planted = self.hidden
        self._make_variables()
        if floor is not None:
            entries = slice(floor.size)
            bound = self.flat[entries] >= self.scale[entries] * floor
            self._add(bound, -np.eye(n)[entries], -floor, unit=self.scale[entries])
        total = self._objective()
        self._constrain()
        self.unit = self._unit("objective") * (-1 if recipe.maximise else 1)
        sense = cp.Maximize if recipe.maximise else cp.Minimize
        objective = sense(-total if self.unit == -1 else scaled(self.unit, total))
        self.problem = cp.Problem(objective, self.constraints)
        self.start = self._start()

    def point(self, values=None):
        """Return the variables' values, or those given, as a tidy point."""
        parts = [v.value if values is None else values[v] for v in self.variables]
        entries = [real_entries(part, self.recipe.is_complex) for part in parts]
        return (np.concatenate(entries) - self.origin) / self.scale

    def move_to(self, z):
        """Give the variables the values of a tidy point, or none."""
        for variable in self.variables:
            variable.value = None
        if z is not None:
            raw = np.clip(z, self.tidy.lower, self.tidy.upper) * self.scale + self.origin
            parts = self._split(raw.view(complex) if self.recipe.is_complex else raw)
            for variable, part in zip(self.variables, parts, strict=True):
                variable.value = part

    def duals(self):
        """Return the multipliers of the tidy rows."""
        duals = []
        for rows in self.tidy.rows:
            dual = real_entries(rows.constraint.dual_value, rows.constraint.expr.is_complex())
            duals.append(dual * rows.unit / abs(self.unit))
        return duals

    def _unit(self, name, size=None):
        factor = 10 ** self.unit_rng.uniform(-6, 6, size)
        return factor if name in self.recipe.units else factor**0

    def _split(self, entries):
        parts = np.split(entries, np.cumsum(self.sizes)[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.recipe.shapes, strict=True)]

    def _place_poles(self):
        """Set the poles and the variables' own bounds. Return bounds left for a constraint."""
        recipe, rng, tidy, count = self.recipe, self.rng, self.tidy, min(self.n, 3)
        if recipe.poles:
            tidy.poles[:count] = (rng.random() < 0.4) * rng.uniform(-0.2, 1, count)
            self.hidden[:count] = tidy.poles[:count] + np.abs(self.hidden[:count]) + 0.2
            tidy.cost[:count] = rng.uniform(0.5, 4, count)
        if "bounds" in recipe.sets and not recipe.is_complex:
            tidy.lower = self.hidden - rng.uniform(0.1, 2, self.n)
            tidy.upper = self.hidden + rng.uniform(0.1, 2, self.n)
            tidy.compact = True
        if recipe.poles and rng.random() < 0.5:
            return tidy.poles[:count] + recipe.clearance
        tidy.lower = np.maximum(tidy.lower, tidy.poles + recipe.clearance)
        return None

    def _make_variables(self):
        recipe, tidy = self.recipe, self.tidy
        scale = np.repeat(self._unit("variables", len(self.sizes)), self.sizes)
        scale = self._unit("entries", scale.size) if "entries" in recipe.units else scale
        self.scale = np.repeat(scale, 1 + recipe.is_complex)
        self.origin = recipe.shift * np.random.default_rng([recipe.seed, 2]).uniform(-1, 1, self.n)
        if recipe.is_complex:
            self.variables = [cp.Variable(shape, complex=True) for shape in recipe.shapes]
        else:
            sides = [self._split(side * scale + self.origin) for side in (tidy.lower, tidy.upper)]
            self.variables = [
                cp.Variable(low.shape, bounds=[low, high] if np.isfinite(low).any() else None)
                for low, high in zip(*sides, strict=True)
            ]
        flats = [v if v.ndim == 1 else cp.vec(v, order="C") for v in self.variables]
        self.flat = flats[0] if len(flats) == 1 else cp.hstack(flats)
        if recipe.shift:
            self.flat = self.flat - self.origin
        if recipe.is_complex:
            self.complex_x = scaled(1 / scale, self.flat)
            self.flat = cp.vec(cp.vstack([cp.real(self.flat), cp.imag(self.flat)]), order="F")
        self.x = scaled(1 / self.scale, self.flat)

    def _normal(self, shape, is_complex):
        draw = self.rng.standard_normal
        return draw(shape) + 1j * draw(shape) if is_complex else draw(shape)

    def _term(self, atom, argument, weight=1.0):
        """Return a term and its expression."""
        rng, is_complex = self.rng, self.recipe.is_complex and atom in COMPLEX
        x, hidden = (
            (self.complex_x, self.hidden.view(complex)) if is_complex else (self.x, self.hidden)
        )
        n = x.size
        matrix, offset, inner = np.eye(n), np.zeros(n), x
        if argument == "shifted":
            offset = self._normal(n, is_complex)
            inner = x - offset
        elif argument == "scaled":
            matrix = np.diag(rng.uniform(0.3, 1.5, n))
            inner = cp.multiply(np.diag(matrix), x)
        elif argument == "poles":
            matrix, offset = matrix[:3], self.tidy.poles[:3]
            inner = x[:3] if n > 3 else x
            inner = inner - offset if offset.any() else inner
        elif argument != "plain":
            rows = max(2, n // 2) if argument == "wide" else n + 3
            matrix = self._normal((rows, n), is_complex) / np.sqrt(n)
            if argument == "sparse":
                matrix = matrix * (rng.random(matrix.shape) < 0.4) + np.eye(rows, n)
            offset = matrix @ hidden + 0.3 * self._normal(rows, is_complex)
            data, x = (matrix, x) if is_complex else (matrix / self.scale, self.flat)
            inner = (sp.csr_array(data) if argument == "sparse" else data) @ x - offset
        atom = atom if atom in ATOMS else nested_atom(atom, inner.size, rng)
        expr = (COMPLEX[atom] if is_complex else ATOMS.get(atom, atom).spell)(inner)
        if is_complex:
            matrix, offset = real_form(matrix), real_entries(offset, True)
        return Term(atom, matrix, offset, weight), -expr if weight == -1 else scaled(weight, expr)

    def _objective(self):
        recipe, rng = self.recipe, self.rng
        parts = [self._term(*names, rng.uniform(0.5, 2)) for names in recipe.convex]
        parts += [self._term(*names, -rng.uniform(0.1, 0.9)) for names in recipe.subtracted]
        parts += [self._term(*names, rng.choice([-0.5, 0.5])) for names in recipe.curved]
        parts += [self._term(*names, rng.choice([-1, 1, 2])) for names in recipe.nested]
        parts += [self._term(atom, "poles", rng.uniform(0.5, 2)) for atom in recipe.poles]
        self.tidy.terms = [term for term, _ in parts]
        return sum((expr for _, expr in parts), (self.tidy.cost / self.scale) @ self.flat)

    def _add(self, constraint, matrix, level, **details):
        self.constraints.append(constraint)
        self.tidy.rows.append(Rows(matrix, np.atleast_1d(level), constraint=constraint, **details))

    def _add_bounds(self, lower, upper=None, **details):
        eye, scale = np.eye(self.n), self.scale
        bound = self.flat >= (scale * lower if np.any(lower) else 0)
        self._add(bound, -eye, -lower * np.ones(self.n), unit=scale, **details)
        if upper is not None:
            self._add(
                self.flat <= scale * upper, eye, upper * np.ones(self.n), unit=scale, **details
            )

    def _add_linear(self, matrix, level, equality):
        unit = self._unit("rows", len(matrix))
        left, right = (unit[:, None] * matrix / self.scale) @ self.flat, unit * level
        constraint = left == right if equality else left <= right
        self._add(constraint, matrix, level, equality=equality, unit=unit)

    def _add_nonlinear(self, parts, margin=0.0, equality=False):
        terms, exprs = zip(*parts, strict=True)
        level = sum(term.value(self.hidden) for term in terms)
        level += margin * (abs(level) + 0.1)
        spelling = self.rng.integers(4)
        unit = self._unit("rows") * (3 if spelling == 2 else 1)
        left, right = scaled(unit, sum(exprs[1:], exprs[0])), unit * level
        left, right = (left - right, 0) if spelling == 3 else (left, right)
        constraint = (
            left == right if equality else right >= left if spelling == 1 else left <= right
        )
        matrix = np.zeros((1, self.n))
        self._add(constraint, matrix, level, terms=list(terms), equality=equality, unit=unit)
        if margin < 0:
            self.tidy.planted = None

    def _add_set(self, name):
        hidden, n = self.hidden, self.n
        matrix = self.rng.standard_normal((max(1, min(n // 3, 4)), n))
        if name == "box" or (name == "bounds" and self.recipe.is_complex):
            self._add_bounds(np.minimum(hidden, -1) - 0.5, np.abs(hidden).max() + 0.1)
        elif name in ("nonneg", "simplex"):
            self._add_bounds(0)
            if name == "simplex":
                total = hidden.sum()
                self._add(cp.sum(self.x) == total, np.ones((1, n)), total, equality=True)
        elif name in ("equality", "halfspaces"):
            equality = name == "equality"
            self._add_linear(matrix, matrix @ hidden + 0.2 * (not equality), equality)
        elif name != "bounds":
            self._add_complex_set(name)
        self.tidy.compact |= name in ("box", "simplex", "discs")

    def _add_complex_set(self, name):
        w, hidden, unit = self.complex_x, self.hidden.view(complex), self._unit("rows")
        data = self._normal((max(1, w.size // 3), w.size), True)
        matrix = real_form(data)
        if name == "complex_equality":
            constraint = (unit * data) @ w == unit * data @ hidden
            self._add(constraint, matrix, matrix @ self.hidden, equality=True, unit=unit)
            return
        if name == "discs":
            radii = np.abs(hidden) + 0.2
            constraint = scaled(unit, cp.abs(w)) <= unit * radii
            cone = Cone(
                lambda z: np.max(np.hypot(z[::2], z[1::2]) - radii),
                lambda x: cp.SOC(radii, cp.vstack([x[::2], x[1::2]])),
            )
        else:
            # The norm of data @ w is at most an affine height, as a cone or a Schur complement.
            level = np.linalg.norm(data @ hidden) + 0.3 - self.hidden[0] / 2
            height, image = scaled(unit, cp.real(w[0]) / 2 + level), (unit * data) @ w
            constraint = cp.SOC(height, image)
            if name == "hermitian_cone":
                column, corner = (cp.reshape(e, (e.size, 1), order="C") for e in (image, height))
                constraint = (
                    cp.bmat([[corner, column.H], [column, height * np.eye(image.size)]]) >> 0
                )
            cone = Cone(
                lambda z: np.linalg.norm(matrix @ z) - z[0] / 2 - level,
                lambda x: cp.SOC(x[0] / 2 + level, matrix @ x),
            )
        self.constraints.append(constraint)
        self.tidy.cones.append(cone)

    def _constrain(self):
        recipe, rng = self.recipe, self.rng
        for name in recipe.sets:
            self._add_set(name)
        for names in recipe.budgets:
            margin = rng.choice([0.05, 0.3, 2.0, -0.6], p=[0.35, 0.35, 0.2, 0.1])
            self._add_nonlinear([self._term(*names)], margin)
        may_run_away = recipe.subtracted or recipe.curved or (recipe.poles and self.n > 3)
        if recipe.nested or (may_run_away and rng.random() < 0.85):
            self._add_nonlinear([self._term("sum_squares", "plain")], 1.0)
            self.tidy.compact = True
            if rng.random() < 0.2:
                # Users write huge bounds for "no bound". These lie outside the ball.
                lower, upper = 10 ** rng.uniform(2, 10, (2, self.n))
                self._add_bounds(-lower, upper, redundant=True)
        for atom, argument in recipe.nonconvex:
            from_below = atom in CONVEX or (atom not in ATOMS and rng.random() < 0.5)
            parts = [self._term(atom, argument, -1 if from_below else 1)]
            rival = (None, "norm1", "sum_squares")[rng.integers(3)]
            if atom in CONVEX and rival:
                parts.insert(0, self._term(rival, "shifted", 0.5))
            self._add_nonlinear(parts, 0.2)
        for names in recipe.equalities:
            self._add_nonlinear([self._term(*names)], equality=True)

    def _start(self):
        start, poles = self.recipe.start, self.tidy.poles
        if not start:
            return None
        z = self.rng.standard_normal(self.n) * (
            10 ** self.rng.uniform(2, 4) if start == "far" else 1
        )
        edge = poles + max(self.recipe.clearance, 1e-6)
        return np.where(np.isfinite(poles), edge + np.abs(z) * (start != "at the pole"), z)
