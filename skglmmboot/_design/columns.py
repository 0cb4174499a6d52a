"""What sort of values each column of X takes, which decides how its effect is read."""

from typing import Any, TypedDict

import numpy as np
import pandas as pd
from scipy import sparse

from skglmmboot._design.table import Table
from skglmmboot._typing import Array

# Past this many distinct values a column's list of them would be a copy of the data.
_MAX_LISTED = 100


class ColumnSummary(TypedDict):
    is_numeric: bool
    low: float
    high: float
    scale: float
    values: list[Any] | None  # the distinct ones, in order, if they are few


def binary_columns(values: Array) -> Array:
    """Tell which columns hold nothing but 0 and 1."""
    head = values[:16]
    candidates = (head * head == head).all(axis=0)
    for position in np.flatnonzero(candidates):
        candidates[position] = np.isin(values[:, position], (0, 1)).all()
    return candidates


def distinct_values(column: Any) -> list[Any]:
    values = pd.Series(column).dropna().drop_duplicates().tolist()
    try:
        return sorted(values)
    except TypeError:
        return sorted(values, key=str)


def summarize_column(column: Any) -> ColumnSummary:
    series = pd.Series(column).infer_objects().dropna()
    is_mixed = pd.api.types.infer_dtype(series) == "mixed"
    is_few = not is_mixed and series.nunique() <= _MAX_LISTED
    values = distinct_values(series) if is_few else None
    if series.dtype.kind not in "fiub" or series.empty:
        return ColumnSummary(is_numeric=False, low=0, high=0, scale=0, values=values)
    numbers = series.to_numpy(dtype=float)
    with np.errstate(invalid="ignore", over="ignore"):
        scale = float(numbers.std() or np.abs(numbers[0]) or 1.0)
    low, high = float(numbers.min()), float(numbers.max())
    if values and 2 < len(values) == len(numbers):
        values = None
    return ColumnSummary(
        is_numeric=True, low=low, high=high, scale=scale, values=values
    )


def summarize_columns(X: Any) -> list[ColumnSummary] | None:
    """Summarize a table's columns; None for other input, such as a list of texts."""
    if sparse.issparse(X) or np.ndim(X) != 2:
        return None
    table = Table(X)
    return [summarize_column(table.column(j)) for j in range(table.n_columns)]
