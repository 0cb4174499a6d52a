"""Intervals for the random effects' SDs and correlations, for both inferences.

A level's own estimate varies by the effects' variance plus its sampling error. That
total is about chi-squared, so the interval is one for the total, less the error. Its
degrees of freedom are the model's, or the jackknife's where those are fewer.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, stdtrit

from skglmmboot._inference.working_model import WorkingModel
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._typing import Array

_CORRELATIONS = np.linspace(-1.0, 1.0, 2001)


@dataclass(frozen=True)
class CovarianceUncertainty:
    """What the data say of one factor's covariance. Its fields are fitted state."""

    estimate: Array  # (width, width)
    # The estimate's covariance by the model and by the jackknife: (2, *[width] * 4).
    spreads: Array
    total: Array  # per effect: its variance plus a level's sampling error
    unused: Array  # per effect: the share of the levels that the coefficients leave
    n_levels: int

    def sd_interval(self, effect: int, level: float) -> tuple[float, float]:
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
        """Keep each r for which the covariance is not clearly unlike ``r sd sd``."""
        first, second = np.sqrt(self.estimate[[i, j], [i, j]])
        if not first * second > 0:
            return -1.0, 1.0
        gradient = np.zeros((len(_CORRELATIONS), *self.estimate.shape))
        gradient[:, i, j] = 1.0
        gradient[:, i, i] = -0.5 * _CORRELATIONS * second / first
        gradient[:, j, j] = -0.5 * _CORRELATIONS * first / second
        variances = np.einsum("rab,sabcd,rcd->sr", gradient, self.spreads, gradient)
        unused = self.unused[[i, j]].min()
        variance = np.maximum(variances[0] / unused**2, variances[1])
        dof = max(self.n_levels * unused - 1.0, 1.0)
        gaps = (self.estimate[i, j] - _CORRELATIONS * first * second) ** 2
        kept = (
            gaps <= max(gaps.min(), 0.0) + stdtrit(dof, 0.5 + level / 2) ** 2 * variance
        )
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
    """Combine the jackknife's ``shifts`` of a covariance with the levels' information.

    ``information`` is (levels, width, width), and ``used`` the part of its sum that
    the coefficients take; ``to_effects`` maps their scale to the user's.
    ``residual_dof`` is that of the dispersion, infinite if it is known.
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

    own = np.maximum(np.einsum("gjj->gj", information), 1e-150)
    n_equal_levels = own.sum(axis=0) ** 2 / (own * own).sum(axis=0)
    unused = np.maximum(1.0 - used.diagonal() / own.sum(axis=0), 1.0 / len(own))
    variances = np.einsum("jjjj->j", model)  # a view
    total = np.maximum(np.sqrt(0.5 * variances * n_equal_levels), estimate.diagonal())
    variances += 2.0 * (total - estimate.diagonal()) ** 2 / residual_dof
    observed = np.einsum("gab,gcd->abcd", shifts, shifts, optimize=True)
    observed *= 1.0 - 1.0 / max(len(shifts), 1)
    return CovarianceUncertainty(
        estimate, np.stack([model, observed]), total, unused, len(own)
    )


def covariance_uncertainties(
    working: WorkingModel, shifts: dict[Grouping, list[Array]]
) -> list[CovarianceUncertainty]:
    """Judge each covariance by the first left-out factor that holds its levels.

    ``shifts`` has, per left-out grouping, the jackknife's shifts of each covariance.
    """
    fit, uncertainties = working.fit, []
    estimates = fit.design.estimates(fit.solution).random_covariances
    is_known = fit.spec.dispersion is not None or working.problem.is_binary
    dof = max(len(working.weights) - working.weights @ working.fitted_variances, 1.0)
    for index, information in enumerate(working.level_information()):
        estimate, own = estimates[index][0], fit.dataset.factors[index].grouping
        holders = (s[index] for g, s in shifts.items() if own.parent_in(g))
        uncertainties.append(
            covariance_uncertainty(
                estimate,
                next(holders, np.empty((0, *estimate.shape))),
                *information,
                fit.design.to_effects[index],
                fit.spec.random[index].free,
                np.inf if is_known else dof,
            )
        )
    return uncertainties
