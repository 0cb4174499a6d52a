"""The training rows' likelihood of the levels' effects, kept without the rows.

A level of a finest factor keeps the first two moments of its rows' slopes and their
typical mean. A few pseudo-rows with those have the same first two derivatives at the
modes, and about the same third; exactly the same likelihood if the rows' means agree.
Each coarser factor shares the rows of one factor that is nested in it. Factors that are
crossed have rows of their own, in which the others' effects are held.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._typing import Array

# Beyond this a mean's distance from 1 would be lost to rounding.
_NEAREST = 1e-14


class FittedRows(NamedTuple):
    x: Array  # (rows, 1 + slopes), as ``LevelLikelihood.coordinates`` gives them
    mean: Array
    y: Array
    weights: Array
    levels: list[Array]  # per factor; -1 where the row says nothing of it

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        *arrays, levels = zip(*parts, strict=True)
        x, mean, y, weights = map(np.concatenate, arrays)
        return cls(
            x, mean, y, weights, list(map(np.concatenate, zip(*levels, strict=True)))
        )

    def sums(self, factor: int, n_levels: int, z: Array) -> tuple[Array, Array]:
        """Return each level's information Σ w μ (1 - μ) z z' and score Σ w (y - μ) z.

        For z of (rows, width), they are (levels, width, width) and (levels, width).
        """
        codes = self.levels[factor] + 1
        variance = self.weights * self.mean * (1.0 - self.mean)
        residual = self.weights * (self.y - self.mean)

        def total(values: Array) -> Array:
            return np.bincount(codes, values, n_levels + 1)[1:]

        information = [[total(variance * a * b) for a in z.T] for b in z.T]
        return np.array(information).T, np.array([total(residual * a) for a in z.T]).T


@dataclass(frozen=True)
class LevelLikelihood:
    """Approximately sufficient statistics for the levels' effects.

    Its fields are fitted state.
    """

    slopes: list[int]  # the features that have a random slope on any factor
    centre: Array
    scale: Array
    # Per factor: the finer one whose rows it shares, and each finer level's parent.
    children: list[tuple[int, Array] | None]
    # Per factor without one: its levels' information, scores and typical means.
    sums: list[tuple[Array, Array, Array] | None]

    @classmethod
    def blank(cls, slopes: list[int], features: Array) -> Self:
        """Choose the slopes' standardization, with no rows summarized yet."""
        columns = features[:, slopes]
        scale = np.ptp(columns, axis=0) / 4.0
        return cls(
            slopes, columns.mean(axis=0), np.where(scale > 0, scale, 1.0), [], []
        )

    def coordinates(self, features: Array, is_change: bool = False) -> Array:
        """Return 1 and the standardized slopes, of which every factor's z is a part."""
        centred = features[:, self.slopes] - (0.0 if is_change else self.centre)
        return np.column_stack(
            [np.full(len(features), 1.0 - is_change), centred / self.scale]
        )

    def to_columns(self, has_intercept: bool, slopes: list[int]) -> Array:
        """Return the matrix that maps those coordinates to a factor's z."""
        whole = np.diag(np.r_[1.0, self.scale])
        whole[1:, 0] = self.centre
        return whole[[0] * has_intercept + [1 + self.slopes.index(j) for j in slopes]]

    def of(self, rows: FittedRows, sizes: list[int]) -> Self:
        """Return a copy that summarizes these rows; ``sizes`` count the levels.

        A level's typical mean is Σ v μ / Σ v, with v = w μ (1 - μ). It preserves the
        third derivative in the intercept, Σ v (1 - 2μ).
        """
        children = [
            _child_factor(index, rows.levels, sizes) for index in range(len(sizes))
        ]
        sums: list[tuple[Array, Array, Array] | None] = [None] * len(sizes)
        for index in (i for i, child in enumerate(children) if child is None):
            information, score = rows.sums(index, sizes[index], rows.x)
            tilted = rows.weights * rows.mean**2 * (1.0 - rows.mean)
            totals = np.bincount(rows.levels[index] + 1, tilted, sizes[index] + 1)[1:]
            mean = totals / np.maximum(information[:, 0, 0], 1e-300)
            sums[index] = information, score, np.clip(mean, 1e-100, 1.0 - _NEAREST)
        return type(self)(self.slopes, self.centre, self.scale, children, sums)

    @property
    def finest_first(self) -> list[int]:
        def depth(factor: int) -> int:
            return 1 + depth(child[0]) if (child := self.children[factor]) else 0

        return sorted(range(len(self.children)), key=depth)

    def parents_of(self, finer: int) -> list[tuple[int, Array]]:
        """List the factors directly above this one, each with its levels' parents."""
        return [
            (factor, child[1])
            for factor, child in enumerate(self.children)
            if child and child[0] == finer
        ]

    def pseudo_rows(self, finest: int) -> FittedRows:
        """Return rows with each level's information and score, level by level.

        They are sigma points, as in the unscented transform. A level's k slopes,
        weighted by information, have a mean and a covariance, with eigenvalues λ and
        eigenvectors e. Its 2k rows lie at mean ± √(k λ) e; without slopes there is one.
        They share the level's typical mean and, equally, its information. Their y give
        the score, and may lie outside [0, 1].
        """
        sums = self.sums[finest]
        assert sums
        information, score, mean = sums
        total = np.maximum(information[:, 0, 0], 1e-300)
        x = information[:, :1] / total[:, None, None]
        residuals = score[:, :1]
        x[:, :, 0] = 1.0
        if n_axes := len(self.slopes):
            spread = information / total[:, None, None] - x.swapaxes(1, 2) * x
            values, vectors = np.linalg.eigh(spread[:, 1:, 1:])
            reach = np.sqrt(n_axes * np.where(values > 1e-12, values, 0.0))
            steps = np.pad(vectors * reach[:, None], ((0, 0), (1, 0), (0, 0)))
            steps = steps.swapaxes(1, 2)
            along = np.einsum(
                "gk,gka->ga", (score - residuals * x[:, 0])[:, 1:], vectors
            )
            tilt = along / np.where(reach > 0, 2.0 * reach, np.inf)
            x = x + np.concatenate([steps, -steps], axis=1)
            residuals = residuals / (2 * n_axes) + np.hstack([tilt, -tilt])
        n_each = x.shape[1]
        mean = np.repeat(mean, n_each)
        weights = np.repeat(total / n_each, n_each) / (mean * (1.0 - mean))
        levels = [np.full(len(mean), -1) for _ in self.children]
        levels[finest] = np.repeat(np.arange(len(total)), n_each)
        for factor in self.finest_first:
            if (child := self.children[factor]) and levels[child[0]][0] >= 0:
                levels[factor] = child[1][levels[child[0]]]
        y = mean + residuals.ravel() / weights
        return FittedRows(x.reshape(len(mean), -1), mean, y, weights, levels)


def _child_factor(
    factor: int, levels: list[Array], sizes: list[int]
) -> tuple[int, Array] | None:
    """Of the factors nested in this one, choose a coarsest with the most levels."""

    def parents(finer: int, coarser: int) -> Array | None:
        if (sizes[finer], finer) <= (sizes[coarser], coarser):
            return None
        fine, coarse = (Grouping(levels[j] + 1, sizes[j] + 1) for j in (finer, coarser))
        if not np.array_equal(fine.index > 0, coarse.index > 0):
            return None
        nesting = fine.parent_in(coarse)
        return nesting.index[1:] - 1 if nesting else None

    candidates = {j: parents(j, factor) for j in range(len(sizes))}
    nested = {j: codes for j, codes in candidates.items() if codes is not None}
    coarsest = [j for j in nested if all(parents(j, other) is None for other in nested)]
    chosen = max(coarsest, key=sizes.__getitem__, default=None)
    return None if chosen is None else (chosen, nested[chosen])
