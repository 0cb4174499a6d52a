"""What sort of values each column of X takes, which decides how its effect is read."""

from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from scipy import sparse

from skglmmboot._input.containers import as_pandas
from skglmmboot._input.dataset import Dataset
from skglmmboot._input.dummies import DummySet, find_dummy_sets
from skglmmboot._input.table import Table
from skglmmboot._typing import Array

# Past this many distinct values, a list of them must be far shorter than the data.
_ALWAYS_LISTED, _MOST_LISTED = 100, 2000


class ColumnSummary(TypedDict):
    is_numeric: bool
    low: float
    high: float
    scale: float
    values: list[Any] | None  # the distinct ones, in order, if they are few


# A summary of each column, and the categories that dummies code; None if unknown.
RawColumns = tuple[list[ColumnSummary], list[DummySet] | None]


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
    most = np.clip(len(series) // 2, _ALWAYS_LISTED, _MOST_LISTED)
    is_mixed = pd.api.types.infer_dtype(series) == "mixed"
    is_few = not is_mixed and series.nunique() <= most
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


def is_dummy(summary: ColumnSummary) -> bool:
    values = summary["values"]
    return summary["is_numeric"] and values is not None and set(values) <= {0, 1}


def summarize_table(table: Table) -> RawColumns:
    summaries = [summarize_column(table.column(j)) for j in range(table.n_columns)]
    return summaries, dummy_sets_of(table, list(map(is_dummy, summaries)))


def dummy_sets_of(table: Table, is_binary: Sequence[bool]) -> list[DummySet]:
    positions = np.flatnonzero(is_binary).tolist()
    if len(positions) < 2:
        return []
    columns = [
        pd.Series(table.column(j)).to_numpy(float, na_value=0) for j in positions
    ]
    names = list(map(table.name, range(table.n_columns)))
    return find_dummy_sets(np.column_stack(columns), positions, names)


def summarize_inputs(
    dataset: Dataset, features: Array, is_binary: Array
) -> tuple[dict[str, ColumnSummary], list[DummySet]]:
    """Describe an encoding's inputs; find the dummies among them, or the features."""
    if not (encoding := dataset.encoding):
        binary = np.flatnonzero(is_binary).tolist()
        names = dataset.feature_names if binary else []
        return {}, find_dummy_sets(features[:, binary], binary, names)
    table = Table(dataset.table.select(dataset.feature_positions), may_be_empty=True)
    summaries = {}
    for position, name in enumerate(encoding.inputs):
        if name in encoding.categories:
            values = pd.Index(
                encoding.categories[name][0], tupleize_cols=False
            ).tolist()
            summaries[name] = ColumnSummary(
                is_numeric=False, low=0, high=0, scale=0, values=values
            )
        else:
            summaries[name] = summarize_column(table.column(position))
    return summaries, dummy_sets_of(table, list(map(is_dummy, summaries.values())))


def summarize_columns(X: Any) -> RawColumns | None:
    """Summarize a table's columns; None for other input, such as a list of texts."""
    if sparse.issparse(X) or np.ndim(X := as_pandas(X)) != 2 or not np.size(X):
        return None
    return summarize_table(Table(X))
