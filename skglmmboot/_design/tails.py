"""Rows with values so far out that they would set their columns' scales."""

import numpy as np

from skglmmboot._typing import Array

# Distances are in a column's typical deviations. The tail begins at the first...
_TAIL = 100.0
# ...and a row that is fitted exactly at the second need lie no farther out.
_FARTHEST = 1e5


def _distances(X: Array) -> tuple[Array, Array]:
    """Return the columns' medians, and each row's largest distance from them."""
    medians, distances = np.median(X, axis=0), np.zeros(len(X))
    for column, median in zip(X.T, medians, strict=True):
        deviations = np.abs(column - median)
        if deviations.any():
            typical = np.quantile(deviations[deviations > 0], 0.25, method="lower")
            np.maximum(distances, deviations / typical, out=distances)
    return medians, distances


def tail_discounts(X: Array) -> Array:
    """Return weights under which no row lies in a tail."""
    return np.clip(_distances(X)[1] / _TAIL, 1.0, 1e150) ** -2.0


def pulled_in(X: Array, movable: Array) -> tuple[Array, Array]:
    """Move the farthest rows straight towards the medians, and tell which moved."""
    medians, distances = _distances(X)
    moved, X = movable & (distances > _FARTHEST), X.copy()
    X[moved] = medians + (X[moved] - medians) * (_FARTHEST / distances[moved, None])
    return X, moved
