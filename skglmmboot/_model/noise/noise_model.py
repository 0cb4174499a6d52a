"""How the training rows scatter about their means, whatever dispersion was assumed.

A row's residual over ``1 - leverage`` is its error had it been left out. The noise is
what that error's square exceeds the uncertainty of the row's mean by, so that the two
together are as large as a new row's error.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from skglmmboot._model.fitting.fit import Fit
from skglmmboot._model.levels.factors import FittedFactor
from skglmmboot._typing import Array

# Counts are binomial unless they depart from that by so many standard errors.
_MORE, _LESS = 2.0, 3.0
_N_LOGITS = 64


@dataclass(frozen=True)
class NoiseModel:
    """A row's variance is ``mu (1 - mu) (per_weight / weight + floor)``.

    Its fields are fitted state.
    """

    per_weight: float
    floor: float
    trials: float  # in each unit of weight, if y counts successes; else 0
    weight: float  # a typical row's
    # What becomes of a row's own weight: "needed", "optional" or "ignored".
    weighing: str
    # The shares of rows at 0 and at 1, and their mean fitted logits.
    bound_shares: tuple[float, float] = (0.0, 0.0)
    bound_logits: tuple[float, float] = (0.0, 0.0)
    # Quantiles of the fitted logits and the variance about them, where they are needed.
    logits: Array | None = None
    uncertainty: float = 0.0
    # For counts with more noise than the fit assumed, per factor: the share of its
    # variance that is real, and the scale and the power by which its levels' real
    # noise over the assumed follows their information.
    level_noise: Array | None = None
    term_share: float = 0.0  # terms over rows, if the noise was fitted to the rows

    def is_binomial(self, dispersion: float) -> bool:
        """Tell whether the rows are counts with just the noise of this dispersion."""
        is_plain = self.trials and not self.floor
        return bool(is_plain and abs(self.per_weight / dispersion - 1.0) < 1e-6)


def fit_noise_model(
    fit: Fit, factors: list[FittedFactor], covariances: list[Array]
) -> NoiseModel:
    problem, weights = fit.design.problem, fit.dataset.weights
    y, mean, dispersion = problem.rows.y.ravel(), fit.mean, fit.solution.dispersion[0]
    outcome, is_even = fit.outcome, fit.outcome.has_even_weights
    typical = float(len(weights) / (1.0 / weights).sum())
    if outcome.is_bernoulli:
        return NoiseModel(
            1.0, 0.0, 1.0, 1.0, "optional" if is_even and typical == 1 else "ignored"
        )
    variances = np.maximum(mean * (1.0 - mean), 1e-300)
    leverages = _leverages(fit, factors, covariances, weights * variances)
    term_share = problem.n_terms / len(y)
    left = np.maximum(1.0 - leverages - term_share, 0.02)
    squares = (y - mean) ** 2
    excess = squares - variances * dispersion / weights * leverages * left
    expected = variances * left**2
    has_row_effects, trials = outcome.has_row_effects, outcome.trials_per_weight
    weighing = (
        "needed" if outcome.has_trials or (trials and not is_even) else "optional"
    )
    if trials:
        share, floor = (
            (1.0, 0.0)
            if has_row_effects
            else _of_counts(excess, expected, trials * weights)
        )
        if floor:
            floor = _own_floor(floor, trials * weights, trials * dispersion, leverages)
            share = 1.0 - floor
        noise_model = NoiseModel(share / trials, floor, trials, typical, weighing)
        if share != 1:
            noise_model = replace(noise_model, term_share=term_share)
        if not floor:
            return noise_model
        noise = _level_noise(fit, factors, covariances, noise_model)
        return replace(noise_model, logits=_logit_quantiles(mean), level_noise=noise)
    # A wrong fixed dispersion may claim more than all of the error for the means.
    least = 0.25 * (weights @ squares) / (variances @ left)
    per_weight, floor = _of_shares(excess, expected, weights, is_even)
    if has_row_effects or per_weight + floor * typical < least:
        per_weight, floor = dispersion if has_row_effects else least, 0.0
    noise_model = NoiseModel(
        float(per_weight), float(floor), 0.0, typical, weighing, term_share=term_share
    )
    at_zero, at_one = y == 0, y == 1
    if not (at_zero.any() or at_one.any()):
        return noise_model
    logits = _clipped_logits(mean)
    return replace(
        noise_model,
        bound_shares=(float(at_zero.mean()), float(at_one.mean())),
        bound_logits=(
            float(logits @ at_zero / max(at_zero.sum(), 1)),
            float(logits @ at_one / max(at_one.sum(), 1)),
        ),
        logits=_logit_quantiles(mean),
        uncertainty=float(dispersion * leverages.sum() / (weights @ variances)),
    )


def _leverages(
    fit: Fit, factors: list[FittedFactor], covariances: list[Array], information: Array
) -> Array:
    """Share the degrees of freedom of each level among its rows."""
    total = np.zeros(len(information))
    for factor, coded, covariance in zip(
        factors, fit.dataset.factors, covariances, strict=False
    ):
        prior, codes = covariance.diagonal(), coded.grouping.index
        if len(prior) == 1:
            used = (prior - factor.sds[:, 0] ** 2) / np.where(prior > 0, prior, np.inf)
        else:
            # Slopes' own SDs depend on their origins; this trace does not.
            dispersion = fit.solution.dispersion[0]
            posterior = factor.conditional_covariance(covariance, dispersion)
            used = (posterior * factor.information).sum(axis=(1, 2)) / dispersion
        total += (used / np.bincount(codes, information))[codes] * information
    return np.clip(total, 0.0, 0.98)


def _own_floor(floor: float, trials: Array, assumed: float, leverages: Array) -> float:
    """Leave out the part of a row's error that is its levels' other rows' excess."""
    worth = 1.0 - 1.0 / trials
    own = floor * worth * (1.0 - leverages) + (assumed - 1.0) * leverages / trials
    return float(np.clip(own.sum() / worth.sum(), 0.1 * floor, floor))


def _level_noise(
    fit: Fit,
    factors: list[FittedFactor],
    covariances: list[Array],
    noise_model: NoiseModel,
) -> Array:
    """A factor with none inside it takes its levels' excess noise for its spread."""
    weights, dispersion = fit.dataset.weights, fit.solution.dispersion[0]
    information = weights * np.maximum(fit.mean * (1.0 - fit.mean), 1e-100)
    ratios = (noise_model.per_weight + noise_model.floor * weights) / dispersion
    groupings = [coded.grouping for coded in fit.dataset.factors[: len(factors)]]
    found = np.tile([1.0, 1.0, 0.0], (len(factors), 1))
    for index, own in enumerate(groupings):
        prior = factors[index].standardized(covariances[index]).diagonal().mean()
        if not prior > 0 or any(
            g.n_groups > own.n_groups and g.parent_in(own) for g in groupings
        ):
            continue
        totals = np.bincount(own.index, information)
        assumed, ratio = (
            dispersion / totals,
            np.bincount(own.index, information * ratios) / totals,
        )
        # The levels count as they do in the estimate of a variance.
        shares = (prior + assumed) ** -2.0
        excess = np.average(assumed * (ratio - 1.0), weights=shares)
        # Levels with more trials have a larger ratio; those with more rows do not.
        sizes, logs = np.log(prior / assumed), np.log(ratio)
        centred = sizes - sizes.mean()
        power = np.clip(centred @ logs / (centred @ centred + 1e-6), 0.0, 1.0)
        scale = np.exp(np.mean(logs - power * sizes))
        found[index] = np.clip(1.0 - excess / prior, 0.0, 1.0), scale, power
    return found


def _of_counts(excess: Array, expected: Array, trials: Array) -> tuple[float, float]:
    """Return the shares of the binomial variance, and of a Bernoulli's beside it."""
    beyond, worth = excess - expected / trials, 1.0 - 1.0 / trials
    if not worth.any():
        return 1.0, 0.0
    terms = worth * trials * beyond
    if terms.sum() < -_LESS * np.sqrt(len(terms)) * terms.std():
        return max(float(1.0 + terms.sum() / (worth @ expected)), 0.02), 0.0
    floor = 0.01
    for _ in range(4):
        weights = worth / (1.0 / trials + floor) ** 2
        floor = float(
            np.clip(weights @ beyond / (weights @ (worth * expected)), 0.0, 0.9)
        )
    errors = weights * (beyond - floor * worth * expected)
    # Real excess is skewed, and its own spread would hide it.
    chance = min(
        np.sqrt(errors @ errors),
        2.0
        * np.linalg.norm(
            weights * np.sqrt(expected * (expected + 1.0 / trials)) / trials
        ),
    )
    return (1.0 - floor, floor) if weights @ beyond > _MORE * chance else (1.0, 0.0)


def _of_shares(
    excess: Array, expected: Array, weights: Array, is_even: bool
) -> tuple[float, float]:
    """Weights may be precisions or count repeats, so the data judge their worth."""
    if is_even:
        return weights[0] * excess.sum() / expected.sum(), 0.0
    design = np.column_stack([1.0 / weights, np.ones(len(weights))])
    found = 1.0 / design.mean(axis=0)
    for _ in range(3):
        scaled = design / ((design @ found) ** 2)[:, None]
        gram, totals = scaled.T @ (design * expected[:, None]), scaled.T @ excess
        found = np.linalg.lstsq(gram, totals, rcond=None)[0]
        if found.min() < 0:
            found = np.where(found > 0, totals / gram.diagonal(), 0.0)
        if found.max() <= 0:
            return 0.0, 0.0
    return found[0], found[1]


def _clipped_logits(mean: Array) -> Array:
    return logit(np.clip(mean, 1e-100, 1.0 - 1e-12))


def _logit_quantiles(mean: Array) -> Array:
    ordered = np.sort(mean)
    return _clipped_logits(
        ordered[((np.arange(_N_LOGITS) + 0.5) / _N_LOGITS * len(mean)).astype(int)]
    )
