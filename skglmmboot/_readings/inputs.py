"""Rows of raw input, and what changing a column does to the model's features."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from skglmmboot._design import containers
from skglmmboot._design.table import Table
from skglmmboot._model.new_rows import read_features
from skglmmboot._readings.analysis import Analysis
from skglmmboot._typing import Array, Metadata


@dataclass(frozen=True)
class Inputs:
    """The rows stay in the user's container, since transformers may depend on it."""

    analysis: Analysis
    data: object
    metadata: Metadata  # for the transformers

    @classmethod
    def of(
        cls, analysis: Analysis, X: object, metadata: Metadata, features: Array
    ) -> "Inputs":
        """Without transformers, the checked features are the input."""
        if analysis.transform:
            return cls(analysis, X, metadata)
        return cls(analysis, features, {})

    @cached_property
    def table(self) -> Table:
        return Table(self.data, may_be_empty=True)

    def take(self, rows: Array | slice) -> "Inputs":
        taken = containers.take_rows(self.data, rows)
        taken = taken.toarray() if sparse.issparse(taken) else taken
        metadata = containers.take_metadata(self.metadata, self.table.n_rows, rows)
        return Inputs(self.analysis, taken, metadata)

    def numbers(self, position: int) -> Array:
        column = pd.Series(self.table.column(position))
        return column.to_numpy(dtype=float, na_value=np.nan)

    def setting(
        self, values: Mapping[int, object], as_floats: bool = False
    ) -> "Inputs":
        """Return these rows, which must have been taken, with some columns replaced.

        Floats keep a transformer's arithmetic from overflowing a narrow type.
        """
        data = self.data
        for position, value in values.items():
            value = np.asarray(value, dtype=float)[()] if as_floats else value
            data = containers.with_column(data, position, value, not as_floats)
        return replace(self, data=data)

    @cached_property
    def features(self) -> Array:
        if not (transform := self.analysis.transform):
            return np.asarray(self.data)
        X, _ = transform(containers.private_copy(self.data), self.metadata)
        return read_features(self.analysis.model, X)
