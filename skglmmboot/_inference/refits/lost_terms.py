"""Tests for the terms that a resample has no rows to estimate."""

import numpy as np
from scipy import sparse

from skglmmboot._typing import Array


def shorten_far_rows(whitened: Array) -> Array:
    """Keep far rows of (terms, rows) from drowning the others; no rank changes."""
    lengths = np.sqrt(np.einsum("ki,ki->i", whitened, whitened) / whitened.size)
    return whitened / np.maximum(lengths, 1.0) if lengths.max() > 1 else whitened


class AliasCheck:
    """Finds the terms that take part in a dependency which only a resample has."""

    def __init__(self, whitened: Array, to_terms: Array) -> None:
        self._whitened, self._to_terms = shorten_far_rows(whitened), to_terms

    def __call__(self, row_weights: Array) -> Array:
        """Map (rows, resamples) to a mask of (resamples, terms)."""
        masks = []
        for weights in row_weights.T:
            gram = (self._whitened * weights) @ self._whitened.T
            values, vectors = np.linalg.eigh(gram)
            loadings = (self._to_terms @ vectors) ** 2
            on_null = loadings @ (values <= 1e-11 * values[-1])
            masks.append(on_null > 1e-14 * loadings.sum(axis=1))
        return np.array(masks).reshape(-1, len(self._to_terms))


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

    def __call__(self, row_weights: Array) -> Array:
        mask = self._is_constant(row_weights) & self._varies
        return np.pad(mask, ((0, 0), (int(self._has_intercept), 0)))
