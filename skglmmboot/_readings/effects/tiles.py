"""Evaluate functions of rows under the estimate and every replicate, in tiles."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from skglmmboot._limits import max_elements, max_numbers, require_time
from skglmmboot._model.new_rows import NewRows
from skglmmboot._model.prediction import Draws, Predictor, point_draws
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.blanks import lacks_estimate
from skglmmboot._readings.effects.scenarios import Move
from skglmmboot._readings.effects.support import Case, Support
from skglmmboot._typing import Array

_TILE_ELEMENTS = 50_000
_MAX_CHUNK_NUMBERS = 8_000_000
# In means of one row under one draw: the cost of setting a column, and a few minutes.
_WORK_PER_POINT, _MOST_WORK = 3e4, 1e10
# Maps a predictor for some of the rows, and their slice, to (rows, draws) arrays.
Quantities = Callable[[Predictor, slice], Iterator[Array]]


def level_order(rows: NewRows) -> Array:
    """Order rows by level, so that a tile needs the draws of few levels."""
    by_size = sorted(rows.levels, key=np.max)
    return np.lexsort(by_size) if by_size else np.arange(len(rows.offset))


def chunk_rows(per_row: int) -> int:
    """Return how many rows' edited features, of this many numbers, to hold at once."""
    return max(1, min(_MAX_CHUNK_NUMBERS, max_numbers() // 4) // (per_row + 1))


def require_few_points(
    analysis: Analysis, n_rows: int, n_points: int, is_mean: bool = False
) -> None:
    """Refuse a grid at whose points the rows could not be averaged in minutes."""
    draws, width = analysis.draws, analysis.model.n_features
    n_draws = len(draws.intercept) - is_mean * draws.n_term_steps if draws else 0
    require_time(
        n_points * (n_rows * (1.0 + n_draws + width / 4) + _WORK_PER_POINT),
        _MOST_WORK,
        f"Averaging {n_rows:,} rows at each of {n_points:,} points",
        "Ask for fewer points, or pass a sample of the rows",
    )


def _tiles(
    analysis: Analysis,
    rows: NewRows,
    draws: Draws,
    quantities: Quantities,
    error: float,
) -> Iterator[tuple[slice, Iterator[Array]]]:
    height = max(1, min(_TILE_ELEMENTS, max_elements()) // len(draws.intercept))
    n_rows = len(rows.offset)
    with analysis.progress.bar("Predicting", "rows", total=n_rows, leave=False) as bar:
        for start in range(0, n_rows, height):
            tile = slice(start, start + height)
            yield tile, quantities(Predictor(rows.take(tile), draws, error), tile)
            bar.update(min(height, n_rows - start))


def _draw_sets(
    analysis: Analysis, draws: Draws | None = None
) -> list[tuple[Draws, float]]:
    sets = [(point_draws(analysis.model), 1e-14)]
    if analysis.inference and analysis.draws:
        sets.append((draws or analysis.draws, analysis.inference.integral_error))
    return sets


def weighted_sums(
    analysis: Analysis,
    rows: NewRows,
    quantities: Quantities,
    weights: Array,
    replicates: Draws | None = None,
) -> Array:
    """Sum over rows, into (quantities, draws). The first draw is the estimate."""
    sums = []
    for draws, error in _draw_sets(analysis, replicates):
        tiles = _tiles(analysis, rows, draws, quantities, error)
        sums.append(sum(np.array([weights[t] @ v for v in vs]) for t, vs in tiles))
    return np.hstack(sums)


def weighted_means(
    analysis: Analysis, rows: NewRows, moves: Sequence[Move], weights: Array
) -> Array:
    """Return the ``weighted_sums`` of each move's means.

    A draw for each term would make a table of categories cost its square, so tiny
    steps in the terms are taken along the gradient.
    """

    def means(predictor: Predictor, tile: slice) -> Iterator[Array]:
        return (move.mean(predictor, tile) for move in moves)

    draws, terms = analysis.draws, analysis.terms
    if not (draws and (n_steps := draws.n_term_steps)):
        return weighted_sums(analysis, rows, means, weights)
    sums = weighted_sums(analysis, rows, means, weights, draws.without_term_steps())
    point = Predictor(rows, point_draws(analysis.model))
    gradients = np.array(
        [
            move.predictor(point, slice(None)).term_gradient(
                move.features, weights, terms.has_intercept
            )
            for move in moves
        ]
    )
    params = np.vstack([*[draws.intercept] * terms.has_intercept, draws.coef])
    stepped = sums[:, 1:2] + gradients @ (params[:, 1 : 1 + n_steps] - params[:, :1])
    return np.hstack([sums[:, :2], stepped, sums[:, 2:]])


def summarize(analysis: Analysis, sums: Array, is_mean: bool = False) -> Array:
    """Turn ``weighted_sums`` into columns of estimate, lower, upper and p-value."""
    if not analysis.inference:
        return sums
    return np.column_stack([sums[:, 0], analysis.infer(sums[:, 1:], is_mean)])


def by_row(
    analysis: Analysis,
    rows: NewRows,
    quantities: Quantities,
    support: Support,
    cases: Sequence[Case],
    is_mean: bool = False,
) -> tuple[Array, Array]:
    """Return ``summarize``'s columns as (rows, quantities, columns), and flaws."""

    def inferred(values: Array, case: Case, tile: slice) -> Array:
        return analysis.infer(support.without_lost(values, case.take(tile)), is_mean)

    parts = []
    for is_replicate, (draws, error) in enumerate(_draw_sets(analysis)):
        reduced = [
            np.stack(
                [
                    inferred(v, c, tile) if is_replicate else v
                    for v, c in zip(values, cases, strict=True)
                ],
                1,
            )
            for tile, values in _tiles(analysis, rows, draws, quantities, error)
        ]
        parts.append(np.concatenate(reduced))
    found = np.concatenate(parts, axis=2)
    flaws = np.column_stack([support.flaws_alone(case, rows.offset) for case in cases])
    found[lacks_estimate(flaws)] = np.nan
    return found, flaws
