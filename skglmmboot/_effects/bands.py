"""Confidence bands for the expected outcome."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from skglmmboot._design import checks
from skglmmboot._effects import evaluation
from skglmmboot._effects.fitted import Fitted
from skglmmboot._effects.inputs import Inputs, find_variable
from skglmmboot._effects.marginal import COLUMNS
from skglmmboot._regressor.prediction import Predictor
from skglmmboot._typing import Array


def predict_interval(
    fitted: Fitted, X: Any, groups: Any, offset: Any, kind: str
) -> Array:
    rows = evaluation.read(fitted, X, groups, offset, kind, "predict_interval")
    order = evaluation.level_order(rows)
    rows = rows.take(order)

    def means(predictor: Predictor, tile: slice) -> Iterator[Array]:
        features = rows.features[tile]
        yield predictor.valid(predictor.moments(features, 0)[0], features)

    band = np.empty((len(order), 2))
    band[order] = evaluation.by_row(fitted, rows, means)[:, 0, 1:3]
    return fitted.lower + fitted.span * np.clip(band, 0.0, 1.0)


def effect_curve(
    fitted: Fitted,
    X: Any,
    feature: Any,
    groups: Any,
    offset: Any,
    kind: str,
    grid: Any,
    max_rows: int,
) -> pd.DataFrame:
    checks.require_count("max_rows", max_rows)
    rows = evaluation.read(fitted, X, groups, offset, kind, "effect_curve")
    inputs = Inputs.of(fitted, X, rows.features)
    variable = find_variable(feature, inputs.variables(), X, "feature")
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
    settings = np.array([inputs.setting(variable.position, v).features() for v in grid])
    involved = np.ptp(settings, axis=0).any(axis=0)

    def means(predictor: Predictor, tile: slice) -> Iterator[Array]:
        for features in settings[:, tile]:
            yield predictor.valid(
                predictor.moments(features, 0)[0], involved * features[0]
            )

    shares = np.full(len(order), 1.0 / len(order))
    sums = evaluation.weighted_sums(fitted, rows.take(order), means, shares)
    values = fitted.lower + fitted.span * evaluation.summarize(fitted, sums)[:, :3]
    index = pd.Index(
        grid, name=variable.name, dtype=object if variable.levels else None
    )
    return pd.DataFrame(values, index, COLUMNS[: values.shape[1]])
