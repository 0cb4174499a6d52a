"""Evaluate functions of rows under the estimate and every replicate, in tiles."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from skglmmboot._design.limits import max_elements
from skglmmboot._effects.fitted import Fitted
from skglmmboot._regressor.prediction import (
    Draws,
    Predictor,
    Rows,
    point_draws,
    read_rows,
)
from skglmmboot._typing import Array

# Replicates need far less accuracy from the integral than the estimate does.
_REPLICATE_ERROR = 1e-5
_TILE_ELEMENTS = 50_000
# Maps a predictor for some of the rows, and their slice, to (rows, draws) arrays.
Quantities = Callable[[Predictor, slice], Iterator[Array]]


def read(
    fitted: Fitted, X: Any, groups: Any, offset: Any, kind: str, purpose: str
) -> Rows:
    fitted.require_ours(purpose)
    return read_rows(fitted.model, fitted.transform(X), groups, offset, kind)


def level_order(rows: Rows) -> Array:
    """Order rows by level, so that a tile needs the draws of few levels."""
    by_size = sorted(rows.levels, key=np.max)
    return np.lexsort(by_size) if by_size else np.arange(len(rows.offset))


def _tiles(
    rows: Rows, draws: Draws, quantities: Quantities, error: float
) -> Iterator[tuple[slice, Iterator[Array]]]:
    height = max(1, min(_TILE_ELEMENTS, max_elements()) // len(draws.intercept))
    for start in range(0, len(rows.offset), height):
        tile = slice(start, start + height)
        yield tile, quantities(Predictor(rows.take(tile), draws, error), tile)


def _draw_sets(fitted: Fitted) -> list[tuple[Draws, float]]:
    replicates = [(fitted.draws, _REPLICATE_ERROR)] if fitted.draws else []
    return [(point_draws(fitted.model), 1e-14), *replicates]


def weighted_sums(
    fitted: Fitted, rows: Rows, quantities: Quantities, weights: Array
) -> Array:
    """Sum over rows, into (quantities, draws). The first draw is the estimate."""
    return np.hstack(
        [
            sum(
                np.array([weights[tile] @ value for value in values])
                for tile, values in _tiles(rows, draws, quantities, error)
            )
            for draws, error in _draw_sets(fitted)
        ]
    )


def summarize(fitted: Fitted, sums: Array) -> Array:
    """Turn ``weighted_sums`` into columns of estimate, lower, upper and p-value."""
    if not fitted.boot:
        return sums
    return np.column_stack([sums[:, 0], fitted.infer(sums[:, 1:])])


def by_row(fitted: Fitted, rows: Rows, quantities: Quantities) -> Array:
    """Return the columns of ``summarize``, as (rows, quantities, columns)."""
    parts = []
    for is_replicate, (draws, error) in enumerate(_draw_sets(fitted)):
        reduce = fitted.infer if is_replicate else np.asarray
        tiles = _tiles(rows, draws, quantities, error)
        parts.append(
            np.concatenate([np.stack(list(map(reduce, v)), 1) for _, v in tiles])
        )
    return np.concatenate(parts, axis=2)
