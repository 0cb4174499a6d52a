"""Intervals for the random effects' SDs and correlations, for all the inferences.

A level's unshrunken estimate varies by the effects' variance plus its sampling error.
The estimate of that total is about a scaled chi-squared, so the interval is one for the
total, less the sampling error. Its degrees of freedom are the model's, or the
jackknife's where those are fewer. It is centred on the SD that exact integration would
give, since the Laplace approximation's bias can exceed the standard error.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, stdtrit

from skglmmboot._inference.working_model import WorkingModel
from skglmmboot._model.levels.integration_error import sd_ratios
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._typing import Array

# The correlations that are tested. The limits are found to this grid's step, 0.001.
_CORRELATIONS = np.linspace(-1.0, 1.0, 2001)


@dataclass(frozen=True)
class CovarianceUncertainty:
    """What the data say of one factor's covariance. Its fields are fitted state."""

    estimate: Array  # (width, width)
    # The estimate's covariance by the model and by the jackknife: (2, *[width] * 4).
    spreads: Array
    total: Array  # per effect: its variance plus a level's sampling variance
    # Per effect: the share of the levels' degrees of freedom that the coefficients
    # leave, such as (K - 1) / K for K equal levels and an intercept.
    unused: Array
    n_levels: int

    def rescaled(self, change: Array) -> "CovarianceUncertainty":
        """Return the same for the effects ``change @ b``."""
        estimate, spreads = change @ self.estimate @ change.T, self.spreads
        for _ in range(4):
            spreads = np.tensordot(spreads, change, (1, 1))
        before = self.estimate.diagonal()
        growth = np.divide(
            estimate.diagonal(), before, np.ones(len(before)), where=before > 0
        )
        return replace(
            self, estimate=estimate, spreads=spreads, total=self.total * growth
        )

    def sd_interval(self, effect: int, level: float) -> tuple[float, float]:
        """Return a chi-squared interval for an SD, on Satterthwaite's approximation.

        With the estimated variance s², T = ``total`` and u = ``unused``,

            ν = 2 T² / max(model's Var(s²) / u, jackknife's Var(s²))
            SD² = (T / u) ν / (a quantile of χ²_ν) - (T - s²)

        Dividing by u undoes the downward bias of maximum likelihood. ν is at least 1,
        and the limits at least 0.
        """
        total, unused = self.total[effect], self.unused[effect]
        model, jackknife = self.spreads[:, effect, effect, effect, effect]
        if not model > 0:
            return 0.0, np.inf
        dof = max(2.0 * total**2 / max(model / unused, jackknife), 1.0)
        ends = total / unused * dof / chdtri(dof, [0.5 - level / 2, 0.5 + level / 2])
        lower, upper = np.sqrt(
            np.maximum(ends - total + self.estimate[effect, effect], 0)
        )
        return lower, upper

    def correlation_interval(self, i: int, j: int, level: float) -> tuple[float, float]:
        """Return a correlation's interval by inverting a test, as in Fieller's method.

        With g(r) = Σ_ij - r √(Σ_ii Σ_jj), it spans the r of a grid for which

            g(r)² ≤ min g² + t² Var g(r).

        The variance is the delta method's: the larger of the jackknife's and the
        model's over u², where u is the lesser ``unused``. t is Student's quantile on
        u · n_levels - 1 degrees of freedom.
        """
        sd_i, sd_j = np.sqrt(self.estimate[[i, j], [i, j]])
        if not sd_i * sd_j > 0:
            return -1.0, 1.0
        gradient = np.zeros((len(_CORRELATIONS), *self.estimate.shape))
        gradient[:, i, j] = 1.0
        gradient[:, i, i] = -0.5 * _CORRELATIONS * sd_j / sd_i
        gradient[:, j, j] = -0.5 * _CORRELATIONS * sd_i / sd_j
        variances = np.einsum("rab,sabcd,rcd->sr", gradient, self.spreads, gradient)
        unused = self.unused[[i, j]].min()
        variance = np.maximum(variances[0] / unused**2, variances[1])
        dof = max(self.n_levels * unused - 1.0, 1.0)
        squared_gaps = (self.estimate[i, j] - _CORRELATIONS * sd_i * sd_j) ** 2
        critical = stdtrit(dof, 0.5 + level / 2)
        kept = squared_gaps <= max(squared_gaps.min(), 0.0) + critical**2 * variance
        return _CORRELATIONS[kept].min(), _CORRELATIONS[kept].max()


def covariance_uncertainty(
    estimate: Array,
    shifts: Array,
    information: Array,
    used: Array,
    to_effects: Array,
    is_free: Array,
    residual_dof: float,
) -> CovarianceUncertainty:
    """Estimate the sampling covariance of one factor's Σ, by model and by jackknife.

    The model's is the inverse of the Fisher information of independent levels,

        I_st = Σ_g tr(A_g E_s A_g E_t) / 2,

    where A_g = Z_g'V⁻¹Z_g and E_s is the derivative of Σ in its free entry s. The
    other is Σ_g d_g d_g', over the ``shifts`` d_g of Σ, such as the jackknife's.

    An effect's total variance T solves Var(s²) = 2 T² / n, as for n equal levels, where
    n = (Σ_g a_g)² / Σ_g a_g² is Kish's effective number for A_g's diagonal entries. T
    is at least s². An estimated dispersion then adds 2 (T - s²)² / ``residual_dof`` to
    Var(s²); ``residual_dof`` is infinite if the dispersion is known.

    ``information`` holds the A_g, as (levels, width, width), and ``used`` is the part
    of their sum that the coefficients take; ``to_effects`` maps their scale to the
    user's.
    """
    width = len(estimate)
    free = np.argwhere(np.tril(is_free))
    basis = np.zeros((len(free), width, width))
    basis[(range(len(free)), *free.T)] = basis[(range(len(free)), *free.T[::-1])] = 1.0
    flat = information.reshape(len(information), -1)
    products = (flat.T @ flat).reshape(width, width, width, width)
    fisher = 0.5 * np.einsum("abcd,sbc,tda->st", products, basis, basis, optimize=True)
    # A variance that the data cannot identify gets a huge variance, not none.
    fisher += 1e-12 * fisher.trace() * np.eye(len(free)) + 1e-300 * np.eye(len(free))
    basis = to_effects @ basis @ to_effects.T
    model = np.einsum(
        "sab,st,tcd->abcd", basis, np.linalg.inv(fisher), basis, optimize=True
    )

    precisions = np.maximum(np.einsum("gjj->gj", information), 1e-150)
    n_effective = precisions.sum(axis=0) ** 2 / (precisions * precisions).sum(axis=0)
    left = 1.0 - used.diagonal() / precisions.sum(axis=0)
    unused = np.maximum(left, 1.0 / len(precisions))
    variances = np.einsum("jjjj->j", model)  # a view, so adding to it changes model
    total = np.maximum(np.sqrt(0.5 * variances * n_effective), estimate.diagonal())
    variances += 2.0 * (total - estimate.diagonal()) ** 2 / residual_dof
    # If the coefficients use up every level, nothing bounds the SD.
    variances *= left > 1e-6
    jackknife = np.einsum("gab,gcd->abcd", shifts, shifts, optimize=True)
    return CovarianceUncertainty(
        estimate, np.stack([model, jackknife]), total, unused, len(precisions)
    )


def covariance_uncertainties(
    working: WorkingModel, shifts: dict[Grouping, list[Array]]
) -> list[CovarianceUncertainty]:
    """Return the uncertainty of each random factor's covariance.

    ``shifts`` has, per left-out grouping, the jackknife's shifts of each covariance. A
    factor takes those of the first grouping that it is nested in. If there is none,
    the fit's inverse Hessian takes their place: the working model alone overstates
    what small binary groups say of an SD. The dispersion's degrees of freedom
    are the rows less the trace of the hat matrix.
    """
    fit = working.fit
    uncertainties = []
    estimates = fit.design.estimates(fit.solution).random_covariances
    is_known = fit.spec.dispersion is not None or working.problem.is_binary
    residual_dof = max(
        len(working.weights) - working.weights @ working.fitted_variances, 1.0
    )
    by_hessian = working.covariance_shifts(fit.covariance_root.T)
    ratios = sd_ratios(fit)
    for index, information in enumerate(working.level_information()):
        grouping = fit.dataset.factors[index].grouping
        to_effects = fit.design.to_effects[index]
        errors = by_hessian[index]
        for left_out, by_factor in shifts.items():
            if grouping.parent_in(left_out):
                errors = by_factor[index] * np.sqrt(1.0 - 1.0 / left_out.n_groups)
                break
        uncertainty = covariance_uncertainty(
            estimates[index][0],
            errors,
            *information,
            to_effects,
            fit.spec.random[index].free,
            np.inf if is_known else residual_dof,
        )
        if (ratios[index] != 1).any():
            change = to_effects * ratios[index] @ np.linalg.pinv(to_effects, rcond=0.0)
            uncertainty = uncertainty.rescaled(change)
        uncertainties.append(uncertainty)
    return uncertainties
