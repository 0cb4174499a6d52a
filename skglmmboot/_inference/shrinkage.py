"""The covariance under which single levels get their intervals.

Plugging in the estimate of Σ treats the shrinkage as known. Where the levels are few or
alike, that estimate is often near 0, and so would be the width of their intervals.
"""

import numpy as np
from scipy.special import chdtr, chdtri

from skglmmboot._solver.algebra.operators import symmetric_root
from skglmmboot._typing import Array


def morris_covariance(
    covariance: Array, information: Array, uniforms: Array | None = None
) -> Array:
    """Return the Σ that gives the posterior mean of the shrinkage (Morris 1983).

    Take n equal levels with sampling variance v, and the estimate T = s² + v of their
    total variance τ. Under a flat prior on σ², n T / τ is χ² on d = n - 3 degrees of
    freedom, cut off at c = n T / v, where σ² is 0. So the shrinkage v / τ has the
    posterior mean v / T', with

        T' = T (n / d) P(χ²_d < c) / P(χ²_(d+2) < c),

    and T' - T is added to s². Unequal levels have precisions a = 1 / (s² + v), and get
    T = Σ a / Σ a² and Kish's n = (Σ a)² / Σ a². With slopes, the formula is applied
    along the principal axes of Σ, in coordinates where the mean precision is I.

    ``information`` is each level's 1 / v, as (levels, width, width). With ``uniforms``,
    as (draws, 1), each T' is instead a posterior draw of τ, by inversion.
    """
    identity = np.eye(len(covariance))
    precisions = np.linalg.solve(identity + information @ covariance, information)
    to_white = symmetric_root(precisions.mean(axis=0))
    from_white = np.linalg.pinv(to_white, rcond=1e-6, hermitian=True)
    a = np.einsum("gij,ji->g", precisions, from_white @ from_white) / len(identity)
    if not a.sum() > 0:
        return covariance
    total = a.sum() / (a @ a)
    n = total * a.sum()
    dof = max(n - 3.0, 1.0)
    variances, axes = np.linalg.eigh(to_white @ covariance @ to_white)
    cut = n * total / np.maximum(total - variances, 1e-12)
    if uniforms is None:
        chi_squared = dof * chdtr(dof + 2.0, cut) / chdtr(dof, cut)
    else:
        chi_squared = chdtri(dof, 1.0 - uniforms * chdtr(dof, cut))
    added = total * (n / chi_squared - 1.0)
    axes = from_white @ axes
    return covariance + (axes * added[..., None, :]) @ axes.T
