"""Model-based variances, Satterthwaite's t tests, and Kenward and Roger's F test."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import fdtrc

from skglmmboot._inference.delta import (
    MOST_DOF,
    DeltaInference,
    DeltaVariance,
    quadratic,
)
from skglmmboot._inference.inference import JointTest
from skglmmboot._inference.wald.reml import Estimate, scaled_root
from skglmmboot._inference.working_model import WorkingModel
from skglmmboot._solver.algebra.operators import symmetric_root
from skglmmboot._typing import Array

# The fit's variance may exceed REML's by this factor where both are good. A judgement:
# lower would widen sound errors, and higher would leave some too small.
_TOLERATED_RATIO = 1.04
# A direction has no test if an unidentified variance makes up this share of its own. In
# a stratum without degrees of freedom the share is near 1, and elsewhere near 0.
_UNIDENTIFIED_SHARE = 1e-3
# Kenward and Roger's scale is at most 1 in exact tests. Well above, it has broken down.
_MOST_SCALE = 1.05


def _widening(working: WorkingModel, whiten: Array) -> Array:
    """Return a matrix that widens the coefficients' errors where they are too small.

    There are two covariances of the coefficients. One is the linearised (PQL) working
    model's, at REML's variances; ``whiten`` makes it the identity. The other is the
    inverse Hessian of the fit's own likelihood. The first is too small in small groups
    of binary rows or rare counts. So, as a heuristic, along each eigenvector of the
    whitened second one, with eigenvalue r, the variance is multiplied by

        max(1, min(r, 1 + 2 (r - _TOLERATED_RATIO))),

    which passes from the first to the second without a jump.

    Unless y is binary or the dispersion is 1, the fit has no true likelihood. Then only
    the bias of REML's dispersion is mended, by capping r at ``pearson_shortfall``.
    """
    problem = working.problem
    size = working.problem.n_terms
    to_white = whiten @ working.from_solver
    ratios, axes = np.linalg.eigh(
        to_white @ working.inverse_hessian[:size, :size] @ to_white.T
    )
    if not (problem.is_binary or problem.dispersion == 1):
        ratios = np.minimum(ratios, working.pearson_shortfall)
    ratios = np.maximum(
        np.minimum(1.0 + 2.0 * (ratios - _TOLERATED_RATIO), ratios), 1.0
    )
    return axes * np.sqrt(ratios) @ axes.T


def _untestable(estimate: Estimate, whiten: Array) -> Array:
    """Return the whitened directions whose variance REML cannot estimate, as rows."""
    slopes = whiten @ estimate.unidentified_slopes @ whiten
    squared_shares, axes = np.linalg.eigh((slopes @ slopes).sum(axis=0))
    return axes[:, squared_shares > _UNIDENTIFIED_SHARE**2].T


@dataclass(frozen=True)
class RemlVariance(DeltaVariance):
    """The model-based covariance of the coefficients and of the random covariances.

    In its coordinates the coefficients have unit covariance, and are uncorrelated with
    the random covariances' entries. Its fields are fitted state.
    """

    correlations: Array  # of all the coordinates
    # D_k, as (components, coordinates, coordinates): the change in the coefficients'
    # covariance per standard error of each uncorrelated combination of the components.
    slopes: Array
    # What Kenward and Roger add to the coefficients' covariance; None in format 3.
    correction: Array | None

    @classmethod
    def of(cls, working: WorkingModel, estimate: Estimate) -> Self:
        """Whiten REML's covariance, and carry its components' errors to Σ's entries."""
        design, point = working.fit.design, estimate.point
        root = symmetric_root(point.covariance)
        whiten = np.linalg.inv(root)
        size = len(root)
        widening = _widening(working, whiten)
        error_root = scaled_root(estimate.errors)
        to_covariances = [
            estimate.to_covariances[index] for index in design.solver_order
        ]
        entries = [maps[:, *np.triu_indices(maps.shape[1])] for maps in to_covariances]
        entry_errors = error_root @ np.hstack([error_root[:, :0], *entries])
        sds = np.linalg.norm(entry_errors, axis=0)
        entry_errors /= np.where(sds > 0, sds, 1.0)
        correlations = np.eye(size + len(sds))
        correlations[size:, size:] = entry_errors.T @ entry_errors
        to_terms = design.terms.to_terms @ working.to_solver @ root
        lost = _untestable(estimate, whiten) @ to_terms.T
        lost_shares = (lost**2).sum(axis=0) / np.maximum(
            (to_terms**2).sum(axis=1), 1e-300
        )
        return cls(
            to_terms=to_terms @ widening,
            from_terms=np.linalg.solve(widening, whiten)
            @ working.from_solver
            @ design.terms.from_terms,
            covariance_scales=sds,
            lost=lost,
            lost_terms=lost_shares > _UNIDENTIFIED_SHARE**2,
            to_effects=design.to_effects,
            correlations=correlations,
            slopes=np.tensordot(error_root, whiten @ point.slopes @ whiten, 1),
            correction=whiten @ estimate.correction @ whiten,
        )

    def covariance(self, gradients: Array) -> Array:
        return gradients @ self.correlations @ gradients.T

    def variance(self, gradients: Array) -> tuple[Array, Array]:
        """Return each gradient's variance, and Satterthwaite's degrees of freedom.

            ν = 2 v² / Var(v) = 2 / Σ_k (c'D_k c)²

        Here c is the gradient's part in the coefficients, scaled to unit length, v is
        its variance, and Var(v) comes from the delta method. ν is at least 1.
        """
        unit = gradients[:, : len(self.from_terms)]
        unit = unit / np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1e-300)
        changes = (((unit @ slope) * unit).sum(axis=1) for slope in self.slopes)
        relative_variance = sum((change**2 for change in changes), np.zeros(len(unit)))
        with np.errstate(divide="ignore", over="ignore"):
            dof = np.where(
                relative_variance * MOST_DOF > 2.0, 2.0 / relative_variance, np.inf
            )
        return quadratic(gradients, self.correlations), np.maximum(dof, 1.0)

    def kenward_roger(self, axes: Array) -> tuple[float, float]:
        """Return λ and m, for which λ F is about F(q, m) (Kenward and Roger 1997).

        ``axes`` are the hypothesis's q orthonormal rows. With D_k within their span,
        A₁ = Σ_k (tr D_k)² and A₂ = Σ_k tr D_k² give F's approximate mean E and variance
        V, and λ and m match those:

            m = 4 + (q + 2) / (q ρ - 1),   ρ = V / (2 E²),   λ = m / (E (m - 2)).

        That is exact for the strata of a balanced design, and for Hotelling's test.
        As m nears 2, F loses its moments and the formulas break down. There a form that
        is exact in the same two cases takes over. With the mean Satterthwaite degrees
        of freedom ν = 2 q (q + 2) / (A₁ + 2 A₂), it is m = ν - ν (A₂ - A₁ / q) /
        (q + 2) and λ = m / ν. Under one degree of freedom, m is NaN.
        """
        changes, q = axes @ self.slopes @ axes.T, len(axes)
        a1 = (np.trace(changes, axis1=1, axis2=2) ** 2).sum()
        a2 = (changes**2).sum()
        if a2 * MOST_DOF < 1e3:
            return 1.0, np.inf
        b = (a1 + 6.0 * a2) / (2.0 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        with np.errstate(divide="ignore", invalid="ignore"):
            inverse_mean = 1.0 - a2 / q
            rho = (inverse_mean / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b) / q
            dof = 4.0 + (q + 2) / (q * rho - 1.0)
            scale = dof * inverse_mean / (dof - 2.0)
        mean_dof = 2.0 * q * (q + 2) / (a1 + 2.0 * a2)
        if not (3 < dof < 2 * q * mean_dof and 0 < scale <= _MOST_SCALE):
            scale = 1.0 - (a2 - a1 / q) / (q + 2)
            dof = scale * mean_dof
        return float(scale), float(dof) if dof > 0.9 else np.nan


@dataclass(frozen=True)
class Wald(DeltaInference):
    """A finished Wald inference: t intervals and F tests that trust the model."""

    name = "Wald"
    why_lost = (
        "the terms use up all the levels of a factor, as with one unit per treatment, "
        "so nothing is left to estimate that factor's variance. Replicate the units"
    )
    pools_variances = True

    spread: RemlVariance

    def joint_test(self, weights: Array, constants: Array, lost: Array) -> JointTest:
        """Run the Wald F test of L β + c = 0, for the q rows L of ``weights``.

            W = (L β + c)' (L Cov(β) L')⁻¹ (L β + c)

        For several rows, Cov(β) has Kenward and Roger's correction, the statistic is
        λ W, and λ W / q is referred to their F(q, m). A single row gets its t test.
        """
        gradients = weights @ self.spread.to_terms
        lengths = np.linalg.norm(gradients, axis=1)
        axes, triangle = np.linalg.qr((gradients / lengths[:, None]).T)
        size = len(weights)
        if lost.any() or len(triangle) < size or not triangle.diagonal().all():
            return JointTest(np.nan, np.nan)
        estimates = (weights @ self.terms.params + constants) / lengths
        whitened = np.linalg.solve(triangle.T, estimates)
        covariance = np.eye(size)
        if size == 1:
            scale, dof = 1.0, self.spread.variance(self.spread.gradients(weights))[1][0]
        else:
            scale, dof = self.spread.kenward_roger(axes.T)
            if self.spread.correction is not None:
                covariance += axes.T @ self.spread.correction @ axes
        statistic = scale * float(whitened @ np.linalg.solve(covariance, whitened))
        p_value = fdtrc(size, np.minimum(dof, MOST_DOF), statistic / size)
        return JointTest(statistic, p_value, dof)
