"""Marginal effects: how the expected outcome changes with each input column."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from skglmmboot._input import checks
from skglmmboot._messages import listed, warn
from skglmmboot._model.new_rows import NewRows
from skglmmboot._model.prediction import Predictor
from skglmmboot._readings import blanks
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.effects import tiles
from skglmmboot._readings.effects.scenarios import Move, Scenario
from skglmmboot._readings.effects.steps import has_steps
from skglmmboot._readings.effects.support import Case, Support, Tally
from skglmmboot._readings.effects.tangents import tangent
from skglmmboot._readings.effects.ties import warn_of_ties
from skglmmboot._readings.effects.variables import (
    Variable,
    find_variable,
    find_variables,
    set_all,
)
from skglmmboot._solver.algebra.operators import combine_codes
from skglmmboot._typing import Array, Metadata
from skglmmboot.exceptions import StepWarning

COLUMNS = ["estimate", "lower", "upper", "p_value"]
Settings = Sequence[tuple[Variable, object]]


class _Changes:
    """Some rows, and per variable a tangent or the rows at each of its levels."""

    def __init__(self, rows: Move, moves: list[list[Move]], base: Array) -> None:
        """``base`` are the rows' features before any column was set."""
        self.rows, self.moves = rows, moves
        self.cases = [
            Case(base, [first, *other]) if other else Case(base, [rows.features], first)
            for first, *others in ([move.features for move in own] for own in moves)
            for other in [[features] for features in others] or [[]]
        ]

    @classmethod
    def of(
        cls, scenario: Scenario, variables: list[Variable], base: Array
    ) -> "_Changes":
        moves = [
            [variable.set_in(scenario, v).move for v in variable.levels]
            if variable.levels
            else [Move(tangent(scenario, variable))]
            for variable in variables
        ]
        return cls(scenario.move, moves, base)

    def __call__(self, predictor: Predictor, tile: slice) -> Iterator[Array]:
        features, predictor = (
            self.rows.features[tile],
            self.rows.predictor(predictor, tile),
        )
        moments = predictor.moments(features, predictor.derivative_order)
        for moves in self.moves:
            first, *others = (move.features[tile] for move in moves)
            if not others:
                yield predictor.derivative(features, first, moments)
                continue
            is_first = (first == features).all(axis=1, keepdims=True)
            is_pair = len(others) == 1 and moves[0].levels is None
            if is_pair and (is_first | (others[0] == features)).all():
                # Each row is at one of the two levels already.
                flipped = predictor.moments(np.where(is_first, others[0], first), 0)[0]
                flipped -= moments[0]
                yield flipped * np.where(is_first, 1.0, -1.0)
                continue
            reference = moves[0].mean(predictor, tile)
            for other in moves[1:]:
                yield other.mean(predictor, tile) - reference


class _Effects:
    """One request's rows, ordered by level and worked through in chunks."""

    def __init__(
        self,
        analysis: Analysis,
        rows: NewRows,
        scenario: Scenario,
        variables: list[Variable],
    ) -> None:
        self._analysis, self._rows, self._scenario = analysis, rows, scenario
        self._variables = variables
        self.names = [name for variable in variables for name in variable.effect_names]
        self._support = Support(analysis)
        self._slopes = _Slopes(scenario, variables)

    def _chunks(self, settings: Settings) -> Iterator[tuple[Array, _Changes]]:
        order = tiles.level_order(self._rows)
        size = tiles.chunk_rows(2 * len(self.names) * self._rows.features.shape[1])
        for start in range(0, len(order), size):
            scenario = set_all(
                self._scenario.take(order[start : start + size]), settings
            )
            changes = _Changes.of(
                scenario,
                self._variables,
                self._rows.features[order[start : start + size]],
            )
            self._slopes.note(changes)
            yield order[start : start + size], changes

    def average(self, shares: Array, settings: Settings) -> Array:
        parts = self._chunks(settings)
        return self._summed((self._rows.take(c), own, shares[c]) for c, own in parts)

    def _summed(self, parts: Iterable[tuple[NewRows, _Changes, Array]]) -> Array:
        tally, sums = Tally(self._support, len(self.names)), np.zeros(1)
        for rows, changes, shares in parts:
            sums = sums + tiles.weighted_sums(self._analysis, rows, changes, shares)
            for index, case in enumerate(changes.cases):
                tally.add(index, case, rows.offset, shares)
        values = tiles.summarize(self._analysis, tally.blanked(sums))
        return self._finish(values, tally.flaws)

    def at_mean(self, shares: Array) -> Array:
        """Continuous columns go to their means; the others are averaged as features."""
        means = []
        for variable in self._variables:
            if variable.levels is None:
                x = np.ma.masked_invalid(self._scenario.numbers(variable.position))
                means.append((variable, float(np.ma.average(x, weights=shares))))
        parts = [
            shares[rows]
            @ np.array([move.features for move in chain([c.rows], *c.moves)])
            for rows, c in self._chunks(means)
        ]
        # Rows now differ only in their levels.
        codes, first = combine_codes(
            [np.zeros(len(shares), int), *(c + 2 for c in self._rows.levels)]
        )
        features, *averages = np.broadcast_to(
            np.sum(parts, axis=0)[:, None],
            (len(parts[0]), len(first), parts[0].shape[1]),
        )
        moves = [
            [Move(averages.pop(0)) for _ in v.levels or [None]] for v in self._variables
        ]
        offset = np.full(len(first), shares @ self._rows.offset)
        rows = replace(self._rows.take(first), offset=offset)
        changes = _Changes(Move(features), moves, features)
        return self._summed([(rows, changes, np.bincount(codes, shares))])

    def by_row(self) -> Array:
        width = len(COLUMNS) if self._analysis.inference else 1
        values = np.empty((len(self._rows.offset), len(self.names), width))
        flaws = np.empty(values.shape[:2], dtype=int)
        for rows, changes in self._chunks([]):
            values[rows], flaws[rows] = tiles.by_row(
                self._analysis,
                self._rows.take(rows),
                changes,
                self._support,
                changes.cases,
            )
        return self._finish(values, flaws).reshape(-1, width)

    def _finish(self, values: Array, flaws: Array) -> Array:
        """Convert (..., effects, columns) to the units of y, and explain the blanks."""
        values[..., :3] *= self._analysis.span
        is_void = np.isin(self.names, self._slopes.without_slope())
        # A reference's own dummy is the level that the others are compared with.
        is_own = [
            v.reference == v.position for v in self._variables for _ in v.effect_names
        ]
        lacks_interval = (
            np.isnan(values[..., -1]) & np.isfinite(values[..., 0]) & ~is_void
        )
        labels = self.names * (flaws.size // len(self.names))
        blanks.explain(self._analysis, labels, flaws.ravel(), lacks_interval.ravel())
        values[..., is_own, 1:] = values[..., is_void, :] = np.nan
        return values


class _Slopes:
    """Notes the continuous columns that a slope does not describe."""

    def __init__(self, scenario: Scenario, variables: list[Variable]) -> None:
        self._variables = variables
        self._stepped = [
            v.name for v in variables if not v.levels and has_steps(scenario, v)
        ]
        self._sloped: set[str] = set()
        self._infinite: dict[str, None] = {}

    def note(self, changes: _Changes) -> None:
        for variable, (move, *_) in zip(self._variables, changes.moves, strict=True):
            if not variable.levels and move.features.any():
                self._sloped.add(variable.name)
                if np.isnan(move.features).any():
                    self._infinite[variable.name] = None

    def without_slope(self) -> list[str]:
        """Warn, and list the columns that have nothing but steps."""
        flat = [name for name in self._stepped if name not in self._sloped]
        advice = (
            "Compare values with marginal_means(X, {column: [a, b]}, pairwise=True)"
        )
        for names, cause in (
            (flat, "only in steps, so there is no slope to report"),
            (
                [n for n in self._stepped if n not in flat],
                "in steps too, which the slope leaves out",
            ),
            (list(self._infinite), "infinitely fast in some rows, which have no slope"),
        ):
            if names:
                warn(
                    StepWarning,
                    f"The prediction changes with {listed(names)} {cause}. {advice}.",
                )
        return flat


def read_shares(sample_weight: object, is_complete: Array) -> Array:
    """Return the complete rows' shares in an average."""
    if sample_weight is not None and not is_complete.all():
        sample_weight = checks.read_per_row(
            "sample_weight", sample_weight, len(is_complete)
        )[is_complete]
    weights = checks.read_weights(sample_weight, int(is_complete.sum()))
    return weights / weights.sum()


def marginal_effects(
    analysis: Analysis,
    X: object,
    metadata: Metadata,
    at: Any,
    sample_weight: object,
    reference: Mapping[object, object],
) -> pd.DataFrame:
    at = dict(at) if isinstance(at, pd.Series) else at
    is_word = isinstance(at, str) and at in ("average", "mean", "rows")
    valid = is_word or isinstance(at, Mapping)
    checks.require(valid, "at", '"average", "mean", "rows" or a dict of values', at)
    scenario, rows, is_complete = Scenario.read(analysis, X, metadata)
    shares = read_shares(sample_weight, is_complete)
    variables = find_variables(scenario, reference)
    if not variables:
        raise ValueError("X has no column that the model responds to.")
    warn_of_ties(scenario, variables, [variable.name for variable in variables])
    effects = _Effects(analysis, rows, scenario, variables)

    outer: dict[str, Iterable[object]] = {}
    if isinstance(at, Mapping):
        given = [find_variable(key, variables, X, "at") for key in at]
        grids = [list(v) if np.ndim(v) else [v] for v in at.values()]
        for value in (value for grid in grids for value in grid):
            checks.require(not pd.isna(value), "at", "free of missing values", at)
        if (n_points := prod(map(len, grids))) > 1:
            tiles.require_few_points(
                analysis, len(shares), n_points * len(effects.names)
            )
        settings = [list(zip(given, point, strict=True)) for point in product(*grids)]
        values = np.vstack([effects.average(shares, setting) for setting in settings])
        outer = {str(key): grid for key, grid in at.items() if np.ndim(grid)}
    elif at == "rows":
        found, outer = effects.by_row(), {"row": range(len(is_complete))}
        values = np.full(
            (len(is_complete) * len(effects.names), found.shape[1]), np.nan
        )
        values[np.repeat(is_complete, len(effects.names))] = found
    elif at == "mean":
        values = effects.at_mean(shares)
    else:
        values = effects.average(shares, [])
    index = pd.Index(effects.names, name="feature")
    if outer:
        names = [*outer, "feature"]
        index = pd.MultiIndex.from_product([*outer.values(), index], names=names)
    return pd.DataFrame(values, index, COLUMNS[: values.shape[1]])
