"""Predictions of the training rows that do not profit from each row's own outcome."""

import numpy as np
from scipy.special import logit

from skglmmboot._model.factors import solves_equations
from skglmmboot._model.integral import logistic_normal
from skglmmboot._model.new_rows import NewRows
from skglmmboot._model.record import FittedModel
from skglmmboot._typing import Array


def leave_one_out(
    model: FittedModel, rows: NewRows, y: Array, fitted: Array, weights: Array
) -> Array | None:
    """Take each row out of its levels' effects; None unless the fit saw these rows.

    ``y`` and ``fitted`` are in the outcome's units, and so is the result.
    """
    if not model.factors or any((levels < 0).any() for levels in rows.levels):
        return None
    lower, span = model.bounds[0], model.bounds[1] - model.bounds[0]
    mean = np.clip((fitted - lower) / span, 1e-12, 1.0 - 1e-12)
    residuals = weights * ((y - lower) / span - mean)
    information = weights * mean * (1.0 - mean) / model.dispersion
    variance, n_matching = np.zeros(len(y)), 0
    for factor, levels, covariance in zip(
        model.factors, rows.levels, model.covariances, strict=True
    ):
        z = factor.columns(rows.features) @ factor.to_effects
        n_matching += solves_equations(factor, levels, z[:, 0] * residuals)
        posterior = factor.posterior(covariance, model.dispersion)
        with_row = np.einsum("ni,nij,nj->n", z, posterior[levels], z)
        variance += with_row / np.maximum(1.0 - information * with_row, 1e-6)
    if n_matching < len(model.factors):
        return None
    centre = logit(mean) - variance * residuals / model.dispersion
    return (
        lower
        + span * logistic_normal(centre[:, None], variance[:, None], 0, 1e-6)[0][:, 0]
    )
