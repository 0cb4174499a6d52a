"""The raw input columns, and what changing one does to the model's features.

Transformers are treated as black boxes: they are probed, never inspected.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skglmmboot._design.columns import ColumnSummary, distinct_values, summarize_column
from skglmmboot._design.messages import listed
from skglmmboot._design.table import Table, take_metadata, take_rows
from skglmmboot._model.new_rows import read_features
from skglmmboot._readings.analysis import Analysis
from skglmmboot._typing import Array, Metadata

_STEP = 1e-4
_PROBE_ROWS = 64
# One side of a difference this much steeper than the other has crossed a jump.
_JUMP = 100.0


@dataclass(frozen=True)
class Variable:
    """A column that the model responds to."""

    name: str
    position: int
    summary: ColumnSummary | None = None
    levels: list[object] | None = None  # the reference first; None if it is continuous
    is_binary: bool = False

    @property
    def effect_names(self) -> list[str]:
        if self.levels is None or self.is_binary:
            return [self.name]
        reference, *others = self.levels
        return [f"{self.name}: {level} vs {reference}" for level in others]


@dataclass(frozen=True)
class Inputs:
    """Rows of raw input, which can be edited and turned into features."""

    analysis: Analysis
    data: pd.DataFrame | Array
    metadata: Metadata  # for the transformers

    @classmethod
    def of(
        cls, analysis: Analysis, X: object, metadata: Metadata, features: Array
    ) -> "Inputs":
        """Without transformers, the checked features are the input."""
        if analysis.transform:
            return cls(analysis, Table(X).data, metadata)
        return cls(analysis, features, {})

    def take(self, rows: Array | slice) -> "Inputs":
        taken = take_rows(self.data, rows)
        taken = taken.toarray() if sparse.issparse(taken) else taken
        metadata = take_metadata(self.metadata, self.data.shape[0], rows)
        return Inputs(self.analysis, taken, metadata)

    def column(self, position: int) -> Any:
        return Table(self.data).column(position)

    def numbers(self, position: int) -> Array:
        return pd.Series(self.column(position)).to_numpy(dtype=float, na_value=np.nan)

    def setting(self, position: int, values: Any) -> "Inputs":
        """Return these rows, which must have been taken, with one column replaced."""
        is_float = np.asarray(values).dtype.kind == "f"
        if not isinstance(self.data, pd.DataFrame):
            widen = is_float and self.data.dtype.kind in "fiub"
            data = self.data.astype(float if widen else self.data.dtype)
            data[:, position] = values
            return replace(self, data=data)
        data = self.data.copy(deep=False)
        dtype = data.dtypes.iloc[position]
        column = pd.Series(values, index=data.index)
        if isinstance(dtype, pd.CategoricalDtype):
            categories = dtype.categories.union(column.unique(), sort=False)
            column = column.astype(pd.CategoricalDtype(categories, dtype.ordered))
        elif not is_float:
            column = column.astype(dtype)
        data.isetitem(position, column)
        return replace(self, data=data)

    @cached_property
    def features(self) -> Array:
        if not (transform := self.analysis.transform):
            return self.data
        return read_features(
            self.analysis.model, transform(self.data, self.metadata)[0]
        )

    def tangent(self, variable: Variable) -> Array:
        """Differentiate the features in a continuous column."""
        features = self.features
        if variable.summary is None:
            unit = np.arange(features.shape[1]) == variable.position
            return np.broadcast_to(unit.astype(float), features.shape)
        x, summary = self.numbers(variable.position), variable.summary
        step = np.full(len(x), _STEP * summary["scale"])
        if summary["low"] > 0:  # it may go through a logarithm
            step = np.clip(_STEP * np.abs(x), _STEP * step, step)
        slopes = []
        # Stepping outside the training range could meet a kink or an error.
        top = np.where(x > summary["high"], np.inf, summary["high"])
        bottom = np.where(x < summary["low"], -np.inf, summary["low"])
        for moved in (np.minimum(x + step, top), np.maximum(x - step, bottom)):
            if summary["low"] == summary["high"]:
                moved = x + step
            run = np.where(moved == x, np.nan, moved - x)[:, None]
            rise = self.setting(variable.position, moved).features - features
            slopes.append(rise / run)
        ahead, behind = slopes
        use_behind = np.isnan(ahead) | (np.abs(ahead) > _JUMP * np.abs(behind))
        use_ahead = np.isnan(behind) | (np.abs(behind) > _JUMP * np.abs(ahead))
        slope = np.where(use_ahead, ahead, 0.5 * (ahead + behind))
        return np.nan_to_num(np.where(use_behind, behind, slope))

    def variables(self, reference: Mapping[object, object]) -> list[Variable]:
        """List the columns that matter: neither labels nor columns that are dropped."""
        terms, columns = self.analysis.terms, self.analysis.columns
        if not self.analysis.transform:
            is_binary = self.analysis.model.is_binary.tolist()
            return [
                Variable(name, j, None, [0, 1] if is_binary[j] else None, is_binary[j])
                for j, name in enumerate(terms.names[terms.features])
            ]
        table = Table(self.data)
        chosen = {table.position(k, "reference"): v for k, v in reference.items()}
        spaced = np.linspace(0, table.n_rows - 1, _PROBE_ROWS, dtype=int)
        probe, found = self.take(np.unique(spaced)), []
        for j in range(table.n_columns):
            summary = columns[j] if columns else summarize_column(table.column(j))
            variable, levels = Variable(table.name(j), j, summary), summary["values"]
            if levels is None and not summary["is_numeric"]:
                levels = distinct_values(table.column(j))
            if not probe.responds(j, levels or [summary["low"], summary["high"]]):
                continue
            if summary["is_numeric"] and levels and set(levels) <= {0, 1}:
                variable = replace(variable, levels=levels, is_binary=True)
            elif levels and (not summary["is_numeric"] or probe.is_encoded(variable)):
                levels = probe.reference_first(j, levels, chosen)
                variable = replace(variable, levels=levels)
            found.append(variable)
        return found

    def responds(self, position: int, values: list[object]) -> bool:
        tried = values[:: max(1, len(values) // 8)] + values[-1:]
        return any(
            not np.array_equal(self.setting(position, value).features, self.features)
            for value in tried
        )

    def is_encoded(self, variable: Variable) -> bool:
        """Tell whether numbers stand for categories: a nudge breaks or jumps."""
        assert variable.summary
        x, summary = self.numbers(variable.position), variable.summary
        nudge = _STEP * summary["scale"] * np.where(x < summary["high"], 1.0, -1.0)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                once, twice = (
                    self.setting(variable.position, x + k * nudge).features
                    for k in (1, 2)
                )
        except (ValueError, TypeError, KeyError):
            return True
        return np.array_equal(once, twice) and not np.array_equal(once, self.features)

    def reference_first(
        self, position: int, levels: list[object], chosen: Mapping[int, object]
    ) -> list[object]:
        if position in chosen:
            if chosen[position] not in levels:
                raise ValueError(
                    f"reference {chosen[position]!r} is not one of {listed(levels)}."
                )
            first = levels.index(chosen[position])
        else:
            # The level that the encoder drops sets none of its columns.
            row = self.take(slice(1))
            codes = np.vstack([row.setting(position, v).features for v in levels])
            first = int(np.argmax(~codes[:, np.ptp(codes, axis=0) > 0].any(axis=1)))
        return [levels[first], *levels[:first], *levels[first + 1 :]]


def find_variable(
    key: object, variables: list[Variable], X: object, argument: str
) -> Variable:
    """Find a variable by name, or by its position in X."""
    table = Table(X)
    name = key if isinstance(key, str) else table.name(table.position(key, argument))
    for variable in variables:
        if variable.name == name:
            return variable
    raise ValueError(
        f"{argument} names {key!r}, which is not a feature that the model responds to. "
        f"Those are {listed(variable.name for variable in variables)}."
    )
