"""Slopes through transformers whose exact derivative is noise.

A ``QuantileTransformer`` interpolates between training values, so its derivative at a
row is one over the gap to the next value. That varies without bound, and its mean is
many times too large. The chord across a tenth of the rows replaces it, as in Vasicek's
(1976) m-spacing estimate of a density:

    slope(x) = (f(q(p + 0.05)) - f(q(p - 0.05))) / (q(p + 0.05) - q(p - 0.05))

Here q is the column's quantile function, and p the rank of x.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skglmmboot._input.summaries import QUANTILE_LEVELS, column_quantiles
from skglmmboot._readings.scenarios.scenario import Scenario, Variable
from skglmmboot._typing import Array

# The range is scanned in so many intervals of about equal mass, each of so many cells.
# Round values: a finer scan transforms more rows.
_INTERVALS = 50
_CELLS = 32
# An interval has a kink if its slope changes by this share from one cell to the next. A
# judgement.
_VISIBLE = 0.05
# A hinge or a linear spline has a few kinks, and keeps its exact derivative. With more
# than this, a judgement, chords replace it.
_MOST_KINKS = 8
# Quantiles are 2% of the rows apart, and a chord reaches this many more on each side. A
# longer chord is less noisy, but smooths more.
_REACH = 2
# A jump at a value matters if this many quantiles are equal to it: 5% of the rows at an
# end, which chords leave out, or a quarter of them inside, which chords cross.
_TIES_AT_AN_END = 3
_TIES_INSIDE = 13
# A smooth density seldom changes fiftyfold within a quarter of the rows.
_NEAR_TIE = 0.02


@dataclass(frozen=True)
class Chords:
    """The quantiles between which a rough column's chords are taken."""

    knots: Array  # without the column's ends, which a normal output sends far away
    has_jump: bool

    @classmethod
    def find(cls, scenario: Scenario, variable: Variable) -> Self | None:
        """Choose a column's knots; None if it is smooth enough for its derivative."""
        if not (scenario.analysis.transform and (summary := variable.summary)):
            return None
        quantiles = summary.get("quantiles")
        if quantiles is None:
            quantiles = column_quantiles(scenario.numbers(variable.position))
        quantiles = _with_near_ties_joined(quantiles, summary["low"], summary["high"])
        knots = quantiles[(summary["low"] < quantiles) & (quantiles < summary["high"])]
        if not len(knots) or knots[0] == knots[-1]:
            # Too few rows are known, so spread the knots over their range.
            span = summary["high"] - summary["low"]
            knots = quantiles = summary["low"] + span * QUANTILE_LEVELS
        try:
            is_kinked, is_vertical = _roughness(scenario, variable, np.unique(knots))
        except ValueError:  # a transformer refuses the values tried
            return None
        if not (is_kinked or is_vertical):
            return None
        counts = np.unique(quantiles, return_counts=True)[1]
        n_at_ends = [(quantiles == summary[end]).sum() for end in ("low", "high")]
        # Normal scores send even a few rows that tie at an end far away.
        at_ends = sum(n_at_ends) >= _TIES_AT_AN_END or (
            is_vertical and max(n_at_ends) > 1
        )
        has_jump = bool(at_ends or counts.max() >= _TIES_INSIDE)
        if has_jump and scenario.analysis.columns is None:
            # The summary is of the given rows. If they are few, quantiles tie anyway.
            x = scenario.numbers(variable.position)
            has_jump = len(np.unique(x)) < len(x)
        return cls(knots, has_jump)

    def slopes(self, scenario: Scenario, variable: Variable) -> Array:
        """Return (f(high) - f(low)) / (high - low), as (rows, features).

        The knots low and high lie about 5% of the rows below and above each row's x.
        """
        x = scenario.numbers(variable.position)
        last = len(self.knots) - 1
        below = np.searchsorted(self.knots, x, "left") - 1
        above = np.searchsorted(self.knots, x, "right")
        # Near an end the chord is shorter, so that it stays centred on its row.
        reach = np.clip(np.minimum(below, last - above), 0, _REACH)
        distinct = np.unique(self.knots)
        low = np.minimum(self.knots[np.maximum(below - reach, 0)], distinct[-2])
        high = np.maximum(self.knots[np.minimum(above + reach, last)], distinct[1])
        rise = (
            scenario.at(variable, high).features - scenario.at(variable, low).features
        )
        return rise / (high - low)[:, None] * ~np.isnan(x)[:, None]


def _with_near_ties_joined(quantiles: Array, low: float, high: float) -> Array:
    """Make equal the quantiles that all but tie, as 13.56 and 13.559 do among years.

    A chord between them would be as steep as the exact derivative. A gap is a near tie
    if it is tiny beside the widest gap nearby, both below it and above it.
    """
    values = np.r_[low, quantiles, high]
    gaps = np.diff(values)
    padded = np.pad(gaps, _TIES_INSIDE, constant_values=np.inf)
    widest = sliding_window_view(padded, _TIES_INSIDE).max(axis=1)
    nearby = np.minimum(widest[: len(gaps)], widest[-len(gaps) :])
    cluster = np.r_[0, np.cumsum(gaps > _NEAR_TIE * nearby)]
    joined = values[np.searchsorted(cluster, cluster)]
    return np.where(cluster == cluster[-1], high, joined)[1:-1]


def _roughness(
    scenario: Scenario, variable: Variable, knots: Array
) -> tuple[bool, bool]:
    """Tell whether a sloped feature has many kinks, and whether its ends are vertical.

    On a fine grid a smooth function's fourth differences are far smaller than its
    second ones. At a kink they are larger. Flat steps, as of bins, do not count.
    """
    assert variable.summary
    places = np.linspace(0, len(knots) - 1, _INTERVALS + 1)
    borders = np.interp(places, np.arange(len(knots)), knots)
    grid = np.linspace(borders[:-1], borders[1:], _CELLS + 1, axis=1)
    rows = scenario.spread(_INTERVALS).take(
        np.repeat(np.arange(_INTERVALS), _CELLS + 1)
    )
    features = rows.at(variable, grid.ravel()).features.reshape(*grid.shape, -1)
    first, second, fourth = (np.abs(np.diff(features, n, axis=1)) for n in (1, 2, 4))
    slope = np.median(first, axis=1)
    bend = second.max(axis=1)
    is_sloped = slope > 1e-9 * np.abs(features).max(axis=(0, 1))
    has_kink = is_sloped & (bend > _VISIBLE * slope) & (fourth.max(axis=1) > 0.5 * bend)
    is_kinked = has_kink.sum(axis=0).max(initial=0) > _MOST_KINKS
    # Normal scores have vertical ends, however few quantiles they interpolate.
    low, high = variable.summary["low"], variable.summary["high"]
    ends = low + (high - low) * np.array([0.0, 1e-5, 1.0 - 1e-5, 1.0])
    ends[-1] = high
    at_ends = scenario.take(np.zeros(4, dtype=int)).at(variable, ends).features
    rises = np.abs(at_ends[1::2] - at_ends[::2]).min(axis=0)
    is_vertical = is_sloped.all(axis=0) & (rises > 0.01 * np.ptp(features, axis=(0, 1)))
    return bool(is_kinked), bool(is_vertical.any())
