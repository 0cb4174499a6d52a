"""The shares of y's variance, on its own scale: fixed terms, factors and residual."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from skglmmboot._input.columns.table import Table
from skglmmboot._messages import warn
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.logistic_normal import logistic_normal
from skglmmboot._model.levels.laplace import conditional_modes
from skglmmboot._model.prediction.new_rows import label_codes, read_chunks
from skglmmboot._model.prediction.outcomes import proportions_of, read_outcomes
from skglmmboot._readings.analysis import Analysis
from skglmmboot._typing import Array, Metadata
from skglmmboot.exceptions import DispersionWarning

DISTORTED = (
    "The noise of y is not what the fixed dispersion assumes, which distorts the "
    'factors\' shares of variance. Set dispersion="estimate".'
)
# A fixed dispersion misleads if it is off by this factor, and moves a share this far.
_WRONG_DISPERSION, _MOST_BIAS = 1.25, 0.02


class Split(NamedTuple):
    shares: Array  # of the fixed part, each factor and the residual
    is_distorted: bool


def split_variance(
    model: FittedModel,
    fixed_logits: Array,
    parts: Array,
    y: Array,
    precisions: Array,
    weights: Array,
    conditional: Callable[[], Array],
) -> Split:
    """Take proportions, their weights in the model, and those in the average.

    ``parts`` holds each factor's variance z'Σz of each row's logit, as (factors, rows).
    ``conditional`` gives the rows' means under level effects that were learnt from
    data which include these rows.
    """
    weights, n_rows, is_binary = (
        weights / weights.sum(),
        len(y),
        not (y * (1.0 - y)).any(),
    )
    whole = parts.sum(axis=0)
    # By symmetry, on the side where small variances keep their digits.
    near, slope = logistic_normal(-np.abs(fixed_logits), whole, 1, 1e-10)[:2]
    mean = np.where(fixed_logits > 0, 1.0 - near, near)
    between = np.maximum(near * (1.0 - near) - slope, 0.0)
    # The factors act through their sum. Only a split in proportion to their variances
    # gives two of them together what they get apart.
    factors = parts @ (weights * between / np.where(whole > 0, whole, np.inf))
    gaps = y - mean
    if not whole.any() or is_binary:
        # Binary rows say too little for a level's mode to stand for its mean.
        residual = weights @ gaps**2 - factors.sum()
    else:
        # E[(y - E[mu | data]) (y - mean)] = E[(y - mu)^2] in any design. Unlike what is
        # left of y's variance, it does not depend on which levels were drawn.
        residual = weights @ ((y - conditional()) * gaps)
    centred = mean - mean[0]
    fixed = weights @ (centred - weights @ centred) ** 2
    variances = np.r_[fixed, factors, max(residual, 0.0)]
    if not variances.any():
        variances[-1] = 1.0
    total, unit_noise = variances.sum(), weights @ (slope / precisions)
    is_binomial = model.noise_model and model.noise_model.is_binomial(model.dispersion)
    is_trusted = model.settings.estimates_dispersion or is_binary or is_binomial
    if is_trusted or not unit_noise > 0:
        return Split(variances / total, False)
    dispersion = max(residual / unit_noise, 1e-300)
    bias = _variance_bias(model, dispersion, n_rows) * (weights @ slope**2)
    return Split(variances / total, bool(bias > _MOST_BIAS * total))


def _variance_bias(model: FittedModel, dispersion: float, n_rows: int) -> float:
    """Tell how much logit variance the fit misplaced, if the rows have this dispersion.

    It took the noise of the levels' means, at its own dispersion, off their spread.
    """
    by_chance = 3.0 * np.sqrt(2.0 / n_rows)
    gap = abs(np.log(dispersion / model.dispersion))
    if gap < max(np.log(_WRONG_DISPERSION), by_chance):
        return 0.0
    noise = sum(
        factor.spec.width / factor.information[:, 0, 0].mean()
        for factor in model.factors
    )
    return abs(dispersion - model.dispersion) * noise


def share_names(model: FittedModel) -> list[str]:
    names = [factor.name for factor in model.factors]
    own = (name + " (factor)" * (name in ("fixed", "residual")) for name in names)
    return ["fixed", *own, "residual"]


def variance_shares(
    analysis: Analysis, X: object, y: object, sample_weight: object, metadata: Metadata
) -> pd.Series:
    model = analysis.model
    X, metadata = analysis.delivered(X, metadata)
    seen = read_outcomes(model, X, y, sample_weight)
    X, given = seen.rows_of(X, metadata)
    table, groups = Table(X, may_be_empty=True), given.get("groups")
    chunks = [
        rows.linear_predictor(model)
        for rows in read_chunks(model, table, groups, given.get("offset"), "marginal")
    ]
    fixed = np.concatenate([chunk.fixed for chunk in chunks])
    levels, is_labelled = label_codes(model, table, groups)
    if not (kept := is_labelled & ~np.isnan(fixed) & (seen.weights > 0)).any():
        raise ValueError("No row is left: each misses a feature or a label.")
    by_factor = zip(*(chunk.random for chunk in chunks), strict=True)
    loadings = [
        np.vstack([p.prior_loadings for p in parts])[kept] for parts in by_factor
    ]
    fixed = fixed[kept]
    variances = np.reshape([(z**2).sum(axis=1) for z in loadings], (-1, len(fixed)))
    observed, weights = proportions_of(model, seen.y[kept]), seen.weights[kept]

    def conditional() -> Array:
        codes = [own[kept] for own in levels]
        if not codes:
            return expit(fixed)
        precisions = weights / model.dispersion
        found = conditional_modes(
            fixed, loadings, codes, observed, precisions, model.settings.solver
        )
        return expit(fixed + found.logits)

    shares, is_distorted = split_variance(
        model, fixed, variances, observed, weights, weights, conditional
    )
    if is_distorted:
        warn(DispersionWarning, DISTORTED)
    return pd.Series(shares, pd.Index(share_names(model), name="source"), name="share")
