"""What the data can estimate: the one rule, for terms, contrasts, means and bands.

A quantity's gradient in the coefficients must be orthogonal to the directions along
which the fit does not change (aliased) or improves without end (separated). For an
interval it must also be orthogonal to those that the inference lost.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skglmmboot._typing import Array

# A gradient leans on a direction if this share of its length lies along it. Separated
# directions come from a Hessian, and are exact only to about a hundredth of that.
_LEANING = 1e-3
_N_PROBES = 2
# The length of a direction that is known exactly, on which any weight at all leans.
EXACT = 1e50


@dataclass(frozen=True)
class Estimability:
    """Directions are rows over the terms, each about one unit of the logit long.

    Its fields are fitted state.
    """

    metric: Array  # (terms, coordinates): a gradient's length is that of its product
    aliased: Array  # a direction for each dropped term
    dropped: Array  # those terms' positions
    # Per aliased direction: whether it ties only columns that were given as numbers.
    # The model is then the one without that column. Among coded categories it marks a
    # hole in the design, and which column is dropped is an accident of their order.
    is_redundant: Array
    separated: Array
    is_exact: bool = True  # False if only the terms are known, and not the directions

    @classmethod
    def of_terms(cls, aliased: Array, separated: Array) -> Self:
        """Take each such term for a direction of its own."""
        units, dropped = np.eye(len(aliased)), np.flatnonzero(aliased)
        is_redundant = np.ones(len(dropped), dtype=bool)
        return cls(
            units[:, ~aliased],
            EXACT * units[aliased],
            dropped,
            is_redundant,
            EXACT * units[separated],
            False,
        )

    def lengths(self, gradients: Array) -> Array:
        return np.linalg.norm(gradients @ self.metric, axis=1)

    def leans(
        self, gradients: Array, directions: Array, lengths: Array | float | None = None
    ) -> Array:
        """Tell which gradients lean on some directions, or on each of several sets."""
        lengths = self.lengths(gradients) if lengths is None else lengths
        squares = (np.tensordot(gradients, directions, (1, -1)) ** 2).sum(axis=-1)
        return ((_LEANING * lengths) ** 2 < squares.T).T

    def is_aliased(self, weights: Array) -> Array:
        """Judge combinations of terms; those without a redundant one pass it by."""
        leaning = self.leans(weights, self.aliased[:, None])
        return (leaning & ((weights[:, self.dropped] != 0) | ~self.is_redundant)).any(
            axis=1
        )

    def aliased_terms(self) -> Array:
        n_terms = len(self.metric)
        return (
            self.is_aliased(np.eye(n_terms))
            if len(self.aliased)
            else np.zeros(n_terms, dtype=bool)
        )

    def is_separated(self, weights: Array) -> Array:
        return self.leans(weights, self.separated)

    def testable(self, weights: Array) -> Array:
        """Return rows that combine these into a basis of what is not aliased."""
        lengths = self.lengths(weights)
        units = np.diag(1.0 / np.where(lengths > 0, lengths, 1.0))
        own = np.eye(len(self.metric))[self.dropped]
        is_touched = self.is_aliased(weights).any()
        directions = np.where(self.is_redundant[:, None], own, self.aliased)
        if is_touched:
            gaps = units @ weights @ directions.T
            gaps /= np.maximum(np.abs(gaps).max(axis=0), 1.0)
            vectors, values, _ = np.linalg.svd(gaps)
            units = vectors.T[np.count_nonzero(values > _LEANING) :] @ units
        vectors, values, _ = np.linalg.svd(
            units @ weights @ self.metric, full_matrices=False
        )
        is_kept = values > 1e-9
        if not is_touched and is_kept.sum() == len(weights):
            return np.eye(len(weights))
        return vectors.T[is_kept] @ units


def probes(size: int) -> Array:
    """Return fixed random vectors, whose images in a subspace stand for its basis.

    Whatever is orthogonal to those is, almost surely, orthogonal to all of it.
    """
    return np.random.RandomState(0).standard_normal((_N_PROBES, size))
