"""Inverse links: from each fold's fixed logits to its means, with random effects.

The solver treats the folds as a batch of resamples.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from skglmmboot._model.boosting.folds import Folds
from skglmmboot._model.fitting.fit import ROUGH_TOLERANCE, Fit
from skglmmboot._model.fitting.logistic_normal import logistic_normal
from skglmmboot._solver.objective.modes import find_modes
from skglmmboot._solver.search.newton import solve
from skglmmboot._solver.search.start import warm_start
from skglmmboot._solver.sums.problem import Batch
from skglmmboot._typing import Array

# Accuracies, all loose because they only steer the rounds: of the modes, in logits; of
# a mean over new levels; and the most steps of a fold's refit.
_MODE_TOLERANCE = 0.02
_INTEGRAL_ERROR = 1e-5
_MOST_STEPS = 10


def _training_rows(fit: Fit, folds: Folds) -> Batch:
    """Return a batch with a member per fold, whose held-out rows have no copies."""
    members = np.arange(folds.n_folds)
    nodes = (folds.of_row[:, None, None] != members).astype(float)
    copies = fit.data.copies.take(0 * members)
    return Batch.of(fit.design.problem, replace(copies, nodes=nodes))


class KnownLevels:
    """The ``Link`` μ = expit(logit + z'b), for rows of known levels.

    Each fold finds the conditional modes b from its training rows, with the covariances
    held. The derivative, μ (1 - μ), holds b fixed.
    """

    def __init__(self, fit: Fit, folds: Folds) -> None:
        self._batch = _training_rows(fit, folds)
        self._roots = fit.roots()
        self._precision = np.repeat(1.0 / fit.solution.dispersion, folds.n_folds)
        self._u = fit.solution.u.T[:, None].repeat(folds.n_folds, axis=2)
        self._rows = replace(fit.design.problem.rows, offset=None)

    @np.errstate(all="ignore")
    def __call__(self, logits: Array) -> tuple[Array, Array]:
        problem, size = self._batch.problem, self._batch.size
        # Each fold's logits are a feature, which only that fold has a coefficient for.
        rows = replace(self._rows, features=logits.T)
        modes = find_modes(
            replace(self._batch, problem=replace(problem, rows=rows)),
            np.eye(size)[:, None],
            self._roots,
            self._precision,
            self._u,
            np.full(size, _MODE_TOLERANCE),
        )
        self._u = np.nan_to_num(modes.u + modes.step)
        effects = problem.structure.design.to_rows(self._roots.scale(self._u))
        mean = expit(logits + effects[:, 0])
        return mean, mean * (1.0 - mean)


def over_new_levels(variance: Array, logits: Array) -> tuple[Array, Array]:
    """Return E[expit(logit + b)] for b ~ N(0, variance), and its derivative.

    ``variance`` is (rows,). With that argument bound, this is a ``Link``.
    """
    mean, slope = logistic_normal(logits, variance[:, None], 1, _INTEGRAL_ERROR)
    return mean, slope


def linear_parts(fit: Fit, folds: Folds) -> Array:
    """Fit each fold's training rows, roughly, and return x'β as (rows, folds)."""
    options = fit.options._replace(tol=10 * ROUGH_TOLERANCE, max_iter=_MOST_STEPS)
    start = warm_start(fit.data, fit.solution.position, options.max_elements)
    params = solve(_training_rows(fit, folds), start, options).params
    params = np.where(np.isfinite(params), params, fit.solution.params)
    X = fit.design.problem.rows.features
    return (params[:, : len(X)] @ X).T
