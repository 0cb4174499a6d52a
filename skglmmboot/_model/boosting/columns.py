"""The features as the trees get them."""

import re
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd

from skglmmboot._input.columns import labels
from skglmmboot._input.columns.column import Column
from skglmmboot._input.columns.table import require_numeric
from skglmmboot._model.boosting.gaps import days, filled
from skglmmboot._typing import Array

# Only the commonest categories get a column for the trees, to bound the width. The rest
# keep their coefficients in the linear part.
_MOST_CATEGORIES = 32
# Just under the 255 bins of scikit-learn's histograms, which then need no quantiles.
_MOST_BINS = 250
# A value that this share of the rows have gets a bin of its own. That takes two edges,
# so a fifth of the bins are always left for the other values.
_COMMON = 0.01
# A frame of numbers with the columns' names; the same as an array; and a frame in which
# text is categorical, and not dummies.
FORMS = ("frame", "array", "categories")


class TreeColumn(TypedDict):
    """How one column of X is coded. It is fitted state."""

    position: int
    fill: object | None  # None if the regressor takes NaN
    levels: Array | None
    # Format 3 has none of the rest.
    name: NotRequired[str]
    flags_gaps: NotRequired[bool]  # whether an indicator tells which rows were filled
    edges: NotRequired[Array]  # of bins, whose numbers then stand for the values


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
    return TreeColumn(
        position=position,
        fill=fill,
        levels=levels,
        name=column.name,
        flags_gaps=fill is not None and bool(column.missing.any()),
    )


def with_bins(column: Column, coding: TreeColumn) -> TreeColumn:
    """Add quantile bins to the coding of a numeric column with many distinct values.

    ``HistGradientBoostingRegressor`` would bin it anew in each of its many fits. With
    weights, that binning takes 15 to 30 times as long as growing the trees. A common
    value, such as the 0 of a rare amount, is kept apart from its neighbours.
    """
    if coding["levels"] is not None:
        return coding
    values, counts = np.unique(_as_numbers(column)[~column.missing], return_counts=True)
    if len(values) <= _MOST_BINS:
        return coding
    is_common = counts >= _COMMON * counts.sum()
    common = np.flatnonzero(is_common)
    ranks = np.cumsum(counts * ~is_common)
    n_bins = _MOST_BINS - 2 * len(common)
    cuts = np.searchsorted(ranks, np.arange(1, n_bins) * ranks[-1] / n_bins)
    # A bin holds the values above one edge, up to and including the next.
    below = np.nextafter(values[common], -np.inf)
    edges = np.unique(np.r_[values[cuts], values[common], below])
    return TreeColumn(**coding, edges=edges)  # type: ignore[misc]


def tree_input(columns: list[Column], codings: list[TreeColumn], form: str) -> Any:
    """Code the columns in one of the ``FORMS``.

    A date is its days. A category becomes indicators, or a single one if there are two.
    Indicators of gaps come last.
    """
    features: list[tuple[str, Any]] = []
    flags = []
    for column, coding in zip(columns, codings, strict=True):
        name = coding.get("name", "")
        if coding.get("flags_gaps"):
            flags.append((f"{name} is missing", 1.0 * column.missing))
        if coding["fill"] is not None:
            column = filled(column, coding["fill"])
        gaps = np.where(column.missing, np.nan, 0.0)
        if (levels := coding["levels"]) is None:
            values = _as_numbers(column)
            if "edges" in coding:
                values = np.searchsorted(coding["edges"], values)
            features.append((name, values + gaps))
            continue
        codes = np.where(column.missing, -1, labels.match(column, levels, "X"))
        if form == "categories":
            # A new category is a gap; or the commonest, to a regressor that takes none.
            codes = np.maximum(codes, -1 if coding["fill"] is None else 0)
            features.append((name, pd.Categorical.from_codes(codes, levels)))
        elif len(levels) == 2:
            features.append((_dummy_name(name, levels[0]), (codes == 0) + gaps))
        else:
            common = enumerate(levels[:_MOST_CATEGORIES])
            features += [
                (_dummy_name(name, level), (codes == j) + gaps) for j, level in common
            ]
    names, values = zip(*features, *flags, strict=True)
    if form == "array":
        return np.column_stack(values)
    return pd.DataFrame(dict(enumerate(values))).set_axis(list(names), axis=1)


def _dummy_name(column: str, level: object) -> str:
    """LightGBM refuses the punctuation of JSON in a name."""
    return f"{column}_" + re.sub(r'[][{}":,]', "_", str(level))


def _as_numbers(column: Column) -> Array:
    if column.kind != "date" or column.missing.all():
        require_numeric([column])
        return column.numbers
    return days(column)
