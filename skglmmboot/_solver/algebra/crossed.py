"""The dense block of crossed effects that remains once the chain is eliminated."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from skglmmboot._solver.algebra import blocks
from skglmmboot._solver.algebra.copies import Copies
from skglmmboot._solver.algebra.layout import Roots
from skglmmboot._solver.algebra.operators import members_first, members_last
from skglmmboot._typing import Array


class CrossedBlock:
    """The Cholesky factor of ``Lambda' S Lambda + prior`` for each member.

    ``stages[k]`` is the Schur complement S after k factors of the chain.
    """

    def __init__(self, roots: Roots, stages: Sequence[Array], copies: Copies) -> None:
        self.roots, self._stages = roots, stages
        self._prior = copies.prior[-roots.layout.n_effects :]
        self._repeated = copies.repeated
        self._tail = stages[-1].shape[-2:]
        self._cholesky = members_first(self._pivot(stages[-1]))
        for matrix in self._cholesky:
            # The transpose is Fortran-ordered, so LAPACK works in place.
            _, failed = lapack.dpotrf(matrix.T, overwrite_a=1)
            if failed:
                matrix[:] = np.nan

    def _pivot(self, schur: Array) -> Array:
        half = self.roots.scale(schur)
        pivot = self.roots.scale(blocks.transpose(half))
        diagonal = np.arange(len(pivot))
        pivot[diagonal, diagonal] += self._prior
        return pivot

    def solve(self, rhs: Array) -> Array:
        result = np.empty(rhs.shape)
        for member, matrix in enumerate(self._cholesky):
            result[..., member], _ = lapack.dpotrs(matrix.T, rhs[..., member])
        return result

    def _inverse(self) -> Array:
        triangles = self._cholesky.copy()
        for matrix in triangles:
            lapack.dpotri(matrix.T, overwrite_c=1)
        half = members_last(triangles, self._tail)
        diagonal = np.arange(len(half))
        half[diagonal, diagonal] *= 0.5
        return half + blocks.transpose(half)

    def _log_determinant_terms(self) -> tuple[Array, dict[int, Array]]:
        """Return the log-determinant, and its derivative in each stage's pivot."""
        diagonals = np.diagonal(self._cholesky, axis1=1, axis2=2)
        total = 2.0 * np.log(diagonals).sum(axis=1).reshape(self._tail)
        slopes = {len(self._stages) - 1: self._inverse()}
        for stage in {repeated.stage for repeated, _ in self._repeated}:
            pivot = self._pivot(self._stages[stage])
            slope = slopes.setdefault(stage, np.zeros(pivot.shape))
            for repeated, repeats in self._repeated:
                if repeated.stage == stage:
                    where = (repeated.effects[:, None], repeated.effects[None])
                    inverse, log_determinant = blocks.invert(pivot[where])
                    total += (repeats * log_determinant).sum(axis=0)
                    slope[where] += repeats * inverse
        return total, slopes

    def log_determinant(self) -> tuple[Array, dict[int, Array], list[Array]]:
        """Return the value, and its derivatives in each stage and level's root."""
        value, slopes = self._log_determinant_terms()
        in_stages, segments = {}, self.roots.layout.segments
        shapes = [(s.width, s.width, s.n_levels, *self._tail) for s in segments]
        in_roots = [np.zeros(shape) for shape in shapes]
        for stage, slope in slopes.items():
            half = self.roots.scale(slope)
            in_stages[stage] = self.roots.scale(blocks.transpose(half))
            for segment, total in zip(segments, in_roots, strict=True):
                shape = (len(half), segment.width, segment.n_levels, *self._tail)
                total += 2.0 * np.einsum(
                    "mi...,mj...->ij...",
                    self._stages[stage][:, segment.effects].reshape(shape),
                    half[:, segment.effects].reshape(shape),
                )
        return value, in_stages, in_roots
