"""The sparse block that ties one nested factor's levels to the crossed effects."""

import numpy as np
from scipy import sparse

from skglmmboot._laplace.operators import Grouping, members_first, members_last
from skglmmboot._typing import Array

# Dense products win while they do at most this many times the sparse work.
_DENSE_ADVANTAGE = 10
# Below this many multiplications the cost of calling SciPy per member dominates.
_ALWAYS_DENSE = 2_000_000
_STRIP_ELEMENTS = 200_000


class Coupling:
    """The (level, crossed effect) pairs that share a row, sorted by level.

    Values on the pattern have shape (width, entries, directions, members).
    """

    def __init__(self, positions: Array, n_levels: int, n_crossed: int) -> None:
        self.positions = positions
        self.shape = (n_levels, n_crossed)
        levels, columns = np.divmod(positions, n_crossed)
        self.by_level = Grouping(levels, n_levels)
        self.by_column = Grouping(columns, n_crossed)
        self._starts = np.searchsorted(levels, np.arange(n_levels + 1))
        cells = n_levels * n_crossed
        self._is_dense = (
            cells <= _DENSE_ADVANTAGE * len(positions)
            or cells * n_crossed <= _ALWAYS_DENSE
        )
        self.n_stored = cells if self._is_dense else len(positions)

    def gram(self, left: Array, right: Array) -> Array:
        """Return ``left' right``, of shape (crossed, crossed, directions, members)."""
        size, tail = self.shape[1], right.shape[-2:]
        if self._is_dense:
            grams = self._scatter(left).swapaxes(1, 2) @ self._scatter(right)
        else:
            grams = np.zeros((tail[0] * tail[1], size, size))
            for member, index in enumerate(np.ndindex(tail)):
                for row in range(len(left)):
                    first = self._sparse(left[row, :, *index]).T.tocsr()
                    second = self._sparse(right[row, :, *index])
                    grams[member] += (first @ second).toarray()
        return members_last(grams, tail)

    def project(self, values: Array, matrices: Array) -> Array:
        """Return ``values @ matrices`` on the pattern alone."""
        stack = members_first(matrices)
        if self._is_dense:
            full = self._scatter(values) @ stack
            flat = full.reshape(len(stack), len(values), -1)
            return members_last(flat.take(self.positions, axis=2), values.shape[-2:])
        result = np.empty_like(values)
        for member, index in enumerate(np.ndindex(values.shape[-2:])):
            for row in range(len(values)):
                result[row, :, *index] = self._project_in_strips(
                    self._sparse(values[row, :, *index]), stack[member]
                )
        return result

    def _project_in_strips(self, values: sparse.csr_array, matrix: Array) -> Array:
        n_levels, size = self.shape
        height = max(1, _STRIP_ELEMENTS // size)
        pieces = []
        for first in range(0, n_levels, height):
            last = min(first + height, n_levels)
            wanted = self.positions[self._starts[first] : self._starts[last]]
            pieces.append((values[first:last] @ matrix).take(wanted - first * size))
        return np.concatenate(pieces)

    def _scatter(self, values: Array) -> Array:
        n_levels, size = self.shape
        if len(self.positions) < n_levels * size:
            full = np.zeros((len(values), n_levels * size, *values.shape[-2:]))
            full[:, self.positions] = values
            values = full
        return members_first(values.reshape(-1, size, *values.shape[-2:]))

    def _sparse(self, values: Array) -> sparse.csr_array:
        entries = (np.ascontiguousarray(values), self.by_column.index, self._starts)
        return sparse.csr_array(entries, shape=self.shape)
