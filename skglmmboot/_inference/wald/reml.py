"""The variance components of the fit's working model, estimated again by REML.

The working response z = logit(μ) + (y - μ) / (μ (1 - μ)) has the covariance

    V = φ W⁻¹ + Z Σ Z' = Σ_k c_k V_k,    W = diag(w μ (1 - μ)).

The *components* c_k are, per factor, the multiples of a few matrices ``a a'`` that add
up to its covariance, and last the dispersion φ, unless it is known. With the
coefficients' covariance C = (X'V⁻¹X + penalty)⁻¹, write P = V⁻¹ - V⁻¹X C X'V⁻¹. The
solver's elimination applies V⁻¹, so no rows-by-rows matrix is formed.
"""

import math
from dataclasses import dataclass

import numpy as np

from skglmmboot._inference.working_model import WorkingModel
from skglmmboot._progress import Progress
from skglmmboot._solver.algebra.elimination import Elimination
from skglmmboot._solver.algebra.layout import Roots, Segment
from skglmmboot._solver.algebra.operators import symmetric_root
from skglmmboot._typing import Array

# The thresholds are round values, chosen by judgement.
# The least SD of an effect, in a level's sampling errors. Roots must be invertible,
# and this adds only a millionth of the sampling variance.
_LEAST_SD = 1e-3
# The search ends at a step this short, in standard errors of the components.
_TOLERANCE = 1e-4
# The information is recomputed after a move of this many standard errors. Each time
# costs an evaluation per component.
_REFRESH_DISTANCE = 0.02
# The relative step of a finite difference. It must exceed the solver's error, which is
# far larger for the iterative solver.
_DIFFERENCE_STEP, _ITERATIVE_DIFFERENCE_STEP = 1e-6, 1e-2
_MOST_STEPS = 60
_MOST_HALVINGS = 12
_MOST_ADMM_ROUNDS = 1000
# The dispersion may fall to this share of the fit's, where levels take its place. At 0
# the rows' weights would be infinite.
_LEAST_DISPERSION = 1e-4
# A row at 0 or 1 whose residual is under this share of the largest is separated, and
# says nothing of the dispersion.
_SEPARATED_RESIDUAL = 1e-6


@dataclass(frozen=True)
class RemlPoint:
    """The restricted likelihood at some components, in the working coordinates."""

    components: Array
    deviance: float  # -2 times the restricted log-likelihood, up to a constant
    covariance: Array  # C, of the coefficients
    slopes: Array  # dC/dc_k, as (components, coordinates, coordinates)
    traces: Array  # tr(P V_k)
    score: Array  # the restricted log-likelihood's gradient in the components


@dataclass(frozen=True)
class Estimate:
    """The REML estimate of the components, with its uncertainty."""

    point: RemlPoint
    errors: Array  # W, the components' covariance: the inverse expected information
    # Kenward and Roger's correction of C for its bias and for the error of the
    # components. V is linear in them, so that is -Σ_jk W_jk ∂²C / ∂c_j ∂c_k.
    correction: Array
    # dC along each combination of the components that the data cannot identify, per
    # change of a level's whole variance: (combinations, coordinates, coordinates).
    unidentified_slopes: Array
    is_converged: bool
    # Per factor in the solver's order: (components, width, width), to its covariance.
    to_covariances: list[Array]


def _directions(segment: Segment) -> Array:
    """Return each component's vector a, as (components, width).

    It is e_i for a variance, and e_i + e_j for a covariance. Adding a positive multiple
    of ``a a'`` keeps a covariance matrix positive semidefinite.
    """
    unit = np.eye(segment.width)
    return np.maximum(unit[segment.root_rows], unit[segment.root_columns])


def scaled_root(matrix: Array) -> Array:
    """Return R with ``R' R = matrix``, however unlike the components' units are."""
    scales = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    return symmetric_root(matrix / scales / scales[:, None]) * scales


def pseudo_inverse(information: Array, least: float = 1e-7) -> Array:
    """Invert an information matrix, leaving out the unidentified combinations.

    Those have an eigenvalue under ``least`` once the diagonal is scaled to 1.
    """
    scales = np.sqrt(
        np.where(information.diagonal() > 0, information.diagonal(), np.inf)
    )
    outer = scales * scales[:, None]
    values, vectors = np.linalg.eigh(information / outer)
    inverses = 1.0 / np.where(values > least, values, np.inf)
    return vectors * inverses @ vectors.T / outer


def _without_negative_part(flat: Array) -> Array:
    """Set a flattened symmetric matrix's negative eigenvalues to 0."""
    values, vectors = np.linalg.eigh(flat.reshape(math.isqrt(len(flat)), -1))
    return (vectors * np.maximum(values, 0.0) @ vectors.T).ravel()


class Restricted:
    """The restricted (REML) likelihood of the working model, and its maximisation."""

    def __init__(self, working: WorkingModel) -> None:
        fit, problem = working.fit, working.problem
        self._structure = problem.structure
        self._copies = fit.data.copies
        self._segments = problem.structure.layout.segments
        y = problem.rows.y.ravel()
        mean = fit.mean
        weights = problem.rows.weights.ravel()
        variance = np.maximum(mean * (1.0 - mean), 1e-150)
        self._weights = weights * variance
        random_part = problem.structure.design.to_rows(fit.effects()).ravel()
        X = problem.rows.features.T @ working.to_solver
        # X, and then the working response less its fixed part.
        self._columns = np.column_stack([X, random_part + (y - mean) / variance])
        design = problem.structure.design
        row_weights = self._weights[:, None, None]
        self._z_columns = design.from_rows(self._columns[:, :, None] * row_weights)
        self._gram = problem.structure.gram.from_rows(row_weights)
        # A penalty is a prior on the coefficients, whose mean is not at the estimate.
        self._penalty_score = working.penalty_score
        self._penalty = (
            np.eye(X.shape[1]) - working.row_share - working.share_outside([])
        )
        self._n_rows = len(y)
        if fit.solution.flat.any():
            residuals = np.abs(y - mean)
            is_tiny = residuals < _SEPARATED_RESIDUAL * residuals.max()
            is_separated = (y * (1.0 - y) == 0) & is_tiny
            self._n_rows -= int(is_separated.sum())

        self._dispersion = float(fit.solution.dispersion[0])
        self._knows_dispersion = problem.dispersion is not None or problem.is_binary
        if problem.dispersion is None and problem.is_binary and (weights == 1).all():
            self._dispersion = 1.0
        self._n_random = problem.structure.layout.n_theta
        self._sampling_errors = problem.level_noise(np.array([self._dispersion]))[0]
        self._bases = [
            a[:, :, None] * a[:, None] for a in map(_directions, self._segments)
        ]
        theta = fit.solution.params[0, problem.n_terms :]
        start = self._components(
            [s.root(theta) @ s.root(theta) for s in self._segments]
        )
        self._progress = Progress()
        self._start = (
            start if self._knows_dispersion else np.append(start, self._dispersion)
        )

    @property
    def residual_dof(self) -> float:
        """Rows less coefficients, which bounds φ's degrees of freedom; inf if known."""
        if self._knows_dispersion:
            return np.inf
        return self._n_rows - len(self._penalty_score)

    def _covariances(self, components: Array) -> list[Array]:
        pairs = zip(self._segments, self._bases, strict=True)
        return [np.tensordot(components[s.theta], basis, 1) for s, basis in pairs]

    def _components(self, covariances: list[Array]) -> Array:
        """Invert ``_covariances``: c_ij = Σ_ij, and c_ii = Σ_ii - sum of the c_ij."""
        components = np.empty(self._n_random)
        for segment, matrix in zip(self._segments, covariances, strict=True):
            entries = matrix + np.diag(matrix.diagonal() - matrix.sum(axis=1))
            components[segment.theta] = entries[segment.root_rows, segment.root_columns]
        return components

    def _roots(self, components: Array, least_sd: float) -> Array:
        """Return the solver's θ, the entries of the covariances' symmetric roots.

        Negative eigenvalues become 0, and all gain (``least_sd`` · sampling error)².
        """
        theta = np.empty(self._n_random)
        covariances = self._covariances(components)
        for segment, covariance, sampling_error in zip(
            self._segments, covariances, self._sampling_errors, strict=True
        ):
            values, vectors = np.linalg.eigh(covariance)
            sds = np.sqrt(np.maximum(values, 0.0) + (least_sd * sampling_error) ** 2)
            root = vectors * sds @ vectors.T
            theta[segment.theta] = root[segment.root_rows, segment.root_columns]
        return theta

    def evaluate(self, components: Array) -> RemlPoint:
        """Return the REML deviance and its derivatives at these components.

            deviance = log det V - log det C + z'P z + constant
            score_k = (z'P V_k P z - tr(P V_k)) / 2
            dC/dc_k = C X'V⁻¹ V_k V⁻¹X C

        Under a penalty, z is measured from the mean of the prior that it stands for.
        """
        structure, design = self._structure, self._structure.design
        dispersion = self._dispersion if self._knows_dispersion else components[-1]
        theta = self._roots(components, _LEAST_SD)
        roots = Roots(structure.layout, theta[:, None, None])
        elimination = Elimination(
            structure, self._copies, self._gram / dispersion, roots
        )
        u = elimination.solve(roots.scale(self._z_columns / dispersion))
        residuals = self._columns - design.to_rows(roots.scale(u))[:, :, 0]
        weighted = residuals * (self._weights / dispersion)[:, None]  # V⁻¹ [X, z]
        from_rows = residuals.T @ weighted
        u = u[:, :, 0]
        products = from_rows + u.T @ u  # [X, z]' V⁻¹ [X, z]
        information = products[:-1, :-1] + self._penalty
        covariance = np.linalg.inv(information)
        beta_score = products[:-1, -1] - self._penalty_score
        to_residual = np.append(-covariance @ beta_score, 1.0)
        log_determinant = elimination.log_determinant()

        # Per component: tr(V⁻¹ V_k), and [X, z]' V⁻¹ V_k V⁻¹ [X, z].
        traces = np.empty(len(components))
        sandwiches = np.empty((len(components), *products.shape))
        by_effect = design.from_rows(weighted[:, :, None])
        effects_dof = 0.0
        for segment, in_root in zip(
            self._segments, log_determinant.in_roots, strict=True
        ):
            root = segment.root(theta)
            directions = _directions(segment)
            # The log-determinant's derivative in a level's root S is 2 (Z'V⁻¹Z) S.
            half_derivative = 0.5 * in_root[..., 0, 0].sum(axis=2)
            along_directions = directions @ half_derivative @ np.linalg.inv(root)
            traces[segment.theta] = (along_directions * directions).sum(axis=1)
            by_level = np.tensordot(directions, segment.view(by_effect)[..., 0], 1)
            sandwiches[segment.theta] = by_level.swapaxes(1, 2) @ by_level
            effects_dof += (half_derivative @ root).trace()
        if not self._knows_dispersion:
            traces[-1] = (self._n_rows - effects_dof) / dispersion
            sandwiches[-1] = from_rows / dispersion
        x_sandwiches = sandwiches[:, :-1, :-1]
        traces -= (x_sandwiches * covariance).sum(axis=(1, 2))
        deviance = self._n_rows * np.log(dispersion) + log_determinant.value.sum()
        deviance += np.linalg.slogdet(information)[1]
        deviance += products[-1, -1] + to_residual[:-1] @ beta_score
        score = 0.5 * (sandwiches @ to_residual @ to_residual - traces)
        slopes = covariance @ x_sandwiches @ covariance
        return RemlPoint(components, float(deviance), covariance, slopes, traces, score)

    def information(
        self, point: RemlPoint, errors: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the components' expected (Fisher) information, tr(P V_j P V_k) / 2.

        The derivative of tr(P V_k) in c_j is -tr(P V_j P V_k), and is taken by a
        forward difference. A component that the data say nothing of gets zeros. The
        same differences give Σ_jk W_jk ∂²C / ∂c_j ∂c_k for any W, ``errors``, which is
        returned too.
        """
        counts = np.full(len(point.components), float(self._n_rows))
        for segment in self._segments:
            counts[segment.theta] = segment.n_levels
        is_iterative = self._structure.partition
        relative_step = _ITERATIVE_DIFFERENCE_STEP if is_iterative else _DIFFERENCE_STEP
        products = np.zeros((len(counts), len(counts)))
        curvature = np.zeros(point.covariance.shape)
        precisions = self._typical_precisions(point)
        is_informed = point.traces > 1e-9 * counts * precisions
        informed = np.flatnonzero(is_informed)
        for index in self._progress.bar(
            "REML", "variances", iterable=informed, leave=False
        ):
            moved = point.components.copy()
            scale = max(precisions[index], point.traces[index] / counts[index])
            step = relative_step / scale
            moved[index] += step
            nearby = self.evaluate(moved)
            products[index] = (point.traces - nearby.traces) / step
            if errors is not None:
                curvature += (
                    np.tensordot(errors[index], nearby.slopes - point.slopes, 1) / step
                )
        is_informed &= products.diagonal() > 0  # or else rounding has drowned it
        products = 0.25 * (products + products.T) * is_informed * is_informed[:, None]
        return products, curvature

    def _unidentified_slopes(self, point: RemlPoint, information: Array) -> Array:
        """Return the derivatives of C along the null space of the information.

        With one tank per diet, the diets' terms use up the tanks, and REML learns
        nothing of their variance. Yet the terms' errors depend on it.
        """
        units = 1.0 / self._typical_precisions(point)
        scaled = information * units * units[:, None]
        unexplained = np.eye(len(units)) - pseudo_inverse(scaled) @ scaled
        combinations, sizes, _ = np.linalg.svd(unexplained)
        return np.tensordot(combinations[:, sizes > 0.5].T * units, point.slopes, 1)

    def _typical_precisions(self, point: RemlPoint) -> Array:
        """Return, per component, roughly what one level or row adds to tr(P V_k).

        That is 1 / (tr Σ + sampling error²) for a factor, and 1 / φ for the dispersion.
        It only sets the scale of finite differences and of what counts as zero.
        """
        precisions = np.full(len(point.components), 1.0 / self._dispersion)
        covariances = self._covariances(point.components)
        for segment, covariance, sampling_error in zip(
            self._segments, covariances, self._sampling_errors, strict=True
        ):
            precisions[segment.theta] = 1.0 / (covariance.trace() + sampling_error**2)
        return precisions

    def _nearest_valid(self, target: Array, information: Array, now: Array) -> Array:
        """Minimise (c - target)' information (c - target) over valid covariances.

        That is a convex problem, solved by ADMM: an unconstrained step alternates with
        setting the negative eigenvalues to 0. It works on T Σ T, where
        T = (Σ + sampling variance)^(-1/2) at the components ``now``. There the
        information is near a multiple of the identity, so that few rounds are needed.
        """
        maps = []
        for segment, basis, covariance, error in zip(
            self._segments,
            self._bases,
            self._covariances(now),
            self._sampling_errors,
            strict=True,
        ):
            whiten = np.linalg.inv(
                symmetric_root(covariance + error**2 * np.eye(segment.width))
            )
            to_matrix = np.zeros((len(target), segment.width**2))
            to_matrix[segment.theta] = (whiten @ basis @ whiten).reshape(len(basis), -1)
            size = information.diagonal()[segment.theta].sum() / (to_matrix**2).sum()
            maps.append(to_matrix * np.sqrt(max(0.3 * size, 1e-6)))
        to_matrices = np.hstack(maps)
        ends = np.cumsum([segment.width**2 for segment in self._segments])[:-1]
        inverse = pseudo_inverse(information + to_matrices @ to_matrices.T, 1e-14)
        pull, valid = inverse @ to_matrices, now @ to_matrices
        free = now + inverse @ information @ (target - now) - pull @ valid
        dual = np.zeros(len(valid))
        for _ in range(_MOST_ADMM_ROUNDS):
            components = free + pull @ (valid - dual)
            wanted = components @ to_matrices + dual
            clipped = np.concatenate(
                list(map(_without_negative_part, np.split(wanted, ends)))
            )
            change = np.abs(np.r_[clipped - valid, wanted - clipped - dual]).max()
            valid, dual = clipped, wanted - clipped
            if change < 1e-3 * _TOLERANCE:
                break
        components[: self._n_random] = np.linalg.lstsq(
            to_matrices[: self._n_random].T, valid, rcond=None
        )[0]
        return components

    def _scoring_target(self, point: RemlPoint, information: Array) -> Array:
        """Return where a Fisher scoring step leads: c + information⁻¹ score.

        If a covariance there is not positive semidefinite, the nearest valid point in
        the information's metric replaces it. The step is shortened so that φ keeps at
        least a quarter of its value, and stays above its floor.
        """
        target = point.components + pseudo_inverse(information) @ point.score
        if any(np.linalg.eigvalsh(cov)[0] < 0 for cov in self._covariances(target)):
            target = self._nearest_valid(target, information, point.components)
        if self._knows_dispersion:
            return target
        current = point.components[-1]
        least = min(max(current / 4, _LEAST_DISPERSION * self._dispersion), current)
        if target[-1] < least:
            step = target - point.components
            target = point.components + step * (least - current) / step[-1]
        return target

    def maximize(self) -> Estimate:
        """Maximise the restricted likelihood by Fisher scoring with step halving.

        It starts from the fit's own variances. A step's length is measured in the
        information's metric, so it is in standard errors.
        """
        point = self.evaluate(self._start)
        information = self.information(point)[0]
        moved = 0.0
        is_converged = False
        for _ in range(_MOST_STEPS):
            step = self._scoring_target(point, information) - point.components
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
            point = trial
            moved = moved + length / 2**halvings
            if moved > _REFRESH_DISTANCE:
                information, moved = self.information(point)[0], 0.0
        else:
            is_converged = length < _REFRESH_DISTANCE
        is_converged &= self._knows_dispersion or information[-1, -1] > 0
        curvature = np.zeros(point.covariance.shape)
        # The iterative solver serves thousands of levels, which need no correction.
        if not self._structure.partition:
            information, curvature = self.information(
                point, pseudo_inverse(information)
            )
        to_covariances = []
        for segment, basis in zip(self._segments, self._bases, strict=True):
            to_covariances.append(np.zeros((len(information), *basis.shape[1:])))
            to_covariances[-1][segment.theta] = basis
        return Estimate(
            point,
            pseudo_inverse(information),
            -curvature,
            self._unidentified_slopes(point, information),
            is_converged,
            to_covariances,
        )
