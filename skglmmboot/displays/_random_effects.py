"""A caterpillar plot of a factor's effects, level by level."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skglmmboot._estimators.pipelines.wrapped import analysis_of
from skglmmboot.displays._canvas import GUIDE, Display, choose, distinct_labels, label

# A judgement: each name adds a line to the height of the figure.
_MOST_NAMED_LEVELS = 40
_NAMED_AT_EACH_END = 3


class RandomEffectsDisplay(Display):
    """The levels' conditional modes in order, with two conditional SDs either side.

    Up to 40 levels are named. More are drawn as a curve over their ranks, and the
    three at each end are named.

    Parameters
    ----------
    effects : Series
        The modes, indexed by level and named after the effect.
    sds : Series
        Their SDs, given the parameters.
    factor : str
        The factor's name.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it was drawn.
    """

    def __init__(self, effects: pd.Series, sds: pd.Series, factor: str) -> None:
        self.effects = effects
        self.sds = sds
        self.factor = factor

    @classmethod
    def from_estimator(
        cls, estimator: Any, factor: Any = 0, effect: int | str = 0, *, ax: Any = None
    ) -> Self:
        """Plot one random effect of one factor.

        Parameters
        ----------
        estimator : estimator
            A fitted regressor or bootstrap, or a Pipeline that ends in one.
        factor : int, str or tuple, default=0
            The factor, by position or name.
        effect : int or str, default=0
            The column of ``random_effects_``; by default the first.
        ax : matplotlib Axes, optional
            By default a new figure.

        Returns
        -------
        display : RandomEffectsDisplay
        """
        model = analysis_of(estimator, takes_trees=True).model
        if not model.factors:
            raise ValueError(
                "estimator has no random effects: it was fitted without groups."
            )
        index = choose(factor, [fitted.name for fitted in model.factors], "factor")
        chosen = model.factors[index]
        column = choose(effect, chosen.effect_names, "effect")
        effects, sds = (
            chosen.table(v).iloc[:, column] for v in (chosen.effects, chosen.sds)
        )
        return cls(effects, sds, chosen.name).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax`` or a new figure, and return this display."""
        order = np.argsort(-self.effects.to_numpy(), kind="stable")
        effects = self.effects.iloc[order]
        margin = 2.0 * self.sds.iloc[order]
        rows = np.arange(len(order))
        ends = effects - margin, effects + margin
        if len(order) <= _MOST_NAMED_LEVELS:
            ax = self._open_with_rows(ax, effects.index)
            ax.hlines(rows, *ends)
            ax.plot(effects, rows, "o", markersize=4)
            ax.set_ylabel(label(self.factor))
        else:
            ax = self._open(ax)
            ax.hlines(rows + 1, *ends, "#b5d0e8", linewidth=0.8, rasterized=True)
            ax.plot(effects, rows + 1)
            ax.set_ylim(1.02 * len(order), -0.02 * len(order))
            ax.set_ylabel(f"Rank among {len(order):,} levels")
            ax.set_title(label(self.factor), loc="left", fontsize="medium")
            if effects.any():
                _name_extremes(ax, effects)
        ax.axvline(0.0, **GUIDE | {"zorder": 2})
        is_intercept = effects.name == "intercept"
        name = "intercept" if is_intercept else f"slope of {label(effects.name)}"
        ax.set_xlabel(f"Random {name} (logit scale), ± 2 SD")
        if not effects.any():
            ax.set_title("The variance is estimated at zero", fontsize="medium")
        return self


def _name_extremes(ax: Any, effects: pd.Series) -> None:
    """Label the levels at the curve's two ends, in the plot's empty corners."""
    style = {"arrowstyle": "-", "color": "0.5", "linewidth": 0.6}
    rows = [
        row % len(effects) for row in range(-_NAMED_AT_EACH_END, _NAMED_AT_EACH_END)
    ]
    labels = dict(zip(rows, distinct_labels(effects.index[rows]), strict=True))
    for place in range(_NAMED_AT_EACH_END):
        step = 0.12 + 0.07 * place
        for row, x, y, side in (
            (place, 0.98 - 0.04 * place, 1.0 - step, "right"),
            (len(effects) - 1 - place, 0.02 + 0.04 * place, step, "left"),
        ):
            point = (effects.iloc[row], row + 1)
            ax.plot(*point, "o", color="C0", markersize=3)
            ax.annotate(
                labels[row],
                point,
                (x, y),
                textcoords="axes fraction",
                ha=side,
                fontsize="small",
                arrowprops=style,
            )
