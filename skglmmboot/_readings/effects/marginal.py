"""Marginal effects: how the expected outcome changes with each input column.

For a continuous column x it is the average of ``∂E[y | row] / ∂x`` over the rows. For
a category it is the average of ``E[y | row, level] - E[y | row, reference]``.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain, product
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skglmmboot._input.columns import checks
from skglmmboot._model.prediction.mean import Predictor
from skglmmboot._model.prediction.new_rows import NewRows
from skglmmboot._readings import blanks
from skglmmboot._readings.analysis import COLUMNS, Analysis
from skglmmboot._readings.effects import evaluation
from skglmmboot._readings.effects.control_variate import Tile
from skglmmboot._readings.effects.estimability import (
    Contribution,
    EstimabilityTally,
    RowEstimability,
)
from skglmmboot._readings.scenarios.population import Population
from skglmmboot._readings.scenarios.scenario import Scenario, Settings, Variable
from skglmmboot._readings.scenarios.slopes import Slopes
from skglmmboot._readings.scenarios.ties import warn_of_ties
from skglmmboot._readings.scenarios.variables import find_variable, find_variables
from skglmmboot._solver.algebra.operators import combine_codes
from skglmmboot._typing import Array, Metadata

# Rows are taken in chunks that leave room for the features of this many effects.
_LEAST_EFFECTS = 4


@dataclass(frozen=True)
class _Changes:
    """Some rows' features, and how each variable changes them."""

    base: Array  # before any column was set
    features: Array
    # Per variable: the features' tangent, or the features at each of its levels.
    moves: list[list[Array]]
    # (rows, effects). A row that misses a column has no slope in it.
    is_present: Array

    @classmethod
    def of(
        cls, scenario: Scenario, variables: list[Variable], slopes: Slopes, base: Array
    ) -> Self:
        moves, is_present = [], []
        for variable in variables:
            if variable.levels:
                moves.append(
                    [scenario.at(variable, v).features for v in variable.levels]
                )
                is_present += [np.ones(len(base), dtype=bool)] * len(
                    variable.effect_names
                )
            else:
                moves.append([slopes.tangent(scenario, variable)])
                is_present.append(~np.isnan(scenario.numbers(variable.position)))
        return cls(base, scenario.features, moves, np.column_stack(is_present))

    @property
    def cases(self) -> list[Contribution]:
        """Describe each effect for the check of estimability."""
        cases = []
        for first, *others in self.moves:
            contrasts = [Contribution(self.base, [first, other]) for other in others]
            cases += contrasts or [Contribution(self.base, [self.features], first)]
        return cases

    def sums(self, analysis: Analysis, rows: NewRows, shares: Array) -> Array:
        """Return the effects' ``weighted_sums``, with contrasts from cells' means."""
        if not (analysis.draws and analysis.draws[0].n_term_steps):
            return evaluation.weighted_sums(analysis, rows, self, shares)
        tangents = [moves for moves in self.moves if not moves[1:]]
        cells = [cell for moves in self.moves if moves[1:] for cell in moves]
        slopes, means = list[Array](), list[Array]()
        if tangents:
            slopes += list(
                evaluation.weighted_sums(
                    analysis, rows, replace(self, moves=tangents), shares
                )
            )
        if cells:
            means += list(evaluation.weighted_means(analysis, rows, cells, shares))
        sums = []
        for _, *others in self.moves:
            first = means.pop(0) if others else slopes.pop(0)
            sums += [means.pop(0) - first for _ in others] or [first]
        return np.array(sums)

    def __call__(self, predictor: Predictor, tile: Tile) -> Iterator[Array]:
        """Yield each effect on the proportion scale, as (rows, draws).

        It is ∂E[μ]/∂x for a continuous column, and for a category the discrete change
        E[μ | level] - E[μ | reference].
        """
        features = self.features[tile]
        needs_base = any(len(moves) < 3 for moves in self.moves)
        moments = (
            predictor.moments(features, predictor.derivative_order)
            if needs_base
            else []
        )
        for moves in self.moves:
            first, *others = (move[tile] for move in moves)
            if not others:
                yield predictor.derivative(features, first, moments)
                continue
            is_first = (first == features).all(axis=1, keepdims=True)
            if len(others) == 1 and (is_first | (others[0] == features)).all():
                # Each row is at one of the two levels already.
                flipped = predictor.moments(np.where(is_first, others[0], first), 0)[0]
                flipped -= moments[0]
                yield flipped * np.where(is_first, 1.0, -1.0)
                continue
            reference = predictor.moments(first, 0)[0]
            for other in others:
                yield predictor.moments(other, 0)[0] - reference


class _Piece(NamedTuple):
    """Some of the effects, in some of the rows."""

    rows: NewRows
    shares: Array
    changes: _Changes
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

    def _chunks(self, settings: Settings) -> Iterator[tuple[Population, _Changes]]:
        n_rows, width = self._population.rows.features.shape
        size = evaluation.chunk_rows(2 * len(self.names) * width)
        for start in range(0, n_rows, size):
            part = self._population.take(slice(start, start + size))
            scenario = part.scenario.set(settings)
            base = part.rows.features
            yield part, _Changes.of(scenario, self._variables, self._slopes, base)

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
        firsts = np.cumsum([0, *(len(variable.effect_names) for variable in split)])[
            :-1
        ]
        for start in range(0, n_rows, size):
            part = self._population.take(slice(start, start + size))
            scenario = part.scenario.set(settings)
            for batch in np.unique(firsts // n_effects):
                members = np.flatnonzero(firsts // n_effects == batch)
                variables = [split[j] for j in members]
                changes = _Changes.of(
                    scenario, variables, self._slopes, part.rows.features
                )
                yield _Piece(part.rows, part.shares, changes, firsts[members[0]])

    def average(self, settings: Settings) -> Array:
        """Return the average marginal effects (AME), with some columns set."""
        return self._summed(self._pieces(settings))

    def _summed(self, pieces: Iterable[_Piece]) -> Array:
        """Average each effect, Σ s_i effect_i / Σ s_i, over the rows that have it."""
        tally = EstimabilityTally(self._checker, len(self.names))
        sums = np.zeros((len(self.names), 1 + self._analysis.n_draws))
        present = np.zeros(len(self.names))
        for rows, shares, changes, first in pieces:
            effects = slice(first, first + changes.is_present.shape[1])
            sums[effects] += changes.sums(self._analysis, rows, shares)
            present[effects] += shares @ changes.is_present
            for index, case in enumerate(changes.cases, first):
                tally.add(index, case, rows.offset, shares)
        sums, flaws = tally.blanked(
            sums / np.where(present > 0, present, np.nan)[:, None]
        )
        return self._finish(evaluation.summarize(self._analysis, sums), flaws)

    def at_mean(self) -> Array:
        """Return the marginal effects at the mean (MEM).

        Continuous columns are set to their means, and then the features and the offset
        are averaged. The effect there is still averaged over the rows' group levels.
        """
        population = self._population
        shares = self._population.shares
        means = []
        for variable in self._variables:
            if variable.levels is None:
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
        changes = _Changes(features, features, moves, is_present)
        return self._summed([_Piece(rows, np.bincount(codes, shares), changes, 0)])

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
        return self._finish(values, flaws).reshape(-1, width)

    def _finish(self, values: Array, flaws: Array) -> Array:
        """Convert (..., effects, columns) to the units of y, and explain the blanks."""
        values[..., :3] *= self._analysis.span
        values[..., np.isin(self.names, self._slopes.diagnose()), :] = np.nan
        lacks_interval = np.isnan(values[..., -1]) & np.isfinite(values[..., 0])
        labels = self.names * (flaws.size // len(self.names))
        blanks.explain(self._analysis, labels, flaws.ravel(), lacks_interval.ravel())
        return values


def marginal_effects(
    analysis: Analysis,
    X: object,
    metadata: Metadata,
    at: Any,
    sample_weight: object,
    reference: Mapping[object, object],
) -> pd.DataFrame:
    """Tabulate the marginal effects, in the units of y.

    ``at`` is "average" (AME), "mean" (MEM), "rows" (no averaging), or a mapping of
    columns to values, which gives the AME at each combination of them.
    """
    at = dict(at) if isinstance(at, pd.Series) else at
    is_word = isinstance(at, str) and at in ("average", "mean", "rows")
    valid = is_word or isinstance(at, Mapping)
    checks.require(valid, "at", '"average", "mean", "rows" or a dict of values', at)
    population = Population.read(analysis, X, metadata, sample_weight, at != "rows")
    settable = find_variables(population.scenario, reference)
    if not (variables := [v for v in settable if not v.is_offset]):
        raise ValueError("X has no column that the model responds to.")
    warn_of_ties(population.scenario, variables, variables)
    slopes = Slopes(population.scenario, variables)

    outer: dict[str, Iterable[object]] = {}
    points: list[Settings] = [[]]
    if isinstance(at, Mapping):
        given = [find_variable(key, settable, X, "at") for key in at]
        grids = [list(v) if np.ndim(v) else [v] for v in at.values()]
        for value in chain(*grids):
            checks.require(not pd.isna(value), "at", "free of missing values", at)
        if (n_points := prod(map(len, grids))) > 1:
            n_effects = sum(len(variable.effect_names) for variable in variables)
            evaluation.require_few_points(
                analysis, len(population.shares), n_points * n_effects
            )
        points = [list(zip(given, point, strict=True)) for point in product(*grids)]
        outer = {str(key): grid for key, grid in at.items() if np.ndim(grid)}
    elif at == "rows":
        outer = {"row": range(population.n_given)}

    def table_of(rows: Population) -> pd.DataFrame:
        effects = _Effects(rows, variables, slopes)
        if at == "rows":
            values = effects.by_row()
        elif at == "mean":
            values = effects.at_mean()
        else:
            values = np.vstack([effects.average(settings) for settings in points])
        index = pd.Index(effects.names, name="feature")
        if outer:
            names = [*outer, "feature"]
            index = pd.MultiIndex.from_product([*outer.values(), index], names=names)
        return pd.DataFrame(values, index, COLUMNS[: values.shape[1]])

    return table_of(population) if at == "rows" else population.average(table_of, 0.0)
