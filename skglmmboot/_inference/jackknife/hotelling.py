"""The null distribution of the jackknife's joint statistic.

Where a few levels carry the terms, Hotelling's distribution on the axes' own degrees of
freedom is far too wide. The working model can be simulated instead.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import fdtrc

from skglmmboot._inference.delta import quadratic
from skglmmboot._inference.jackknife.variance import Expectation
from skglmmboot._solver.algebra.operators import symmetric_root
from skglmmboot._typing import Array

# The test is calibrated at the conventional level, and is approximate at others.
_TEST_SIZE = 0.05
# With this many degrees of freedom for each term, simulation changes next to nothing.
_AMPLE_DOF = 8
# The most levels times terms. The simulation's cost grows with the cube of that.
_MOST_SHIFTS = 1000
# A round value. A larger critical value means that the shifts all but miss a direction.
_SINGULAR = 1e5
# As many draws as fit in _MOST_NUMBERS, within these bounds. The test's size then has a
# Monte Carlo error of 0.001 to 0.003.
_MOST_DRAWS, _LEAST_DRAWS = 40_000, 4000
_MOST_NUMBERS = 2_000_000


def p_value(statistic: float, n_terms: int, dof: float) -> float:
    """Return the upper tail of Hotelling's T², for q terms and ν degrees of freedom.

    T² (ν - q + 1) / (ν q) follows F(q, ν - q + 1).
    """
    denominator = dof - n_terms + 1
    return fdtrc(n_terms, denominator, statistic * denominator / (dof * n_terms))


def matched_dof(model: Expectation, axes: Array, dof: float) -> float:
    """Return the ν for which Hotelling's T² has the simulated upper 5% point.

    It is at most the levels less 1. ``dof`` comes back unchanged if simulation is
    needless or too costly, or if no ν matches.
    """
    n_terms = len(axes)
    n_levels = len(model.by_level)
    is_few = n_terms > 1 and dof < _AMPLE_DOF * n_terms
    if not (is_few and 0 < n_levels * n_terms <= _MOST_SHIFTS):
        return dof
    statistics = _simulate(model, axes[:, : len(model.share)])
    critical = float(np.quantile(statistics, 1.0 - _TEST_SIZE))

    def excess(dof: float) -> float:
        return p_value(critical, n_terms, dof) - _TEST_SIZE

    least, most = n_terms - 0.99, n_levels - 1.0
    if not (critical < _SINGULAR and least < most and excess(least) > 0):
        return dof
    return brentq(excess, least, most) if excess(most) < 0 else most


@np.errstate(divide="ignore", invalid="ignore")
def _simulate(model: Expectation, axes: Array) -> Array:
    """Draw the joint statistic under the null hypothesis, in the working model.

    Along the axes, the estimates are N(0, ``share``). The levels' shifts are normal and
    independent of them, with Cov(d_g) = N_g and Cov(d_g, d_h) = -N_g N_h, for the N_g
    in ``by_level``. A draw's statistic is its sum of t² along its own principal axes.
    """
    n_terms = len(axes)
    images = axes @ model.by_level
    # Sorted, so that the draws do not depend on what the levels are called.
    images = images[np.argsort(np.einsum("gqk,qk->g", images, axes))]
    flat = images.reshape(-1, axes.shape[1])
    levels = np.arange(len(images))
    covariance = -flat @ flat.T
    by_level = covariance.reshape(len(images), n_terms, len(images), n_terms)
    by_level[levels, :, levels] = images @ axes.T

    rng = np.random.RandomState(0)
    n_draws = int(np.clip(_MOST_NUMBERS // len(flat), _LEAST_DRAWS, _MOST_DRAWS))
    share, expected = (axes @ m @ axes.T for m in (model.share, model.expected))
    estimates = rng.standard_normal((n_draws, n_terms)) @ symmetric_root(share)
    shifts = rng.standard_normal((n_draws, len(flat))) @ symmetric_root(covariance)
    shifts = shifts.reshape(n_draws, -1, n_terms)
    variances, vectors = np.linalg.eigh(shifts.swapaxes(1, 2) @ shifts)
    drawn_axes = vectors.swapaxes(1, 2).reshape(-1, n_terms)
    ratios = quadratic(drawn_axes, share) / quadratic(drawn_axes, expected)
    along = (estimates[:, None] @ vectors)[:, 0]
    return (along**2 / np.abs(variances * ratios.reshape(n_draws, -1))).sum(axis=1)
