"""The driver: alternate Hessians and cheap steps until every member has converged."""

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np

from skglmmboot._solver.algebra.layout import Roots
from skglmmboot._solver.objective.dispersion import pearson_dispersion
from skglmmboot._solver.objective.hessian import hessian
from skglmmboot._solver.objective.laplace import Point
from skglmmboot._solver.objective.sandwich import Clusters, score_covariance
from skglmmboot._solver.search.descent import (
    MAX_DISPERSION_DRIFT,
    Evaluation,
    Position,
    descend,
    dispersion_unit,
)
from skglmmboot._solver.search.short_cuts import ShortCuts
from skglmmboot._solver.search.spectrum import Spectrum, tightened
from skglmmboot._solver.search.start import Start
from skglmmboot._solver.sums.kernel import Kernel
from skglmmboot._solver.sums.problem import Batch, Problem
from skglmmboot._typing import Array

# The most quasi-Newton steps between two Hessians, exact or rough. Fewer form more
# Hessians; more go on with a stale one.
_STEPS_PER_HESSIAN = 14
_ROUGH_STEPS = 24
# A Hessian with its evaluation never costs much less than this many steps.
_LEAST_PATIENCE = 4
# A member has stalled after this many rounds without progress. A round value.
_IDLE_ROUNDS = 5
# A step of this many tolerances nearly always ends within one. A single fit, whose
# second Hessian would be dear and shared with no others, is surer.
_LAST_STEP, _LAST_SAFE_STEP = 5.0, 2.0
# A root below this share of a level's sampling error is zero.
_ZERO_ROOT = 1e-4
# An SD beyond this many logits is on its way to infinity.
_MAX_ROOT = 1e3


class Options(NamedTuple):
    tol: float  # length of the last Newton step, in standard errors
    max_iter: int
    max_elements: int  # size of a working array


class Solution(NamedTuple):
    """The optimum and convergence record of each member, members first."""

    params: Array
    u: Array
    mode_slopes: Array
    dispersion: Array
    pearson_dispersion: Array  # NaN for resamples
    residual_dof: Array  # its denominator
    # Each level's derivative of log det H, flattened; none for resamples.
    in_roots: Array
    log_likelihood: Array
    covariance_root: Array  # root @ root' is the inverse Hessian
    flat: Array  # columns of the root along which the data say nothing
    score_covariance: Array  # NaN without clusters
    singular: Array
    converged: Array
    n_iter: Array

    @property
    def position(self) -> Position:
        return Position(self.params, np.log(self.dispersion), self.u)

    def updated(self, members: Array, new: "Solution") -> "Solution":
        fields = [values.copy() for values in self]
        for values, new_values in zip(fields, new, strict=True):
            values[members] = new_values
        return Solution(*fields)


@np.errstate(all="ignore")  # a failed member turns NaN and is reported unconverged
def solve(
    batch: Batch,
    start: Start,
    options: Options,
    clusters: Clusters | None = None,
    on_step: Callable[[], object] = object,
) -> Solution:
    """Minimise the Laplace objective of every member of the batch.

    Each round takes cheap steps with ``descend``, then forms a Hessian. That
    either confirms a member's minimum and gives its covariance, or preconditions its
    next round. Members that converge, stall or run out of steps leave the batch; the
    solution has them all, in the batch's order. ``clusters`` asks for the covariance
    of the scores as well, and ``on_step`` is called after each step.
    """
    max_elements = options.max_elements
    _keep_freed_memory(max_elements)
    size, is_cold = batch.size, start.preconditioner is None
    tol = options.tol * np.sqrt(min(1.0, batch.problem.information))
    cuts = ShortCuts(batch, start, options.tol, max_elements, bool(clusters))
    tol *= cuts.slack
    last_step = _LAST_SAFE_STEP if is_cold else _LAST_STEP
    position = start.position.take(np.arange(size) % len(start.position.params))
    active, n_iter = np.arange(size), np.zeros(size, dtype=int)

    preconditioner = start.preconditioner
    near = tightened(tol, preconditioner.excess if preconditioner else np.ones(1))
    stepping = cuts.first_steps(batch, last_step * near.min())
    point, evaluation = _settle(stepping, position, 1.0)
    if preconditioner is None:
        spectrum = Spectrum(
            point, hessian(point, max_elements, None, batch.problem.n_terms)
        )
        preconditioner = spectrum.preconditioner()
        del spectrum  # its modes' slopes need not stay in memory twice
    results: list[tuple[Array, Solution]] = []
    progress = _Progress(size)
    # Where one Hessian was not enough the curvature changes fast. The next is then due
    # once the steps have cost as much as it does: about an evaluation per parameter.
    patience = max(_LEAST_PATIENCE, batch.problem.n_params)
    for n_rounds in count():
        position.u = np.where(np.isfinite(evaluation.u), evaluation.u, 0.0)
        del point  # its working arrays are the largest that there are
        is_rough = cuts.is_rough(n_rounds)
        most = _ROUGH_STEPS if is_rough else _STEPS_PER_HESSIAN
        budget = np.minimum(most, options.max_iter - n_iter[active])
        used = descend(
            stepping,
            position,
            evaluation,
            preconditioner,
            budget,
            patience if n_rounds else most,
            tightened(tol, preconditioner.excess),
            1.0 / last_step,
            on_step,
            is_rough,
        )
        n_iter[active] += np.maximum(used, 1)
        _reflect(position, batch.problem)
        point, evaluation = _settle(batch, position, max(0.5 * tol, 1e-11))
        gap = np.abs(evaluation.dispersion_gap) / dispersion_unit(batch)
        spectrum = cuts.spectrum(point, n_rounds, tol * (gap < tol), clusters)
        converged = spectrum.is_minimum(tol) & (gap < tol) & point.modes.is_settled
        finished, spent = converged, n_iter[active]
        if not converged.all():
            theta = position.params[:, batch.problem.n_terms :]
            stalled = progress.has_stalled(active, point.value, spectrum.distance + gap)
            diverged = (np.abs(theta) > _MAX_ROOT).any(axis=1)
            finished = converged | stalled | diverged | (spent >= options.max_iter)
        if finished.any():
            result = _conclude(
                point, evaluation, spectrum, clusters, converged, spent, is_cold
            )
            if len(active) == size and finished.all():
                return result
            results.append((active[finished], Solution(*(a[finished] for a in result))))
        staying = np.flatnonzero(~finished)
        if not len(staying):
            break
        preconditioner = spectrum.preconditioner().take(staying)
        evaluation = evaluation.take(staying)
        batch, position = batch.take(staying), position.take(staying)
        clusters = clusters and clusters.take(staying)
        active, stepping = active[staying], batch
    return _assemble(results)


class _Progress:
    """Detects stalled members, whose objective and Newton decrement stay put."""

    def __init__(self, size: int) -> None:
        self._value, self._distance = np.full((2, size), np.inf)
        self._idle_rounds = np.zeros(size, dtype=int)

    def has_stalled(self, members: Array, value: Array, distance: Array) -> Array:
        is_nearer = distance < 0.5 * self._distance[members]
        has_moved = is_nearer | (np.abs(value - self._value[members]) > 1e-4)
        self._value[members] = value
        self._distance[members[is_nearer]] = distance[is_nearer]
        self._idle_rounds[members] = (self._idle_rounds[members] + 1) * ~has_moved
        return (self._idle_rounds[members] >= _IDLE_ROUNDS) | ~np.isfinite(distance)


def _keep_freed_memory(max_elements: int) -> None:
    """Stop glibc from handing each freed working array back to the system.

    Faulting those pages in again doubles the run time. The allocator raises its
    thresholds to the largest block that it has freed, and this one is never touched.
    """
    np.empty(min(16 * max_elements, 4_000_000))


def _reflect(position: Position, problem: Problem[Kernel]) -> None:
    """Make the roots' eigenvalues positive, which changes no covariance or effect.

    A root with opposite eigenvalues could not turn, and the search would stall.
    """
    layout, theta = problem.structure.layout, position.params[:, problem.n_terms :]
    if not all(segment.is_diagonal for segment in layout.segments):
        signs = layout.map_eigenvalues(theta, lambda sds, _: np.copysign(1.0, sds))
        reflection = Roots(layout, signs.T[:, None])
        position.u = reflection.scale(position.u.T[:, None])[:, 0].T
        theta[:] = layout.map_eigenvalues(theta, lambda sds, _: np.abs(sds))


def _settle(batch: Batch, position: Position, tol: float) -> tuple[Point, Evaluation]:
    """Evaluate, first jumping to the estimated dispersion where that is far away."""
    tolerance = np.full(batch.size, tol)
    point = position.evaluate(batch, tolerance)
    evaluation = Evaluation.of(point)
    far = np.abs(evaluation.dispersion_gap) > MAX_DISPERSION_DRIFT
    if far.any():
        position.log_dispersion[far] += evaluation.dispersion_gap[far]
        position.u[far] = evaluation.u[far]
        point = position.evaluate(batch, tolerance)
        evaluation = Evaluation.of(point)
    return point, evaluation


def _conclude(
    point: Point,
    evaluation: Evaluation,
    spectrum: Spectrum,
    clusters: Clusters | None,
    converged: Array,
    n_iter: Array,
    is_single_fit: bool,
) -> Solution:
    """Take the last Newton step, and put variances that are all but zero at zero."""
    problem, second = point.batch.problem, spectrum.hessian
    step = np.where(converged[:, None], spectrum.step, 0.0)
    params = point.params[:, 0].T + step
    u = evaluation.u + np.einsum("qpb,bp->bq", second.mode_slopes, step)
    dispersion = np.exp(np.where(converged, evaluation.dispersion_gap, 0.0))
    dispersion /= point.precision
    theta = params[:, problem.n_terms :]
    noise = np.minimum(problem.level_noise(dispersion), 1.0)
    singular = np.zeros(len(params), dtype=bool)

    def snap(values: Array, factor: int) -> Array:
        is_zero = np.abs(values) < _ZERO_ROOT * noise[:, factor, None]
        singular[is_zero.any(axis=1)] = True
        return np.where(is_zero, 0.0, values)

    theta[:] = problem.structure.layout.map_eigenvalues(theta, snap)
    pearson = pearson_dispersion(point) if is_single_fit else np.nan * dispersion
    in_roots = point.determinant.in_roots if is_single_fit else []
    by_level = [values.reshape(-1, len(params)) for values in in_roots]
    meat = np.nan * second.matrix
    if clusters:
        meat = score_covariance(point, second, clusters)
    return Solution(
        params=params,
        u=np.where(converged[:, None], u, point.modes.u[:, 0].T),
        mode_slopes=second.mode_slopes.transpose(2, 0, 1),
        dispersion=dispersion,
        pearson_dispersion=pearson,
        residual_dof=point.batch.n_rows - point.random_dof - point.batch.rank,
        in_roots=np.vstack([np.empty((0, len(params))), *by_level]).T,
        log_likelihood=point.penalty - point.value,
        covariance_root=spectrum.root,
        flat=spectrum.flat,
        score_covariance=meat,
        singular=singular,
        converged=converged,
        n_iter=n_iter,
    )


def _assemble(results: list[tuple[Array, Solution]]) -> Solution:
    order = np.argsort(np.concatenate([members for members, _ in results]))
    fields = zip(*(solution for _, solution in results), strict=True)
    return Solution(*(np.concatenate(pieces)[order] for pieces in fields))
