"""What y and the weights are, decided once per fit."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from skglmmboot._typing import Array

# Unweighted y in steps of one over at most this many is taken for counts. Finer steps
# are better described as continuous; where they begin is a judgement.
_MOST_STEPS = 30
# An arbitrary float is within 1e-15 of a ratio with at most this denominator about once
# in 100,000 times. So chance cannot make all the values examined, up to 50, ratios.
_MOST_TRIALS = 100_000
_N_EXAMINED = 50
# With fewer rows per level, nine levels in ten or more are single rows.
_ROW_EFFECT_SIZE = 1.1


@dataclass(frozen=True)
class OutcomeKind:
    y: Array  # as proportions
    weights: Array  # the trials times ``sample_weight``
    has_trials: bool  # whether the user called any of them trials
    repeats: Array | None  # ``sample_weight``, if there are trials beside it
    n_levels: list[int]  # per random factor

    @cached_property
    def is_bernoulli(self) -> bool:
        """Whether y is 0 or 1 with no trials, so that any weights repeat rows."""
        return not (self.has_trials or (self.y * (1.0 - self.y)).any())

    @cached_property
    def has_whole_weights(self) -> bool:
        return _is_whole(self.weights, 1e-6)

    @cached_property
    def copies(self) -> Array:
        """How many identical rows each row stands for: its frequency weight."""
        if self.repeats is not None:
            return np.maximum(self.repeats, 1.0)
        is_table = self.is_bernoulli and self.has_whole_weights
        return self.weights if is_table else np.ones(len(self.y))

    @cached_property
    def has_even_weights(self) -> bool:
        return bool(self.weights.min() == self.weights.max())

    @cached_property
    def holds_counts(self) -> bool:
        """Whether the weights are trials, and y their shares, perhaps rounded."""
        y, weights = self.y, self.weights
        if weights.max() < 2:
            return False
        if self.has_trials:
            return True
        if not self.has_whole_weights:
            return False
        # If y was rounded to 2 to 5 decimals, allow half a unit of the last one.
        units = (unit for unit in (1e-2, 1e-3, 1e-4, 1e-5) if _is_whole(y / unit, 1e-6))
        return _is_whole(y * weights, 0.501 * next(units, 1e-6) * weights)

    @cached_property
    def lacks_trials(self) -> bool:
        """Whether y is made of ratios of whole numbers, with no trials given."""
        values = np.unique(self.y)
        examined = values[:: 1 + len(values) // _N_EXAMINED].tolist()
        return not self.holds_counts and all(
            abs(Fraction(value).limit_denominator(_MOST_TRIALS) - value) < 1e-15
            for value in examined
        )

    @cached_property
    def trials_per_weight(self) -> float:
        """The trials in one unit of weight, if y counts successes; or else 0."""
        trials = self.weights if self.repeats is None else self.weights / self.repeats
        if _is_whole(trials, 1e-9) and (self.has_trials or self.holds_counts):
            return 1.0
        if not self.has_even_weights:
            return 0.0
        return _common_denominator(self.y) / float(self.weights[0])

    def is_row_effect(self, n_levels: int) -> bool:
        """Tell whether a factor has about one row per level."""
        return _ROW_EFFECT_SIZE * n_levels > self.copies.sum()

    @property
    def has_row_effects(self) -> bool:
        """Whether an observation-level random effect takes the dispersion's place."""
        return any(map(self.is_row_effect, self.n_levels))


def _is_whole(values: Array, tolerance: Array | float) -> bool:
    return bool((np.abs(values - np.rint(values)) <= tolerance).all())


def _common_denominator(y: Array) -> int:
    """Return the fewest trials of which each y is a share, or 0."""
    trials = np.arange(1, _MOST_STEPS + 1)
    # A few rows first, since they rule out continuous y at once.
    for values in (y[:32], None):
        counts = trials[:, None] * (np.unique(y) if values is None else values)
        trials = trials[(np.abs(counts - np.rint(counts)) < 1e-5).all(axis=1)]
        if not len(trials):
            return 0
    return int(trials[0])
