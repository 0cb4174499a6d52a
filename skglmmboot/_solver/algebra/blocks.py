"""Algebra on many tiny matrices at once.

The matrix axes come first, so that every step is one long vector operation.
"""

import numpy as np

from skglmmboot._typing import Array


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(0, 1)


def apply(matrices: Array, vectors: Array) -> Array:
    result = matrices[:, 0] * vectors[0]
    for inner in range(1, len(vectors)):
        result += matrices[:, inner] * vectors[inner]
    return result


def product(left: Array, right: Array) -> Array:
    return left * right if len(right) == 1 else apply(left[:, :, None], right)


def invert(matrices: Array) -> tuple[Array, Array]:
    """Return inverses and log-determinants; positive definite, so no pivoting."""
    if len(matrices) == 1:
        return 1.0 / matrices, np.log(matrices[0, 0])
    inverse = matrices.copy()
    log_determinant = np.zeros(matrices.shape[2:])
    for index in range(len(inverse)):
        pivot = inverse[index, index].copy()
        log_determinant += np.log(pivot)
        column = inverse[:, index].copy()
        inverse[:, index] = 0.0
        inverse[index, index] = 1.0
        row = inverse[index] / pivot
        inverse -= column[:, None] * row
        inverse[index] = row
    return inverse, log_determinant
