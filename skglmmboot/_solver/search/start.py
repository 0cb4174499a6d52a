"""Where the search begins: from moments for a fit, from that fit for its resamples."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from skglmmboot._solver.objective import by_level, secant
from skglmmboot._solver.objective.hessian import hessian
from skglmmboot._solver.objective.laplace import Point
from skglmmboot._solver.search.descent import Evaluation, Position, Preconditioner
from skglmmboot._solver.search.spectrum import Spectrum
from skglmmboot._solver.sums.problem import Batch, Problem
from skglmmboot._solver.sums.rows import Rows
from skglmmboot._typing import Array

# Zero is a stationary point of every root, so a search that starts there stays.
# Roots start no nearer to it than this share of a level's sampling error.
_AWAY_FROM_ZERO = 0.4
# In logits: the start's linear predictor has at most this SD. A round value.
_MAX_START_SD = 3.0
# How far a smaller quadrature rule may move the optimum, in standard errors. It is well
# under a refit's tolerance.
_RULE_ERROR = 1.5e-3
# For resamples, the error of ``ByLevel`` on the data is multiplied by this margin, and
# taken to be at least the next share of its part of the Hessian. Judgements.
_MARGIN = 1.5
_LEAST_ERROR = 0.05


class Start(NamedTuple):
    """A position, for all the members or for each, and possibly the curvature there."""

    position: Position
    preconditioner: Preconditioner | None
    by_level_error: float | None = None  # as a share of that part, if it is of use
    n_points: int | None = None  # of a smaller rule that all but gives the gradient
    shortfall: Array | None = None  # of a rough Hessian, if that is of use

    def take(self, members: Array) -> "Start":
        if len(self.position.params) == 1:
            return self
        assert self.preconditioner
        return self._replace(
            position=self.position.take(members),
            preconditioner=self.preconditioner.take(members),
        )

    def on_effects(self, effects: Array) -> "Start":
        whole = self.preconditioner
        assert whole
        return self._replace(
            position=replace(self.position, u=self.position.u[:, effects]),
            preconditioner=replace(
                whole, mode_slopes=whole.mode_slopes[:, effects], u=whole.u[:, effects]
            ),
        )


def cold_start(problem: Problem[Rows]) -> Start:
    """Fit y linearly, and rescale that fit by the mean slope of the logistic curve.

    The features are whitened, so least squares is one product. Each column of each
    factor, coarsest first, then gets a moment estimate of its variance from the
    residuals' level means, and its shrunken effects are taken out of the residuals.
    Roots start diagonal. The position is that of one member.
    """
    rows, structure = problem.rows, problem.structure
    y, weights = rows.y.ravel(), rows.weights.ravel()
    shares = weights / weights.sum()
    mean = shares @ y
    residual = y - mean
    linear = rows.features @ (shares * residual)
    residual -= linear @ rows.features
    pooled = mean * (1.0 - mean)
    explained, unexplained = linear @ linear, shares @ residual**2

    theta = np.zeros(structure.layout.n_theta)
    u = np.zeros(structure.layout.n_effects)
    placed = list(zip(structure.factors, structure.layout.segments, strict=True))
    for factor, segment in sorted(placed, key=lambda pair: pair[1].n_levels):
        index = factor.grouping.index
        on_diagonal = np.flatnonzero(segment.root_rows == segment.root_columns)
        entries = segment.theta.start + on_diagonal
        factor_u = u[segment.effects].reshape(segment.width, -1)
        for column, entry, column_u in zip(
            factor.columns.T, entries, factor_u, strict=True
        ):
            sizes = np.bincount(index, weights * column * column) + 1e-300
            sums = np.bincount(index, weights * column * residual)
            noise = problem.mean_weight * unexplained
            if problem.dispersion:
                noise = problem.dispersion * max(pooled - explained, 0.1 * pooled)
            floor = noise * segment.n_levels / weights.sum()
            variance = sums @ (sums / sizes) / weights.sum() - floor
            variance = max(variance, min(_AWAY_FROM_ZERO**2 * floor, pooled**2), 1e-300)
            shrunk = sums * variance / (sizes * variance + noise)
            residual -= shrunk[index] * column
            theta[entry] = np.sqrt(variance)
            column_u[:] = shrunk / np.sqrt(variance)
            explained += variance
            unexplained = max(unexplained - variance, 0.1 * unexplained)

    # The mean of mu (1 - mu) is the pooled one less the variance of mu.
    slope = max(pooled - explained, 0.3 * pooled)
    slope = max(slope, np.sqrt(explained) / _MAX_START_SD)
    centre = np.full(len(y), logit(mean) * np.sqrt(1.0 + 0.35 * explained / slope**2))
    if rows.offset is not None:
        centre -= rows.offset.ravel()
    coefficients = rows.features @ (shares * centre) + linear / slope
    dispersion = problem.dispersion or problem.mean_weight
    if problem.dispersion is None and not problem.is_binary:
        least = 1e-3 * min(1.0, problem.null_dispersion / problem.mean_weight)
        dispersion *= np.clip(unexplained / slope, least, 1.0)
    params = np.concatenate([coefficients, np.maximum(theta / slope, 1e-6)])
    return Start(Position(params[None], np.log([dispersion]), u[None]), None)


@np.errstate(all="ignore")
def warm_start(data: Batch, optimum: Position, max_elements: int) -> Start:
    """Prepare the start of every resample from the optimum on all the data."""
    problem = data.problem
    position = optimum.take(np.arange(1))
    least = _AWAY_FROM_ZERO * problem.level_noise(np.exp(position.log_dispersion))[0]
    theta = position.params[:, problem.n_terms :]

    def lift(sds: Array, factor: int) -> Array:
        return np.copysign(np.maximum(np.abs(sds), min(least[factor], 0.5)), sds)

    theta[:] = problem.structure.layout.map_eigenvalues(theta, lift)
    point = position.evaluate(data, np.array([1e-9]))
    spectrum = Spectrum(point, hessian(point, max_elements, None))
    preconditioner = spectrum.preconditioner()
    preconditioner.least_gradient[:] = 0.0
    # Where the data need a tighter tolerance, some resamples need more.
    preconditioner.excess[preconditioner.excess > 1] *= 2.0
    position.u = Evaluation.of(point).u
    error = _by_level_error(point, spectrum, max_elements)
    n_points = _fewest_points(point, position, spectrum)
    shortfall = secant.find_shortfall(point, spectrum.hessian, max_elements)
    return Start(position, preconditioner, error, n_points, shortfall)


def _by_level_error(point: Point, exact: Spectrum, max_elements: int) -> float | None:
    """Return the relative error of ``ByLevel`` on the data; None if it is of no use."""
    problem = point.batch.problem
    if not by_level.is_possible(problem) or by_level.is_exact(problem):
        return None
    trial = hessian(point, max_elements, None, by_level=True)
    assert trial.approximate is not None
    if not np.isfinite(trial.matrix + exact.root).all():
        return None
    share = by_level.share(trial.approximate, exact.root)[0]
    error = by_level.share(trial.matrix - exact.hessian.matrix, exact.root, 2)[0]
    error = max(_MARGIN * error, _LEAST_ERROR * share)
    return error / share if share and _MARGIN * error < by_level.MOST_ERROR else None


def _fewest_points(point: Point, position: Position, exact: Spectrum) -> int | None:
    """Return the smallest odd rule that all but gives the gradient, if there is one."""
    for n_points in range(3, min(point.batch.problem.n_quadrature, 20), 2):
        trial = position.evaluate(point.batch.with_points(n_points), np.array([1e-6]))
        shift = np.linalg.norm((trial.gradient - point.gradient) @ exact.root[0])
        if shift < _RULE_ERROR:
            return n_points
    return None
