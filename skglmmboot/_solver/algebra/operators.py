"""Sparse maps between rows, levels and effects."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from skglmmboot._typing import Array

# Products of pairs of columns are formed this many at a time, to bound memory.
_PAIR_ELEMENTS = 250_000


class RowMap:
    """A sparse matrix with the same number of entries in every row."""

    def __init__(self, columns: Array, values: Array | None, n_columns: int) -> None:
        """``values`` is None if all are 1."""
        self._columns, self._values, self._n_columns = columns, values, n_columns
        # Where the matrix only selects, NumPy beats SciPy's sparse product.
        self._picks = list(np.ascontiguousarray(columns.T)) if values is None else []

    @cached_property
    def _matrices(self) -> tuple[sparse.sparray, sparse.sparray]:
        n_rows, width = self._columns.shape
        small = max(self._columns.size, self._n_columns) < np.iinfo(np.int32).max
        index_type = np.int32 if small else np.int64
        data = np.ones(n_rows * width) if self._values is None else self._values.ravel()
        columns = self._columns.ravel().astype(index_type)
        starts = np.arange(n_rows + 1, dtype=index_type) * width
        matrix = sparse.csr_array((data, columns, starts), (n_rows, self._n_columns))
        return matrix, matrix.T

    @cached_property
    def _origins(self) -> Array | None:
        """Each column's row, if the matrix only permutes."""
        is_square = len(self._picks) == 1 and len(self._picks[0]) == self._n_columns
        if is_square and np.bincount(self._picks[0]).max() == 1:
            return np.argsort(self._picks[0])
        return None

    def take(self, rows: Array) -> "RowMap":
        values = None if self._values is None else self._values[rows]
        return RowMap(self._columns[rows], values, self._n_columns)

    def to_rows(self, values: Array) -> Array:
        """Multiply ``values``, (columns, directions, members), by the matrix."""
        if not self._picks:
            return multiply(self._matrices[0], values)
        # With one member, rows go innermost in memory to keep NumPy's loops long.
        alone = values.shape[-1] == 1
        source, axis = (values.T, 2) if alone else (values, 0)
        result = source.take(self._picks[0], axis=axis)
        for index in self._picks[1:]:
            result += source.take(index, axis=axis)
        return result.T if alone else result

    def from_rows(self, values: Array) -> Array:
        """Multiply ``values``, (rows, directions, members), by the transpose."""
        if self._origins is not None:
            return values.take(self._origins, axis=0)
        if len(self._picks) != 1 or values.shape[-1] > 1:
            return multiply(self._matrices[1], values)
        index, size = self._picks[0], self._n_columns
        if values.shape[1] == 1:
            return np.bincount(index, values[:, 0, 0], size)[:, None, None]
        sums = [np.bincount(index, column, size) for column in values[:, :, 0].T]
        return np.array(sums).T[:, :, None]


class Grouping:
    """Items that each belong to one group; both lie on the third axis from the end."""

    def __init__(self, index: Array, n_groups: int) -> None:
        self.index = index
        self.n_groups = n_groups

    @cached_property
    def _map(self) -> RowMap:
        return RowMap(self.index[:, None], None, self.n_groups)

    def spread(self, values: Array) -> Array:
        return values.take(self.index, axis=-3)

    def sum(self, values: Array) -> Array:
        if values.ndim == 3:
            return self._map.from_rows(values)
        leading, tail = values.shape[:-3], values.shape[-2:]
        stack = values.reshape(prod(leading), *values.shape[-3:])
        sums = [self._map.from_rows(layer) for layer in stack]
        joined = sums[0] if len(sums) == 1 else np.stack(sums)
        return joined.reshape(*leading, self.n_groups, *tail)

    def parent_in(self, other: "Grouping") -> "Grouping | None":
        """Map these groups to the other's, or give None if they are not nested."""
        if self is other:
            return Grouping(np.arange(self.n_groups), self.n_groups)
        if self.n_groups < other.n_groups:
            return None
        parent = np.empty(self.n_groups, dtype=np.intp)
        parent[self.index] = other.index
        if not np.array_equal(parent[self.index], other.index):
            return None
        return Grouping(parent, other.n_groups)

    def divides_like(self, other: "Grouping") -> bool:
        return self.n_groups == other.n_groups and bool(self.parent_in(other))


def pairs_within(keys: Array) -> tuple[Array, Array]:
    """Return the positions of all ordered pairs of equal keys, which are sorted."""
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    sizes = np.diff(starts, append=len(keys))
    counts = sizes.repeat(sizes)
    left = np.arange(len(keys)).repeat(counts)
    shifts = starts.repeat(sizes) - (counts.cumsum() - counts)
    return left, np.arange(len(left)) + shifts.repeat(counts)


def combine_codes(columns: Sequence[Array]) -> tuple[Array, Array]:
    """Number the distinct combinations; also give the first row of each."""
    codes = first_rows = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        keys = codes * (int(column.max(initial=0)) + 1) + column
        _, first_rows, codes = np.unique(keys, return_index=True, return_inverse=True)
    return codes, first_rows


def multiply(matrix: sparse.sparray, values: Array) -> Array:
    tail = values.shape[1:]
    width = prod(tail)
    flat = values.ravel() if width == 1 else values.reshape(len(values), width)
    return (matrix @ flat).reshape(-1, *tail)


def member_dot(left: Array, right: Array) -> Array:
    """Sum ``left * right`` over all but the members axis."""
    if left.shape[1:] == right.shape[1:] == (1, 1):
        return left[:, 0].T.dot(right[:, 0, 0])
    return np.einsum("ikb,ikb->b", left, right)


def moments(values: Array, powers: Array) -> Array:
    """Sum the second axis from the end against each row of ``powers``."""
    powers = powers.astype(values.dtype)
    if values.shape[-1] == 1:
        return (values[..., 0] @ powers.T)[..., None]
    return powers @ values


def cross_products(left: Array, right: Array) -> Array:
    """Return ``left' right`` per member, from arrays of (items, columns, members)."""
    if left.shape[-1] == 1:
        return left.T @ right.transpose(2, 0, 1)
    return members_first(left).swapaxes(1, 2) @ members_first(right)


def weighted_grams(columns: Array, weights: Array) -> Array:
    """Return ``X' W X`` per member, from (columns, rows) and (members, rows)."""
    size = len(columns)
    if len(weights) < size:
        return np.array([(columns * w) @ columns.T for w in weights])
    first, second = np.triu_indices(size)
    step = max(1, _PAIR_ELEMENTS // len(first))
    sums = np.zeros((len(weights), len(first)))
    for start in range(0, columns.shape[1], step):
        part = columns[:, start : start + step]
        sums += weights[:, start : start + step] @ (part[first] * part[second]).T
    place = np.empty((size, size), dtype=np.intp)
    place[first, second] = place[second, first] = range(len(first))
    return sums.take(place, axis=1)


def symmetric_root(matrices: Array) -> Array:
    """Return the square root on the last two axes; negative eigenvalues count as 0."""
    values, vectors = np.linalg.eigh(matrices)
    scaled = vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]
    return scaled @ vectors.swapaxes(-1, -2)


def members_first(matrices: Array) -> Array:
    """Reorder (rows, columns, directions, members) into the stack that BLAS takes."""
    flat = matrices.reshape(*matrices.shape[:2], prod(matrices.shape[2:]))
    return np.ascontiguousarray(flat.transpose(2, 0, 1))


def members_last(stack: Array, tail: tuple[int, ...]) -> Array:
    """Undo ``members_first``; ``tail`` is (directions, members)."""
    matrices = np.ascontiguousarray(stack.transpose(1, 2, 0))
    return matrices.reshape(*stack.shape[1:], *tail)
