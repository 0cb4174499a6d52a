"""Adaptive Gauss-Hermite quadrature, in place of each level's Laplace term.

There is one factor, with one effect per level. Its *abscissas* u lie around the mode,
at the spread that the curvature there gives, and are the middle axis of arrays of
(levels or rows, abscissas, members). ``docs/solver.md`` derives the formulas.
"""

from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from skglmmboot._solver.algebra.operators import Grouping, RowMap, cross_products
from skglmmboot._solver.objective.modes import Modes
from skglmmboot._solver.sums.problem import Batch
from skglmmboot._solver.sums.rows import Rows
from skglmmboot._typing import Array


@cache
def hermite_rule(n_points: int) -> tuple[Array, Array]:
    """Return the standard normal's points and the logs of their weights, as columns."""
    points, weights = hermegauss(n_points)
    return points[:, None], np.log(weights / weights.sum())[:, None]


class Quadrature:
    """The integrals of all levels, for one copy of each, and their derivatives.

    The value and the gradients leave out the penalty.
    """

    def __init__(
        self, batch: Batch, params: Array, precision: Array, modes: Modes
    ) -> None:
        problem, structure = batch.problem, batch.problem.structure
        assert isinstance(problem.rows, Rows)
        self._batch, self._rows, self._structure = batch, problem.rows, structure
        self._levels, self._z = (
            structure.factors[0].grouping,
            structure.factors[0].columns[:, :, None],
        )
        self._precision, self._theta, self._fields = precision, params[-1], modes.fields
        self._copies, self._per_copy = (
            batch.copies.levels[0],
            precision / batch.copies.prior,
        )
        points, log_weights = hermite_rule(problem.n_quadrature)
        theta, per_copy = self._theta, self._per_copy

        self._mode = modes.u + modes.step
        self._gram = modes.gram / batch.copies.prior
        self._curvature = 1.0 + theta**2 * self._gram
        self._offsets = points / np.sqrt(self._curvature)
        self._u = u = self._mode + self._offsets
        self._weights = self._rows.weights * batch.copies.nodes
        losses, self._mean = self._rows.losses_and_means(
            params[:-1], structure.design.to_rows(-theta * u)
        )
        losses *= self._weights
        losses = per_copy * (self._levels.sum(losses) + batch.z_failures * theta * u)

        log_terms = log_weights + 0.5 * (points**2 - u**2) - losses
        largest = log_terms.max(axis=1, keepdims=True)
        terms = np.exp(log_terms - largest)
        totals = terms.sum(axis=1, keepdims=True)
        self._posterior = terms / totals
        by_level = 0.5 * np.log(self._curvature) - largest - np.log(totals)
        fixed = (batch.x_failures * params[:-1]).sum(
            axis=(0, 1)
        ) + batch.offset_failures
        self.value = self._total(by_level) + precision * fixed
        # The derivative of the value in the log of the precision.
        self.expected_loss = self._total(self._expect(losses)) + precision * fixed

        self._fitted = self._mean * self._weights
        self._z_error = per_copy * (
            structure.design.from_rows(self._fitted) - batch.z_successes
        )
        self._z_skew = per_copy * structure.gram.from_rows(
            self._z * self._fields.skewness
        )
        self._z_residual = modes.z_residual / batch.copies.prior
        self._differentiate()

    def _expect(self, values: Array) -> Array:
        return np.einsum("lkb,lkb->lb", self._posterior, values)[:, None]

    def _expect_by_row(self, values: Array) -> Array:
        return np.einsum("nkb,nkb->nb", self._levels.spread(self._posterior), values)[
            :, None
        ]

    def _total(self, by_level: Array) -> Array:
        return (self._copies * by_level).sum(axis=(0, 1))

    def _mode_and_curvature_slopes(self) -> tuple[Array, Array]:
        """Differentiate the mode, and the log of the curvature, in theta."""
        theta, mode = self._theta, self._mode
        slope = (self._z_residual - theta * self._gram * mode) / self._curvature
        gram_slope = self._z_skew * (mode + theta * slope)
        return slope, (
            2.0 * theta * self._gram + theta**2 * gram_slope
        ) / self._curvature

    def _differentiate(self) -> None:
        """Set ``row_gradient``, in each row's eta, and ``in_theta``, per level.

        The rule's value would not depend on where its abscissas lie if it were exact.
        As it is not, their movement is carried into the gradient.
        """
        theta, curvature, spread = self._theta, self._curvature, self._levels.spread
        in_u = theta * self._z_error + self._u
        in_mode = self._expect(in_u)
        in_log_curvature = 0.5 * (1.0 - self._expect(in_u * self._offsets))
        in_gram = in_log_curvature * theta**2 / curvature
        adjoint = theta / curvature * (in_mode + in_gram * theta * self._z_skew)

        total = self._expect_by_row(self._fitted) - self._weights * self._rows.y
        total += spread(in_gram) * self._z**2 * self._fields.skewness
        total -= spread(adjoint) * self._z * self._fields.variance
        self.row_gradient = total * self._precision
        mode_slope, curvature_slope = self._mode_and_curvature_slopes()
        direct = self._expect(self._z_error * self._u)
        self.in_theta = self._copies * (
            direct + in_mode * mode_slope + in_log_curvature * curvature_slope
        )

    def second_derivatives(
        self, clusters: Grouping | None
    ) -> tuple[Array, Array, Array | None]:
        """Return the Hessian, the modes' slopes, and the clusters' scores.

        The abscissas follow the mode and the curvature to first order. The second
        order is multiplied by the rule's own error, and left out.
        """
        X, theta, n_levels = self._rows.features.T, self._theta, self._levels.n_groups
        n_terms, size = X.shape[1], len(self._precision)
        places = self._levels.index[:, None] * n_terms + np.arange(n_terms)
        by_feature = RowMap(places, X, n_levels * n_terms)

        def with_features(field: Array, in_theta: Array | float = 0.0) -> Array:
            """Sum against X by level, as (levels, abscissas, params, members)."""
            sums = by_feature.from_rows(field).reshape(n_levels, n_terms, -1, size)
            result = np.empty((n_levels, sums.shape[2], n_terms + 1, size))
            result[:, :, :-1] = sums.swapaxes(1, 2) * self._per_copy[:, None]
            result[:, :, -1] = in_theta
            return result

        def widened(values: Array) -> Array:
            return values[:, :, None]

        curvature, (in_theta, log_in_theta) = (
            widened(self._curvature),
            self._mode_and_curvature_slopes(),
        )
        mode = with_features(self._z * self._fields.variance) * (-theta / curvature)
        gram = (
            with_features(self._z**2 * self._fields.skewness)
            + widened(self._z_skew) * theta * mode
        )
        log_spread = -0.5 * theta**2 * gram / curvature
        mode[:, :, -1], log_spread[:, :, -1] = in_theta, -0.5 * log_in_theta

        u, z_error = self._u, self._z_error
        u_slopes = mode + widened(self._offsets) * log_spread
        effects = theta * u_slopes
        effects[:, :, -1] += u
        scores = with_features(self._fitted) - with_features(
            self._weights * self._rows.y
        )
        scores += widened(z_error) * effects + widened(u) * u_slopes
        scores -= np.einsum("lkb,lkpb->lpb", self._posterior, scores)[:, None]

        variance = self._fitted - self._fitted * self._mean
        z_gram = self._per_copy * self._structure.gram.from_rows(variance)
        against_effects = (
            2.0 * with_features(self._z * variance) + widened(z_gram) * effects
        )
        against_u = u_slopes.copy()
        against_u[:, :, -1] += 2.0 * z_error
        weights = widened(self._copies * self._posterior)
        bend = widened(
            self._copies * self._expect((theta * z_error + u) * self._offsets)
        )
        pairs = [
            (effects, weights * against_effects),
            (u_slopes, weights * against_u),
            (scores, -weights * scores),
            (log_spread, bend * log_spread),
        ]
        stack = np.zeros((size, n_terms + 1, n_terms + 1))
        for pair in pairs:
            stack += cross_products(*(a.reshape(-1, n_terms + 1, size) for a in pair))
        expected = self._expect_by_row(variance)[:, 0] * self._precision
        stack[:, :-1, :-1] += (X.T * expected.T[:, None]) @ X
        slopes = mode[:, 0]
        return (
            stack,
            slopes,
            self._cluster_scores(clusters, slopes) if clusters else None,
        )

    def _cluster_scores(self, clusters: Grouping, mode_slopes: Array) -> Array:
        """Levels inside a cluster give their whole gradient; else rows give theirs."""
        X = self._rows.features.T[:, :, None]
        if parent := self._levels.parent_in(clusters):
            return np.hstack(
                [clusters.sum(X * self.row_gradient), parent.sum(self.in_theta)]
            )
        effects = self._theta * mode_slopes
        effects[:, -1:] += self._mode
        change = self._structure.design.to_rows(effects)
        change[:, :-1] += X
        return clusters.sum(change * self.row_gradient)
