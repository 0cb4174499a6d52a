"""Sparse maps between rows, levels and effects."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from skglmmboot._typing import Array


class RowMap:
    """A sparse matrix with the same number of entries in every row."""

    def __init__(self, columns: Array, values: Array, n_columns: int) -> None:
        n_rows, width = columns.shape
        small = max(columns.size, n_columns) < np.iinfo(np.int32).max
        index_type = np.int32 if small else np.int64
        starts = np.arange(n_rows + 1, dtype=index_type) * width
        entries = (values.ravel(), columns.ravel().astype(index_type), starts)
        self._matrix = sparse.csr_array(entries, shape=(n_rows, n_columns))
        self._transposed = self._matrix.T

    def to_rows(self, values: Array) -> Array:
        return _multiply(self._matrix, values)

    def from_rows(self, values: Array) -> Array:
        return _multiply(self._transposed, values)


class Grouping:
    """Items that each belong to one group; both lie on the third axis from the end."""

    def __init__(self, index: Array, n_groups: int) -> None:
        self.index = index
        self.n_groups = n_groups

    @cached_property
    def _map(self) -> RowMap:
        return RowMap(self.index[:, None], np.ones(len(self.index)), self.n_groups)

    def spread(self, values: Array) -> Array:
        return values.take(self.index, axis=-3)

    def sum(self, values: Array) -> Array:
        leading, tail = values.shape[:-3], values.shape[-2:]
        stack = values.reshape(prod(leading), *values.shape[-3:])
        sums = [self._map.from_rows(layer) for layer in stack]
        joined = sums[0] if len(sums) == 1 else np.stack(sums)
        return joined.reshape(*leading, self.n_groups, *tail)

    def parent_in(self, other: "Grouping") -> "Grouping | None":
        """Map these groups to the other's, or give None if they are not nested."""
        if self.n_groups < other.n_groups:
            return None
        parent = np.empty(self.n_groups, dtype=np.intp)
        parent[self.index] = other.index
        if not np.array_equal(parent[self.index], other.index):
            return None
        return Grouping(parent, other.n_groups)


def combine_codes(columns: Sequence[Array]) -> tuple[Array, Array]:
    """Number the distinct combinations; also give the first row of each."""
    codes = first_rows = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        keys = codes * (int(column.max(initial=0)) + 1) + column
        _, first_rows, codes = np.unique(keys, return_index=True, return_inverse=True)
    return codes, first_rows


def _multiply(matrix: sparse.sparray, values: Array) -> Array:
    tail = values.shape[1:]
    width = prod(tail)
    flat = values.ravel() if width == 1 else values.reshape(len(values), width)
    return (matrix @ flat).reshape(-1, *tail)


def member_dot(left: Array, right: Array) -> Array:
    """Sum ``left * right`` over all but the members axis."""
    return np.einsum("ikb,ikb->b", left, right)
