"""Average predictions with some columns set: curves, and tables of means."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import islice
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from skglmmboot._input.columns import checks
from skglmmboot._limits import require_memory
from skglmmboot._model.prediction.mean import Predictor
from skglmmboot._readings import blanks
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.effects import by_level, evaluation
from skglmmboot._readings.effects.comparisons import CellMeans, Comparisons, Question
from skglmmboot._readings.effects.estimability import (
    Contribution,
    EstimabilityTally,
    RowEstimability,
)
from skglmmboot._readings.effects.families import cell_names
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
from skglmmboot._solver.algebra.operators import combine_codes
from skglmmboot._typing import Array, Metadata

# Rows are taken in chunks that leave room for the features of this many points. It is a
# judgement: more would mean shorter chunks.
_LEAST_POINTS = 4


def _level_means(
    population: Population, grid: Grid, place: int, others: Grid
) -> CellMeans:
    """Return the ``cell_means`` of a grid that has a grouping factor at ``place``."""

    def prepare(rows: Population) -> tuple[evaluation.Quantities, Array]:
        cells = [rows.scenario.set(point).features for point in settings_of(others)]
        return evaluation.means_at(cells), np.ones((len(rows.shares), len(cells)))

    variable, levels = grid[place]
    sums = by_level.LevelAverages(population, variable).margins(levels, prepare)
    cells = cell_means(population, others, with_draws=False)
    return cells.by_level(sums).take(grid_order(grid, place))


def cell_means(
    population: Population, grid: Grid, with_draws: bool = True
) -> CellMeans:
    """Return the predictive margins (g-computation) at each point of the grid.

        m(a) = Σ_i s_i E[μ | row i, with the grid's columns set to a]

    The rows' shares s sum to 1. The means are proportions, at the estimate and at every
    draw. The last column of the grid varies fastest.
    """
    place, others = split_factor(grid)
    if place is not None:
        return _level_means(population, grid, place, others)
    population, analysis = _merged(population), population.analysis
    n_rows, width = population.rows.features.shape
    n_points = prod(len(values) for _, values in grid)
    checker = RowEstimability(analysis)
    analysis = analysis if with_draws else replace(analysis, inference=None)
    evaluation.require_few_points(analysis, n_rows, n_points, True)
    tally = EstimabilityTally(checker, n_points)
    sums = np.zeros(1)
    sketches = np.zeros((n_points, len(analysis.terms.names)))
    size = evaluation.chunk_rows(width * min(n_points, _LEAST_POINTS))
    for start in range(0, n_rows, size):
        part = population.take(slice(start, start + size))
        part_sums = list[Array]()
        rows, shares = part.rows, part.shares
        cells = (part.scenario.set(point).features for point in settings_of(grid))
        while batch := list(islice(cells, evaluation.chunk_rows(width * len(shares)))):
            for index, features in enumerate(batch, len(part_sums)):
                tally.add(
                    index, Contribution(rows.features, [features]), rows.offset, shares
                )
                sketches[index] += checker.sketch(features, shares)
            part_sums += list(evaluation.weighted_means(analysis, rows, batch, shares))
        sums = sums + np.array(part_sums)
    return CellMeans(sums, tally, sketches)


def _merged(population: Population) -> Population:
    """Merge identical rows and add their shares. Experiments have many of them."""
    encoding, rows = population.analysis.model.encoding, population.rows
    if population.analysis.transform or not (encoding and encoding.is_row_wise):
        return population
    keys = [column.factorized[0] + 1 for column in population.scenario.table.records()]
    keys += [pd.factorize(rows.offset)[0], *(levels + 2 for levels in rows.levels)]
    codes, first = combine_codes(keys)
    order = np.argsort(first)
    return population.take(first[order], np.bincount(codes, population.shares)[order])


def _means_table(
    population: Population, grid: Grid, null: float | None, adjust: str | None
) -> pd.DataFrame:
    """Return each cell's mean in the units of y, and any interval and test."""
    analysis = population.analysis
    cells = cell_means(population, grid)
    sums, flaws = cells.tally.blanked(cells.sums)
    indexes = cell_index(grid)
    index = indexes[0] if len(grid) == 1 else pd.MultiIndex.from_product(indexes)
    estimates = analysis.bounds[0] + analysis.span * sums[:, 0]
    table = pd.DataFrame({"estimate": estimates}, index)
    if analysis.inference:
        table = table.assign(**_infer_means(analysis, sums[:, 1:], null, adjust))
    blanks.explain_table(analysis, cell_names(named(grid)), flaws, table)
    return table


def effect_curve(
    analysis: Analysis,
    X: object,
    feature: int | str,
    metadata: Metadata,
    points: Any,
    max_rows: int,
    by: object,
    sample_weight: object,
) -> pd.DataFrame:
    """Return the partial dependence curve: the mean prediction along one feature.

    An integer ``points`` spans a continuous column's 1st to 99th percentiles. The
    table's ``attrs`` say of which ``kind`` the means are, given the rows' labels.
    """
    checks.require_count("max_rows", max_rows)
    request = Request(Population.read(analysis, X, metadata, sample_weight), X, {})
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

    def curve_of(population: Population) -> pd.DataFrame:
        if not variable.levels and len(population.shares) > max_rows:
            population = _sampled(population, grid, max_rows)
        return _means_table(population, grid, None, None)

    curve = request.population.average(curve_of, None)
    curve.attrs["kind"] = request.population.kind
    return curve


def _sampled(population: Population, grid: Grid, size: int) -> Population:
    """Subsample the rows, by systematic sampling and then calibration.

    The rows are sorted by their prediction at the grid's middle. The sample's shares
    are calibrated to reproduce the mean of all rows at the grid's ends and middle.
    """
    predictor = Predictor(population.rows, population.analysis.estimate, 1e-6)
    points = (
        [(v, list(values)[round(share * (len(values) - 1))]) for v, values in grid]
        for share in (0.0, 0.5, 1.0)
    )
    cells = (population.scenario.set(point).features for point in points)
    means = np.hstack([predictor.moments(features, 0)[0] for features in cells])
    return population.calibrated_sample(means, means[:, 1], size)


def marginal_means(
    analysis: Analysis,
    X: object,
    by: object,
    metadata: Metadata,
    question: Question,
    sample_weight: object,
) -> pd.DataFrame:
    """Tabulate the predictive margins in the cells of ``by``, or their comparisons."""
    question.check()
    request = Request(Population.read(analysis, X, metadata, sample_weight), X, {})
    grid = request.grid(by)
    average = request.population.average
    if question.compare is None:
        null = _read_null(question.null, analysis)

        def means(rows: Population) -> pd.DataFrame:
            table_of = partial(_means_table, rows, null=null, adjust=question.adjust)
            return (
                table_of(grid)
                if question.adjust
                else in_batches(rows.analysis, grid, 1, table_of)
            )

        return average(means, None)
    outer, inner = _split(request, grid, question.within)
    family = question.family(analysis, named(outer), named(inner))

    def comparisons(rows: Population) -> pd.DataFrame:
        cells = cell_means(rows, outer + inner)
        return Comparisons(rows.analysis, question, family, cells).table()

    return average(comparisons, float(bool(question.ratio)))


def _split(request: Request, grid: Grid, within: Any) -> tuple[Grid, Grid]:
    """Return the columns of ``within``, which ``by`` may list too, and the others."""
    if within is None:
        return [], grid
    if not isinstance(within, Mapping):
        in_by = {variable.name: values for variable, values in grid}
        keys = within if isinstance(within, list | tuple) else [within]
        within = {k: in_by.get(request.variable(k, "within").name) for k in keys}
    outer = request.grid(within, "within")
    taken = {variable.name for variable, _ in outer}
    if not (inner := [column for column in grid if column[0].name not in taken]):
        raise ValueError(
            "within takes every column of by, which leaves none to compare."
        )
    return outer, inner


def _read_null(null: float | None, analysis: Analysis) -> float | None:
    """Convert the null mean from the units of y to a proportion."""
    if null is None:
        return None
    lower, upper = analysis.bounds
    expected = f"a mean in the units of y, strictly between {lower:g} and {upper:g}"
    checks.require(lower < null < upper, "null", expected, null)
    return (null - lower) / analysis.span


def _infer_means(
    analysis: Analysis, values: Array, null: float | None, adjust: str | None
) -> dict[str, Array]:
    """Return the means' intervals in the units of y, and p-values if there is a null.

    ``values`` are proportions, as (cells, draws).
    """
    inference = analysis.require_inference("marginal_means")
    limits = adjusted_quantities(
        inference, values, analysis.level, adjust, True, null or 0.0
    )
    lower, upper = analysis.bounds[0] + analysis.span * limits.interval.T
    return {"lower": lower, "upper": upper} | (
        {} if null is None else {"p_value": limits.p_values}
    )
