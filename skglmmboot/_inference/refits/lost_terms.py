"""Tests for the terms that a resample has no rows to estimate."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skglmmboot._solver.algebra.operators import weighted_grams
from skglmmboot._solver.search.spectrum import inverse_cholesky
from skglmmboot._typing import Array

# An eigenvalue of X'WX counts as zero well below this share of its largest entry, and
# as positive from a few hundred times as much. Rounding is near 1e-16.
_NULL = 1e-12


class Vanished(NamedTuple):
    terms: Array  # a mask of (resamples, terms)
    rank: Array  # the rank that each resample loses


def shorten_far_rows(whitened: Array) -> Array:
    """Scale down the data's outlying rows, given as (terms, rows).

    They would drown the others in a test of rank, and scaling changes no rank.
    """
    lengths = np.sqrt(np.einsum("ki,ki->i", whitened, whitened) / whitened.size)
    return whitened / np.maximum(lengths, 1.0) if lengths.max() > 1 else whitened


class AliasCheck:
    """Finds the terms that take part in a dependency which only a resample has."""

    def __init__(self, whitened: Array, to_terms: Array) -> None:
        self._whitened, self._to_terms = shorten_far_rows(whitened), to_terms

    def __call__(self, row_weights: Array) -> Vanished:
        """Return the terms that load on the null space of each resample's G = X'WX.

        ``row_weights`` is (rows, resamples). For a tiny ε, (I + G / ε)⁻³ is nearly the
        projection on that null space, and its trace is the lost rank.
        """
        grams = weighted_grams(self._whitened, row_weights.T)
        identity = np.eye(len(self._whitened))
        scales = _NULL * np.abs(grams).max(axis=(1, 2), initial=1e-290)[:, None, None]
        root = inverse_cholesky(grams / scales + identity)
        inverse = root @ root.swapaxes(1, 2)
        projection = inverse @ inverse @ inverse
        on_null = np.square(self._to_terms @ projection).sum(axis=2)
        mask = on_null > 1e-14 * np.square(self._to_terms).sum(axis=1)
        return Vanished(
            mask, np.rint(np.nan_to_num(projection.trace(axis1=1, axis2=2)))
        )


class ConstantCheck:
    """Finds the columns that only a resample leaves constant.

    It serves penalised models, for which collinearity is no obstacle.
    """

    def __init__(self, X: Array | sparse.sparray, has_intercept: bool) -> None:
        self._has_intercept = has_intercept
        if sparse.issparse(X):
            self._columns = sparse.csr_array(X.T, dtype=float)
        else:
            self._columns = (X - X.mean(axis=0) * has_intercept).T
        self._squares = self._columns * self._columns
        self._varies = ~self._is_constant(np.ones((X.shape[0], 1)))

    def _is_constant(self, row_weights: Array) -> Array:
        shares = row_weights / np.maximum(row_weights.sum(axis=0), 1e-300)
        square = self._squares @ shares
        mean = self._columns @ shares * self._has_intercept
        return (square - mean**2 <= 1e-12 * square).T

    def __call__(self, row_weights: Array) -> Vanished:
        mask = self._is_constant(row_weights) & self._varies
        mask = np.pad(mask, ((0, 0), (int(self._has_intercept), 0)))
        return Vanished(mask, mask.sum(axis=1))
