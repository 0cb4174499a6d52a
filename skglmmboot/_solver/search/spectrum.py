"""What a Hessian says: the Newton step, flat directions, and saddles."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from skglmmboot._solver.algebra import blocks
from skglmmboot._solver.objective import by_level
from skglmmboot._solver.objective.hessian import Hessian
from skglmmboot._solver.objective.laplace import Point
from skglmmboot._solver.search.descent import Preconditioner
from skglmmboot._typing import Array

# A direction is flat when its curvature is under this many ridges.
FLAT = 1000.0
# The tolerance tightens in proportion once an entry of theta has a larger sampling
# variance than this,
_LOOSE_VARIANCE = 0.12
# but no further than this.
_TIGHT_TOL = 1e-5
# It also tightens once the shares that theta adds to the coefficients' variances sum to
# more than this.
_LOOSE_INFLATION = 0.1


def inverse_cholesky(matrices: Array) -> Array:
    """Invert each upper Cholesky factor; NaN for a matrix that has none."""
    if len(matrices) > 25 + matrices.shape[1] ** 2:
        roots = blocks.inverse_cholesky(matrices.transpose(1, 2, 0))
        return roots.transpose(2, 0, 1).copy()
    roots = np.full(matrices.shape, np.nan)
    for matrix, root in zip(matrices, roots, strict=True):
        factor, failed = lapack.dpotrf(matrix)
        if not failed:
            root[:] = lapack.dtrtri(factor)[0]
    return roots


def tightened(tol: float, excess: Array) -> Array:
    """Return ``tol / excess``, but no tighter than ``_TIGHT_TOL`` unless ``tol`` is."""
    return np.fmax(tol / excess, min(tol, _TIGHT_TOL))


class Spectrum:
    """A Hessian's modified Newton step, with its flat directions and saddles.

    ``root @ root'`` is the inverse Hessian, (members, params, params). Where that is
    not safely positive definite, its eigenvalues are replaced by their absolute values.
    ``distance`` is the Newton decrement, |root' gradient|.
    """

    def __init__(self, point: Point, hessian: Hessian, rests: bool = False) -> None:
        """With ``rests``, a direction without curvature or slope is left alone."""
        problem, matrix = point.batch.problem, hessian.matrix
        self.hessian, self._n_terms = hessian, problem.n_terms
        self._theta, self._u = point.roots.theta[:, 0].T, point.modes.u[:, 0].T
        self.flat = np.zeros(matrix.shape[:2], dtype=bool)
        self._escape = np.zeros(matrix.shape[:2])
        floor = np.maximum(problem.ridge, 1e-15 * np.abs(matrix).max(axis=(1, 2)))
        least = np.maximum(FLAT * problem.ridge, 10.0 * floor)
        self.root = inverse_cholesky(matrix)
        doubtful = ~((self.root * self.root).sum(axis=(1, 2)) * least < 1.0)
        if doubtful.any():
            doubtful &= np.isfinite(floor)
            self._decompose(doubtful, floor[doubtful, None], least[doubtful, None])
        gradient = (point.gradient[:, None] @ self.root)[:, 0]
        self._is_idle = self.flat & rests
        if self._is_idle.any():
            slopes = np.abs(gradient) / np.linalg.norm(self.root, axis=1)
            self._is_idle &= slopes < least[:, None]
            gradient[self._is_idle] = 0.0
        self.distance = np.sqrt((gradient * gradient).sum(axis=1))  # in standard errors
        self.step = -(self.root @ (gradient * ~self.flat)[:, :, None])[:, :, 0]

    def _decompose(self, members: Array, floor: Array, least: Array) -> None:
        """Use eigenvalues where Cholesky is unsafe; mark flat and negative ones."""
        matrix = self.hessian.matrix[members]
        values, vectors = np.linalg.eigh(matrix)
        magnitudes = np.maximum(np.abs(values), floor)
        self.root[members] = vectors / np.sqrt(magnitudes)[:, None]
        self.flat[members] = magnitudes < least
        in_theta = np.abs(matrix[:, self._n_terms :, self._n_terms :])
        error = 10.0 * self.hessian.difference[members]
        noise = (error * in_theta.max(axis=(1, 2), initial=0.0))[:, None]
        # At a saddle, such as a variance wrongly at zero, no gradient points away.
        escape = np.minimum(1.0, 0.3 * np.sqrt(magnitudes))
        self._escape[members] = escape * (values < -np.maximum(noise, least))

    @cached_property
    def _excess(self) -> Array:
        """How much tighter than usual the tolerance must be.

        The curvature, and so each standard error, changes fast near a root's zero,
        and where a root and a coefficient can stand in for each other.
        """
        in_theta = np.square(self.root[:, self._n_terms :]) * ~self.flat[:, None]
        variance = in_theta.sum(axis=2).max(axis=1, initial=_LOOSE_VARIANCE)
        in_terms = self.root[:, : self._n_terms]
        held = self.hessian.matrix[:, : self._n_terms, : self._n_terms]
        inflation = ((held @ in_terms) * in_terms).sum(axis=(1, 2)) - self._n_terms
        return np.maximum(variance / _LOOSE_VARIANCE, inflation / _LOOSE_INFLATION)

    def is_minimum(self, tol: float) -> Array:
        """Mark members with a small Newton decrement and step, and no saddle."""
        # A separating term has a small gradient long before it has a small step.
        resting = np.abs(self.step[:, : self._n_terms]).max(axis=1) < 0.01
        wanted = tightened(tol, self._excess)
        attainable = np.maximum(wanted, 100.0 * self.hessian.difference**2)
        converged = (self.distance < attainable) & resting & ~self._escape.any(axis=1)
        if (approximate := self.hessian.approximate) is not None:
            converged &= by_level.share(approximate, self.root) < by_level.MOST_ERROR
        return converged

    def preconditioner(self) -> Preconditioner:
        slopes = np.ascontiguousarray(self.hessian.mode_slopes.transpose(2, 0, 1))
        root = self.root * ~self._is_idle[:, None]
        return Preconditioner(
            root, slopes, self._escape, self._excess, self._theta, self._u
        )
