"""Confidence bands for the expected outcome."""

import numpy as np

from skglmmboot._readings import blanks
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.effects import evaluation
from skglmmboot._readings.effects.estimability import Contribution, RowEstimability
from skglmmboot._readings.scenarios.population import level_order
from skglmmboot._typing import Array, Metadata


def predict_interval(analysis: Analysis, X: object, metadata: Metadata) -> Array:
    """Return pointwise confidence limits for E[y | row], as (rows, 2) in y's units."""
    rows = analysis.read(X, metadata)
    band = np.full((len(rows.offset), 2), np.nan)
    if not len(complete := np.flatnonzero(rows.is_complete)):
        return band
    order = complete[level_order(rows.take(complete).levels, len(complete))]
    rows = rows.take(order)
    means = evaluation.means_at([rows.features])
    case = Contribution(rows.features, [rows.features])
    values, flaws = evaluation.by_row(
        analysis, rows, means, RowEstimability(analysis), [case], is_mean=True
    )
    band[order] = values[:, 0, 1:3]
    labels = ["the means of some rows"] * len(order)
    blanks.explain(analysis, labels, flaws[:, 0], np.isnan(values[:, 0, 1]))
    return analysis.bounds[0] + analysis.span * np.clip(band, 0.0, 1.0)
