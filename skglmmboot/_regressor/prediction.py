"""New rows, and their linear predictors under one or many parameter draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from skglmmboot._design.checks import read_offset, require_choice
from skglmmboot._design.dataset import refuse_second_labels
from skglmmboot._design.factors import labels_from_argument, match_levels
from skglmmboot._design.messages import counted, listed, warn
from skglmmboot._design.table import Table
from skglmmboot._regressor.integral import logistic_normal
from skglmmboot._regressor.state import FactorState
from skglmmboot._typing import Array
from skglmmboot.exceptions import MissingOffsetWarning

KINDS = ("conditional", "marginal", "fixed")
# A row's level is a position among the fitted levels, or one of these.
INTEGRATED, AT_ZERO = -1, -2


@dataclass(frozen=True)
class Rows:
    features: Array
    levels: list[Array]  # per factor
    offset: Array

    def take(self, rows: slice | Array) -> "Rows":
        levels = [codes[rows] for codes in self.levels]
        return Rows(self.features[rows], levels, self.offset[rows])


@dataclass(frozen=True)
class Draws:
    """Parameter values, with the draws on the last axis."""

    intercept: Array
    coef: Array
    slopes: list[list[int]]  # per factor, like the next
    covariances: list[Array]
    # Maps a factor's index and some of its levels to (width, levels, draws).
    effects: Callable[[int, Array], Array]
    # Coefficients that their draw could not estimate, and that are stand-ins.
    lost: Array | None = None


def point_draws(model: Any) -> Draws:
    """Return the fitted parameters as a single draw."""
    factors = model._factors
    return Draws(
        np.array([model.intercept_]),
        model.coef_[:, None],
        [factor["slopes"] for factor in factors],
        [matrix[:, :, None] for matrix in model.random_covariance_.values()],
        lambda index, levels: factors[index]["effects"][levels].T[:, :, None],
    )


class Predictor:
    """The mean and variance of the linear predictor, for rows of given levels."""

    def __init__(self, rows: Rows, draws: Draws, error: float = 1e-14) -> None:
        self._error = error
        self._draws, self._offset = draws, rows.offset[:, None]
        self._known: list[tuple[list[int], Array]] = []
        self._integrated: list[tuple[list[int], Array, Array]] = []
        for index, levels in enumerate(rows.levels):
            slopes, known = draws.slopes[index], levels >= 0
            if known.any():
                distinct, inverse = np.unique(levels[known], return_inverse=True)
                effects = draws.effects(index, distinct)
                padded = np.concatenate(
                    [effects, np.zeros_like(effects[:, :1])], axis=1
                )
                position = np.full(len(levels), len(distinct))
                position[known] = inverse
                self._known.append((slopes, padded.take(position, axis=1)))
            integrated = levels == INTEGRATED
            if integrated.any():
                mask = np.ones((1, 1)) if integrated.all() else integrated[:, None]
                self._integrated.append((slopes, draws.covariances[index], mask))

    def moments(self, features: Array, order: int) -> list[Array]:
        """Return the expected proportion and its derivatives in the predictor."""
        mean = features @ self._draws.coef
        mean += self._draws.intercept
        mean += self._offset
        for slopes, effects in self._known:
            mean += effects[0]
            for feature, effect in zip(slopes, effects[1:], strict=True):
                mean += features[:, feature, None] * effect
        variance = None
        for slopes, covariance, mask in self._integrated:
            z = _random_columns(features, slopes, 1.0)
            share = _bilinear(z, covariance, z) * mask
            variance = share if variance is None else variance + share
        return logistic_normal(mean, variance, order, self._error)

    def valid(self, values: Array, involved: Array) -> Array:
        """Blank the draws that lost a feature which the values depend on directly."""
        if self._draws.lost is None:
            return values
        return np.where((involved != 0) @ self._draws.lost, np.nan, values)

    @property
    def derivative_order(self) -> int:
        """Integrating over a slope makes the variance, too, depend on the features."""
        return 2 if any(slopes for slopes, _, _ in self._integrated) else 1

    def derivative(
        self, features: Array, tangent: Array, moments: list[Array]
    ) -> Array:
        """Differentiate the expected proportion as features move along ``tangent``."""
        moving = np.flatnonzero(tangent.any(axis=0))
        result = tangent[:, moving] @ self._draws.coef[moving]
        for slopes, effects in self._known:
            for feature, effect in zip(slopes, effects[1:], strict=True):
                if feature in moving:
                    result += tangent[:, feature, None] * effect
        result *= moments[1]
        for slopes, covariance, mask in self._integrated:
            if np.isin(slopes, moving).any():
                z = _random_columns(features, slopes, 1.0)
                z_slope = _random_columns(tangent, slopes, 0.0)
                result += _bilinear(z, covariance, z_slope) * mask * moments[2]
        return result


def _random_columns(features: Array, slopes: list[int], first: float) -> Array:
    if not slopes:
        return np.full((1, 1), first)
    return np.column_stack([np.full(len(features), first), features[:, slopes]])


def _bilinear(left: Array, covariance: Array, right: Array) -> Array:
    pairs = (left[:, :, None] * right[:, None]).reshape(len(left), -1)
    return pairs @ covariance.reshape(pairs.shape[1], -1)


def read_features(model: Any, X: Any) -> Array:
    """Check new data against a fitted regressor, and leave out any label columns."""
    return _read_table(model, X, needs_labels=False)[2]


def _read_table(
    model: Any, X: Any, needs_labels: bool
) -> tuple[Table, dict[int, int], Array]:
    table = Table(X, not model._feature_positions)
    positions = _column_positions(model, X, table, needs_labels)
    features = table.numbers([positions[p] for p in model._feature_positions])
    return table, positions, features


def read_rows(model: Any, X: Any, groups: Any, offset: Any, kind: str) -> Rows:
    """Check new data against a fitted regressor, and look up its levels."""
    check_is_fitted(model)
    require_choice("kind", kind, KINDS)
    factors: list[FactorState] = model._factors
    table, positions, features = _read_table(model, X, kind == "conditional")
    if offset is None and model._has_offset:
        warn(
            MissingOffsetWarning(
                "The model was fitted with an offset but none was given now, so it is "
                "taken as 0. Pass offset=..., or offset=0 if that is meant."
            )
        )
    offset = read_offset(0.0 if offset is None else offset, table.n_rows)

    in_columns = any(factor["positions"] for factor in factors)
    if in_columns:
        refuse_second_labels(groups, model.groups)
    if kind != "conditional" or not factors or not (in_columns or groups is not None):
        code = AT_ZERO if kind == "fixed" else INTEGRATED
        return Rows(features, [np.full(table.n_rows, code) for _ in factors], offset)
    if in_columns:
        columns = [
            [table.column(positions[p]) for p in f["positions"]] for f in factors
        ]
    else:
        columns = _order_labels(groups, factors, table.n_rows)
    levels = [
        _look_up(labels, factor, model.handle_unknown)
        for labels, factor in zip(columns, factors, strict=True)
    ]
    return Rows(features, levels, offset)


def _column_positions(
    model: Any, X: Any, table: Table, needs_labels: bool
) -> dict[int, int]:
    """Map positions in the training X to positions in this one."""
    features, width = model._feature_positions, model.n_features_in_
    if len(features) < width:
        fitted = list(getattr(model, "feature_names_in_", []))
        if fitted and table.names is not None:
            needed = range(width) if needs_labels else features
            if {fitted[p] for p in needed} <= set(table.names) <= set(fitted):
                return {p: table.names.index(fitted[p]) for p in needed}
        elif not needs_labels and table.n_columns == len(features):
            return {position: index for index, position in enumerate(features)}
    validate_data(model, X, reset=False, skip_check_array=True)
    return {position: position for position in range(width)}


def _order_labels(
    groups: Any, factors: Sequence[FactorState], n_rows: int
) -> list[list[Any]]:
    given = labels_from_argument(groups, n_rows)
    by_name = {labels.name: labels.columns for labels in given if labels.is_named}
    names = [factor["name"] for factor in factors]
    if by_name.keys() >= set(names):
        return [by_name[name] for name in names]
    both_named = by_name and any(factor["is_named"] for factor in factors)
    if len(given) != len(factors) or (both_named and len(factors) > 1):
        raise ValueError(
            f"groups must have a column for each factor seen in fit, {listed(names)}; "
            f"got {listed(labels.name for labels in given)}."
        )
    return [labels.columns for labels in given]


def _look_up(columns: list[Any], factor: FactorState, handle_unknown: str) -> Array:
    levels = match_levels(columns, factor["levels"], factor["name"])
    unknown = levels < 0
    if handle_unknown == "error" and unknown.any():
        labels = [np.asarray(column, dtype=object)[unknown] for column in columns]
        examples = labels[0] if len(labels) == 1 else zip(*labels, strict=True)
        raise ValueError(
            f"groups: {factor['name']!r} has {counted(unknown.sum(), 'row')} with "
            f"unknown levels, not seen in fit: {listed(dict.fromkeys(examples))}. Set "
            'handle_unknown="marginalize" or "zero" to predict for new levels.'
        )
    return np.where(
        unknown, AT_ZERO if handle_unknown == "zero" else INTEGRATED, levels
    )
