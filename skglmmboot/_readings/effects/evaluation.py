"""Evaluate functions of rows at the estimate and at every parameter draw.

A tile is a slice of the rows, short enough that its (rows, draws) arrays stay small.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from skglmmboot._limits import max_elements, max_numbers, require_time
from skglmmboot._model.prediction.mean import Draws, Predictor
from skglmmboot._model.prediction.new_rows import NewRows
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.blanks import lacks_estimate
from skglmmboot._readings.effects.control_variate import Tile, sampled_sums, summed
from skglmmboot._readings.effects.estimability import Contribution, RowEstimability
from skglmmboot._typing import Array

# Rows times draws in a tile (400 kB). Fewer add overhead; more outgrow the cache.
_TILE_ELEMENTS = 50_000
# The error allowed in an estimate's integrals: close to double precision.
_EXACT = 1e-14
# Edited features held at once (64 MB); a round value.
_MAX_CHUNK_NUMBERS = 8_000_000
# The rough cost of setting a column, in means of one row under one draw.
_WORK_PER_POINT = 3e4
# A few minutes of work, in the same unit.
_MOST_WORK = 1e10
# Maps a predictor for some of the rows, and their positions, to (rows, draws) arrays.
Quantities = Callable[[Predictor, Tile], Iterator[Array]]


def means_at(cells: Sequence[Array]) -> Quantities:
    """Return the quantities E[μ], one at each of these arrays of the rows' features."""

    def means(predictor: Predictor, tile: Tile) -> Iterator[Array]:
        return (predictor.moments(features[tile], 0)[0] for features in cells)

    return means


def chunk_rows(per_row: int) -> int:
    """Return how many rows' edited features, of this many numbers, to hold at once."""
    return max(1, min(_MAX_CHUNK_NUMBERS, max_numbers() // 4) // (per_row + 1))


def require_few_points(
    analysis: Analysis, n_rows: int, n_points: int, is_mean: bool = False
) -> None:
    """Refuse a grid at whose points the rows could not be averaged in minutes."""
    n_draws, width = analysis.n_draws, analysis.model.n_features
    n_draws -= is_mean * sum(draws.n_term_steps for draws in analysis.draws)
    require_time(
        n_points * (n_rows * (1.0 + n_draws + width / 4) + _WORK_PER_POINT),
        _MOST_WORK,
        f"Averaging {n_rows:,} rows at each of {n_points:,} points",
        "Ask for fewer points, or pass a sample of the rows",
    )


def _error_for(analysis: Analysis, draws: Draws) -> float:
    """Return the error allowed in the integrals under these draws."""
    if analysis.inference and draws is not analysis.estimate:
        return analysis.inference.integral_error
    return _EXACT


def _tiles(
    analysis: Analysis,
    rows: NewRows,
    sets: list[Draws],
    quantities: Quantities,
    chosen: Array | None = None,
) -> Iterator[tuple[Tile, Iterator[Array]]]:
    """Yield tiles of the ``chosen`` rows, with each quantity's (rows, draws) there."""
    error = _error_for(analysis, sets[0])
    n_rows = len(rows.offset if chosen is None else chosen)
    n_draws = sum(len(draws.intercept) for draws in sets)
    height = max(1, min(_TILE_ELEMENTS, max_elements()) // n_draws)
    with analysis.progress.bar("Predicting", "rows", total=n_rows, leave=False) as bar:
        for start in range(0, n_rows, height):
            tile: Tile = slice(start, start + height)
            if chosen is not None and n_rows < len(rows.offset):
                tile = chosen[tile]
            part = rows.take(tile)
            first, *rest = (quantities(Predictor(part, d, error), tile) for d in sets)
            yield (
                tile,
                map(np.hstack, zip(first, *rest, strict=True)) if rest else first,
            )
            bar.update(min(height, n_rows - start))


def weighted_sums(
    analysis: Analysis,
    rows: NewRows,
    quantities: Quantities,
    weights: Array,
    sets: list[Draws] | None = None,
) -> Array:
    """Return Σ_i w_i q(row i) for each quantity q, as (quantities, 1 + draws).

    Column 0 is at the estimate, and exact. The others follow ``sets``, by default the
    inference's. For many rows and draws they come from ``sampled_sums``.
    """

    def evaluate(
        chosen: Array | None, draws: Draws
    ) -> Iterator[tuple[Tile, Iterator[Array]]]:
        return _tiles(analysis, rows, [draws], quantities, chosen)

    sums = []
    for draws in [analysis.estimate, *(sets or analysis.draws)]:
        total = sampled_sums(evaluate, rows, weights, draws, analysis.estimate)
        sums.append(summed(evaluate(None, draws), weights) if total is None else total)
    return np.hstack(sums)


def block_sums(
    analysis: Analysis,
    rows: NewRows,
    quantities: Quantities,
    weights: Array,
    draws: Draws,
) -> Array:
    """Sum within each repeat of the same rows, into (repeats, quantities, draws).

    ``rows`` holds the repeats one after the other, each with its own levels.
    """
    size, n_draws = len(weights), len(draws.intercept)
    height = min(4 * _TILE_ELEMENTS, max_elements()) // n_draws
    n_blocks, n_at_once = len(rows.offset) // size, max(1, height // size)
    error = _error_for(analysis, draws)
    sums = []
    starts = range(0, n_blocks, n_at_once)
    for start in analysis.progress.bar(
        "Predicting", "levels", iterable=starts, leave=False
    ):
        part = rows.take(slice(start * size, (start + n_at_once) * size))
        if n_at_once == 1 and size > height:
            tiles = _tiles(analysis, part, [draws], quantities)
            sums.append(summed(tiles, weights)[None])
            continue
        values = quantities(
            Predictor(part, draws, error), np.arange(len(part.offset)) % size
        )
        sums.append(
            np.stack([weights @ v.reshape(-1, size, n_draws) for v in values], 1)
        )
    return np.concatenate(sums)


def weighted_means(
    analysis: Analysis, rows: NewRows, cells: Sequence[Array], weights: Array
) -> Array:
    """Return Σ_i w_i E[μ_i] at each cell's features, as (cells, 1 + draws).

    The delta method's draws hold a small step in each coefficient. Evaluating them all
    would cost cells × terms passes over the rows, so they are replaced by the
    first-order expansion m(β + δ) = m(β) + ∇m'δ.
    """
    means = means_at(cells)
    if not (analysis.draws and (n_steps := analysis.draws[0].n_term_steps)):
        return weighted_sums(analysis, rows, means, weights)
    probes, *others = analysis.draws
    has_intercept = analysis.terms.has_intercept
    sets = [probes.without_term_steps(), *others]
    sums = weighted_sums(analysis, rows, means, weights, sets)
    point = Predictor(rows, analysis.estimate)
    gradients = np.array(
        [point.term_gradient(f, weights, has_intercept) for f in cells]
    )
    params = np.vstack([*[probes.intercept] * has_intercept, probes.coef])
    stepped = sums[:, 1:2] + gradients @ (params[:, 1 : 1 + n_steps] - params[:, :1])
    return np.hstack([sums[:, :2], stepped, sums[:, 2:]])


def by_row(
    analysis: Analysis,
    rows: NewRows,
    quantities: Quantities,
    checker: RowEstimability,
    cases: Sequence[Contribution],
    is_mean: bool = False,
) -> tuple[Array, Array]:
    """Estimate each quantity in each row, without averaging.

    Return the estimates, then any limits and p-values, as (rows, quantities, columns);
    and the flaws as (rows, quantities).
    """

    def inferred(values: Array, case: Contribution, tile: Tile) -> Array:
        return analysis.infer(checker.without_lost(values, case.take(tile)), is_mean)

    estimates = _tiles(analysis, rows, [analysis.estimate], quantities)
    results = np.concatenate([np.stack(list(values), 1) for _, values in estimates])
    if analysis.draws:
        limits = [
            np.stack(
                [inferred(v, c, tile) for v, c in zip(values, cases, strict=True)], 1
            )
            for tile, values in _tiles(analysis, rows, analysis.draws, quantities)
        ]
        results = np.concatenate([results, np.concatenate(limits)], axis=2)
    flaws = np.column_stack([checker.flaws_alone(case, rows.offset) for case in cases])
    results[lacks_estimate(flaws)] = np.nan
    return results, flaws
