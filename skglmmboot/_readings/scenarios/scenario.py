"""Rows of raw input with some columns set, and the features that they then have.

A row keeps its own levels and offset argument, whichever columns are set.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from skglmmboot._input.columns import containers
from skglmmboot._input.columns.table import Table
from skglmmboot._input.summaries import ColumnSummary
from skglmmboot._model.prediction.new_rows import read_features
from skglmmboot._readings.analysis import Analysis
from skglmmboot._typing import Array, Metadata


@dataclass(frozen=True)
class Variable:
    """A column that the model responds to."""

    name: str
    position: int
    summary: ColumnSummary | None = None  # None if the column is itself a feature
    levels: list[object] | None = None  # the reference first; None if it is continuous
    is_binary: bool = False
    # For a dummy, all that code its category. If every row has one of them, also the
    # one that is on where this is off.
    category: Sequence[int] = ()
    reference: int | None = None
    # It can be set, but has no coefficient, and so no row among the effects.
    is_offset: bool = False
    # The index of the grouping factor that it is, if any. Its position is then -1.
    factor: int | None = None
    codes: Mapping[object, int] = field(default_factory=dict)  # of a factor's labels
    n_asked: int = 0  # of a factor's levels, in the whole table

    @property
    def effect_names(self) -> list[str]:
        if self.levels is None or self.is_binary:
            return [self.name]
        reference, *others = self.levels
        return [f"{self.name}: {level} vs {reference}" for level in others]


# Columns, each with one value or a value per row.
Settings = Sequence[tuple[Variable, Any]]


@dataclass(frozen=True)
class Scenario:
    """Raw rows whose columns can be set to counterfactual values.

    The rows stay in the user's type of container, which transformers may need.
    """

    analysis: Analysis
    table: Table
    metadata: Metadata  # for the transformers

    def take(self, rows: Array | slice) -> "Scenario":
        metadata = containers.take_metadata(self.metadata, self.table.n_rows, rows)
        return replace(self, table=self.table.take(rows), metadata=metadata)

    def spread(self, n_rows: int) -> "Scenario":
        """Return so many evenly spaced rows, with repeats if there are fewer."""
        return self.take(np.linspace(0, self.table.n_rows - 1, n_rows, dtype=int))

    def numbers(self, position: int) -> Array:
        return self.table.numbers([position])[:, 0]

    def set(self, settings: Settings) -> "Scenario":
        """Return these rows, which must have been taken, with some variables set.

        Setting a dummy sets its whole category: the dummies that are not named go
        off, but for the reference's where a row would otherwise have none on.
        """
        named = {variable.position: value for variable, value in settings}
        dummies = {j: 0 for variable, _ in settings for j in variable.category} | named
        for variable, _ in settings:
            if variable.reference is None:
                continue
            choices = (variable.reference, *variable.category[::-1])
            free = [j for j in choices if j not in named]
            if free and (rest := 1 - sum(dummies[j] for j in variable.category)) > 0:
                dummies[free[0]] = rest
        floats = {
            v.position: dummies.pop(v.position) for v, _ in settings if not v.levels
        }
        return self.replacing(dummies).replacing(floats, as_floats=True)

    def at(self, variable: Variable, value: object) -> "Scenario":
        return self.set([(variable, value)])

    def replacing(
        self, values: Mapping[int, object], as_floats: bool = False
    ) -> "Scenario":
        """Replace columns by position.

        Floats keep a transformer's arithmetic from overflowing a narrow type.
        """
        table = self.table
        for position, value in values.items():
            value = np.asarray(value, dtype=float)[()] if as_floats else value
            table = table.replacing(position, value, not as_floats)
        return replace(self, table=table)

    @cached_property
    def features(self) -> Array:
        if not self.analysis.has_raw_columns:
            return self.table.data
        X: object = self.table
        if transform := self.analysis.transform:
            X, _ = transform(containers.private_copy(self.table.data), self.metadata)
        return read_features(self.analysis.model, X)
