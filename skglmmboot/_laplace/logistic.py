"""The logistic mean and its derivatives, row by row.

With ``mu = expit(eta)``, the derivatives of ``w mu`` in eta are called the
*variance* and the *skewness*, after the Bernoulli cumulants that they are.
"""

import numpy as np

from skglmmboot._typing import Array


def to_inverse_mean(negative_predictor: Array) -> Array:
    """Turn ``-eta`` into ``1 / mu`` in place."""
    np.exp(negative_predictor, out=negative_predictor)
    negative_predictor += 1.0
    return negative_predictor


def variance(fitted: Array, inverse_mean: Array, out: Array | None = None) -> Array:
    out = np.divide(fitted, inverse_mean, out=out)
    return np.subtract(fitted, out, out=out)


def skewness(variance: Array, inverse_mean: Array, out: Array | None = None) -> Array:
    out = np.divide(variance, inverse_mean, out=out)
    out *= -2.0
    out += variance
    return out


def curvature(
    weights: Array, inverse_mean: Array, half_leverage: Array, adjoint: Array
) -> Array:
    """Return ``variance + half_leverage * skewness' - adjoint * skewness``."""
    mean = 1.0 / inverse_mean
    unit_variance = variance(mean, inverse_mean)
    result = unit_variance * (-6.0 * half_leverage)
    result += 1.0 + half_leverage - adjoint
    mean *= 2.0 * adjoint
    result += mean
    result *= unit_variance
    result *= weights
    return result
