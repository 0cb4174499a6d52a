"""Rows' linear predictors at the estimates, in their parts.

    η = x'β + offset + Σ_f z_f' b_f,    b_f ~ N(0, Σ_f),

where f runs over the factors, and b_f holds the effects of the row's level. The class
``Predictor`` in ``prediction.mean`` answers another question: the mean of expit(η)
under thousands of parameter draws at once.
"""

from dataclasses import dataclass

import numpy as np

from skglmmboot._model.levels.factors import FittedFactor
from skglmmboot._typing import Array


@dataclass(frozen=True)
class RandomPart:
    """One factor's term z'b in each row's linear predictor."""

    factor: FittedFactor
    covariance: Array  # Σ
    z: Array  # (rows, width)
    levels: Array  # each row's; negative if it is not known

    @property
    def is_known(self) -> Array:
        return self.levels >= 0

    def _of_known(self, by_level: Array) -> Array:
        """Return z' times each row's (width, ...) entry; 0 for an unknown level."""
        z = self.z * self.is_known[:, None]
        return np.einsum("nw,nw...->n...", z, by_level[np.maximum(self.levels, 0)])

    def at(self, effects: Array) -> Array:
        """Return z'b for these (levels, width) effects."""
        return self._of_known(effects)

    @property
    def at_modes(self) -> Array:
        return self._of_known(self.factor.effects)

    @property
    def term_gradients(self) -> Array:
        """z' db/dβ, as (rows, terms): how z'b changes as the modes follow β."""
        return self._of_known(self.factor.effect_slopes)

    @property
    def prior_loadings(self) -> Array:
        """z'R with Σ = RR': the weights of a new level's standard normal effects."""
        return self.z @ self.factor.root(self.covariance)

    @property
    def prior_variance(self) -> Array:
        """z'Σz."""
        return (self.prior_loadings**2).sum(axis=1)


def random_parts(
    factors: list[FittedFactor],
    covariances: list[Array],
    features: Array,
    levels: list[Array],
) -> list[RandomPart]:
    by_factor = zip(factors, covariances, levels, strict=True)
    return [
        RandomPart(factor, covariance, factor.columns(features), codes)
        for factor, covariance, codes in by_factor
    ]


@dataclass(frozen=True)
class LinearPredictor:
    fixed: Array  # x'β + offset
    random: list[RandomPart]

    @property
    def at_modes(self) -> Array:
        """η with each known level at its conditional mode, and the others at 0."""
        return sum((part.at_modes for part in self.random), self.fixed)
