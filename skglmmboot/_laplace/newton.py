"""The driver: alternate Hessians and cheap steps until every member has converged."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from skglmmboot._laplace.descent import (
    MAX_DISPERSION_DRIFT,
    Metric,
    Position,
    Reading,
    descend,
    dispersion_unit,
)
from skglmmboot._laplace.dispersion import pearson_dispersion
from skglmmboot._laplace.hessian import Curvature, curvature
from skglmmboot._laplace.objective import Point
from skglmmboot._laplace.problem import Batch, Problem
from skglmmboot._laplace.sandwich import Clusters, score_covariance
from skglmmboot._typing import Array

_FIRST_STEPS = 3
_STEPS_PER_HESSIAN = 14
# A direction is flat when the data add less than this many ridges to its curvature.
_FLAT = 1000.0
# A root below this share of a level's sampling error is zero.
_ZERO_ROOT = 1e-4


@dataclass(frozen=True)
class Options:
    tol: float  # length of the last Newton step, in standard errors
    max_iter: int
    max_elements: int  # size of a working array


@dataclass(frozen=True)
class Start:
    """One position, shared by the members, and possibly the curvature there."""

    position: Position
    metric: Metric | None


@dataclass(frozen=True)
class Solution:
    """The optimum and convergence record of each member, members first."""

    params: Array
    u: Array
    mode_slopes: Array
    dispersion: Array
    pearson_dispersion: Array
    log_likelihood: Array
    covariance_root: Array  # root @ root' is the inverse Hessian
    flat: Array  # columns of the root along which the data say nothing
    score_covariance: Array
    converged: Array
    n_iter: Array


def cold_start(problem: Problem) -> Start:
    """Start from the pooled mean and unit variances."""
    layout = problem.structure.layout
    weights = problem.weights.ravel()
    target = np.full(len(weights), logit(problem.mean_y))
    if problem.offset is not None:
        target -= problem.offset.ravel()
    params = [problem.features @ (weights * target) / weights.sum()]
    for segment in layout.segments:
        diagonal = segment.root_rows == segment.root_columns
        params.append(diagonal * np.where(segment.root_rows == 0, 0.8, 0.4))
    position = Position(
        np.concatenate(params)[None],
        np.log([problem.dispersion or problem.mean_weight]),
        np.zeros((1, layout.n_effects)),
    )
    return Start(position, None)


def warm_start(data: Batch, solution: Solution, options: Options) -> Start:
    """Prepare the start of every resample from the solution on all the data."""
    problem = data.problem
    params = solution.params.copy()
    # Zero is stationary in every resample, so a search that starts there stays.
    theta = params[0, problem.n_terms :]
    noise = _level_noise(problem, solution.dispersion)[0]
    for segment in problem.structure.layout.segments:
        root, least = theta[segment.theta], 0.4 * noise[segment.theta]
        small = (segment.root_rows == segment.root_columns) & (np.abs(root) < least)
        root[small] = np.copysign(np.minimum(least, 0.5), root)[small]
    position = Position(params, np.log(solution.dispersion), solution.u)
    with np.errstate(all="ignore"):
        point = position.evaluate(data, np.array([1e-9]))
        metric = _Spectrum(point, curvature(point, options.max_elements, None)).metric()
    metric.least_pull[:] = 0.0
    position.u = Reading.of(point).u
    return Start(position, metric)


@np.errstate(all="ignore")  # a failed member turns NaN and is reported unconverged
def solve(
    batch: Batch, start: Start, options: Options, clusters: Clusters | None = None
) -> Solution:
    """Minimise the Laplace objective of every member of the batch."""
    problem, size = batch.problem, batch.size
    tol = options.tol * np.sqrt(min(1.0, problem.information))
    everyone = np.zeros(size, dtype=int)
    position = start.position.take(everyone)
    active, n_iter = np.arange(size), np.zeros(size, dtype=int)
    results: list[tuple[Array, Solution]] = []

    def advance(reading: Reading, metric: Metric, steps: int) -> Array:
        budget = np.minimum(steps, options.max_iter - n_iter[active])
        used = descend(batch, position, reading, metric, budget, 3.0 * tol)
        n_iter[active] += np.maximum(used, 1)
        return used

    settling = start.metric is None
    if start.metric:
        reading = Reading.of(position.evaluate(batch, np.full(size, 0.03)))
        advance(reading, start.metric.take(everyone), _STEPS_PER_HESSIAN)
    while True:
        point, reading = _settle(batch, position, 0.03 if settling else 0.1 * tol)
        exhausted = n_iter[active] >= options.max_iter
        final = not settling or bool(exhausted.any())
        rows = clusters.rows if clusters and final else None
        curved = curvature(point, options.max_elements, rows, exact=final)
        spectrum = _Spectrum(point, curved)
        gap = np.abs(reading.dispersion_gap) / dispersion_unit(batch)
        converged = final & spectrum.is_minimum(tol) & (gap < tol)
        finished = converged | exhausted | ~spectrum.is_finite
        if finished.any():
            result = _conclude(
                point, reading, spectrum, clusters if rows else None, converged, n_iter[active]
            )
            results.append((active[finished], _take(result, finished)))
        staying = np.flatnonzero(~finished)
        if not len(staying):
            return _assemble(results)
        metric, reading = spectrum.metric().take(staying), reading.take(staying)
        del point, curved, spectrum
        batch, position = batch.take(staying), position.take(staying)
        clusters = clusters.take(staying) if clusters else None
        active = active[staying]
        first = not n_iter.any()
        advance(reading, metric, _FIRST_STEPS if first else _STEPS_PER_HESSIAN)
        settling = first


def _settle(batch: Batch, position: Position, tol: float) -> tuple[Point, Reading]:
    """Evaluate, first jumping to the estimated dispersion where that is far away."""
    tolerance = np.full(batch.size, max(tol, 1e-11))
    point = position.evaluate(batch, tolerance)
    reading = Reading.of(point)
    far = np.abs(reading.dispersion_gap) > 0.5 * MAX_DISPERSION_DRIFT
    if far.any():
        position.log_dispersion[far] += reading.dispersion_gap[far]
        position.u[far] = reading.u[far]
        point = position.evaluate(batch, tolerance)
        reading = Reading.of(point)
    return point, reading


class _Spectrum:
    """A Hessian's eigenvalues, and the Newton step that they give."""

    def __init__(self, point: Point, curved: Curvature) -> None:
        problem = point.batch.problem
        self.curved = curved
        hessian = curved.hessian
        self.is_finite = np.isfinite(hessian).all(axis=(1, 2)) & np.isfinite(
            point.value
        )
        hessian[~self.is_finite] = np.eye(problem.n_params)
        values, vectors = np.linalg.eigh(hessian)
        floor = np.maximum(problem.ridge, 1e-15 * np.abs(values).max(axis=1))[:, None]
        self._magnitudes = np.maximum(np.abs(values), floor)
        self.flat = self._magnitudes < np.maximum(_FLAT * problem.ridge, 10 * floor)
        # The differenced part of the Hessian carries this much error.
        in_theta = np.abs(hessian[:, problem.n_terms :, problem.n_terms :])
        noise = 1e-6 * in_theta.max(axis=(1, 2), initial=0.0)[:, None]
        self._negative = ~self.flat & (values < -noise)
        self.root = vectors / np.sqrt(self._magnitudes)[:, None]
        self._pull = (point.gradient[:, None] @ self.root)[:, 0]
        informed = np.where(self.flat, 0.0, self._pull)
        self.step = -(self.root @ informed[:, :, None])[:, :, 0]
        self._n_terms = problem.n_terms

    def is_minimum(self, tol: float) -> Array:
        # A separating term has a small gradient long before it has a small step.
        resting = np.abs(self.step[:, : self._n_terms]).max(axis=1, initial=0.0) < 0.01
        short = np.linalg.norm(self._pull, axis=1) < tol
        return self.is_finite & short & resting & ~self._negative.any(axis=1)

    def metric(self) -> Metric:
        # At a saddle, such as a variance wrongly at zero, no gradient points away.
        push = np.minimum(1.0, 0.3 * np.sqrt(self._magnitudes))
        slopes = np.ascontiguousarray(self.curved.mode_slopes.transpose(2, 0, 1))
        return Metric(self.root, slopes, np.where(self._negative, push, 0.0))


def _level_noise(problem: Problem, dispersion: Array) -> Array:
    """The sampling error of a typical level's effect, for each entry of theta."""
    n_levels = np.empty(problem.structure.layout.n_theta)
    for segment in problem.structure.layout.segments:
        n_levels[segment.theta] = segment.n_levels
    information = problem.information * (problem.dispersion or problem.mean_weight)
    return np.sqrt(dispersion[:, None] * n_levels / information)


def _conclude(
    point: Point,
    reading: Reading,
    spectrum: _Spectrum,
    clusters: Clusters | None,
    converged: Array,
    n_iter: Array,
) -> Solution:
    """Take the last Newton step, and put variances that are all but zero at zero."""
    problem, curved = point.batch.problem, spectrum.curved
    step = np.where(converged[:, None], spectrum.step, 0.0)
    params = point.params[:, 0].T + step
    slopes = curved.mode_slopes.transpose(2, 0, 1)
    dispersion = np.exp(np.where(converged, reading.dispersion_gap, 0.0))
    dispersion /= point.precision
    theta = params[:, problem.n_terms :]
    noise = np.minimum(_level_noise(problem, dispersion), 1.0)
    theta[np.abs(theta) < _ZERO_ROOT * noise] = 0.0
    if clusters:
        meat = score_covariance(point, curved, clusters)
    else:
        meat = np.full(curved.hessian.shape, np.nan)
    return Solution(
        params=params,
        u=reading.u + (slopes @ step[:, :, None])[:, :, 0],
        mode_slopes=slopes,
        dispersion=dispersion,
        pearson_dispersion=pearson_dispersion(point),
        log_likelihood=point.penalty - point.value,
        covariance_root=np.where(spectrum.is_finite[:, None, None], spectrum.root, np.nan),
        flat=spectrum.flat,
        score_covariance=meat,
        converged=converged,
        n_iter=n_iter,
    )


def _take(solution: Solution, members: Array) -> Solution:
    return Solution(*(values[members] for values in vars(solution).values()))


def _assemble(results: list[tuple[Array, Solution]]) -> Solution:
    if len(results) == 1:
        return results[0][1]
    order = np.argsort(np.concatenate([members for members, _ in results]))
    fields = zip(*(vars(solution).values() for _, solution in results), strict=True)
    return Solution(*(np.concatenate(pieces)[order] for pieces in fields))
