"""Quantile residuals against the normal, and against the prediction or a column."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skglmmboot._estimators.pipelines.wrapped import analysis_of
from skglmmboot._input.columns.table import Table
from skglmmboot._model.prediction.distribution.residuals import find_residuals
from skglmmboot._typing import Array
from skglmmboot.displays._canvas import (
    GUIDE,
    Display,
    category_ticks,
    label,
    outcome_name,
    shown_values,
)

_MOST_POINTS = 5000  # a round value; more would overlap, and slow the drawing
# Judgements. More bins show a finer curve, but the mean of n standard normal residuals
# has standard error 1 / √n, which is about 0.26 for 15.
_MOST_BINS = 12
_PER_BIN = 15
_POINTS = {"linestyle": "", "marker": "o", "markersize": 3, "markeredgewidth": 0}


class ResidualDisplay(Display):
    """A Q-Q plot of residuals, beside their plot against the prediction or a column.

    Under a right model the first follows the diagonal. In the second, bins of the
    residuals have mean 0 and SD 1: a missing curve bends the means, and unequal noise
    changes the bars.

    Parameters
    ----------
    residuals : ndarray of shape (n_samples,)
        As an estimator's ``residuals`` gives them.
    against : array-like of shape (n_samples,)
        Numbers or categories to plot them against.
    name : str, default="Predicted outcome"
        What those are.

    Attributes
    ----------
    ax_ : ndarray of two matplotlib Axes
        The Q-Q plot's, and the other's.
    figure_ : matplotlib Figure
        Where they are.
    """

    def __init__(
        self, residuals: Array, against: Any, name: str = "Predicted outcome"
    ) -> None:
        self.residuals = residuals
        self.against = against
        self.name = name

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        feature: int | str | None = None,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        in_sample: bool | str = "auto",
        random_state: Any = 0,
        ax: Any = None,
    ) -> Self:
        """Plot the residuals of some rows.

        Parameters
        ----------
        estimator : estimator
            A fitted regressor or inference, or a Pipeline that ends in one.
        X, y, groups, sample_weight, offset, in_sample, random_state
            As in ``residuals``.
        feature : int or str, optional
            Any column of X, in the model or not, to plot against. By default the
            prediction, made without the row's own outcome.
        ax : pair of matplotlib Axes, optional
            By default a new figure. One Axes gets only the second plot.

        Returns
        -------
        display : ResidualDisplay
        """
        analysis = analysis_of(estimator)
        rows, given = analysis.delivered(X, {"groups": groups, "offset": offset})
        residuals = find_residuals(
            analysis.model, rows, y, sample_weight, given, in_sample, random_state
        )
        if feature is None:
            name = f"Predicted {outcome_name(analysis.model)}"
            return cls(residuals.values, residuals.predictions, name).plot(ax)
        table = Table(X)
        position = table.position(feature, "feature")
        values = pd.Series(shown_values(table.column(position)))
        name = table.name(position)
        if any(name in factor.name.split(":") for factor in analysis.model.factors):
            values = values.astype(object)
        if isinstance(X, pd.DataFrame) and X.dtypes.iloc[position] == "category":
            values = X.iloc[:, position]
        return cls(residuals.values, values, name).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on a pair of Axes or a new figure, and return this display."""
        if ax is None:
            whole = self._open(None, (8.6, 3.8))
            whole.remove()
            ax = self.figure_.subplots(1, 2, width_ratios=[2, 3])
        self.ax_ = axes = np.ravel(ax)
        self.figure_ = axes[-1].figure
        residuals = np.asarray(self.residuals, dtype=float)
        against = pd.Series(self.against)
        is_known = ~np.isnan(residuals)
        if len(axes) > 1:
            _draw_quantiles(axes[0], np.sort(residuals[is_known]))
        is_known &= against.notna().to_numpy()
        _draw_against(axes[-1], residuals[is_known], against[is_known])
        axes[-1].set(xlabel=label(self.name), ylabel="Quantile residual")
        return self


def _draw_quantiles(ax: Any, ordered: Array) -> None:
    """Draw a normal Q-Q plot: the i-th of n residuals against Φ⁻¹((i - ½) / n)."""
    expected = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    # Thin the points evenly along the axis, which keeps all those in the tails.
    grid = np.linspace(expected[0], expected[-1], _MOST_POINTS)
    shown = np.unique(np.searchsorted(expected, grid).clip(max=len(ordered) - 1))
    ax.axline((0, 0), slope=1, **GUIDE)
    ax.plot(expected[shown], ordered[shown], **_POINTS)
    ax.set(xlabel="Standard normal quantile", ylabel="Quantile residual")


def _draw_against(ax: Any, residuals: Array, against: pd.Series) -> None:
    """Draw the residuals against a column, with their mean and SD in each bin.

    A bin is one value or, for numbers with many values, a run of about equal count.
    """
    rng = np.random.default_rng(0)
    is_numeric = against.dtype.kind in "fiu"
    bins, values = pd.factorize(against, sort=True)
    places = jittered = against.to_numpy(float) if is_numeric else bins
    if not is_numeric:
        jittered = bins + rng.uniform(-0.2, 0.2, len(bins))
        category_ticks(ax, values)
    elif len(values) > _MOST_BINS:
        counts = np.bincount(bins)
        n_bins = np.clip(len(bins) // _PER_BIN, 2, _MOST_BINS)
        bins = (n_bins * (counts.cumsum() - 0.5 * counts) / len(bins)).astype(int)[bins]
    shown = rng.permutation(len(residuals))[:_MOST_POINTS]
    ax.plot(
        jittered[shown],
        residuals[shown],
        alpha=0.5 if len(shown) < 500 else 0.2,
        **_POINTS,
    )
    for height, dashes in ((-1, ":"), (0, "-"), (1, ":")):
        ax.axhline(height, linestyle=dashes, **GUIDE)
    by_bin = pd.DataFrame({"place": places, "residual": residuals}).groupby(bins)
    means = by_bin.mean()
    style = {
        "fmt": "o-" if is_numeric else "o",
        "color": "black",
        "markersize": 4,
        "linewidth": 1,
    }
    ax.errorbar(
        means["place"],
        means["residual"],
        by_bin["residual"].std().fillna(0.0),
        label="mean ± SD",
        **style,
    )
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
