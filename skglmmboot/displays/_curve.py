"""The expected outcome along one input column."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skglmmboot._estimators.wrapped import analysis_of
from skglmmboot.displays._canvas import Display, label
from skglmmboot.effects import effect_curve


class EffectCurveDisplay(Display):
    """The average prediction as one column varies, with its confidence band.

    Parameters
    ----------
    curve : DataFrame
        The result of ``skglmmboot.effects.effect_curve``.
    confidence_level : float, optional
        Level of its band, if it has one.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it was drawn.
    """

    def __init__(
        self, curve: pd.DataFrame, confidence_level: float | None = None
    ) -> None:
        self.curve = curve
        self.confidence_level = confidence_level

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
            A fitted bootstrap or, for a curve without a band, a regressor or Pipeline.
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The rows to average over.
        feature : int or str
            The column, by position or name.
        ax : matplotlib Axes, optional
            By default a new figure.
        **options
            Keywords of ``skglmmboot.effects.effect_curve``: ``groups``, ``kind``, ...

        Returns
        -------
        display : EffectCurveDisplay
        """
        curve = effect_curve(estimator, X, feature, **options)
        level = options.get("confidence_level") or analysis_of(estimator).level
        return cls(curve, level or None).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax`` or a new figure, and return this display."""
        curve, has_band = self.curve, "lower" in self.curve
        name, outcome = label(curve.index.name), "Expected outcome"
        if has_band and self.confidence_level:
            outcome += f", with {100 * self.confidence_level:g}% interval"
        if curve.index.dtype.kind in "fiu":
            ax = self._open(ax)
            ax.plot(curve.index, curve["estimate"])
            if has_band:
                ax.fill_between(
                    curve.index, curve["lower"], curve["upper"], alpha=0.3, linewidth=0
                )
            ax.set(xlabel=name, ylabel=outcome)
        else:
            ax, rows = self._open_with_rows(ax, curve.index), np.arange(len(curve))
            ax.plot(curve["estimate"], rows, "o", markersize=4)
            if has_band:
                ax.hlines(rows, curve["lower"], curve["upper"])
            ax.set(xlabel=outcome, ylabel=name)
        return self
