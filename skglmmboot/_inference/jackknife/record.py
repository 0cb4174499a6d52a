"""A finished jackknife, and its rule for turning a quantity into an interval."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit, stdtr, stdtrit

from skglmmboot._design.estimability import Estimability
from skglmmboot._inference.draws import level_draws
from skglmmboot._inference.jackknife import hotelling
from skglmmboot._inference.jackknife.spread import Spread
from skglmmboot._inference.record import Inference, Limits
from skglmmboot._inference.refits.losses import Losses
from skglmmboot._model.prediction import Draws
from skglmmboot._model.record import FittedModel
from skglmmboot._typing import Array

# The step of a numerical derivative, in standard errors.
_STEP = 1e-4
_NOISE_DRAWS = 400


def t_limits(estimates: Array, errors: Array, dof: Array, level: float) -> Limits:
    margin = stdtrit(dof, 0.5 + 0.5 * level) * errors
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = np.where(estimates == 0, 0.0 * errors, estimates / errors)
    interval = np.column_stack([estimates - margin, estimates + margin])
    return Limits(interval, 2.0 * stdtr(dof, -np.abs(statistics)), dof)


def term_errors(spread: Spread, has_estimate: Array) -> tuple[Array, Array]:
    """Return the terms' standard errors and degrees of freedom; NaN for a lost term."""
    gradients = spread.gradients(np.eye(len(has_estimate)))
    variances, dof = spread.variance(gradients)
    mask = np.where(has_estimate & ~spread.lost_terms, 1.0, np.nan)
    return np.sqrt(variances) * mask, dof * mask


@dataclass(frozen=True)
class Jackknife(Inference):
    """A level moves a quantity by its gradient times the level's shift.

    So its draws are the estimate, a small step along each coordinate, and then draws
    of the errors in the levels' own effects, which no refit shows.
    """

    name = "jackknife"
    integral_error = 1e-14

    spread: Spread
    left_out: dict[str, int]  # levels by factor
    is_refitted: bool

    def of_terms(self, level: float) -> Limits:
        errors, dof = term_errors(self.spread, self.basis.has_estimate)
        return t_limits(self.terms.params, errors, dof, level)

    @property
    def _n_coordinates(self) -> int:
        return len(self.spread.from_terms) + len(self.spread.covariance_scales)

    def draws(self, model: FittedModel, with_levels: bool) -> Draws:
        spread, n_exact = self.spread, 1 + self._n_coordinates
        size = n_exact + _NOISE_DRAWS * bool(model.factors and with_levels)
        steps = _STEP * np.eye(size, self._n_coordinates, -1)
        steps, entries = np.hsplit(steps, [len(spread.from_terms)])
        entries, covariances = entries * spread.covariance_scales, []
        for estimate, back in zip(model.covariances, spread.to_effects, strict=True):
            rows, columns = np.triu_indices(len(estimate))
            own, entries = np.hsplit(entries, [len(rows)])
            change = np.zeros((size, *estimate.shape))
            change[:, rows, columns] = change[:, columns, rows] = own
            covariances.append(estimate + back @ change @ back.T)
        params = self.terms.params + steps @ spread.to_terms.T
        dispersion = np.full(size, model.dispersion)
        noise = (
            self.basis.dispersion_shift[0]
            if self.basis.dispersion_shift
            else model.dispersion
        )
        is_noisy = np.arange(size) >= n_exact
        draws = level_draws(model, params, covariances, dispersion, noise, is_noisy)
        return replace(draws, n_term_steps=len(spread.from_terms))

    def losses(self, rule: Estimability) -> Losses:
        return Losses(self.spread.lost[None], np.zeros(1, dtype=int))

    def _read(self, values: Array) -> tuple[Array, Array, Array]:
        """Split values into estimates, gradients, and errors due to levels' effects."""
        estimates, probes, noisy = np.hsplit(values, [1, 1 + self._n_coordinates])
        # About the estimate, since an average over shrunken effects is also biased.
        errors = (noisy - estimates) / np.sqrt(_NOISE_DRAWS)
        return estimates[:, 0], (probes - estimates) / _STEP, errors

    def covariance_of_quantities(self, values: Array) -> Array:
        _, gradients, errors = self._read(values)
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

    def joint_test(
        self, weights: Array, constants: Array, lost: Array
    ) -> tuple[float, float]:
        """Run Hotelling's test, from the axes' harmonic mean degrees of freedom."""
        gradients = self.spread.gradients(weights)
        axes, loadings = self.spread.principal_axes(gradients)
        if lost.any() or len(axes) < len(weights):
            return np.nan, np.nan
        variances, dofs = self.spread.variance(axes)
        estimates = np.linalg.solve(loadings, weights @ self.terms.params + constants)
        size, dof = len(axes), len(axes) / (1.0 / dofs).sum()
        if not self.spread.cells and (model := self.spread.sources[0].expectation):
            # Signed alike however the terms are coded, so that the draws are too.
            signed = axes * np.where(estimates < 0, -1.0, 1.0)[:, None]
            dof = hotelling.matched_dof(model, signed, dof)
        if not (dof > size - 1 and variances.all()):
            return np.nan, np.nan
        statistic = (estimates**2 / variances).sum()
        return statistic, hotelling.p_value(statistic, size, dof)

    def of_quantities(self, values: Array, level: float, is_mean: bool) -> Limits:
        if is_mean:
            values = logit(np.clip(values, 1e-300, 1.0 - 1e-16))
        estimates, gradients, errors = self._read(values)
        variances, dof = self.spread.variance(gradients)
        total = variances + (errors * errors).sum(axis=1)
        dof = dof / np.maximum(variances / np.maximum(total, 1e-300), 1e-3) ** 2
        limits = t_limits(estimates, np.sqrt(total), dof, level)
        return limits._replace(interval=expit(limits.interval)) if is_mean else limits
