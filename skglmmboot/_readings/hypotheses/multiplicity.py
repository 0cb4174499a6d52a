"""Adjust a family of intervals and p-values for being looked at together."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from skglmmboot._inference.record import Inference, Limits
from skglmmboot._input.checks import require
from skglmmboot._messages import as_diagnostics, warn_of
from skglmmboot._typing import Array

_DRAWS, _CHUNK_NUMBERS = 100_000, 2_000_000


def adjusted(
    inference: Inference,
    limits_at: Callable[[float], Limits],
    covariance: Callable[[], Array],
    level: float,
    adjust: str | None,
) -> Limits:
    """Return the family's limits. Members without a p-value do not count."""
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
    size = _independent_tests(covariance()[np.ix_(counted, counted)], level)
    warn_of(as_diagnostics(inference.diagnose_level(level ** (1.0 / size))))
    with np.errstate(divide="ignore"):
        p_values = -np.expm1(size * np.log1p(-p_values))
    return limits_at(level ** (1.0 / size))._replace(p_values=p_values)


def _independent_tests(covariance: Array, level: float) -> float:
    """Count the independent tests whose largest |z| has this family's critical value.

    Each member keeps its own distribution; only their dependence is taken as normal.
    """
    scales = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(covariance / scales / scales[:, None])
    root = vectors[:, values > 1e-10] * np.sqrt(values[values > 1e-10])
    rng, height = np.random.RandomState(0), min(_DRAWS, _CHUNK_NUMBERS // len(root))
    largest = [
        np.abs(rng.standard_normal((height, root.shape[1])) @ root.T).max(axis=1)
        for _ in range(_DRAWS // height)
    ]
    each = 1.0 - 2.0 * ndtr(-np.quantile(np.concatenate(largest), level))
    return float(np.clip(np.log(level) / np.log(max(each, level)), 1.0, len(root)))
