"""The ``Kernel`` that sums cell by cell, which is faster for many resamples.

A *cell* is a set of rows that share all their levels, and so their copies. Whatever
the solver multiplies a field by is, within a cell, a polynomial of degree at most 4
in the random slopes' features; without slopes it is a constant. The rows of a cell
can therefore be summed onto a few interpolation *nodes* with no loss. Further
channels hold a field's products with the columns of X.

Rows are visited once per evaluation, a tile at a time in cache, by matrix products.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from skglmmboot._solver.algebra.operators import (
    Grouping,
    cross_products,
    member_dot,
    moments,
)
from skglmmboot._solver.sums import logistic
from skglmmboot._solver.sums.kernel import Constants, Curvature, Fields, ResidualSums
from skglmmboot._typing import Array


@dataclass(frozen=True)
class Tile:
    """Cells of similar size, padded with rows of weight zero."""

    cells: slice
    design: Array  # (cells, rows, inputs): X, the offset and the interpolation weights
    gather: Array  # (cells, nodes * channels, rows): sums a weighted field onto nodes
    weights: Array  # (cells, 2, rows): the weights, and 1 for a row that is no padding
    y: Array  # (cells, rows, 1)

    def in_single_precision(self) -> "Tile":
        arrays = (self.design, self.gather, self.weights, self.y)
        return Tile(self.cells, *(values.astype(np.float32) for values in arrays))


@dataclass(frozen=True)
class Cells:
    """The data in tiles; channel ``1 + j`` of a field is its product with term j."""

    tiles: list[Tile]
    n_terms: int
    nodes_per_cell: int
    n_nodes: int
    constants: Constants
    with_residuals: bool

    @cached_property
    def rough(self) -> "Cells":
        return replace(self, tiles=[tile.in_single_precision() for tile in self.tiles])

    @property
    def number_type(self) -> type[np.floating]:
        return self.tiles[0].y.dtype.type

    def sweeper(self, copies: Array, coefficients: Array) -> "partial[CellSweep]":
        copies = copies[:: self.nodes_per_cell]
        n_inputs = self.n_terms + 1 + self.nodes_per_cell
        inputs = np.empty((len(copies), n_inputs, copies.shape[-1]))
        inputs[:, : self.n_terms] = -coefficients[:, 0]
        inputs[:, self.n_terms] = -1.0
        return partial(CellSweep, self, copies, inputs)

    def at_abscissas(
        self, copies: Array, coefficients: Array, negative_effects: Array
    ) -> "CellAbscissas":
        return CellAbscissas(self, copies, coefficients, negative_effects)

    def by_cell(self, values: Array) -> Array:
        return values.reshape(-1, self.nodes_per_cell, values.shape[-1])

    def sum_features(self, field: Array) -> Array:
        return field.sum(axis=0)[1:, None]

    def sum_features_by(self, grouping: Grouping, field: Array) -> Array:
        flat = field[:, 1:].reshape(len(field), self.n_terms, -1)
        return grouping.sum(flat).reshape(-1, self.n_terms, *field.shape[2:])

    def direction(self, terms: slice, effects: Array | None) -> "CellDirection":
        return CellDirection(slice(*terms.indices(self.n_terms)), effects)


class CellDirection(NamedTuple):
    """A ``Direction`` in two parts, since X is known only through the channels."""

    terms: slice
    effects: Array | None  # (nodes, directions, members)

    def times(self, field: Array) -> Array:
        columns = field[:, 1:][:, self.terms]
        if self.effects is None:
            return columns
        result = field[:, :1] * self.effects
        result[:, : columns.shape[1]] += columns
        return result

    def sum_products(
        self, curvature: Curvature, others: Sequence[tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        assert self.effects is not None and curvature.feature_gram is not None
        total = self.times(curvature.field)
        stack = cross_products(curvature.field[:, 1:], self.effects)
        for field, values in others:
            total += field[:, :1] * values
            stack += cross_products(field[:, 1:], values)
        sums = stack.transpose(1, 2, 0)
        columns = curvature.feature_gram[:, self.terms]
        sums[:, : columns.shape[1]] += columns
        return total, sums


class CellAbscissas:
    """An ``AbscissaSweep`` for a random intercept, under which a cell is one node."""

    def __init__(
        self, cells: Cells, copies: Array, coefficients: Array, effects: Array
    ) -> None:
        n_cells, width, kind = len(copies), cells.n_terms + 1, cells.number_type
        self._cells = cells
        self._copies = copies.astype(kind)
        self._means = []
        inputs = np.vstack([-coefficients[:, 0], np.full(copies.shape[-1], -1.0)])
        inputs, effects = inputs.astype(kind), effects.astype(kind, copy=False)
        # Abscissas and members share the last axis, which keeps NumPy's loops long.
        losses = np.empty((n_cells, 1, effects[0].size), kind)
        self._sums = np.empty((n_cells, width, effects[0].size), kind)
        for tile in cells.tiles:
            fixed = tile.design[:, :, :width] @ inputs
            at_rows = logistic.losses_and_means(
                fixed[:, :, None], effects[tile.cells, None]
            )
            loss, mean = (values.reshape(*fixed.shape[:2], -1) for values in at_rows)
            np.matmul(tile.weights[:, :1], loss, out=losses[tile.cells])
            np.matmul(tile.gather, mean, out=self._sums[tile.cells])
            self._means.append(mean)
        self.losses = losses.reshape(effects.shape)
        self.losses *= self._copies
        self.fitted = self._sums[:, 0].reshape(effects.shape) * self._copies

    def fitted_field(self) -> Array:
        shape = (*self._sums.shape[:2], *self.fitted.shape[1:])
        return self._sums.reshape(shape) * self._copies[:, None]

    def sum_fitted(self, shares: Array) -> Array:
        flat = (shares * self._copies).reshape(len(shares), -1)
        sums = np.einsum("ncx,nx->cx", self._sums[:, 1:], flat)
        return sums.reshape(-1, *shares.shape[1:]).sum(axis=1, keepdims=True)

    def variance(self, shares: Array, powers: Array) -> tuple[Array, Array]:
        """Sum the Hessian's weights v = w μ (1 - μ), over abscissas and then over rows.

        ``shares`` weighs the abscissas. Return each cell's sums of v and of v X, times
        each of the abscissas' ``powers``, and X' diag(v) X.
        """
        n_terms = self._cells.n_terms
        n_cells, _, size = shares.shape
        flat = (shares * self._copies).reshape(n_cells, 1, -1)
        field = np.empty((n_cells, n_terms + 1, len(powers) * size))
        gram = np.zeros((size, n_terms**2))
        for tile, mean in zip(self._cells.tiles, self._means, strict=True):
            variance = 1.0 - mean
            variance *= mean
            variance *= flat[tile.cells]
            n_rows = mean.shape[1]
            by_row = moments(variance.reshape(-1, *shares.shape[1:]), powers)
            by_cell = by_row.reshape(len(mean), n_rows, -1)
            np.matmul(tile.gather, by_cell, out=field[tile.cells])
            X = tile.design[:, :, :n_terms]
            pairs = X[..., None] * (X * tile.weights[:, 0, :, None])[:, :, None]
            gram += by_row[:, 0].T @ pairs.reshape(-1, n_terms**2)
        shape = (n_cells, -1, len(powers), size)
        return field.reshape(shape), gram.reshape(-1, n_terms, n_terms)


class CellSweep:
    """A ``Sweep`` that sums mu, mu^2 and mu^3 onto the nodes, tile by tile."""

    def __init__(
        self, cells: Cells, copies: Array, inputs: Array, effects: Array
    ) -> None:
        """``tile.design @ inputs`` is ``-eta``, once ``effects``, -Z b, fill its end.

        ``inputs`` is (cells, inputs, members) and ``copies`` (cells, 1, members).
        """
        inputs[:, cells.n_terms + 1 :] = cells.by_cell(effects)
        self._cells, self._copies, self._inputs = cells, copies, inputs
        # Resamples all start from one point, which then needs evaluating only once.
        if not np.ptp(inputs[0], axis=1).any() and not np.ptp(inputs, axis=2).any():
            inputs = inputs[:, :, :1]
        n_cells, _, size = inputs.shape
        width, kind = cells.n_terms + 1, cells.number_type
        inputs = inputs.astype(kind, copy=False)
        powers = np.empty((3, n_cells, cells.nodes_per_cell * width, size), kind)
        self._log_loss = np.empty((n_cells, 1, size), kind)
        self._residuals = np.empty((2, n_cells, 2, size), kind)
        self._absorbed = np.empty((n_cells, cells.nodes_per_cell, size), kind)
        for tile in cells.tiles:
            where = tile.cells
            inverse_mean = logistic.to_inverse_mean(tile.design @ inputs[where])
            mean = 1.0 / inverse_mean
            power = np.log(inverse_mean, out=inverse_mean)
            np.matmul(tile.weights[:, :1], power, out=self._log_loss[where])
            np.matmul(tile.gather, mean, out=powers[0, where])
            np.matmul(tile.gather, np.square(mean, out=power), out=powers[1, where])
            if cells.with_residuals:
                self._sum_residuals(tile, mean, mean - power)
            power *= mean
            np.matmul(tile.gather, power, out=powers[2, where])
        self._powers = powers.reshape(3, cells.n_nodes, width, size)
        self._node_copies = copies.astype(kind).repeat(cells.nodes_per_cell, axis=0)
        # Until the Hessian, only the values are needed as fields.
        values = self._fields(slice(1)).astype(float, copy=False)
        self.fitted, self.variance, self.skewness = values

    def _fields(self, channels: slice) -> Array:
        return logistic.from_powers(self._powers[:, :, channels] * self._node_copies)

    @cached_property
    def with_features(self) -> Fields:
        return Fields(*self._fields(slice(None)))

    def sum_gradient(
        self, value: Array, shift: Array, half_leverage: Array, fit: float = 1.0
    ) -> Array:
        # The coefficients of the three powers follow from ``logistic.from_powers``.
        kind = self._powers.dtype
        shift, leverage = (v.astype(kind, copy=False) for v in (shift, half_leverage))
        both, leverage = shift + leverage, leverage + leverage
        by_power = np.array([both + fit, -both - leverage, leverage])
        by_power *= self._node_copies
        return np.einsum("pnb,pnkb->kb", by_power[:, :, 0], self._powers)[1:, None]

    def _sum_residuals(self, tile: Tile, mean: Array, variance: Array) -> None:
        squares = mean - tile.y
        squares *= squares
        np.matmul(tile.weights, squares, out=self._residuals[0, tile.cells])
        np.matmul(tile.weights, variance, out=self._residuals[1, tile.cells])
        variance *= variance
        values_only = tile.gather[:, :: self._cells.n_terms + 1]
        np.matmul(values_only, variance, out=self._absorbed[tile.cells])

    def log_loss(self, negative_effects: Array | None = None) -> Array:
        by_cell = self._log_loss
        if negative_effects is not None:
            pieces = []
            for tile in self._cells.tiles:
                losses = np.logaddexp(0.0, tile.design @ self._inputs[tile.cells])
                pieces.append(tile.weights[:, :1] @ losses)
            by_cell = np.concatenate(pieces)
        return (self._copies * by_cell).sum(axis=(0, 1))

    def curvature(self, half_leverage: Array, adjoint: Array) -> Curvature:
        """Sum κ onto the nodes, and X' diag(κ) X apart, in one more pass over tiles."""
        cells, n_terms, size = self._cells, self._cells.n_terms, adjoint.shape[-1]
        n_sums = cells.nodes_per_cell * (n_terms + 1)
        field = np.empty((len(self._copies), n_sums, size))
        first, second = np.triu_indices(n_terms)
        pair_sums = np.zeros((len(first), size))
        terms = logistic.curvature_terms(
            self._copies, cells.by_cell(half_leverage), cells.by_cell(adjoint)
        )
        for tile in cells.tiles:
            at_rows = terms[:, tile.cells]
            if cells.nodes_per_cell > 1:
                at_rows = tile.design[:, :, n_terms + 1 :] @ at_rows
            predictor = tile.design @ self._inputs[tile.cells]
            inverse_mean = logistic.to_inverse_mean(predictor)
            rows = logistic.curvature(inverse_mean, at_rows)
            np.matmul(tile.gather, rows, out=field[tile.cells])
            features = tile.design.reshape(-1, tile.design.shape[-1]).T
            pairs = (features[:n_terms] * tile.weights[:, 0].ravel())[first]
            pairs *= features[second]
            pair_sums += pairs @ rows.reshape(-1, size)
        gram = np.empty((n_terms, n_terms, size))
        gram[first, second] = gram[second, first] = pair_sums
        return Curvature(field.reshape(-1, n_terms + 1, size), gram)

    def residual_sums(self, half_leverage: Array) -> ResidualSums:
        squares, variance = (self._residuals * self._copies).sum(axis=1)
        leverage = self._cells.by_cell(half_leverage)
        absorbed = member_dot(self._absorbed * self._copies, leverage)
        return ResidualSums(squares[0], squares[1], variance[1], absorbed)
