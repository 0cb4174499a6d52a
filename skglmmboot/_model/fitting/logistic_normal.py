"""Expectations of the logistic function and its derivatives under a normal."""

import numpy as np
from scipy.special import expit, logit, ndtr

from skglmmboot._typing import Array

# Beyond this SD the normal is the smoother of the two densities, and the rule over
# the logistic takes over, whose nodes do not grow in number with the SD.
_WIDE = 6.0
# An array of this many means, times the nodes, still fits in the cache.
_SMALL = 500


def logistic_normal(
    mean: Array, variance: Array | None, order: int, error: float
) -> list[Array]:
    """Return the logistic-normal integral E[expit(η)], for η ~ N(mean, variance).

    The list goes on with its first ``order`` derivatives in the mean, two at most:
    E[μ (1 - μ)] and E[μ (1 - μ) (1 - 2μ)]. ``error`` is the absolute error aimed at.

    The trapezoid rule converges geometrically here, at a known rate, so its step
    can be set from the SD. Gauss-Hermite nodes would have to grow with its square.
    """
    if variance is None or not variance.any():
        return _without_variance(mean, order)
    sd = np.sqrt(np.maximum(variance, 0.0))
    log_accuracy = -np.log(error)
    wide = sd > _WIDE
    if not wide.any():
        return _over_normal(mean, sd, order, log_accuracy)
    moments = _over_normal(mean, np.where(wide, 0.0, sd), order, log_accuracy)
    wide, sd = np.broadcast_to(wide, mean.shape), np.broadcast_to(sd, mean.shape)
    wide_moments = _over_logistic(mean[wide], sd[wide], log_accuracy)
    for moment, exact in zip(moments, wide_moments, strict=False):
        moment[wide] = exact
    return moments


def _without_variance(mean: Array, order: int) -> list[Array]:
    """Return expit and its derivatives, in place, which is quicker than SciPy's."""
    mu = np.negative(mean, dtype=float)
    np.exp(np.minimum(mu, 600.0, out=mu), out=mu)
    mu += 1.0
    moments = [np.reciprocal(mu, out=mu)]
    if order > 0:
        moments.append(mu - mu * mu)
    if order > 1:
        moments.append(moments[1] * (1.0 - 2.0 * mu))
    return moments


def _over_normal(
    mean: Array, sd: Array, order: int, log_accuracy: float
) -> list[Array]:
    """Integrate over the standard normal by the trapezoid rule.

    For an integrand analytic within d of the real line, a step h leaves an error
    of about exp(d² / 2 - 2π d / h). The step makes that exp(-log_accuracy - order).
    """
    nodes = np.zeros(1)
    if largest := np.nanmax(sd, initial=0.0):
        reach = np.sqrt(2.0 * log_accuracy)
        # The integrand's poles lie pi / sd from the real line.
        strip = min(np.pi / largest, reach)
        step = 2.0 * np.pi * strip / (log_accuracy + order + 0.5 * strip**2)
        half = int(reach / step + 0.5)
        nodes = step * np.arange(-half, half + 1)
    weights = np.exp(-0.5 * nodes**2)
    weights /= weights.sum()

    odds_against = np.exp(np.minimum(-mean, 600.0))
    powers = [np.zeros(mean.shape) for _ in range(order + 1)]
    # Small arrays take all the nodes at once, since calling NumPy is their whole cost.
    size = len(nodes) if mean.size <= _SMALL else 1
    nodes, weights = (v.reshape(-1, size, *[1] * mean.ndim) for v in (nodes, weights))
    inverse, term = np.empty((2, size, *mean.shape))
    for node, weight in zip(nodes, weights, strict=True):
        np.multiply(odds_against, np.exp(sd * node), out=inverse)
        inverse += 1.0
        np.divide(weight, inverse, out=term)
        for power, total in enumerate(powers):
            if power:
                term /= inverse
            total += term.sum(axis=0) if size > 1 else term[0]
    # The derivatives of mu are mu - mu^2 and mu - 3 mu^2 + 2 mu^3.
    if order > 1:
        powers[2] = powers[0] - 3.0 * powers[1] + 2.0 * powers[2]
    if order > 0:
        powers[1] = powers[0] - powers[1]
    return powers


def _over_logistic(mean: Array, sd: Array, log_accuracy: float) -> list[Array]:
    """Integrate over a standard logistic variable L, by the trapezoid rule.

    It uses E[expit(η)] = P(L < η) = E[Φ((mean - L) / sd)], and gives two derivatives.
    """
    step = 2.0 * np.pi**2 / (log_accuracy + 4.0)
    half = int(log_accuracy / step) + 1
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
    """Solve E[expit(η)] = mean for the centre m of η ~ N(m, variance).

    It takes eight Newton steps on logit E[expit(η)], which is nearly linear in m.
    """
    mean = np.clip(mean, 1e-200, 1.0 - 1e-12)
    centre = target = logit(mean)
    for _ in range(8):
        reached, slope = logistic_normal(centre, variance, 1, 1e-8)
        reached = np.clip(reached, 1e-300, 1.0 - 1e-14)
        gain = np.clip(
            reached * (1.0 - reached) / np.maximum(slope, 1e-300), 1.0, 1.0 + variance
        )
        centre = centre + (target - logit(reached)) * gain
    return centre
