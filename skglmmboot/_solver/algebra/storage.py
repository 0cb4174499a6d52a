"""How a symmetric matrix over the crossed effects is held: whole, or by its pairs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from skglmmboot._solver.algebra import blocks
from skglmmboot._solver.algebra.cholesky import DenseCholesky, Ordering, SparseCholesky
from skglmmboot._solver.algebra.layout import EffectLayout, Factor, Roots
from skglmmboot._solver.algebra.operators import (
    Grouping,
    members_first,
    members_last,
    pairs_within,
)
from skglmmboot._typing import Array

# A whole matrix of fewer effects costs next to nothing.
_LEAST_EFFECTS = 16
# From this size on, a whole matrix is best solved one member at a time.
LARGE_BLOCK = 64
# The calls for one such member cost as much as this many products.
_LONE_PRODUCTS = 60_000


class Factorised(NamedTuple):
    solve: Callable[[Array], Array]
    inverse: Callable[[], tuple[Array, Array]]  # as stored, with the log-determinant


class Storage(Protocol):
    """Matrices end in the axes (directions, members)."""

    def scale(self, roots: Roots, matrix: Array) -> Array:
        """Return ``Lambda matrix``."""

    def transpose(self, matrix: Array) -> Array:
        """Return its transpose."""

    def place(self, rows: Array, columns: Array) -> Any:
        """Return the index of these entries."""

    def factorise(self, matrix: Array) -> Factorised:
        """Factorise by Cholesky; the matrix may be overwritten."""

    def by_level(self, layout: EffectLayout, left: Array, right: Array) -> list[Array]:
        """Return each level's block of ``left right'``, for a symmetric ``left``."""


class Whole:
    """The ``Storage`` of every entry."""

    def transpose(self, matrix: Array) -> Array:
        # A lone matrix goes on to BLAS, which would copy it each time.
        turned = blocks.transpose(matrix)
        return turned.copy() if matrix.shape[-2:] == (1, 1) else turned

    def scale(self, roots: Roots, matrix: Array) -> Array:
        return roots.scale(matrix)

    def place(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        return rows, columns

    def factorise(self, matrix: Array) -> Factorised:
        cholesky, tail = DenseCholesky(members_first(matrix)), matrix.shape[-2:]

        def inverse() -> tuple[Array, Array]:
            triangles, log_determinant = cholesky.inverse()
            half = members_last(triangles, tail)
            diagonal = np.arange(len(half))
            half[diagonal, diagonal] *= 0.5
            return half + blocks.transpose(half), log_determinant.reshape(tail)

        return Factorised(cholesky.solve, inverse)

    def by_level(self, layout: EffectLayout, left: Array, right: Array) -> list[Array]:
        by_factor, tail = [], left.shape[-2:]
        # Both are read in the order in which they lie in memory.
        left = blocks.transpose(left) if tail == (1, 1) else left
        sides = left, blocks.transpose(right)
        for segment in layout.segments:
            shape = (len(left), segment.width, segment.n_levels, *tail)
            first, second = (side[:, segment.effects].reshape(shape) for side in sides)
            if tail == (1, 1):
                stack = first.T[0, 0] @ second.T[0, 0].swapaxes(1, 2)
                by_factor.append(stack.transpose(1, 2, 0)[..., None, None])
            else:
                by_factor.append(np.einsum("mi...,mj...->ij...", first, second))
        return by_factor


class Sparse:
    """The ``Storage`` of the pairs of effects that meet in a level of the chain.

    One last, spare pair stands for all the others, and is zero in a stage.
    """

    @classmethod
    def find(cls, coarsest: Grouping, factors: Sequence[Factor]) -> "Sparse | None":
        """Analyse the crossed ``factors``; None if the whole matrix is cheaper."""
        layout = EffectLayout(factors)
        if (size := layout.n_effects) < _LEAST_EFFECTS:
            return None
        keys = [
            coarsest.index * size + factor.grouping.index + start
            for factor, s in zip(factors, layout.segments, strict=True)
            for start in range(s.effects.start, s.effects.stop, s.n_levels)
        ]
        # Nearly every level that meets many effects shows in the first rows too.
        for n_rows in (4 * size, None):
            met = np.unique(np.concatenate([key[:n_rows] for key in keys]))
            levels, effects = np.divmod(met, size)
            n_products = np.square(np.bincount(levels)).sum()
            if n_products > size**2 + _LONE_PRODUCTS * (size >= LARGE_BLOCK):
                return None
        left, right = pairs_within(levels)
        is_stored = np.eye(size, dtype=bool)
        is_stored[effects[left], effects[right]] = True
        return cls(layout, is_stored, n_products)

    def __init__(self, layout: EffectLayout, is_stored: Array, n_products: int) -> None:
        """Do the symbolic work once: order the pivots, and index the product ΛM.

        ``is_stored`` masks the matrix's nonzero entries, each a *pair* of effects. The
        relative covariance factor Λ repeats one small block, its root, for each level l
        of a factor, so

            (Λ M)[(a, l), m] = Σ_b root[a, b] M[(b, l), m].

        For each term of these sums, this lists the pair that it adds to, the pair of M
        that it reads, and the root's entry. ``n_products`` is the most products that
        one step holds in memory.
        """
        self._size = size = layout.n_effects
        self._keys = np.append(np.flatnonzero(is_stored), size * size)
        self.n_pairs, self.block = len(self._keys), np.zeros(size, dtype=np.intp)
        self._ordering = Ordering(is_stored)
        self.n_products = max(n_products, self._ordering.n_products)
        self._to_filled = self.place(*self._ordering.ends)
        rows, columns = np.divmod(self._keys[:-1], size)
        self._mirror = np.append(self.place(columns, rows), len(rows))
        # Pair (a, m) of Lambda times a matrix sums root (a, b) times pair (b, m).
        terms, n_entries, n_blocks = [], 0, 0
        for s in layout.segments:
            pairs = np.flatnonzero((rows >= s.effects.start) & (rows < s.effects.stop))
            a, level = np.divmod(rows[pairs] - s.effects.start, s.n_levels)
            for b in range(s.width):
                other = s.effects.start + b * s.n_levels + level
                entry, sources = a * s.width + b, self.place(other, columns[pairs])
                in_block = n_blocks + entry * s.n_levels + level
                terms.append((pairs, sources, n_entries + entry, in_block))
            n_entries += s.width**2
            n_blocks += s.width**2 * s.n_levels
        spare, zero = np.array([[len(rows)], [0]])
        terms.append((spare, spare, zero, zero))
        pairs, self._sources, self._entries, in_block = map(
            np.concatenate, zip(*terms, strict=True)
        )
        self._pairs = Grouping(pairs, self.n_pairs)
        self._blocks = Grouping(in_block, n_blocks)
        self._is_scalar = len(pairs) == self.n_pairs

    def place(self, rows: Array, columns: Array) -> Array:
        keys = rows * self._size + columns
        places = np.searchsorted(self._keys, keys)
        return np.where(self._keys[places] == keys, places, self.n_pairs - 1)

    def scale(self, roots: Roots, matrix: Array) -> Array:
        entries = np.concatenate([r.reshape(-1, *r.shape[-2:]) for r in roots.blocks])
        if len(entries) > 1:
            entries = entries.take(self._entries, axis=0)
        if self._is_scalar:
            return entries * matrix
        return self._pairs.sum(entries * matrix.take(self._sources, axis=0))

    def transpose(self, matrix: Array) -> Array:
        return matrix.take(self._mirror, axis=0)

    def factorise(self, matrix: Array) -> Factorised:
        cholesky = SparseCholesky(self._ordering, matrix.take(self._to_filled, axis=0))
        return Factorised(cholesky.solve, cholesky.inverse)

    def by_level(self, layout: EffectLayout, left: Array, right: Array) -> list[Array]:
        left = left if self._is_scalar else self._pairs.spread(left)
        sums = self._blocks.sum(left * right.take(self._sources, axis=0))
        shapes = [(s.width, s.width, s.n_levels) for s in layout.segments]
        parts = np.split(sums, np.cumsum(np.prod(shapes, axis=1))[:-1])
        return [
            part.reshape(*shape, *sums.shape[1:])
            for part, shape in zip(parts, shapes, strict=True)
        ]
