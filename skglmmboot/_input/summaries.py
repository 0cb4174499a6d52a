"""What sort of values each column of X takes, which decides how its effect is read."""

from collections.abc import Callable, Sequence
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd

from skglmmboot._input.columns.column import Column
from skglmmboot._input.columns.containers import as_list
from skglmmboot._input.columns.table import Table
from skglmmboot._input.dataset import Dataset
from skglmmboot._input.dummies import DummySet, find_dummy_sets
from skglmmboot._typing import Array

# A column's distinct values are stored if there are at most half as many as rows, with
# that limit kept between these round values. Higher ones would make pickles larger.
_ALWAYS_LISTED = 100
_MOST_LISTED = 2000
# Numbers with at most this many values, such as months, may be read one by one.
FEW_VALUES = 12
# About every second percentile, short of the extremes, where outliers lie.
QUANTILE_LEVELS = np.linspace(0.005, 0.995, 51)


class ColumnSummary(TypedDict):
    is_numeric: bool
    low: float
    high: float
    scale: float
    values: list[Any] | None  # the distinct ones, in order, if they are few
    holds_times: NotRequired[bool]  # see ``listed_values``
    # Only of the columns that transformers receive, and not in pickles before format 4.
    name: NotRequired[str]
    quantiles: NotRequired[Array]  # at ``QUANTILE_LEVELS``, of a numeric column
    features: NotRequired[list[int]]  # those that move with it


# A summary of each column that is used, and the categories that dummies code, if known.
RawColumns = tuple[list[ColumnSummary | None], list[DummySet] | None]


def binary_columns(values: Array) -> Array:
    """Tell which columns hold nothing but 0 and 1."""
    head = values[:16]
    candidates = (head * head == head).all(axis=0)
    for position in np.flatnonzero(candidates):
        column = values[:, position]
        candidates[position] = ((column == 0) | (column == 1)).all()
    return candidates


def summarize_column(column: Column) -> ColumnSummary:
    """Return a column's range, its scale and, if they are few, its distinct values.

    The scale is the SD; for a constant column it is the absolute value, or else 1.
    """
    column = column.take(~column.missing) if column.missing.any() else column
    most = min(max(len(column) // 2, _ALWAYS_LISTED), _MOST_LISTED)
    values = None
    if column.kind != "other" and len(column.factorized[1]) <= most:
        values = column.distinct()
    if not (column.is_numeric and len(column)):
        return _of_categories(values)
    numbers = column.numbers
    with np.errstate(invalid="ignore", over="ignore"):
        scale = float(numbers.std() or np.abs(numbers[0]) or 1.0)
    low, high = float(numbers.min()), float(numbers.max())
    if values and 2 < len(values) == len(numbers):
        values = None
    return ColumnSummary(
        is_numeric=True, low=low, high=high, scale=scale, values=values
    )


def _of_categories(values: list[Any] | None) -> ColumnSummary:
    summary = ColumnSummary(is_numeric=False, low=0, high=0, scale=0, values=values)
    if values and all(isinstance(v, pd.Timestamp | pd.Timedelta) for v in values):
        # A pickle of pandas' own objects may not open under another version of it.
        summary["values"] = list(map(_as_builtin, values))
        summary["holds_times"] = True
    return summary


def _as_builtin(time: pd.Timestamp | pd.Timedelta) -> object:
    if isinstance(time, pd.Timedelta):
        return time.to_timedelta64()
    return time.to_datetime64() if time.tz is None else time.to_pydatetime()


def listed_values(summary: ColumnSummary) -> list[Any]:
    """Return the distinct values as the column holds them; none if they are many."""
    values = summary["values"] or []
    return list(pd.Series(values)) if summary.get("holds_times") else values


def is_dummy(summary: ColumnSummary) -> bool:
    values = summary["values"]
    return summary["is_numeric"] and values is not None and set(values) <= {0, 1}


def column_quantiles(numbers: Array) -> Array:
    return np.quantile(numbers[~np.isnan(numbers)], QUANTILE_LEVELS, method="nearest")


def summarize_table(table: Table) -> RawColumns:
    """Summarize every column of a table, and find the sets of dummies among them."""
    columns = list(map(table.column, range(table.n_columns)))
    summaries = list(map(summarize_column, columns))
    for column, summary in zip(columns, summaries, strict=True):
        summary["name"] = column.name
        if summary["is_numeric"]:
            summary["quantiles"] = column_quantiles(column.numbers)
    sets = dummy_sets_of(
        columns.__getitem__, table.all_names, list(map(is_dummy, summaries))
    )
    return list(summaries), sets


def dummy_sets_of(
    column: Callable[[int], Column], names: Sequence[str], is_binary: Sequence[bool]
) -> list[DummySet]:
    positions = np.flatnonzero(is_binary).tolist()
    if len(positions) < 2:
        return []
    dummies = np.column_stack([np.nan_to_num(column(j).numbers) for j in positions])
    return find_dummy_sets(dummies, positions, names)


def summarize_inputs(
    dataset: Dataset, is_binary: Array
) -> tuple[dict[str, ColumnSummary], list[DummySet]]:
    """Summarize an encoding's input columns, and find the sets of dummies among them.

    Without an encoding there are no summaries, and the sets are among the features.
    """
    if not (encoding := dataset.encoding):
        binary = np.flatnonzero(is_binary).tolist()
        names = dataset.feature_names if binary else []
        return {}, find_dummy_sets(dataset.features()[:, binary], binary, names)
    summaries = {}
    for column in dataset.inputs:
        if (levels := encoding.inputs[column.name]["levels"]) is None:
            summaries[column.name] = summarize_column(column)
        else:
            summaries[column.name] = _of_categories(as_list(levels))
    # Columns that a formula multiplies are not one category's dummies.
    crossed = {
        name
        for sources in encoding.sources
        if sum(is_dummy(summaries[source]) for source in sources) > 1
        for name in sources
    }
    dummies = [
        is_dummy(summary) and name not in crossed for name, summary in summaries.items()
    ]
    return summaries, dummy_sets_of(
        dataset.inputs.__getitem__, list(summaries), dummies
    )
