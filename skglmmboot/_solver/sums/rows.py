"""Sums over the data, taken row by row.

The solver asks the data only for *fields*, such as each row's variance, and for
their sums against X. A field has shape (nodes, channels, members), and its first
channel is its value. Here a node is a row and there is one channel; ``cells``
offers the same operations on far fewer nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skglmmboot._solver.algebra.operators import member_dot
from skglmmboot._solver.sums import logistic
from skglmmboot._typing import Array


class Constants(NamedTuple):
    """Fields that do not depend on the parameters."""

    successes: Array  # w y
    failures: Array  # w (1 - y)
    # Values alone, as (4, nodes): 1, w, y (1 - y), and w (1 - y) times the offset.
    scalars: Array


class ResidualSums(NamedTuple):
    """Sums over the rows, with their copies, that estimate the dispersion."""

    weighted_squares: Array  # w (y - mu)^2
    squares: Array
    variance: Array  # mu (1 - mu)
    absorbed: Array  # w (mu (1 - mu))^2 times half the leverage


@dataclass(frozen=True)
class Rows:
    features: Array  # (terms, rows), whitened
    y: Array  # (rows, 1, 1), like the offset and the weights, which are positive
    weights: Array
    offset: Array | None

    @property
    def n_nodes(self) -> int:
        return len(self.y)

    @cached_property
    def constants(self) -> Constants:
        successes = self.weights * self.y
        failures = self.weights - successes
        scalars = np.zeros((4, *self.y.shape))
        scalars[0], scalars[1], scalars[2] = 1.0, self.weights, self.y * (1.0 - self.y)
        if self.offset is not None:
            scalars[3] = failures * self.offset
        return Constants(successes, failures, scalars.reshape(4, -1))

    def fix(self, copies: Array, coefficients: Array) -> tuple[Array, Array, Array]:
        """Prepare what stays the same while only the random effects move."""
        negative = (self.features.T @ -coefficients[:, 0])[:, None]
        if self.offset is not None:
            negative -= self.offset
        return (
            copies,
            copies if self._is_unweighted else copies * self.weights,
            negative,
        )

    @cached_property
    def _is_unweighted(self) -> bool:
        return bool((self.weights == 1).all())

    def sweep(self, fixed: tuple[Array, ...], negative_effects: Array) -> "RowSweep":
        """Evaluate the rows at ``-Z b``, which is consumed."""
        return RowSweep(self, fixed, negative_effects)

    def sum_features(self, field: Array) -> Array:
        flat = self.features @ field.reshape(len(field), -1)
        return flat.reshape(-1, *field.shape[1:])

    def direction(self, terms: slice, effects: Array | None) -> Array:
        """Describe changes in eta: columns of X, then zeros, plus ``effects``."""
        columns = self.features[terms].T[:, :, None]
        if effects is None:
            return columns
        effects[:, : columns.shape[1]] += columns
        return effects

    def times(self, field: Array, direction: Array) -> Array:
        return field * direction

    def sum_products(
        self, curvature: Array, direction: Array, others: Sequence[tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """Add fields times values at the nodes; return the total and its sum with X."""
        total = curvature * direction
        for field, values in others:
            values *= field
            total += values
        return total, self.sum_features(total)


class RowSweep:
    """The fields at one linear predictor. Those not always needed wait until asked."""

    def __init__(self, rows: Rows, fixed: tuple[Array, ...], effects: Array) -> None:
        self._rows = rows
        self._copies, self._weights, self._fixed = fixed
        effects += self._fixed
        self._inverse_mean = logistic.to_inverse_mean(effects)
        self.fitted = self._weights / self._inverse_mean
        self.variance = logistic.variance(self.fitted, self._inverse_mean)

    @cached_property
    def skewness(self) -> Array:
        return logistic.skewness(self.variance, self._inverse_mean)

    @property
    def with_features(self) -> "RowSweep":
        """The fields with all their channels, and not their values alone."""
        return self

    def sum_gradient(
        self, row_gradient: Array, response: Array, half_leverage: Array
    ) -> Array:
        """Sum X against ``fitted + response * variance + half_leverage * skewness``.

        ``row_gradient`` is that field's value.
        """
        return self._rows.sum_features(row_gradient)

    def log_loss(self, negative_effects: Array | None = None) -> Array:
        """Sum ``w log(1 / mu)``; given ``-Z b`` again, without risk of overflow."""
        if negative_effects is None:
            return member_dot(self._weights, np.log(self._inverse_mean))
        terms = np.logaddexp(0.0, self._fixed + negative_effects)
        return member_dot(self._weights, terms)

    def curvature(self, half_leverage: Array, adjoint: Array) -> Array:
        return logistic.curvature(
            self._weights, self._inverse_mean, half_leverage, adjoint
        )

    def residual_sums(self, half_leverage: Array) -> ResidualSums:
        mean = 1.0 / self._inverse_mean
        variance = logistic.variance(mean, self._inverse_mean)
        mean -= self._rows.y
        squares = np.square(mean, out=mean)
        total = member_dot(self._copies, variance)
        variance *= half_leverage
        return ResidualSums(
            member_dot(self._weights, squares),
            member_dot(self._copies, squares),
            total,
            member_dot(self.variance, variance),
        )

    def pearson(self) -> Array:
        mean = 1.0 / self._inverse_mean
        variance = np.maximum(mean * (1.0 - mean), np.finfo(float).eps)
        return member_dot(self._weights, (self._rows.y - mean) ** 2 / variance)
