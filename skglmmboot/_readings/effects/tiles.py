"""Evaluate functions of rows under the estimate and every replicate, in tiles."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from skglmmboot._limits import max_elements, max_numbers
from skglmmboot._model.new_rows import NewRows
from skglmmboot._model.prediction import Draws, Predictor, point_draws
from skglmmboot._readings.analysis import Analysis
from skglmmboot._typing import Array

_TILE_ELEMENTS = 50_000
_MAX_CHUNK_NUMBERS = 8_000_000
# Maps a predictor for some of the rows, and their slice, to (rows, draws) arrays.
Quantities = Callable[[Predictor, slice], Iterator[Array]]


def level_order(rows: NewRows) -> Array:
    """Order rows by level, so that a tile needs the draws of few levels."""
    by_size = sorted(rows.levels, key=np.max)
    return np.lexsort(by_size) if by_size else np.arange(len(rows.offset))


def chunk_rows(per_row: int) -> int:
    """Return how many rows' edited features, of this many numbers, to hold at once."""
    return max(1, min(_MAX_CHUNK_NUMBERS, max_numbers() // 4) // (per_row + 1))


def lacks_estimate(
    analysis: Analysis, involved: Array, is_void: Sequence[bool] | bool = False
) -> Array:
    """Tell which quantities move a separated feature, or nothing but aliased ones."""
    model = analysis.model
    fixed, only_random = np.hsplit(involved, [len(model.coef)])
    aliased, separated = (
        flags[model.terms.features] for flags in (model.aliased, model.separated)
    )
    moves = np.logical_or(fixed.any(axis=1), is_void) & ~only_random.any(axis=1)
    return (moves & ~(fixed @ ~aliased)) | (fixed @ separated)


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


def _draw_sets(analysis: Analysis) -> list[tuple[Draws, float]]:
    sets = [(point_draws(analysis.model), 1e-14)]
    if analysis.inference and analysis.draws:
        sets.append((analysis.draws, analysis.inference.integral_error))
    return sets


def weighted_sums(
    analysis: Analysis, rows: NewRows, quantities: Quantities, weights: Array
) -> Array:
    """Sum over rows, into (quantities, draws). The first draw is the estimate."""
    sums = []
    for draws, error in _draw_sets(analysis):
        tiles = _tiles(analysis, rows, draws, quantities, error)
        sums.append(sum(np.array([weights[t] @ v for v in vs]) for t, vs in tiles))
    return np.hstack(sums)


def summarize(analysis: Analysis, sums: Array, is_mean: bool = False) -> Array:
    """Turn ``weighted_sums`` into columns of estimate, lower, upper and p-value."""
    if not analysis.inference:
        return sums
    return np.column_stack([sums[:, 0], analysis.infer(sums[:, 1:], is_mean)])


def by_row(
    analysis: Analysis, rows: NewRows, quantities: Quantities, is_mean: bool = False
) -> Array:
    """Return the columns of ``summarize``, as (rows, quantities, columns)."""
    parts = []
    for is_replicate, (draws, error) in enumerate(_draw_sets(analysis)):
        reduce = (
            partial(analysis.infer, is_mean=is_mean) if is_replicate else np.asarray
        )
        tiles = _tiles(analysis, rows, draws, quantities, error)
        reduced = [np.stack(list(map(reduce, values)), 1) for _, values in tiles]
        parts.append(np.concatenate(reduced))
    return np.concatenate(parts, axis=2)
