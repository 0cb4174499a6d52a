"""Choose a change in one raw column, and find the marginal means on either side."""

from collections.abc import Iterator
from typing import NamedTuple, TypedDict

import numpy as np

from skglmmboot._input.dummies import DummySet
from skglmmboot._input.summaries import is_dummy
from skglmmboot._model.new_rows import INTEGRATED, NewRows
from skglmmboot._model.prediction import expected_outcome
from skglmmboot._process import held_warnings
from skglmmboot._readings.effects.scenarios import Scenario
from skglmmboot._readings.effects.support import Case, Support, Tally
from skglmmboot._readings.effects.ties import warn_of_ties
from skglmmboot._readings.effects.variables import Variable
from skglmmboot._typing import Array

_MOST_TRIES, _ROWS_FOR_TIES = 6, 1000


class Example(TypedDict):
    """It is fitted state."""

    change: str  # such as "dose from 1 to 3"
    means: tuple[float, float]  # before and after, in the units of y
    # If one coefficient carries the change: its feature, and how far that moves.
    step: tuple[int, float] | None


class _Change(NamedTuple):
    text: str
    before: dict[int, object]  # values by position
    after: dict[int, object]


def find_example(scenario: Scenario, offset: Array, weights: Array) -> Example | None:
    """Take training rows, and the offset that they were given as an argument."""
    model, (variables, dummy_sets) = scenario.analysis.model, _variables(scenario)
    levels = [np.full(len(offset), INTEGRATED) for _ in model.factors]
    for _, (variable, feature) in zip(
        range(_MOST_TRIES), _candidates(scenario, variables), strict=False
    ):
        change = _change(scenario, variable, feature, dummy_sets)
        if change is None or _is_tied(scenario, variables, variable):
            continue
        try:
            before, after = (
                scenario.setting(values, variable.levels is None).features
                for values in change[1:]
            )
        except ValueError:  # an expression or a transformer refuses these values
            continue
        if not _is_estimable(scenario, [before, after], offset, weights):
            continue
        first, second = (
            float(np.average(expected_outcome(model, rows), weights=weights))
            for features in (before, after)
            for rows in [NewRows(features, levels, offset, model.has_offset_feature)]
        )
        if np.isfinite(first + second):
            step = _lone_step(after - before, len(model.coef))
            return Example(change=change.text, means=(first, second), step=step)
    return None


def _variables(scenario: Scenario) -> tuple[list[Variable], list[DummySet]]:
    """List the columns from what the fit knows of them, since probing is slow."""
    analysis, model = scenario.analysis, scenario.analysis.model
    if not analysis.has_raw_columns:
        names = analysis.terms.names[analysis.terms.features]
        return [
            Variable(name, j, None, [0, 1] if is_binary else None, bool(is_binary))
            for j, (name, is_binary) in enumerate(
                zip(names, model.is_binary, strict=True)
            )
        ], model.dummy_sets or []
    if analysis.transform:
        summaries, dummy_sets = analysis.columns or ([], [])
        described = dict(enumerate(summaries))
    else:
        places = model.feature_positions
        described = dict(zip(places, model.input_summaries.values(), strict=True))
        dummy_sets = [
            ([places[j] for j in own], is_complete)
            for own, is_complete in model.dummy_sets or []
        ]
    variables = []
    for j, own in described.items():
        if own and (own["is_numeric"] or own["values"]):
            levels = None if own["is_numeric"] and not is_dummy(own) else own["values"]
            name = scenario.table.name(j)
            variables.append(Variable(name, j, own, levels, is_dummy(own)))
    return variables, dummy_sets or []


def _candidates(
    scenario: Scenario, variables: list[Variable]
) -> Iterator[tuple[Variable, int]]:
    """Yield each column once, with its clearest feature; the clearest come first."""
    analysis, left = scenario.analysis, list(variables)
    terms, encoding = analysis.terms, analysis.model.encoding
    with np.errstate(divide="ignore", invalid="ignore"):
        clarity = np.abs(terms.params / terms.errors)[terms.features]
    names = terms.names[terms.features]
    for j in np.argsort(-clarity, kind="stable")[: np.isfinite(clarity).sum()].tolist():
        sources = encoding.sources[j] if encoding else [names[j]]
        own = [variable for variable in left if variable.name in sources]
        if analysis.transform and not own:
            # Only the order rests on this guess from the names.
            own = [v for v in left if v.name in names[j].rpartition("__")[2]]
            own = sorted(own, key=lambda variable: -len(variable.name))[:1]
        for variable in own:
            left.remove(variable)
            yield variable, j
    if analysis.transform and len(clarity):
        yield from ((variable, 0) for variable in left)


def _change(
    scenario: Scenario, variable: Variable, feature: int, dummy_sets: list[DummySet]
) -> _Change | None:
    """Move between values that the rows have, so that neither mean is far-fetched."""
    name, position, table = variable.name, variable.position, scenario.table
    for members, is_complete in dummy_sets:
        if position in members:
            # A category's dummies move together.
            off: dict[int, object] = dict.fromkeys(members, 0)
            others = [j for j in members if j != position]
            names = scenario.analysis.terms.names[scenario.analysis.terms.features]
            is_raw = scenario.analysis.has_raw_columns
            fellows = [table.name(j) if is_raw else names[j] for j in others]
            if is_complete:
                text = f"the category from {fellows[-1]} to {name}"
                return _Change(text, off | {others[-1]: 1}, off | {position: 1})
            fellow = fellows[0] if len(fellows) == 1 else "its category's other dummies"
            text = f"{name} from 0 to 1 (with {fellow} at 0)"
            return _Change(text, off, off | {position: 1})
    if variable.levels is None:
        low, high = _quartiles(scenario.numbers(position), variable)
        ends: list[object] = [low, high]
        words = [np.format_float_positional(end, trim="-") for end in (low, high)]
    else:
        terms = scenario.analysis.terms
        term, (first, *rest) = terms.names[terms.features][feature], variable.levels
        named = (own for own in rest if term.endswith((f".{own}]", f"_{own}")))
        ends = [first, next(named, variable.levels[-1])]
        words = [str(end) for end in ends]
    if ends[0] == ends[1]:
        return None
    text = f"{name} from {words[0]} to {words[1]}"
    return _Change(text, {position: ends[0]}, {position: ends[1]})


def _quartiles(numbers: Array, variable: Variable) -> tuple[float, float]:
    """Round them, so that the report prints exactly the values that were set."""
    numbers = numbers[~np.isnan(numbers)]
    low, high = np.quantile(numbers, [0.25, 0.75], method="nearest").tolist()
    if low == high:
        low, high = float(numbers.min()), float(numbers.max())
    # Few values may be codes, which rounding would make unknown.
    is_listed = variable.summary and variable.summary["values"]
    if low == high or is_listed or len(np.unique(numbers)) <= 12:
        return low, high
    digits = 1 - int(np.floor(np.log10(high - low)))
    if (numbers == np.rint(numbers)).all():
        digits = min(digits, 0)
    first, second = (round(end, digits) + 0.0 for end in (low, high))
    is_inside = numbers.min() <= first < second <= numbers.max()
    return (first, second) if is_inside else (low, high)


def _is_tied(scenario: Scenario, variables: list[Variable], own: Variable) -> bool:
    if own.levels and not own.is_binary:
        return False
    rows = np.random.default_rng(0).permutation(scenario.table.n_rows)[:_ROWS_FOR_TIES]
    with held_warnings() as categories:
        warn_of_ties(scenario.take(rows), variables, [own.name])
    return bool(categories)


def _is_estimable(
    scenario: Scenario, cells: list[Array], offset: Array, weights: Array
) -> bool:
    """Tell whether the change is real, and the data can estimate both its means."""
    tally = Tally(Support(scenario.analysis), len(cells))
    for index, features in enumerate(cells):
        tally.add(index, Case(scenario.features, [features]), offset, weights)
    moves = (cells[0] != cells[1])[:, : len(scenario.analysis.model.coef)]
    return bool(moves.any() and not tally.flaws.any())


def _lone_step(moves: Array, n_fixed: int) -> tuple[int, float] | None:
    """Return the only feature that moves, if it does so by the same in every row."""
    first, *others = np.flatnonzero(moves.any(axis=0)).tolist()
    step = moves[:, first]
    is_even = np.ptp(step) <= 1e-9 * np.abs(step).max()
    is_lone = not others and first < n_fixed and is_even
    return (first, float(step[0])) if is_lone else None
