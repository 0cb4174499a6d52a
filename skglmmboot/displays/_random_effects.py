"""A factor's effects, level by level."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skglmmboot._effects.fitted import Fitted
from skglmmboot._regressor.state import conditional_sds
from skglmmboot.displays._canvas import GUIDE, Display, choose, label

_MOST_NAMED_LEVELS = 40


class RandomEffectsDisplay(Display):
    """The levels' conditional modes in order, with two conditional SDs either side.

    Up to 40 levels are named. More are drawn as a curve over their ranks.

    Parameters
    ----------
    effects : Series
        The modes, indexed by level and named after the effect.
    sds : Series
        Their SDs, given the parameters and all other effects.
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
            The column of ``random_effects_``; by default the intercept.
        ax : matplotlib Axes, optional
            By default a new figure.

        Returns
        -------
        display : RandomEffectsDisplay
        """
        fitted = Fitted(estimator)
        fitted.require_ours(cls.__name__)
        model = fitted.model
        if not model.random_covariance_:
            raise ValueError(
                "estimator has no random effects: it was fitted without groups."
            )
        state = model._factors[choose(factor, list(model.random_covariance_), "factor")]
        name, column = state["name"], choose(effect, state["effect_names"], "effect")
        effects = model.random_effects_[name].iloc[:, column]
        sds = conditional_sds(state, model.random_covariance_[name], model.dispersion_)
        return cls(effects, pd.Series(sds[:, column], effects.index), name).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax`` or a new figure, and return this display."""
        order = np.argsort(-self.effects.to_numpy(), kind="stable")
        effects, margin = self.effects.iloc[order], 2.0 * self.sds.iloc[order]
        rows = np.arange(len(order))
        if len(order) <= _MOST_NAMED_LEVELS:
            ax = self._open_with_rows(ax, effects.index)
            ax.hlines(rows, effects - margin, effects + margin)
            ax.plot(effects, rows, "o", markersize=4)
            ax.set_ylabel(label(self.factor))
        else:
            ax = self._open(ax)
            ax.hlines(
                rows + 1,
                effects - margin,
                effects + margin,
                "#b5d0e8",
                linewidth=0.8,
                rasterized=True,
            )
            ax.plot(effects, rows + 1)
            ax.set_ylim(1.02 * len(order), -0.02 * len(order))
            ax.set_ylabel(f"Rank among {len(order):,} levels of\n{label(self.factor)}")
        ax.axvline(0.0, **GUIDE | {"zorder": 2})
        name = (
            "intercept"
            if effects.name == "intercept"
            else f"slope of {label(effects.name)}"
        )
        ax.set_xlabel(f"Random {name} (logit scale), ± 2 SD")
        if not effects.any():
            ax.set_title("The variance is estimated at zero", fontsize="medium")
        return self
