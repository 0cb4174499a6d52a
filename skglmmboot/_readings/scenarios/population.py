"""The rows that effects, means, curves and the report average over."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from skglmmboot._input.columns import checks
from skglmmboot._input.columns.table import Table, as_table
from skglmmboot._messages import listed, warn
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.prediction.mean import Predictor, point_draws
from skglmmboot._model.prediction.new_rows import (
    AT_ZERO,
    INTEGRATED,
    NewRows,
    column_positions,
    label_codes,
    read_rows,
)
from skglmmboot._model.prediction.outcomes import rows_trials
from skglmmboot._process import held_warnings
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.scenarios.scenario import Scenario
from skglmmboot._typing import Array, Metadata
from skglmmboot.exceptions import AveragingWarning, PlugInWarning

# Another weighting matters if it moves a result by this share of its size, and by half
# a standard error; without an interval, by twice this share. It is a judgement: a lower
# value would warn of smaller differences.
_MUCH = 0.05


@dataclass(frozen=True)
class Population:
    """Rows of X, as raw columns and as features, in the order of their levels.

    In that order a tile of rows needs the draws of few levels.
    """

    scenario: Scenario
    rows: NewRows
    shares: Array  # of each row in an average
    positions: Array  # in X
    n_given: int  # the rows of X, with those left out
    # The weights that the fit would give them, if the user gave none and they differ.
    fit_weights: Array | None = None

    @classmethod
    def read(
        cls,
        analysis: Analysis,
        X: object,
        metadata: Metadata,
        sample_weight: object = None,
        is_average: bool = True,
    ) -> Self:
        """Read X, without the rows that miss a feature.

        An average also leaves out the rows that ``missing="drop"`` would drop in a fit.
        """
        model = analysis.model
        table = Table(X, may_be_empty=True)
        inner, given = analysis.delivered(X if analysis.transform else table, metadata)
        inner = as_table(inner, may_be_empty=True)
        groups = given.get("groups")
        rows = read_rows(model, inner, groups, given.get("offset"), analysis.kind)
        if not analysis.has_raw_columns:
            # The checked features are then the input.
            table = Table(rows.features, may_be_empty=True)
            metadata = {}
        elif not analysis.transform:
            table = table.detached(column_positions(model, table, False).values())

        trials = rows_trials(model, inner)
        is_kept = rows.is_complete
        if is_average and model.settings.missing == "drop":
            is_kept = _without_gaps(is_kept, model, inner, groups, trials)
        if not (kept := np.flatnonzero(is_kept)).size:
            raise ValueError("Every row of X misses a feature.")
        kept = kept[level_order([codes[kept] for codes in rows.levels], len(kept))]
        rows = rows.take(kept)
        fit_weights = None
        if sample_weight is None:
            weights = np.ones(len(kept))
            fit_weights = _fit_weights(model, rows, kept, table.n_rows, trials)
        else:
            weights = checks.read_per_row("sample_weight", sample_weight, table.n_rows)
            weights = checks.read_weights(weights[kept], len(kept))
        if analysis.kind == "conditional" and model.likelihood is None:
            _warn_of_modes(model, rows)
        if is_average:
            analysis = analysis.averaging([codes[weights > 0] for codes in rows.levels])
        scenario = Scenario(analysis, table, metadata).take(kept)
        shares = weights / weights.sum()
        return cls(scenario, rows, shares, kept, table.n_rows, fit_weights)

    @property
    def analysis(self) -> Analysis:
        return self.scenario.analysis

    @property
    def kind(self) -> str:
        """The kind of the means: "conditional" only if some row has a known level."""
        codes = np.concatenate([[AT_ZERO], *self.rows.levels])
        if (codes >= 0).any():
            return "conditional"
        return "marginal" if (codes == INTEGRATED).any() else "fixed"

    def take(self, chosen: Array | slice, shares: Array | None = None) -> Self:
        """Return some of the rows, with their shares of the whole or with new ones."""
        return replace(
            self,
            scenario=self.scenario.take(chosen),
            rows=self.rows.take(chosen),
            shares=self.shares[chosen] if shares is None else shares,
            positions=self.positions[chosen],
            fit_weights=None,
        )

    def calibrated_sample(self, columns: Array, key: Array, size: int) -> Self:
        """Return a ``systematic_sample``, ``calibrated`` to the columns' means."""
        chosen, shares = systematic_sample(self.shares, key, size)
        shares = calibrated(shares, columns[chosen], self.shares @ columns)
        return self.take(chosen, shares / shares.sum())

    def average(
        self, read: Callable[[Self], pd.DataFrame], origin: float | None
    ) -> pd.DataFrame:
        """Return ``read``'s table, and warn if the fit's weights would change it much.

        A result's size is its distance from ``origin``; a mean's, from a bound.
        """
        table = read(self)
        if self.fit_weights is None:
            return table
        scenario = replace(
            self.scenario, analysis=replace(self.analysis, inference=None)
        )
        shares = self.fit_weights / self.fit_weights.sum()
        with held_warnings():
            other = replace(self, scenario=scenario, shares=shares)
            reweighted = read(other)["estimate"]
        estimates = table["estimate"].to_numpy()
        origins = self.analysis.bounds if origin is None else [origin]
        threshold = _MUCH * np.abs(np.subtract.outer(origins, estimates)).min(axis=0)
        # A 95% interval is about 4 standard errors wide.
        half_error = 2.0 * threshold
        if "lower" in table:
            half_error = (table["upper"] - table["lower"]).to_numpy() / 8.0
        threshold = np.fmax(np.fmax(threshold, half_error), 1e-9 * self.analysis.span)
        if (differs := np.abs(reweighted.to_numpy() - estimates) > threshold).any():
            model = self.analysis.model
            cause = (
                "by their trials" if model.response.has_trials else "by their weights"
            )
            cause += ", and left some out" * bool(model.n_dropped)
            labels = table.index[differs]
            # A grid's values would say nothing without their column's name.
            which = (
                listed(labels)
                if labels.inferred_type == "string"
                else "some rows of this table"
            )
            warn(
                AveragingWarning,
                f"This average counts each row of X once, but the fit and the report "
                f"count rows {cause}. That changes the results for "
                f"{which} by over 5%. Pass those trials or "
                "weights as sample_weight, with 0 for a row to leave out; or pass "
                "sample_weight=1 to keep this average.",
            )
        return table


def level_order(levels: list[Array], n_rows: int) -> Array:
    """Order rows by their levels, those of the largest factor first."""
    return np.lexsort(sorted(levels, key=np.max)) if levels else np.arange(n_rows)


def systematic_sample(weights: Array, key: Array, size: int) -> tuple[Array, Array]:
    """Return at most ``size`` rows, with weights that let them stand for all.

    This is systematic sampling from a seeded start, with probabilities proportional
    to the weights. The rows are sorted by ``key``, so the sample has its distribution.
    """
    if len(weights) <= size:
        return np.arange(len(weights)), weights
    order = np.argsort(key, kind="stable")
    ends = np.cumsum(weights[order])
    start = np.random.RandomState(0).random_sample()
    step = ends[-1] / size
    points = (start + np.arange(size)) * step
    rows, counts = np.unique(order[np.searchsorted(ends, points)], return_counts=True)
    return rows, counts * step


def calibrated(shares: Array, columns: Array, targets: Array) -> Array:
    """Return the shares nearest to these under which the columns have those means.

    These are the linear calibration weights of Deville and Särndal (1992),
    ``w (1 + (x - mean)' Cov⁻¹ (targets - mean))``, cut off at 0.
    """
    means = shares @ columns
    scales = np.ptp(columns, axis=0)
    scales = np.where(scales > 0, scales, np.inf)
    centred = (columns - means) / scales
    covariance = (centred.T * shares) @ centred
    tilt = np.linalg.lstsq(covariance, (targets - means) / scales, rcond=1e-10)[0]
    return shares * np.maximum(1.0 + centred @ tilt, 0.0)


def _without_gaps(
    is_kept: Array,
    model: FittedModel,
    table: Table,
    groups: object,
    trials: Array | None,
) -> Array:
    """Leave out the rows that miss an outcome, a label or their trials.

    A column that no row has, such as the outcome of future rows, does not count.
    """
    names = set(model.response.columns).intersection(table.all_names)
    gaps = [
        table.column(table.position(name, "formula")).missing for name in sorted(names)
    ]
    gaps.append(~label_codes(model, table, groups)[1])
    gaps += [] if trials is None else [np.isnan(trials)]
    for is_missing in gaps:
        if (is_kept & ~is_missing).any():
            is_kept = is_kept & ~is_missing
    return is_kept


def _fit_weights(
    model: FittedModel, rows: NewRows, kept: Array, n_given: int, trials: Array | None
) -> Array | None:
    """Return the weights that the fit would give these rows, if they are uneven.

    The trials are in X. Other weights are not kept, so for an X of the training length
    they are replaced by those that give the features the means they had in the fit.
    """
    if trials is not None:
        weights = np.maximum(np.nan_to_num(trials[kept], posinf=0.0), 0.0)
    elif model.weighted_means and model.weighted_means[0] == n_given:
        features = rows.features[:, : model.n_features]
        equal = np.full(len(kept), 1 / len(kept))
        weights = calibrated(equal, features, model.weighted_means[1])
    else:
        return None
    return weights if np.ptp(weights) > 1e-6 * weights.max() else None


def _warn_of_modes(model: FittedModel, rows: NewRows) -> None:
    """Warn if an old pickle's modes put the rows' mean slope off by much."""
    at_modes, averaged = (
        Predictor(rows, point_draws(model, is_averaged), 1e-4).moments(
            rows.features, 1
        )[1]
        for is_averaged in (False, True)
    )
    if abs(at_modes.sum() - averaged.sum()) > _MUCH * averaged.sum():
        warn(
            PlugInWarning,
            "This estimator was pickled by release 0.2.0 or earlier, so its effects "
            "and means for known levels plug in their most likely effects, which puts "
            'them off by over 5% here. Fit it again, or set kind="marginal".',
        )
