"""Average predictions with some columns set: curves, and tables of means."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from skglmmboot._inference.delta import mean_logits
from skglmmboot._inference.record import Limits
from skglmmboot._input import checks
from skglmmboot._limits import require_memory
from skglmmboot._readings import blanks
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.effects import tiles
from skglmmboot._readings.effects.comparisons import Comparisons, Question
from skglmmboot._readings.effects.families import Columns, cell_names
from skglmmboot._readings.effects.marginal import COLUMNS, read_shares
from skglmmboot._readings.effects.scenarios import Move, Scenario
from skglmmboot._readings.effects.support import Case, Support, Tally
from skglmmboot._readings.effects.ties import warn_of_ties
from skglmmboot._readings.effects.variables import (
    Variable,
    find_variable,
    find_variables,
)
from skglmmboot._readings.hypotheses.multiplicity import adjusted, correlation_root
from skglmmboot._solver.algebra.operators import combine_codes
from skglmmboot._typing import Array, Metadata

# A continuous column with at most this many values is set to each of them.
_FEW_VALUES = 12
# Rows are taken in chunks that leave room for the features of this many points.
_LEAST_POINTS = 4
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

    def grid(self, by: Any, argument: str = "by") -> Grid:
        """Read columns, or a dict of columns and their values."""
        if not isinstance(by, Mapping):
            by = dict.fromkeys(by if isinstance(by, list | tuple) else [by])
        grid: Grid = []
        for key, given in by.items():
            variable = self.variable(key, argument)
            values = variable.levels
            if given is not None:
                values = list(given) if np.ndim(given) else [given]
            if values is None:
                numbers = self.scenario.numbers(variable.position)
                values = np.unique(numbers[~np.isnan(numbers)]).tolist()
                if len(values) > _FEW_VALUES:
                    raise ValueError(
                        f"{argument} names {key!r}, which is continuous. Give its "
                        f"values, as in {argument}={{{key!r}: [low, high]}}."
                    )
            is_whole = len(values) > 0 and not any(map(pd.isna, values))
            checks.require(is_whole, argument, "free of missing values", by)
            grid.append((variable, values))
        checks.require(grid, argument, "at least one column", by)
        return grid

    def means(self, grid: Grid, chosen: Array, shares: Array) -> tuple[Array, Array]:
        """Average over the chosen rows, at each point of the grid.

        Return (points, draws), the estimate first; and each point's flaws.
        """
        analysis, width = self.analysis, self.rows.features.shape[1]
        chosen, shares = self._merged(chosen, shares)
        n_points = prod(len(values) for _, values in grid)
        tiles.require_few_points(analysis, len(chosen), n_points, True)
        tally = Tally(Support(analysis), n_points)
        size, sums = tiles.chunk_rows(width * min(n_points, _LEAST_POINTS)), np.zeros(1)
        for start in range(0, len(chosen), size):
            part, weights = chosen[start : start + size], shares[start : start + size]
            rows, found = self.rows.take(part), list[Array]()
            moves = _moves(
                self.scenario.take(part), grid, [v.position for v, _ in grid]
            )
            while some := list(islice(moves, tiles.chunk_rows(width * len(part)))):
                for index, move in enumerate(some, len(found)):
                    tally.add(
                        index,
                        Case(rows.features, [move.features]),
                        rows.offset,
                        weights,
                    )
                found += list(tiles.weighted_means(analysis, rows, some, weights))
            sums = sums + np.array(found)
        return tally.blanked(sums), tally.flaws

    def _merged(self, chosen: Array, shares: Array) -> tuple[Array, Array]:
        """Let one row stand for all that are alike, as most are in an experiment."""
        encoding, rows = self.analysis.model.encoding, self.rows
        if self.analysis.transform or not (encoding and encoding.is_row_wise):
            return chosen, shares
        keys = [column.factorized[0] + 1 for column in self.scenario.table.records()]
        keys += [pd.factorize(rows.offset)[0], *(levels + 2 for levels in rows.levels)]
        codes, first = combine_codes([key[chosen] for key in keys])
        order = np.argsort(first)
        return chosen[first[order]], np.bincount(codes, shares)[order]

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


def _moves(scenario: Scenario, grid: Grid, named: list[int]) -> Iterator[Move]:
    if not grid:
        yield scenario.move
        return
    (variable, values), *rest = grid
    for value in values:
        yield from _moves(variable.set_in(scenario, value, named), rest, named)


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
        require_memory(points, f"A grid of {points:,} points", "Lower grid")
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
    sums, flaws = request.means(grid, order, np.full(len(order), 1.0 / len(order)))
    curve = request.table(grid, tiles.summarize(analysis, sums, is_mean=True)[:, :3])
    _explain(analysis, cell_names(_named(grid)), flaws, curve)
    return curve


def _named(grid: Grid) -> Columns:
    return [(variable.name, values) for variable, values in grid]


def _explain(
    analysis: Analysis, labels: list[str], flaws: Array, table: pd.DataFrame
) -> None:
    lacks_interval = table["lower"].isna().to_numpy() if analysis.inference else False
    blanks.explain(analysis, labels, flaws, lacks_interval)


def marginal_means(
    analysis: Analysis,
    X: object,
    by: object,
    metadata: Metadata,
    question: Question,
    sample_weight: object,
) -> pd.DataFrame:
    question.check()
    request = _Request(analysis, X, metadata)
    grid, order = request.grid(by), tiles.level_order(request.rows)
    shares = read_shares(sample_weight, request.is_complete)[order]
    if question.compare is None:
        null = _read_null(question.null, analysis)
        sums, flaws = request.means(grid, order, shares)
        table, labels = request.table(grid, sums[:, :1]), cell_names(_named(grid))
        if analysis.inference:
            table = table.assign(
                **_infer_means(analysis, sums[:, 1:], null, question.adjust)
            )
    else:
        outer, inner = _split(request, grid, question.within)
        comparisons = Comparisons.of(analysis, question, _named(outer), _named(inner))
        sums, flaws = request.means(outer + inner, order, shares)
        table, flaws = comparisons.table(sums), comparisons.flaws(flaws)
        labels = [", ".join(map(str, key)) if outer else key for key in table.index]
    _explain(analysis, labels, flaws, table)
    return table


def _split(request: _Request, grid: Grid, within: Any) -> tuple[Grid, Grid]:
    """Return the columns of ``within``, which ``by`` may list too, and the others."""
    if within is None:
        return [], grid
    if not isinstance(within, Mapping):
        in_by = {variable.position: values for variable, values in grid}
        keys = within if isinstance(within, list | tuple) else [within]
        within = {k: in_by.get(request.variable(k, "within").position) for k in keys}
    outer = request.grid(within, "within")
    taken = {variable.position for variable, _ in outer}
    if not (inner := [own for own in grid if own[0].position not in taken]):
        raise ValueError(
            "within takes every column of by, which leaves none to compare."
        )
    return outer, inner


def _read_null(null: float | None, analysis: Analysis) -> float | None:
    if null is None:
        return None
    lower, upper = analysis.bounds
    expected = f"a mean in the units of y, strictly between {lower:g} and {upper:g}"
    checks.require(lower < null < upper, "null", expected, null)
    return (null - lower) / analysis.span


def _infer_means(
    analysis: Analysis, values: Array, null: float | None, adjust: str | None
) -> dict[str, Array]:
    inference = analysis.require_inference("marginal_means")

    def limits_at(level: float) -> Limits:
        limits = inference.of_quantities(values, level, True)
        if null is None:
            return limits
        # On the scale of the interval, so that the two agree.
        gaps = mean_logits(values) - logit(null)
        return limits._replace(
            p_values=inference.of_quantities(gaps, level, False).p_values
        )

    def root_of(own: Array) -> Array:
        return correlation_root(
            len(own), lambda: inference.covariance_of_quantities(values[own])
        )

    limits = adjusted(inference, limits_at, root_of, analysis.level, adjust)
    lower, upper = analysis.bounds[0] + analysis.span * limits.interval.T
    return {"lower": lower, "upper": upper} | (
        {} if null is None else {"p_value": limits.p_values}
    )
