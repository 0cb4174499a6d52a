"""The outcomes of new rows, read as in training, beside their predictions."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skglmmboot._input.columns.checks import is_integer
from skglmmboot._input.columns.completeness import RowFilter
from skglmmboot._input.columns.containers import take_metadata, take_rows
from skglmmboot._input.columns.table import Table
from skglmmboot._input.outcome import OutcomeReader, read_trials
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._typing import Array, Metadata


@dataclass(frozen=True)
class Outcomes:
    is_kept: Array  # per row of X
    y: Array  # of the rows kept
    weights: Array

    def rows_of(self, X: object, metadata: Metadata) -> tuple[object, Metadata]:
        if self.is_kept.all():
            return X, metadata
        rows = np.flatnonzero(self.is_kept)
        return take_rows(X, rows), take_metadata(metadata, len(self.is_kept), rows)

    def beside(
        self,
        predict: Callable[[object, Metadata], Array],
        X: object,
        metadata: Metadata,
    ) -> tuple["Outcomes", Array]:
        """Predict the rows kept, and leave out those that miss a feature."""
        predictions = predict(*self.rows_of(X, metadata))
        if not (is_known := ~np.isnan(predictions)).any():
            raise ValueError("No row is left to score: each misses a feature.")
        is_kept = self.is_kept.copy()
        is_kept[is_kept] = is_known
        outcomes = Outcomes(is_kept, self.y[is_known], self.weights[is_known])
        return outcomes, predictions[is_known]


def read_outcomes(
    model: FittedModel,
    X: object,
    y: object,
    sample_weight: object,
    trusts_y: bool = False,
) -> Outcomes:
    """Read new rows' outcomes and weights, as the fit read its own.

    With ``trusts_y``, a given y overrides the formula's left side, unless the trials
    can come only from there.
    """
    table = Table(X, True)
    roles = model.roles_for(table)
    if (
        trusts_y
        and y is not None
        and not (model.response.has_trials and roles.trials is None)
    ):
        roles = replace(roles, formula=None)
    rows = RowFilter(table.n_rows, roles.drops_missing)
    read = OutcomeReader(roles, table, y, sample_weight, rows, model.response).finish()
    return Outcomes(rows.is_kept, read.y, read.weights)


def rows_trials(model: FittedModel, table: Table) -> Array | None:
    """Return new rows' trials, if the model has any and X holds them."""
    roles = model.roles_for(table)
    has_moved = is_integer(roles.trials) and table.n_columns != model.n_columns
    if not model.response.has_trials or has_moved:
        return None
    return read_trials(roles, table, model.response)


def proportions_of(model: FittedModel, y: Array) -> Array:
    lower, upper = model.bounds
    proportions = (y - lower) / (upper - lower)
    # Bounds that were taken from the training rows need not hold for others.
    is_declared = not isinstance(model.settings.bounds, str)
    if is_declared and np.abs(proportions - 0.5).max() > 0.5 + 1e-6:
        raise ValueError(
            f"y must lie within the bounds, {lower:g} and {upper:g}; it runs from "
            f"{y.min():g} to {y.max():g}."
        )
    return proportions
