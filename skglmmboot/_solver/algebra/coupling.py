"""The block that ties one nested factor's levels to the crossed effects."""

from collections.abc import Iterator
from functools import cached_property, reduce
from operator import iadd
from typing import Protocol

import numpy as np
from scipy import sparse

from skglmmboot._solver.algebra.blocks import apply
from skglmmboot._solver.algebra.operators import (
    Grouping,
    members_first,
    members_last,
    multiply,
)
from skglmmboot._solver.algebra.partition import AllPairs, KeptPairs, Partners
from skglmmboot._typing import Array

# Dense products win while they do at most this many times the sparse work.
_DENSE_ADVANTAGE = 10
# Below this many multiplications the cost of calling SciPy per member dominates.
_ALWAYS_DENSE = 2_000_000
# One such call costs as much as this many products of two stored entries.
_PRODUCTS_PER_CALL = 30_000
# One such product costs as much as this many dense multiplications.
_PRODUCT_COST = 100
# The size of the dense strips in which a sparse product is formed, to bound memory.
_STRIP_ELEMENTS = 100_000


class Coupling(Protocol):
    """The block C: a row for each effect of each level, a column per crossed effect.

    The shapes below leave out the last two axes, (directions, members).
    """

    values: Array  # (width, stored pairs)

    def times(self, crossed: Array) -> Array:
        """Return ``C crossed``: (width, levels)."""

    def transpose_times(self, effects: Array) -> Array:
        """Return ``C' effects``: (crossed,)."""

    def mix(self, matrices: Array, values: Array) -> Array:
        """Multiply each level's rows of ``values`` by its own matrix."""

    def level_products(self, left: Array, right: Array) -> Array:
        """Return the diagonal blocks of ``left right'``; both are like ``values``."""

    def gram(self, covariance: Array) -> Array:
        """Return ``C' K C``, given K's diagonal blocks as (width, width, levels)."""

    def project(self, matrices: Array) -> Array:
        """Return ``C matrices`` at the stored pairs alone, shaped like ``values``."""


class CouplingPattern:
    """The (level, crossed effect) pairs that are stored, sorted by level."""

    def __init__(
        self,
        positions: Array,
        n_levels: int,
        n_crossed: int,
        kept: KeptPairs | None,
    ) -> None:
        """Choose dense or sparse storage, by the products that each would take."""
        self.positions, self._kept = positions, kept
        self.shape = (n_levels, n_crossed)
        levels, columns = np.divmod(positions, n_crossed)
        self.by_level = Grouping(levels, n_levels)
        self.by_column = Grouping(columns, n_crossed)
        self.starts = np.searchsorted(levels, np.arange(n_levels + 1))
        n_pairs = n_levels * n_crossed
        self.is_full = len(positions) == n_pairs
        self._is_dense = not kept and (
            n_pairs <= _DENSE_ADVANTAGE * len(positions)
            or n_pairs * n_crossed <= _ALWAYS_DENSE
        )
        self.n_stored = n_pairs if self._is_dense else len(positions)
        self.crossed_shape = (kept.n_pairs,) if kept else (n_crossed, n_crossed)
        n_products = int(np.square(np.diff(self.starts)).sum())
        most = _PRODUCTS_PER_CALL
        if self._is_dense:
            most = n_pairs * n_crossed // _PRODUCT_COST
        if not kept and n_products <= most:
            self._kept, self.n_stored = AllPairs(n_crossed), n_products

    def fill(self, values: Array, copies: Array | None = None) -> Coupling:
        """Give the pairs values, of shape (width, entries, directions, members).

        ``copies`` tells which levels are absent, and so have only zeros.
        """
        if self._kept:
            return PairedCoupling(self, values)
        if not self._is_dense:
            return SparseCoupling(self, values)
        if copies is None or copies.shape[-1] > 1 or copies.all():
            return DenseCoupling(self, values, None)
        return DenseCoupling(self, values, np.flatnonzero(copies))

    @cached_property
    def partners(self) -> Partners:
        assert self._kept
        return Partners.of(self.by_level.index, self.by_column.index, self._kept)

    @cached_property
    def indices(self) -> tuple[Array, Array]:
        """SciPy's, in the narrowest type, which it would otherwise convert to."""
        is_small = max(len(self.positions), *self.shape) < np.iinfo(np.int32).max
        kind = np.int32 if is_small else np.int64
        return self.by_column.index.astype(kind), self.starts.astype(kind)


class _ByPair:
    """What either kind of ``Coupling`` can do pair by pair."""

    def __init__(self, pattern: CouplingPattern, values: Array) -> None:
        self._pattern, self.values, self._by_level = pattern, values, pattern.by_level

    def mix(self, matrices: Array, values: Array) -> Array:
        return apply(self._by_level.spread(matrices), values)

    def level_products(self, left: Array, right: Array) -> Array:
        return self._by_level.sum(left[:, None] * right)


class SparseCoupling(_ByPair):
    """A ``Coupling`` that touches only the stored pairs."""

    @cached_property
    def _matrices(self) -> list[tuple[sparse.sparray, sparse.sparray]]:
        """A single member's, and their transposes; a batch has none."""
        if self.values.shape[-2:] != (1, 1):
            return []
        return [(m, m.T) for m in map(self._matrix, self.values[:, :, 0, 0])]

    def transpose_times(self, effects: Array) -> Array:
        if self._matrices:
            pairs = zip(self._matrices, effects, strict=True)
            return reduce(iadd, (multiply(back, part) for (_, back), part in pairs))
        entries = (self.values * self._by_level.spread(effects)).sum(axis=0)
        return self._pattern.by_column.sum(entries)

    def times(self, crossed: Array) -> Array:
        if self._matrices:
            return np.stack([multiply(matrix, crossed) for matrix, _ in self._matrices])
        return self._by_level.sum(self.values * self._pattern.by_column.spread(crossed))

    def gram(self, covariance: Array) -> Array:
        weighted = self.mix(covariance, self.values)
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
        entries = (data, *pattern.indices)
        return sparse.csr_array(entries, shape=pattern.shape)


class PairedCoupling(SparseCoupling):
    """A ``Coupling`` by products of the entries that share a level."""

    def gram(self, covariance: Array) -> Array:
        left, right, place = self._pattern.partners
        weighted = self.mix(covariance, self.values)
        if len(left.index) == left.n_groups:
            products = self.values * weighted
        else:
            products = left.spread(self.values) * right.spread(weighted)
        sums = place.sum(products[0] if len(products) == 1 else products.sum(axis=0))
        return sums.reshape(*self._pattern.crossed_shape, *sums.shape[1:])

    def project(self, matrices: Array) -> Array:
        left, right, place = self._pattern.partners
        matrices = matrices.reshape(-1, *matrices.shape[-2:])
        if len(left.index) == left.n_groups:
            return self.values * place.spread(matrices)
        return right.sum(left.spread(self.values) * place.spread(matrices))


class DenseCoupling(_ByPair):
    """A ``Coupling`` by products on a stack of members."""

    def __init__(
        self, pattern: CouplingPattern, values: Array, present: Array | None
    ) -> None:
        """The two large products skip all levels but the ``present``, if given."""
        super().__init__(pattern, values)
        n_levels, size = pattern.shape
        full = values
        if not pattern.is_full:
            full = np.zeros((len(values), n_levels * size, *values.shape[-2:]))
            full[:, pattern.positions] = values
        self._stack = members_first(full.reshape(-1, size, *values.shape[-2:]))
        self._present = slice(None) if present is None else present
        rows = self._stack.reshape(-1, len(values), n_levels, size)
        self._present_rows = rows if present is None else rows.take(present, axis=2)

    def transpose_times(self, effects: Array) -> Array:
        flat = members_first(effects.reshape(-1, *effects.shape[-2:]))
        return (self._stack.swapaxes(1, 2) @ flat).transpose(1, 2, 0)

    def times(self, crossed: Array) -> Array:
        result = (self._stack @ members_first(crossed)).transpose(1, 2, 0)
        return result.reshape(len(self.values), -1, *crossed.shape[-2:])

    def _by_rows(self, values: Array) -> Array:
        """View full values as (directions, members, levels, width, crossed)."""
        shape = (len(values), *self._pattern.shape, *values.shape[-2:])
        return values.reshape(shape).transpose(3, 4, 1, 0, 2)

    def mix(self, matrices: Array, values: Array) -> Array:
        if not self._pattern.is_full:
            return super().mix(matrices, values)
        result = np.empty((len(matrices), *values.shape[1:]))
        if values.shape[-2:] == (1, 1) and len(values) > 1:
            stack = np.ascontiguousarray(matrices.transpose(3, 4, 2, 0, 1))
            np.matmul(stack, self._by_rows(values), out=self._by_rows(result))
            return result
        shape = (len(values), *self._pattern.shape, *values.shape[-2:])
        return apply(matrices[:, :, :, None], values.reshape(shape)).reshape(
            result.shape
        )

    def level_products(self, left: Array, right: Array) -> Array:
        if not self._pattern.is_full:
            return super().level_products(left, right)
        left, right = self._by_rows(left), self._by_rows(right)
        if left.shape[:2] == (1, 1):
            return (left @ right.swapaxes(3, 4)).transpose(3, 4, 2, 0, 1)
        return np.einsum("kblic,kbljc->ijlkb", left, right)

    def gram(self, covariance: Array) -> Array:
        rows = self._present_rows
        n_members, width, _, size = rows.shape
        weights = covariance.reshape(width, width, -1, n_members).transpose(3, 2, 0, 1)
        weights = weights[:, self._present]
        if width == 1:
            weighted = rows * weights[:, None, :, 0]
        else:
            weighted = np.empty(rows.shape)
            np.matmul(weights.copy(), rows.swapaxes(1, 2), out=weighted.swapaxes(1, 2))
        stack = rows.reshape(n_members, -1, size)
        grams = stack.swapaxes(1, 2) @ weighted.reshape(stack.shape)
        return members_last(grams, covariance.shape[-2:])

    def project(self, matrices: Array) -> Array:
        rows = self._present_rows
        full = rows.reshape(len(rows), -1, rows.shape[-1]) @ members_first(matrices)
        if not isinstance(self._present, slice):
            at_present = full
            full = np.zeros((*rows.shape[:2], *self._pattern.shape))
            full[:, :, self._present] = at_present.reshape(rows.shape)
        flat = full.reshape(len(full), len(self.values), -1)
        if not self._pattern.is_full:
            flat = flat.take(self._pattern.positions, axis=2)
        return members_last(flat, self.values.shape[-2:])
