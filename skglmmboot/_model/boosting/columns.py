"""The features as the trees get them: one matrix of numbers."""

from typing import TypedDict

import numpy as np

from skglmmboot._input.columns import labels
from skglmmboot._input.columns.column import Column
from skglmmboot._input.columns.table import require_numeric
from skglmmboot._model.boosting.gaps import days, filled
from skglmmboot._typing import Array

# Only the commonest categories get a column for the trees, to bound the width. The rest
# keep their coefficients in the linear part.
_MOST_CATEGORIES = 32
# Just under the 255 bins of scikit-learn's histograms, which then need no quantiles.
_MOST_VALUES = 250


class TreeColumn(TypedDict):
    """How one column of X is coded. It is fitted state."""

    position: int
    fill: object | None  # None if the regressor takes NaN
    levels: Array | None


def learn_column(column: Column, position: int, fill: object, y: Array) -> TreeColumn:
    """Choose a column's coding.

    Categories are ordered by their counts and then their sums of y, so that renaming or
    reordering them changes no tree.
    """
    levels = None
    if column.kind == "category":
        codes, levels = labels.encode(column, "X", in_own_order=True)
        counts, totals = (np.bincount(codes + 1, v)[1:] for v in (None, y))
        levels = levels[np.lexsort([totals.round(9), -counts])]
    return TreeColumn(position=position, fill=fill, levels=levels)


def tree_matrix(columns: list[Column], codings: list[TreeColumn]) -> Array:
    """Code numbers and dates as they are, and categories by indicators (one if two)."""
    blocks = []
    for column, coding in zip(columns, codings, strict=True):
        if coding["fill"] is not None:
            column = filled(column, coding["fill"])
        block = _coded(column, coding)
        blocks.append(np.where(column.missing[:, None], np.nan, block))
    return np.hstack(blocks)


def _coded(column: Column, coding: TreeColumn) -> Array:
    if (levels := coding["levels"]) is None:
        return _as_numbers(column)[:, None]
    codes = labels.match(column, levels, "X")[:, None]
    width = 1 if len(levels) == 2 else min(len(levels), _MOST_CATEGORIES)
    return codes == np.arange(width)


def _as_numbers(column: Column) -> Array:
    if column.kind != "date" or column.missing.all():
        require_numeric([column])
        return column.numbers
    return days(column)


def binned(matrix: Array) -> Array:
    """Round to the means of quantile bins once, which spares each fit that search."""
    result = matrix.copy()
    for column in result.T:
        is_known = ~np.isnan(column)
        values = column[is_known]
        ordered = np.sort(values)
        if np.count_nonzero(np.diff(ordered)) >= _MOST_VALUES:
            edges = ordered[np.arange(1, _MOST_VALUES) * len(values) // _MOST_VALUES]
            bins = np.searchsorted(edges, values, side="right")
            means = np.bincount(bins, values) / np.maximum(np.bincount(bins), 1)
            column[is_known] = means[bins]
    return result
