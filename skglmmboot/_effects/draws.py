"""The stored replicates as parameter draws, random effects included."""

from typing import Any

import numpy as np

from skglmmboot._regressor.prediction import Draws
from skglmmboot._regressor.state import FactorState, standardized
from skglmmboot._solver.algebra import blocks
from skglmmboot._typing import Array

_NOISE_TABLE = 2**17


def replicate_draws(boot: Any, model: Any) -> Draws:
    first = int(model.fit_intercept)
    params = np.where(boot._has_estimate, boot.bootstrap_params_, boot.params_).T
    # A lost coefficient stays at its estimate, which keeps the others usable.
    lost = np.isnan(params[first:])
    params[first:] = np.where(lost, model.coef_[:, None], params[first:])
    deviations = params - boot.params_[:, None]
    dispersion = boot.bootstrap_dispersion_
    # Under a fixed dispersion, the rows' real noise may be far smaller.
    noise = boot._dispersion_shift[0] if boot._dispersion_shift else dispersion
    covariances = [
        np.ascontiguousarray(matrices.transpose(1, 2, 0))
        for matrices in boot.bootstrap_random_covariance_.values()
    ]
    levels = [
        _LevelDraws(factor, covariance, deviations, dispersion, noise, seed)
        for seed, (factor, covariance) in enumerate(
            zip(model._factors, covariances, strict=True)
        )
    ]
    return Draws(
        params[0] if first else np.zeros(params.shape[1]),
        np.ascontiguousarray(params[first:]),
        [factor["slopes"] for factor in model._factors],
        covariances,
        lambda index, chosen: levels[index](chosen),
        lost if lost.any() else None,
    )


def _matrix_roots(matrices: Array) -> Array:
    """Return symmetric roots; the matrix axes move from last to first."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices))
    scaled = vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
    return np.ascontiguousarray((scaled @ vectors.swapaxes(1, 2)).transpose(1, 2, 0))


class _LevelDraws:
    """The effects of the original levels under each replicate's parameters.

    A resample has other levels than the data, so its own effects are of no use.
    Each level's mode is found anew from the quadratic approximation to its
    likelihood, and gets a draw of the error that such a mode has.
    """

    def __init__(
        self,
        factor: FactorState,
        covariance: Array,
        deviations: Array,
        dispersion: Array,
        noise: Array | float,
        seed: int,
    ) -> None:
        self._factor, self._deviations = factor, deviations
        self._precision = 1.0 / dispersion
        self._noise_scale = np.sqrt(noise)
        standard = standardized(factor, covariance.transpose(2, 0, 1))
        self._root = _matrix_roots(standard)[:, :, None]
        self._information_root = _matrix_roots(factor["information"])
        # Each level reads its own stretch of one table of normal numbers, so its
        # draws are the same whichever rows are asked for.
        rng = np.random.default_rng(seed)
        table = rng.normal(size=_NOISE_TABLE + len(dispersion))
        self._noise = np.lib.stride_tricks.sliding_window_view(table, len(dispersion))
        self._starts = rng.integers(_NOISE_TABLE, size=(2, *factor["score"].T.shape))

    def __call__(self, levels: Array) -> Array:
        factor, root = self._factor, self._root
        information = factor["information"][levels].T[..., None] * self._precision
        pivot = blocks.product(root, blocks.product(information, root))
        for index in range(len(pivot)):
            pivot[index, index] += 1.0
        prior_noise, data_noise = self._noise[self._starts[:, :, levels]]
        score = blocks.apply(self._information_root[:, :, levels, None], data_noise)
        score *= self._noise_scale
        score += factor["score"][levels].T[..., None]
        pull = blocks.apply(root, score * self._precision) + prior_noise
        standard = blocks.apply(root, blocks.apply(blocks.invert(pivot)[0], pull))
        effects = blocks.apply(factor["to_effects"][:, :, None, None], standard)
        slopes = factor["effect_slopes"][levels].swapaxes(0, 1)
        return effects + slopes @ self._deviations
