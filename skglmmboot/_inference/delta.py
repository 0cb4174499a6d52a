"""The delta method, which the jackknife and Wald share: Var Q = g' Cov(θ) g.

A quantity's gradient g is a row over *coordinates*: first those of the coefficients,
then the entries of the random covariances. Each is scaled to about one standard error.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, stdtr, stdtrit

from skglmmboot._design.estimability import Estimability
from skglmmboot._inference.draws import (
    N_POSTERIOR_DRAWS,
    Perturbation,
    centring_shift,
    draws_at_estimate,
    interval_scale,
    level_draws,
)
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._inference.inference import Inference, Limits
from skglmmboot._inference.random_sds import CovarianceUncertainty
from skglmmboot._inference.refits.lost_directions import LostDirections
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.prediction.mean import Draws
from skglmmboot._typing import Array

# The step of a forward difference, in standard errors. A round value: longer steps feel
# the curvature, and shorter ones the rounding.
_STEP = 1e-4
# Stands for infinite degrees of freedom, which older SciPy does not take.
MOST_DOF = 1e10


def quadratic(gradients: Array, matrix: Array) -> Array:
    """Return g' matrix g, at least 0, for the leading entries g of each gradient."""
    used = gradients[:, : len(matrix)]
    return np.maximum(((used @ matrix) * used).sum(axis=1), 0.0)


@dataclass(frozen=True)
class DeltaVariance(ABC):
    """The parameters' uncertainty, as a rule from gradients to variances."""

    to_terms: Array  # (terms, coefficients' coordinates)
    from_terms: Array  # (coefficients' coordinates, terms)
    # The unit of each covariance entry: the upper triangles, factor after factor.
    covariance_scales: Array
    lost: Array  # changes of the terms that some level alone can estimate
    lost_terms: Array  # a mask of the terms that have no interval for that reason
    # Per factor, from the effects whose covariance the entries are, to the user's. They
    # are standardized, since a slope far from 0 makes the user's nearly singular.
    to_effects: list[Array]

    def gradients(self, weights: Array) -> Array:
        """Return the gradients of linear combinations of the terms."""
        return np.pad(
            weights @ self.to_terms, ((0, 0), (0, len(self.covariance_scales)))
        )

    @abstractmethod
    def variance(self, gradients: Array) -> tuple[Array, Array]:
        """Return each gradient's variance, and its degrees of freedom."""

    @abstractmethod
    def covariance(self, gradients: Array) -> Array: ...


class DeltaResult(NamedTuple):
    """What the procedure of a delta-method inference returns."""

    full: FullFit  # with any clusters that the procedure added
    variance: DeltaVariance
    covariances: list[CovarianceUncertainty] | None  # for the intervals of SDs
    doubts: list[Warning]


def t_limits(
    estimates: Array, errors: Array, dof: Array, level: float, null: float = 0.0
) -> Limits:
    """Return Student's t intervals, and two-sided p-values against ``null``."""
    finite_dof = np.minimum(dof, MOST_DOF)
    margin = stdtrit(finite_dof, 0.5 + 0.5 * level) * errors
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = np.where(
            estimates == null, 0.0 * errors, (estimates - null) / errors
        )
    interval = np.column_stack([estimates - margin, estimates + margin])
    return Limits(interval, 2.0 * stdtr(finite_dof, -np.abs(statistics)), dof)


def term_errors(spread: DeltaVariance, has_estimate: Array) -> tuple[Array, Array]:
    """Return the terms' standard errors and degrees of freedom; NaN for a lost term."""
    gradients = spread.gradients(np.eye(len(has_estimate)))
    variances, dof = spread.variance(gradients)
    mask = np.where(has_estimate & ~spread.lost_terms, 1.0, np.nan)
    return np.sqrt(variances) * mask, dof * mask


@dataclass(frozen=True)
class DeltaInference(Inference):
    """An inference by the delta method, with gradients from forward differences.

    Its draws are the estimate, and a small step along each coordinate. Posterior draws
    of the known levels follow, whose errors no gradient shows. By the law of total
    variance, a quantity's variance is ``g' Cov(θ) g + Var(draws)``.
    """

    integral_error = 1e-14  # differences divide it by _STEP

    spread: DeltaVariance

    def of_terms(self, level: float) -> Limits:
        errors, dof = term_errors(self.spread, self.fit_summary.has_estimate)
        return t_limits(self.terms.params, errors, dof, level)

    @property
    def _n_coordinates(self) -> int:
        return len(self.spread.from_terms) + len(self.spread.covariance_scales)

    def draws(self, model: FittedModel, n_averaged: Sequence[int]) -> list[Draws]:
        """Return the estimate and its steps; then any posterior draws of the levels."""
        spread = self.spread
        size = 1 + self._n_coordinates
        steps = _STEP * np.eye(size, self._n_coordinates, -1)
        steps, entries = np.hsplit(steps, [len(spread.from_terms)])
        entries = entries * spread.covariance_scales
        covariances = []
        for estimate, to_user in zip(model.covariances, spread.to_effects, strict=True):
            rows, columns = np.triu_indices(len(estimate))
            triangle, entries = np.hsplit(entries, [len(rows)])
            change = np.zeros((size, *estimate.shape))
            change[:, rows, columns] = change[:, columns, rows] = triangle
            covariances.append(estimate + to_user @ change @ to_user.T)
        params = self.terms.params + steps @ spread.to_terms.T
        dispersion = np.full(size, model.dispersion)
        stepped = level_draws(model, params, covariances, dispersion, None)
        sets = [replace(stepped, n_term_steps=len(spread.from_terms))]
        if any(n_averaged):
            ratio = self.fit_summary.noise_ratio(model)
            sets.append(draws_at_estimate(model, Perturbation(ratio, n_averaged, size)))
        return sets

    def lost_directions(self, rule: Estimability) -> LostDirections:
        return LostDirections(self.spread.lost[None], np.zeros(1, dtype=int))

    def _split_draws(self, values: Array, is_mean: bool) -> tuple[Array, Array, Array]:
        """Return the intervals' centres, the gradients, and the levels' errors.

        The errors are (quantities, draws), scaled so that their squares sum to the
        posterior variance. A mean's centre is the posterior mean of its logit, so that
        its limits are the posterior's quantiles.
        """
        borders = [1, 1 + self._n_coordinates]
        estimates, stepped, drawn = np.hsplit(interval_scale(values, is_mean), borders)
        centres = estimates
        errors = drawn - estimates
        if drawn.size and not self.plugs_in_modes:
            shift = centring_shift(values[:, :1], values[:, borders[1] :], is_mean)
            middle = drawn.mean(axis=1, keepdims=True)
            centres = middle + shift if is_mean else estimates
            errors = drawn - middle
        gradients = (stepped - estimates) / _STEP
        return centres[:, 0], gradients, errors / np.sqrt(N_POSTERIOR_DRAWS)

    def covariance_of_quantities(self, values: Array) -> Array:
        _, gradients, errors = self._split_draws(values, False)
        return self.spread.covariance(gradients) + errors @ errors.T

    def of_contrasts(
        self, weights: Array, constants: Array, level: float, lost: Array
    ) -> Limits:
        gradients = self.spread.gradients(weights)
        variances, dof = self.spread.variance(gradients)
        variances[lost[:, 0]] = np.nan
        return t_limits(
            weights @ self.terms.params + constants, np.sqrt(variances), dof, level
        )

    def covariance_of_contrasts(self, weights: Array, lost: Array) -> Array:
        return self.spread.covariance(self.spread.gradients(weights))

    def of_quantities(
        self, values: Array, level: float, is_mean: bool, null: float = 0.0
    ) -> Limits:
        """Return t intervals, which for a mean are symmetric on the logit scale.

        The variance is v + p: the delta method's, on ν degrees of freedom, plus the
        known levels' posterior variance. With p taken as known, Welch and
        Satterthwaite's degrees of freedom are ν ((v + p) / v)².
        """
        centres, gradients, errors = self._split_draws(values, is_mean)
        variances, dof = self.spread.variance(gradients)
        total = variances + (errors * errors).sum(axis=1)
        dof = dof / np.maximum(variances / np.maximum(total, 1e-300), 1e-3) ** 2
        origin = interval_scale(np.array(null), is_mean)
        limits = t_limits(centres, np.sqrt(total), dof, level, float(origin))
        return limits._replace(interval=expit(limits.interval)) if is_mean else limits
