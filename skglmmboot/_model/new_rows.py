"""New data, checked against a fitted model, with their levels looked up."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skglmmboot._input.checks import read_offset, require_choice
from skglmmboot._input.factors import (
    labels_from_argument,
    match_levels,
    refuse_second_labels,
)
from skglmmboot._input.table import Table
from skglmmboot._messages import counted, listed, warn
from skglmmboot._model.factors import FittedFactor
from skglmmboot._model.record import FittedModel
from skglmmboot._typing import Array
from skglmmboot.exceptions import MissingOffsetWarning

KINDS = ("conditional", "marginal", "fixed")
# A row's level is a position among the fitted levels, or one of these.
INTEGRATED, AT_ZERO = -1, -2


@dataclass(frozen=True)
class NewRows:
    features: Array
    levels: list[Array]  # per factor
    offset: Array

    def take(self, rows: slice | Array) -> "NewRows":
        levels = [codes[rows] for codes in self.levels]
        return NewRows(self.features[rows], levels, self.offset[rows])


def read_features(model: FittedModel, X: object) -> Array:
    """Check new data against a fitted regressor, and leave out any label columns."""
    return _read_table(model, X, needs_labels=False)[2]


def _read_table(
    model: FittedModel, X: object, needs_labels: bool
) -> tuple[Table, dict[int, int], Array]:
    table = Table(X, not model.feature_positions)
    positions = _column_positions(model, table, needs_labels)
    inputs = [positions[position] for position in model.feature_positions]
    if model.encoding:
        features = model.encoding.features(table, inputs, model.settings.handle_unknown)
        return table, positions, features
    return table, positions, table.numbers(inputs)


def read_rows(
    model: FittedModel, X: object, groups: object, offset: object, kind: str
) -> NewRows:
    """Check new data against a fitted regressor, and look up its levels."""
    require_choice("kind", kind, KINDS)
    factors = model.factors
    table, positions, features = _read_table(model, X, kind == "conditional")
    if offset is None and model.has_offset:
        warn(
            MissingOffsetWarning,
            "The model was fitted with an offset but none was given now, so it is "
            "taken as 0. Pass offset=..., or offset=0 if that is meant.",
        )
    offset = read_offset(0.0 if offset is None else offset, table.n_rows)
    assert offset is not None

    in_columns = any(factor.positions for factor in factors)
    if in_columns:
        refuse_second_labels(groups, [factor.name for factor in factors])
    if kind != "conditional" or not factors or not (in_columns or groups is not None):
        code = AT_ZERO if kind == "fixed" else INTEGRATED
        return NewRows(features, [np.full(table.n_rows, code) for _ in factors], offset)
    if in_columns:
        columns = [[table.column(positions[p]) for p in f.positions] for f in factors]
    else:
        columns = _order_labels(groups, factors, table.n_rows)
    levels = [
        _look_up(labels, factor, model.settings.handle_unknown)
        for labels, factor in zip(columns, factors, strict=True)
    ]
    return NewRows(features, levels, offset)


def _column_positions(
    model: FittedModel, table: Table, needs_labels: bool
) -> dict[int, int]:
    """Map positions in the training X to positions in this one."""
    features, width = model.feature_positions, model.n_columns
    if model.settings.formula is not None and model.column_names:
        # A formula finds its columns by name, and ignores the others.
        labels = [
            p for factor in model.factors for p in factor.positions
        ] * needs_labels
        return {
            p: _find(model.column_names[p], p in features, table)
            for p in [*features, *labels]
        }
    if len(features) < width:
        fitted = model.column_names
        if fitted and isinstance(table.data, pd.DataFrame):
            needed = range(width) if needs_labels else features
            if {fitted[p] for p in needed} <= set(table.names) <= set(fitted):
                return {p: table.names.index(fitted[p]) for p in needed}
        elif not needs_labels and table.n_columns == len(features):
            return {position: index for index, position in enumerate(features)}
    model.check_columns(table.data)
    return {position: position for position in range(width)}


def _find(name: str, is_feature: bool, table: Table) -> int:
    if not is_feature and name not in table.all_names:
        raise ValueError(
            f"X lacks the labels {name!r}, which conditional predictions need. For the "
            'population, pass kind="marginal".'
        )
    return table.position(name, "formula")


def _order_labels(
    groups: object, factors: Sequence[FittedFactor], n_rows: int
) -> list[list[object]]:
    given = labels_from_argument(groups, n_rows)
    by_name = {labels.name: labels.columns for labels in given if labels.is_named}
    names = [factor.name for factor in factors]
    if by_name.keys() >= set(names):
        return [by_name[name] for name in names]
    both_named = by_name and any(factor.is_named for factor in factors)
    if len(given) != len(factors) or (both_named and len(factors) > 1):
        raise ValueError(
            f"groups must have a column for each factor seen in fit, {listed(names)}; "
            f"got {listed(labels.name for labels in given)}."
        )
    return [labels.columns for labels in given]


def _look_up(columns: list[object], factor: FittedFactor, handle_unknown: str) -> Array:
    levels = match_levels(columns, factor.levels, factor.name)
    unknown = levels < 0
    if handle_unknown == "error" and unknown.any():
        labels = [np.asarray(column, dtype=object)[unknown] for column in columns]
        examples = labels[0] if len(labels) == 1 else zip(*labels, strict=True)
        raise ValueError(
            f"groups: {factor.name!r} has {counted(unknown.sum(), 'row')} with "
            f"unknown levels, not seen in fit: {listed(dict.fromkeys(examples))}. Set "
            'handle_unknown="marginalize" or "zero" to predict for new levels.'
        )
    stand_in = AT_ZERO if handle_unknown == "zero" else INTEGRATED
    return np.where(unknown, stand_in, levels)
