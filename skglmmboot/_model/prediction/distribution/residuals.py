"""Quantile residuals: each outcome's place in its own predictive distribution.

A training row has pulled its levels and the coefficients towards itself. That pull is
taken out first, or the residuals of small groups and designs would be too narrow.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from skglmmboot._input.columns import checks
from skglmmboot._input.columns.table import Table
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.logistic_normal import logistic_normal
from skglmmboot._model.levels.linear_predictor import RandomPart
from skglmmboot._model.noise.noise_model import NoiseModel
from skglmmboot._model.prediction.distribution.families import Counts, OutcomeFamily
from skglmmboot._model.prediction.distribution.predictive import (
    PredictiveLogits,
    row_weights,
    shape_of,
)
from skglmmboot._model.prediction.distribution.quantiles import mixed_cdf
from skglmmboot._model.prediction.new_rows import NewRows, read_rows
from skglmmboot._model.prediction.outcomes import proportions_of, read_outcomes
from skglmmboot._progress import tracked
from skglmmboot._typing import Array, Metadata

_CHUNK_ROWS = 10_000
# The integrals are no more exact than this, so residuals stop at six SDs.
_TAIL = 1e-9
# Without a row that alone informs a term, that term's variance would be infinite. It is
# capped at this many squared logits, rescaled to the real noise: a judgement.
_MOST_TERM_VARIANCE = 4.0


class Residuals(NamedTuple):
    """Both are NaN for a row that misses a value, or has no weight."""

    values: Array
    predictions: Array  # in the units of y, without the row's own outcome


def find_residuals(
    model: FittedModel,
    X: object,
    y: object,
    sample_weight: object,
    metadata: Metadata,
    in_sample: object,
    random_state: object,
) -> Residuals:
    """Return randomized quantile residuals (Dunn and Smyth 1996).

        r = Φ⁻¹(P(Y < y) + U P(Y = y)),    U ~ Uniform(0, 1),

    where Y has the row's predictive distribution: for a training row, that without its
    own outcome. They are about standard normal if the model is right.
    """
    is_auto = isinstance(in_sample, str) and in_sample == "auto"
    is_flag = isinstance(in_sample, bool | np.bool_)
    checks.require(is_auto or is_flag, "in_sample", '"auto", True or False', in_sample)
    shape = shape_of(model, "residuals")
    seen = read_outcomes(model, X, y, sample_weight)
    X, given = seen.rows_of(X, {**metadata, "sample_weight": sample_weight})
    rows = read_rows(model, X, given.get("groups"), given.get("offset"), "conditional")
    sizes = row_weights(
        model, shape, Table(X, True), given["sample_weight"], seen.weights
    )
    kept = np.flatnonzero(rows.is_complete & (seen.weights > 0))
    jitter = np.random.default_rng(checks.read_seed(random_state)).random(len(kept))
    rows = rows.take(kept)
    weights = seen.weights[kept]
    outcomes = np.clip(proportions_of(model, seen.y[kept]), 0.0, 1.0)
    # A row of a new level cannot have been fitted.
    is_known = np.all([outcomes >= 0, *(levels >= 0 for levels in rows.levels)], axis=0)
    if is_auto and (in_sample := is_known.any()):
        known = np.flatnonzero(is_known)
        in_sample = _were_fitted(
            model, rows.take(known), outcomes[known], weights[known]
        )

    residuals = np.full(len(seen.is_kept), np.nan)
    means = np.full(len(seen.is_kept), np.nan)
    places = np.flatnonzero(seen.is_kept)[kept]
    starts = range(0, len(kept), _CHUNK_ROWS)
    for start in tracked(starts, "Residuals"):
        part = slice(start, start + _CHUNK_ROWS)
        chunk = rows.take(part)
        observed = outcomes[part]
        logits = PredictiveLogits.of_rows(model, chunk)
        if in_sample:
            # Of a repeated row with trials, one copy is left out.
            one_copy = sizes[kept] if model.response.has_trials else weights
            fitted_weights = one_copy[part] * is_known[part]
            logits = _cavity(model, chunk, logits, observed, fitted_weights)
        mean = logistic_normal(logits.centre, logits.variance, 0, 1e-8)[0]
        logits = logits.under(shape.noise_model, shape.row_variance)
        family = shape.family(sizes[kept[part]])
        sd = np.sqrt(logits.variance + shape.row_variance)[:, None]
        low, high = _chances(family, observed[:, None], logits.centre[:, None], sd)
        chance = low + jitter[part] * (high - low)
        residuals[places[part]] = ndtri(np.clip(chance, _TAIL, 1.0 - _TAIL))
        means[places[part]] = mean
    lower, upper = model.bounds
    return Residuals(residuals, lower + (upper - lower) * means)


def leave_one_out(
    model: FittedModel, rows: NewRows, y: Array, weights: Array
) -> Array | None:
    """Predict each row without its own outcome; None unless the fit saw these rows.

    ``y`` is in the outcome's units, and so is the result.
    """
    if not model.factors or any((levels < 0).any() for levels in rows.levels):
        return None
    lower, upper = model.bounds
    y = (y - lower) / (upper - lower)
    if not _were_fitted(model, rows, y, weights):
        return None
    logits = _cavity(model, rows, PredictiveLogits.of_rows(model, rows), y, weights)
    mean = logistic_normal(logits.centre, logits.variance, 0, 1e-8)[0]
    return lower + (upper - lower) * mean


def _chances(
    family: OutcomeFamily, y: Array, centre: Array, sd: Array
) -> tuple[Array, Array]:
    """Return P(Y < y) and P(Y ≤ y), as (rows,), from (rows, 1) arrays."""
    if isinstance(family, Counts):
        count = np.rint(y * family.trials)
        low, high = (mixed_cdf(family, count - j, centre, sd) for j in (1.0, 0.0))
    else:
        low = high = mixed_cdf(family, np.clip(logit(y), *family.ends()), centre, sd)
    return np.where(y == 0, 0.0, low)[:, 0], np.where(y == 1, 1.0, high)[:, 0]


def _were_fitted(model: FittedModel, rows: NewRows, y: Array, weights: Array) -> bool:
    """Tell whether these are training rows, by whether they solve the score equations.

    Only all the training rows, or whole levels of them, do so, except by chance.
    """
    predictor = rows.linear_predictor(model)
    residuals = weights * (y - expit(predictor.at_modes))
    if model.factors:
        return any(_solves_equations(part, residuals) for part in predictor.random)
    # A penalty leaves only the intercept's equation as it is.
    n_equations = 1 if model.settings.alpha else None
    scores = rows.term_gradients(model)[:, :n_equations] * residuals[:, None]
    allowed = 1e-3 * np.abs(scores).max(axis=0) + 1e-6 * np.abs(residuals).max()
    return bool((np.abs(scores.sum(axis=0)) <= allowed).all())


def _solves_equations(part: RandomPart, residuals: Array) -> bool:
    """Tell whether each level's first score, Σ z w (y - μ), is the fit's."""
    scores = part.z @ part.factor.to_effects[:, 0] * residuals
    expected = part.factor.score_at_modes[:, 0]
    gaps = np.bincount(part.levels, scores, len(expected)) - expected
    return bool(np.abs(gaps[part.levels]).max() <= 1e-3 * np.abs(scores).max())


def _cavity(
    model: FittedModel,
    rows: NewRows,
    logits: PredictiveLogits,
    y: Array,
    weights: Array,
) -> PredictiveLogits:
    """Return each logit's leave-one-out posterior, by its cavity distribution.

    As in expectation propagation, the posterior N(m, V) is divided by the row's
    Gaussian site, whose precision is τ = w E[μ (1 - μ)] / φ:

        c = V / (1 - τ V),    centre = m - pull · w (y - E[μ]) / φ.

    The variance c is at most the prior's. With the coefficients known, pull = c.
    Leaving the row out of the coefficients too would add some t to both. But the noise
    model, fitted to leave-one-out errors, already holds a typical row's share k of the
    coefficients' error. So the variance stays c, and a heuristic pull rescales the
    row's error to the size that the noise model expects:

        1 + τ pull = √((1 + τ (c + t)) (1 + τ c) / (1 - k)),
        k = (1 + τ c) terms / rows.

    k is at most 0.9, and 0 if the noise was not fitted. Then nothing makes up for the
    downward bias of the variances, which leaves c short by some d, and the right side
    is divided by √(1 + τ d / (1 + τ c)). A row of weight 0 keeps its posterior.
    """
    parts = rows.linear_predictor(model).random
    prior = np.zeros(len(y))
    bias = np.zeros(len(y))
    for index, part in enumerate(parts):
        prior += part.prior_variance
        bias += (
            part.prior_variance
            * logits.unlearnt[:, index] ** 2
            * _variance_bias(model, index)
        )
    term_variance = rows.term_variance(model, parts)
    mean, slope = logistic_normal(logits.centre, logits.variance, 1, 1e-8)
    precision = weights / model.dispersion

    def without_row(variance: Array) -> Array:
        return variance / np.maximum(1.0 - precision * slope * variance, 1e-9)

    from_levels = np.minimum(without_row(logits.variance), prior)
    from_terms = np.clip(
        without_row(logits.variance + term_variance) - without_row(logits.variance),
        0.0,
        None,
    )
    information = np.maximum(precision * slope, 1e-300)
    noise_model = model.noise_model or NoiseModel(
        model.dispersion, 0.0, 0.0, 1.0, "optional"
    )
    typical_share = np.minimum(
        noise_model.term_share * (1.0 + information * from_levels), 0.9
    )
    inflation = 1.0 + information * (from_levels + from_terms)
    gain = np.sqrt(
        inflation * (1.0 + information * from_levels) / (1.0 - typical_share)
    )
    growth = from_levels / np.where(logits.variance > 0, logits.variance, np.inf)
    if not noise_model.term_share:
        gain /= np.sqrt(
            1.0 + information * bias * growth**2 / (1.0 + information * from_levels)
        )
    noise = np.maximum(noise_model.per_weight + noise_model.floor * weights, 1e-300)
    largest_pull = from_levels + _MOST_TERM_VARIANCE * model.dispersion / noise
    pull = np.minimum((gain - 1.0) / information, largest_pull)
    growth = growth[:, None]
    return PredictiveLogits(
        logits.centre - pull * precision * (y - mean),
        [loadings * np.sqrt(growth) for loadings in logits.loadings],
        np.minimum(logits.unlearnt * growth, 1.0),
    )


def _variance_bias(model: FittedModel, index: int) -> float:
    """Return the share by which REML would raise a factor's variance, to first order.

    The levels' modes b vary by σ² Σ B in all, where B = 1 - SD² / σ² is a level's
    reliability. The coefficients' error takes a share u = Σ s'C s / (σ² Σ B) of that,
    with s = db/dβ. Maximum likelihood thus shrinks the unshrunken effects' variance,
    σ² / mean B, by 1 - u. Several effects are pooled, each over its variance.
    """
    factor = model.factors[index]
    variances = model.covariances[index].diagonal()
    scales = 1.0 / np.where(variances > 0, variances, np.inf)
    reliability = ((variances - factor.sds**2) * scales).sum()
    slopes = factor.effect_slopes
    used = ((slopes @ model.covariance) * slopes).sum(axis=(0, 2)) @ scales
    if not reliability > 0:
        return 0.0
    share = min(used / reliability, 0.9)
    return float(share / (1.0 - share) * factor.sds.size / reliability)
