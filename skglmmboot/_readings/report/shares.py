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
# Both are judgements: lower values would warn of smaller biases.
_WRONG_DISPERSION = 1.25
_MOST_BIAS = 0.02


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
    """Split Var(y) by the law of total variance, on the scale of the proportions.

    The shares are the marginal R², each factor's intraclass correlation, and the rest.
    Row i has μ_i = expit(η_i + u_i), where u_i ~ N(0, s_i) and s_i = Σ_f s_fi. Its
    marginal mean is m_i = E μ_i, and Var μ_i = m_i (1 - m_i) - E[μ_i (1 - μ_i)]. With
    ``weights`` w scaled to sum to 1,

        fixed    = Σ w_i (m_i - Σ w m)²
        factor f = Σ w_i Var(μ_i) s_fi / s_i
        residual = Σ w_i (y_i - c_i) (y_i - m_i)

    For binary y, or without random variance, the residual is instead Σ w_i (y_i - m_i)²
    less the factors' parts. It is cut off at 0.

    ``parts`` holds s_fi = z'Σz, as (factors, rows). ``conditional`` gives c, the means
    at level effects that were learnt from data which include these rows. ``precisions``
    are the rows' weights in the model. They serve only to estimate the dispersion, and
    so to judge whether a fixed one has distorted the shares.
    """
    weights = weights / weights.sum()
    n_rows = len(y)
    is_binary = not (y * (1.0 - y)).any()
    logit_variance = parts.sum(axis=0)
    # By symmetry, on the side where small variances keep their digits.
    near, slope = logistic_normal(-np.abs(fixed_logits), logit_variance, 1, 1e-10)[:2]
    mean = np.where(fixed_logits > 0, 1.0 - near, near)
    mean_variance = np.maximum(near * (1.0 - near) - slope, 0.0)
    # The factors act through their sum. Only a split in proportion to their variances
    # gives two of them together what they get apart.
    factors = parts @ (
        weights * mean_variance / np.where(logit_variance > 0, logit_variance, np.inf)
    )
    deviations = y - mean
    if not logit_variance.any() or is_binary:
        # Binary rows say too little for a level's mode to stand for its mean.
        residual = weights @ deviations**2 - factors.sum()
    else:
        # E[(y - E[mu | data]) (y - mean)] = E[(y - mu)^2] in any design. Unlike what is
        # left of y's variance, it does not depend on which levels were drawn.
        residual = weights @ ((y - conditional()) * deviations)
    centred = mean - mean[0]
    fixed = weights @ (centred - weights @ centred) ** 2
    variances = np.r_[fixed, factors, max(residual, 0.0)]
    if not variances.any():
        variances[-1] = 1.0
    total = variances.sum()
    unit_noise = weights @ (slope / precisions)
    is_binomial = model.noise_model and model.noise_model.is_binomial(model.dispersion)
    is_trusted = model.settings.estimates_dispersion or is_binary or is_binomial
    if is_trusted or not unit_noise > 0:
        return Split(variances / total, False)
    dispersion = max(residual / unit_noise, 1e-300)
    # The delta method takes the bias from the logit scale to that of y.
    bias = _variance_bias(model, dispersion, n_rows) * (weights @ slope**2)
    return Split(variances / total, bool(bias > _MOST_BIAS * total))


def _variance_bias(model: FittedModel, dispersion: float, n_rows: int) -> float:
    """Approximate the bias in the random effects' variance from a wrong dispersion.

    This is a heuristic. The fit subtracts the sampling variance of the levels' effects,
    about φ / I, from their spread. If the rows really have ``dispersion``, it is off by

        |dispersion - φ| Σ_f width_f / I_f,

    where I_f is the levels' mean information on factor f's first effect. The result is
    0 if the two dispersions are close, or if their log ratio is within three standard
    errors, taken as √(2 / n) each.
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
    distinct = (name + " (factor)" * (name in ("fixed", "residual")) for name in names)
    return ["fixed", *distinct, "residual"]


def variance_shares(
    analysis: Analysis, X: object, y: object, sample_weight: object, metadata: Metadata
) -> pd.Series:
    """Return the shares of Var(y) in the given rows; see ``split_variance``.

    The levels' conditional modes are found anew from these rows.
    """
    model = analysis.model
    X, metadata = analysis.delivered(X, metadata)
    outcomes = read_outcomes(model, X, y, sample_weight)
    X, given = outcomes.rows_of(X, metadata)
    table = Table(X, may_be_empty=True)
    groups = given.get("groups")
    chunks = [
        rows.linear_predictor(model)
        for rows in read_chunks(model, table, groups, given.get("offset"), "marginal")
    ]
    fixed = np.concatenate([chunk.fixed for chunk in chunks])
    levels, is_labelled = label_codes(model, table, groups)
    if not (kept := is_labelled & ~np.isnan(fixed) & (outcomes.weights > 0)).any():
        raise ValueError("No row is left: each misses a feature or a label.")
    by_factor = zip(*(chunk.random for chunk in chunks), strict=True)
    loadings = [
        np.vstack([p.prior_loadings for p in parts])[kept] for parts in by_factor
    ]
    fixed = fixed[kept]
    variances = np.reshape([(z**2).sum(axis=1) for z in loadings], (-1, len(fixed)))
    observed = proportions_of(model, outcomes.y[kept])
    weights = outcomes.weights[kept]

    def conditional() -> Array:
        codes = [level_codes[kept] for level_codes in levels]
        if not codes:
            return expit(fixed)
        precisions = weights / model.dispersion
        modes = conditional_modes(
            fixed, loadings, codes, observed, precisions, model.settings.solver
        )
        return expit(fixed + modes.logits)

    shares, is_distorted = split_variance(
        model, fixed, variances, observed, weights, weights, conditional
    )
    if is_distorted:
        warn(DispersionWarning, DISTORTED)
    return pd.Series(shares, pd.Index(share_names(model), name="source"), name="share")
