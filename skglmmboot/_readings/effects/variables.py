"""Which input columns have effects, and whether as slopes or as contrasts.

Transformers are treated as black boxes: they are probed, never inspected.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skglmmboot._input import summaries
from skglmmboot._input.dummies import DummySet
from skglmmboot._input.summaries import ColumnSummary, RawColumns
from skglmmboot._input.table import Table
from skglmmboot._messages import listed
from skglmmboot._model.new_rows import column_positions
from skglmmboot._process import held_warnings
from skglmmboot._readings.effects.scenarios import Scenario
from skglmmboot._typing import Array

_PROBE_ROWS = 64
_NUDGE = 1e-4
# A first nudge that moves a feature this many times as far as a second has jumped.
_JUMP = 100.0


@dataclass(frozen=True)
class Variable:
    """A column that the model responds to."""

    name: str
    position: int
    summary: ColumnSummary | None = None  # None if the column is itself a feature
    levels: list[object] | None = None  # the reference first; None if it is continuous
    is_binary: bool = False
    # For a dummy, all that code its category, and the one that is set where it is not.
    category: Sequence[int] = ()
    reference: int | None = None

    @property
    def effect_names(self) -> list[str]:
        if self.levels is None or self.is_binary:
            return [self.name]
        reference, *others = self.levels
        return [f"{self.name}: {level} vs {reference}" for level in others]

    def set_in(
        self, scenario: Scenario, value: object, named: Collection[int] = ()
    ) -> Scenario:
        """Set this column in every row. A dummy takes its category's others along.

        Those that are ``named`` have values of their own.
        """
        values: dict[int, object] = dict.fromkeys(self.category, 0)
        values[self.position] = value
        if self.reference is not None:
            values[self.reference] = 1 if self.position == self.reference else 1 - value  # type: ignore[operator]
        fellows = set(named).intersection(self.category) - {self.position}
        if fellows:
            values = dict.fromkeys(set(self.category) - fellows if value else (), 0)
            values[self.position] = value
        return scenario.setting(values, as_floats=self.levels is None)


def set_all(
    scenario: Scenario, settings: Sequence[tuple[Variable, object]]
) -> Scenario:
    """Set several columns. Switching a dummy on switches its unnamed fellows off."""
    named = {variable.position for variable, _ in settings}
    for variable, value in settings:
        values: dict[int, object] = {variable.position: value}
        if variable.category and value == 1:
            values |= dict.fromkeys(set(variable.category) - named, 0)
        scenario = scenario.setting(values, as_floats=variable.levels is None)
    return scenario


def find_variables(
    scenario: Scenario, reference: Mapping[object, object]
) -> list[Variable]:
    """List the columns that matter: neither labels nor columns that are dropped."""
    analysis, table = scenario.analysis, scenario.table
    if not analysis.has_raw_columns:
        model, names = analysis.model, analysis.terms.names[analysis.terms.features]
        is_binary, dummy_sets = model.is_binary.tolist(), model.dummy_sets
        found = [
            Variable(name, j, None, [0, 1] if is_binary[j] else None, is_binary[j])
            for j, name in enumerate(names)
        ]
    else:
        described, dummy_sets = _describe(scenario)
        is_binary = [
            j in described and summaries.is_dummy(described[j])
            for j in range(table.n_columns)
        ]
        chosen = {table.position(k, "reference"): v for k, v in reference.items()}
        probe = _probe(scenario)
        with held_warnings():  # of encoders, about the values tried
            read = [_read(scenario, probe, j, s, chosen) for j, s in described.items()]
        found = list(filter(None, read))
    if dummy_sets is None:
        dummy_sets = summaries.dummy_sets_of(table.column, table.all_names, is_binary)
    return _with_categories(found, dummy_sets)


def _describe(
    scenario: Scenario,
) -> tuple[dict[int, ColumnSummary], list[DummySet] | None]:
    """Describe the columns by position: as in training, where that is known."""
    analysis, table, model = scenario.analysis, scenario.table, scenario.analysis.model
    if analysis.transform:
        described, dummy_sets = analysis.columns or summaries.summarize_table(table)
        return {j: own for j, own in enumerate(described) if own}, dummy_sets
    positions = column_positions(model, table, needs_labels=False)
    places = [positions[position] for position in model.feature_positions]
    dummy_sets = [
        ([places[j] for j in own], full) for own, full in model.dummy_sets or []
    ]
    return dict(zip(places, model.input_summaries.values(), strict=True)), dummy_sets


def _with_categories(
    variables: list[Variable], dummy_sets: list[DummySet]
) -> list[Variable]:
    by_position = {variable.position: variable for variable in variables}
    for category, is_complete in dummy_sets:
        # Where one is always set, the reference is one without an effect, or the last.
        unused = [j for j in category if j not in by_position]
        reference = (unused or category)[-1] if is_complete else None
        for j in by_position.keys() & category:
            by_position[j] = replace(
                by_position[j], category=category, reference=reference
            )
    return list(by_position.values())


def _probe(scenario: Scenario) -> Scenario:
    last = scenario.table.n_rows - 1
    return scenario.take(np.linspace(0, last, _PROBE_ROWS, dtype=int))


def _spread(values: list[object]) -> list[object]:
    return [values[i] for i in np.linspace(0, len(values) - 1, _PROBE_ROWS, dtype=int)]


def _sample_values(
    scenario: Scenario, position: int, summary: ColumnSummary
) -> list[object]:
    if summary["values"]:
        return summary["values"]
    if not summary["is_numeric"]:
        column = scenario.table.column(position)
        return [] if column.kind == "other" else column.distinct()
    # Many values: a sample of them will do, unless they prove to be categories.
    numbers = scenario.numbers(position)
    sample = np.r_[
        numbers[:: len(numbers) // 1000 + 1], summary["low"], summary["high"]
    ]
    return np.unique(sample[~np.isnan(sample)]).tolist()


def _responds(
    probe: Scenario,
    position: int,
    values: list[object],
    read: Callable[[Scenario], Array],
) -> bool:
    tried = (_spread(values), values[0], values[-1]) if values else ()
    changed = (read(probe.setting({position: value})) for value in tried)
    return not all(np.array_equal(read(probe), own, equal_nan=True) for own in changed)


def used_columns(scenario: Scenario) -> RawColumns:
    """Describe the training rows' columns, but for those that the transformers drop."""
    columns, probe = summaries.summarize_table(scenario.table), _probe(scenario)

    def is_used(position: int, summary: ColumnSummary) -> bool:
        values = _sample_values(scenario, position, summary)
        try:
            return _responds(probe, position, values, lambda rows: rows.features)
        except Exception:  # a transformer that objects to a value has read it
            return True

    with held_warnings():
        used = [
            own if own and is_used(j, own) else None for j, own in enumerate(columns[0])
        ]
    return used, columns[1]


def _read(
    scenario: Scenario,
    probe: Scenario,
    position: int,
    summary: ColumnSummary,
    chosen: Mapping[int, object],
) -> Variable | None:
    variable = Variable(scenario.table.name(position), position, summary)
    values = _sample_values(scenario, position, summary)
    if not _responds(probe, position, values, lambda rows: rows.predictors):
        return None
    if summaries.is_dummy(summary):
        return replace(variable, levels=values, is_binary=True)
    if summary["is_numeric"] and not _is_encoded(
        probe, variable, np.array(_spread(values), float)
    ):
        return variable
    values = summary["values"] or scenario.table.column(position).distinct()
    return replace(variable, levels=_reference_first(probe, position, values, chosen))


def _is_encoded(probe: Scenario, variable: Variable, values: Array) -> bool:
    """Tell whether numbers stand for categories: a nudge off them breaks, or jumps."""
    assert variable.summary
    low, high = variable.summary["low"], variable.summary["high"]
    # Small beside each value's neighbours, as well as beside the column's spread.
    gaps = np.abs(values[:, None] - values)
    nudge = _NUDGE * np.where(gaps > 0, gaps, variable.summary["scale"]).min(axis=1)
    jumps = []
    for sign in (1.0, -1.0):
        try:
            at, once, twice = (
                probe.setting(
                    {variable.position: np.clip(values + k * sign * nudge, low, high)},
                    True,
                ).features
                for k in range(3)
            )
        except (ValueError, TypeError, KeyError):
            return True
        first, second = np.abs(once - at), np.abs(twice - once)
        visible = first > 1e-3 * np.ptp(np.vstack([at, once]), axis=0)
        jumps.append((visible & (first > _JUMP * second)).any(axis=1))
    # A threshold also jumps, but only to one side, and at few of the values.
    jumping = np.unique(values[jumps[0] | jumps[1]])
    return bool((jumps[0] & jumps[1]).any()) or 2 * len(jumping) >= len(
        np.unique(values)
    )


def _reference_first(
    probe: Scenario, position: int, levels: list[object], chosen: Mapping[int, object]
) -> list[object]:
    if position in chosen:
        if chosen[position] not in levels:
            raise ValueError(
                f"reference {chosen[position]!r} is not one of {listed(levels)}."
            )
        first = levels.index(chosen[position])
    else:
        # The level that the encoder drops sets none of its columns.
        rows = probe.take(np.zeros(len(levels), dtype=int))
        codes = rows.setting({position: levels}).predictors
        first = int(np.argmax(~codes[:, np.ptp(codes, axis=0) > 0].any(axis=1)))
    return [levels[first], *levels[:first], *levels[first + 1 :]]


def find_variable(
    key: object, variables: list[Variable], X: object, argument: str
) -> Variable:
    """Find a variable by name, or by its position in X."""
    table = Table(X)
    name = key if isinstance(key, str) else table.name(table.position(key, argument))
    for variable in variables:
        if variable.name == name:
            return variable
    raise ValueError(
        f"{argument} names {key!r}, which is not a feature that the model responds to. "
        f"Those are {listed(variable.name for variable in variables)}."
    )
