"""The model's own variance and degrees of freedom, for any gradient; and its F test."""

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

# The two informations differ by up to this factor where both are good.
_CHANCE = 1.04


def _widening(working: WorkingModel, whiten: Array) -> Array:
    """Widen the directions in which the fit's own covariance is plainly the larger.

    The working model understates the variances of small groups of binary rows or rare
    counts. The fit's likelihood does not.
    """
    problem, size = working.problem, working.problem.n_terms
    if not (problem.is_binary or problem.dispersion == 1):
        return np.eye(len(whiten))
    to_white = whiten @ working.from_solver
    ratios, axes = np.linalg.eigh(
        to_white @ working.inverse_hessian[:size, :size] @ to_white.T
    )
    ratios = np.maximum(np.minimum(1.0 + 2.0 * (ratios - _CHANCE), ratios), 1.0)
    return axes * np.sqrt(ratios) @ axes.T


@dataclass(frozen=True)
class RemlVariance(DeltaVariance):
    """Fitted state, in which the coefficients' coordinates have unit covariance."""

    correlations: Array  # of all the coordinates
    # How the coefficients' covariance moves with each independent error of a variance.
    slopes: Array

    @classmethod
    def of(cls, working: WorkingModel, estimate: Estimate) -> Self:
        design, point = working.fit.design, estimate.point
        root = symmetric_root(point.covariance)
        inverse, size = np.linalg.inv(root), len(root)
        widening = _widening(working, inverse)
        errors = scaled_root(estimate.errors)
        own = [estimate.to_covariances[index] for index in design.solver_order]
        entries = [maps[:, *np.triu_indices(maps.shape[1])] for maps in own]
        moves = errors @ np.hstack([errors[:, :0], *entries])
        sds = np.linalg.norm(moves, axis=0)
        moves /= np.where(sds > 0, sds, 1.0)
        correlations = np.eye(size + len(sds))
        correlations[size:, size:] = moves.T @ moves
        return cls(
            to_terms=design.terms.to_terms @ working.to_solver @ root @ widening,
            from_terms=np.linalg.solve(widening, inverse)
            @ working.from_solver
            @ design.terms.from_terms,
            covariance_scales=sds,
            lost=np.empty((0, len(design.terms.to_terms))),
            lost_terms=np.zeros(len(design.terms.to_terms), dtype=bool),
            to_effects=design.to_effects,
            correlations=correlations,
            slopes=np.tensordot(errors, inverse @ point.slopes @ inverse, 1),
        )

    def covariance(self, gradients: Array) -> Array:
        return gradients @ self.correlations @ gradients.T

    def variance(self, gradients: Array) -> tuple[Array, Array]:
        """Satterthwaite's: twice the squared variance, over that variance's own."""
        own = gradients[:, : len(self.from_terms)]
        own = own / np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-300)
        moves = (((own @ slope) * own).sum(axis=1) for slope in self.slopes)
        doubt = sum((move**2 for move in moves), np.zeros(len(own)))
        with np.errstate(divide="ignore", over="ignore"):
            dof = np.where(doubt * MOST_DOF > 2.0, 2.0 / doubt, np.inf)
        return quadratic(gradients, self.correlations), np.maximum(dof, 1.0)

    def denominator_dof(self, axes: Array) -> float:
        """Match an F's mean to that of the squared t's along uncorrelated directions.

        Those that the variances' errors single out do not depend on the terms' coding.
        In a balanced design they are its strata.
        """
        moves = axes @ self.slopes @ axes.T
        axes = np.linalg.eigh((moves @ moves).sum(axis=0))[1].T @ axes
        padded = np.pad(axes, ((0, 0), (0, len(self.covariance_scales))))
        if (dof := self.variance(padded)[1]).min() <= 2:
            return dof.min()
        excess = np.mean(1.0 / (dof - 2.0))
        return 2.0 + 1.0 / excess if excess else np.inf


@dataclass(frozen=True)
class Wald(DeltaInference):
    name = "Wald"
    pools_variances = True

    spread: RemlVariance

    def joint_test(self, weights: Array, constants: Array, lost: Array) -> JointTest:
        gradients = weights @ self.spread.to_terms
        lengths = np.linalg.norm(gradients, axis=1)
        axes, triangle = np.linalg.qr((gradients / lengths[:, None]).T)
        if triangle.shape[0] < len(weights) or not triangle.diagonal().all():
            return JointTest(np.nan, np.nan)
        estimates = (weights @ self.terms.params + constants) / lengths
        statistic = (np.linalg.solve(triangle.T, estimates) ** 2).sum()
        dof, size = self.spread.denominator_dof(axes.T), len(weights)
        return JointTest(
            statistic, fdtrc(size, min(dof, MOST_DOF), statistic / size), dof
        )
