"""An inference's intervals against the base model's."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from skglmmboot._estimators.pipelines.wrapped import analysis_of
from skglmmboot._readings.coefficients import summary
from skglmmboot.displays._canvas import GUIDE, Display, choose


class IntervalDisplay(Display):
    """Each term's interval from an inference, beside the model's own.

    Parameters
    ----------
    summary : DataFrame
        Rows of an inference's ``summary()``.
    confidence_level : float
        Level of its intervals.
    method : str, default="bootstrap"
        Their name in the legend.
    scale : str, optional
        The coefficients' scale, for the axis.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it was drawn.
    """

    def __init__(
        self,
        summary: pd.DataFrame,
        confidence_level: float,
        method: str = "bootstrap",
        scale: str | None = None,
    ) -> None:
        self.summary = summary
        self.confidence_level = confidence_level
        self.method = method
        self.scale = scale

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, terms: Sequence[int | str] | None = None, ax: Any = None
    ) -> Self:
        """Plot the intervals of an inference.

        Parameters
        ----------
        estimator : BootstrapInference, JackknifeInference or WaldInference
            Fitted.
        terms : list of int or str, optional
            Terms to show. By default all but the intercept, whose scale is its own.
        ax : matplotlib Axes, optional
            By default a new figure.

        Returns
        -------
        display : IntervalDisplay
        """
        analysis = analysis_of(estimator)
        inference = analysis.require_inference(cls.__name__)
        first = inference.terms.features.start
        table = summary(analysis)
        if terms is None:
            rows = list(range(min(first, len(table) - 1), len(table)))
        else:
            rows = [choose(term, table.index, "terms") for term in terms]
        scale = "logit scale" if analysis.ours else None
        return cls(table.iloc[rows], analysis.level, inference.name, scale).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax`` or a new figure, and return this display."""
        table = self.summary
        rows = np.arange(len(table))
        ax = self._open_with_rows(ax, table.index)
        ax.axvline(0.0, **GUIDE)
        if table["base_lower"].notna().any():
            base = table["base_lower"], table["base_upper"]
            ax.hlines(rows, *base, color="0.8", linewidth=7, label="base model")
        ax.hlines(rows, table["lower"], table["upper"], linewidth=2, label=self.method)
        missing = table["lower"].isna().to_numpy()
        ax.plot(table["estimate"][~missing], rows[~missing], "|", c="black", ms=9)
        for row in rows[missing]:
            place = {"transform": ax.get_yaxis_transform(), "va": "center"}
            ax.text(0.01, row, "not estimable", color="0.4", style="italic", **place)
        scale = f" ({self.scale})" if self.scale else ""
        ax.set_xlabel(
            f"Coefficient{scale}, with {100 * self.confidence_level:g}% interval"
        )
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
        return self
