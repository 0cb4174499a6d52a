"""The expected outcome of new rows, under one or many parameter draws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.logistic_normal import logistic_normal
from skglmmboot._model.levels.factors import FittedFactor
from skglmmboot._model.levels.posterior import Posterior
from skglmmboot._model.prediction.new_rows import INTEGRATED, NewRows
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
    # If given, known levels' ``effects`` are means, and predictions average over this
    # about them. The covariances are then within a tiny step of the first draw's.
    posterior: Posterior | None = None

    def take(self, kept: Array) -> "Draws":
        return Draws(
            self.intercept[kept],
            self.coef[:, kept],
            self.factors,
            [matrix[..., kept] for matrix in self.covariances],
            lambda index, levels: self.effects(index, levels)[..., kept],
            0,
            self.posterior,
        )

    def without_term_steps(self) -> "Draws":
        return self.take(np.r_[0, 1 + self.n_term_steps : len(self.intercept)])

    @cached_property
    def distinct_coef(self) -> Array:
        """The coefficients, as a single column if all the draws share them."""
        return self.coef if np.diff(self.coef).any() else self.coef[:, :1]


def point_draws(model: FittedModel, is_averaged: bool) -> Draws:
    """Return the fit as one draw, with known levels averaged over or at their modes."""
    posterior = model.posterior() if is_averaged and model.factors else None
    effects = [factor.effects for factor in model.factors]
    if posterior:
        effects = [factor.means for factor in posterior.factors]
    return Draws(
        np.array([model.intercept]),
        model.coef[:, None],
        model.factors,
        [matrix[:, :, None] for matrix in model.covariances],
        lambda index, levels: effects[index][levels].T[:, :, None],
        posterior=posterior,
    )


class Predictor:
    """``E[expit(η)]`` and its derivatives, for rows of given levels under each draw.

    The linear predictor η is normal. Its variance comes from the factors that are
    integrated out, and from any posterior of the known levels. Features beyond the
    coefficients have random slopes alone.
    """

    def __init__(self, rows: NewRows, draws: Draws, error: float = 1e-14) -> None:
        self._rows, self._error = rows, error
        self._draws = draws
        self._offset = rows.offset[:, None]
        self._known: list[tuple[FittedFactor, Array]] = []
        self._integrated: list[tuple[FittedFactor, Array, Array]] = []
        for index, levels in enumerate(rows.levels):
            factor = draws.factors[index]
            known = levels >= 0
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
            self._loadings = self._posterior.loadings(rows.levels)

    def _covariance(
        self, features: Array, tangent: Array | None = None
    ) -> Array | None:
        """Return Var(η), or Cov(η, dη) along a tangent; None if η is not random.

        A factor that is integrated out adds z'Σz. A known level adds its posterior
        variance, to first order in each draw's change of Σ. The result broadcasts to
        (rows, draws).
        """
        other, constant = (features, 1.0) if tangent is None else (tangent, 0.0)
        parts = [
            mask
            * _bilinear(
                _random_columns(features, factor, 1.0),
                covariance,
                _random_columns(other, factor, constant),
            )
            for factor, covariance, mask in self._integrated
        ]
        if self._posterior:
            coordinates = self._posterior.likelihood.coordinates
            x = np.stack([coordinates(features), coordinates(other, not constant)])
            for on_errors, on_prior, covariance in zip(
                *self._loadings, self._draws.covariances, strict=True
            ):
                left, right = np.einsum("snk,nkw->snw", x, on_errors)
                parts.append((left * right).sum(axis=1, keepdims=True))
                if (steps := covariance - covariance[..., :1]).any():
                    left, right = np.einsum("snk,nkw->snw", x, on_prior)
                    parts.append(_bilinear(left, steps, right))
        return sum(parts[1:], parts[0]) if parts else None

    def moments(self, features: Array, order: int) -> list[Array]:
        """Return E[μ] and ``order`` derivatives in E[η], each (rows, draws)."""
        coef = self._draws.distinct_coef
        mean = features[:, : len(coef)] @ coef + self._draws.intercept
        mean += self._offset
        if self._rows.has_offset_feature:
            mean += features[:, -1:]
        for factor, effects in self._known:
            if factor.has_intercept:
                mean += effects[0]
            for index, feature in enumerate(factor.slopes, factor.has_intercept):
                mean += features[:, feature, None] * effects[index]
        return logistic_normal(mean, self._covariance(features), order, self._error)

    def term_gradient(
        self, features: Array, weights: Array, has_intercept: bool
    ) -> Array:
        """Return the gradient of Σ w E[μ] in the coefficients, at the first draw.

        It is Σ w E[μ'] (x + z' db/dβ), where b holds the known levels' effects.
        """
        slopes = weights * self.moments(features, 1)[1][:, 0]
        gradient = np.r_[
            [slopes.sum()] * has_intercept,
            slopes @ features[:, : len(self._draws.coef)],
        ]
        for factor, levels in zip(self._draws.factors, self._rows.levels, strict=True):
            if (known := levels >= 0).any():
                z = (_random_columns(features, factor, 1.0) * slopes[:, None])[known]
                sums = [
                    np.bincount(levels[known], column, len(factor.effects))
                    for column in z.T
                ]
                gradient += np.einsum("wg,gwt->t", sums, factor.effect_slopes)
        return gradient

    @property
    def derivative_order(self) -> int:
        """The order of ``moments`` that is needed: 2 if Var(η) depends on features."""
        is_averaged = self._posterior and self._posterior.likelihood.slopes
        is_integrated = any(factor.slopes for factor, _, _ in self._integrated)
        return 2 if is_averaged or is_integrated else 1

    def derivative(
        self, features: Array, tangent: Array, moments: list[Array]
    ) -> Array:
        """Differentiate the expected proportion as features move along ``tangent``.

        By Stein's lemma that is ``E[μ'] E[dη] + E[μ''] Cov(η, dη)``.
        """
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
        slopes = [j for factor in self._draws.factors for j in factor.slopes]
        if self.derivative_order == 2 and np.isin(slopes, moving).any():
            result += self._covariance(features, tangent) * moments[2]
        return result


def expected_outcome(model: FittedModel, rows: NewRows) -> Array:
    """Predict in the units of y; NaN for a row that misses a value."""
    is_complete = rows.is_complete
    lower, upper = model.bounds
    mean = np.full(len(is_complete), np.nan)
    if is_complete.any():
        rows = rows if is_complete.all() else rows.take(is_complete)
        predictor = Predictor(rows, point_draws(model, model.predicts_by_averaging))
        mean[is_complete] = predictor.moments(rows.features, 0)[0][:, 0]
    return np.clip(lower + (upper - lower) * mean, lower, upper)


def _random_columns(features: Array, factor: FittedFactor, constant: float) -> Array:
    """Return the factor's z, with ``constant`` for its intercept: 0 in a tangent."""
    if not factor.slopes:
        return np.full((1, 1), constant)
    ones = np.full((len(features), int(factor.has_intercept)), constant)
    return np.hstack([ones, features[:, factor.slopes]])


def _bilinear(left: Array, covariance: Array, right: Array) -> Array:
    """Return left' Σ right, as (rows, draws), for Σ of (width, width, draws)."""
    pairs = (left[:, :, None] * right[:, None]).reshape(len(left), -1)
    return pairs @ covariance.reshape(pairs.shape[1], -1)
