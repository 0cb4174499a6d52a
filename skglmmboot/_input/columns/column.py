"""The record of one column, and the one rule that decides its kind."""

from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from skglmmboot._input.columns.containers import as_list, unpacked
from skglmmboot._typing import Array

Kind = Literal["number", "boolean", "category", "date", "other"]
# Whether a type lists its categories, and whether that list ranks them.
Order = Literal["sorted", "listed", "ranked"]

_BY_TYPE: dict[str, Kind] = {
    **dict.fromkeys("fiu", "number"),
    **dict.fromkeys("SUT", "category"),
    **dict.fromkeys("Mm", "date"),
    "b": "boolean",
    "c": "other",
}
_BY_CONTENT: dict[str, Kind] = {
    **dict.fromkeys(("integer", "floating", "mixed-integer-float"), "number"),
    **dict.fromkeys(("decimal", "empty"), "number"),
    **dict.fromkeys(("string", "bytes"), "category"),
    **dict.fromkeys(("date", "datetime", "datetime64", "period"), "date"),
    **dict.fromkeys(("timedelta", "timedelta64"), "date"),
    "boolean": "boolean",
}


@dataclass(frozen=True)
class Column:
    """A column of any container. Its values keep their digits, as long ids need."""

    name: str
    kind: Kind
    values: Any  # for a category, positions among ``categories``
    missing: Array
    categories: Any = None
    order: Order = "sorted"

    def __len__(self) -> int:
        return len(self.missing)

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("number", "boolean") or bool(self.missing.all())

    def take(self, rows: Array | slice) -> Self:
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        return replace(self, values=self.values[rows], missing=self.missing[rows])

    @cached_property
    def numbers(self) -> Array:
        """A numeric column as floats, with NaN where it has no value."""
        assert self.is_numeric
        if not self.missing.any():
            return self.values.astype(np.float64, copy=False)
        numbers = np.full(len(self), np.nan)
        if not self.missing.all():
            numbers[~self.missing] = self.values[~self.missing]
        return numbers

    @cached_property
    def factorized(self) -> tuple[Array, Any]:
        """Each row's code, -1 if it is missing, and the distinct values that occur.

        Categories come in the order of their type, if it has one.
        """
        present = self.values[~self.missing] if self.missing.any() else self.values
        codes = np.full(len(self), -1)
        if self.kind != "category":
            codes[~self.missing], distinct = pd.factorize(present)
            return codes, distinct
        occurs = np.bincount(present, minlength=len(self.categories)) > 0
        codes[~self.missing] = (occurs.cumsum() - 1)[present]
        return codes, self.categories if occurs.all() else self.categories[occurs]

    def distinct(self) -> list[Any]:
        """List the values that occur, sorted."""
        unique = self.factorized[1]
        if self.kind == "number" and unique.dtype == object:
            unique = pd.unique(pd.to_numeric(unique))
        values = as_list(unique)
        try:
            return sorted(values)
        except TypeError:
            return sorted(values, key=str)

    def as_objects(self) -> Array:
        codes, distinct = self.factorized
        if self.kind == "date":  # NumPy would turn nanoseconds into integers
            distinct = pd.Series(distinct).astype(object)
        return np.append(np.asarray(distinct, dtype=object), None)[codes]  # type: ignore[call-overload]


def read_column(name: str, data: Any) -> Column:
    """Read a column of any library. Only this function inspects its dtype."""
    values, is_unordered = unpacked(data)
    if isinstance(values, pd.Categorical):
        order: Order = "ranked" if values.ordered else "listed"
        order = "sorted" if is_unordered else order
        codes = values.codes.astype(np.intp)
        return Column(name, "category", codes, codes < 0, values.categories, order)
    if isinstance(values.dtype, pd.StringDtype):
        codes, categories = values.factorize()
        return Column(name, "category", codes, codes < 0, categories)
    missing = np.asarray(pd.isna(values))
    kind = "category" if is_unordered else _kind(values, missing)
    if kind == "category":
        try:
            codes, categories = pd.factorize(values)
        except TypeError:  # text among values that cannot be hashed
            return Column(name, "other", values, missing)
        return Column(name, kind, codes, missing, categories)
    if kind in ("number", "boolean") and not isinstance(values, np.ndarray):
        filled = values.fillna(values.dtype.type(0)) if missing.any() else values
        values = np.asarray(filled)
    return Column(name, kind, values, missing)


def _kind(values: Any, missing: Array) -> Kind:
    if kind := _BY_TYPE.get(values.dtype.kind):
        return kind
    present = values[~missing] if missing.any() else values
    if kind := _BY_CONTENT.get(pd.api.types.infer_dtype(present)):
        return kind
    if any(isinstance(value, str | bytes) for value in present):
        return "category"
    is_number = all(isinstance(value, Real | Decimal | np.bool_) for value in present)
    return "number" if is_number else "other"
