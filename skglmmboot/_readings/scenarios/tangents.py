"""The features' derivatives in a raw column, by differences that suit each row."""

import numpy as np

from skglmmboot._readings.scenarios.scenario import Scenario, Variable
from skglmmboot._typing import Array

# The first step, as a share of the column's spread, and how it shrinks if need be.
_FIRST_STEP, _SHRINK, _MOST_ROUNDS = 3e-4, 0.1, 30
# Slopes on two neighbouring steps that differ by this share are on a smooth stretch.
_SMOOTH, _NEARLY = 3e-3, 0.05
# One of them this much steeper than the other has crossed a jump.
_JUMP = 100.0
# Two distances from a jump, as shares of the column's spread.
_BESIDE = (1e-4, 1e-5)


def tangent(scenario: Scenario, variable: Variable) -> Array:
    """Differentiate the features, as (rows, features), in a continuous column.

    A row on the edge of a jump gets the slope beside it, and an infinite one NaN.
    """
    if variable.summary is None:
        unit = np.arange(scenario.features.shape[1]) == variable.position
        return np.broadcast_to(unit.astype(float), scenario.features.shape)
    x, summary = scenario.numbers(variable.position), variable.summary
    slopes, diverges = _refined(scenario, variable, x)
    if len(rows := np.flatnonzero(diverges)):
        inward = np.where(x[rows] < summary["high"], 1.0, -1.0) * summary["scale"]
        near, nearer = (
            _refined(scenario.take(rows), variable, x[rows] + share * inward)[0]
            for share in _BESIDE
        )
        sizes = np.abs(near).max(axis=1, keepdims=True)
        is_steady = (
            np.abs(near - nearer) <= _NEARLY * sizes + 1e-3 / summary["scale"]
        ).all(axis=1)
        slopes[rows] = np.where(is_steady[:, None], nearer, np.nan)
    return slopes


def _refined(scenario: Scenario, variable: Variable, x: Array) -> tuple[Array, Array]:
    """Shrink each row's step until its chords agree; tell where they diverge."""
    assert variable.summary
    scale = variable.summary["scale"]
    at_x = scenario.at(variable, x).features
    # Each feature counts by its coefficient; one with only a random slope has none.
    coef = np.abs(scenario.analysis.model.coef)
    sizes = np.r_[coef, np.ones(at_x.shape[1] - len(coef))]
    step = _FIRST_STEP * np.maximum(scale, np.abs(x - variable.summary["low"]))
    step = np.maximum(step, 1e-9 * np.abs(x))
    least = np.where(x == 0, 1e-15 * scale, 1e-10 * np.abs(x))
    best, best_gap = np.zeros(at_x.shape), np.full(len(x), np.inf)
    is_open, was_sloped = np.isfinite(x), np.zeros(len(x), dtype=bool)
    first_size, last_size = np.zeros((2, len(x)))
    for index in range(_MOST_ROUNDS):
        slopes, first, second = _difference(scenario, variable, x, step, at_x)
        steepest = np.maximum(np.abs(first), np.abs(second)) @ sizes
        gap = np.abs(first - second) @ sizes / np.maximum(steepest, 1e-300)
        last_size[is_open] = (np.abs(slopes) @ sizes)[is_open]
        first_size = first_size if index else last_size.copy()
        # A slope that vanishes as the step shrinks was lost to rounding.
        is_open &= ~(was_sloped & (steepest == 0))
        # Once the chords nearly agree, a worse step has reached the rounding noise.
        is_open &= ~((best_gap < _NEARLY) & (gap > best_gap))
        is_better = is_open & (gap < 0.9 * best_gap)
        best[is_better], best_gap[is_better] = slopes[is_better], gap[is_better]
        was_sloped |= np.minimum(np.abs(first), np.abs(second)) @ sizes > 0
        step = step * _SHRINK
        is_open &= (best_gap > _SMOOTH) & (step > least)
        if not is_open.any():
            break
    return best, (best_gap > _NEARLY) & (last_size > _JUMP * first_size)


def _difference(
    scenario: Scenario, variable: Variable, x: Array, step: Array, at_x: Array
) -> tuple[Array, Array, Array]:
    """Return the slope of a parabola through x and two more points, and each chord's.

    Near the ends of the training range both points lie inward, since stepping outside
    could meet a kink or an error.
    """
    assert variable.summary
    low, high = variable.summary["low"], variable.summary["high"]
    has_room_below = (x - step >= low) | (x < low)
    has_room_above = (x + step <= high) | (x > high)
    first = np.where(has_room_above | ~has_room_below, step, -step)
    second = np.where(has_room_below & has_room_above, -step, 2.0 * first)
    (a, to_a), (b, to_b) = (
        ((x + move - x)[:, None], scenario.at(variable, x + move).features - at_x)
        for move in (first, second)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        to_a, to_b = np.nan_to_num(to_a / a), np.nan_to_num(to_b / b)
        slopes = np.nan_to_num((b * to_a - a * to_b) / (b - a))
    slopes = np.where(np.abs(to_a) > _JUMP * np.abs(to_b), to_b, slopes)
    return np.where(np.abs(to_b) > _JUMP * np.abs(to_a), to_a, slopes), to_a, to_b
