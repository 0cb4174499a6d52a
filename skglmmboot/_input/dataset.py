"""The arguments of ``fit``, checked, with the rows of zero weight removed."""

from dataclasses import dataclass, replace

import numpy as np

from skglmmboot._input.checks import read_offset, read_vector, read_weights
from skglmmboot._input.encoding import Encoding, read_columns, treatment_coding
from skglmmboot._input.factors import CodedFactor, code_factor, read_labels
from skglmmboot._input.table import Table
from skglmmboot._typing import Array


@dataclass(frozen=True)
class Dataset:
    table: Table
    rows: Array  # positions in X of the rows kept
    feature_positions: list[int]
    y: Array
    weights: Array
    offset: Array | None
    factors: list[CodedFactor]
    # Where the features are not just columns of X: how they are made, and their values.
    encoding: Encoding | None = None
    encoded: Array | None = None

    @property
    def feature_names(self) -> list[str]:
        if self.encoding:
            return self.encoding.names
        return [self.table.name(position) for position in self.feature_positions]

    @property
    def n_fixed(self) -> int:
        """The number of features that have coefficients."""
        if self.encoding:
            return sum(map(len, self.encoding.terms.values()))
        return len(self.feature_positions)

    def with_categories_coded(self) -> "Dataset":
        table, positions = self.table, self.feature_positions
        if not table.has_categories(positions):
            return self
        columns, categories = read_columns(
            table, positions, (), self.rows, self.weights
        )
        encoding = treatment_coding(list(columns), categories)
        return replace(
            self, encoding=encoding, encoded=encoding.encode(columns, len(self.y))
        )

    def features(self) -> Array:
        if self.encoded is not None:
            return self.encoded
        values = self.table.numbers(self.feature_positions)
        return values if len(self.rows) == len(values) else values[self.rows]


def read_dataset(
    table: Table,
    y: object,
    label_columns: object,
    groups: object,
    sample_weight: object,
    offset: object,
) -> Dataset:
    """Take the labels from ``label_columns`` of X or else from ``groups``."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    y = read_vector("y", y, table.n_rows)
    weights = read_weights(sample_weight, table.n_rows)
    offset = read_offset(offset, table.n_rows)
    labels = read_labels(label_columns, groups, table)

    rows = np.flatnonzero(weights)
    if len(rows) < 2:
        raise ValueError("fit needs at least 2 rows of positive weight; got 1 sample.")
    kept = rows if len(rows) < table.n_rows else None
    if kept is not None:
        y, weights = y[kept], weights[kept]
        offset = None if offset is None else offset[kept]
    taken = {position for factor in labels for position in factor.positions}
    features = [j for j in range(table.n_columns) if j not in taken]
    factors = [code_factor(factor, kept) for factor in labels]
    return Dataset(table, rows, features, y, weights, offset, factors)
