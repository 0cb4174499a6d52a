"""Rows with values so far out that they would set their columns' scales."""

import numpy as np

from skglmmboot._typing import Array

# Distances are in a column's typical deviations. Both are round values, far beyond
# ordinary data. The tail begins at the first...
_TAIL = 100.0
# ...and a row that is fitted exactly at the second need lie no farther out.
_FARTHEST = 1e5


def _distances(X: Array) -> tuple[Array, Array]:
    """Return the columns' medians, and each row's largest robust z-score.

    That is |x - median| over the lower quartile of the column's nonzero deviations:
    a variant of the median absolute deviation that is not 0 for a sparse column.
    """
    medians = np.median(X, axis=0)
    distances = np.zeros(len(X))
    for column, median in zip(X.T, medians, strict=True):
        deviations = np.abs(column - median)
        if deviations.any():
            typical = np.quantile(deviations[deviations > 0], 0.25, method="lower")
            np.maximum(distances, deviations / typical, out=distances)
    return medians, distances


def tail_discounts(X: Array) -> Array:
    """Return weights min(1, (100 / distance)²), which cap a row's sum of squares."""
    return np.clip(_distances(X)[1] / _TAIL, 1.0, 1e150) ** -2.0


def pulled_in(X: Array, movable: Array) -> tuple[Array, Array]:
    """Move the farthest rows straight towards the medians, and tell which moved."""
    medians, distances = _distances(X)
    moved = movable & (distances > _FARTHEST)
    X = X.copy()
    X[moved] = medians + (X[moved] - medians) * (_FARTHEST / distances[moved, None])
    return X, moved
