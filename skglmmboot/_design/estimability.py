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
# One probe would do in theory. A second guards against a chance near-orthogonality.
_N_PROBES = 2
# The length of a direction that is known exactly, on which any weight at all leans.
EXACT = 1e50


@dataclass(frozen=True)
class Estimability:
    """The null-space test of estimable functions, extended to separation.

    Directions are rows over the terms, each about one unit of the logit long. Its
    fields are fitted state.
    """

    metric: Array  # (terms, coordinates): a gradient g has the length |g' metric|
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
        """Treat each flagged term as a direction, where the true ones are unknown."""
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
        """Tell which gradients g are not orthogonal to directions D: |D g| > 0.001 |g|.

        ``gradients`` are (quantities, terms). Directions of (k, terms) give
        (quantities,), and several sets, as (sets, k, terms), give (quantities, sets).
        """
        lengths = self.lengths(gradients) if lengths is None else lengths
        squares = (np.tensordot(gradients, directions, (1, -1)) ** 2).sum(axis=-1)
        return ((_LEANING * lengths) ** 2 < squares.T).T

    def is_aliased(self, weights: Array) -> Array:
        """Tell which combinations of terms, the rows of ``weights``, are not estimable.

        A redundant direction counts only for those that weight its dropped term.
        """
        leaning = self.leans(weights, self.aliased[:, None])
        is_relevant = (weights[:, self.dropped] != 0) | ~self.is_redundant
        return (leaning & is_relevant).any(axis=1)

    def aliased_terms(self) -> Array:
        n_terms = len(self.metric)
        if not len(self.aliased):
            return np.zeros(n_terms, dtype=bool)
        return self.is_aliased(np.eye(n_terms))

    def is_separated(self, weights: Array) -> Array:
        return self.leans(weights, self.separated)

    def testable(self, weights: Array) -> Array:
        """Return C such that ``C @ weights`` is a basis of the estimable hypotheses.

        One SVD finds the combinations that are orthogonal to the aliased directions,
        and a second drops the dependent ones. C is the identity if nothing is lost.
        """
        lengths = self.lengths(weights)
        units = np.diag(1.0 / np.where(lengths > 0, lengths, 1.0))
        dropped_terms = np.eye(len(self.metric))[self.dropped]
        is_touched = self.is_aliased(weights).any()
        directions = np.where(self.is_redundant[:, None], dropped_terms, self.aliased)
        if is_touched:
            overlaps = units @ weights @ directions.T
            overlaps /= np.maximum(np.abs(overlaps).max(axis=0), 1.0)
            vectors, values, _ = np.linalg.svd(overlaps)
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
