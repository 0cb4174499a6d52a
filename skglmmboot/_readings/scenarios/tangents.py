"""The features' derivatives in a raw column, by adaptive finite differences."""

import numpy as np

from skglmmboot._readings.scenarios.scenario import Scenario, Variable
from skglmmboot._typing import Array

# The first step, as a share of the column's spread. A longer one has more truncation
# error, and a shorter one more rounding error.
_FIRST_STEP = 3e-4
# The step shrinks by this factor in each round.
_SHRINK = 0.1
# Only a safeguard: a row stops earlier, once its step nears the rounding of x.
_MOST_ROUNDS = 30
# Two chords whose slopes differ by this share are on a smooth stretch, and the step
# stops shrinking. A lower value costs more rounds.
_SMOOTH = 3e-3
# Slopes within this share nearly agree; a judgement.
_NEARLY = 0.05
# A chord this many times steeper than another has crossed a jump; a round value.
_JUMP = 100.0
# Two distances from a jump, as shares of the column's spread. The slope beside it is
# finite if it is nearly the same at both.
_BESIDE = (1e-4, 1e-5)


def tangent(scenario: Scenario, variable: Variable) -> Array:
    """Differentiate the features, as (rows, features), in a continuous column.

    A row on the edge of a jump gets the slope beside it, and an infinite one NaN.
    """
    if variable.summary is None:
        unit = np.arange(scenario.features.shape[1]) == variable.position
        return np.broadcast_to(unit.astype(float), scenario.features.shape)
    x = scenario.numbers(variable.position)
    summary = variable.summary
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
    """Return finite-difference slopes, (rows, features), and which rows' diverge.

    Each row's step shrinks until the slopes d_a and d_b of its two chords agree, by

        gap = Σ_j |β_j| |d_aj - d_bj| / Σ_j |β_j| max(|d_aj|, |d_bj|).

    A step's slope is kept if it lowers the best gap by a tenth. A row diverges if its
    chords never nearly agree and its slope grows as the step shrinks, as at a jump.
    """
    assert variable.summary
    scale = variable.summary["scale"]
    at_x = scenario.at(variable, x).features
    # Each feature counts by its coefficient; one with only a random slope has none.
    coef = np.abs(scenario.analysis.model.coef)
    weights = np.r_[coef, np.ones(at_x.shape[1] - len(coef))]
    step = _FIRST_STEP * np.maximum(scale, np.abs(x - variable.summary["low"]))
    step = np.maximum(step, 1e-9 * np.abs(x))
    least_step = np.where(x == 0, 1e-15 * scale, 1e-10 * np.abs(x))
    best = np.zeros(at_x.shape)
    best_gap = np.full(len(x), np.inf)
    is_active = np.isfinite(x)
    was_sloped = np.zeros(len(x), dtype=bool)
    first_size, last_size = np.zeros((2, len(x)))
    for index in range(_MOST_ROUNDS):
        slopes, first, second = _difference(scenario, variable, x, step, at_x)
        steepest = np.maximum(np.abs(first), np.abs(second)) @ weights
        gap = np.abs(first - second) @ weights / np.maximum(steepest, 1e-300)
        last_size[is_active] = (np.abs(slopes) @ weights)[is_active]
        first_size = first_size if index else last_size.copy()
        # A slope that vanishes as the step shrinks was lost to rounding.
        is_active &= ~(was_sloped & (steepest == 0))
        # Once the chords nearly agree, a worse step has reached the rounding noise.
        is_active &= ~((best_gap < _NEARLY) & (gap > best_gap))
        is_better = is_active & (gap < 0.9 * best_gap)
        best[is_better], best_gap[is_better] = slopes[is_better], gap[is_better]
        was_sloped |= np.minimum(np.abs(first), np.abs(second)) @ weights > 0
        step = step * _SHRINK
        is_active &= (best_gap > _SMOOTH) & (step > least_step)
        if not is_active.any():
            break
    return best, (best_gap > _NEARLY) & (last_size > _JUMP * first_size)


def _difference(
    scenario: Scenario, variable: Variable, x: Array, step: Array, at_x: Array
) -> tuple[Array, Array, Array]:
    """Return the three-point finite difference at x, and the slopes of its two chords.

    With steps a and b, and chords d_a = (f(x + a) - f(x)) / a and d_b likewise,

        f'(x) ≈ (b d_a - a d_b) / (b - a).

    That is the central difference if b = -a. Near the ends of the training range it is
    one-sided, with b = 2a, since stepping outside could meet a kink or an error. If one
    chord crosses a jump, the other is used alone. All three are (rows, features).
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
