"""Whether a fixed dispersion is shrinking the random effects' SDs."""

from collections.abc import Iterator

import numpy as np

from skglmmboot._messages import listed
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.fit import ROUGH_TOLERANCE, Fit
from skglmmboot._model.levels.factors import FittedFactor
from skglmmboot._model.noise.within_levels import may_be_binomial
from skglmmboot._typing import Array
from skglmmboot.exceptions import DispersionWarning

# Warn if estimating the dispersion would multiply an SD by this much.
_RISE = 4.0 / 3.0
# Between these, the moment estimate of that factor is too rough, and a refit decides.
_DOUBTFUL = (1.18, 1.45)
# A Pearson dispersion under this share of the assumed one is well below it.
_UNDERDISPERSED = 0.75
_CHANCE = 3.0
# With more rows than this, that refit would cost more than a borderline case is worth.
_MOST_REFITTED_ROWS = 100_000


def diagnose_fixed_dispersion(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    if fit.spec.dispersion is None or fit.design.problem.is_binary:
        return
    ratio = model.pearson_dispersion / model.dispersion
    # Without any noise there is no dispersion to estimate.
    has_noise = model.pearson_dispersion > 1e-8 * fit.design.problem.null_dispersion
    if not (has_noise and ratio < 1.0 - 2.0 * np.sqrt(2.0 / len(fit.dataset.y))):
        return
    if may_be_binomial(fit):
        return
    names, is_used = [], []
    for factor in model.factors:
        names += [f"{effect} of {factor.name}" for effect in factor.effect_names]
        is_used += list(factor.to_effects.diagonal() != 0)
    now = np.concatenate([covariance.diagonal() for covariance in model.covariances])
    cause = "is estimated at zero"
    shrunk = (now == 0) & is_used & (ratio < _UNDERDISPERSED)
    if not shrunk.any():
        cause, shrunk = (
            "is shrunk by a quarter or more",
            _would_rise(model, fit, now, ratio),
        )
    if shrunk.any():
        remedy = 'Set dispersion="estimate".'
        if fit.outcome.lacks_trials:
            remedy += (
                " Or, if y is a share of counted trials, give their number: name its "
                "column in trials=, or write cbind(successes, failures) in a formula."
            )
        yield DispersionWarning(
            f"The SD of the random {listed(np.array(names)[shrunk])} {cause}, because "
            "y is less noisy than the fixed dispersion assumes. Real differences "
            "between groups then pass for noise, which worsens predictions and pulls "
            f"every coefficient towards zero. {remedy}"
        )


def _would_rise(model: FittedModel, fit: Fit, now: Array, ratio: float) -> Array:
    """The variance that the assumed noise wrongly claims would go to the effects."""
    pairs = zip(model.factors, model.covariances, strict=True)
    errors = np.concatenate([_level_errors(*pair, model.dispersion) for pair in pairs])
    then = now + (1.0 - ratio) * errors
    # A variance that chance alone could give is not worth a warning.
    n_levels = np.array([len(f.effects) for f in model.factors for _ in f.effect_names])
    is_real = then > _CHANCE * np.sqrt(2.0 / n_levels) * ratio * errors
    if len(fit.dataset.y) > _MOST_REFITTED_ROWS:
        return is_real & (then > _RISE**2 * now)
    is_clear = is_real & (then > _DOUBTFUL[1] ** 2 * now) & (now > 0)
    if is_clear.any() or not (is_real & (then > _DOUBTFUL[0] ** 2 * now)).any():
        return is_clear
    other = fit.varied(None, fit.spec.n_quadrature, ROUGH_TOLERANCE)
    covariances = other.design.estimates(other.solution).random_covariances
    then = np.concatenate([covariance[0].diagonal() for covariance in covariances])
    return is_real & (then > _RISE**2 * now) & other.solution.converged[0]


def _level_errors(factor: FittedFactor, covariance: Array, dispersion: float) -> Array:
    """Return each effect's sampling variance in a level of typical weight."""
    information = np.einsum("gjj->gj", factor.information) / dispersion + 1e-100
    variances = factor.standardized(covariance).diagonal()
    weights = information / (1.0 + variances * information)
    errors = weights.sum(axis=0) / (weights * weights).sum(axis=0) - variances
    return factor.to_effects**2 @ np.maximum(errors, 0.0)
