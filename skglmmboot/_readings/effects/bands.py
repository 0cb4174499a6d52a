"""Confidence bands for the expected outcome."""

from collections.abc import Iterator

import numpy as np

from skglmmboot._model.prediction import Predictor
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.effects import tiles
from skglmmboot._typing import Array, Metadata


def predict_interval(analysis: Analysis, X: object, metadata: Metadata) -> Array:
    rows = analysis.read(X, metadata)
    band, complete = (
        np.full((len(rows.offset), 2), np.nan),
        np.flatnonzero(rows.is_complete),
    )
    if not len(complete):
        return band
    order = complete[tiles.level_order(rows.take(complete))]
    rows = rows.take(order)

    def means(predictor: Predictor, tile: slice) -> Iterator[Array]:
        features = rows.features[tile]
        yield predictor.valid(predictor.moments(features, 0)[0], features)

    band[order] = tiles.by_row(analysis, rows, means, is_mean=True)[:, 0, 1:3]
    return analysis.bounds[0] + analysis.span * np.clip(band, 0.0, 1.0)
