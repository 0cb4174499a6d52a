"""Whether the iterative solver's log-determinant is far off.

That solver takes log det H from H̃, a block-diagonal approximation, but its solves are
exact. So Hutchinson's trace estimator gives the error in the gradient, and one Newton
step says how far the SDs would move. The step is in the variances along each
covariance's principal axes, kept at or above zero, because in an SD zero is stationary
whatever the error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls

from skglmmboot._messages import listed
from skglmmboot._model.fitting.fit import Fit
from skglmmboot._solver.algebra.layout import Segment
from skglmmboot._solver.objective.laplace import Point
from skglmmboot._typing import Array
from skglmmboot.exceptions import ApproximationWarning

# Probes come a few at a time, for at most so many rounds, until the verdict is clear by
# so many Monte Carlo standard errors. Round values; each probe costs a solve.
_N_PROBES = 3
_MOST_ROUNDS = 32
_CLEAR = 3.0
# A variance is off if it would move by this share of itself, which is 3% of the SD, and
# also by this share of its standard error. Both are judgements.
_VARIANCE_SHIFT = 0.06
_ERROR_SHIFT = 0.15
# A smaller SD is raised to this share of a level's sampling error, to be divided by.
_LIFT = 0.01


class _Axis(NamedTuple):
    """A principal axis of one factor's covariance."""

    segment: Segment
    direction: Array
    sd: float
    noise: float  # the sampling error of a level's effect

    def along(self, effects: Array) -> Array:
        """Project each level's effects on this axis: (levels, directions, members)."""
        return np.tensordot(self.direction, self.segment.view(effects), 1)

    def add(self, effects: Array, by_level: Array) -> None:
        self.segment.view(effects)[:] += np.multiply.outer(self.direction, by_level)


def diagnose_partition(fit: Fit) -> Iterator[Warning]:
    """Warn if the exact log-determinant would move a variance by more than allowed.

    With variances v, their information A, gradient g and its estimated error e, the new
    variances x minimise |x - (v - A⁻¹ (g + e))| in the norm of A, subject to x ≥ 0.
    That is nonnegative least squares. A score is a shift over the allowed one.
    """
    if not (fit.design.problem.structure.partition and fit.solution.converged[0]):
        return
    point, axes = _principal_axes(fit)
    variances = np.array([axis.sd**2 for axis in axes])
    slopes = _variance_gradient(point, axes)
    information = _average_information(point, axes)
    covariance, lower = np.linalg.inv(information), np.linalg.cholesky(information)
    to_users, factor_names = _to_user_variances(fit, axes)
    allowed = np.maximum(
        _VARIANCE_SHIFT * to_users @ variances,
        _ERROR_SHIFT * np.sqrt(((to_users @ covariance) * to_users).sum(axis=1)),
    )
    to_scores = to_users / np.maximum(allowed, 1e-300)[:, None]

    def scores(errors: Array) -> Array:
        target = lower.T @ (variances - covariance @ (slopes + errors))
        return to_scores @ (nnls(lower.T, target)[0] - variances)

    # Scale each axis's probes, so that the noise of one does not swamp another.
    scales = ([axis.segment.n_levels for axis in axes] / information.diagonal()) ** 0.25
    rng = np.random.default_rng(0)
    samples = np.empty((0, len(axes)))
    for _ in range(_MOST_ROUNDS):
        samples = np.vstack([samples, _probe(point, axes, scales, rng)])
        mean = samples.mean(axis=0)
        centre = scores(mean)
        deviations = _CLEAR * (samples - mean) / (len(samples) - 1) ** 0.5
        # Pass the Monte Carlo error through the bound: a variance firmly at 0 has none.
        moved = np.array(
            [scores(mean + deviation) - centre for deviation in deviations]
        )
        score = np.abs(centre)
        score_error = np.sqrt((moved**2).mean(axis=0)) / _CLEAR
        if (score + _CLEAR * score_error).max() < 1.0 or (
            score - _CLEAR * score_error
        ).max() > 1.0:
            break
    if names := list(dict.fromkeys(factor_names[score - score_error > 1.0])):
        yield ApproximationWarning(
            "The iterative solver misestimates the standard deviation of "
            f"{listed(names)} by over 3%, because the crossed grouping factors are too "
            'strongly associated for its approximation. Set solver="exact", and raise '
            "working_memory if that solver asks for more."
        )


def _principal_axes(fit: Fit) -> tuple[Point, list[_Axis]]:
    """Return the principal axes of each factor's covariance, and the objective there.

    The solver's parameter is the covariance's symmetric root S = Σ_j s_j u_j u_j'. Its
    eigenvectors u_j are the axes, and |s_j| is the SD along each; s_j may be negative.
    The objective is even in s_j, so its gradient at 0 says nothing. Each |s_j| is thus
    first raised to ``_LIFT`` times ``noise``, the sampling error of one level's effect.
    The ``Point`` holds the objective and its gradient at those SDs, from modes that are
    found only roughly.
    """
    problem = fit.design.problem
    position = fit.solution.position.take(np.arange(1))
    theta = position.params[0, problem.n_terms :]
    axes = []
    noises = problem.level_noise(fit.solution.dispersion)[0]
    for segment, noise in zip(problem.structure.layout.segments, noises, strict=True):
        root = segment.root(theta)
        # Uncorrelated effects keep their own axes, even where their SDs are equal.
        is_free = segment.root(np.ones(len(theta))) > 0
        lifted = np.zeros(root.shape)
        for block in np.unique(is_free, axis=0):
            values, vectors = np.linalg.eigh(root[block][:, block])
            directions = vectors.T @ np.eye(len(root))[block]
            for value, direction in zip(values, directions, strict=True):
                sd = np.copysign(max(abs(value), _LIFT * noise), value)
                axes.append(_Axis(segment, direction, sd, noise))
                lifted += sd * np.outer(direction, direction)
        theta[segment.theta] = lifted[segment.root_rows, segment.root_columns]
    return position.evaluate(fit.data, np.array([1e-3])), axes


def _variance_gradient(point: Point, axes: list[_Axis]) -> Array:
    """Return the gradient in the variances: 0, but for those on the bound at zero."""
    in_theta = point.gradient[0, point.batch.problem.n_terms :]
    slopes = []
    for segment, direction, sd, noise in axes:
        change = direction[segment.root_rows] * direction[segment.root_columns]
        slope = in_theta[segment.theta] @ change / (2.0 * sd)
        slopes.append(max(slope, 0.0) * (abs(sd) <= _LIFT * noise))
    return np.array(slopes)


def _average_information(point: Point, axes: list[_Axis]) -> Array:
    """Return the variances' average information (Gilmour, Thompson and Cullis 1995).

        Aⱼₖ = aⱼ' (I - H⁻¹) aₖ / 2

    Here aⱼ is Z'w(y - μ) / φ projected on axis j, over that axis's SD. This needs only
    exact solves, whereas the fit's Hessian has the very error that is being looked for.
    """
    residual = point.modes.z_residual
    scaled = np.zeros((len(residual), len(axes), 1))
    for index, axis in enumerate(axes):
        projected = np.zeros(residual.shape)
        axis.add(projected, axis.along(residual) / axis.sd)
        scaled[:, index] = projected[:, 0]
    explained = scaled - point.modes.elimination.solve(scaled)
    information = 0.5 * scaled[:, :, 0].T @ explained[:, :, 0]
    # Variances that the design cannot tell apart, or cannot see, stay finite.
    floor = 1e-6 / max(axis.sd**2 + axis.noise**2 for axis in axes) ** 2
    information = 0.5 * (information + information.T)
    return information + np.diag(floor + 1e-6 * information.diagonal())


def _probe(
    point: Point, axes: list[_Axis], scales: Array, rng: np.random.Generator
) -> Array:
    """Return Hutchinson estimates of the gradient's error, as (probes, axes).

    For an axis of variance v the error is tr(H̃⁻¹ - H⁻¹) / 2v, over that axis's
    effects. Random signs z estimate the trace by z'(H̃⁻¹ - H⁻¹) z.
    """
    probes = np.zeros((len(point.modes.u), _N_PROBES, 1))
    weighted = []
    for axis, scale in zip(axes, scales, strict=True):
        signs = rng.choice([-1.0, 1.0], (axis.segment.n_levels, _N_PROBES, 1))
        axis.add(probes, signs * scale / axis.sd)
        weighted.append(signs / (2.0 * scale * axis.sd))
    solve = point.modes.elimination.solve
    missed = solve(probes, by_blocks=True) - solve(probes)
    pairs = zip(axes, weighted, strict=True)
    return np.hstack([(z * axis.along(missed)).sum(axis=0) for axis, z in pairs])


def _to_user_variances(fit: Fit, axes: list[_Axis]) -> tuple[Array, Array]:
    """Return the map to the user's effects' variances, and their factors' names."""
    design, blocks, names = fit.design, [], []
    for position, segment in enumerate(design.problem.structure.layout.segments):
        index = design.solver_order.index(position)
        directions = [axis.direction for axis in axes if axis.segment is segment]
        blocks.append((design.to_effects[index] @ np.transpose(directions)) ** 2)
        names += [fit.dataset.factors[index].name] * segment.width
    return block_diag(*blocks), np.array(names, dtype=object)
