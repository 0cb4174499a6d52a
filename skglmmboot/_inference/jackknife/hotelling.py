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

_SIZE = 0.05
# With this many degrees of freedom for each term, simulation changes next to nothing.
_AMPLE_DOF = 8
_MOST_SHIFTS = 1000
# A larger critical value means that the shifts all but miss some direction.
_SINGULAR = 1e5
_DRAWS, _LEAST_DRAWS, _MOST_NUMBERS = 40_000, 4000, 2_000_000


def p_value(statistic: float, n_terms: int, dof: float) -> float:
    left = dof - n_terms + 1
    return fdtrc(n_terms, left, statistic * left / (dof * n_terms))


def matched_dof(model: Expectation, axes: Array, dof: float) -> float:
    """Return the degrees of freedom that give the simulated 5% point, or ``dof``."""
    n_terms, n_levels = len(axes), len(model.by_level)
    is_few = n_terms > 1 and dof < _AMPLE_DOF * n_terms
    if not (is_few and 0 < n_levels * n_terms <= _MOST_SHIFTS):
        return dof
    statistics = _simulate(model, axes[:, : len(model.share)])
    critical = float(np.quantile(statistics, 1.0 - _SIZE))

    def excess(dof: float) -> float:
        return p_value(critical, n_terms, dof) - _SIZE

    least, most = n_terms - 0.99, n_levels - 1.0
    if not (critical < _SINGULAR and least < most and excess(least) > 0):
        return dof
    return brentq(excess, least, most) if excess(most) < 0 else most


@np.errstate(divide="ignore", invalid="ignore")
def _simulate(model: Expectation, axes: Array) -> Array:
    """Draw the estimates and the levels' shifts along the axes; give the statistics."""
    n_terms, images = len(axes), axes @ model.by_level
    # Sorted, so that the draws do not depend on what the levels are called.
    images = images[np.argsort(np.einsum("gqk,qk->g", images, axes))]
    flat, levels = images.reshape(-1, axes.shape[1]), np.arange(len(images))
    covariance = -flat @ flat.T
    by_level = covariance.reshape(len(images), n_terms, len(images), n_terms)
    by_level[levels, :, levels] = images @ axes.T

    rng = np.random.RandomState(0)
    size = int(np.clip(_MOST_NUMBERS // len(flat), _LEAST_DRAWS, _DRAWS))
    share, expected = (axes @ m @ axes.T for m in (model.share, model.expected))
    estimates = rng.standard_normal((size, n_terms)) @ symmetric_root(share)
    shifts = rng.standard_normal((size, len(flat))) @ symmetric_root(covariance)
    shifts = shifts.reshape(size, -1, n_terms)
    variances, vectors = np.linalg.eigh(shifts.swapaxes(1, 2) @ shifts)
    drawn_axes = vectors.swapaxes(1, 2).reshape(-1, n_terms)
    ratios = quadratic(drawn_axes, share) / quadratic(drawn_axes, expected)
    along = (estimates[:, None] @ vectors)[:, 0]
    return (along**2 / np.abs(variances * ratios.reshape(size, -1))).sum(axis=1)
