"""Algebra on many tiny matrices at once.

The matrix axes come first, so that every step is one long vector operation.
"""

import numpy as np

from skglmmboot._typing import Array

# From this size on, matrices go one by one through BLAS and LAPACK.
_LARGE = 6


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(0, 1)


def apply(matrices: Array, vectors: Array) -> Array:
    if len(vectors) == 1:
        return matrices[:, 0] * vectors[0]
    return np.einsum("ij...,j...->i...", matrices, vectors)


def product(left: Array, right: Array) -> Array:
    if len(right) >= _LARGE:
        return _unstacked(_stacked(left) @ _stacked(right))
    return left * right if len(right) == 1 else apply(left[:, :, None], right)


def invert(matrices: Array) -> tuple[Array, Array]:
    """Return inverses and log-determinants, by Gauss-Jordan without pivoting.

    The matrices are positive definite. Large ones go through LAPACK.
    """
    if len(matrices) == 1:
        return 1.0 / matrices, np.log(matrices[0, 0])
    if len(matrices) >= _LARGE and np.isfinite(matrices).all():
        stack = _stacked(matrices)
        signs, log_determinant = np.linalg.slogdet(stack)
        if (signs > 0).all():
            return _unstacked(np.linalg.inv(stack)), log_determinant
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


def inverse_cholesky(matrices: Array) -> Array:
    """Return upper triangles R with ``R R'`` the inverse; NaN where there is none."""
    rest, roots = matrices.copy(), np.zeros(matrices.shape)
    for index in range(len(rest)):
        done, later = slice(index + 1), slice(index + 1, None)
        roots[index, index] = 1.0
        scale = 1.0 / np.sqrt(rest[index, index])
        row = rest[index, later] * scale
        roots[done, index] *= scale
        roots[done, later] -= roots[done, index, None] * row
        rest[later, later] -= row[:, None] * row
    return roots


def _stacked(matrices: Array) -> Array:
    return np.ascontiguousarray(np.moveaxis(matrices, (0, 1), (-2, -1)))


def _unstacked(stack: Array) -> Array:
    return np.moveaxis(stack, (-2, -1), (0, 1))
