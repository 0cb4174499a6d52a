"""Expectations of the logistic function and its derivatives under a normal."""

import numpy as np
from scipy.special import expit, logit, ndtr

from skglmmboot._typing import Array

# Beyond this SD the normal is the smoother of the two densities.
_WIDE = 6.0


def logistic_normal(
    mean: Array, variance: Array | None, order: int, error: float
) -> list[Array]:
    """Return ``E[expit(eta)]`` and its first ``order`` derivatives in the mean.

    The trapezoid rule converges geometrically here, at a known rate, so its step
    can be set from the SD. Gauss-Hermite nodes would have to grow with its square.
    """
    if variance is None or not variance.any():
        variance = np.zeros(1)
    sd = np.sqrt(np.maximum(variance, 0.0))
    digits = -np.log(error)
    wide = sd > _WIDE
    if not wide.any():
        return _over_normal(mean, sd, order, digits)
    moments = _over_normal(mean, np.where(wide, 0.0, sd), order, digits)
    wide, sd = np.broadcast_to(wide, mean.shape), np.broadcast_to(sd, mean.shape)
    for moment, exact in zip(
        moments, _over_logistic(mean[wide], sd[wide], digits), strict=False
    ):
        moment[wide] = exact
    return moments


def _over_normal(mean: Array, sd: Array, order: int, digits: float) -> list[Array]:
    nodes = np.zeros(1)
    if largest := np.nanmax(sd, initial=0.0):
        reach = np.sqrt(2.0 * digits)
        # The integrand's poles lie pi / sd from the real line.
        strip = min(np.pi / largest, reach)
        step = 2.0 * np.pi * strip / (digits + order + 0.5 * strip**2)
        half = int(reach / step + 0.5)
        nodes = step * np.arange(-half, half + 1)
    weights = np.exp(-0.5 * nodes**2)
    weights /= weights.sum()

    odds_against = np.exp(np.minimum(-mean, 600.0))
    powers = [np.zeros(mean.shape) for _ in range(order + 1)]
    for node, weight in zip(nodes, weights, strict=True):
        inverse = odds_against * np.exp(sd * node)
        inverse += 1.0
        term = weight / inverse
        powers[0] += term
        for total in powers[1:]:
            term /= inverse
            total += term
    # The derivatives of mu are mu - mu^2 and mu - 3 mu^2 + 2 mu^3.
    if order > 1:
        powers[2] = powers[0] - 3.0 * powers[1] + 2.0 * powers[2]
    if order > 0:
        powers[1] = powers[0] - powers[1]
    return powers


def _over_logistic(mean: Array, sd: Array, digits: float) -> list[Array]:
    """Use ``E[expit(eta)] = P(L < eta)``, with L a standard logistic variable."""
    step = 2.0 * np.pi**2 / (digits + 4.0)
    half = int(digits / step) + 1
    nodes = step * np.arange(-half, half + 1)
    weights = expit(nodes) * expit(-nodes)
    moments = [np.zeros(mean.shape) for _ in range(3)]
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        score = (mean - node) / sd
        density = weight * np.exp(-0.5 * score**2) / (np.sqrt(2.0 * np.pi) * sd)
        moments[0] += weight * ndtr(score)
        moments[1] += density
        moments[2] -= density * score / sd
    return moments


def centre_for_mean(mean: Array, variance: Array) -> Array:
    """Return the centre of a normal logit with this variance that has this mean."""
    mean = np.clip(mean, 1e-200, 1.0 - 1e-12)
    centre = wanted = logit(mean)
    for _ in range(8):
        found, slope = logistic_normal(centre, variance, 1, 1e-8)
        found = np.clip(found, 1e-300, 1.0 - 1e-14)
        gain = np.clip(
            found * (1.0 - found) / np.maximum(slope, 1e-300), 1.0, 1.0 + variance
        )
        centre = centre + (wanted - logit(found)) * gain
    return centre
