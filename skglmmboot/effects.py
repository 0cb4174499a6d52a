"""Effects of the raw input columns, for a fitted Pipeline as well as an estimator."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import pandas as pd

from skglmmboot._estimators.methods import readings
from skglmmboot._estimators.pipelines.wrapped import analysis_of
from skglmmboot._readings.effects import means

__all__ = ["effect_curve", "marginal_effects"]


def marginal_effects(estimator: Any, X: Any, **options: Any) -> pd.DataFrame:
    """Return the change in the expected outcome per unit of each input column.

    Parameters
    ----------
    estimator : estimator
        A fitted ``FractionalLogitMixedRegressor`` or an inference, or a
        Pipeline that ends in one.
    X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
        The rows at which to take the effects. For a Pipeline outside an inference
        they also tell which columns are 0/1 and which levels a category has.
    **options
        The keywords of the estimators' ``marginal_effects`` method.

    Returns
    -------
    table : DataFrame
        As that method returns it.
    """
    readable = SimpleNamespace(_analysis=partial(analysis_of, estimator))
    return readings.marginal_effects(readable, X, **options)


def effect_curve(
    estimator: Any,
    X: Any,
    feature: int | str,
    *,
    groups: Any = None,
    offset: Any = None,
    kind: str = "conditional",
    grid: Any = 25,
    max_rows: int = 500,
    confidence_level: float | None = None,
    by: Any = None,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Return the average prediction as one input column is set to a range of values.

    Parameters
    ----------
    estimator : estimator
        A fitted ``FractionalLogitMixedRegressor`` or an inference, or a
        Pipeline that ends in one.
    X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
        The rows to average over.
    feature : int or str
        The column, by position or name.
    groups, offset, kind
        As in the estimators' ``marginal_effects``.
    grid : int or array-like, default=25
        The values, or how many to space between the 1st and 99th percentile. A 0/1
        or categorical column takes its levels.
    max_rows : int, default=500
        Of a larger X so many rows are used, spread evenly over their predictions,
        unless the column is categorical.
    confidence_level : float, optional
        For an inference, another level than its own.
    by : str, int, list or dict, optional
        Other columns, as in ``marginal_means``, for a curve at each of their values.
    sample_weight : array-like of shape (n_samples,), optional
        Weights of the average.

    Returns
    -------
    curve : DataFrame
        Indexed by ``by`` and the value, with ``estimate`` and, from an inference, the
        pointwise ``lower`` and ``upper``, in the units of y.
    """
    analysis = replace(analysis_of(estimator, confidence_level), kind=kind)
    given = {"groups": groups, "offset": offset}
    return means.effect_curve(
        analysis, X, feature, given, grid, max_rows, by, sample_weight
    )
