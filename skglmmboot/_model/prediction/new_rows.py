"""New data, checked against a fitted model, with their levels looked up."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pandas as pd

from skglmmboot._input.columns.checks import read_per_row, require_choice
from skglmmboot._input.columns.column import Column
from skglmmboot._input.columns.completeness import RowFilter
from skglmmboot._input.columns.inputs import match_inputs
from skglmmboot._input.columns.table import Table, as_table
from skglmmboot._input.factors import (
    labels_from_argument,
    match_levels,
    refuse_second_labels,
)
from skglmmboot._limits import max_numbers, require_features
from skglmmboot._messages import as_diagnostics, counted, listed, warn, warn_of
from skglmmboot._model.boosting.gaps import remedied
from skglmmboot._model.boosting.nonlinear_part import LevelState
from skglmmboot._model.boosting.rounds import predict_rounds
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.levels.factors import FittedFactor
from skglmmboot._model.levels.linear_predictor import (
    LinearPredictor,
    RandomPart,
    random_parts,
)
from skglmmboot._typing import Array
from skglmmboot.exceptions import MissingOffsetWarning

KINDS = ("conditional", "marginal", "fixed")
# A row's level is a position among the fitted levels, or one of these.
INTEGRATED, AT_ZERO = -1, -2


# Features are built for this many numbers' worth of rows at a time: a round 16 MB.
_CHUNK_NUMBERS = 2_000_000


@dataclass(frozen=True)
class NewRows:
    features: Array  # all NaN in a row that misses a value
    levels: list[Array]  # per factor
    offset: Array  # the argument
    # An offset in X is the last feature, with coefficient 1, so it moves as they do.
    has_offset_feature: bool = False
    # Of a boosted model, as two rows: its trees' f(x), which the offset includes, and
    # what an unseen level's variance exceeds the mixed model's by.
    boosted: Array | None = None

    def take(self, rows: slice | Array) -> "NewRows":
        return NewRows(
            self.features[rows],
            [codes[rows] for codes in self.levels],
            self.offset[rows],
            self.has_offset_feature,
            None if self.boosted is None else self.boosted[:, rows],
        )

    @property
    def is_complete(self) -> Array:
        return ~np.isnan(self.offset + self.features[:, :1].sum(axis=1))

    def fixed_logits(self, model: FittedModel) -> Array:
        """Return the logits without any random effect; NaN for an incomplete row."""
        logits = self.features[:, : len(model.coef)] @ model.coef + model.intercept
        logits += self.offset + (
            self.features[:, -1] if self.has_offset_feature else 0.0
        )
        return np.where(self.is_complete, logits, np.nan)

    def linear_predictor(self, model: FittedModel) -> LinearPredictor:
        parts = random_parts(
            model.factors, model.covariances, self.features, self.levels
        )
        return LinearPredictor(self.fixed_logits(model), parts)

    def posterior_parts(
        self, model: FittedModel, parts: list[RandomPart]
    ) -> tuple[list[Array], list[Array]]:
        """Return each factor's mean of z'b, and its loadings on standard normal errors.

        A new level has its prior, and a known one its variational posterior.
        """
        means = [np.zeros(len(self.offset)) for _ in parts]
        loadings = [part.prior_loadings * ~part.is_known[:, None] for part in parts]
        if any(part.is_known.any() for part in parts):
            posterior = model.posterior()
            x = posterior.likelihood.coordinates(self.features)
            for index, roots in enumerate(posterior.loadings(self.levels)[0]):
                means[index] = parts[index].at(posterior.factors[index].means)
                loadings[index] += np.einsum("nk,nkw->nw", x, roots)
        return means, loadings

    def term_variance(self, model: FittedModel, parts: list[RandomPart]) -> Array:
        """Return the variance that the coefficients' error adds to each row's logit.

        By the delta method it is d'C d, for their covariance C and d = x + Σ z' db/dβ.
        """
        gradients = sum((p.term_gradients for p in parts), self.term_gradients(model))
        return np.maximum(((gradients @ model.covariance) * gradients).sum(axis=1), 0.0)

    def term_gradients(self, model: FittedModel) -> Array:
        """Return the gradient of x'β in the terms: x, after any 1 for the intercept."""
        ones = np.ones((len(self.offset), int(model.terms.has_intercept)))
        return np.hstack([ones, self.features[:, : len(model.coef)]])


class _Features:
    """New data's columns, checked and looked up, from which to build any rows."""

    def __init__(self, model: FittedModel, X: object, needs_labels: bool) -> None:
        self._model = model
        self.table = table = as_table(X, not model.feature_positions)
        self.positions = column_positions(model, table, needs_labels)
        if model.boosting:
            remedies = model.boosting.remedies.items()
            table = remedied(table, {self.positions[j]: fix for j, fix in remedies})
        self._table = table
        self._input_positions = [
            self.positions[position] for position in model.feature_positions
        ]
        self._drops = model.settings.missing == "drop"
        self._rows = RowFilter(table.n_rows, self._drops)
        self._offset = None
        if model.offset_position is not None:
            self._offset = table.numbers([self.positions[model.offset_position]])[:, 0]
            self._rows.check_vector("offset", self._offset)
        if encoding := model.encoding:
            columns = dict(
                zip(
                    encoding.inputs,
                    map(table.column, self._input_positions),
                    strict=True,
                )
            )
            for column in columns.values():
                self._rows.check_column("X", column)
            self._inputs = match_inputs(
                columns, encoding.inputs, table.n_rows, model.settings.handle_unknown
            )
            warn_of(as_diagnostics(encoding.diagnose()))

    def chunks(self) -> list[slice]:
        model, n_rows = self._model, self.table.n_rows
        if model.encoding and not model.encoding.is_row_wise:
            return [slice(None)]
        width = model.n_features + sum(f.spec.width**2 for f in model.factors) + 1
        size = max(1, min(_CHUNK_NUMBERS, max_numbers() // 8) // width)
        return [slice(start, start + size) for start in range(0, n_rows, size)]

    def whole(self) -> Array:
        model, n_rows = self._model, self.table.n_rows
        if model.encoding:
            remedy = "Pass fewer rows, such as a sample"
            require_features(
                n_rows, model.n_features, "X", remedy, len(self._input_positions)
            )
        return self.build(slice(None))

    def boosted(self, rows: NewRows, chunk: slice) -> NewRows:
        """Add any trees to the offset of rows whose features have been built."""
        model = self._model
        if not model.boosting:
            return rows
        X = model.boosting.matrix(self.table, self.positions, chunk)
        f = predict_rounds(model.boosting.rounds, X)
        change, variance = np.zeros((2, len(f)))
        if model.boosting.new_levels and (levels := _level_state(model, rows)):
            terms, params = rows.term_gradients(model), model.terms.params
            change, variance = model.boosting.for_unseen_levels(
                X, f, terms, params, levels
            )
        return replace(
            rows, offset=rows.offset + f + change, boosted=np.array([f, variance])
        )

    def build(self, rows: slice) -> Array:
        """Return these rows' features, then any offset in X; NaN if incomplete."""
        is_kept = self._rows.is_kept[rows]
        encoding = self._model.encoding
        offset = None if self._offset is None else self._offset[rows]
        if encoding:
            if not is_kept.any():
                width = self._model.n_features + self._model.has_offset_feature
                return np.full((len(is_kept), width), np.nan)
            inputs = self._inputs.take(rows)
            features, formula_offset = encoding.encode(
                inputs if is_kept.all() else inputs.take(is_kept)
            )
            if formula_offset is not None:
                formula_offset = _spread(formula_offset, is_kept)
                offset = formula_offset if offset is None else offset + formula_offset
            features = _spread(features, is_kept)
        else:
            features = self._table.numbers(self._input_positions, rows)
            check = RowFilter(len(is_kept), self._drops)
            check.check_matrix(
                features, lambda j: self.table.name(self._input_positions[j])
            )
            is_kept = is_kept & check.is_kept
        if offset is not None:
            features = np.column_stack([features, offset])
        if is_kept.all():
            return features
        return np.where(is_kept[:, None], features, np.nan)


def _level_state(model: FittedModel, rows: NewRows) -> LevelState | None:
    """Describe the rows' levels for boosting; None if ``fit`` saw them all."""
    pairs = zip(model.factors, rows.levels, strict=True)
    is_unseen = np.array([(c == INTEGRATED) | f.was_added(c) for f, c in pairs])
    if not is_unseen.any():
        return None
    parts = rows.linear_predictor(model).random
    effects, loadings = rows.posterior_parts(model, parts)
    if not model.predicts_by_averaging:
        effects = [part.at_modes for part in parts]
    variances = np.array([(z**2).sum(axis=1) for z in loadings])
    priors = np.array([part.prior_variance for part in parts])
    return LevelState(is_unseen, np.array(effects), variances, priors)


def _spread(values: Array, is_kept: Array) -> Array:
    """Expand the kept rows' values to all rows; a dropped row gets a neighbour's."""
    return values if is_kept.all() else values[np.maximum(np.cumsum(is_kept) - 1, 0)]


def read_features(model: FittedModel, X: object) -> Array:
    """Check new data against a fitted regressor, and leave out any label columns."""
    return _Features(model, X, needs_labels=False).whole()


def read_rows(
    model: FittedModel, X: object, groups: object, offset: object, kind: str
) -> NewRows:
    """Check new data against a fitted regressor, and look up its levels."""
    features, rows = _read(model, X, groups, offset, kind)
    return features.boosted(replace(rows, features=features.whole()), slice(None))


def read_chunks(
    model: FittedModel, X: object, groups: object, offset: object, kind: str
) -> Iterator[NewRows]:
    """Yield the same rows in parts, each of which fits in memory."""
    features, rows = _read(model, X, groups, offset, kind)
    for chunk in features.chunks():
        built = replace(rows.take(chunk), features=features.build(chunk))
        yield features.boosted(built, chunk)


def _read(
    model: FittedModel, X: object, groups: object, offset: object, kind: str
) -> tuple[_Features, NewRows]:
    """Check the data and look up the levels. The rows have no features yet."""
    require_choice("kind", kind, KINDS)
    features = _Features(model, X, kind == "conditional")
    table, factors = features.table, model.factors
    if offset is None and model.has_offset:
        warn(
            MissingOffsetWarning,
            "The model was fitted with an offset but none was given now, so it is "
            "taken as 0. Pass offset=..., or offset=0 if that is meant.",
        )
    drops = model.settings.missing == "drop"
    offsets = np.zeros(table.n_rows)
    check = RowFilter(table.n_rows, drops)
    if offset is not None:
        offsets = read_per_row("offset", offset, table.n_rows)
        check.check_vector("offset", offsets)

    if any(factor.positions for factor in factors):
        refuse_second_labels(groups, [factor.name for factor in factors])
    columns = label_columns(model, table, groups)[0] if kind == "conditional" else None
    if columns is None:
        code = AT_ZERO if kind == "fixed" else INTEGRATED
        levels = [np.full(table.n_rows, code) for _ in factors]
    else:
        levels = [
            _look_up(labels, factor, model.settings.handle_unknown)
            for labels, factor in zip(columns, factors, strict=True)
        ]
    empty = np.empty((table.n_rows, 0))
    return features, NewRows(empty, levels, offsets, model.has_offset_feature)


def label_columns(
    model: FittedModel, table: Table, groups: object
) -> tuple[list[list[Column]] | None, Array]:
    """Return each factor's labels, if any are given; and which rows have them all."""
    factors = model.factors
    columns = None
    check = RowFilter(table.n_rows, model.settings.missing == "drop")
    if any(factor.positions for factor in factors):
        places = column_positions(model, table, needs_labels=True)
        columns = [[table.column(places[p]) for p in f.positions] for f in factors]
    elif factors and groups is not None:
        columns = _order_labels(groups, factors, table.n_rows)
    for column in chain.from_iterable(columns or ()):
        check.check_labels("groups", column)
    return columns, check.is_kept


def label_codes(
    model: FittedModel, table: Table, groups: object
) -> tuple[list[Array], Array]:
    """Return each factor's level codes, new levels too; and which rows have labels.

    A row without a label is a level by itself.
    """
    n_rows = table.n_rows
    row_numbers = np.arange(n_rows)
    names = model.column_names
    in_X = [p for factor in model.factors for p in factor.positions]
    if names and table.names:
        is_given = any(names[p] in table.all_names for p in in_X)
    else:
        n_inputs = len(model.feature_positions) + (model.offset_position is not None)
        is_given = table.n_columns > n_inputs
    by_factor = None
    if is_given or not in_X:
        by_factor, is_labelled = label_columns(model, table, groups)
    if by_factor is None:
        return [row_numbers] * len(model.factors), row_numbers >= 0
    levels = []
    for columns in by_factor:
        codes = np.zeros(n_rows, dtype=np.int64)
        for column in columns:
            labels = np.where(
                column.missing, row_numbers + n_rows, column.factorized[0]
            )
            codes = pd.factorize(codes * 2 * n_rows + labels)[0]
        levels.append(codes)
    return levels, is_labelled


def column_positions(
    model: FittedModel, table: Table, needs_labels: bool
) -> dict[int, int]:
    """Map the needed columns' positions in the training X to those in this one."""
    inputs = {*model.feature_positions, model.offset_position} - {None}
    labels = {p for factor in model.factors for p in factor.positions if needs_labels}
    needed = sorted(p for p in inputs | labels if p is not None)
    fit_names = model.column_names
    if model.settings.formula is not None and fit_names:
        # A formula finds its columns by name, and ignores the others.
        return {p: _find(fit_names[p], p in inputs, table) for p in needed}
    if len(inputs) < model.n_columns:
        if fit_names and table.is_frame:
            if {fit_names[p] for p in needed} <= set(table.names) <= set(fit_names):
                return {p: table.names.index(fit_names[p]) for p in needed}
            if {fit_names[p] for p in inputs if p is not None} <= set(table.names):
                for position in labels:
                    _find(fit_names[position], False, table)
        elif table.n_columns == len(needed) < model.n_columns:
            return {position: index for index, position in enumerate(needed)}
    model.check_columns(table.header)
    return {position: position for position in needed}


def _find(name: str, is_feature: bool, table: Table) -> int:
    if not is_feature and name not in table.all_names:
        raise ValueError(
            f"X lacks the labels {name!r}, which conditional predictions need. For the "
            'population, give a new label; predict also takes kind="marginal".'
        )
    return table.position(name, "formula")


def _order_labels(
    groups: object, factors: Sequence[FittedFactor], n_rows: int
) -> list[list[Column]]:
    """Match the columns of ``groups`` to the factors, by name or else by position."""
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


def _look_up(columns: list[Column], factor: FittedFactor, handle_unknown: str) -> Array:
    """Return each row's position among the fitted levels, or the code for a new one."""
    levels = match_levels(columns, factor.levels)
    unknown = levels < 0
    if handle_unknown == "error" and unknown.any():
        labels = [column.as_objects()[unknown] for column in columns]
        examples = labels[0] if len(labels) == 1 else zip(*labels, strict=True)
        raise ValueError(
            f"groups: {factor.name!r} has {counted(unknown.sum(), 'row')} with "
            f"unknown levels, not seen in fit: {listed(dict.fromkeys(examples))}. Set "
            'handle_unknown="marginalize" or "zero" to predict for new levels.'
        )
    stand_in = AT_ZERO if handle_unknown == "zero" else INTEGRATED
    return np.where(unknown, stand_in, levels)
