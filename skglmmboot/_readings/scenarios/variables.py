"""Which input columns have effects, and whether as slopes or as contrasts.

Transformers are treated as black boxes: they are probed, never inspected.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from skglmmboot._input import summaries
from skglmmboot._input.columns.table import Table
from skglmmboot._input.dummies import DummySet
from skglmmboot._input.summaries import FEW_VALUES, ColumnSummary, RawColumns
from skglmmboot._messages import listed
from skglmmboot._model.prediction.new_rows import column_positions
from skglmmboot._process import held_warnings
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.scenarios.scenario import Scenario, Variable
from skglmmboot._typing import Array

# Rows on which transformers are probed. A round value: more cost time, and fewer may
# miss a column that matters only in some rows.
PROBE_ROWS = 64
# A nudge, as a share of the gap to the nearest value: far too small to reach it.
_NUDGE = 1e-4
# A first nudge that moves a feature this many times as far as a second has jumped. A
# smooth feature would give a ratio near 1.
_JUMP = 100.0


def list_variables(scenario: Scenario) -> list[Variable]:
    """List the columns from what the fit knows of them, without probing.

    So numbers that stand for categories count as continuous.
    """
    described, dummy_sets = _describe(scenario)
    return _with_categories(list(described.values()), dummy_sets)


def find_variables(
    scenario: Scenario, reference: Mapping[object, object]
) -> list[Variable]:
    """List the columns that matter: neither labels nor columns that are dropped."""
    described, dummy_sets = _describe(scenario)
    variables = list(described.values())
    if scenario.analysis.has_raw_columns:
        table = scenario.table
        probe = scenario.spread(PROBE_ROWS)
        chosen = {table.position(k, "reference"): v for k, v in reference.items()}
        with held_warnings():  # of encoders, about the values tried
            variables = [
                v for old in variables if (v := _probed(scenario, probe, old, chosen))
            ]
    return _with_categories(variables, dummy_sets)


def _describe(scenario: Scenario) -> tuple[dict[int, Variable], list[DummySet]]:
    """Describe the columns by position: as in training, where that is known."""
    analysis, table, model = scenario.analysis, scenario.table, scenario.analysis.model
    if not analysis.has_raw_columns:
        variables = _features_as_variables(analysis)
        dummy_sets = model.dummy_sets
    else:
        if analysis.transform:
            columns, dummy_sets = analysis.columns or summaries.summarize_table(table)
            described = {j: summary for j, summary in enumerate(columns) if summary}
        else:
            positions = column_positions(model, table, needs_labels=False)
            places = [positions[position] for position in model.feature_positions]
            described = dict(zip(places, model.input_summaries.values(), strict=True))
            dummy_sets = [
                ([places[j] for j in members], is_complete)
                for members, is_complete in model.dummy_sets or []
            ]
            if model.offset_position is not None:
                place = positions[model.offset_position]
                described.setdefault(
                    place, summaries.summarize_column(table.column(place))
                )
        variables = {}
        for j, summary in described.items():
            is_binary = summaries.is_dummy(summary)
            is_listed = is_binary or not summary["is_numeric"]
            levels = summaries.listed_values(summary) if is_listed else None
            variables[j] = Variable(table.name(j), j, summary, levels, is_binary)
    if dummy_sets is None:
        binary = [
            j in variables and variables[j].is_binary for j in range(table.n_columns)
        ]
        dummy_sets = summaries.dummy_sets_of(table.column, table.all_names, binary)
    return variables, dummy_sets


def _features_as_variables(analysis: Analysis) -> dict[int, Variable]:
    """Describe the columns of a model whose input columns are its features."""
    model = analysis.model
    names = analysis.terms.names[analysis.terms.features]
    variables = {
        j: Variable(name, j, None, [0, 1] if is_binary else None, is_binary)
        for j, (name, is_binary) in enumerate(
            zip(names, model.is_binary.tolist(), strict=True)
        )
    }
    if (place := model.offset_position) is not None:
        name = model.column_names[place] if model.column_names else f"x{place}"
        variables[len(names)] = Variable(name, len(names), is_offset=True)
    return variables


def _with_categories(
    variables: list[Variable], dummy_sets: list[DummySet]
) -> list[Variable]:
    """Tell each dummy the other dummies of its category, and its reference."""
    by_position = {variable.position: variable for variable in variables}
    for category, is_complete in dummy_sets:
        # Where one is always on, the reference is one without an effect, or the last.
        choices = sorted(category, key=lambda j: j not in by_position)
        for j in by_position.keys() & category:
            reference = [k for k in choices if k != j][-1] if is_complete else None
            by_position[j] = replace(
                by_position[j], category=category, reference=reference
            )
    return list(by_position.values())


def _evenly(values: list[object], size: int = PROBE_ROWS) -> list[object]:
    return [values[i] for i in np.linspace(0, len(values) - 1, size, dtype=int)]


def sample_values(
    scenario: Scenario, position: int, summary: ColumnSummary
) -> list[object]:
    """Return values to try in a column, in order."""
    if summary["values"]:
        return summaries.listed_values(summary)
    if not summary["is_numeric"]:
        column = scenario.table.column(position)
        return [] if column.kind == "other" else column.distinct()
    # Many values: a sample of them will do, unless they prove to be categories.
    numbers = scenario.numbers(position)
    sample = np.r_[
        numbers[:: len(numbers) // 1000 + 1], summary["low"], summary["high"]
    ]
    return np.unique(sample[~np.isnan(sample)]).tolist()


def moved_features(probe: Scenario, position: int, values: list[object]) -> Array:
    """Tell which features change when a column of these rows takes other values."""
    before = probe.features
    is_moved = np.zeros(before.shape[1], dtype=bool)
    tried = (_evenly(values, len(before)), values[0], values[-1]) if values else ()
    for value in tried:
        after = probe.replacing({position: value}).features
        differs = (after != before) & ~(np.isnan(after) & np.isnan(before))
        is_moved |= differs.any(axis=0)
    return is_moved


def used_columns(scenario: Scenario) -> RawColumns:
    """Describe the training rows' columns, but for those that the transformers drop."""
    columns, dummy_sets = summaries.summarize_table(scenario.table)
    probe = scenario.spread(PROBE_ROWS)

    def with_features(position: int, summary: ColumnSummary) -> ColumnSummary | None:
        values = sample_values(scenario, position, summary)
        try:
            is_moved = moved_features(probe, position, values)
            if is_moved.any() and len(summary["values"] or ()) > PROBE_ROWS:
                # Each category may have a feature of its own.
                is_moved = moved_features(
                    scenario.spread(len(values)), position, values
                )
        except Exception:  # a transformer that objects to a value has read it
            return summary
        summary["features"] = np.flatnonzero(is_moved).tolist()
        return summary if is_moved.any() else None

    with held_warnings():
        return [s and with_features(j, s) for j, s in enumerate(columns)], dummy_sets


def feature_sources(analysis: Analysis) -> list[list[str]] | None:
    """Name the raw columns behind each feature, if they are known."""
    if not analysis.ours:
        return None
    if not analysis.transform:
        encoding = analysis.ours.encoding
        return [list(names) for names in encoding.sources] if encoding else None
    columns = list(filter(None, analysis.columns[0])) if analysis.columns else []
    if not columns or not all("features" in summary for summary in columns):
        return None
    sources: list[list[str]] = [[] for _ in range(analysis.ours.n_features + 1)]
    for summary in columns:
        for feature in summary["features"]:
            sources[feature].append(summary["name"])
    return sources


def _probed(
    scenario: Scenario,
    probe: Scenario,
    variable: Variable,
    chosen: Mapping[int, object],
) -> Variable | None:
    """Classify a column as continuous, categorical or offset; None if it is unused."""
    position, summary = variable.position, variable.summary
    assert summary
    values = sample_values(scenario, position, summary)
    if not (is_moved := moved_features(probe, position, values)).any():
        return None
    is_offset = not is_moved[: scenario.analysis.model.n_features].any()
    variable = replace(variable, is_offset=is_offset)
    if variable.is_binary:
        return variable
    if summary["is_numeric"] and not _is_encoded(probe, variable, values):
        return variable
    values = summary["values"] or scenario.table.column(position).distinct()
    return replace(variable, levels=_reference_first(probe, position, values, chosen))


def _is_encoded(probe: Scenario, variable: Variable, distinct: list[object]) -> bool:
    """Tell whether the transformers treat a numeric column as categories.

    This is a heuristic: a tiny nudge off a category's code raises an error, or makes a
    feature jump. Ranks also jump at tied values, but unlike codes they rise in between.
    """
    assert variable.summary
    low, high = variable.summary["low"], variable.summary["high"]
    values = np.array(_evenly(distinct), dtype=float)
    # Small beside each value's neighbours, as well as beside the column's spread.
    gaps = np.abs(values[:, None] - values)
    nudge = _NUDGE * np.where(gaps > 0, gaps, variable.summary["scale"]).min(axis=1)
    jumps = []
    has_slope = False
    for sign in (1.0, -1.0):
        try:
            at, once, twice = (
                probe.at(
                    variable, np.clip(values + k * sign * nudge, low, high)
                ).features
                for k in range(3)
            )
        except (ValueError, TypeError, KeyError):
            return True
        first, second = np.abs(once - at), np.abs(twice - once)
        visible = first > 1e-3 * np.ptp(np.vstack([at, once]), axis=0)
        is_jump = visible & (first > _JUMP * second)
        jumps.append(is_jump.any(axis=1))
        has_slope |= bool(second[:, is_jump.any(axis=0)].any())
    if has_slope and len(distinct) > FEW_VALUES:
        return False
    # A threshold also jumps, but only to one side, and at few of the values.
    n_jumping = len(np.unique(values[jumps[0] | jumps[1]]))
    return bool((jumps[0] & jumps[1]).any()) or 2 * n_jumping >= len(np.unique(values))


def _reference_first(
    probe: Scenario, position: int, levels: list[object], chosen: Mapping[int, object]
) -> list[object]:
    """Put the reference level first: the user's, or the one the encoder drops."""
    if position in chosen:
        if chosen[position] not in levels:
            raise ValueError(
                f"reference {chosen[position]!r} is not one of {listed(levels)}."
            )
        first = levels.index(chosen[position])
    else:
        # The level that the encoder drops sets none of its columns.
        rows = probe.take(np.zeros(len(levels), dtype=int)).replacing(
            {position: levels}
        )
        codes = rows.features[:, : probe.analysis.model.n_features]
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
