"""The block that ties one nested factor's levels to the crossed effects."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy import sparse

from skglmmboot._solver.algebra.blocks import apply
from skglmmboot._solver.algebra.operators import Grouping, members_first, members_last
from skglmmboot._typing import Array

# Dense products win while they do at most this many times the sparse work.
_DENSE_ADVANTAGE = 10
# Below this many multiplications the cost of calling SciPy per member dominates.
_ALWAYS_DENSE = 2_000_000
_STRIP_ELEMENTS = 100_000


class Coupling(Protocol):
    """The block C: a row for each effect of each level, a column per crossed effect.

    The shapes below leave out the last two axes, (directions, members).
    """

    values: Array  # (width, stored pairs)
    by_level: Grouping  # of the stored pairs

    def times(self, crossed: Array) -> Array:
        """Return ``C crossed``: (width, levels)."""

    def transpose_times(self, effects: Array) -> Array:
        """Return ``C' effects``: (crossed,)."""

    def gram(self, covariance: Array) -> Array:
        """Return ``C' K C``, given K's diagonal blocks as (width, width, levels)."""

    def project(self, matrices: Array) -> Array:
        """Return ``C matrices`` at the stored pairs alone, shaped like ``values``."""


class CouplingPattern:
    """The (level, crossed effect) pairs that are stored, sorted by level."""

    def __init__(self, positions: Array, n_levels: int, n_crossed: int) -> None:
        self.positions = positions
        self.shape = (n_levels, n_crossed)
        levels, columns = np.divmod(positions, n_crossed)
        self.by_level = Grouping(levels, n_levels)
        self.by_column = Grouping(columns, n_crossed)
        self.starts = np.searchsorted(levels, np.arange(n_levels + 1))
        n_pairs = n_levels * n_crossed
        self.is_full = len(positions) == n_pairs
        self._is_dense = (
            n_pairs <= _DENSE_ADVANTAGE * len(positions)
            or n_pairs * n_crossed <= _ALWAYS_DENSE
        )
        self.n_stored = n_pairs if self._is_dense else len(positions)

    def fill(self, values: Array) -> Coupling:
        """Give the pairs values, of shape (width, entries, directions, members)."""
        return (DenseCoupling if self._is_dense else SparseCoupling)(self, values)


class SparseCoupling:
    """A ``Coupling`` that touches only the stored pairs."""

    def __init__(self, pattern: CouplingPattern, values: Array) -> None:
        self._pattern, self.values, self.by_level = pattern, values, pattern.by_level

    def transpose_times(self, effects: Array) -> Array:
        entries = (self.values * self.by_level.spread(effects)).sum(axis=0)
        return self._pattern.by_column.sum(entries)

    def times(self, crossed: Array) -> Array:
        return self.by_level.sum(self.values * self._pattern.by_column.spread(crossed))

    def gram(self, covariance: Array) -> Array:
        weighted = apply(self.by_level.spread(covariance), self.values)
        size, tail = self._pattern.shape[1], weighted.shape[-2:]
        grams = np.zeros((tail[0] * tail[1], size, size))
        for member, index in self._layers():
            left = self._matrix(self.values[index]).T.tocsr()
            grams[member] += (left @ self._matrix(weighted[index])).toarray()
        return members_last(grams, tail)

    def project(self, matrices: Array) -> Array:
        pattern, stack = self._pattern, members_first(matrices)
        n_levels, size = pattern.shape
        height = max(1, _STRIP_ELEMENTS // size)
        result = np.empty(self.values.shape)
        for member, index in self._layers():
            matrix = self._matrix(self.values[index])
            for first in range(0, n_levels, height):
                last = min(first + height, n_levels)
                entries = slice(pattern.starts[first], pattern.starts[last])
                strip = matrix[first:last] @ stack[member]
                within = pattern.positions[entries] - first * size
                result[index][entries] = strip.take(within)
        return result

    def _layers(self) -> Iterator[tuple[int, tuple[int | slice, ...]]]:
        for member, place in enumerate(np.ndindex(self.values.shape[-2:])):
            for row in range(len(self.values)):
                yield member, (row, slice(None), *place)

    def _matrix(self, values: Array) -> sparse.csr_array:
        pattern, data = self._pattern, np.ascontiguousarray(values)
        entries = (data, pattern.by_column.index, pattern.starts)
        return sparse.csr_array(entries, shape=pattern.shape)


class DenseCoupling:
    """A ``Coupling`` by products on a stack of members."""

    def __init__(self, pattern: CouplingPattern, values: Array) -> None:
        self._pattern, self.values, self.by_level = pattern, values, pattern.by_level
        n_levels, size = pattern.shape
        full = values
        if not pattern.is_full:
            full = np.zeros((len(values), n_levels * size, *values.shape[-2:]))
            full[:, pattern.positions] = values
        self._stack = members_first(full.reshape(-1, size, *values.shape[-2:]))

    def transpose_times(self, effects: Array) -> Array:
        flat = members_first(effects.reshape(-1, *effects.shape[-2:]))
        return (self._stack.swapaxes(1, 2) @ flat).transpose(1, 2, 0)

    def times(self, crossed: Array) -> Array:
        result = (self._stack @ members_first(crossed)).transpose(1, 2, 0)
        return result.reshape(len(self.values), -1, *crossed.shape[-2:])

    def gram(self, covariance: Array) -> Array:
        width, n_members = len(covariance), len(self._stack)
        rows = self._stack.reshape(n_members, width, *self._pattern.shape)
        weights = covariance.reshape(width, width, -1, n_members).transpose(1, 3, 0, 2)
        weighted = weights[0, ..., None] * rows[:, :1]
        for inner in range(1, width):
            weighted += weights[inner, ..., None] * rows[:, inner, None]
        grams = self._stack.swapaxes(1, 2) @ weighted.reshape(self._stack.shape)
        return members_last(grams, covariance.shape[-2:])

    def project(self, matrices: Array) -> Array:
        full = self._stack @ members_first(matrices)
        flat = full.reshape(len(full), len(self.values), -1)
        if not self._pattern.is_full:
            flat = flat.take(self._pattern.positions, axis=2)
        return members_last(flat, self.values.shape[-2:])
