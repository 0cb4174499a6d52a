"""Adjust a family of intervals and p-values for being looked at together."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtr, ndtr, stdtrit

from skglmmboot._inference.delta import MOST_DOF
from skglmmboot._inference.inference import Inference, Limits
from skglmmboot._input.columns.checks import require
from skglmmboot._limits import require_parameters
from skglmmboot._messages import as_diagnostics, warn_of
from skglmmboot._typing import Array

_POINTS, _REACH = 2000, 1e-3
_DRAWS, _LEAST_DRAWS = 100_000, 4000
_CHUNK_NUMBERS, _MOST_NUMBERS = 2_000_000, 50_000_000


def adjusted(
    inference: Inference,
    limits_at: Callable[[float], Limits],
    root_of: Callable[[Array], Array],
    level: float,
    adjust: str | None,
) -> Limits:
    """Return the family's limits. Members without a p-value do not count.

    ``root_of`` maps some members to rows whose products are their correlations.
    """
    require(
        adjust in (None, "holm", "max-t"), "adjust", 'None, "holm" or "max-t"', adjust
    )
    limits = limits_at(level)
    counted = np.flatnonzero(~np.isnan(limits.p_values))
    if adjust is None or len(counted) < 2:
        return limits
    p_values = limits.p_values.copy()
    if adjust == "holm":
        order = counted[np.argsort(p_values[counted], kind="stable")]
        steps = p_values[order] * np.arange(len(order), 0, -1)
        p_values[order] = np.minimum(np.maximum.accumulate(steps), 1.0)
        return limits._replace(p_values=p_values)
    largest = _largest_normals(root_of(counted))
    if inference.pools_variances:
        dof = min(float(np.median(limits.effective_size[counted])), MOST_DOF)
        own, family = _studentized_tails(largest, dof, len(counted))
        with np.errstate(divide="ignore"):
            p_values = np.exp(np.interp(np.log(p_values), own, family))
        p_values = np.minimum(p_values, len(counted) * limits.p_values)
        each = np.exp(np.interp(np.log1p(-level), family, own))
        return limits_at(1.0 - each)._replace(p_values=p_values)
    size = _independent_tests(largest, level, len(counted))
    warn_of(as_diagnostics(inference.diagnose_level(level ** (1.0 / size))))
    with np.errstate(divide="ignore"):
        p_values = -np.expm1(size * np.log1p(-p_values))
    return limits_at(level ** (1.0 / size))._replace(p_values=p_values)


def correlation_root(size: int, covariance: Callable[[], Array]) -> Array:
    require_parameters(
        size, f'adjust="max-t" for {size:,} quantities', 'Use adjust="holm"'
    )
    matrix = covariance()
    scales = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(matrix / scales / scales[:, None])
    return vectors[:, values > 1e-10] * np.sqrt(values[values > 1e-10])


def _largest_normals(root: Array) -> Array:
    """Draw the largest |z| of normals with the family's correlations."""
    # A large family's maximum varies little, so fewer draws find its quantile.
    n_draws = int(np.clip(_MOST_NUMBERS // len(root), _LEAST_DRAWS, _DRAWS))
    rng, height = (
        np.random.RandomState(0),
        int(np.clip(_CHUNK_NUMBERS // len(root), 1, n_draws)),
    )
    largest = [
        np.abs(rng.standard_normal((height, root.shape[1])) @ root.T).max(axis=1)
        for _ in range(n_draws // height)
    ]
    return np.concatenate(largest)


def _independent_tests(largest: Array, level: float, n_members: int) -> float:
    """Count the independent tests whose largest |z| has this family's critical value.

    Each member keeps its own distribution; only their dependence is taken as normal.
    """
    each = 1.0 - 2.0 * ndtr(-np.quantile(largest, level))
    return float(np.clip(np.log(level) / np.log(max(each, level)), 1.0, n_members))


def _studentized_tails(
    largest: Array, dof: float, n_members: int
) -> tuple[Array, Array]:
    """Return rising log p-values of one t, and of the largest with one denominator.

    That is Tukey's test for all pairs, and Dunnett's against a control.
    """
    own = np.r_[np.geomspace(1e-12, 1e-2, 100), np.linspace(0.011, 0.999, 200)]
    points = np.quantile(largest, (np.arange(_POINTS) + 0.5) / _POINTS)
    ratios = points / stdtrit(dof, own / 2.0)[:, None]
    family = chdtr(dof, dof * ratios**2).mean(axis=1)
    # Beyond the draws' reach, Bonferroni's bound takes over.
    family = np.clip(np.maximum(family, _REACH), own, n_members * own)
    return np.log(np.append(own, 1.0)), np.log(np.append(family, 1.0))
