"""Which copies of the levels each refit holds, and the data that they stand for."""

import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import compress

import numpy as np

from skglmmboot._solver.algebra.operators import Grouping, combine_codes
from skglmmboot._typing import Array

# In a scheme, this stands where a factor's index would, for single rows.
ROWS = -1
# A round bound on the search for a resample that meets min_unique_levels.
_MAX_REDRAWS = 5000


@dataclass(frozen=True)
class Plan:
    """The factors, and the ways to resample them. Its fields are fitted state."""

    rows: Array  # positions in X of the rows of positive weight
    codes: list[Array]  # per factor
    schemes: list[list[int]]  # per bootstrap, the factors that it draws together
    narrowness_correction: bool = False
    min_unique_levels: int = 0

    def grouping(self, factor: int) -> Grouping:
        codes = np.arange(len(self.rows)) if factor == ROWS else self.codes[factor]
        return Grouping(codes.astype(np.intp), int(codes.max()) + 1)


class Scheme(ABC):
    """A sequence of refits, each on some copies of the ``drawn`` groupings' levels."""

    n_refits = sys.maxsize

    def __init__(self, plan: Plan, drawn: list[Grouping]) -> None:
        self.plan = plan
        self.drawn = drawn
        self._all = [plan.grouping(factor) for factor in range(len(plan.codes))]
        # Per factor: whether it is nested in each drawn one.
        self._nested = [[f.parent_in(d) for d in self.drawn] for f in self._all]

    @abstractmethod
    def counts(self, seed: int, start: int, stop: int) -> list[Array]:
        """Return each drawn factor's copies, of shape (levels, refits)."""

    def expand(self, seed: int, index: int) -> tuple[Array, list[Array]]:
        """Return one resample's rows, among those kept, and its factors' labels.

        A row appears as often as the product of its drawn levels' counts. Each copy of
        a drawn level gets a new label, and so do the levels nested in it.
        """
        counts = self.counts(seed, index, index + 1)
        by_row = [c[g.index, 0] for c, g in zip(counts, self.drawn, strict=True)]
        copies = np.prod(by_row, axis=0)
        rows = np.repeat(np.arange(len(copies)), copies)
        serial = np.arange(len(rows)) - (np.cumsum(copies) - copies)[rows]
        copy_numbers = []
        for count in by_row:
            serial, number = np.divmod(serial, count[rows])
            copy_numbers.append(number)
        labels = []
        for grouping, nested in zip(self._all, self._nested, strict=True):
            splits = list(compress(copy_numbers, nested))
            codes = grouping.index[rows]
            labels.append(combine_codes([codes, *splits])[0] if splits else codes)
        return rows, labels


class LeaveOneOut(Scheme):
    """The jackknife's refits: number g has every level once, except level g."""

    def __init__(self, plan: Plan, grouping: Grouping) -> None:
        super().__init__(plan, [grouping])
        self.n_refits = grouping.n_groups

    def counts(self, seed: int, start: int, stop: int) -> list[Array]:
        return [1 - np.eye(self.n_refits, stop - start, -start, dtype=int)]


class Sampler(Scheme):
    """The cluster bootstrap: draws each factor's K levels with replacement.

    It draws K times, or K - 1 with the narrowness correction, which removes the factor
    (K - 1) / K from the bootstrap variance of a mean. Several factors are drawn
    independently, as in Owen's pigeonhole bootstrap.
    """

    def __init__(self, plan: Plan, factors: list[int]) -> None:
        super().__init__(plan, [plan.grouping(factor) for factor in factors])

    def counts(self, seed: int, start: int, stop: int) -> list[Array]:
        key = np.random.SeedSequence(seed).generate_state(2, np.uint64)
        return [
            self._draw_enough(key, slot, start, stop) for slot in range(len(self.drawn))
        ]

    def _draw_enough(self, key: Array, slot: int, start: int, stop: int) -> Array:
        """Draw counts, and redraw resamples that have too few distinct levels."""
        counts = self._draw(key, slot, start, stop, 0)
        least = self.plan.min_unique_levels
        for attempt in range(1, _MAX_REDRAWS):
            short = np.count_nonzero(counts, axis=0) < least
            if not short.any():
                return counts
            counts[:, short] = self._draw(key, slot, start, stop, attempt)[:, short]
        raise ValueError(
            f"min_unique_levels={least} was not met in {_MAX_REDRAWS:,} draws from "
            f"{len(counts)} levels. Lower it: a resample holds about 63% of the levels."
        )

    def _draw(
        self, key: Array, slot: int, start: int, stop: int, attempt: int
    ) -> Array:
        """Return multinomial counts, as (levels, resamples), for one drawn factor."""
        # A counter-based generator gives every resample its own stretch of one
        # stream, and raw bits do not change between NumPy releases.
        n_levels = self.drawn[slot].n_groups
        size = stop - start
        n_draws = n_levels - self.plan.narrowness_correction
        counter_steps = -(-n_draws // 4)
        bits = np.random.Philox(
            counter=[start * counter_steps, 0, slot, attempt], key=key
        )
        raw = bits.random_raw((size, 4 * counter_steps))[:, :n_draws]
        cells = (raw % np.uint64(n_levels)).astype(np.intp) * size
        cells += np.arange(size)[:, None]
        return np.bincount(cells.ravel(), minlength=n_levels * size).reshape(-1, size)
