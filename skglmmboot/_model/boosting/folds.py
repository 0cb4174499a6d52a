"""Cross-validation folds: their working residuals, and a held-out line search."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skglmmboot._typing import Array

# A round subsamples half of a fold's rows, within these limits, as in stochastic
# gradient boosting. Round values: the first spares small data, the second bounds time.
_LEAST_ROWS = 5000
_MOST_ROWS = 100_000
# A step's standard error is multiplied by 1 + this / units. A heuristic: the jackknife
# ignores that folds share training rows, which matters most with few units.
_FEW_UNITS = 10


class Targets(NamedTuple):
    """One fold's training rows, with their working residuals and working weights."""

    rows: Array
    residuals: Array
    weights: Array


@dataclass(frozen=True)
class Folds:
    """A division of the rows into folds. Every field is (rows,)."""

    y: Array
    weights: Array
    order: Array  # sorts the rows by content, so that their given order is irrelevant
    units: Array  # each row's independent unit (a row or a level), within one fold
    of_row: Array  # the fold that holds each row out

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
        """Return the least-squares step from ``mean`` to ``other``, and its error.

        With d = other - mean, the step is t = Σ w d (y - mean) / Σ w d². Its standard
        error is the delete-one-unit jackknife's, since one unit may hold most of d.
        """
        change = other - mean
        size = self.weights @ change**2
        if not size > 1e-16 * self.loss(mean):
            return 0.0, np.inf
        best = self.weights @ (change * (self.y - mean)) / size
        scores = self.weights * change * (self.y - mean - best * change)
        rest = size - np.bincount(self.units, self.weights * change**2)
        moves = np.bincount(self.units, scores) / np.maximum(rest, 1e-12 * size)
        return float(best), float(np.linalg.norm(moves)) * (1 + _FEW_UNITS / len(moves))

    def targets(
        self, mean: Array, slope: Array, rng: np.random.Generator
    ) -> list[Targets]:
        """Return each fold's working residuals and weights, as in IRLS.

        ``mean`` is μ and ``slope`` is μ', its derivative in the logit; both are
        (rows, folds). The residual is (y - μ) / μ', and the weight is proportional to
        w μ'² / max(μ (1 - μ), μ').
        """
        by_fold = []
        for fold in range(self.n_folds):
            rows = self.order[self.of_row[self.order] != fold]
            wanted = np.clip(len(rows) / 2, _LEAST_ROWS, _MOST_ROWS)
            if len(rows) > wanted:
                rows = rows[rng.random(len(rows)) < wanted / len(rows)]
            mu = mean[rows, fold]
            derivative = slope[rows, fold]
            # Cap the working residual at 50 logits, for outcomes thought impossible.
            derivative = np.maximum(
                derivative, 0.02 * np.abs(self.y[rows] - mu) + 1e-100
            )
            variance = np.maximum(mu * (1.0 - mu), derivative)
            weights = self.weights[rows] * derivative**2 / variance
            residuals = (self.y[rows] - mu) / derivative
            by_fold.append(Targets(rows, residuals, weights / weights.mean()))
        return by_fold
