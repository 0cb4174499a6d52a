"""The columns that features are made from, with their categories looked up."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Self, TypedDict

import numpy as np
import pandas as pd

from skglmmboot._input.columns import labels
from skglmmboot._input.columns.column import Column, Kind
from skglmmboot._input.columns.dates import typed_dates
from skglmmboot._input.columns.table import require_numeric
from skglmmboot._messages import listed, warn
from skglmmboot._typing import Array
from skglmmboot.exceptions import ManyCategoriesWarning, UnknownCategoryWarning

# With more categories than this, or over 10 with fewer rows each on average, a column
# may hold group labels. Both are judgements, and decide only a warning.
_MANY_CATEGORIES = 50
_FEW_ROWS = 3


class InputType(TypedDict):
    """A column's type and categories in training. It is fitted state."""

    kind: Kind
    is_ranked: bool
    # Of a category, or of a column that a formula takes as one: the reference first.
    levels: Array | None
    shares: Array | None  # of the training rows


@dataclass(frozen=True)
class Inputs:
    """Some rows' input columns by name, with their training types and codes."""

    n_rows: int
    types: dict[str, InputType]
    columns: dict[str, Column]
    codes: dict[str, Array]  # among a type's levels; -1 for a new one

    def take(self, rows: Array | slice) -> Self:
        return replace(
            self,
            n_rows=len(np.empty((self.n_rows, 0))[rows]),
            columns={name: column.take(rows) for name, column in self.columns.items()},
            codes={name: codes[rows] for name, codes in self.codes.items()},
        )

    def only(self, names: Collection[str]) -> Self:
        columns = {name: self.columns[name] for name in names}
        codes = {name: self.codes[name] for name in names if name in self.codes}
        return replace(self, columns=columns, codes=codes)

    def with_codes(self, name: str, codes: Array | int) -> Self:
        new = np.broadcast_to(codes, self.n_rows)
        return replace(self, codes=self.codes | {name: new})

    def series(self, name: str, is_coded: bool) -> pd.Series:
        """Give an expression a column, in the type that it had in training."""
        trained = self.types[name]
        column = self.columns[name]
        if trained["kind"] == "category":
            index = pd.Index(trained["levels"], tupleize_cols=False)
            codes = self.codes[name]
            return pd.Series(
                pd.Categorical.from_codes(codes, index, trained["is_ranked"])
            )
        if is_coded and trained["levels"] is not None:
            return pd.Series(trained["levels"][self.codes[name]])
        return as_series(column, trained["kind"])


def as_series(column: Column, kind: Kind) -> pd.Series:
    """Convert a column to a pandas Series of that kind, for a formula to compute on."""
    if kind == "category":
        codes, distinct = column.factorized
        values: Any = pd.Categorical.from_codes(
            codes, distinct, column.order == "ranked"
        )
        return pd.Series(values if column.order != "sorted" else column.as_objects())
    if kind not in ("number", "boolean"):
        if kind == "date" and column.kind == "category":
            return typed_dates(column.as_objects())
        series = pd.Series(column.values, copy=True)
        if kind == "date" and series.dtype == object:
            return typed_dates(column.values)
        return series
    require_numeric([column])
    numbers = column.numbers
    is_boolean = kind == "boolean" and (numbers * numbers == numbers).all()
    return pd.Series(numbers.astype(bool if is_boolean else float), copy=False)


def learn_inputs(
    columns: list[Column], coded: Collection[str], weights: Array, has_formula: bool
) -> Inputs:
    """Learn the training rows' categories, also those of the ``coded`` columns."""
    types, codes = dict[str, InputType](), {}
    for column in columns:
        name = column.name
        levels, shares = None, None
        if name in types:
            raise ValueError(f"X has more than one column named {name!r}.")
        if column.kind == "category" or name in coded:
            codes[name], levels = labels.encode(column, "X", in_own_order=True)
            labels.warn_of_lookalikes(levels, name, "X")
            shares = np.bincount(codes[name], weights) / weights.sum()
            if len(levels) > min(_MANY_CATEGORIES, max(10, len(column) / _FEW_ROWS)):
                remedy = "name it in groups"
                if has_formula:
                    remedy = f"make it a grouping factor, with (1 | {name})"
                warn(
                    ManyCategoriesWarning,
                    f"X: {name!r} has very many categories, each with a coefficient of "
                    f"its own. If they are subjects, items or the like, {remedy}.",
                )
        types[name] = InputType(
            kind=column.kind,
            is_ranked=column.order == "ranked",
            levels=levels,
            shares=shares,
        )
    return Inputs(len(weights), types, {c.name: c for c in columns}, codes)


def match_inputs(
    columns: dict[str, Column],
    types: dict[str, InputType],
    n_rows: int,
    handle_unknown: str,
) -> Inputs:
    """Look up new rows' categories. A missing one gets the code of a new one."""
    codes = {}
    for name, column in columns.items():
        if (levels := types[name]["levels"]) is not None:
            codes[name] = labels.match(column, levels, "X")
            if (is_new := (codes[name] < 0) & ~column.missing).any():
                _report_unknown(column.take(is_new), handle_unknown)
    return Inputs(n_rows, types, columns, codes)


def _report_unknown(unknown: Column, handle_unknown: str) -> None:
    if handle_unknown == "error":
        raise ValueError(
            f"X: {unknown.name!r} has unknown categories, not seen in fit: "
            f'{listed(unknown.distinct())}. Set handle_unknown="marginalize" to give '
            "them the average effect."
        )
    warn(
        UnknownCategoryWarning,
        f"X: {unknown.name!r} has categories not seen in fit. They get the training "
        'rows\' average effect; handle_unknown="error" would name them.',
    )
