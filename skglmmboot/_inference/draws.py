"""Replicates as parameter draws, random effects included."""

import numpy as np

from skglmmboot._model.factors import FittedFactor
from skglmmboot._model.prediction import Draws
from skglmmboot._model.record import FittedModel
from skglmmboot._solver.algebra import blocks
from skglmmboot._solver.algebra.operators import symmetric_root
from skglmmboot._typing import Array

_NOISE_TABLE = 2**17


def level_draws(
    model: FittedModel,
    params: Array,
    covariances: list[Array],
    dispersion: Array,
    noise: Array | float,
    is_noisy: Array | bool = True,
) -> Draws:
    """Take the draws on the first axis. ``noise`` is the rows' real dispersion.

    Only in the draws that are ``is_noisy`` do the levels get errors of their own.
    """
    first, params = int(model.terms.has_intercept), params.T.copy()
    deviations = params - model.terms.params[:, None]
    covariances = [matrix.transpose(1, 2, 0).copy() for matrix in covariances]
    common = deviations, dispersion, noise, is_noisy
    levels = [
        _LevelDraws(factor, covariances[seed], seed, *common)
        for seed, factor in enumerate(model.factors)
    ]
    return Draws(
        params[0] if first else np.zeros(params.shape[1]),
        params[first:],
        model.factors,
        covariances,
        lambda index, chosen: levels[index](chosen),
        posterior=model.averaged_over(),
        is_averaged=~np.atleast_1d(is_noisy),
    )


def _matrix_roots(matrices: Array) -> Array:
    """Return symmetric roots; the matrix axes move from last to first."""
    return symmetric_root(np.nan_to_num(matrices)).transpose(1, 2, 0).copy()


class _LevelDraws:
    """The effects of the original levels under each replicate's parameters.

    A resample has other levels than the data, so its own effects are of no use.
    Each level's mode is found anew from the quadratic approximation to its
    likelihood, and gets a draw of the error that such a mode has.
    """

    def __init__(
        self,
        factor: FittedFactor,
        covariance: Array,
        seed: int,
        deviations: Array,
        dispersion: Array,
        noise: Array | float,
        is_noisy: Array | bool,
    ) -> None:
        self._factor, self._deviations = factor, deviations
        self._precision = 1.0 / dispersion
        self._noise_scale, self._is_noisy = np.sqrt(noise), is_noisy
        standard = factor.standardized(covariance.transpose(2, 0, 1))
        self._root = _matrix_roots(standard)[:, :, None]
        self._information_root = _matrix_roots(factor.information)
        # Each level reads its own stretch of one table of normal numbers, so its
        # draws are the same whichever rows are asked for.
        rng = np.random.default_rng(seed)
        table = rng.normal(size=_NOISE_TABLE + len(dispersion))
        self._noise = np.lib.stride_tricks.sliding_window_view(table, len(dispersion))
        self._starts = rng.integers(_NOISE_TABLE, size=(2, *factor.score.T.shape))

    def __call__(self, levels: Array) -> Array:
        factor, root = self._factor, self._root
        information = factor.information[levels].T[..., None] * self._precision
        pivot = blocks.product(root, blocks.product(information, root))
        for index in range(len(pivot)):
            pivot[index, index] += 1.0
        prior_noise, data_noise = (
            self._noise[self._starts[:, :, levels]] * self._is_noisy
        )
        score = blocks.apply(self._information_root[:, :, levels, None], data_noise)
        score *= self._noise_scale
        score += factor.score[levels].T[..., None]
        pull = blocks.apply(root, score * self._precision) + prior_noise
        standard = blocks.apply(root, blocks.apply(blocks.invert(pivot)[0], pull))
        effects = blocks.apply(factor.to_effects[:, :, None, None], standard)
        slopes = factor.effect_slopes[levels].swapaxes(0, 1)
        return effects + slopes @ self._deviations
