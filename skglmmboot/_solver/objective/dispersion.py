"""Estimates of the dispersion phi in ``Var(y) = phi mu (1 - mu) / w``."""

import numpy as np

from skglmmboot._solver.objective.laplace import Point
from skglmmboot._solver.sums.rows import RowSweep
from skglmmboot._typing import Array

# Relative to the null dispersion. Data without noise would send the estimate to zero.
_FLOOR = 1e-8


def _residual_dof(point: Point) -> Array:
    used = point.random_dof + point.batch.rank
    return np.maximum(point.batch.n_rows - used, 1.0)


def pearson_dispersion(point: Point) -> Array:
    """Return the Pearson statistic over the residual degrees of freedom."""
    # Cells serve only resamples with random effects, which never ask for this.
    assert isinstance(point.modes.fields, RowSweep)
    return point.modes.fields.pearson() / _residual_dof(point)


def estimate_dispersion(point: Point) -> Array:
    """Return the dispersion that the residuals at this point suggest."""
    problem = point.batch.problem
    if problem.structure.chain or problem.is_binary:
        estimate = _bounded_dispersion(point)
    else:
        estimate = pearson_dispersion(point)
    return np.maximum(estimate, _FLOOR * problem.null_dispersion)


def _bounded_dispersion(point: Point) -> Array:
    """Estimate phi by moments, without dividing by fitted variances.

        phi = Σ w e² / Σ (y (1 - y) + e²)

    Here e² is (y - mu)² over the share of it that the fitted terms do not absorb.

    For any y with mean mu, ``E[y (1 - y)] + E[(y - mu)^2] = mu (1 - mu)``. Using the
    left side as the denominator keeps phi at most 1, and exactly 1 for binary y,
    however much the random effects overfit. A ratio of sums also stays stable where mu
    nears 0 or 1, as a sum of ratios does not.
    """
    sums = point.modes.fields.residual_sums(point.half_leverage)
    # Residuals understate errors by the share that the fitted terms absorb.
    absorbed = 2.0 * point.precision * sums.absorbed / sums.variance
    dof = _residual_dof(point)
    left = np.maximum(1.0 - absorbed, 1e-6) * dof / (dof + point.batch.rank)
    return sums.weighted_squares / (point.batch.spread * left + sums.squares)
