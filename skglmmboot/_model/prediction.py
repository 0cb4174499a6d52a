"""The expected outcome of new rows, under one or many parameter draws."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from skglmmboot._model.factors import FittedFactor
from skglmmboot._model.integral import logistic_normal
from skglmmboot._model.levels.posterior import Posterior
from skglmmboot._model.new_rows import INTEGRATED, NewRows
from skglmmboot._model.record import FittedModel
from skglmmboot._typing import Array


@dataclass(frozen=True)
class Draws:
    """Parameter values, with the draws on the last axis."""

    intercept: Array
    coef: Array
    factors: list[FittedFactor]
    covariances: list[Array]
    # Maps a factor's index and some of its levels to (width, levels, draws).
    effects: Callable[[int, Array], Array]
    # So many draws after the first differ from it by a tiny step in the coefficients.
    n_term_steps: int = 0
    # Known levels' effects are averaged over this, in the draws that have no errors of
    # their own for them.
    posterior: Posterior | None = None
    is_averaged: Array = field(default_factory=lambda: np.ones(1, dtype=bool))

    def without_term_steps(self) -> "Draws":
        kept = np.r_[0, 1 + self.n_term_steps : len(self.intercept)]
        return Draws(
            self.intercept[kept],
            self.coef[:, kept],
            self.factors,
            [matrix[..., kept] for matrix in self.covariances],
            lambda index, levels: self.effects(index, levels)[..., kept],
            0,
            self.posterior,
            np.broadcast_to(self.is_averaged, self.intercept.shape)[kept],
        )


def point_draws(model: FittedModel) -> Draws:
    """Return the fitted parameters as a single draw."""
    return Draws(
        np.array([model.intercept]),
        model.coef[:, None],
        model.factors,
        [matrix[:, :, None] for matrix in model.covariances],
        lambda index, levels: model.factors[index].effects[levels].T[:, :, None],
        posterior=model.averaged_over(),
    )


class Predictor:
    """The mean and variance of the linear predictor, for rows of given levels.

    Features beyond the coefficients have random slopes alone.
    """

    def __init__(self, rows: NewRows, draws: Draws, error: float = 1e-14) -> None:
        self._rows, self._error = rows, error
        self._draws, self._offset = draws, rows.offset[:, None]
        self._known: list[tuple[FittedFactor, Array]] = []
        self._integrated: list[tuple[FittedFactor, Array, Array]] = []
        for index, levels in enumerate(rows.levels):
            factor, known = draws.factors[index], levels >= 0
            if known.any():
                distinct, inverse = np.unique(levels[known], return_inverse=True)
                effects = draws.effects(index, distinct)
                padded = np.hstack([effects, np.zeros_like(effects[:, :1])])
                position = np.full(len(levels), len(distinct))
                position[known] = inverse
                self._known.append((factor, padded.take(position, axis=1)))
            integrated = levels == INTEGRATED
            if integrated.any():
                mask = np.ones((1, 1)) if integrated.all() else integrated[:, None]
                self._integrated.append((factor, draws.covariances[index], mask))

        self._posterior = draws.posterior if self._known else None
        if self._posterior:
            self._shifts = self._posterior.shifts(rows.levels)
            self._roots = np.concatenate(self._posterior.roots(rows.levels), axis=2)

    def _over_posterior(
        self, features: Array, is_change: bool = False
    ) -> tuple[Array, Array]:
        """Return the logits' shifts, and their loadings on the known levels' errors."""
        assert self._posterior
        x = self._posterior.evidence.coordinates(features, is_change)
        return (x * self._shifts).sum(axis=1, keepdims=True), np.einsum(
            "nk,nkw->nw", x, self._roots
        )

    def at_levels(self, levels: list[Array]) -> "Predictor":
        return Predictor(replace(self._rows, levels=levels), self._draws, self._error)

    def moments(self, features: Array, order: int) -> list[Array]:
        """Return the expected proportion and its derivatives in the predictor."""
        mean = features[:, : len(self._draws.coef)] @ self._draws.coef
        mean += self._draws.intercept
        mean += self._offset
        if self._rows.has_offset_feature:
            mean += features[:, -1:]
        for factor, effects in self._known:
            if factor.has_intercept:
                mean += effects[0]
            for index, feature in enumerate(factor.slopes, factor.has_intercept):
                mean += features[:, feature, None] * effects[index]
        variance = None
        if self._posterior:
            shift, loadings = self._over_posterior(features)
            mean += shift
            variance = (loadings**2).sum(
                axis=1, keepdims=True
            ) * self._draws.is_averaged
        for factor, covariance, mask in self._integrated:
            z = _random_columns(features, factor, 1.0)
            share = _bilinear(z, covariance, z) * mask
            variance = share if variance is None else variance + share
        return logistic_normal(mean, variance, order, self._error)

    def term_gradient(
        self, features: Array, weights: Array, has_intercept: bool
    ) -> Array:
        """Differentiate a weighted sum of means in the terms, at the first draw."""
        slopes = weights * self.moments(features, 1)[1][:, 0]
        gradient = np.r_[
            [slopes.sum()] * has_intercept,
            slopes @ features[:, : len(self._draws.coef)],
        ]
        for factor, levels in zip(self._draws.factors, self._rows.levels, strict=True):
            if (known := levels >= 0).any():
                # A known level's effect gives way as the coefficients move.
                z = (_random_columns(features, factor, 1.0) * slopes[:, None])[known]
                sums = [
                    np.bincount(levels[known], own, len(factor.effects)) for own in z.T
                ]
                gradient += np.einsum("wg,gwt->t", sums, factor.effect_slopes)
        return gradient

    @property
    def derivative_order(self) -> int:
        """Integrating over a slope makes the variance, too, depend on the features."""
        is_averaged = self._posterior and self._posterior.evidence.slopes
        return (
            2
            if is_averaged or any(factor.slopes for factor, _, _ in self._integrated)
            else 1
        )

    def derivative(
        self, features: Array, tangent: Array, moments: list[Array]
    ) -> Array:
        """Differentiate the expected proportion as features move along ``tangent``."""
        moving = np.flatnonzero(tangent.any(axis=0))
        fixed = moving[moving < len(self._draws.coef)]
        result = tangent[:, fixed] @ self._draws.coef[fixed]
        if self._rows.has_offset_feature:
            result += tangent[:, -1:]
        for factor, effects in self._known:
            for index, feature in enumerate(factor.slopes, factor.has_intercept):
                if feature in moving:
                    result += tangent[:, feature, None] * effects[index]
        result *= moments[1]
        if self._posterior and self._posterior.evidence.slopes:
            shift, moved = self._over_posterior(tangent, True)
            widening = (self._over_posterior(features)[1] * moved).sum(
                axis=1, keepdims=True
            )
            result += (
                shift * moments[1] + widening * self._draws.is_averaged * moments[2]
            )
        for factor, covariance, mask in self._integrated:
            if np.isin(factor.slopes, moving).any():
                z = _random_columns(features, factor, 1.0)
                z_slope = _random_columns(tangent, factor, 0.0)
                result += _bilinear(z, covariance, z_slope) * mask * moments[2]
        return result


def expected_outcome(model: FittedModel, rows: NewRows) -> Array:
    """Predict in the units of y; NaN for a row that misses a value."""
    is_complete, (lower, upper) = rows.is_complete, model.bounds
    mean = np.full(len(is_complete), np.nan)
    if is_complete.any():
        rows = rows if is_complete.all() else rows.take(is_complete)
        predictor = Predictor(rows, point_draws(model))
        mean[is_complete] = predictor.moments(rows.features, 0)[0][:, 0]
    return np.clip(lower + (upper - lower) * mean, lower, upper)


def _random_columns(features: Array, factor: FittedFactor, constant: float) -> Array:
    if not factor.slopes:
        return np.full((1, 1), constant)
    ones = np.full((len(features), int(factor.has_intercept)), constant)
    return np.hstack([ones, features[:, factor.slopes]])


def _bilinear(left: Array, covariance: Array, right: Array) -> Array:
    pairs = (left[:, :, None] * right[:, None]).reshape(len(left), -1)
    return pairs @ covariance.reshape(pairs.shape[1], -1)
