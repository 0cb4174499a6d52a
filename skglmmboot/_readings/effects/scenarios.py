"""Rows of raw input with some columns set, and the features that they then have."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skglmmboot._input import containers
from skglmmboot._input.table import Table
from skglmmboot._model.new_rows import read_features
from skglmmboot._model.prediction import Predictor
from skglmmboot._readings.analysis import Analysis
from skglmmboot._typing import Array, Metadata


@dataclass(frozen=True)
class Scenario:
    """The rows stay in the user's container, since transformers may depend on it."""

    analysis: Analysis
    data: object
    metadata: Metadata  # for the transformers
    is_relabelled: bool = False  # whether a column that also holds labels was set

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        X: object,
        metadata: Metadata,
        features: Array,
    ) -> "Scenario":
        """Without transformers or an encoding, the checked features are the input."""
        if analysis.has_raw_columns:
            return cls(analysis, X, metadata)
        return cls(analysis, features, {})

    @cached_property
    def table(self) -> Table:
        return Table(self.data, may_be_empty=True)

    def take(self, rows: Array | slice) -> "Scenario":
        taken = containers.take_rows(self.data, rows)
        taken = taken.toarray() if sparse.issparse(taken) else taken
        metadata = containers.take_metadata(self.metadata, self.table.n_rows, rows)
        return replace(self, data=taken, metadata=metadata)

    def numbers(self, position: int) -> Array:
        column = pd.Series(self.table.column(position))
        return column.to_numpy(dtype=float, na_value=np.nan)

    def setting(
        self, values: Mapping[int, object], as_floats: bool = False
    ) -> "Scenario":
        """Return these rows, which must have been taken, with some columns replaced.

        Floats keep a transformer's arithmetic from overflowing a narrow type.
        """
        data = self.data
        for position, value in values.items():
            value = np.asarray(value, dtype=float)[()] if as_floats else value
            data = containers.with_column(data, position, value, not as_floats)
        model = self.analysis.model
        labels = {
            model.column_names[p]
            for f in model.factors
            if model.column_names
            for p in f.positions
        }
        names = {self.table.name(position) for position in values} if labels else set()
        moved = self.analysis.kind == "conditional" and bool(
            model.encoding and labels & names
        )
        return replace(self, data=data, is_relabelled=self.is_relabelled or moved)

    @cached_property
    def features(self) -> Array:
        if not self.analysis.has_raw_columns:
            return np.asarray(self.data)
        X = self.data
        if transform := self.analysis.transform:
            X, _ = transform(containers.private_copy(X), self.metadata)
        return read_features(self.analysis.model, X)

    @cached_property
    def move(self) -> "Move":
        if not self.is_relabelled:
            return Move(self.features)
        rows = self.analysis.read(self.data, {**self.metadata, "offset": 0.0})
        return Move(rows.features, rows.levels)


class Move(NamedTuple):
    """Rows with some columns set: their features, and their levels if those changed."""

    features: Array
    levels: list[Array] | None = None

    def predictor(self, own: Predictor, tile: slice) -> Predictor:
        return (
            own.at_levels([codes[tile] for codes in self.levels])
            if self.levels
            else own
        )

    def mean(self, own: Predictor, tile: slice) -> Array:
        return self.predictor(own, tile).moments(self.features[tile], 0)[0]
