"""Whether the iterative solver's log-determinant is far off, by random probes.

The solves are exact, so probes estimate the error in the gradient, and one Newton step
says how far the SDs would move. That step is in the variances along each covariance's
principal axes, kept at or above zero: in a root, zero is stationary whatever the error.
Its curvature is the average information, from exact solves.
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

# Probes come a few at a time, until the verdict is this many of their errors clear.
_N_PROBES, _MOST_ROUNDS, _CLEAR = 3, 32, 3.0
# A variance is off if it would move by this share of itself and of its standard error.
_VARIANCE_SHIFT, _ERROR_SHIFT = 0.06, 0.15
# A root is lifted to this share of a level's sampling error, so that it divides.
_LIFT = 0.01


class _Axis(NamedTuple):
    """A principal axis of one factor's covariance."""

    segment: Segment
    direction: Array
    sd: float
    noise: float  # the sampling error of a level's effect

    def along(self, effects: Array) -> Array:
        return np.tensordot(self.direction, self.segment.view(effects), 1)

    def add(self, effects: Array, by_level: Array) -> None:
        self.segment.view(effects)[:] += np.multiply.outer(self.direction, by_level)


def diagnose_partition(fit: Fit) -> Iterator[Warning]:
    if not (fit.design.problem.structure.partition and fit.solution.converged[0]):
        return
    point, axes = _lifted(fit)
    variances = np.array([axis.sd**2 for axis in axes])
    slopes, information = _slopes(point, axes), _information(point, axes)
    covariance, lower = np.linalg.inv(information), np.linalg.cholesky(information)
    to_users, owners = _to_users(fit, axes)
    allowed = np.maximum(
        _VARIANCE_SHIFT * to_users @ variances,
        _ERROR_SHIFT * np.sqrt(((to_users @ covariance) * to_users).sum(axis=1)),
    )
    to_scores = to_users / np.maximum(allowed, 1e-300)[:, None]

    def scores(errors: Array) -> Array:
        target = lower.T @ (variances - covariance @ (slopes + errors))
        return to_scores @ (nnls(lower.T, target)[0] - variances)

    # Probes at each axis's total spread keep one from drowning another in its noise.
    scales = ([axis.segment.n_levels for axis in axes] / information.diagonal()) ** 0.25
    rng, found = np.random.default_rng(0), np.empty((0, len(axes)))
    for _ in range(_MOST_ROUNDS):
        found = np.vstack([found, _probe(point, axes, scales, rng)])
        mean = found.mean(axis=0)
        centre, swings = scores(mean), _CLEAR * (found - mean) / (len(found) - 1) ** 0.5
        # Through the bound at zero, which settles a variance that is firmly there.
        moved = np.array([scores(mean + swing) - centre for swing in swings])
        score, doubt = np.abs(centre), np.sqrt((moved**2).mean(axis=0)) / _CLEAR
        if (score + _CLEAR * doubt).max() < 1.0 or (score - _CLEAR * doubt).max() > 1.0:
            break
    if names := list(dict.fromkeys(owners[score - doubt > 1.0])):
        yield ApproximationWarning(
            f"The iterative solver puts the SD of {listed(names)} off by over 3%, "
            "because its crossed levels are tied too closely. Set "
            'solver="exact", with a larger working_memory if it asks.'
        )


def _lifted(fit: Fit) -> tuple[Point, list[_Axis]]:
    problem, position = fit.design.problem, fit.solution.position.take(np.arange(1))
    theta, axes = position.params[0, problem.n_terms :], []
    noises = problem.level_noise(fit.solution.dispersion)[0]
    for segment, noise in zip(problem.structure.layout.segments, noises, strict=True):
        root = segment.root(theta)
        # Uncorrelated effects keep their own axes, even where their SDs are equal.
        is_free = segment.root(np.ones(len(theta))) > 0
        lifted = np.zeros(root.shape)
        for block in np.unique(is_free, axis=0):
            values, vectors = np.linalg.eigh(root[block][:, block])
            for value, direction in zip(
                values, vectors.T @ np.eye(len(root))[block], strict=True
            ):
                sd = np.copysign(max(abs(value), _LIFT * noise), value)
                axes.append(_Axis(segment, direction, sd, noise))
                lifted += sd * np.outer(direction, direction)
        theta[segment.theta] = lifted[segment.root_rows, segment.root_columns]
    return position.evaluate(fit.data, np.array([1e-3])), axes


def _slopes(point: Point, axes: list[_Axis]) -> Array:
    """Return the objective's slope in each variance, which is 0 unless that is."""
    in_theta, slopes = point.gradient[0, point.batch.problem.n_terms :], []
    for segment, direction, sd, noise in axes:
        change = direction[segment.root_rows] * direction[segment.root_columns]
        slope = in_theta[segment.theta] @ change / (2.0 * sd)
        slopes.append(max(slope, 0.0) * (abs(sd) <= _LIFT * noise))
    return np.array(slopes)


def _information(point: Point, axes: list[_Axis]) -> Array:
    """Return the variances' average information, which needs only exact solves.

    The fit's own Hessian has the very error that is being looked for.
    """
    residual = point.modes.z_residual
    scaled = np.zeros((len(residual), len(axes), 1))
    for index, axis in enumerate(axes):
        own = np.zeros(residual.shape)
        axis.add(own, axis.along(residual) / axis.sd)
        scaled[:, index] = own[:, 0]
    explained = scaled - point.modes.elimination.solve(scaled)
    information = 0.5 * scaled[:, :, 0].T @ explained[:, :, 0]
    # Variances that the design cannot tell apart, or cannot see, stay finite.
    floor = 1e-6 / max(axis.sd**2 + axis.noise**2 for axis in axes) ** 2
    information = 0.5 * (information + information.T)
    return information + np.diag(floor + 1e-6 * information.diagonal())


def _probe(
    point: Point, axes: list[_Axis], scales: Array, rng: np.random.Generator
) -> Array:
    """Estimate what the blocks leave out of those slopes: (probes, axes)."""
    probes, weighted = np.zeros((len(point.modes.u), _N_PROBES, 1)), []
    for axis, scale in zip(axes, scales, strict=True):
        signs = rng.choice([-1.0, 1.0], (axis.segment.n_levels, _N_PROBES, 1))
        axis.add(probes, signs * scale / axis.sd)
        weighted.append(signs / (2.0 * scale * axis.sd))
    solve = point.modes.elimination.solve
    missed = solve(probes, by_blocks=True) - solve(probes)
    pairs = zip(axes, weighted, strict=True)
    return np.hstack([(own * axis.along(missed)).sum(axis=0) for axis, own in pairs])


def _to_users(fit: Fit, axes: list[_Axis]) -> tuple[Array, Array]:
    """Return the map to the user's effects' variances, and their factors' names."""
    design, blocks, names = fit.design, [], []
    for position, segment in enumerate(design.problem.structure.layout.segments):
        index = design.solver_order.index(position)
        directions = [axis.direction for axis in axes if axis.segment is segment]
        blocks.append((design.to_effects[index] @ np.transpose(directions)) ** 2)
        names += [fit.dataset.factors[index].name] * segment.width
    return block_diag(*blocks), np.array(names, dtype=object)
