"""The interpretations that both estimators offer."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from skglmmboot._effects import coefficients, marginal, variances
from skglmmboot._effects.fitted import Fitted


class EffectsMixin:
    """On a regressor each table has estimates alone; a bootstrap adds inference."""

    def proportion_ratios(self, confidence_level: float | None = None) -> pd.DataFrame:
        """Return exp(β): the factor by which one unit multiplies ``mu / (1 - mu)``.

        Parameters
        ----------
        confidence_level : float, optional
            For a bootstrap, another level than its own.

        Returns
        -------
        table : DataFrame
            A row per feature, with ``estimate`` and, from a bootstrap, ``lower``,
            ``upper`` and ``p_value``.
        """
        return coefficients.proportion_ratios(Fitted(self, confidence_level))

    def midpoint_effects(self, confidence_level: float | None = None) -> pd.DataFrame:
        """Return β / 4, in the units of y: the change per unit at mid-range.

        It is the largest slope that a feature has anywhere.

        Parameters
        ----------
        confidence_level : float, optional
            For a bootstrap, another level than its own.

        Returns
        -------
        table : DataFrame
            Laid out as that of ``proportion_ratios``.
        """
        return coefficients.midpoint_effects(Fitted(self, confidence_level))

    def endpoint_effects(self, confidence_level: float | None = None) -> pd.DataFrame:
        """Return the approximate factors by which one unit acts near the bounds.

        Parameters
        ----------
        confidence_level : float, optional
            For a bootstrap, another level than its own.

        Returns
        -------
        table : DataFrame
            ``estimate`` is exp(β), which multiplies a proportion near 0.
            ``shortfall`` is exp(-β), which multiplies ``1 - proportion`` near 1. A
            bootstrap adds ``lower``, ``upper``, ``p_value``, ``shortfall_lower`` and
            ``shortfall_upper``.
        """
        return coefficients.endpoint_effects(Fitted(self, confidence_level))

    def proportion_change(
        self, baseline: float, delta: float = 1.0, confidence_level: float | None = None
    ) -> pd.DataFrame:
        """Return the exact change from a baseline when a feature rises by ``delta``.

        Parameters
        ----------
        baseline : float
            The expected outcome before the change, in the units of y.
        delta : float, default=1.0
            The change in the feature.
        confidence_level : float, optional
            For a bootstrap, another level than its own.

        Returns
        -------
        table : DataFrame
            ``estimate`` is the change and ``new`` the outcome after it. A bootstrap
            adds ``lower``, ``upper``, ``p_value``, ``new_lower`` and ``new_upper``.
        """
        fitted = Fitted(self, confidence_level)
        return coefficients.proportion_change(fitted, baseline, delta)

    def marginal_effects(
        self,
        X: Any,
        groups: Any = None,
        offset: Any = None,
        at: str | Mapping[Any, Any] = "average",
        kind: str = "conditional",
        sample_weight: Any = None,
        reference: Mapping[Any, Any] | None = None,
        confidence_level: float | None = None,
    ) -> pd.DataFrame:
        """Return the change in the expected outcome per unit of each input column.

        A continuous column gets the derivative of ``predict``, a 0/1 column the
        change from 0 to 1, and a categorical one the change from its reference to
        each other level. Through a Pipeline these are the raw columns.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The rows at which to take the effects.
        groups, offset, kind
            As in ``predict``.
        at : {"average", "mean", "rows"} or dict, default="average"
            ``"average"`` averages the rows' effects. ``"mean"`` first moves every
            row to the mean of the features. ``"rows"`` gives each row's own. A dict
            ``{column: value}`` sets those columns and averages over the others; a
            list of values gives a result for each.
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the average or mean.
        reference : dict, optional
            ``{column: level}``. By default the reference is the level that the
            encoder drops, or else the first in sorted order.
        confidence_level : float, optional
            For a bootstrap, another level than its own.

        Returns
        -------
        table : DataFrame
            A row per effect, in the units of y, with ``estimate`` and, from a
            bootstrap, the percentile ``lower``, ``upper`` and ``p_value``. The index
            has outer levels for ``at="rows"`` and for lists of values.
        """
        fitted = Fitted(self, confidence_level)
        return marginal.marginal_effects(
            fitted, X, groups, offset, at, kind, sample_weight, reference
        )

    def random_effects_summary(
        self, confidence_level: float | None = None
    ) -> pd.DataFrame:
        """Return the random effects' standard deviations and correlations.

        Parameters
        ----------
        confidence_level : float, optional
            For a bootstrap, another level than its own.

        Returns
        -------
        table : DataFrame
            Indexed by factor and parameter, with ``estimate`` and, from a bootstrap,
            the percentile ``lower`` and ``upper``. These leave out the sampling of a
            factor that was not resampled.
        """
        return variances.random_effects_summary(Fitted(self, confidence_level))
