"""The jackknife's variance and degrees of freedom, for any gradient."""

from dataclasses import dataclass

import numpy as np

from skglmmboot._inference.delta import DeltaVariance, quadratic
from skglmmboot._typing import Array

_TINY = 1e-300
# The total over crossed factors may fall short of the cells' variance by chance, down
# to this share. A judgement: 1 would bias it upwards, and 0 would let it vanish.
_LEAST_TOTAL = 0.8
# Gradients are taken in chunks, to bound memory: this many numbers are 16 MB.
_CHUNK_NUMBERS = 2_000_000


@dataclass(frozen=True)
class Expectation:
    """The moments of one factor's jackknife shifts under the working model."""

    share: Array  # the coefficients' covariance that the shifts are meant to estimate
    expected: Array  # the sum of the shifts' covariances
    # Those covariances, as (levels, coordinates, coordinates): of all levels if they
    # are few, or else of the influential ones.
    by_level: Array
    term_dof: Array  # per term, the degrees of freedom of the levels not in by_level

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
        chunk_size = max(
            1, _CHUNK_NUMBERS // self.by_level[0].size // len(self.by_level)
        )
        parts = np.array_split(gradients, len(gradients) // chunk_size + 1)
        trace, squares = np.hstack([self._traces(part) for part in parts])
        rest = np.maximum(quadratic(gradients, self.expected) - trace, 0.0)
        squares += rest**2 * inverse_of_rest
        return np.maximum((trace + rest) ** 2 / np.maximum(squares, _TINY), 1.0)

    def _traces(self, gradients: Array) -> Array:
        """Return tr S and tr S² over the kept levels, as (2, gradients).

        With e_g = N_g c, for level g's covariance N_g and the gradient c,

            S_gg = c'e_g,    S_gh = -e_g'e_h.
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
        """Return rows of jackknife variance, degrees of freedom, and model's variance.

        For K levels whose shifts along a gradient are d_g, with covariance S,

            V = Σ d_g² · v / tr S,

        where v is the model's variance, so that V is unbiased under the working model.
        The degrees of freedom are Bell and McCaffrey's, and at most K - 1. Without a
        model it is the usual V = Σ d_g² (K - 1) / K, on K - 1 degrees of freedom.
        """
        observed = quadratic(gradients, self.observed)
        plain_dof = self.n_levels - 1.0
        ratio = np.full(len(gradients), plain_dof / self.n_levels)
        dof = np.full(len(gradients), plain_dof)
        share = observed * ratio
        if model := self.expectation:
            expected = quadratic(gradients, model.expected)
            share = quadratic(gradients, model.share)
            # A term that these levels cannot move leaves only rounding error.
            moves = expected > 1e-14 * (gradients * gradients).sum(axis=1)
            ratio[moves] = share[moves] / expected[moves]
            dof[moves] = np.minimum(model.dof(gradients, term_shares)[moves], plain_dof)
        return np.array([observed * ratio, dof, share])


@dataclass(frozen=True)
class JackknifeVariance(DeltaVariance):
    """All that the jackknife keeps for intervals. Its fields are fitted state."""

    sources: list[Source]  # one per left-out factor; they are crossed
    cells: Source | None  # with several sources: the noise that each of them counts

    def principal_axes(self, gradients: Array) -> tuple[Array, Array]:
        """Return the shifts' principal axes within the gradients' span.

        They are the eigenvectors of the shifts' summed outer products, with the cells'
        noise counted once. The second array gives the gradients in that basis. The
        variance's factor v / tr S differs between gradients, so a covariance is built
        from the variances along these axes.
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
        """Return each gradient's variance, and its degrees of freedom.

        One factor gives its own. Crossed factors' variances V_f each count the cells'
        noise R, so they are combined as in multiway clustering, with a floor:

            V = max(R + Σ (V_f - R), 0.8 R),    1 / ν = Σ k_f (V_f / V)² / ν_f

        That ν is Welch and Satterthwaite's but for the heuristic weight k_f: twice the
        share of V_f that exceeds R, by the data or by the model, and at most 1. So a
        factor's few levels lower ν only if it adds variance. ν lies between 1 and the
        cells' degrees of freedom.
        """
        weights = gradients[:, : len(self.from_terms)] @ self.from_terms
        by_term = weights**2 * (self.to_terms**2).sum(axis=1)
        by_term /= np.maximum(by_term.sum(axis=1, keepdims=True), _TINY)
        moments = np.stack(
            [s.variance(gradients, by_term) for s in self.sources], axis=1
        )
        by_factor, dof, modelled = np.maximum(moments, _TINY)
        if not self.cells:
            return moments[0, 0], dof[0]
        noise, most_dof, modelled_noise = self.cells.variance(gradients, by_term)
        total = np.maximum(
            noise + (by_factor - noise).sum(axis=0), _LEAST_TOTAL * noise
        )
        noise_share = np.minimum(
            np.minimum(noise, by_factor) / by_factor,
            np.minimum(modelled_noise, modelled) / modelled,
        )
        k = np.minimum(2.0 * (1.0 - noise_share), 1.0)
        shares = by_factor / np.maximum(total, _TINY)
        inverse_dof = (k * shares**2 / dof).sum(axis=0)
        return total, 1.0 / np.clip(inverse_dof, 1.0 / most_dof, 1.0)
