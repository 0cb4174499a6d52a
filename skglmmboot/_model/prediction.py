"""The expected outcome of new rows, under one or many parameter draws."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skglmmboot._model.factors import FittedFactor
from skglmmboot._model.integral import logistic_normal
from skglmmboot._model.new_rows import INTEGRATED, NewRows
from skglmmboot._model.record import FittedModel
from skglmmboot._typing import Array


@dataclass(frozen=True)
class Draws:
    """Parameter values, with the draws on the last axis."""

    intercept: Array
    coef: Array
    factors: list[FittedFactor]
    covariances: list[Array]
    # Maps a factor's index and some of its levels to (width, levels, draws).
    effects: Callable[[int, Array], Array]
    # Coefficients that their draw could not estimate, and that are stand-ins.
    lost: Array | None = None


def point_draws(model: FittedModel) -> Draws:
    """Return the fitted parameters as a single draw."""
    return Draws(
        np.array([model.intercept]),
        model.coef[:, None],
        model.factors,
        [matrix[:, :, None] for matrix in model.covariances],
        lambda index, levels: model.factors[index].effects[levels].T[:, :, None],
    )


class Predictor:
    """The mean and variance of the linear predictor, for rows of given levels."""

    def __init__(self, rows: NewRows, draws: Draws, error: float = 1e-14) -> None:
        self._error = error
        self._draws, self._offset = draws, rows.offset[:, None]
        self._known: list[tuple[list[int], Array]] = []
        self._integrated: list[tuple[list[int], Array, Array]] = []
        for index, levels in enumerate(rows.levels):
            slopes, known = draws.factors[index].slopes, levels >= 0
            if known.any():
                distinct, inverse = np.unique(levels[known], return_inverse=True)
                effects = draws.effects(index, distinct)
                padded = np.hstack([effects, np.zeros_like(effects[:, :1])])
                position = np.full(len(levels), len(distinct))
                position[known] = inverse
                self._known.append((slopes, padded.take(position, axis=1)))
            integrated = levels == INTEGRATED
            if integrated.any():
                mask = np.ones((1, 1)) if integrated.all() else integrated[:, None]
                self._integrated.append((slopes, draws.covariances[index], mask))

    def moments(self, features: Array, order: int) -> list[Array]:
        """Return the expected proportion and its derivatives in the predictor."""
        mean = features @ self._draws.coef
        mean += self._draws.intercept
        mean += self._offset
        for slopes, effects in self._known:
            mean += effects[0]
            for feature, effect in zip(slopes, effects[1:], strict=True):
                mean += features[:, feature, None] * effect
        variance = None
        for slopes, covariance, mask in self._integrated:
            z = _random_columns(features, slopes, 1.0)
            share = _bilinear(z, covariance, z) * mask
            variance = share if variance is None else variance + share
        return logistic_normal(mean, variance, order, self._error)

    def valid(self, values: Array, involved: Array) -> Array:
        """Blank the draws that lost a feature which the values depend on directly."""
        if self._draws.lost is None:
            return values
        return np.where((involved != 0) @ self._draws.lost, np.nan, values)

    @property
    def derivative_order(self) -> int:
        """Integrating over a slope makes the variance, too, depend on the features."""
        return 2 if any(slopes for slopes, _, _ in self._integrated) else 1

    def derivative(
        self, features: Array, tangent: Array, moments: list[Array]
    ) -> Array:
        """Differentiate the expected proportion as features move along ``tangent``."""
        moving = np.flatnonzero(tangent.any(axis=0))
        result = tangent[:, moving] @ self._draws.coef[moving]
        for slopes, effects in self._known:
            for feature, effect in zip(slopes, effects[1:], strict=True):
                if feature in moving:
                    result += tangent[:, feature, None] * effect
        result *= moments[1]
        for slopes, covariance, mask in self._integrated:
            if np.isin(slopes, moving).any():
                z = _random_columns(features, slopes, 1.0)
                z_slope = _random_columns(tangent, slopes, 0.0)
                result += _bilinear(z, covariance, z_slope) * mask * moments[2]
        return result


def _random_columns(features: Array, slopes: list[int], first: float) -> Array:
    if not slopes:
        return np.full((1, 1), first)
    return np.column_stack([np.full(len(features), first), features[:, slopes]])


def _bilinear(left: Array, covariance: Array, right: Array) -> Array:
    pairs = (left[:, :, None] * right[:, None]).reshape(len(left), -1)
    return pairs @ covariance.reshape(pairs.shape[1], -1)
