"""Pearson's estimate of the dispersion, as ``pearson_dispersion_`` reports it."""

import numpy as np

from skglmmboot._model.fitting.fit import Fit


def pearson_dispersion(fit: Fit) -> float:
    """Return Σ w (y - μ)² / (μ (1 - μ)) over n - tr H, for the hat matrix H.

    n counts each row as often as it is repeated. The solver's own value gives each term
    a whole degree of freedom, on top of the random effects'. But a term takes over part
    of what those effects would fit: tr(U C U') in all, where C is the terms' covariance
    and U holds the slopes of the standardized modes in the terms.

    A random effect per row adapts to any noise, so that the ratio says nothing: NaN.
    """
    solution, n_terms = fit.solution, fit.design.problem.n_terms
    if fit.outcome.has_row_effects:
        return np.nan
    dof = solution.residual_dof[0]
    statistic = solution.pearson_dispersion[0] * max(dof, 1.0)
    root = fit.covariance_root[:n_terms]
    slopes = solution.mode_slopes[0, :, :n_terms]
    shared = min(((slopes.T @ slopes) @ root * root).sum(), n_terms)
    repeated = fit.outcome.copies.sum() - len(fit.outcome.y)
    return float(statistic / max(dof + shared + repeated, 1.0))
