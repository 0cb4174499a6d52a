"""The known levels' effects under other values of the parameters than the fit's.

A resample has other levels than the data, so its own effects are of no use. Each
original level's posterior is found anew instead, with its expected log-likelihood held
at the quadratic ``s'b - b'Λb / 2`` of the fit:

    V = (Σ⁻¹ + Λ)⁻¹,    b = V (s + e)

With e = 0 that is the posterior mean. With e ~ N(0, Σ⁻¹ + Λ) it is a posterior draw,
by "perturb-and-MAP" (Papandreou and Yuille 2010). A nested level is drawn given its
parents' draws, so that their errors offset each other as in the joint posterior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import logit

from skglmmboot._inference.shrinkage import morris_covariance
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.prediction.mean import Draws
from skglmmboot._solver.algebra import blocks
from skglmmboot._solver.algebra.operators import symmetric_root
from skglmmboot._typing import Array

# This many independent draws give a posterior SD to 1 / √(2 · 400) = 3.5%.
N_POSTERIOR_DRAWS = 400
# Each level reads its own stretch of one table of this many normal numbers, so its
# draws are the same whichever rows are asked for. The table takes 1 MB; in a smaller
# one, more levels would share a stretch.
_TABLE_SIZE = 2**17


@dataclass(frozen=True)
class Perturbation:
    """How to draw the errors e."""

    # The rows' real dispersion over the fit's. A fixed one may be far too large.
    noise_ratio: float
    # Per factor, the number of known levels that a quantity averages over.
    n_averaged: Sequence[int]
    first: int = 0  # the place of the first draw in each level's stretch
    # Whether to give each level's errors exactly their mean and covariance.
    matches_moments: bool = False


def level_draws(
    model: FittedModel,
    params: Array,
    covariances: list[Array],
    dispersion: Array,
    perturbation: Perturbation | None,
) -> Draws:
    """Return ``Draws`` whose known levels follow their posterior under each draw.

    The parameters have the draws on the first axis. A level's effect is the module's b,
    plus its first-order response to the change in the coefficients. Without a
    ``perturbation``, known levels are averaged over and not drawn.
    """
    n_intercepts = int(model.terms.has_intercept)
    params = params.T.copy()
    deviations = params - model.terms.params[:, None]
    covariances = [matrix.transpose(1, 2, 0).copy() for matrix in covariances]
    levels = _LevelEffects(model, covariances, dispersion, perturbation)

    def effects(index: int, chosen: Array) -> Array:
        factor = model.factors[index]
        to_effects = factor.to_effects[:, :, None, None]
        response = factor.effect_slopes[chosen].swapaxes(0, 1) @ deviations
        return blocks.apply(to_effects, levels.standardized(index, chosen)) + response

    is_averaged = not perturbation and model.factors and model.likelihood
    return Draws(
        params[0] if n_intercepts else np.zeros(params.shape[1]),
        params[n_intercepts:],
        model.factors,
        covariances,
        effects,
        posterior=model.posterior() if is_averaged else None,
    )


def draws_at_estimate(
    model: FittedModel, perturbation: Perturbation | None = None
) -> Draws:
    """Return posterior draws of the levels at the fit, or else their average."""
    size = N_POSTERIOR_DRAWS if perturbation else 1
    if perturbation:
        perturbation = replace(perturbation, matches_moments=bool(model.likelihood))
    return level_draws(
        model,
        np.tile(model.terms.params, (size, 1)),
        [np.tile(covariance, (size, 1, 1)) for covariance in model.covariances],
        np.full(size, model.dispersion),
        perturbation,
    )


def interval_scale(values: Array, is_mean: bool) -> Array:
    """Return a mean's logit, which is kept finite at the bounds; or the values."""
    return logit(np.clip(values, 1e-300, 1.0 - 1e-16)) if is_mean else values


def centring_shift(estimates: Array, drawn: Array, is_mean: bool) -> Array:
    """Return estimate - mean of the draws, on the interval's scale, as a column.

    ``drawn`` is (quantities, draws). An estimate is the mean over the model's
    posterior. Draws at another noise than the model's have the right spread, but not
    quite that mean.
    """
    mean = drawn.mean(axis=1, keepdims=True)
    return interval_scale(estimates, is_mean) - interval_scale(mean, is_mean)


def _matrix_roots(matrices: Array) -> Array:
    """Return the symmetric roots of (n, width, width), as (width, width, n)."""
    return symmetric_root(np.nan_to_num(matrices)).transpose(1, 2, 0).copy()


class _LevelEffects:
    """Known levels' posterior means or draws, as (width, levels, draws)."""

    def __init__(
        self,
        model: FittedModel,
        covariances: list[Array],
        dispersion: Array,
        perturbation: Perturbation | None,
    ) -> None:
        self._model = model
        self._dispersion = dispersion
        self._perturbation = perturbation
        self._prior_roots = []
        for index, covariance in enumerate(covariances):
            prior = self._prior(index, covariance.transpose(2, 0, 1))
            self._prior_roots.append(_matrix_roots(prior)[:, :, None])
        self._tables: dict[int, tuple[Array, Array]] = {}

    def _prior(self, index: int, covariances: Array) -> Array:
        """Return each draw's standardized Σ, moved towards ``morris_covariance``.

        The doubt about the shrinkage matters in full for one level, and cancels from
        an average over all K. So for m levels it gets the weight (K - m) / (K - 1),
        which is the finite population correction.

        The delta method adds Σ's effect on the levels' means by its gradient. For
        replicates, Σ is drawn from its posterior: their own Σ is often exactly 0, and
        is too large for a crossed factor that was not resampled.
        """
        model = self._model
        factor = model.factors[index]
        priors = factor.standardized(covariances)
        if not (self._perturbation and model.likelihood):
            return priors
        n_levels, n_averaged = len(factor.effects), self._perturbation.n_averaged[index]
        if not 0 < n_averaged < n_levels:
            return priors
        uniforms = None
        if not self._perturbation.matches_moments:
            # One number serves all the axes, whose order and signs are arbitrary.
            uniforms = 1.0 - np.random.default_rng([index, 1]).random((len(priors), 1))
        widened = morris_covariance(
            factor.standardized(model.covariances[index]),
            model.posterior().factors[index].information / model.dispersion,
            uniforms,
        )
        return priors + (n_levels - n_averaged) / (n_levels - 1) * (widened - priors)

    def standardized(self, index: int, levels: Array) -> Array:
        """Return the standardized effects b = S (I + S Λ S)⁻¹ S (s + e), for Σ = S².

        That is (Σ⁻¹ + Λ)⁻¹ (s + e), in a form that allows a singular Σ. The score s is
        given the parents' effects. In the covariance of e, the part of Λ that is due to
        the rows is multiplied by ``noise_ratio``.
        """
        posterior = self._model.posterior()
        root = self._prior_roots[index]
        factor = posterior.factors[index]
        information = factor.information[levels].T[..., None] / self._dispersion
        precision = blocks.product(root, blocks.product(information, root))
        precision[np.diag_indices(len(precision))] += 1.0

        score = factor.score[levels].T[..., None]
        if posterior.likelihood.parents_of(index):
            coupling = factor.coupling[levels].transpose(1, 2, 0)[..., None]
            score = score - blocks.apply(coupling, self._inherited(index, levels))
        prior_noise: Array | float = 0.0
        if self._perturbation:
            prior_noise, row_noise = self._normals(index, levels, self._perturbation)
            ratio = self._perturbation.noise_ratio
            excess = (ratio - 1.0) * factor.row_information[levels]
            noise_root = _matrix_roots(factor.information[levels] + excess)[..., None]
            score = score + blocks.apply(noise_root, row_noise) * self._dispersion**0.5
        scaled = blocks.apply(root, score / self._dispersion) + prior_noise
        return blocks.apply(root, blocks.apply(blocks.invert(precision)[0], scaled))

    def _inherited(self, index: int, levels: Array) -> Array:
        """Sum the ancestors' departures from their posterior means, in coordinates."""
        posterior = self._model.posterior()
        total = np.zeros((1 + len(posterior.likelihood.slopes), len(levels), 1))
        for coarser, parents in posterior.likelihood.parents_of(index):
            distinct, inverse = np.unique(parents[levels], return_inverse=True)
            factor = posterior.factors[coarser]
            fitted = self._model.factors[coarser]
            means = fitted.standardized_effects(factor.means[distinct]).T[..., None]
            basis = (factor.to_coordinates @ fitted.to_effects)[:, :, None, None]
            departure = blocks.apply(
                basis, self.standardized(coarser, distinct) - means
            )
            total = total + (departure + self._inherited(coarser, distinct))[:, inverse]
        return total

    def _normals(self, index: int, levels: Array, perturbation: Perturbation) -> Array:
        """Return standard normals for prior and rows, as (2, width, levels, draws).

        With ``matches_moments``, a QR decomposition gives each level's draws a sample
        mean of exactly 0 and a sample covariance of exactly I.
        """
        if index not in self._tables:
            rng = np.random.default_rng(index)
            size = len(self._dispersion)
            table = rng.normal(size=_TABLE_SIZE + perturbation.first + size)
            shape = (2, *self._model.factors[index].score.T.shape)
            starts = perturbation.first + rng.integers(_TABLE_SIZE, size=shape)
            if self._model.likelihood:  # old pickles keep their draws
                # Of many levels, some share a stretch. Random signs cancel those ties.
                starts += len(table) * rng.integers(2, size=shape)
            self._tables[index] = (
                sliding_window_view(np.r_[table, -table], size),
                starts,
            )
        stretches, starts = self._tables[index]
        normals = stretches[starts[:, :, levels]]
        if not perturbation.matches_moments:
            return normals
        by_level = normals.reshape(-1, *normals.shape[2:]).transpose(1, 2, 0)
        basis, triangle = np.linalg.qr(by_level - by_level.mean(axis=1, keepdims=True))
        signs = np.where(triangle.diagonal(axis1=1, axis2=2) < 0, -1.0, 1.0)
        whitened = basis * signs[:, None] * np.sqrt(basis.shape[1])
        return whitened.transpose(2, 0, 1).reshape(normals.shape)
