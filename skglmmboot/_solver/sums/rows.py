"""The ``Kernel`` that sums row by row: a node is a row, and a field has one channel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from skglmmboot._solver.algebra.operators import Grouping, RowMap, member_dot, moments
from skglmmboot._solver.sums import logistic
from skglmmboot._solver.sums.kernel import Constants, Curvature, Fields, ResidualSums
from skglmmboot._typing import Array


@dataclass(frozen=True)
class Rows:
    """The data as given."""

    features: Array  # (terms, rows), whitened
    y: Array  # (rows, 1, 1), like the offset and the weights, which are positive
    weights: Array
    offset: Array | None

    @property
    def n_nodes(self) -> int:
        return len(self.y)

    @property
    def rough(self) -> "Rows":
        return self

    @property
    def number_type(self) -> type[np.floating]:
        return np.float64

    @cached_property
    def constants(self) -> Constants:
        successes = self.weights * self.y
        failures = self.weights - successes
        scalars = np.zeros((4, *self.y.shape))
        scalars[0], scalars[1], scalars[2] = 1.0, self.weights, self.y * (1.0 - self.y)
        if self.offset is not None:
            scalars[3] = failures * self.offset
        return Constants(successes, failures, scalars.reshape(4, -1))

    def sweeper(self, copies: Array, coefficients: Array) -> "partial[RowSweep]":
        return partial(RowSweep, self, copies, *self._fixed(copies, coefficients))

    def at_abscissas(
        self, copies: Array, coefficients: Array, negative_effects: Array
    ) -> "RowAbscissas":
        return RowAbscissas(self, *self._fixed(copies, coefficients), negative_effects)

    def _fixed(self, copies: Array, coefficients: Array) -> tuple[Array, Array]:
        """Return the weights with their copies, and the fixed part of ``-eta``."""
        negative = (self.features.T @ -coefficients[:, 0])[:, None]
        if self.offset is not None:
            negative -= self.offset
        return copies if self._is_unweighted else copies * self.weights, negative

    @cached_property
    def _is_unweighted(self) -> bool:
        return bool((self.weights == 1).all())

    def sum_features(self, field: Array) -> Array:
        flat = self.features @ field.reshape(len(field), -1)
        return flat.reshape(-1, *field.shape[1:])

    def sum_features_by(self, grouping: Grouping, field: Array) -> Array:
        n_terms = len(self.features)
        places = grouping.index[:, None] * n_terms + np.arange(n_terms)
        by_feature = RowMap(places, self.features.T, grouping.n_groups * n_terms)
        return by_feature.from_rows(field).reshape(-1, n_terms, *field.shape[2:])

    def direction(self, terms: slice, effects: Array | None) -> "RowDirection":
        columns = self.features[terms].T[:, :, None]
        if effects is None:
            return RowDirection(self, columns)
        effects[:, : columns.shape[1]] += columns
        return RowDirection(self, effects)


class RowDirection(NamedTuple):
    """A ``Direction``, written out for every row."""

    rows: Rows
    change: Array  # (rows, directions, members)

    def times(self, field: Array) -> Array:
        return field * self.change

    def sum_products(
        self, curvature: Curvature, others: Sequence[tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        total = self.times(curvature.field)
        for field, values in others:
            values *= field
            total += values
        return total, self.rows.sum_features(total)


class RowAbscissas:
    """An ``AbscissaSweep`` over rows; the arguments are those of a ``RowSweep``."""

    def __init__(
        self, rows: Rows, weights: Array, fixed: Array, effects: Array
    ) -> None:
        self._rows = rows
        self.losses, self._mean = logistic.losses_and_means(fixed, effects)
        self.losses *= weights
        self.fitted = self._mean * weights

    def fitted_field(self) -> Array:
        return self.fitted[:, None]

    def sum_fitted(self, shares: Array) -> Array:
        by_row = np.einsum("nkb,nkb->nb", self.fitted, shares)
        return self._rows.sum_features(by_row[:, None])

    def variance(self, shares: Array, powers: Array) -> tuple[Array, Array]:
        field = moments(self.fitted * (1.0 - self._mean) * shares, powers)
        X = self._rows.features
        return field[:, None], (X * field[:, 0].T[:, None]) @ X.T


class RowSweep:
    """A ``Sweep`` over rows. Fields that are not always needed wait until asked."""

    def __init__(
        self, rows: Rows, copies: Array, weights: Array, fixed: Array, effects: Array
    ) -> None:
        """``fixed`` and ``effects`` add up to ``-eta``; ``weights`` include copies."""
        self._rows, self._copies = rows, copies
        self._weights, self._fixed = weights, fixed
        effects += fixed
        self._inverse_mean = logistic.to_inverse_mean(effects)
        self.fitted = self._weights / self._inverse_mean
        self.variance = logistic.variance(self.fitted, self._inverse_mean)

    @cached_property
    def skewness(self) -> Array:
        return logistic.skewness(self.variance, self._inverse_mean)

    @property
    def with_features(self) -> Fields:
        return Fields(self.fitted, self.variance, self.skewness)

    def sum_gradient(
        self, value: Array, shift: Array, half_leverage: Array, fit: float = 1.0
    ) -> Array:
        return self._rows.sum_features(value)

    def log_loss(self, negative_effects: Array | None = None) -> Array:
        if negative_effects is None:
            return member_dot(self._weights, np.log(self._inverse_mean))
        terms = np.logaddexp(0.0, self._fixed + negative_effects)
        return member_dot(self._weights, terms)

    def curvature(self, half_leverage: Array, adjoint: Array) -> Curvature:
        terms = logistic.curvature_terms(self._weights, half_leverage, adjoint)
        field = logistic.curvature(self._inverse_mean, terms)
        return Curvature(field, None)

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

    def whole_loss(self) -> Array:
        """Sum ``w (log(1 + exp eta) - y eta)``, exactly even where mu is tiny."""
        odds_against = np.clip(self._inverse_mean - 1.0, 1e-300, 1e300)
        terms = np.log1p(1.0 / odds_against) + self._rows.y * np.log(odds_against)
        return member_dot(self._weights, terms)

    def pearson(self) -> Array:
        """Sum ``w (y - mu)^2 / (mu (1 - mu))``, which cells do not offer."""
        mean = 1.0 / self._inverse_mean
        variance = np.maximum(
            mean * (1.0 - mean), np.finfo(float).eps * self._rows.y.mean()
        )
        return member_dot(self._weights, (self._rows.y - mean) ** 2 / variance)
