"""Adaptive Gauss-Hermite quadrature, in place of each level's Laplace term.

There is one factor, with one effect per level. Its *abscissas* u lie around the mode,
at the spread that the curvature there gives, and are the middle axis of arrays of
(levels or rows, abscissas, members). ``docs/solver.md`` derives the formulas.
"""

from functools import cache, partial

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from skglmmboot._solver.algebra.operators import Grouping, cross_products, member_dot
from skglmmboot._solver.objective.modes import Modes
from skglmmboot._solver.sums.problem import Batch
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
        self._batch, self._rows, self._structure = batch, problem.rows, structure
        self._levels = structure.factors[0].grouping
        self._z = structure.factors[0].columns[:, :, None]
        self._precision, self._theta, self._fields = precision, params[-1], modes.fields
        self._copies = batch.copies.levels[0]
        self._per_copy = precision / batch.copies.prior
        points, log_weights = hermite_rule(problem.n_quadrature)
        theta, per_copy = self._theta, self._per_copy

        self._mode = modes.u + modes.step
        skewness = self._z * self._fields.skewness
        self._z_skew = per_copy * structure.gram.from_rows(skewness)
        self._gram = modes.gram / batch.copies.prior
        # The curvature follows the modes' last step, and stays positive.
        self._gram *= np.exp(theta * modes.step * self._z_skew / (self._gram + 1e-300))
        self._curvature = 1.0 + theta**2 * self._gram
        # Arrays over the abscissas keep to the kernel's precision.
        short = partial(np.asarray, dtype=self._rows.number_type)
        self._offsets = short(points) * short(self._curvature**-0.5)
        self._u = u = short(self._mode) + self._offsets
        effects = short(-theta) * u
        self._sweep = self._rows.at_abscissas(
            batch.copies.nodes, params[:-1], structure.design.to_rows(effects)
        )
        losses = self._levels.sum(self._sweep.losses)
        losses -= np.multiply(short(batch.z_failures), effects, out=effects)
        losses *= short(per_copy)

        terms = -0.5 * np.square(u, out=effects)
        terms -= losses
        # The middle abscissa is at the mode, or next to it.
        peak = terms[:, len(points) // 2, None].copy()
        terms -= peak
        terms += short(log_weights + 0.5 * points**2)
        totals = np.exp(terms, out=terms).sum(axis=1, keepdims=True)
        self._posterior = np.divide(terms, totals, out=terms)
        by_level = 0.5 * np.log(self._curvature) - peak - np.log(totals)
        fixed = member_dot(batch.x_failures, params[:-1]) + batch.offset_failures
        self.value = self._total(by_level) + precision * fixed
        self.precision_slope = self._total(self._expect(losses)) + precision * fixed

        self._z_error = structure.design.from_rows(self._sweep.fitted[:, 0])
        self._z_error -= short(batch.z_successes)
        self._z_error *= short(per_copy)
        self._z_residual = modes.z_residual / batch.copies.prior
        self._differentiate()

    def _expect(self, values: Array) -> Array:
        return np.einsum("lkb,lkb->lb", self._posterior, values)[:, None]

    def _moments(self, values: Array, degrees: list[int]) -> Array:
        """Sum ``values`` times each of these powers of the rule's points."""
        powers = hermite_rule(values.shape[1])[0] ** degrees
        return (powers.T.astype(values.dtype) @ values).swapaxes(0, 1)[:, :, None]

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
        """Set ``in_coefficients``, and ``in_theta`` per level.

        The rule's value would not depend on where its abscissas lie if it were exact.
        As it is not, their movement is carried into the gradient.
        """
        theta, curvature, spread = self._theta, self._curvature, self._levels.spread
        scale = curvature**-0.5
        error, tilt = self._moments(self._posterior * self._z_error, [0, 1])
        first, second = self._moments(self._posterior, [1, 2])
        in_mode = theta * error + self._mode + scale * first
        self._bend = scale * (theta * tilt + self._mode * first + scale * second)
        in_log_curvature = 0.5 * (1.0 - self._bend)
        in_gram = in_log_curvature * theta**2 / curvature
        adjoint = theta / curvature * (in_mode + in_gram * theta * self._z_skew)

        self._shares = spread(self._posterior)
        fields = self._fields.with_features
        total = self._rows.constants.successes * -self._batch.copies.nodes
        total += np.einsum("nckb,nkb->ncb", self._sweep.fitted, self._shares)
        total += spread(in_gram) * self._z**2 * fields.skewness
        total -= spread(adjoint) * self._z * fields.variance
        self.row_gradient = total * self._precision  # a field
        self.in_coefficients = self._rows.sum_features(self.row_gradient)
        drift = self._mode / curvature  # of the mode, in the log of the precision
        in_precision = in_mode * drift + in_gram * (
            self._gram + theta * self._z_skew * drift
        )
        self.precision_slope += self._total(in_precision)
        mode_slope, curvature_slope = self._mode_and_curvature_slopes()
        direct = self._mode * error + scale * tilt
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
        theta, fields, size = self._theta, self._fields.with_features, self._batch.size
        n_terms, z = self._batch.problem.n_terms, self._z[:, None]

        def with_features(field: Array) -> Array:
            """Sum against X by level, as (levels, abscissas, params, members)."""
            sums = self._rows.sum_features_by(self._levels, field).swapaxes(1, 2)
            result = np.zeros((*sums.shape[:2], n_terms + 1, size))
            np.multiply(sums, self._per_copy[:, None], out=result[:, :, :-1])
            return result

        def widened(values: Array) -> Array:
            return values[:, :, None]

        curvature, (in_theta, log_in_theta) = (
            widened(self._curvature),
            self._mode_and_curvature_slopes(),
        )
        mode = with_features(z * widened(fields.variance)) * (-theta / curvature)
        gram = (
            with_features(z**2 * widened(fields.skewness))
            + widened(self._z_skew) * theta * mode
        )
        log_spread = -0.5 * theta**2 * gram / curvature
        mode[:, :, -1], log_spread[:, :, -1] = in_theta, -0.5 * log_in_theta

        u, z_error = self._u, self._z_error
        u_slopes = mode + widened(self._offsets) * log_spread
        effects = theta * u_slopes
        effects[:, :, -1] += u
        # Terms that all abscissas share drop out of the scores' variance.
        scores = with_features(self._sweep.fitted)
        scores += widened(z_error) * effects + widened(u) * u_slopes
        scores -= np.einsum("lkb,lkpb->lpb", self._posterior, scores)[:, None]

        variance, feature_gram = self._sweep.variance(self._shares)
        z_gram = self._per_copy * self._structure.gram.from_rows(variance[:, 0])
        against_effects = with_features(2.0 * z * variance) + widened(z_gram) * effects
        against_u = u_slopes.copy()
        against_u[:, :, -1] += 2.0 * z_error
        weights = widened(self._copies * self._posterior)
        pairs = [
            (effects, weights * against_effects),
            (u_slopes, weights * against_u),
            (scores, -weights * scores),
            (log_spread, widened(self._copies * self._bend) * log_spread),
        ]
        stack = np.zeros((size, n_terms + 1, n_terms + 1))
        for pair in pairs:
            stack += cross_products(*(a.reshape(-1, n_terms + 1, size) for a in pair))
        stack[:, :-1, :-1] += feature_gram * self._precision[:, None, None]
        slopes = mode[:, 0]
        return (
            stack,
            slopes,
            self._cluster_scores(clusters, slopes) if clusters else None,
        )

    def _cluster_scores(self, clusters: Grouping, mode_slopes: Array) -> Array:
        """Levels inside a cluster give their whole gradient; else rows give theirs."""
        if parent := self._levels.parent_in(clusters):
            in_terms = self._rows.sum_features_by(clusters, self.row_gradient)
            return np.hstack([in_terms, parent.sum(self.in_theta)])
        effects = self._theta * mode_slopes
        effects[:, -1:] += self._mode
        at_nodes = self._structure.design.to_rows(effects)
        change = self._rows.direction(slice(effects.shape[1]), at_nodes)
        return clusters.sum(change.times(self.row_gradient))
