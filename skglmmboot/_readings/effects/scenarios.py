"""Rows of raw input with some columns set, and the features that they then have."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skglmmboot._input import containers
from skglmmboot._input.table import Table
from skglmmboot._model.new_rows import NewRows, column_positions, read_features
from skglmmboot._model.prediction import Predictor
from skglmmboot._readings.analysis import Analysis
from skglmmboot._typing import Array, Metadata


@dataclass(frozen=True)
class Scenario:
    """Transformers get the rows in the user's container, since they may need it."""

    analysis: Analysis
    table: Table
    metadata: Metadata  # for the transformers
    is_relabelled: bool = False  # whether a column that also holds labels was set

    @classmethod
    def read(
        cls, analysis: Analysis, X: object, metadata: Metadata
    ) -> tuple["Scenario", NewRows, Array]:
        """Return the rows that miss no feature, in both forms, and tell which."""
        table = Table(X, may_be_empty=True)
        rows = analysis.read(X if analysis.transform else table, metadata)
        if not analysis.has_raw_columns:
            # The checked features are then the input.
            table, metadata = Table(rows.features, may_be_empty=True), {}
        elif not analysis.transform:
            needs_labels = analysis.kind == "conditional"
            table = table.detached(
                column_positions(analysis.model, table, needs_labels).values()
            )
        scenario, is_complete = cls(analysis, table, metadata), rows.is_complete
        if is_complete.all():
            return scenario, rows, is_complete
        if not (kept := np.flatnonzero(is_complete)).size:
            raise ValueError("Every row of X misses a feature.")
        return scenario.take(kept), rows.take(kept), is_complete

    def take(self, rows: Array | slice) -> "Scenario":
        metadata = containers.take_metadata(self.metadata, self.table.n_rows, rows)
        return replace(self, table=self.table.take(rows), metadata=metadata)

    def numbers(self, position: int) -> Array:
        return self.table.numbers([position])[:, 0]

    def setting(
        self, values: Mapping[int, object], as_floats: bool = False
    ) -> "Scenario":
        """Return these rows, which must have been taken, with some columns replaced.

        Floats keep a transformer's arithmetic from overflowing a narrow type.
        """
        table = self.table
        for position, value in values.items():
            value = np.asarray(value, dtype=float)[()] if as_floats else value
            table = table.replacing(position, value, not as_floats)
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
        return replace(self, table=table, is_relabelled=self.is_relabelled or moved)

    @cached_property
    def features(self) -> Array:
        if not self.analysis.has_raw_columns:
            return self.table.data
        X: object = self.table
        if transform := self.analysis.transform:
            X, _ = transform(containers.private_copy(self.table.data), self.metadata)
        return read_features(self.analysis.model, X)

    @property
    def predictors(self) -> Array:
        """The features without any offset."""
        return self.features[:, : self.analysis.model.n_features]

    @cached_property
    def move(self) -> "Move":
        if not self.is_relabelled:
            return Move(self.features)
        X = self.table.data if self.analysis.transform else self.table
        rows = self.analysis.read(X, {**self.metadata, "offset": 0.0})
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
