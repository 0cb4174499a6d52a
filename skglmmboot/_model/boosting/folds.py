"""A division of the rows into folds, and what its held-out rows say of a change."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skglmmboot._typing import Array

# Of many rows a round draws half, within these limits; the folds' mean sees nearly all.
_LEAST_ROWS, _MOST_ROWS = 5000, 100_000
# Folds share their training rows, which the errors of few units do not show.
_FEW_UNITS = 10


class Targets(NamedTuple):
    """One fold's training rows, with their working residuals and those's weights."""

    rows: Array
    residuals: Array
    weights: Array


@dataclass(frozen=True)
class Folds:
    y: Array
    weights: Array
    order: Array  # of the rows, whatever order they were given in
    units: Array  # each row's; a unit lies within a fold, and errs on its own
    of_row: Array

    @classmethod
    def dealt(
        cls,
        y: Array,
        weights: Array,
        order: Array,
        units: Array,
        n_folds: int,
        rng: np.random.Generator,
    ) -> Self:
        """Deal the units at random, largest first so that the folds are even."""
        ranked = units[order]
        _, firsts, sizes = np.unique(ranked, return_index=True, return_counts=True)
        chance = rng.random(len(order))[firsts]
        places = np.argsort(np.lexsort([chance, -sizes]))
        return cls(y, weights, order, units, (places % n_folds)[units])

    @property
    def n_folds(self) -> int:
        return int(self.of_row.max()) + 1

    def held_out(self, by_fold: Array) -> Array:
        """Take from (rows, folds) each row's value in the fold that never saw it."""
        return by_fold[np.arange(len(by_fold)), self.of_row]

    def loss(self, mean: Array) -> float:
        return float(self.weights @ (self.y - mean) ** 2)

    def step(self, mean: Array, other: Array) -> tuple[float, float]:
        """Return the best share of the way to other means, and its standard error."""
        change = other - mean
        if not (size := self.weights @ change**2) > 1e-16 * self.loss(mean):
            return 0.0, np.inf
        best = self.weights @ (change * (self.y - mean)) / size
        scores = self.weights * change * (self.y - mean - best * change)
        # The jackknife's, since one far unit may hold most of the change.
        rest = size - np.bincount(self.units, self.weights * change**2)
        moves = np.bincount(self.units, scores) / np.maximum(rest, 1e-12 * size)
        return float(best), float(np.linalg.norm(moves)) * (1 + _FEW_UNITS / len(moves))

    def targets(
        self, mean: Array, slope: Array, rng: np.random.Generator
    ) -> list[Targets]:
        """Linearise each fold's means, given their derivatives in the logits."""
        found = []
        for fold in range(self.n_folds):
            rows = self.order[self.of_row[self.order] != fold]
            wanted = np.clip(len(rows) / 2, _LEAST_ROWS, _MOST_ROWS)
            if len(rows) > wanted:
                rows = rows[rng.random(len(rows)) < wanted / len(rows)]
            own, by = mean[rows, fold], slope[rows, fold]
            # An outcome that was thought impossible must not become infinitely far.
            by = np.maximum(by, 0.02 * np.abs(self.y[rows] - own) + 1e-100)
            weights = self.weights[rows] * by**2 / np.maximum(own * (1.0 - own), by)
            found.append(
                Targets(rows, (self.y[rows] - own) / by, weights / weights.mean())
            )
        return found
