"""Find jumps of the features along a continuous column, which no slope describes."""

import numpy as np

from skglmmboot._readings.scenarios.scenario import Scenario, Variable
from skglmmboot._typing import Array

# The scan's intervals, the rows scanned, and the intervals then bisected. Round values:
# higher ones miss fewer jumps, and transform more rows.
_INTERVALS = 512
_ROWS = 6
_MOST_SUSPECTS = 16
# A change that survives this many halvings, to 1/65,536 of an interval, is a jump.
_LEAST_HALVINGS = 16
# A safeguard, for changes that neither fade nor settle.
_MOST_HALVINGS = 100
# An interval is suspect if a feature's change in it departs this many times as far from
# its neighbours' as theirs does from the next. A judgement: a lower value only adds
# suspects, which bisection then checks.
_SPIKE = 3.0
# A jump of less than this share of a feature's range is ignored; a round value.
_VISIBLE = 1e-3
# Values of the column, and the scaled features there.
_End = tuple[Array, Array]


def has_steps(scenario: Scenario, variable: Variable) -> bool:
    """Tell whether any feature is discontinuous in a column, over its training range.

    This is a heuristic. It scans a grid in a few rows for spikes in the features'
    second differences, and then bisects the most suspect intervals.
    """
    if variable.summary is None:
        return False
    grid = np.linspace(
        variable.summary["low"], variable.summary["high"], _INTERVALS + 1
    )
    rows = np.unique(np.linspace(0, scenario.table.n_rows - 1, _ROWS, dtype=int))
    scanned = scenario.take(np.repeat(rows, len(grid))).at(
        variable, np.tile(grid, len(rows))
    )
    features = scanned.features.reshape(len(rows), len(grid), -1)
    ranges = np.ptp(features, axis=(0, 1))
    scales = np.where(ranges > 0, ranges, np.inf)
    changes = np.pad(
        np.diff(features, axis=1) / scales, ((0, 0), (2, 2), (0, 0)), "reflect"
    )
    gaps = np.abs(np.diff(changes, axis=1))
    spike = np.maximum(gaps[:, 1:-2], gaps[:, 2:-1])
    background = np.minimum(gaps[:, :-3], gaps[:, 3:])
    scores = np.where(
        spike > _SPIKE * background, np.minimum(spike, np.abs(changes[:, 2:-2])), 0.0
    ).max(axis=2, initial=0.0)
    worst = np.argsort(-scores, axis=None)[:_MOST_SUSPECTS]
    row, interval = np.unravel_index(worst[scores.flat[worst] > _VISIBLE], scores.shape)
    if not len(row):
        return False
    ends = [(grid[j], features[row, j] / scales) for j in (interval, interval + 1)]
    return _keeps_a_gap(scenario.take(rows[row]), variable, scales, *ends)


def _keeps_a_gap(
    suspects: Scenario, variable: Variable, scales: Array, lower: _End, upper: _End
) -> bool:
    """Bisect each interval towards its larger change, and tell whether any persists.

    The change of a continuous feature tends to 0, and a jump's does not. The search
    ends early at a change that a halving leaves within 0.1% of what it was, once the
    interval is so short that only a jump would plausibly do that.
    """
    (low, at_low), (high, at_high) = lower, upper
    gaps = np.abs(at_high - at_low).max(axis=1)
    for count in range(_MOST_HALVINGS):
        middle = 0.5 * (low + high)
        at_middle = suspects.at(variable, middle).features / scales
        below, above = (
            np.abs(at_middle - end).max(axis=1) for end in (at_low, at_high)
        )
        earlier = gaps
        gaps = np.maximum(below, above)
        is_below = below > above
        is_steady = (gaps > _VISIBLE) & (gaps > 0.999 * earlier)
        if (gaps <= _VISIBLE).all() or (count >= _LEAST_HALVINGS and is_steady.any()):
            break
        low, high = np.where(is_below, low, middle), np.where(is_below, middle, high)
        at_low = np.where(is_below[:, None], at_low, at_middle)
        at_high = np.where(is_below[:, None], at_middle, at_high)
    return bool((gaps > _VISIBLE).any())
