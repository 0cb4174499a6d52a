"""Shape a family to the training rows' noise, and to their mass on the bounds."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.optimize import brentq, least_squares
from scipy.special import expit

from skglmmboot._model.fitting.logistic_normal import centre_for_mean, logistic_normal
from skglmmboot._model.noise.noise_model import NoiseModel
from skglmmboot._model.prediction.distribution.families import (
    Counts,
    OutcomeFamily,
    Shares,
)
from skglmmboot._typing import Array

# The largest SD of a row's effect, in logits: a round value, at which most true means
# are near 0 or 1.
_LARGEST_ROW_SD = 6.0
# A beta's precision is 1 / ratio - 1, which these keep finite and positive.
_LEAST_RATIO, _MOST_RATIO = 1e-10, 0.99


class Shape(NamedTuple):
    """What decides an outcome's distribution, besides its true mean and its weight."""

    noise_model: NoiseModel
    row_variance: float  # counts' excess noise, as an effect of each row on its logit
    on_bounds: Array  # as in ``Shares``

    def family(self, weights: Array) -> OutcomeFamily:
        """Return the outcomes' distribution given their means, for these weights."""
        noise = self.noise_model
        if not noise.trials:
            return Shares(_ratio(noise, weights[:, None]), self.on_bounds)
        trials = np.maximum(np.rint(noise.trials * weights), 1.0)[:, None]
        share = 1.0 if noise.floor else noise.per_weight * noise.trials
        return Counts(trials, np.maximum(np.rint(share * trials), 1.0), share == 1)


def _ratio(noise_model: NoiseModel, weights: Array) -> Array:
    """Return Var(y | μ) / (μ (1 - μ))."""
    return np.clip(
        noise_model.per_weight / weights + noise_model.floor, _LEAST_RATIO, _MOST_RATIO
    )


def find_shape(noise_model: NoiseModel) -> Shape:
    """Match a row effect to overdispersed counts, or the bounds' masses to shares."""
    no_mass = np.array([[-np.inf, 0.0]] * 2)
    if noise_model.logits is None:
        return Shape(noise_model, 0.0, no_mass)
    if noise_model.trials:
        return Shape(
            noise_model,
            _row_variance(expit(noise_model.logits), noise_model.floor),
            no_mass,
        )
    return Shape(noise_model, 0.0, _on_bounds(noise_model, noise_model.logits, no_mass))


def _row_variance(means: Array, floor: float) -> float:
    """Return the variance of a row effect with the intraclass correlation ``floor``.

    It matches a logit-normal binomial to the beta-binomial's variance. With each logit
    normal, and centred so that E[μ] is that row's entry m of ``means``, it solves

        1 - Σ E[μ (1 - μ)] / Σ m (1 - m) = floor.
    """

    def gap(sd: float) -> float:
        variance = np.full(len(means), sd * sd)
        within = logistic_normal(centre_for_mean(means, variance), variance, 1, 1e-8)[1]
        return 1.0 - within.sum() / (means @ (1.0 - means)) - floor

    if gap(0.0) >= 0:
        return 0.0
    if gap(_LARGEST_ROW_SD) < 0:
        return _LARGEST_ROW_SD**2
    return brentq(gap, 0.0, _LARGEST_ROW_SD, xtol=1e-4) ** 2


def _on_bounds(noise_model: NoiseModel, fitted: Array, no_mass: Array) -> Array:
    """Fit ``Shares.on_bounds`` by matching moments, in penalised least squares.

    For each bound that holds training rows, the misfits are the log ratio of predicted
    to observed shares of rows there, and the difference in those rows' mean logit. The
    first has weight 30, so it is all but exact. The parameters themselves enter with
    weight 0.05, as a ridge. Both weights are judgements. Predictions average over the
    ``fitted`` logits, and over their uncertainty by Gauss-Hermite quadrature.
    """
    nodes, node_weights = hermegauss(5)
    logits = fitted[:, None] + np.sqrt(noise_model.uncertainty) * nodes
    node_weights = node_weights / node_weights.sum() / len(fitted)
    ratio = _ratio(noise_model, np.array([[noise_model.weight]]))
    middle = fitted.mean()
    used = np.flatnonzero(noise_model.bound_shares)

    def to_on_bounds(params: Array) -> Array:
        intercept, slope = params.reshape(2, -1)
        on_bounds = no_mass.copy()
        on_bounds[used] = np.column_stack([intercept - slope * middle, slope])
        return on_bounds

    def gaps(params: Array) -> Array:
        masses = Shares(ratio, to_on_bounds(params)).parts(logits)
        misfits = []
        for bound in used:
            mass = masses[bound] * node_weights + 1e-300
            misfits.append(30.0 * np.log(mass.sum() / noise_model.bound_shares[bound]))
            misfits.append(
                (mass * logits).sum() / mass.sum() - noise_model.bound_logits[bound]
            )
        return np.r_[misfits, 0.05 * params]

    return to_on_bounds(least_squares(gaps, np.zeros(2 * len(used))).x)
