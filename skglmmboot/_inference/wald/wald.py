"""Model-based variances, Satterthwaite's degrees of freedom, and the Wald F test."""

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


def _widening(working: WorkingModel, whiten: Array) -> Array:
    """Return a matrix that widens the coefficients' errors where they are too small.

    There are two covariances of the coefficients. One is the linearised (PQL) working
    model's, at REML's variances; ``whiten`` makes it the identity. The other is the
    inverse Hessian of the fit's own likelihood. The first is too small in small groups
    of binary rows or rare counts. So, as a heuristic, along each eigenvector of the
    whitened second one, with eigenvalue r, the variance is multiplied by

        max(1, min(r, 1 + 2 (r - _TOLERATED_RATIO))),

    which passes from the first to the second without a jump. Unless y is binary or the
    dispersion is 1, the fit has no true likelihood, and nothing is widened.
    """
    problem = working.problem
    size = working.problem.n_terms
    if not (problem.is_binary or problem.dispersion == 1):
        return np.eye(len(whiten))
    to_white = whiten @ working.from_solver
    ratios, axes = np.linalg.eigh(
        to_white @ working.inverse_hessian[:size, :size] @ to_white.T
    )
    ratios = np.maximum(
        np.minimum(1.0 + 2.0 * (ratios - _TOLERATED_RATIO), ratios), 1.0
    )
    return axes * np.sqrt(ratios) @ axes.T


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
        return cls(
            to_terms=design.terms.to_terms @ working.to_solver @ root @ widening,
            from_terms=np.linalg.solve(widening, whiten)
            @ working.from_solver
            @ design.terms.from_terms,
            covariance_scales=sds,
            lost=np.empty((0, len(design.terms.to_terms))),
            lost_terms=np.zeros(len(design.terms.to_terms), dtype=bool),
            to_effects=design.to_effects,
            correlations=correlations,
            slopes=np.tensordot(error_root, whiten @ point.slopes @ whiten, 1),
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

    def denominator_dof(self, axes: Array) -> float:
        """Return the F test's denominator degrees of freedom (Fai and Cornelius 1996).

        F is the mean of the squared t's along the orthonormal rows of ``axes``, which
        have Satterthwaite's ν_i. Matching its expectation gives

            ν = 2 + 1 / mean(1 / (ν_i - 2)),

        or the least ν_i if that is 2 or less. The axes are first rotated to the
        eigenvectors of Σ_k D_k² within their span, which do not depend on the terms'
        coding. In a balanced design those are its error strata.
        """
        changes = axes @ self.slopes @ axes.T
        axes = np.linalg.eigh((changes @ changes).sum(axis=0))[1].T @ axes
        padded = np.pad(axes, ((0, 0), (0, len(self.covariance_scales))))
        if (dof := self.variance(padded)[1]).min() <= 2:
            return dof.min()
        mean_inverse = np.mean(1.0 / (dof - 2.0))
        return 2.0 + 1.0 / mean_inverse if mean_inverse else np.inf


@dataclass(frozen=True)
class Wald(DeltaInference):
    """A finished Wald inference: t intervals and F tests that trust the model."""

    name = "Wald"
    pools_variances = True

    spread: RemlVariance

    def joint_test(self, weights: Array, constants: Array, lost: Array) -> JointTest:
        """Run the Wald F test of L β + c = 0, for the q rows L of ``weights``.

            W = (L β + c)' (L Cov(β) L')⁻¹ (L β + c)

        W is the statistic, and W / q is referred to F(q, ``denominator_dof``).
        """
        gradients = weights @ self.spread.to_terms
        lengths = np.linalg.norm(gradients, axis=1)
        axes, triangle = np.linalg.qr((gradients / lengths[:, None]).T)
        if triangle.shape[0] < len(weights) or not triangle.diagonal().all():
            return JointTest(np.nan, np.nan)
        estimates = (weights @ self.terms.params + constants) / lengths
        statistic = (np.linalg.solve(triangle.T, estimates) ** 2).sum()
        dof = self.spread.denominator_dof(axes.T)
        size = len(weights)
        return JointTest(
            statistic, fdtrc(size, min(dof, MOST_DOF), statistic / size), dof
        )
