"""The expected outcome along one input column."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skglmmboot._estimators.wrapped import analysis_of
from skglmmboot._input.column import Column
from skglmmboot._input.table import Table
from skglmmboot._typing import Array
from skglmmboot.displays._canvas import Display, distinct_labels, label
from skglmmboot.effects import effect_curve

# The data are shown by this many of their quantiles.
_MARKS = 301
# Once the colours have run out, these tell the curves apart.
_N_COLOURS, _DASHES, _MARKERS = 10, ("-", "--", ":", "-."), "osD^v"


class EffectCurveDisplay(Display):
    """The average prediction as one column varies, with its confidence band.

    Parameters
    ----------
    curve : DataFrame
        The result of ``skglmmboot.effects.effect_curve``.
    confidence_level : float, optional
        Level of its band, if it has one.
    data : ndarray, optional
        The column's observed values, which are marked along the axis.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it was drawn.
    """

    def __init__(
        self,
        curve: pd.DataFrame,
        confidence_level: float | None = None,
        data: Array | None = None,
    ) -> None:
        self.curve = curve
        self.confidence_level = confidence_level
        self.data = data

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        feature: int | str,
        *,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Plot the curve of one raw input column.

        Parameters
        ----------
        estimator : estimator
            A fitted inference or, for a curve without a band, a regressor or Pipeline.
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The rows to average over.
        feature : int or str
            The column, by position or name.
        ax : matplotlib Axes, optional
            By default a new figure.
        **options
            Keywords of ``skglmmboot.effects.effect_curve``: ``by``, ``kind``, ...

        Returns
        -------
        display : EffectCurveDisplay
        """
        curve = effect_curve(estimator, X, feature, **options)
        level = options.get("confidence_level") or analysis_of(estimator).level
        table = Table(X)
        data = (
            _observed(table.column(table.position(feature, "feature")))
            if feature in table.all_names or not isinstance(feature, str)
            else None
        )
        return cls(curve, level or None, data).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax`` or a new figure, and return this display."""
        curve, index = self.curve, self.curve.index.get_level_values(-1)
        by, outcome = list(curve.index.names[:-1]), "Expected outcome"
        if "lower" in curve and self.confidence_level:
            outcome += f", with {100 * self.confidence_level:g}% interval"
        lines = {"": curve}
        if by:
            codes, keys = curve.index.droplevel(-1).factorize()
            lines = {
                name: curve[codes == code].droplevel(list(range(len(by))))
                for code, name in enumerate(distinct_labels(keys))
            }
        if index.dtype.kind in "fiu":
            ax = self._draw_curves(ax, lines)
            ax.set(xlabel=label(index.name), ylabel=outcome)
        else:
            ax = self._draw_categories(ax, lines, index.unique())
            ax.set(xlabel=outcome, ylabel=label(index.name))
        if by:
            ax.legend(
                ax.lines[-len(lines) :],
                # Older matplotlib hides a label that starts with an underscore.
                [" " * name.startswith("_") + name for name in lines],
                title=label(tuple(by)),
                loc="upper left",
                bbox_to_anchor=(1, 1),
                frameon=False,
            )
        return self

    def _draw_curves(self, ax: Any, lines: dict[str, pd.DataFrame]) -> Any:
        ax = self._open(ax)
        for j, curve in enumerate(lines.values()):
            dashes = _DASHES[j // _N_COLOURS % len(_DASHES)]
            (line,) = ax.plot(curve.index, curve["estimate"], linestyle=dashes)
            if "lower" in curve:
                style = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
                ax.fill_between(curve.index, curve["lower"], curve["upper"], **style)
        if self.data is not None:
            values = pd.Series(self.data).dropna().to_numpy(dtype=float)
            marks = np.quantile(values, np.linspace(0, 1, _MARKS), method="nearest")
            marks = marks[(marks >= curve.index.min()) & (marks <= curve.index.max())]
            ax.vlines(
                marks,
                0,
                0.03,
                "0.2",
                alpha=0.3,
                linewidth=1,
                transform=ax.get_xaxis_transform(),
            )
        return ax

    def _draw_categories(
        self, ax: Any, lines: dict[str, pd.DataFrame], names: pd.Index
    ) -> Any:
        ax, rows = self._open_with_rows(ax, names, len(lines)), np.arange(len(names))
        shifts = 0.5 * ((np.arange(len(lines)) + 0.5) / len(lines) - 0.5)
        for j, (shift, curve) in enumerate(zip(shifts, lines.values(), strict=True)):
            marker = _MARKERS[j // _N_COLOURS % len(_MARKERS)]
            (line,) = ax.plot(curve["estimate"], rows + shift, marker, markersize=4)
            if "lower" in curve:
                ax.hlines(
                    rows + shift, curve["lower"], curve["upper"], line.get_color()
                )
        if self.data is not None:
            counts = pd.Series(self.data).value_counts()
            ticks = [
                f"{text} (n = {counts.get(name, 0):,})"
                for name, text in zip(names, distinct_labels(names), strict=True)
            ]
            ax.set_yticks(rows, ticks)
        return ax


def _observed(column: Column) -> Array:
    return column.numbers if column.kind == "number" else column.as_objects()
