"""Whether quantiles of true means suffer from holding the parameters fixed."""

import numpy as np
from scipy.special import ndtri, stdtr

from skglmmboot._messages import warn
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.prediction.new_rows import NewRows
from skglmmboot._typing import Array
from skglmmboot.exceptions import HeldParametersWarning

# The estimated coverage of 95% limits under which they warn. The estimate is a little
# optimistic, so this warns of designs that cover under 92% in the calibration study.
_LEAST_COVERAGE = 0.935


def expected_coverage(
    model: FittedModel, rows: NewRows, variances: list[Array]
) -> Array:
    """Estimate how often each row's 95% limits hold its true logit.

    ``variances`` has each factor's part of the logit's posterior variance, which sum to
    g₁. By Prasad and Rao (1990), the squared error is about g₁ + g₂ + 2 g₃. The
    coefficients add g₂ = d'C d, where d is the logit's gradient in them. An estimated
    variance σ² adds g₃. For K levels of reliability B, σ² has Satterthwaite's K B²
    degrees of freedom. With u the share of the prior variance that is left in a row,

        g₃ = 2 g₁ (1 - u) u / (K B²),    ν = K B² / u²    for g₁ itself,

    and the coverage is that of ±1.96 √(g₁ / error) under Student's t on ν.
    """
    parts = rows.linear_predictor(model).random
    held, error, doubt = np.zeros((3, len(rows.offset)))
    for part, variance in zip(parts, variances, strict=True):
        prior = part.covariance.diagonal()
        left = part.factor.sds**2 / np.where(prior > 0, prior, np.inf)
        dof = (((1.0 - left) * (prior > 0)) ** 2).sum(axis=0).min()
        # As in a Wishart matrix, each of w correlated effects has (w + 1) / 2 entries.
        dof = max(2.0 * dof / (max(part.factor.blocks) + 1.0), 1.0)
        share = np.minimum(variance / np.maximum(part.prior_variance, 1e-300), 1.0)
        held += variance
        error += variance * (1.0 + 4.0 * (1.0 - share) * share / dof)
        doubt += (variance * share) ** 2 / dof
    error += np.maximum(rows.term_variance(model, parts), 1e-300)
    dof = np.clip(held**2 / np.maximum(doubt, 1e-300), 1.0, 1e6)
    return 2.0 * stdtr(dof, ndtri(0.975) * np.sqrt(held / error)) - 1.0


def warn_if_low(model: FittedModel, coverage: Array) -> None:
    """Warn if the rows' mean ``expected_coverage`` is well under 95%."""
    coverage = coverage[~np.isnan(coverage)]
    if not len(coverage) or coverage.mean() >= _LEAST_COVERAGE:
        return
    remedy = "Call an inference's predict_interval, which allows for it"
    if model.boosting:
        remedy = (
            "Only predict_interval allows for it, in an inference around a "
            "FractionalLogitMixedRegressor"
        )
    warn(
        HeldParametersWarning,
        'Quantiles with of="mean" treat the fitted coefficients and variances as '
        "exact. For these rows the uncertainty in those estimates matters, so the "
        f"quantiles are too close together. {remedy}.",
    )
