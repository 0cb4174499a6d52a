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
    """Return Σ w y / Σ w for each group in each cell, indexed by ``columns``.

    The groups are those of ``factor``, by default the one with the fewest levels.
    Without factors or labels, a row is its own group.
    """
    model = analysis.model
    raw = Table(X)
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
    outcomes = read_outcomes(model, X, y, sample_weight)
    names = [fitted.name for fitted in model.factors]
    levels, _ = label_codes(model, Table(X, True), given.get("groups"))
    sizes = [len(fitted.effects) for fitted in model.factors]
    groups = np.arange(len(outcomes.is_kept))
    if isinstance(factor, str) and factor not in names:
        groups = raw.column(raw.position(factor, "observed")).as_objects()
    elif names:
        index = names.index(factor) if isinstance(factor, str) else np.argmin(sizes)
        groups = levels[index]
    rows = pd.DataFrame(dict(enumerate(columns))).assign(group=groups)[outcomes.is_kept]
    rows = rows.assign(
        weight=outcomes.weights, total=outcomes.weights * outcomes.y
    ).dropna()
    rows = rows[rows["weight"] > 0].copy()
    *others, last = range(len(columns))

    def grouped(table: pd.DataFrame, *keys: int) -> Any:
        return table.groupby([*keys, "group"], sort=False, observed=True)

    if rows[last].dtype.kind in "fiu" and rows[last].nunique() > FEW_VALUES:
        # Along a continuous column a group is one point, at its mean.
        placed = grouped(rows.assign(place=rows[last] * rows["weight"]), *others)
        sums = placed[["place", "weight"]].transform("sum")
        rows[last] = sums["place"] / sums["weight"]
    sums = grouped(rows, *others, last)[["total", "weight"]].sum()
    return (sums["total"] / sums["weight"]).droplevel("group")
