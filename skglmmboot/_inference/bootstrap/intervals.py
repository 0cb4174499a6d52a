"""Intervals and p-values, as pure functions of the draws.

Draws have shape (resamples, quantities), with NaN for a lost one. The resamples of
several schemes alternate; the result is then the envelope of the schemes' own.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from skglmmboot._inference.inference import Limits
from skglmmboot._typing import Array

Ends = Callable[[Array, float], Array]


def quantiles(draws: Array, confidence_level: float) -> Array:
    """Return the two Hyndman-Fan type 6 quantiles of each column's finite draws.

    Of R draws, the p quantile is order statistic p (R + 1), interpolated linearly and
    kept between the extremes. The result is (quantities, 2).
    """
    tail = 0.5 * (1.0 - confidence_level)
    # NumPy's nanquantile loops over the columns, and there may be one per row of X.
    ordered = np.sort(np.where(np.isfinite(draws), draws, np.nan).T, axis=1)
    n_valid = np.isfinite(ordered).sum(axis=1, keepdims=True)
    last = np.maximum(n_valid - 1, 0)
    position = np.clip(np.array([tail, 1.0 - tail]) * (n_valid + 1) - 1, 0, last)
    index = position.astype(np.intp)
    below = np.take_along_axis(ordered, index, axis=1)
    above = np.take_along_axis(ordered, np.minimum(index + 1, last), axis=1)
    return below + (position - index) * (above - below)


def normal_quantiles(draws: Array, confidence_level: float) -> Array:
    """Return the quantiles of a normal with each column's mean and SD."""
    finite = np.ma.masked_invalid(draws)
    margin = ndtri(0.5 + 0.5 * confidence_level) * finite.std(axis=0)
    ends = finite.mean(axis=0) - margin, finite.mean(axis=0) + margin
    return np.ma.column_stack(ends).filled(np.nan)


def _p_values(draws: Array, observed: Array | float) -> tuple[Array, Array]:
    """Return equal-tailed Monte Carlo p-values, and the number R of valid draws.

    p = min(1, 2 (min(#{draw ≤ observed}, #{draw ≥ observed}) + 1) / (R + 1))
    """
    valid = np.isfinite(draws)
    n_valid = valid.sum(axis=0)
    below = (valid & (draws <= observed)).sum(axis=0)
    above = (valid & (draws >= observed)).sum(axis=0)
    p_values = np.minimum(1.0, 2.0 * (np.minimum(below, above) + 1) / (n_valid + 1))
    return np.where((n_valid > 0) & ~np.isnan(observed), p_values, np.nan), n_valid


def percentile(
    draws: Array,
    confidence_level: float,
    n_schemes: int,
    ends: Ends = quantiles,
    null: float = 0.0,
) -> Limits:
    """Return Efron's percentile intervals, and the p-values that invert them."""
    by_scheme = (draws[scheme::n_schemes] for scheme in range(n_schemes))
    return _envelope(
        [Limits(ends(d, confidence_level), *_p_values(d, null)) for d in by_scheme]
    )


def pivotal(
    estimates: Array,
    errors: Array,
    pivots: Array,
    confidence_level: float,
    ends: Ends = quantiles,
) -> Limits:
    """Return bootstrap-t intervals, or basic ones if the errors are 1.

    ``pivots`` are draws of (estimate - truth) / error. With their quantiles q and
    a = (1 - confidence_level) / 2, the interval is

        (estimate - q(1 - a) error,  estimate - q(a) error).

    The p-value compares estimate / error with them. ``errors`` has a row per scheme.
    """
    results = []
    for scheme, error in enumerate(errors):
        draws = pivots[scheme :: len(errors)]
        margins = ends(draws, confidence_level)[:, ::-1] * error[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            p_values, n_valid = _p_values(draws, estimates / error)
        results.append(Limits(estimates[:, None] - margins, p_values, n_valid))
    return _envelope(results)


def _envelope(results: list[Limits]) -> Limits:
    """Return the schemes' outermost ends, largest p-value and fewest valid draws."""
    intervals, p_values, n_valid = (np.array(a) for a in zip(*results, strict=True))
    ends = [intervals[:, :, 0].min(axis=0), intervals[:, :, 1].max(axis=0)]
    return Limits(np.column_stack(ends), p_values.max(axis=0), n_valid.min(axis=0))


def resamples_needed(confidence_level: float) -> int:
    """Return the fewest draws whose extremes reach the interval's quantiles.

    That is the least R with (R + 1) (1 - confidence_level) / 2 ≥ 1: 39 at 95%.
    """
    return int(np.ceil(2.0 / (1.0 - confidence_level) - 1.0 - 1e-9))
