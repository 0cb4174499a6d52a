"""Marginal effects: how the expected outcome changes with each input column.

For a continuous column x it is the average of ``∂E[y | row] / ∂x`` over the rows. For
a category it is the average of ``E[y | row, level] - E[y | row, reference]``.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skglmmboot._input.columns import checks
from skglmmboot._messages import listed
from skglmmboot._model.prediction.mean import Predictor
from skglmmboot._model.prediction.new_rows import NewRows
from skglmmboot._readings import blanks
from skglmmboot._readings.analysis import COLUMNS, Analysis
from skglmmboot._readings.effects import evaluation
from skglmmboot._readings.effects.by_level import LevelAverages
from skglmmboot._readings.effects.changes import FeatureChanges
from skglmmboot._readings.effects.comparisons import CellMeans, Comparisons, Question
from skglmmboot._readings.effects.control_variate import Tile
from skglmmboot._readings.effects.estimability import EstimabilityTally, RowEstimability
from skglmmboot._readings.effects.grid import (
    Grid,
    Request,
    cell_index,
    grid_order,
    in_batches,
    named,
    settings_of,
    split_factor,
)
from skglmmboot._readings.multiplicity import adjusted_quantities
from skglmmboot._readings.scenarios.population import Population
from skglmmboot._readings.scenarios.scenario import Settings, Variable
from skglmmboot._readings.scenarios.slopes import Slopes
from skglmmboot._readings.scenarios.ties import warn_of_ties
from skglmmboot._readings.scenarios.variables import find_variable
from skglmmboot._solver.algebra.operators import combine_codes
from skglmmboot._typing import Array, Metadata

# Rows are taken in chunks that leave room for the features of this many effects.
_LEAST_EFFECTS = 4


class _Piece(NamedTuple):
    """Some of the effects, in some of the rows."""

    rows: NewRows
    shares: Array
    changes: FeatureChanges
    first: int  # the first effect's place among all


class _Effects:
    """The effects in one population, which is worked through in chunks."""

    def __init__(
        self, population: Population, variables: list[Variable], slopes: Slopes
    ) -> None:
        self._population = population
        self._analysis = population.analysis
        self._variables, self._slopes = variables, slopes
        self.names = [name for variable in variables for name in variable.effect_names]
        self._checker = RowEstimability(self._analysis)

    def _chunks(
        self, settings: Settings
    ) -> Iterator[tuple[Population, FeatureChanges]]:
        n_rows, width = self._population.rows.features.shape
        size = evaluation.chunk_rows(2 * len(self.names) * width)
        for start in range(0, n_rows, size):
            part = self._population.take(slice(start, start + size))
            scenario = part.scenario.set(settings)
            base = part.rows.features
            yield part, FeatureChanges.of(scenario, self._variables, self._slopes, base)

    def _pieces(self, settings: Settings) -> Iterator[_Piece]:
        """Yield the effects a few at a time, so that each can have many rows."""
        n_rows, width = self._population.rows.features.shape
        size = evaluation.chunk_rows(2 * min(len(self.names), _LEAST_EFFECTS) * width)
        n_effects = max(1, evaluation.chunk_rows(min(size, n_rows) * width) // 2)
        split = [
            replace(v, levels=[v.levels[0], *v.levels[j : j + n_effects]])
            if v.levels
            else v
            for v in self._variables
            for j in range(1, len(v.effect_names) + 1, n_effects)
        ]
        sizes = [len(variable.effect_names) for variable in split]
        firsts = np.cumsum(sizes) - sizes
        for start in range(0, n_rows, size):
            part = self._population.take(slice(start, start + size))
            scenario = part.scenario.set(settings)
            for batch in np.unique(firsts // n_effects):
                members = np.flatnonzero(firsts // n_effects == batch)
                variables = [split[j] for j in members]
                changes = FeatureChanges.of(
                    scenario, variables, self._slopes, part.rows.features
                )
                yield _Piece(part.rows, part.shares, changes, firsts[members[0]])

    def cells(
        self, points: list[Settings], at_mean: bool, with_draws: bool = True
    ) -> CellMeans:
        """Return each effect at each point, as proportions; the effects vary fastest.

        An average marginal effect (AME) is Σ s_i effect_i / Σ s_i, over the rows that
        have it.
        """
        analysis = (
            self._analysis if with_draws else replace(self._analysis, inference=None)
        )
        size = len(points) * len(self.names)
        tally = EstimabilityTally(self._checker, size)
        sums = np.zeros((size, 1 + analysis.n_draws))
        present = np.zeros(size)
        sketches = np.zeros((size, len(analysis.terms.names)))
        for number, settings in enumerate(points):
            pieces = [self._at_mean(settings)] if at_mean else self._pieces(settings)
            for rows, shares, changes, first in pieces:
                first += number * len(self.names)
                effects = slice(first, first + changes.is_present.shape[1])
                sums[effects] += changes.sums(analysis, rows, shares)
                present[effects] += shares @ changes.is_present
                for index, case in enumerate(changes.cases, first):
                    tally.add(index, case, rows.offset, shares)
                    if points[1:] and (change := case.change) is not None:
                        sketches[index] += self._checker.sketch(change, shares)
        sums /= np.where(present > 0, present, np.nan)[:, None]
        return CellMeans(sums, tally, sketches, are_effects=True)

    def in_grid(self, grid: Grid, at_mean: bool) -> CellMeans:
        """Return the ``cells`` of a grid, which may hold a grouping factor."""
        place, others = split_factor(grid)
        points = list(settings_of(others))
        cells = self.cells(points, at_mean, with_draws=place is None)
        if place is not None:

            def prepare(rows: Population) -> tuple[evaluation.Quantities, Array]:
                parts = [
                    FeatureChanges.of(
                        rows.scenario.set(point),
                        self._variables,
                        self._slopes,
                        rows.rows.features,
                    )
                    for point in points
                ]

                def effects(predictor: Predictor, tile: Tile) -> Iterator[Array]:
                    return chain.from_iterable(part(predictor, tile) for part in parts)

                return effects, np.hstack([part.is_present for part in parts])

            variable, levels = grid[place]
            sums = LevelAverages(self._population, variable).margins(levels, prepare)
            order = grid_order(grid, place)[:, None] * len(self.names)
            cells = cells.by_level(sums).take(
                (order + np.arange(len(self.names))).ravel()
            )
        is_flat = np.isin(self.names, self._slopes.diagnose())
        cells.sums[np.tile(is_flat, len(cells.sums) // len(self.names))] = np.nan
        return cells

    def table(self, grid: Grid, at_mean: bool, adjust: str | None) -> pd.DataFrame:
        """Tabulate the effects in each cell, in the units of y."""
        analysis, cells = self._analysis, self.in_grid(grid, at_mean)
        sums, flaws = cells.tally.blanked(cells.sums)
        values = sums[:, :1]
        if inference := analysis.inference:
            limits = adjusted_quantities(inference, sums[:, 1:], analysis.level, adjust)
            values = np.column_stack([values, limits.interval, limits.p_values])
        values[:, :3] *= analysis.span
        self._explain(values, flaws)
        index = pd.Index(self.names, name="feature")
        if grid:
            index = pd.MultiIndex.from_product([*cell_index(grid), index])
        return pd.DataFrame(values, index, COLUMNS[: values.shape[1]])

    def comparisons(
        self, at: Grid, within: Grid, at_mean: bool, question: Question
    ) -> pd.DataFrame:
        """Compare each effect between the cells of ``within``, at each of ``at``."""
        outer = [*named(at), ("feature", self.names)]
        family = question.family(self._analysis, outer, named(within))
        cells = self.in_grid(at + within, at_mean)
        n_cells = prod(len(values) for _, values in within)
        order = np.arange(len(cells.sums)).reshape(-1, n_cells, len(self.names))
        cells = cells.take(order.swapaxes(1, 2).ravel())
        return Comparisons(self._analysis, question, family, cells).table()

    def _at_mean(self, settings: Settings) -> _Piece:
        """Return the rows for the marginal effects at the mean (MEM).

        Continuous columns are set to their means, and then the features and the offset
        are averaged. The effect there is still averaged over the rows' group levels.
        """
        population = self._population
        shares = self._population.shares
        means = list(settings)
        for variable in self._variables:
            if variable.levels is None and all(
                variable.position != v.position for v, _ in settings
            ):
                x = np.ma.masked_invalid(population.scenario.numbers(variable.position))
                means.append((variable, float(np.ma.average(x, weights=shares))))
        totals = sum(
            part.shares @ np.array([changes.features, *chain(*changes.moves)])
            for part, changes in self._chunks(means)
        )
        # Rows now differ only in their levels.
        keys = [np.zeros(len(shares), int), *(c + 2 for c in population.rows.levels)]
        codes, first = combine_codes(keys)
        features, *moved = (
            np.broadcast_to(total, (len(first), len(total)))
            for total in np.asarray(totals)
        )
        moves = [[moved.pop(0) for _ in v.levels or [None]] for v in self._variables]
        offset = np.full(len(first), shares @ population.rows.offset)
        rows = replace(population.rows.take(first), offset=offset)
        is_present = np.ones((len(first), len(self.names)), dtype=bool)
        changes = FeatureChanges(features, features, moves, is_present)
        return _Piece(rows, np.bincount(codes, shares), changes, 0)

    def by_row(self) -> Array:
        """Return every row's effects, as (rows × effects, columns), in X's order."""
        width = len(COLUMNS) if self._analysis.inference else 1
        values = np.full((self._population.n_given, len(self.names), width), np.nan)
        flaws = np.zeros(values.shape[:2], dtype=int)
        for part, changes in self._chunks([]):
            results, flaws[part.positions] = evaluation.by_row(
                self._analysis, part.rows, changes, self._checker, changes.cases
            )
            values[part.positions] = np.where(
                changes.is_present[..., None], results, np.nan
            )
        values[..., :3] *= self._analysis.span
        values[:, np.isin(self.names, self._slopes.diagnose())] = np.nan
        self._explain(values, flaws)
        return values.reshape(-1, width)

    def _explain(self, values: Array, flaws: Array) -> None:
        """Warn of the blanks in (..., effects, columns)."""
        lacks_interval = np.isnan(values[..., -1]) & np.isfinite(values[..., 0])
        labels = self.names * (flaws.size // len(self.names))
        blanks.explain(self._analysis, labels, flaws.ravel(), lacks_interval.ravel())


def marginal_effects(
    analysis: Analysis,
    X: object,
    metadata: Metadata,
    at: Any,
    sample_weight: object,
    reference: Mapping[object, object],
    question: Question,
) -> pd.DataFrame:
    """Tabulate the marginal effects, in the units of y.

    ``at`` is "average" (AME), "mean" (MEM), "rows" (no averaging), or a mapping of
    columns to values, which gives the AME at each combination of them. The columns of
    the question's ``within`` are set in the same way.
    """
    at = dict(at) if isinstance(at, pd.Series) else at
    is_word = isinstance(at, str) and at in ("average", "mean", "rows")
    valid = is_word or isinstance(at, Mapping)
    checks.require(valid, "at", '"average", "mean", "rows" or a dict of values', at)
    _check(question, at)
    population = Population.read(analysis, X, metadata, sample_weight, at != "rows")
    request = Request(population, X, reference)
    within = [] if question.within is None else request.grid(question.within, "within")
    # A category has no effect of its own within one of its cells.
    segments = {variable.name for variable, _ in within if variable.levels}
    variables = [
        v for v in request.variables if not (v.is_offset or v.name in segments)
    ]
    if not variables:
        raise ValueError(
            "X has no column that the model responds to"
            + ", but for those of within" * bool(within)
            + "."
        )
    if at == "mean" and split_factor(within)[0] is not None:
        raise ValueError(
            'at="mean" takes no grouping factor in within. Give values in at.'
        )
    warn_of_ties(population.scenario, variables, variables)
    slopes = Slopes(population.scenario, variables)
    if at == "rows":
        effects = _Effects(population, variables, slopes)
        values, names = effects.by_row(), ["row", "feature"]
        index = pd.MultiIndex.from_product(
            [range(population.n_given), effects.names], names=names
        )
        return pd.DataFrame(values, index, COLUMNS[: values.shape[1]])

    grid, single = _read_at(at, request, X) if isinstance(at, Mapping) else ([], [])
    if both := [
        v.name for v, _ in within if v.position in {u.position for u, _ in grid}
    ]:
        raise ValueError(f"at and within both name {listed(both)}; choose one.")
    n_effects = sum(len(variable.effect_names) for variable in variables)
    if (n_points := prod(len(v) for _, v in split_factor(grid + within)[1])) > 1:
        evaluation.require_few_points(
            analysis, len(population.shares), n_points * n_effects
        )

    def table_of(rows: Population) -> pd.DataFrame:
        effects, at_mean = _Effects(rows, variables, slopes), at == "mean"
        of_grid = partial(effects.table, at_mean=at_mean, adjust=question.adjust)
        if question.compare is not None:
            table = effects.comparisons(grid, within, at_mean, question)
        elif question.adjust:
            table = of_grid(grid + within)
        else:
            table = in_batches(rows.analysis, grid + within, n_effects, of_grid)
        return table.droplevel(single) if single else table

    return population.average(table_of, 0.0)


def _check(question: Question, at: object) -> None:
    if question.compare is not None and question.within is None:
        raise ValueError(
            "compare needs the cells to compare the effects between. Name their "
            'columns, as in within="segment".'
        )
    if at == "rows" and (question.within is not None or question.adjust):
        raise ValueError('at="rows" takes no within or adjust.')


def _read_at(
    at: Mapping[object, Any], request: Request, X: object
) -> tuple[Grid, list[int]]:
    """Return the grid of ``at``, and the places of its columns that have one value."""
    grid: Grid = []
    for key, given in at.items():
        values = list(given) if np.ndim(given) else [given]
        checks.require(
            not any(map(pd.isna, values)), "at", "free of missing values", at
        )
        variable = find_variable(key, request.variables, X, "at")
        grid.append((replace(variable, name=str(key)), values))
    return grid, [j for j, given in enumerate(at.values()) if not np.ndim(given)]
