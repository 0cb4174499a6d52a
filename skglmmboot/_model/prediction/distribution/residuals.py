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
from skglmmboot._typing import Array, Metadata

_CHUNK_ROWS = 10_000
# The integrals are no more exact than this, which is six standard deviations.
_TAIL = 1e-9
# A row that alone informs a term leaves that term's variance at this, and not infinite.
_MOST_FIXED = 4.0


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
    rows, weights = rows.take(kept), seen.weights[kept]
    outcomes = np.clip(proportions_of(model, seen.y[kept]), 0.0, 1.0)
    # A row of a new level cannot have been fitted.
    is_known = np.all([outcomes >= 0, *(levels >= 0 for levels in rows.levels)], axis=0)
    if is_auto and (in_sample := is_known.any()):
        known = np.flatnonzero(is_known)
        in_sample = _were_fitted(
            model, rows.take(known), outcomes[known], weights[known]
        )

    found = np.full((2, len(seen.is_kept)), np.nan)
    places = np.flatnonzero(seen.is_kept)[kept]
    for start in range(0, len(kept), _CHUNK_ROWS):
        part = slice(start, start + _CHUNK_ROWS)
        own, observed = rows.take(part), outcomes[part]
        logits = PredictiveLogits.of_rows(model, own)
        if in_sample:
            fitted = weights[part] * is_known[part]
            logits = _cavity(model, own, logits, observed, fitted)
        mean = logistic_normal(logits.centre, logits.variance, 0, 1e-8)[0]
        logits = logits.under(shape.noise_model, shape.row_variance)
        family = shape.family(sizes[kept[part]])
        sd = np.sqrt(logits.variance + shape.row_variance)[:, None]
        low, high = _chances(family, observed[:, None], logits.centre[:, None], sd)
        chance = low + jitter[part] * (high - low)
        found[:, places[part]] = ndtri(np.clip(chance, _TAIL, 1.0 - _TAIL)), mean
    lower, upper = model.bounds
    return Residuals(found[0], lower + (upper - lower) * found[1])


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
    """Return the chances of an outcome below each one, and of one not above it."""
    if isinstance(family, Counts):
        count = np.rint(y * family.trials)
        low, high = (mixed_cdf(family, count - j, centre, sd) for j in (1.0, 0.0))
    else:
        low = high = mixed_cdf(family, np.clip(logit(y), *family.ends()), centre, sd)
    return np.where(y == 0, 0.0, low)[:, 0], np.where(y == 1, 1.0, high)[:, 0]


def _were_fitted(model: FittedModel, rows: NewRows, y: Array, weights: Array) -> bool:
    """Only the training rows, or whole levels of them, solve the fit's equations."""
    predictor = rows.linear_predictor(model)
    gaps = weights * (y - expit(predictor.at_modes))
    if model.factors:
        return any(_solves_equations(part, gaps) for part in predictor.random)
    # A penalty leaves only the intercept's equation as it is.
    n_equations = 1 if model.settings.alpha else None
    scores = rows.term_gradients(model)[:, :n_equations] * gaps[:, None]
    allowed = 1e-3 * np.abs(scores).max(axis=0) + 1e-6 * np.abs(gaps).max()
    return bool((np.abs(scores.sum(axis=0)) <= allowed).all())


def _solves_equations(part: RandomPart, residuals: Array) -> bool:
    """At the modes, a level's score Σ z w (y - μ) balances its prior's pull."""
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
    """Divide each logit's posterior by the normal that stands for its row's outcome.

    A row of weight 0 keeps its posterior.
    """
    gradients, prior = rows.term_gradients(model), np.zeros(len(y))
    for part in rows.linear_predictor(model).random:
        prior += part.prior_variance
        gradients += part.term_gradients
    fixed = np.maximum(((gradients @ model.covariance) * gradients).sum(axis=1), 0.0)
    mean, slope = logistic_normal(logits.centre, logits.variance, 1, 1e-8)
    precision = weights / model.dispersion

    def widened(variance: Array) -> Array:
        return variance / np.maximum(1.0 - precision * slope * variance, 1e-9)

    of_levels = np.minimum(widened(logits.variance), prior)
    of_terms = np.clip(
        widened(logits.variance + fixed) - widened(logits.variance), 0.0, None
    )
    # Noise that was fitted to leave-one-out errors holds a typical row's share of the
    # terms' error. So the row's own error is brought to that size, by its centre.
    information = np.maximum(precision * slope, 1e-300)
    noise_model = model.noise_model or NoiseModel(
        model.dispersion, 0.0, 0.0, 1.0, "optional"
    )
    typical = np.minimum(noise_model.term_share * (1.0 + information * of_levels), 0.9)
    own = 1.0 + information * (of_levels + of_terms)
    gain = np.sqrt(own * (1.0 + information * of_levels) / (1.0 - typical))
    noise = np.maximum(noise_model.per_weight + noise_model.floor * weights, 1e-300)
    most = of_levels + _MOST_FIXED * model.dispersion / noise
    pull = np.minimum((gain - 1.0) / information, most)
    growth = of_levels / np.where(logits.variance > 0, logits.variance, np.inf)
    growth = growth[:, None]
    return PredictiveLogits(
        logits.centre - pull * precision * (y - mean),
        [loadings * np.sqrt(growth) for loadings in logits.loadings],
        np.minimum(logits.unlearnt * growth, 1.0),
    )
