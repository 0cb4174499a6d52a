"""The block of crossed effects that remains once the chain is eliminated."""

from collections.abc import Sequence

import numpy as np

from skglmmboot._solver.algebra import blocks
from skglmmboot._solver.algebra.copies import Copies
from skglmmboot._solver.algebra.layout import Roots
from skglmmboot._solver.algebra.storage import Storage
from skglmmboot._typing import Array


class CrossedBlock:
    """The Cholesky factor of ``Lambda' S Lambda + prior`` for each member.

    ``stages[k]`` is the Schur complement S after k factors of the chain.
    """

    def __init__(
        self, roots: Roots, stages: Sequence[Array], copies: Copies, storage: Storage
    ) -> None:
        self.roots, self._stages, self._storage = roots, stages, storage
        self._prior = copies.prior[-roots.layout.n_effects :]
        self._repeated = copies.repeated
        self.solve, self._inverse = storage.factorise(self._pivot(stages[-1]))

    def _pivot(self, schur: Array) -> Array:
        storage = self._storage
        half = storage.scale(self.roots, schur)
        pivot = storage.scale(self.roots, storage.transpose(half))
        diagonal = np.arange(len(self._prior))
        pivot[storage.place(diagonal, diagonal)] += self._prior
        return pivot

    def _log_determinant_terms(self) -> tuple[Array, dict[int, Array]]:
        """Return the log-determinant, and its derivative in each stage's pivot."""
        whole, total = self._inverse()
        slopes = {len(self._stages) - 1: whole}
        for stage in {repeated.stage for repeated, _ in self._repeated}:
            pivot = self._pivot(self._stages[stage])
            slope = slopes.setdefault(stage, np.zeros(pivot.shape))
            for repeated, repeats in self._repeated:
                if repeated.stage == stage:
                    effects = repeated.effects
                    where = self._storage.place(effects[:, None], effects[None])
                    inverse, log_determinant = blocks.invert(pivot[where])
                    total += (repeats * log_determinant).sum(axis=0)
                    slope[where] += repeats * inverse
        return total, slopes

    def log_determinant(self) -> tuple[Array, dict[int, Array], list[Array]]:
        """Return the value, and its derivatives in each stage and level's root."""
        value, slopes = self._log_determinant_terms()
        storage, in_stages, in_roots = self._storage, {}, []
        for stage, slope in slopes.items():
            half = storage.transpose(storage.scale(self.roots, slope))
            in_stages[stage] = storage.scale(self.roots, half)
            in_roots.append(
                storage.by_level(self.roots.layout, self._stages[stage], half)
            )
        sums = [2.0 * np.sum(parts, axis=0) for parts in zip(*in_roots, strict=True)]
        return value, in_stages, sums
