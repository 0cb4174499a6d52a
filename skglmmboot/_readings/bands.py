"""Confidence bands for the expected outcome."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from skglmmboot._design import checks
from skglmmboot._model.prediction import Predictor
from skglmmboot._readings import evaluation
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.inputs import Inputs
from skglmmboot._readings.marginal import COLUMNS
from skglmmboot._readings.ties import warn_of_ties
from skglmmboot._readings.variables import find_variable, find_variables
from skglmmboot._typing import Array, Metadata


def predict_interval(
    analysis: Analysis, X: object, metadata: Metadata, kind: str
) -> Array:
    rows = analysis.read(X, metadata, kind)
    order = evaluation.level_order(rows)
    rows = rows.take(order)

    def means(predictor: Predictor, tile: slice) -> Iterator[Array]:
        features = rows.features[tile]
        yield predictor.valid(predictor.moments(features, 0)[0], features)

    band = np.empty((len(order), 2))
    band[order] = evaluation.by_row(analysis, rows, means, is_mean=True)[:, 0, 1:3]
    return analysis.bounds[0] + analysis.span * np.clip(band, 0.0, 1.0)


def effect_curve(
    analysis: Analysis,
    X: object,
    feature: int | str,
    metadata: Metadata,
    kind: str,
    grid: Any,
    max_rows: int,
) -> pd.DataFrame:
    checks.require_count("max_rows", max_rows)
    rows = analysis.read(X, metadata, kind)
    inputs = Inputs.of(analysis, X, metadata, rows.features)
    variables = find_variables(inputs, {})
    variable = find_variable(feature, variables, X, "feature")
    warn_of_ties(inputs, variables, [variable.name])
    if checks.is_integer(grid):
        checks.require_count("grid", grid, 2)
        if variable.levels:
            grid = variable.levels
        else:
            low, high = np.nanquantile(inputs.numbers(variable.position), [0.01, 0.99])
            grid = np.linspace(low, high, grid)
    order = evaluation.level_order(rows)
    chosen = np.random.default_rng(0).permutation(len(order))[:max_rows]
    order = order[np.sort(chosen)]
    inputs = inputs.take(order)
    settings = np.array([variable.set_in(inputs, v).features for v in grid])
    involved = np.ptp(settings, axis=0).any(axis=0)

    def means(predictor: Predictor, tile: slice) -> Iterator[Array]:
        for features in settings[:, tile]:
            mean = predictor.moments(features, 0)[0]
            yield predictor.valid(mean, involved * features[0])

    shares = np.full(len(order), 1.0 / len(order))
    sums = evaluation.weighted_sums(analysis, rows.take(order), means, shares)
    values = analysis.span * evaluation.summarize(analysis, sums, is_mean=True)[:, :3]
    dtype = object if variable.levels else None
    index = pd.Index(grid, name=variable.name, dtype=dtype)
    return pd.DataFrame(analysis.bounds[0] + values, index, COLUMNS[: values.shape[1]])
