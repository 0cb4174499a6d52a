"""The jackknife's variance and degrees of freedom, for any gradient."""

from dataclasses import dataclass

import numpy as np

from skglmmboot._inference.delta import DeltaVariance, quadratic
from skglmmboot._typing import Array

_TINY = 1e-300
# Crossed factors' variances may fall short of the cells' by chance, to this share.
_LEAST_TOTAL = 0.8
_CHUNK_NUMBERS = 2_000_000


@dataclass(frozen=True)
class Expectation:
    """What the working model says of one factor's shifts in the coefficients."""

    share: Array  # the variance that they are meant to estimate
    expected: Array  # the sum of their covariances
    # Those covariances, as (levels, coordinates, coordinates): of all levels if they
    # are few, or else of the influential ones.
    by_level: Array
    term_dof: Array  # per term, of the levels that ``by_level`` leaves out

    def dof(self, gradients: Array, term_shares: Array) -> Array:
        """Return Bell and McCaffrey's degrees of freedom, ``(tr S)² / tr S²``.

        S is the covariance, over levels, of the shifts along a gradient. The levels
        that were not kept enter tr S² with the terms' own degrees of freedom, averaged
        harmonically by ``term_shares``.
        """
        inverse_of_rest = term_shares @ (1.0 / self.term_dof)
        if not len(self.by_level):
            return 1.0 / np.maximum(inverse_of_rest, _TINY)
        gradients = gradients[:, : len(self.share)]
        lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
        gradients = gradients / np.maximum(lengths, _TINY)
        height = max(1, _CHUNK_NUMBERS // self.by_level[0].size // len(self.by_level))
        parts = np.array_split(gradients, len(gradients) // height + 1)
        trace, squares = np.hstack([self._traces(part) for part in parts])
        rest = np.maximum(quadratic(gradients, self.expected) - trace, 0.0)
        squares += rest**2 * inverse_of_rest
        return np.maximum((trace + rest) ** 2 / np.maximum(squares, _TINY), 1.0)

    def _traces(self, gradients: Array) -> Array:
        """Return tr S and tr S² over the kept levels.

        With e = N c for each level's covariance N and the gradient c, S has c'e on its
        diagonal and -e'e off it.
        """
        images = (gradients @ self.by_level).swapaxes(0, 1)
        diagonal = np.einsum("qgk,qk->qg", images, gradients)
        products = ((images.swapaxes(1, 2) @ images) ** 2).sum(axis=(1, 2))
        off_diagonal = products - ((images * images).sum(axis=2) ** 2).sum(axis=1)
        squares = (diagonal * diagonal).sum(axis=1) + np.maximum(off_diagonal, 0.0)
        return np.array([diagonal.sum(axis=1), squares])


@dataclass(frozen=True)
class Source:
    """The shifts from leaving out the levels of one factor."""

    n_levels: int
    observed: Array  # the sum of their outer products
    expectation: Expectation | None  # None for an estimator that is not ours

    def variance(self, gradients: Array, term_shares: Array) -> Array:
        """Return rows of variance, degrees of freedom, and the model's variance."""
        observed, plain_dof = quadratic(gradients, self.observed), self.n_levels - 1.0
        ratio = np.full(len(gradients), plain_dof / self.n_levels)
        dof, share = np.full(len(gradients), plain_dof), observed * ratio
        if model := self.expectation:
            expected, share = (
                quadratic(gradients, m) for m in (model.expected, model.share)
            )
            # A term that these levels cannot move leaves only rounding error.
            known = expected > 1e-14 * (gradients * gradients).sum(axis=1)
            ratio[known] = share[known] / expected[known]
            dof[known] = np.minimum(model.dof(gradients, term_shares)[known], plain_dof)
        return np.array([observed * ratio, dof, share])


@dataclass(frozen=True)
class JackknifeVariance(DeltaVariance):
    """All that the jackknife keeps for intervals. Its fields are fitted state."""

    sources: list[Source]  # crossed with each other
    cells: Source | None  # the noise that each of several sources counts

    def principal_axes(self, gradients: Array) -> tuple[Array, Array]:
        """Return a basis of the gradients' span in which shifts are uncorrelated.

        The second array gives the gradients in that basis. Rescaling is not linear in
        a gradient, so a covariance is built from the variances along these axes.
        """
        lengths = np.maximum(np.linalg.norm(gradients, axis=1, keepdims=True), _TINY)
        _, values, basis = np.linalg.svd(gradients / lengths, full_matrices=False)
        basis = basis[values > 1e-9 * values[0]]

        def observed(source: Source) -> Array:
            used = basis[:, : len(source.observed)]
            return used @ source.observed @ used.T

        total = sum(map(observed, self.sources), np.zeros((len(basis),) * 2))
        if self.cells:
            total -= (len(self.sources) - 1) * observed(self.cells)
        axes = np.linalg.eigh(total)[1].T @ basis
        return axes, gradients @ axes.T

    def covariance(self, gradients: Array) -> Array:
        axes, loadings = self.principal_axes(gradients)
        return (loadings * self.variance(axes)[0]) @ loadings.T

    def variance(self, gradients: Array) -> tuple[Array, Array]:
        """Return each gradient's variance, and its degrees of freedom."""
        weights = gradients[:, : len(self.from_terms)] @ self.from_terms
        by_term = weights**2 * (self.to_terms**2).sum(axis=1)
        by_term /= np.maximum(by_term.sum(axis=1, keepdims=True), _TINY)
        found = np.stack([s.variance(gradients, by_term) for s in self.sources], axis=1)
        own, dof, modelled = np.maximum(found, _TINY)
        if not self.cells:
            return found[0, 0], dof[0]
        common, most_dof, modelled_common = self.cells.variance(gradients, by_term)
        total = np.maximum(common + (own - common).sum(axis=0), _LEAST_TOTAL * common)
        # A factor's few levels count in so far as the model or the data give it a part.
        rest = np.minimum(
            np.minimum(common, own) / own,
            np.minimum(modelled_common, modelled) / modelled,
        )
        counted = np.minimum(2.0 * (1.0 - rest), 1.0)
        inverse = (counted * (own / np.maximum(total, _TINY)) ** 2 / dof).sum(axis=0)
        return total, 1.0 / np.clip(inverse, 1.0 / most_dof, 1.0)
