"""Each group's mean outcome in each cell, for a figure to show beside the model's."""

from typing import Any

import numpy as np
import pandas as pd

from skglmmboot._input.columns.checks import read_per_row
from skglmmboot._input.columns.table import Table
from skglmmboot._input.summaries import FEW_VALUES
from skglmmboot._model.prediction.new_rows import label_codes
from skglmmboot._model.prediction.outcomes import read_outcomes, rows_trials
from skglmmboot._readings.analysis import Analysis
from skglmmboot._typing import Array, Metadata


def observed_means(
    analysis: Analysis,
    X: object,
    y: object,
    sample_weight: object,
    metadata: Metadata,
    columns: list[Array],
    factor: object,
) -> pd.Series:
    """Index them by ``columns``. Without factors or labels, a row is its own group."""
    model, raw = analysis.model, Table(X)
    if y is None and not model.response.columns:
        raise ValueError("observed needs the outcomes; pass them as y.")
    X, given = analysis.delivered(X, metadata)
    trials = rows_trials(model, Table(X, True))
    if (
        trials is not None
        and sample_weight is not None
        and np.array_equal(
            trials,
            read_per_row("sample_weight", sample_weight, len(trials)),
            equal_nan=True,
        )
    ):
        sample_weight = None  # these means count the trials already
    seen = read_outcomes(model, X, y, sample_weight)
    names = [own.name for own in model.factors]
    levels, _ = label_codes(model, Table(X, True), given.get("groups"))
    sizes = [len(own.effects) for own in model.factors]
    groups = np.arange(len(seen.is_kept))
    if isinstance(factor, str) and factor not in names:
        groups = raw.column(raw.position(factor, "observed")).as_objects()
    elif names:
        index = names.index(factor) if isinstance(factor, str) else np.argmin(sizes)
        groups = levels[index]
    rows = pd.DataFrame(dict(enumerate(columns))).assign(group=groups)[seen.is_kept]
    rows = rows.assign(weight=seen.weights, total=seen.weights * seen.y).dropna()
    rows, (*others, last) = rows[rows["weight"] > 0].copy(), range(len(columns))

    def grouped(table: pd.DataFrame, *keys: int) -> Any:
        return table.groupby([*keys, "group"], sort=False, observed=True)

    if rows[last].dtype.kind in "fiu" and rows[last].nunique() > FEW_VALUES:
        # Along a continuous column a group is one point, at its mean.
        placed = grouped(rows.assign(place=rows[last] * rows["weight"]), *others)
        sums = placed[["place", "weight"]].transform("sum")
        rows[last] = sums["place"] / sums["weight"]
    sums = grouped(rows, *others, last)[["total", "weight"]].sum()
    return (sums["total"] / sums["weight"]).droplevel("group")
