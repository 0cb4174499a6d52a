"""Spare the linear part what only trees can take: gaps, and values far out of range."""

from dataclasses import replace
from numbers import Real
from typing import TypedDict

import numpy as np
import pandas as pd

from skglmmboot._input.column import Column, read_column
from skglmmboot._input.table import Table
from skglmmboot._typing import Array


class Remedy(TypedDict):
    """What becomes of one column. It is fitted state."""

    fill: object  # the median, or the commonest value
    limits: tuple[float, float] | None


def typical_value(column: Column) -> object:
    """Choose one of the column's own values, since a formula may code them."""
    present = column.take(~column.missing)
    if not len(present) or column.kind == "other":
        return 0.0
    if column.kind == "category":
        codes, distinct = present.factorized
        return distinct[codes[np.argmax(np.bincount(codes)[codes])]]
    values = pd.Series(present.numbers if present.is_numeric else present.values)
    return values.sort_values().iloc[(len(values) - 1) // 2]


def remedied(table: Table, remedies: dict[int, Remedy]) -> Table:
    """Apply each remedy to the column at its position."""
    new = {}
    for position, remedy in remedies.items():
        column = old = table.column(position)
        if remedy["limits"] and column.kind == "number":
            numbers = column.numbers
            clipped = np.where(
                np.isinf(numbers), numbers, numbers.clip(*remedy["limits"])
            )
            column = replace(column, values=clipped)
        if (column := filled(column, remedy["fill"])) is not old:
            new[position] = column
    return table.with_records(new) if new else table


def filled(column: Column, fill: object) -> Column:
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
