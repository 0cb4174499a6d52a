"""Rewrite a problem over cells, where that makes its resamples cheaper."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from skglmmboot._solver.algebra.operators import Grouping, combine_codes
from skglmmboot._solver.algebra.structure import Structure
from skglmmboot._solver.sums.cells import Cells, Tile
from skglmmboot._solver.sums.kernel import Constants, Kernel
from skglmmboot._solver.sums.problem import Problem
from skglmmboot._solver.sums.rows import Rows
from skglmmboot._typing import Array

# The Hessian multiplies a leverage, of degree 2, by two random effects.
_DEGREE = 4
# Beyond these, products with the channels cost more than the rows that they replace.
_MAX_CHANNELS = 80
_MAX_SIZE_RATIO = 2.5
# A cell's rows, and a tile's numbers per array: small enough to stay in cache.
_MAX_CELL_ROWS = 256
_TILE_ELEMENTS = 24_000
# The largest cell of a tile over its smallest. Higher pads more; lower adds tiles.
_MAX_PADDING = 1.25


@dataclass(frozen=True)
class Compression:
    """A division of a problem's rows into cells, numbered by size."""

    problem: Problem[Rows]
    order: Array  # the rows, cell after cell
    sizes: Array
    slope: Array | None  # the one feature with random slopes

    @classmethod
    def find(
        cls, problem: Problem[Rows], others: Sequence[Grouping], max_numbers: int
    ) -> "Compression | None":
        """Divide the rows into cells, if sums over cells can replace sums over rows.

        A cell is the rows that share their level of every factor, and of the resampled
        groupings ``others``. If one feature t has all the random slopes, each sum that
        the solver needs in a cell is Σᵢ gᵢ p(tᵢ), for a polynomial p of degree at most
        4. Lagrange interpolation at five nodes tₙ makes that exactly Σₙ p(tₙ) ĝₙ, with
        ĝₙ = Σᵢ ℓₙ(tᵢ) gᵢ. A cell's *channels* are its ĝₙ and their products with X.

        Return None for other models, and if the channels would take more time than the
        rows, or more than ``max_numbers`` of memory.
        """
        factors = problem.structure.factors
        slopes = [z for f in factors for z in f.columns.T[int(f.has_intercept) :]]
        if problem.is_tiny or not factors or (slopes and problem.n_quadrature > 1):
            return None
        if not all(s.any() and np.array_equal(s, slopes[0]) for s in slopes):
            return None
        groupings = [*(factor.grouping for factor in factors), *others]
        cell, _ = combine_codes([grouping.index for grouping in groupings])
        order, counts = np.argsort(cell, kind="stable"), np.bincount(cell)
        rank = np.empty_like(order)
        starts = np.cumsum(counts) - counts
        rank[order] = np.arange(len(cell)) - np.repeat(starts, counts)
        # A large cell is dealt into even parts, each of which fits in cache.
        n_parts = -(-counts // _MAX_CELL_ROWS)
        cell, _ = combine_codes([cell, rank % n_parts[cell]])
        sizes, n_rows = np.bincount(cell), len(cell)
        order = np.lexsort([cell, sizes[cell]])
        compression = cls(problem, order, np.sort(sizes), slopes[0] if slopes else None)
        channels = compression.field_size // len(sizes)
        is_small = compression.field_size <= _MAX_SIZE_RATIO * n_rows
        fits = _MAX_PADDING * n_rows * (channels + problem.n_terms + 9) <= max_numbers
        return compression if channels <= _MAX_CHANNELS and is_small and fits else None

    @property
    def _nodes_per_cell(self) -> int:
        return 1 if self.slope is None else _DEGREE + 1

    @property
    def field_size(self) -> int:
        return len(self.sizes) * self._nodes_per_cell * (self.problem.n_terms + 1)

    def on_nodes(self, grouping: Grouping) -> Grouping:
        by_cell = grouping.index[self.order[np.cumsum(self.sizes) - 1]]
        return Grouping(np.repeat(by_cell, self._nodes_per_cell), grouping.n_groups)

    def compressed(self, batch_size: int) -> Problem[Kernel]:
        """Return the same problem over nodes, tiled for batches of this size."""
        structure, n_cells = self.problem.structure, len(self.sizes)
        n_terms, per_cell = self.problem.n_terms, self._nodes_per_cell
        n_nodes = n_cells * per_cell
        node_columns, interpolation = self._interpolation()
        at_nodes = np.tile(node_columns, (n_cells, 1))
        factors = []
        for factor in structure.factors:
            # Every column after the intercept is the one slope.
            is_slope = np.arange(factor.columns.shape[1]) >= factor.has_intercept
            columns = at_nodes[:, is_slope.astype(int)]
            grouping = self.on_nodes(factor.grouping)
            factors.append(replace(factor, grouping=grouping, columns=columns))
        starts, plain = np.cumsum(self.sizes) - self.sizes, self.problem.rows.constants
        tiles, sums = [], []
        for first, last in pairwise(self._tile_edges(batch_size)):
            place = np.arange(self.sizes[last - 1])
            is_row = place < self.sizes[first:last, None]
            index = self.order[starts[first:last, None] + place * is_row]
            tile = self._tile(slice(first, last), index, is_row, interpolation)
            tiles.append(tile)
            scalars = plain.scalars.T[index] * is_row[:, :, None]
            on_nodes = interpolation[index].swapaxes(1, 2) @ scalars
            sums.append((tile.gather @ tile.y, tile.gather @ (1.0 - tile.y), on_nodes))
        successes, failures, scalars = (
            np.concatenate(pieces).reshape(n_nodes, -1, 1)
            for pieces in zip(*sums, strict=True)
        )
        constants = Constants(successes, failures, scalars[:, :, 0].T)
        with_residuals = self.problem.dispersion is None
        cells = Cells(tiles, n_terms, per_cell, n_nodes, constants, with_residuals)
        problem: Problem[Kernel] = self.problem
        structure = Structure(factors, len(structure.chain), n_nodes, structure.kept)
        return replace(problem, rows=cells, structure=structure)

    def _interpolation(self) -> tuple[Array, Array]:
        """Return Z's columns at the nodes, and each row's Lagrange weights."""
        if self.slope is None:
            return np.ones((1, 1)), np.ones((len(self.order), 1))
        low, high = self.slope.min(), self.slope.max()
        middle, radius = 0.5 * (low + high), 0.5 * (high - low) or 1.0
        nodes = chebyshev.chebpts2(_DEGREE + 1)
        at_rows = chebyshev.chebvander((self.slope - middle) / radius, _DEGREE)
        weights = at_rows @ np.linalg.inv(chebyshev.chebvander(nodes, _DEGREE))
        return np.column_stack([np.ones_like(nodes), middle + radius * nodes]), weights

    def _tile_edges(self, batch_size: int) -> list[int]:
        """Split the sorted cells into runs of similar size that fit in cache."""
        # The Hessian holds each row's pairs of features beside the members.
        # Most passes over abscissas are in single precision, and of a smaller rule.
        per_row = max(
            batch_size * max(1, self.problem.n_quadrature // 3),
            self.problem.n_terms**2 // 4,
        )
        edges = [0]
        while (first := edges[-1]) < len(self.sizes):
            size = self.sizes[first]
            similar = np.searchsorted(self.sizes, _MAX_PADDING * size, side="right")
            cached = first + max(1, _TILE_ELEMENTS // (per_row * size))
            edges.append(int(min(similar, cached)))
        return edges

    def _tile(
        self, cells: slice, index: Array, is_row: Array, interpolation: Array
    ) -> Tile:
        """Lay out the rows ``index``; it and ``is_row`` are (cells, padded size)."""
        rows, zeros = self.problem.rows, np.zeros((*index.shape, 1))
        features, lagrange = rows.features.T[index], interpolation[index]
        offset = zeros if rows.offset is None else rows.offset[index, 0]
        weights = rows.weights[index, 0] * is_row[:, :, None]
        channels = np.concatenate([weights, weights * features], axis=2)
        products = lagrange[:, :, :, None] * channels[:, :, None]
        gather = products.reshape(*index.shape, -1)
        return Tile(
            cells,
            np.concatenate([features, offset, lagrange], axis=2),
            np.ascontiguousarray(gather.swapaxes(1, 2)),
            np.stack([weights[:, :, 0], is_row], axis=1),
            rows.y[index, 0],
        )
