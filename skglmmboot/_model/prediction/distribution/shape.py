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

_WIDEST = 6.0
_LEAST_RATIO, _MOST_RATIO = 1e-10, 0.99


class Shape(NamedTuple):
    noise_model: NoiseModel
    row_variance: float  # counts' excess noise, as an effect of each row on its logit
    on_bounds: Array

    def family(self, weights: Array) -> OutcomeFamily:
        own = self.noise_model
        if not own.trials:
            return Shares(_ratio(own, weights[:, None]), self.on_bounds)
        trials = np.maximum(np.rint(own.trials * weights), 1.0)[:, None]
        share = 1.0 if own.floor else own.per_weight * own.trials
        return Counts(trials, np.maximum(np.rint(share * trials), 1.0), share == 1)


def _ratio(noise_model: NoiseModel, weights: Array) -> Array:
    return np.clip(
        noise_model.per_weight / weights + noise_model.floor, _LEAST_RATIO, _MOST_RATIO
    )


def find_shape(noise_model: NoiseModel) -> Shape:
    none = np.array([[-np.inf, 0.0]] * 2)
    if noise_model.logits is None:
        return Shape(noise_model, 0.0, none)
    if noise_model.trials:
        return Shape(
            noise_model,
            _row_variance(expit(noise_model.logits), noise_model.floor),
            none,
        )
    return Shape(noise_model, 0.0, _on_bounds(noise_model, noise_model.logits, none))


def _row_variance(means: Array, floor: float) -> float:
    def gap(sd: float) -> float:
        variance = np.full(len(means), sd * sd)
        left = logistic_normal(centre_for_mean(means, variance), variance, 1, 1e-8)[1]
        return 1.0 - left.sum() / (means @ (1.0 - means)) - floor

    if gap(0.0) >= 0:
        return 0.0
    return _WIDEST**2 if gap(_WIDEST) < 0 else brentq(gap, 0.0, _WIDEST, xtol=1e-4) ** 2


def _on_bounds(noise_model: NoiseModel, fitted: Array, none: Array) -> Array:
    """Match each bound's share of the rows; and, if that allows, where they lie."""
    nodes, chances = hermegauss(5)
    logits = fitted[:, None] + np.sqrt(noise_model.uncertainty) * nodes
    chances = chances / chances.sum() / len(fitted)
    ratio, middle = _ratio(noise_model, np.array([[noise_model.weight]])), fitted.mean()
    used = np.flatnonzero(noise_model.bound_shares)

    def written(params: Array) -> Array:
        (first, slope), whole = params.reshape(2, -1), none.copy()
        whole[used] = np.column_stack([first - slope * middle, slope])
        return whole

    def gaps(params: Array) -> Array:
        masses, found = Shares(ratio, written(params)).parts(logits), []
        for bound in used:
            mass = masses[bound] * chances + 1e-300
            found.append(30.0 * np.log(mass.sum() / noise_model.bound_shares[bound]))
            found.append(
                (mass * logits).sum() / mass.sum() - noise_model.bound_logits[bound]
            )
        return np.r_[found, 0.05 * params]

    return written(least_squares(gaps, np.zeros(2 * len(used))).x)
