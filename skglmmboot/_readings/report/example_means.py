"""Choose a change in one raw column, and find the marginal means on either side."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from skglmmboot._input.summaries import FEW_VALUES
from skglmmboot._model.prediction.new_rows import INTEGRATED, NewRows
from skglmmboot._readings.effects.means import cell_means
from skglmmboot._readings.scenarios.population import Population
from skglmmboot._readings.scenarios.scenario import Scenario, Variable
from skglmmboot._readings.scenarios.ties import tied_columns
from skglmmboot._readings.scenarios.variables import feature_sources, list_variables
from skglmmboot._readings.training_summary import Example
from skglmmboot._typing import Array

# Columns to try before giving up; a judgement, as each try adds to the time of ``fit``.
_MOST_TRIES = 6
# Rows searched for columns that are functions of others; a round value.
_ROWS_FOR_TIES = 1000


def find_example(scenario: Scenario, offset: Array, weights: Array) -> Example | None:
    """Return the marginal means before and after a change in one column, if any suits.

    It uses the most significant column that can move alone and whose means are
    estimable. ``scenario`` holds training rows, and ``offset`` their offset argument.
    """
    analysis = scenario.analysis
    variables = list_variables(scenario)
    model, (lower, _) = analysis.model, analysis.bounds
    levels = [np.full(len(offset), INTEGRATED) for _ in model.factors]
    rows = NewRows(scenario.features, levels, offset, model.has_offset_feature)
    n_rows = len(offset)
    shares = weights / weights.sum()
    population = Population(scenario, rows, shares, np.arange(n_rows), n_rows)
    for variable, feature in islice(_candidates(scenario, variables), _MOST_TRIES):
        ends, text = _change(scenario, variable, feature, variables)
        if ends[0] == ends[1] or _is_tied(scenario, variables, variable):
            continue
        try:
            before, after = (scenario.at(variable, end).features for end in ends)
        except ValueError:  # an expression or a transformer refuses these values
            continue
        if not (after != before)[:, : len(model.coef)].any():
            continue
        cells = cell_means(population, [(variable, ends)])
        first, second = (lower + analysis.span * cells.sums[:, 0]).tolist()
        if np.isfinite(first + second) and not cells.tally.estimate_flaws.any():
            step = _lone_step(after - before, len(model.coef))
            return Example(change=text, means=(first, second), step=step)
    return None


def _candidates(
    scenario: Scenario, variables: list[Variable]
) -> Iterator[tuple[Variable, int]]:
    """Yield each column once, with its feature of largest |β / se|, largest first."""
    terms = scenario.analysis.terms
    sources = feature_sources(scenario.analysis)
    remaining = [variable for variable in variables if variable.levels != []]
    with np.errstate(divide="ignore", invalid="ignore"):
        z_scores = np.abs(terms.params / terms.errors)[terms.features]
    names = terms.names[terms.features]
    strongest_first = np.argsort(-z_scores, kind="stable").tolist()
    for j in strongest_first[: np.isfinite(z_scores).sum()]:
        for variable in [
            v for v in remaining if v.name in (sources[j] if sources else [names[j]])
        ]:
            remaining.remove(variable)
            yield variable, j
    if scenario.analysis.transform and len(z_scores):
        yield from ((variable, 0) for variable in remaining)


def _change(
    scenario: Scenario, variable: Variable, feature: int, variables: list[Variable]
) -> tuple[list[object], str]:
    """Choose two typical values of a column, and describe the change in words."""
    name, terms = variable.name, scenario.analysis.terms
    if variable.category:
        names = {other.position: other.name for other in variables}
        fellows = {
            j: names.get(j) or scenario.table.name(j)
            for j in variable.category
            if j != variable.position
        }
        if variable.reference is not None:
            return [0, 1], f"the category from {fellows[variable.reference]} to {name}"
        fellow, *others = fellows.values()
        fellow = "its category's other dummies" if others else fellow
        return [0, 1], f"{name} from 0 to 1 (with {fellow} at 0)"
    if variable.levels is None:
        low, high = _quartiles(scenario.numbers(variable.position), variable)
        ends: list[object] = [low, high]
        words = [np.format_float_positional(end, trim="-") for end in (low, high)]
    else:
        term = terms.names[terms.features][feature]
        first, *rest = variable.levels
        named = (level for level in rest if term.endswith((f".{level}]", f"_{level}")))
        ends = [first, next(named, variable.levels[-1])]
        words = [str(end) for end in ends]
    return ends, f"{name} from {words[0]} to {words[1]}"


def _quartiles(numbers: Array, variable: Variable) -> tuple[float, float]:
    """Return the quartiles, or the range if they are equal.

    They are rounded, so that the report prints exactly the values that were set.
    """
    numbers = numbers[~np.isnan(numbers)]
    low, high = np.quantile(numbers, [0.25, 0.75], method="nearest").tolist()
    if low == high:
        low, high = float(numbers.min()), float(numbers.max())
    # Few short values may be codes, which rounding would make unknown.
    is_listed = variable.summary and variable.summary["values"]
    is_few = is_listed or len(np.unique(numbers)) <= FEW_VALUES
    if low == high or (
        is_few and all(float(f"{end:.6g}") == end for end in (low, high))
    ):
        return low, high
    fewest = 1 - int(np.floor(np.log10(high - low)))
    if (numbers == np.rint(numbers)).all():
        fewest = min(fewest, 0)
    for digits in range(fewest, fewest + 3):
        first, second = (round(end, digits) + 0.0 for end in (low, high))
        if numbers.min() <= first < second <= numbers.max():
            return first, second
    # An end is the column's own, so it is rounded inwards.
    unit = 10.0**-fewest
    return round(np.ceil(low / unit) * unit, fewest), round(high // unit * unit, fewest)


def _is_tied(scenario: Scenario, variables: list[Variable], moved: Variable) -> bool:
    if moved.levels and not moved.is_binary:
        return False
    sample = scenario.spread(min(scenario.table.n_rows, _ROWS_FOR_TIES))
    return bool(tied_columns(sample, variables, [moved]))


def _lone_step(moves: Array, n_fixed: int) -> tuple[int, float] | None:
    """Return the only feature that moves, if it does so by the same in every row."""
    first, *others = np.flatnonzero(moves.any(axis=0)).tolist()
    step = moves[:, first]
    is_even = np.ptp(step) <= 1e-9 * np.abs(step).max()
    is_lone = not others and first < n_fixed and is_even
    return (first, float(step[0])) if is_lone else None
