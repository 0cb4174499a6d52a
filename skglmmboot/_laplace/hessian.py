"""The Hessian of the Laplace objective, in coefficients and theta together.

Column by column, it is the second derivative of the Lagrangian
``f - adjoint' (mode equations)`` along the path on which the modes stay modes.
All of it is analytic except the change in the log-determinant's derivatives,
which is a forward difference of two exact derivatives.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from skglmmboot._laplace.elimination import Elimination
from skglmmboot._laplace.objective import Point
from skglmmboot._laplace.operators import Grouping
from skglmmboot._typing import Array

_DIFFERENCE = 1e-7


@dataclass(frozen=True)
class Curvature:
    hessian: Array  # (members, params, params)
    mode_slopes: Array  # (effects, params, members): derivative of u
    is_exact: bool
    row_scores: Array | None  # (clusters, params, members): the rows' part of f'


def curvature(
    point: Point, max_elements: int, clusters: Grouping | None, exact: bool = True
) -> Curvature:
    """Form the Hessian, a few columns at a time to stay within ``max_elements``.

    Unless ``exact``, a large problem leaves the log-determinant's small share out
    of the coefficients' columns, which saves one elimination for each.
    """
    batch, problem = point.batch, point.batch.problem
    n_terms, n_params = problem.n_terms, problem.n_params
    size = max(len(problem.y), problem.structure.n_stored) * batch.size
    # Wide designs need several columns at once for X' to be a matrix product.
    width = max(1, max_elements // size, n_terms // 16)
    rough = not exact and width < n_params and bool(problem.structure.tiers)
    borders = [0, n_terms, n_params] if width < n_params else [0, n_params]

    hessian = np.empty((n_params, n_params, batch.size))
    mode_slopes = np.empty((problem.structure.layout.n_effects, n_params, batch.size))
    mode_pulls = np.empty_like(mode_slopes)
    scores = None
    if clusters:
        scores = np.empty((clusters.n_groups, n_params, batch.size))
        row_pull = point.half_leverage * point.skewness + point.modes.fitted
        row_pull -= batch.weights * problem.y
    row_curvature = _row_curvature(point)
    for first, last in pairwise(borders):
        for start in range(first, last, width):
            part = slice(start, min(start + width, last))
            column = _Columns(point, part)
            with_determinant = not rough or start >= n_terms
            hessian[:, part], mode_pulls[:, part] = column.second_derivatives(
                row_curvature, with_determinant
            )
            mode_slopes[:, part] = column.mode_slope
            if clusters and scores is not None:
                row_scores = row_pull * column.predictor_slope
                scores[:, part] = clusters.sum(row_scores) * point.precision

    stack = hessian.transpose(2, 0, 1) + cross_products(mode_slopes, mode_pulls)
    stack = 0.5 * (stack + stack.swapaxes(1, 2))
    stack[:, :n_terms, :n_terms] += problem.ridge * np.eye(n_terms)
    if problem.penalty is not None:
        strength = batch.total_weight * point.precision
        stack[:, :n_terms, :n_terms] += strength[:, None, None] * problem.penalty
    return Curvature(stack, mode_slopes, not rough, scores)


def cross_products(left: Array, right: Array) -> Array:
    """Return ``left' right`` per member, from arrays of (items, params, members)."""
    return np.ascontiguousarray(left.transpose(2, 1, 0)) @ np.ascontiguousarray(
        right.transpose(2, 0, 1)
    )


def _row_curvature(point: Point) -> Array:
    """Second derivative of the Lagrangian in each row's linear predictor."""
    structure, modes = point.batch.problem.structure, point.modes
    mean = 1.0 / modes.inverse_mean
    result = mean - 1.0
    result *= mean
    result *= 6.0
    result += 1.0
    result *= point.half_leverage
    result += 1.0
    result *= modes.variance
    adjoint = structure.design.to_rows(
        structure.layout.scale(point.roots, point.adjoint)
    )
    adjoint *= point.skewness
    result -= adjoint
    return result


class _Columns:
    """How the modes and linear predictors move with a run of the parameters."""

    def __init__(self, point: Point, part: slice) -> None:
        problem, modes = point.batch.problem, point.modes
        layout, design = problem.structure.layout, problem.structure.design
        self._point = point
        n_columns = part.stop - part.start
        self._theta_slope = np.eye(
            layout.n_theta, n_columns, problem.n_terms - part.start
        )[:, :, None]
        features = problem.features[part].T[:, :, None]
        self._root_slopes = None
        if part.stop > problem.n_terms:
            self._root_slopes = layout.roots(self._theta_slope)
            direct = design.to_rows(layout.scale(self._root_slopes, modes.u))
            direct[:, : features.shape[1]] += features
        else:
            direct = np.ascontiguousarray(features)
        pushed = design.from_rows(modes.variance * direct) * -point.precision
        rhs = layout.scale_transposed(point.roots, pushed)
        if self._root_slopes:
            rhs += layout.scale_transposed(self._root_slopes, modes.z_residual)
        self.mode_slope = modes.elimination.solve(rhs)
        self.predictor_slope = design.to_rows(
            layout.scale(point.roots, self.mode_slope)
        )
        self.predictor_slope += direct

    def second_derivatives(
        self, row_curvature: Array, with_determinant: bool
    ) -> tuple[Array, Array]:
        """Return the columns' entries against the parameters and against u.

        Terms that pair theta with another parameter are put in theta's column
        twice, and reach its row when the Hessian is made symmetric.
        """
        point, problem = self._point, self._point.batch.problem
        structure, modes = problem.structure, point.modes
        layout, design = structure.layout, structure.design
        pull = row_curvature * self.predictor_slope
        in_roots = None
        if with_determinant and structure.tiers:
            leverage_slope, in_roots = self._determinant_slopes()
            leverage_slope *= point.skewness
            pull += leverage_slope
        if self._root_slopes:
            adjoint = layout.scale(self._root_slopes, 2.0 * point.adjoint)
            pull -= modes.variance * design.to_rows(adjoint)
        z_pull = design.from_rows(pull) * point.precision
        in_theta = layout.to_theta(layout.outer(z_pull, modes.u), pull.shape[1:])
        if in_roots:
            in_theta += layout.to_theta(in_roots, pull.shape[1:])
        in_modes = layout.scale_transposed(point.roots, z_pull)
        in_modes += point.batch.copies.prior * self.mode_slope
        if self._root_slopes:
            in_modes += layout.scale_transposed(self._root_slopes, 2.0 * point.z_pull)
        in_coefficients = problem.sum_features(pull) * point.precision
        return np.concatenate([in_coefficients, in_theta]), in_modes

    def _determinant_slopes(self) -> tuple[Array, list[Array]]:
        """Differentiate half the leverages, and half the derivative in the roots."""
        point, problem = self._point, self._point.batch.problem
        structure = problem.structure
        gram = structure.gram.from_rows(point.skewness * self.predictor_slope)
        gram *= _DIFFERENCE * point.precision
        gram += point.modes.gram
        theta = point.params[problem.n_terms :] + _DIFFERENCE * self._theta_slope
        roots = structure.layout.roots(theta)
        moved = Elimination(structure, point.batch.copies, gram, roots)
        after, before = moved.log_determinant(), point.determinant
        scale = 0.5 / _DIFFERENCE
        leverage_slope = structure.gram.to_rows(scale * (after.in_gram - before.in_gram))
        return leverage_slope, [
            scale * (new - old)
            for new, old in zip(after.in_roots, before.in_roots, strict=True)
        ]
