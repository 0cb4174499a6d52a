"""Average predictions with some columns set: curves, and tables of means."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from skglmmboot._input import checks
from skglmmboot._model.prediction import Predictor
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.effects import tiles
from skglmmboot._readings.effects.marginal import COLUMNS, read_shares
from skglmmboot._readings.effects.scenarios import Move, Scenario
from skglmmboot._readings.effects.ties import warn_of_ties
from skglmmboot._readings.effects.variables import (
    Variable,
    find_variable,
    find_variables,
)
from skglmmboot._readings.hypotheses.multiplicity import adjusted
from skglmmboot._typing import Array, Metadata

# A continuous column with at most this many values is set to each of them.
_FEW_VALUES = 12
# Columns, each with the values to set it to.
Grid = list[tuple[Variable, Sequence[object]]]


class _Request:
    def __init__(self, analysis: Analysis, X: object, metadata: Metadata) -> None:
        self.analysis, self._X = analysis, X
        self.scenario, self.rows, self.is_complete = Scenario.read(
            analysis, X, metadata
        )
        self._variables = find_variables(self.scenario, {})

    def variable(self, key: object, argument: str) -> Variable:
        variable = find_variable(key, self._variables, self._X, argument)
        warn_of_ties(self.scenario, self._variables, [variable.name])
        return variable

    def grid(self, by: Any) -> Grid:
        """Read columns, or a dict of columns and their values."""
        if not isinstance(by, Mapping):
            by = dict.fromkeys(by if isinstance(by, list | tuple) else [by])
        grid: Grid = []
        for key, given in by.items():
            variable = self.variable(key, "by")
            values = variable.levels
            if given is not None:
                values = list(given) if np.ndim(given) else [given]
            if values is None:
                numbers = self.scenario.numbers(variable.position)
                values = np.unique(numbers[~np.isnan(numbers)]).tolist()
                if len(values) > _FEW_VALUES:
                    raise ValueError(
                        f"by names {key!r}, which is continuous. Give its values, as "
                        f"in by={{{key!r}: [low, high]}}."
                    )
            is_whole = len(values) > 0 and not any(map(pd.isna, values))
            checks.require(is_whole, "by", "free of missing values", by)
            grid.append((variable, values))
        checks.require(grid, "by", "at least one column", by)
        return grid

    def means(self, grid: Grid, chosen: Array, shares: Array) -> tuple[Array, Array]:
        """Average over the chosen rows, at each point of the grid.

        Return (points, draws), the estimate first; and each point's mean features.
        """
        size = tiles.chunk_rows(
            self.rows.features.shape[1] * int(np.prod([len(v) for _, v in grid]))
        )
        sums, features = [], []
        for start in range(0, len(chosen), size):
            part, weights = chosen[start : start + size], shares[start : start + size]
            moves = list(_moves(self.scenario.take(part), grid))
            involved = np.any(
                [(move.features != moves[0].features).any(axis=0) for move in moves],
                axis=0,
            )

            def means(
                predictor: Predictor,
                tile: slice,
                moves: list[Move] = moves,
                involved: Array = involved,
            ) -> Iterator[Array]:
                for move in moves:
                    yield predictor.valid(
                        move.mean(predictor, tile),
                        involved * move.features[tile].any(axis=0),
                    )

            sums.append(
                tiles.weighted_sums(self.analysis, self.rows.take(part), means, weights)
            )
            features.append([weights @ move.features for move in moves])
        return np.sum(sums, axis=0), np.sum(features, axis=0)

    def table(self, grid: Grid, proportions: Array) -> pd.DataFrame:
        """Label estimates, and the ends of their intervals if those follow."""
        analysis = self.analysis
        values = analysis.span * proportions
        indexes = [
            pd.Index(points, name=v.name, dtype=object if v.levels else None)
            for v, points in grid
        ]
        index = indexes[0] if len(grid) == 1 else pd.MultiIndex.from_product(indexes)
        return pd.DataFrame(
            analysis.bounds[0] + values, index, COLUMNS[: values.shape[1]]
        )


def _moves(scenario: Scenario, grid: Grid) -> Iterator[Move]:
    if not grid:
        yield scenario.move
        return
    (variable, values), *rest = grid
    for value in values:
        yield from _moves(variable.set_in(scenario, value), rest)


def effect_curve(
    analysis: Analysis,
    X: object,
    feature: int | str,
    metadata: Metadata,
    points: Any,
    max_rows: int,
    by: object,
) -> pd.DataFrame:
    checks.require_count("max_rows", max_rows)
    request = _Request(analysis, X, metadata)
    variable = request.variable(feature, "feature")
    if checks.is_integer(points):
        checks.require_count("grid", points, 2)
        if variable.levels:
            points = variable.levels
        else:
            ends = np.nanquantile(
                request.scenario.numbers(variable.position), [0.01, 0.99]
            )
            points = np.linspace(ends[0], ends[1], points)
    grid = [*([] if by is None else request.grid(by)), (variable, points)]
    order = tiles.level_order(request.rows)
    if not variable.levels:
        order = order[
            np.sort(np.random.default_rng(0).permutation(len(order))[:max_rows])
        ]
    sums, _ = request.means(grid, order, np.full(len(order), 1.0 / len(order)))
    return request.table(grid, tiles.summarize(analysis, sums, is_mean=True)[:, :3])


def marginal_means(
    analysis: Analysis,
    X: object,
    by: object,
    metadata: Metadata,
    pairwise: bool,
    adjust: str | None,
    sample_weight: object,
) -> pd.DataFrame:
    checks.require_flag("pairwise", pairwise)
    request = _Request(analysis, X, metadata)
    grid, order = request.grid(by), tiles.level_order(request.rows)
    shares = read_shares(sample_weight, request.is_complete)
    sums, features = request.means(grid, order, shares[order])
    if pairwise:
        checks.require(len(sums) > 1, "by", "columns with at least two cells", by)
        cells = [", ".join(map(str, cell)) for cell in product(*(v for _, v in grid))]
        first, second = np.array(list(combinations(range(len(cells)), 2))).T
        labels = [
            f"{cells[i]} - {cells[j]}" for i, j in zip(first, second, strict=True)
        ]
        sums, involved = (
            sums[first] - sums[second],
            ~np.isclose(features[first], features[second], atol=0),
        )
        table = pd.DataFrame(
            {"estimate": analysis.span * sums[:, 0]}, pd.Index(labels, name="contrast")
        )
    else:
        table = request.table(grid, sums[:, :1])
        involved = (features != 0) & (np.ptp(features, axis=0) > 0)
    if not (inference := analysis.inference):
        return table
    values = sums[:, 1:]
    limits = adjusted(
        inference,
        lambda level: inference.of_quantities(values, level, not pairwise),
        lambda: inference.covariance_of_quantities(values),
        analysis.level,
        adjust,
    )
    table[["lower", "upper"]] = analysis.span * limits.interval + analysis.bounds[0] * (
        not pairwise
    )
    if pairwise:
        table["p_value"] = limits.p_values
    separated = analysis.model.separated[analysis.model.terms.features]
    blank = (
        tiles.lacks_estimate(analysis, involved)
        if pairwise
        else involved[:, : len(separated)] @ separated
    )
    table.iloc[blank, 1:] = np.nan
    return table
