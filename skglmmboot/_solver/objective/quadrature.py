"""Adaptive Gauss-Hermite quadrature, in place of each level's Laplace term.

There is one factor, with one effect per level. Its *abscissas* u lie around the mode,
at the spread that the curvature there gives, and are the middle axis of arrays of
(levels or rows, abscissas, members). ``docs/solver.md`` derives the formulas.
"""

from functools import cache, cached_property, partial, reduce
from operator import iadd

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from skglmmboot._solver.algebra.operators import (
    Grouping,
    cross_products,
    member_dot,
    moments,
)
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

    With g(u) a level's loss / φ + u² / 2, û its mode, H its curvature there, and xₖ and
    ωₖ the standard normal's rule, the level adds to the objective

        (log H) / 2 - log Σ ωₖ exp(xₖ² / 2 - g(û + xₖ / √H))

    The value and the gradients leave out the penalty.
    """

    def __init__(
        self, batch: Batch, params: Array, precision: Array, modes: Modes
    ) -> None:
        problem, structure = batch.problem, batch.problem.structure
        self._batch, self._rows, self._structure = batch, problem.rows, structure
        self._levels = structure.factors[0].grouping
        self._z = structure.factors[0].columns[:, :, None]
        self._powers = hermite_rule(problem.n_quadrature)[0].T ** np.arange(3)[:, None]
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

        self._z_error = structure.design.from_rows(self._sweep.fitted)
        self._z_error -= short(batch.z_successes)
        self._z_error *= short(per_copy)
        self._z_residual = modes.z_residual / batch.copies.prior
        self._differentiate()

    def _expect(self, values: Array) -> Array:
        """Return each level's posterior mean, E, over its abscissas."""
        return np.einsum("lkb,lkb->lb", self._posterior, values)[:, None]

    def _total(self, by_level: Array) -> Array:
        return (self._copies * by_level).sum(axis=(0, 1))

    def _mode_and_curvature_slopes(self) -> tuple[Array, Array]:
        """Differentiate the mode, and the log of the curvature, in theta."""
        theta, mode = self._theta, self._mode
        slope = (self._z_residual - theta * self._gram * mode) / self._curvature
        gram_slope = self._z_skew * (mode + theta * slope)
        curvature_slope = 2.0 * theta * self._gram + theta**2 * gram_slope
        return slope, curvature_slope / self._curvature

    def _differentiate(self) -> None:
        """Set ``in_coefficients``, and ``in_theta`` per level.

        The rule's value would not depend on where its abscissas lie if it were exact.
        As it is not, their movement is carried into the gradient.
        """
        theta, curvature, spread = self._theta, self._curvature, self._levels.spread
        scale = curvature**-0.5
        errors = moments(self._posterior * self._z_error, self._powers[:2])
        places = moments(self._posterior, self._powers[1:])
        # The posterior means of the error, of it times the offset, and so on.
        self._errors = error, tilt = errors[:, :1], scale * errors[:, 1:]
        self._places = first, second = scale * places[:, :1], places[:, 1:] / curvature
        in_mode = theta * error + self._mode + first
        self._bend = theta * tilt + self._mode * first + second
        in_log_curvature = 0.5 * (1.0 - self._bend)
        in_gram = in_log_curvature * theta**2 / curvature
        adjoint = theta / curvature * (in_mode + in_gram * theta * self._z_skew)

        self._shares = spread(self._posterior)
        self._of_variance = -spread(adjoint) * self._z
        self._of_skewness = spread(in_gram) * self._z**2
        fields = self._fields
        moved = (
            self._of_variance * fields.variance + self._of_skewness * fields.skewness
        )
        sums = fields.sum_gradient(moved, self._of_variance, self._of_skewness, 0.0)
        sums = sums + self._sweep.sum_fitted(self._shares) - self._batch.x_successes
        self.in_coefficients = sums * self._precision
        drift = self._mode / curvature  # of the mode, in the log of the precision
        in_precision = in_mode * drift + in_gram * (
            self._gram + theta * self._z_skew * drift
        )
        self.precision_slope += self._total(in_precision)
        mode_slope, curvature_slope = self._mode_and_curvature_slopes()
        direct = self._mode * error + tilt
        self.in_theta = self._copies * (
            direct + in_mode * mode_slope + in_log_curvature * curvature_slope
        )

    @cached_property
    def row_gradient(self) -> Array:
        """The derivative of f in each row's linear predictor, as a field."""
        fields = self._fields.with_features
        total = self._rows.constants.successes * -self._batch.copies.nodes
        total += np.einsum("nckb,nkb->ncb", self._sweep.fitted_field(), self._shares)
        total += self._of_skewness * fields.skewness
        total += self._of_variance * fields.variance
        return total * self._precision

    def second_derivatives(
        self, clusters: Grouping | None
    ) -> tuple[Array, Array, Array | None]:
        """Return the Hessian, the modes' slopes, and the clusters' scores.

        The abscissas follow the mode and the curvature to first order. The second
        order is multiplied by the rule's own error, and left out.
        """
        theta, fields, z = self._theta, self._fields.with_features, self._z
        in_theta, log_in_theta = self._mode_and_curvature_slopes()
        # Slopes of the mode, and of the spread's log: (levels, params, members).
        mode = self._by_level(z * fields.variance) * (-theta / self._curvature)
        gram = self._by_level(z**2 * fields.skewness) + self._z_skew * theta * mode
        log_spread = gram * (-0.5 * theta**2 / self._curvature)
        mode[:, -1:], log_spread[:, -1:] = in_theta, -0.5 * log_in_theta
        stack = self._expected_curvature(mode, log_spread)
        stack -= self._score_variance(mode, log_spread)
        return stack, mode, self._cluster_scores(clusters, mode) if clusters else None

    def _by_level(self, field: Array) -> Array:
        """Sum against X for one copy of each level, with a row of zeros for theta."""
        sums = self._rows.sum_features_by(self._levels, field[:, :, None])[:, :, 0]
        result = np.zeros((len(sums), sums.shape[1] + 1, self._batch.size))
        np.multiply(sums, self._per_copy, out=result[:, :-1])
        return result

    def _expected_curvature(self, mode: Array, log_spread: Array) -> Array:
        """Return (d² log H) / 2 + E[d²g], summed over the levels.

        This and ``_score_variance`` are the two parts of Louis's identity, as (members,
        params, params). An abscissa's slopes are linear in its offset, so three moments
        suffice.
        """
        z, scale = self._z, self._curvature**-0.5
        variance, feature_gram = self._sweep.variance(self._shares, self._powers)
        by_power = self._per_copy * self._structure.gram.from_rows(variance[:, 0])
        grams = [by_power[:, j, None] * scale**j for j in range(3)]
        (first, second), (error, tilt) = self._places, self._errors
        # The slopes of an abscissa's effect are ``centre + offset * width``.
        centre, width = self._theta * mode, self._theta * log_spread
        centre[:, -1:] += self._mode
        width[:, -1] += 1.0
        against_centre = self._by_level(2.0 * z * variance[:, :, 0])
        against_centre += grams[0] * centre + grams[1] * width
        against_width = self._by_level(2.0 * z * variance[:, :, 1]) * scale
        against_width += grams[1] * centre + grams[2] * width
        against_mode = mode + first * log_spread
        against_mode[:, -1:] += 2.0 * error
        against_spread = first * mode + (second + self._bend) * log_spread
        against_spread[:, -1:] += 2.0 * tilt
        pairs = zip(
            (centre, width, mode, log_spread),
            (against_centre, against_width, against_mode, against_spread),
            strict=True,
        )
        stack = reduce(iadd, (cross_products(a, b * self._copies) for a, b in pairs))
        stack[:, :-1, :-1] += feature_gram * self._precision[:, None, None]
        return stack

    def _score_variance(self, mode: Array, log_spread: Array) -> Array:
        """Return Var[dg], the posterior covariance of the scores, summed over levels.

        It works on (members, params, abscissas, levels), whose loops are the longest.
        """

        def turned(values: Array) -> Array:
            return np.ascontiguousarray(values.T)

        sums = self._rows.sum_features_by(self._levels, self._sweep.fitted_field())
        in_u = self._theta * self._z_error + self._u
        scores = turned(mode)[:, :, None] * turned(in_u)[:, None]
        scores += turned(log_spread)[:, :, None] * turned(in_u * self._offsets)[:, None]
        scores[:, :-1] += sums.transpose(3, 1, 2, 0) * turned(self._per_copy)[:, None]
        scores[:, -1] += (self._z_error * self._u).T
        posterior = turned(self._posterior)
        scores -= np.einsum("bkl,bpkl->bpl", posterior, scores)[:, :, None]
        scores *= np.sqrt(posterior * self._copies.T)[:, None]
        flat = scores.reshape(*scores.shape[:2], -1)
        return flat @ flat.swapaxes(1, 2)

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
