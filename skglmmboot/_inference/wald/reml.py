"""The variances of the fit's working model, estimated again by REML.

The rows' covariance V is linear in some *components*: per factor the multiples of a few
matrices ``a a'`` that add up to its covariance, and last the dispersion, unless it is
known. The solver's elimination applies ``V^-1``, so no matrix spans the rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from skglmmboot._inference.working_model import WorkingModel
from skglmmboot._solver.algebra.elimination import Elimination
from skglmmboot._solver.algebra.layout import Roots, Segment
from skglmmboot._solver.algebra.operators import symmetric_root
from skglmmboot._typing import Array

# The least SD of an effect, in a level's sampling errors; roots must be invertible.
_FLOOR = 1e-3
# In standard errors of the components: a step that ends the search, and one that
# outdates the information.
_TOLERANCE, _REFRESH = 1e-4, 0.02
# The relative step of a numerical derivative.
_PROBE, _ITERATIVE_PROBE = 1e-6, 1e-2
_MOST_STEPS, _MOST_HALVINGS = 60, 12
# The dispersion may fall to this share of the fit's, where levels take its place.
_LEAST = 1e-4
# A separated row is this near its bound, and says nothing of the dispersion.
_SETTLED = 1e-6


@dataclass(frozen=True)
class RemlPoint:
    """The restricted likelihood at some components, in the working coordinates."""

    components: Array
    deviance: float
    covariance: Array  # of the coefficients
    slopes: Array  # its derivative in each component
    traces: Array  # tr(P dV), where P is V^-1 without the span of X
    score: Array


@dataclass(frozen=True)
class Estimate:
    point: RemlPoint
    errors: Array  # the components' covariance
    is_converged: bool
    # Per factor in the solver's order: (components, width, width), to its covariance.
    to_covariances: list[Array]


def _directions(segment: Segment) -> Array:
    """Return each component's ``a``. A step along ``a a'`` keeps a covariance valid."""
    unit = np.eye(segment.width)
    return np.maximum(unit[segment.root_rows], unit[segment.root_columns])


def scaled_root(matrix: Array) -> Array:
    """Return R with ``R' R = matrix``, however unlike the components' units are."""
    scales = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    return symmetric_root(matrix / scales / scales[:, None]) * scales


def pseudo_inverse(information: Array) -> Array:
    """Leave out the combinations that the data cannot identify."""
    scales = np.sqrt(
        np.where(information.diagonal() > 0, information.diagonal(), np.inf)
    )
    outer = scales * scales[:, None]
    values, vectors = np.linalg.eigh(information / outer)
    inverses = 1.0 / np.where(values > 1e-7, values, np.inf)
    return vectors * inverses @ vectors.T / outer


class Restricted:
    def __init__(self, working: WorkingModel) -> None:
        fit, problem = working.fit, working.problem
        self._structure, self._copies = problem.structure, fit.data.copies
        self._segments = problem.structure.layout.segments
        y, mean, weights = (
            problem.rows.y.ravel(),
            fit.mean,
            problem.rows.weights.ravel(),
        )
        variance = np.maximum(mean * (1.0 - mean), 1e-150)
        self._weights = weights * variance
        random = problem.structure.design.to_rows(fit.effects()).ravel()
        X = problem.rows.features.T @ working.to_solver
        # The working response, less its fixed part, follows the features.
        self._columns = np.column_stack([X, random + (y - mean) / variance])
        design, by_row = problem.structure.design, self._weights[:, None, None]
        self._z_columns = design.from_rows(self._columns[:, :, None] * by_row)
        self._gram = problem.structure.gram.from_rows(by_row)
        # A penalty is a prior on the coefficients, whose mean is not at the estimate.
        self._pull = working.penalty_score
        self._penalty = (
            np.eye(X.shape[1]) - working.row_share - working.share_outside([])
        )
        self._n_rows = len(y)
        if fit.solution.flat.any():
            gaps = np.abs(y - mean)
            is_settled = (y * (1.0 - y) == 0) & (gaps < _SETTLED * gaps.max())
            self._n_rows -= int(is_settled.sum())

        self._dispersion = float(fit.solution.dispersion[0])
        self._is_known = problem.dispersion is not None or problem.is_binary
        if problem.dispersion is None and problem.is_binary and (weights == 1).all():
            self._dispersion = 1.0
        self._n_random = problem.structure.layout.n_theta
        self._noise = problem.level_noise(np.array([self._dispersion]))[0]
        self._bases = [
            a[:, :, None] * a[:, None] for a in map(_directions, self._segments)
        ]
        start = self._squared(fit.solution.params[0, problem.n_terms :])
        self._start = start if self._is_known else np.append(start, self._dispersion)

    @property
    def residual_dof(self) -> float:
        """That of the dispersion at most; infinite if it is known."""
        return np.inf if self._is_known else self._n_rows - len(self._pull)

    def _covariances(self, components: Array) -> list[Array]:
        pairs = zip(self._segments, self._bases, strict=True)
        return [np.tensordot(components[s.theta], basis, 1) for s, basis in pairs]

    def _components(self, covariances: list[Array]) -> Array:
        found = np.empty(self._n_random)
        for segment, own in zip(self._segments, covariances, strict=True):
            own = own + np.diag(own.diagonal() - own.sum(axis=1))
            found[segment.theta] = own[segment.root_rows, segment.root_columns]
        return found

    def _squared(self, theta: Array) -> Array:
        return self._components([s.root(theta) @ s.root(theta) for s in self._segments])

    def _roots(self, components: Array, least_sd: float) -> Array:
        theta, covariances = np.empty(self._n_random), self._covariances(components)
        for segment, own, noise in zip(
            self._segments, covariances, self._noise, strict=True
        ):
            values, vectors = np.linalg.eigh(own)
            sds = np.sqrt(np.maximum(values, 0.0) + (least_sd * noise) ** 2)
            root = vectors * sds @ vectors.T
            theta[segment.theta] = root[segment.root_rows, segment.root_columns]
        return theta

    def evaluate(self, components: Array) -> RemlPoint:
        structure, design = self._structure, self._structure.design
        dispersion = self._dispersion if self._is_known else components[-1]
        theta = self._roots(components, _FLOOR)
        roots = Roots(structure.layout, theta[:, None, None])
        elimination = Elimination(
            structure, self._copies, self._gram / dispersion, roots
        )
        u = elimination.solve(roots.scale(self._z_columns / dispersion))
        left = self._columns - design.to_rows(roots.scale(u))[:, :, 0]
        weighted = left * (self._weights / dispersion)[:, None]
        from_rows, u = left.T @ weighted, u[:, :, 0]
        products = from_rows + u.T @ u
        information = products[:-1, :-1] + self._penalty
        covariance, pull = np.linalg.inv(information), products[:-1, -1] - self._pull
        to_residual = np.append(-covariance @ pull, 1.0)
        determinant = elimination.log_determinant()

        # Per component: tr(V^-1 dV), and the columns' products through V^-1 dV V^-1.
        traces = np.empty(len(components))
        through = np.empty((len(components), *products.shape))
        by_effect, used = design.from_rows(weighted[:, :, None]), 0.0
        for segment, in_root in zip(self._segments, determinant.in_roots, strict=True):
            root, directions = segment.root(theta), _directions(segment)
            # The log-determinant's derivative in a level's root S is 2 (Z' V^-1 Z) S.
            half = 0.5 * in_root[..., 0, 0].sum(axis=2)
            own = directions @ half @ np.linalg.inv(root)
            traces[segment.theta] = (own * directions).sum(axis=1)
            along = np.tensordot(directions, segment.view(by_effect)[..., 0], 1)
            through[segment.theta] = along.swapaxes(1, 2) @ along
            used += (half @ root).trace()
        if not self._is_known:
            traces[-1] = (self._n_rows - used) / dispersion
            through[-1] = from_rows / dispersion
        fixed = through[:, :-1, :-1]
        traces -= (fixed * covariance).sum(axis=(1, 2))
        deviance = self._n_rows * np.log(dispersion) + determinant.value.sum()
        deviance += np.linalg.slogdet(information)[1]
        deviance += products[-1, -1] + to_residual[:-1] @ pull
        score = 0.5 * (through @ to_residual @ to_residual - traces)
        slopes = covariance @ fixed @ covariance
        return RemlPoint(components, float(deviance), covariance, slopes, traces, score)

    def information(self, point: RemlPoint) -> Array:
        """Return Fisher's, ``tr(P dV P dV) / 2``, from the traces' derivatives."""
        counts = np.full(len(point.components), float(self._n_rows))
        for segment in self._segments:
            counts[segment.theta] = segment.n_levels
        probe = _ITERATIVE_PROBE if self._structure.partition else _PROBE
        found = np.zeros((len(counts), len(counts)))
        typical = self._precisions(point)
        is_informed = point.traces > 1e-9 * counts * typical
        for index in np.flatnonzero(is_informed):
            moved = point.components.copy()
            moved[index] += (
                step := probe / max(typical[index], point.traces[index] / counts[index])
            )
            found[index] = (point.traces - self.evaluate(moved).traces) / step
        is_informed &= found.diagonal() > 0  # or else rounding has drowned it
        return 0.25 * (found + found.T) * is_informed * is_informed[:, None]

    def _precisions(self, point: RemlPoint) -> Array:
        """Return, per component, about what one level or row adds to its trace."""
        found = np.full(len(point.components), 1.0 / self._dispersion)
        covariances = self._covariances(point.components)
        for segment, own, noise in zip(
            self._segments, covariances, self._noise, strict=True
        ):
            found[segment.theta] = 1.0 / (own.trace() + noise**2)
        return found

    def _target(self, point: RemlPoint, information: Array) -> Array:
        """Take Fisher's step, or go to the valid covariances that are nearest to it."""
        wanted = point.components + pseudo_inverse(information) @ point.score
        if any(np.linalg.eigvalsh(own)[0] < 0 for own in self._covariances(wanted)):
            metric = scaled_root(information)
            units = np.full(len(wanted), self._dispersion)
            for segment, noise in zip(self._segments, self._noise, strict=True):
                units[segment.theta] = noise

            def valid(free: Array) -> Array:
                theta, rest = np.split(free * units, [self._n_random])
                return np.append(self._squared(theta), rest)

            start = np.append(self._roots(wanted, 0.1), wanted[self._n_random :])
            nearest = least_squares(
                lambda free: metric @ (valid(free) - wanted), start / units, gtol=1e-10
            )
            wanted = valid(nearest.x)
        if self._is_known:
            return wanted
        now = point.components[-1]
        if wanted[-1] < (least := min(max(now / 4, _LEAST * self._dispersion), now)):
            step = wanted - point.components
            wanted = point.components + step * (least - now) / step[-1]
        return wanted

    def maximize(self) -> Estimate:
        point = self.evaluate(self._start)
        information, moved, is_converged = self.information(point), 0.0, False
        for _ in range(_MOST_STEPS):
            step = self._target(point, information) - point.components
            length = np.sqrt(max(step @ information @ step, 0.0))
            if is_converged := length < _TOLERANCE:
                break
            for halvings in range(_MOST_HALVINGS):
                trial = self.evaluate(point.components + step / 2**halvings)
                if trial.deviance <= point.deviance + 1e-12 * self._n_rows:
                    break
            else:
                # Rounding, or an iterative solver's error, hides so small a gain.
                is_converged = length < 0.1
                break
            point, moved = trial, moved + length / 2**halvings
            if moved > _REFRESH:
                information, moved = self.information(point), 0.0
        else:
            is_converged = length < _REFRESH
        is_converged &= self._is_known or information[-1, -1] > 0
        if moved > _TOLERANCE and not self._structure.partition:
            information = self.information(point)
        to_covariances = []
        for segment, basis in zip(self._segments, self._bases, strict=True):
            to_covariances.append(np.zeros((len(information), *basis.shape[1:])))
            to_covariances[-1][segment.theta] = basis
        return Estimate(
            point, pseudo_inverse(information), is_converged, to_covariances
        )
