"""The Hessian of the Laplace objective, in coefficients and theta together.

Column by column, it is the second derivative of the Lagrangian
``f - adjoint' (mode equations)`` along the path on which the modes stay modes.
All of it is analytic except the change in the log-determinant's derivatives,
which is a forward difference of two exact derivatives.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skglmmboot._solver.algebra.elimination import Elimination
from skglmmboot._solver.algebra.layout import Roots
from skglmmboot._solver.algebra.operators import Grouping, cross_products
from skglmmboot._solver.objective.by_level import ByLevel
from skglmmboot._solver.objective.laplace import Point
from skglmmboot._solver.sums.kernel import Curvature
from skglmmboot._typing import Array


class Hessian(NamedTuple):
    matrix: Array  # (members, params, params)
    mode_slopes: Array  # (effects, params, members): derivative of u
    difference: Array  # per member; also the relative error of the differenced part
    row_scores: Array | None  # (clusters, params, members): the rows' part of f'
    # (members, terms, terms): the part that ``ByLevel`` may have got wrong.
    approximate: Array | None = None


def hessian(
    point: Point,
    max_elements: int,
    clusters: Grouping | None,
    first_exact: int = 0,
    by_level: bool = False,
) -> Hessian:
    """Form the Hessian, a few columns at a time to stay within ``max_elements``.

    Columns before ``first_exact`` may leave out the change in the log-determinant's
    derivatives, which saves one elimination for each. With ``by_level`` the
    coefficients' columns do, and ``ByLevel`` stands in for it.
    """
    batch, problem, difference = point.batch, point.batch.problem, _difference(point)
    n_terms = problem.n_terms
    levels = ByLevel(point) if by_level else None
    first_exact = n_terms if by_level else first_exact
    if point.quadrature:
        stack, mode_slopes, scores = point.quadrature.second_derivatives(clusters)
    else:
        stack, mode_slopes, scores = _laplace_columns(
            point, max_elements, clusters, first_exact, difference, levels
        )
    approximate = levels.complete(stack) if levels else None
    stack = 0.5 * (stack + stack.swapaxes(1, 2))
    stack[:, :n_terms, :n_terms] += problem.ridge * np.eye(n_terms)
    if problem.penalty is not None:
        strength = batch.total_weight * point.precision
        stack[:, :n_terms, :n_terms] += strength[:, None, None] * problem.penalty
    return Hessian(stack, mode_slopes, difference, scores, approximate)


def _laplace_columns(
    point: Point,
    max_elements: int,
    clusters: Grouping | None,
    first_exact: int,
    difference: Array,
    levels: ByLevel | None,
) -> tuple[Array, Array, Array | None]:
    """Return F of docs/solver.md, the modes' slopes, and the clusters' row scores.

    F is (members, params, params), not yet symmetric, and without the penalty.
    """
    batch, problem = point.batch, point.batch.problem
    rows, structure, fields = problem.rows, problem.structure, point.modes.fields
    n_params = problem.n_params
    matrix = np.empty((n_params, n_params, batch.size))
    mode_slopes = np.empty((structure.layout.n_effects, n_params, batch.size))
    against_modes = np.empty_like(mode_slopes)
    scores = None
    if clusters:
        scores = np.empty((clusters.n_groups, n_params, batch.size))
        full = fields.with_features
        row_gradient = point.half_leverage * full.skewness + full.fitted
        row_gradient -= rows.constants.successes * batch.copies.nodes
    adjoint = structure.design.to_rows(point.roots.scale(point.adjoint))
    curvature = fields.curvature(point.half_leverage, adjoint)
    for part in _parts(point, max_elements, first_exact):
        columns = _Columns(point, part, difference)
        is_exact = part.stop > first_exact and bool(structure.chain)
        determinant = columns.determinant_slopes() if is_exact else None
        if levels and determinant:
            levels.add_theta(determinant[0].copy())
        elif levels:
            levels.add_coefficients(part, columns.variance_slope())
        matrix[:, part], against_modes[:, part] = columns.second_derivatives(
            curvature, determinant
        )
        mode_slopes[:, part] = columns.mode_slope
        if clusters and scores is not None:
            row_scores = columns.direction.times(row_gradient)
            scores[:, part] = clusters.sum(row_scores) * point.precision

    stack = matrix.transpose(2, 0, 1) + cross_products(mode_slopes, against_modes)
    return stack, mode_slopes, scores


def _parts(point: Point, max_elements: int, first_exact: int) -> Iterator[slice]:
    """Yield the runs of columns that are formed together, theta's first."""
    problem, size = point.batch.problem, point.batch.size
    n_terms, n_params, structure = problem.n_terms, problem.n_params, problem.structure
    # Wide designs need several columns at once for X' to be a matrix product.
    least = max(1, n_terms // 16)
    plain = max(least, max_elements // (problem.rows.n_nodes * size))
    exact = min(plain, max(least, max_elements // (max(1, structure.n_stored) * size)))
    exact = 1 if structure.prefers_one_member else exact
    runs = [(n_terms, n_params), (0, n_terms)]
    if (first_exact == 0 and exact >= n_params) or first_exact == n_params:
        runs = [(0, n_params)]
    for first, last in runs:
        width = exact if last > first_exact else plain
        for start in range(first, last, width):
            yield slice(start, min(start + width, last))


def _difference(point: Point) -> Array:
    """Return the step of the forward difference, √(1e-16 condition), per member.

    That balances truncation against the digits that Schur complements cancel.
    """
    largest_root = np.abs(point.roots.theta).max(axis=(0, 1), initial=0.0)
    condition = largest_root**2 * point.modes.gram.max(axis=(0, 1), initial=0.0)
    return np.clip(np.sqrt(1e-16 * condition), 1e-7, 1e-3)


class _Columns:
    """The Hessian's columns for a run of the parameters, one *direction* each.

    ``mode_slope``, of shape (effects, directions, members), is the derivative of the
    modes, found by differentiating their equations. ``direction`` is the change in
    eta, the modes' movement included.
    """

    def __init__(self, point: Point, part: slice, difference: Array) -> None:
        problem, modes = point.batch.problem, point.modes
        rows, layout = problem.rows, problem.structure.layout
        design = problem.structure.design
        self._point, self._difference = point, difference
        self._fields = modes.fields.with_features
        # Which entry of theta each direction moves; a coefficient's moves none.
        width, first_theta = part.stop - part.start, problem.n_terms - part.start
        self._theta_slope = np.eye(layout.n_theta, width, first_theta)[:, :, None]
        self._root_slopes = direct = None
        if part.stop > problem.n_terms:
            self._root_slopes = Roots(layout, self._theta_slope)
            direct = self._root_slopes.scale(modes.u)
        held = rows.direction(part, None if direct is None else design.to_rows(direct))
        z_change = design.from_rows(held.times(self._fields.variance))
        rhs = point.roots.scale(z_change * -point.precision)
        if self._root_slopes:
            rhs += self._root_slopes.scale(modes.z_residual)
        self.mode_slope = modes.elimination.solve(rhs)
        effects = point.roots.scale(self.mode_slope)
        if direct is not None:
            effects += direct
        self.direction = rows.direction(part, design.to_rows(effects))

    def second_derivatives(
        self, curvature: Curvature, determinant: tuple[Array, list[Array]] | None
    ) -> tuple[Array, Array]:
        """Return the columns' entries against the parameters and against u.

        Their shapes are (params, directions, members) and (effects, directions,
        members). The caller adds the second, times the modes' slopes, to the first.

        Terms that pair theta with another parameter are put in theta's column
        twice, and reach its row when the Hessian is made symmetric.
        """
        point, problem = self._point, self._point.batch.problem
        structure, modes = problem.structure, point.modes
        layout, design = structure.layout, structure.design
        products, in_roots = [], None
        if determinant:
            leverage_slope, in_roots = determinant
            products.append((self._fields.skewness, leverage_slope))
        if self._root_slopes:
            adjoint = self._root_slopes.scale(-2.0 * point.adjoint)
            products.append((self._fields.variance, design.to_rows(adjoint)))
        row_change, x_change = self.direction.sum_products(curvature, products)
        z_change = design.from_rows(row_change) * point.precision
        tail = row_change.shape[1:]
        in_theta = layout.to_theta(layout.outer(z_change, modes.u), tail)
        if in_roots:
            in_theta += layout.to_theta(in_roots, tail)
        in_modes = point.roots.scale(z_change)
        in_modes += point.batch.copies.prior * self.mode_slope
        if self._root_slopes:
            in_modes += self._root_slopes.scale(2.0 * point.z_gradient)
        return np.concatenate([x_change * point.precision, in_theta]), in_modes

    def variance_slope(self) -> Array:
        """Return the derivative of ``w mu (1 - mu)`` in each direction, per node."""
        return self.direction.times(self._fields.skewness)

    def determinant_slopes(self) -> tuple[Array, list[Array]]:
        """Differentiate half the leverages, and half the derivative in the roots."""
        point, problem = self._point, self._point.batch.problem
        structure = problem.structure
        gram = structure.gram.from_rows(self.variance_slope())
        gram *= self._difference * point.precision
        gram += point.modes.gram
        theta = point.params[problem.n_terms :] + self._difference * self._theta_slope
        roots = Roots(structure.layout, theta)
        moved = Elimination(structure, point.batch.copies, gram, roots)
        after, before = moved.log_determinant(), point.determinant
        scale = 0.5 / self._difference
        in_gram = scale * (after.in_gram - before.in_gram)
        pairs = zip(after.in_roots, before.in_roots, strict=True)
        in_roots = [scale * (new - old) for new, old in pairs]
        return structure.gram.to_rows(in_gram), in_roots
