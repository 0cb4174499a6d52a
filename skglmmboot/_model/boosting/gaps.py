"""Fill missing values and turn dates into numbers, for the linear part."""

from dataclasses import replace
from numbers import Real
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from skglmmboot._input.columns.column import Column, read_column
from skglmmboot._input.columns.table import Table
from skglmmboot._typing import Array


class Remedy(TypedDict):
    """What becomes of one column. It is fitted state."""

    fill: object  # the median, or the commonest value
    in_days: bool  # whether it is a date that no formula reads


def typical_value(column: Column) -> object:
    """Return the mode or lower median: a value that occurs, for formulas to code."""
    present = column.take(~column.missing)
    if not len(present) or column.kind == "other":
        return 0.0
    if column.kind == "category":
        codes, distinct = present.factorized
        return distinct[codes[np.argmax(np.bincount(codes)[codes])]]
    values = pd.Series(present.numbers if present.is_numeric else present.values)
    return values.sort_values().iloc[(len(values) - 1) // 2]


def linear_fill(column: Column) -> object:
    """Return the typical value; or another, if that would make the column constant.

    A flag that is 1 or missing, or "Y" or missing, says all by its gaps.
    """
    fill, present = typical_value(column), column.take(~column.missing)
    if not 0 < len(present) < len(column) or column.kind in ("date", "other"):
        return fill
    if len(present.factorized[1]) > 1:
        return fill
    if column.kind == "category":
        return f"not {fill}"
    return float(fill == 0)


def remedied(table: Table, remedies: dict[int, Remedy]) -> Table:
    """Apply each remedy to the column at its position."""
    new = {}
    for position, remedy in remedies.items():
        old = table.column(position)
        column = filled(old, remedy["fill"])
        if remedy["in_days"] and column.kind == "date":
            column = Column(column.name, "number", days(column), column.missing)
        if column is not old:
            new[position] = column
    return table.with_records(new) if new else table


def days(column: Column) -> Array:
    """Convert durations to days, and dates to days since 1970."""
    values = pd.Series(column.values).infer_objects()
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_convert(None)
    moments = values.to_numpy()
    if moments.dtype == object:
        # Microseconds reach beyond the year 2262, where nanoseconds end.
        moments = np.array([_in_utc(value) for value in moments], "datetime64[us]")
    if moments.dtype.kind == "M":
        moments = moments - np.datetime64(0, "D")
    return moments / np.timedelta64(1, "D")


def _in_utc(value: Any) -> np.datetime64:
    if pd.isna(value):
        return np.datetime64("NaT", "us")
    return pd.Timestamp(value).to_datetime64().astype("datetime64[us]")


def filled(column: Column, fill: object) -> Column:
    """Return the column with ``fill`` in place of its missing values."""
    if not column.missing.any() or column.kind == "other":
        return column
    none = np.zeros(len(column), dtype=bool)
    if column.is_numeric and isinstance(fill, Real):
        kind = column.kind if column.kind == "boolean" else "number"
        numbers = np.where(column.missing, float(fill), column.numbers)
        return Column(column.name, kind, numbers, none)
    if column.kind == "category" and fill in (known := list(column.categories)):
        codes = np.where(column.missing, known.index(fill), column.values)
        return replace(column, values=codes, missing=none)
    values: Array = column.as_objects()
    values[column.missing] = fill
    return read_column(column.name, pd.Series(values))
