"""Wald inference from the fit on all the data: its checks, REML and warnings."""

from collections.abc import Iterator

import numpy as np

from skglmmboot import exceptions
from skglmmboot._inference.delta import DeltaResult
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._inference.random_sds import covariance_uncertainties
from skglmmboot._inference.wald.reml import Estimate, Restricted
from skglmmboot._inference.wald.wald import RemlVariance, Wald
from skglmmboot._inference.working_model import WorkingModel
from skglmmboot._messages import listed
from skglmmboot._model.fitting.fit import Fit

# A round share of y's variance, below which the noise is lost to rounding.
_LEAST_NOISE = 1e-8
# Warn if Pearson's dispersion is this many times the fit's. A round value.
_MOST_PEARSON_RATIO = 2.0


def run_wald(full: FullFit) -> DeltaResult:
    """Estimate the working model's variances by REML, or refuse an unsuitable fit."""
    if (
        full.model
        and full.dataset.factors
        and not (full.model.factors or full.working_fit)
    ):
        raise ValueError(
            "The labels did not reach the regressor, so its model lacks the random "
            "effects that WaldInference would trust. Let it request groups."
        )
    if not (fit := full.working_fit):
        raise ValueError(
            "WaldInference trusts the model of a FractionalLogitMixedRegressor, and "
            f"cannot read that of a {type(full.last_step).__name__}. Use "
            "JackknifeInference or BootstrapInference, which refit any estimator."
        )
    if fit.spec.dispersion is None and _lacks_noise(fit):
        raise ValueError(
            "The model fits every row exactly, so no noise is left to test against. If "
            "one measurement was copied to several rows, keep one row of each, and "
            "drop that unit's random effect. For binomial counts, set dispersion=1."
        )
    working = WorkingModel(fit)
    restricted = Restricted(working)
    if restricted.residual_dof < 1:
        raise ValueError(
            "The model has a term for every row, which leaves nothing to estimate the "
            "dispersion from. Drop a term; or, for binomial counts, set dispersion=1."
        )
    estimate = restricted.maximize()
    variance = RemlVariance.of(working, estimate)
    doubts = list(_diagnose(working, estimate))
    if len(untested := full.terms.names[variance.lost_terms & full.has_estimate]):
        doubts.append(
            exceptions.LostTermWarning(
                f"No interval or test for {listed(untested)}: {Wald.why_lost}."
            )
        )
    return DeltaResult(full, variance, covariance_uncertainties(working, {}), doubts)


def _lacks_noise(fit: Fit) -> bool:
    """Tell whether y is constant, or is fitted exactly up to rounding."""
    problem = fit.design.problem
    y, weights = problem.rows.y.ravel(), problem.rows.weights.ravel()
    # An effect of each row takes the noise's place.
    if problem.is_binary or fit.outcome.has_row_effects:
        return False
    total_squares = weights @ (y - problem.mean) ** 2
    return not np.ptp(y) or weights @ (y - fit.mean) ** 2 < _LEAST_NOISE * total_squares


def _diagnose(working: WorkingModel, estimate: Estimate) -> Iterator[Warning]:
    """Warn of outliers that inflate the errors, and of variances that are in doubt."""
    fit = working.fit
    if working.pearson_shortfall * _MOST_PEARSON_RATIO < 1.0:
        yield exceptions.IntervalWarning(
            "Some rows lie far from a predicted value that is close to a bound. They "
            "raise WaldInference's estimate of the noise to over "
            f"{_MOST_PEARSON_RATIO:g} times the regressor's, so its intervals may be "
            "far too wide. Find those rows with ResidualDisplay, or use "
            "JackknifeInference."
        )
    if not estimate.is_converged:
        yield exceptions.CovarianceWarning(
            "The estimation of the variances by restricted maximum likelihood (REML) "
            "did not converge, so the standard errors and degrees of freedom are only "
            "approximate. Remove a random effect, or use JackknifeInference."
        )
    ignored = [factor.name for factor in fit.dataset.factors[len(fit.spec.random) :]]
    if ignored:
        yield exceptions.UnresampledFactorWarning(
            f"The model has no random effect of {listed(ignored)}, so WaldInference "
            "ignores those clusters, and its intervals may be far too narrow. Add the "
            "effect, or use JackknifeInference."
        )
