"""Estimates of the dispersion phi in ``Var(y) = phi mu (1 - mu) / w``."""

import numpy as np

from skglmmboot._laplace.objective import Point
from skglmmboot._laplace.operators import member_dot
from skglmmboot._typing import Array

# Relative to the mean weight. Data without noise would send the estimate to zero.
_FLOOR = 1e-8


def residual_dof(point: Point) -> Array:
    used = point.random_dof + point.batch.problem.n_terms
    return np.maximum(point.batch.n_rows - used, 1.0)


def pearson_dispersion(point: Point) -> Array:
    """Return the Pearson statistic over the residual degrees of freedom."""
    mean = 1.0 / point.modes.inverse_mean
    squares = (point.batch.problem.y - mean) ** 2
    squares /= np.maximum(mean * (1.0 - mean), np.finfo(float).eps)
    return member_dot(point.batch.weights, squares) / residual_dof(point)


def estimate_dispersion(point: Point) -> Array:
    """Return the dispersion that the residuals at this point suggest."""
    problem = point.batch.problem
    if problem.structure.tiers or problem.is_binary:
        estimate = _bounded_dispersion(point)
    else:
        estimate = pearson_dispersion(point)
    return np.maximum(estimate, _FLOOR * problem.mean_weight)


def _bounded_dispersion(point: Point) -> Array:
    """Estimate phi without dividing by fitted variances.

    For any y with mean mu, ``E[y (1 - y)] + E[(y - mu)^2] = mu (1 - mu)``. Using
    the left side as the denominator keeps phi at most 1, and exactly 1 for binary
    y, however much the random effects overfit. A ratio of sums also stays stable
    where mu nears 0 or 1, as a sum of ratios does not.
    """
    batch, modes = point.batch, point.modes
    problem, copies = batch.problem, batch.copies.rows
    squares = 1.0 / modes.inverse_mean
    squares -= problem.y
    squares *= squares
    weighted = member_dot(batch.weights, squares)
    if problem.has_equal_weights:
        unweighted = weighted / problem.mean_weight
    else:
        unweighted = member_dot(copies, squares)

    # Residuals understate errors by the share that the fitted effects absorb.
    absorbed = np.divide(modes.variance, batch.weights + 1e-300, out=squares)
    total = member_dot(copies, absorbed)
    absorbed *= point.half_leverage
    share = 2.0 * point.precision * member_dot(modes.variance, absorbed) / total
    dof = residual_dof(point)
    inflation = (dof + problem.n_terms) / dof / np.maximum(1.0 - share, 1e-6)
    spread = (problem.y * (1.0 - problem.y)).ravel() @ copies[:, 0]
    return weighted / (spread / inflation + unweighted)
