"""Centre, scale and decorrelate the features, and find the aliased ones."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from skglmmboot._typing import Array

# A column is aliased when earlier ones leave less than this share of its spread. R's
# ``lm`` has a like tolerance, 1e-7. Much lower, rounding error would pass for spread.
_ALIASED = 3e-7
# Above this share, a Cholesky factor of the correlations is accurate enough: it loses
# about 6 of 16 digits. Below, the slower QR decomposition of the rows is used.
_WELL_CONDITIONED = 1e-3
# A column is constant if its SD is this share of its size: a few hundred roundings.
_CONSTANT = 1e-13
# The variance of a smaller column's coefficient would overflow.
_SMALLEST = 1e-140
# Rows are handled so many at a time, to bound the temporary arrays.
_STRIP_ROWS = 16_384


@dataclass(frozen=True)
class Whitened:
    features: Array  # (estimable terms, rows), orthonormal if there is no penalty
    to_terms: Array  # (terms, estimable terms): maps coefficients back
    from_terms: Array  # its left inverse
    aliased: Array  # per term
    penalty: Array | None
    null: Array  # (aliased terms, terms): changes of the coefficients that no row sees


def standardize(columns: Array, shares: Array, centre: bool) -> tuple[Array, Array]:
    """Standardize (columns, rows) in place, and return the shifts and the scales.

    A column without spread becomes zero and gets an infinite scale.
    """
    # Dividing by the magnitude first keeps the squares from overflowing.
    largest = np.maximum(columns.max(axis=1), -columns.min(axis=1))
    magnitude = np.ldexp(0.5, np.frexp(largest)[1])
    columns /= magnitude[:, None]
    shift = np.zeros(len(columns))
    # The second pass removes the rounding error of the first.
    for _ in range(2 * centre):
        mean = columns @ shares
        columns -= mean[:, None]
        shift += mean
    scale = np.sqrt(np.einsum("ji,ji,i->j", columns, columns, shares))
    scale[(scale <= _CONSTANT) | (magnitude < _SMALLEST)] = np.inf
    columns /= scale[:, None]
    return shift * magnitude, scale * magnitude


def whiten(X: Array, weights: Array, fit_intercept: bool, alpha: float) -> Whitened:
    """Return the Cholesky whitening X R⁻¹ of the standardized terms X.

        R'R = X' diag(w) X / Σw + 4 alpha P'P,

    where P maps their coefficients to the user's, without the intercept. If that is
    ill-conditioned, R comes from a QR decomposition, and aliased columns are dropped. A
    penalty identifies collinear columns, so it keeps them.
    """
    first = int(fit_intercept)
    shares = weights / weights.sum()
    n_terms = first + X.shape[1]
    terms = np.empty((n_terms, len(X)))
    terms[:first] = 1.0
    strips = [slice(s, s + _STRIP_ROWS) for s in range(0, len(X), _STRIP_ROWS)]
    for strip in strips:
        terms[first:, strip] = X[strip].T
    shift, scale = standardize(terms[first:], shares, fit_intercept)
    to_terms = np.eye(n_terms)
    to_terms[first:, first:] /= scale
    to_terms[:first, first:] = -shift / scale

    gram = sum((terms[:, s] * shares[s]) @ terms[:, s].T for s in strips)
    # mu (1 - mu) is at most 1/4, which puts the penalty on the scale of the data.
    penalty_root = 2.0 * np.sqrt(alpha) * to_terms[first:]
    triangle, failed = lapack.dpotrf(gram + penalty_root.T @ penalty_root)
    kept = np.arange(n_terms)
    null = np.empty((0, n_terms))
    if failed or triangle.diagonal().min(initial=1.0) < _WELL_CONDITIONED:
        triangle = penalty_root
        for strip in strips:
            rows = (terms[:, strip] * np.sqrt(shares[strip])).T
            triangle = np.linalg.qr(np.vstack([triangle, rows]), mode="r")
        kept = independent_columns(triangle)
        null = _null_directions(triangle, kept, shift, scale)
        triangle = np.linalg.qr(triangle[:, kept], mode="r")
    if not len(kept):
        # A feature of zeros keeps the solver's shapes whole, and gets coefficient 0.
        nothing = np.zeros((n_terms, 1))
        aliased = np.ones(n_terms, dtype=bool)
        return Whitened(np.zeros((1, len(X))), nothing, nothing.T, aliased, None, null)
    rotation = np.zeros((n_terms, len(kept)))
    from_terms = np.zeros((len(kept), n_terms))
    triangle *= np.sign(triangle.diagonal())[:, None]
    rotation[kept] = lapack.dtrtri(triangle)[0]
    unscale = lapack.dtrtri(to_terms[kept][:, kept])[0]
    from_terms[:, kept] = triangle @ unscale
    for strip in strips:
        terms[: len(kept), strip] = rotation.T @ terms[:, strip]
    to_terms = to_terms @ rotation
    aliased = np.ones(n_terms, dtype=bool)
    aliased[kept] = False
    penalty = alpha * to_terms[first:].T @ to_terms[first:] if alpha else None
    return Whitened(terms[: len(kept)], to_terms, from_terms, aliased, penalty, null)


def _null_directions(triangle: Array, kept: Array, shift: Array, scale: Array) -> Array:
    """Return a basis of X's null space, as (dropped terms, terms), on the user's scale.

    Each row is a dropped column less its regression on the kept ones, in units of that
    column's spread.
    """
    n_terms = triangle.shape[1]
    first = n_terms - len(scale)
    dropped = np.setdiff1d(np.arange(n_terms), kept)
    null = np.eye(n_terms)[dropped]
    if len(kept) and len(dropped):
        null[:, kept] = -np.linalg.lstsq(
            triangle[:, kept], triangle[:, dropped], rcond=None
        )[0].T
    null[np.abs(null) < 10.0 * _ALIASED] = 0.0
    # A constant column has no spread, so its value is its unit.
    null[:, first:] /= np.where(
        np.isfinite(scale),
        scale,
        np.where(np.abs(shift) > _SMALLEST, np.abs(shift), 1.0),
    )
    null[:, :first] -= null[:, first:] @ shift[:, None]
    return null


def independent_columns(matrix: Array) -> Array:
    """Return the positions of the columns that are independent of those to their left.

    It is Gram-Schmidt with reorthogonalisation, for columns of about unit length.
    """
    basis = np.empty((min(matrix.shape), len(matrix)))
    kept: list[int] = []
    for index, column in enumerate(matrix.T):
        known = basis[: len(kept)]
        for _ in range(2):
            column = column - (known @ column) @ known
        norm = np.linalg.norm(column)
        if norm > _ALIASED and len(kept) < len(basis):
            basis[len(kept)] = column / norm
            kept.append(index)
    return np.array(kept, dtype=np.intp)
