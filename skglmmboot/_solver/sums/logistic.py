"""The logistic mean and its derivatives, row by row.

With ``mu = expit(eta)``, the derivatives of ``w mu`` in eta are called the
*variance* and the *skewness*, after the Bernoulli cumulants that they are.
"""

import numpy as np
from scipy.special import expit

from skglmmboot._typing import Array


def to_inverse_mean(negative_predictor: Array) -> Array:
    """Turn ``-eta`` into ``1 / mu`` in place."""
    np.exp(negative_predictor, out=negative_predictor)
    negative_predictor += 1.0
    return negative_predictor


def losses_and_means(first: Array, second: Array) -> tuple[Array, Array]:
    """Return ``log(1 / mu)`` and mu where two arrays broadcast to ``-eta``."""
    if max(first.max(), second.max()) > 0.45 * np.log(np.finfo(first.dtype).max):
        return np.logaddexp(0.0, first + second), expit(-first - second)
    inverse_mean = np.exp(first) * np.exp(second)
    inverse_mean += 1.0
    return np.log(inverse_mean), np.reciprocal(inverse_mean, out=inverse_mean)


def variance(fitted: Array, inverse_mean: Array) -> Array:
    """Return ``v = w mu (1 - mu)``, from ``fitted = w mu``."""
    result = fitted / inverse_mean
    return np.subtract(fitted, result, out=result)


def skewness(variance: Array, inverse_mean: Array) -> Array:
    """Return ``s = v (1 - 2 mu)``."""
    result = variance / inverse_mean
    result *= -2.0
    result += variance
    return result


def from_powers(powers: Array) -> Array:
    """Turn sums of mu, mu^2 and mu^3 into fitted, variance and skewness, in place."""
    first, second, third = powers
    third -= second
    np.subtract(first, second, out=second)
    third += third
    third += second
    return powers


def curvature_terms(weights: Array, half_leverage: Array, adjoint: Array) -> Array:
    """Return the quadratic in mu that multiplies mu (1 - mu), highest power first."""
    terms = np.empty((3, *adjoint.shape))
    np.multiply(half_leverage, 6.0, out=terms[0])
    np.subtract(2.0 * adjoint, terms[0], out=terms[1])
    np.subtract(1.0 + half_leverage, adjoint, out=terms[2])
    terms *= weights
    return terms


def curvature(inverse_mean: Array, terms: Array) -> Array:
    """Return ``variance + half_leverage * skewness' - adjoint * skewness``."""
    mean = 1.0 / inverse_mean
    result = mean * terms[0]
    result += terms[1]
    result *= mean
    result += terms[2]
    result *= mean
    result *= np.subtract(1.0, mean, out=mean)
    return result
