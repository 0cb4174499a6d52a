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

# Warn if estimating the dispersion would multiply an SD by this much, which is to say
# that it is shrunk by a quarter. A judgement.
_RISE = 4.0 / 3.0
# Between these, the moment estimate of that factor is too rough, and a refit decides. A
# wider range costs more refits.
_DOUBTFUL = (1.18, 1.45)
# An SD of zero warns if the Pearson dispersion is under this share of the assumed one.
# A round value; nearer 1, more SDs that are truly zero would warn.
_UNDERDISPERSED = 0.75
# A variance counts only if it would be this many standard errors above zero.
_LEAST_Z = 3.0
# With more rows than this, that refit would cost more than a borderline case is worth.
_MOST_REFITTED_ROWS = 100_000


def diagnose_fixed_dispersion(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    """Warn if y is underdispersed, and an SD is zero or shrunk as a result.

    The Pearson dispersion over the assumed one must be under 1 - 2 √(2 / n), which is
    two standard errors of χ² / n below 1. Counts that may be binomial never warn.
    """
    if fit.spec.dispersion is None or fit.design.problem.is_binary:
        return
    pearson = fit.solution.pearson_dispersion[0]
    ratio = pearson / model.dispersion
    # Without any noise there is no dispersion to estimate.
    has_noise = pearson > 1e-8 * fit.design.problem.null_dispersion
    if not (has_noise and ratio < 1.0 - 2.0 * np.sqrt(2.0 / len(fit.dataset.y))):
        return
    if may_be_binomial(fit):
        return
    names, is_used = [], []
    for factor in model.factors:
        names += [f"{effect} of {factor.name}" for effect in factor.effect_names]
        is_used += list(factor.to_effects.diagonal() != 0)
    variances = np.concatenate([c.diagonal() for c in model.covariances])
    cause = "is estimated at zero"
    shrunk = (variances == 0) & is_used & (ratio < _UNDERDISPERSED)
    if not shrunk.any():
        cause = "is shrunk by a quarter or more"
        shrunk = _is_shrunk(model, fit, variances, ratio)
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


def _is_shrunk(model: FittedModel, fit: Fit, variances: Array, ratio: float) -> Array:
    """Mark effects whose SD would be ``_RISE`` times larger with a free dispersion φ.

    By the method of moments, the levels' unshrunken effects have variance τ² + v, where
    the sampling variance v is proportional to φ. If φ is truly ``ratio`` times the
    assumed one, τ² should be τ² + (1 - ratio) v. If that leaves only borderline
    effects, and the data are not large, a refit with φ estimated decides.
    """
    pairs = zip(model.factors, model.covariances, strict=True)
    sampling = np.concatenate(
        [_sampling_variances(*pair, model.dispersion) for pair in pairs]
    )
    corrected = variances + (1.0 - ratio) * sampling
    # If a variance is truly zero, its estimate has standard error √(2 / levels) v.
    n_levels = np.array([len(f.effects) for f in model.factors for _ in f.effect_names])
    is_real = corrected > _LEAST_Z * np.sqrt(2.0 / n_levels) * ratio * sampling
    if len(fit.dataset.y) > _MOST_REFITTED_ROWS:
        return is_real & (corrected > _RISE**2 * variances)
    is_clear = is_real & (corrected > _DOUBTFUL[1] ** 2 * variances) & (variances > 0)
    is_possible = is_real & (corrected > _DOUBTFUL[0] ** 2 * variances)
    if is_clear.any() or not is_possible.any():
        return is_clear
    refit = fit.varied(None, fit.spec.n_quadrature, ROUGH_TOLERANCE)
    covariances = refit.design.estimates(refit.solution).random_covariances
    corrected = np.concatenate([covariance[0].diagonal() for covariance in covariances])
    return is_real & (corrected > _RISE**2 * variances) & refit.solution.converged[0]


def _sampling_variances(
    factor: FittedFactor, covariance: Array, dispersion: float
) -> Array:
    """Return each effect's sampling variance in a typical level, on the user's scale.

    With a level's information I and the effect's variance τ², the level has weight
    a = 1 / (τ² + 1 / I). The result is Σ a / Σ a² - τ², the mean of 1 / I under
    weights a².
    """
    information = np.einsum("gjj->gj", factor.information) / dispersion + 1e-100
    variances = factor.standardized(covariance).diagonal()
    weights = information / (1.0 + variances * information)
    errors = weights.sum(axis=0) / (weights * weights).sum(axis=0) - variances
    return factor.to_effects**2 @ np.maximum(errors, 0.0)
