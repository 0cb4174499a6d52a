"""Average predictions with some columns set: curves, and tables of means."""

from collections.abc import Mapping, Sequence
from itertools import islice, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from skglmmboot._inference.inference import Limits
from skglmmboot._input.columns import checks
from skglmmboot._input.summaries import FEW_VALUES
from skglmmboot._limits import require_memory
from skglmmboot._model.prediction.mean import Predictor
from skglmmboot._readings import blanks
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.effects import evaluation
from skglmmboot._readings.effects.comparisons import CellMeans, Comparisons, Question
from skglmmboot._readings.effects.estimability import (
    Contribution,
    EstimabilityTally,
    RowEstimability,
)
from skglmmboot._readings.effects.families import Columns, cell_names
from skglmmboot._readings.multiplicity import adjusted, correlation_root
from skglmmboot._readings.scenarios.population import (
    Population,
    calibrated,
    systematic_sample,
)
from skglmmboot._readings.scenarios.scenario import Variable
from skglmmboot._readings.scenarios.ties import warn_of_ties
from skglmmboot._readings.scenarios.variables import find_variable, find_variables
from skglmmboot._solver.algebra.operators import combine_codes
from skglmmboot._typing import Array, Metadata

# Rows are taken in chunks that leave room for the features of this many points. It is a
# judgement: more would mean shorter chunks.
_LEAST_POINTS = 4
# Columns, each with the values to set it to.
Grid = list[tuple[Variable, Sequence[object]]]


class _Request:
    """The rows of X, and the columns that may be set in them."""

    def __init__(
        self, analysis: Analysis, X: object, metadata: Metadata, sample_weight: object
    ) -> None:
        self._X = X
        self.population = Population.read(analysis, X, metadata, sample_weight)
        self.scenario = self.population.scenario
        self._variables = find_variables(self.scenario, {})

    def variable(self, key: object, argument: str) -> Variable:
        variable = find_variable(key, self._variables, self._X, argument)
        warn_of_ties(self.scenario, self._variables, [variable])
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
                if len(values) > FEW_VALUES:
                    raise ValueError(
                        f"{argument} names {key!r}, which is continuous. Give its "
                        f"values, as in {argument}={{{key!r}: [low, high]}}."
                    )
            is_whole = len(values) > 0 and not any(map(pd.isna, values))
            checks.require(is_whole, argument, "free of missing values", by)
            grid.append((variable, values))
        checks.require(grid, argument, "at least one column", by)
        return grid


def cell_means(population: Population, grid: Grid) -> CellMeans:
    """Return the predictive margins (g-computation) at each point of the grid.

        m(a) = Σ_i s_i E[μ | row i, with the grid's columns set to a]

    The rows' shares s sum to 1. The means are proportions, at the estimate and at every
    draw. The last column of the grid varies fastest.
    """
    population, analysis = _merged(population), population.analysis
    n_rows, width = population.rows.features.shape
    n_points = prod(len(values) for _, values in grid)
    evaluation.require_few_points(analysis, n_rows, n_points, True)
    checker = RowEstimability(analysis)
    tally = EstimabilityTally(checker, n_points)
    sums = np.zeros(1)
    sketches = np.zeros((n_points, len(analysis.terms.names)))
    size = evaluation.chunk_rows(width * min(n_points, _LEAST_POINTS))
    for start in range(0, n_rows, size):
        part = population.take(slice(start, start + size))
        part_sums = list[Array]()
        rows, shares = part.rows, part.shares
        points = product(*([(v, value) for value in values] for v, values in grid))
        cells = (part.scenario.set(point).features for point in points)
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
    indexes = [
        pd.Index(points, name=v.name, dtype=object if v.levels else None)
        for v, points in grid
    ]
    index = indexes[0] if len(grid) == 1 else pd.MultiIndex.from_product(indexes)
    estimates = analysis.bounds[0] + analysis.span * sums[:, 0]
    table = pd.DataFrame({"estimate": estimates}, index)
    if analysis.inference:
        table = table.assign(**_infer_means(analysis, sums[:, 1:], null, adjust))
    blanks.explain_table(analysis, cell_names(_named(grid)), flaws, table)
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
    request = _Request(analysis, X, metadata, sample_weight)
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
    rows, shares = systematic_sample(population.shares, means[:, 1], size)
    shares = calibrated(shares, means[rows], population.shares @ means)
    return population.take(rows, shares / shares.sum())


def _named(grid: Grid) -> Columns:
    return [(variable.name, values) for variable, values in grid]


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
    request = _Request(analysis, X, metadata, sample_weight)
    grid = request.grid(by)
    average = request.population.average
    if question.compare is None:
        null = _read_null(question.null, analysis)
        return average(
            lambda rows: _means_table(rows, grid, null, question.adjust), None
        )
    outer, inner = _split(request, grid, question.within)
    family = question.family(analysis, _named(outer), _named(inner))

    def comparisons(rows: Population) -> pd.DataFrame:
        cells = cell_means(rows, outer + inner)
        return Comparisons(rows.analysis, question, family, cells).table()

    return average(comparisons, float(question.ratio))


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
    if not (inner := [column for column in grid if column[0].position not in taken]):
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

    def limits_at(level: float) -> Limits:
        return inference.of_quantities(values, level, True, null or 0.0)

    def root_of(members: Array) -> Array:
        return correlation_root(
            len(members), lambda: inference.covariance_of_quantities(values[members])
        )

    limits = adjusted(inference, limits_at, root_of, analysis.level, adjust)
    lower, upper = analysis.bounds[0] + analysis.span * limits.interval.T
    return {"lower": lower, "upper": upper} | (
        {} if null is None else {"p_value": limits.p_values}
    )
