"""Observed against predicted outcomes."""

from typing import Any, Self

import numpy as np

from skglmmboot._design import checks
from skglmmboot._estimators import unwrapping
from skglmmboot._typing import Array
from skglmmboot.displays._canvas import GUIDE, Display


class CalibrationDisplay(Display):
    """The mean outcome in bins of equal weight, against the mean prediction.

    Parameters
    ----------
    observed, predicted : ndarray of shape (n_bins,)
        The bins' means.
    errors : ndarray of shape (n_bins,)
        Standard errors of their differences, taking rows as independent.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it was drawn.
    """

    def __init__(self, observed: Array, predicted: Array, errors: Array) -> None:
        self.observed = observed
        self.predicted = predicted
        self.errors = errors

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        groups: Any = None,
        offset: Any = None,
        kind: str | None = None,
        **options: Any,
    ) -> Self:
        """Plot the calibration of an estimator's predictions.

        Parameters
        ----------
        estimator : estimator
            Fitted.
        X, y : array-like
            Rows and their outcomes, best held out from the fit.
        groups, offset, kind
            As in ``predict``.
        **options
            Keywords of ``from_predictions``.

        Returns
        -------
        display : CalibrationDisplay
        """
        given = {"groups": groups, "offset": offset, "kind": kind}
        y_pred = unwrapping.predict(estimator, X, given)
        return cls.from_predictions(y, y_pred, **options)

    @classmethod
    def from_predictions(
        cls,
        y_true: Any,
        y_pred: Any,
        *,
        sample_weight: Any = None,
        n_bins: int = 10,
        ax: Any = None,
    ) -> Self:
        """Plot the calibration of given predictions.

        Parameters
        ----------
        y_true, y_pred : array-like of shape (n_samples,)
            Observed and predicted outcomes.
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the bins and their means.
        n_bins : int, default=10
            Number of bins. Equal predictions share one, so there may be fewer.
        ax : matplotlib Axes, optional
            By default a new figure.

        Returns
        -------
        display : CalibrationDisplay
        """
        checks.require_count("n_bins", n_bins)
        predicted = checks.read_vector("y_pred", y_pred, None)
        residuals = checks.read_vector("y_true", y_true, len(predicted)) - predicted
        weights = checks.read_weights(sample_weight, len(predicted))
        _, rank = np.unique(predicted, return_inverse=True)
        shares = np.bincount(rank, weights) / weights.sum()
        bins = (n_bins * (np.cumsum(shares) - 0.5 * shares)).astype(int)[rank]
        totals = np.bincount(bins, weights)
        weights = weights / np.where(totals > 0, totals, 1.0)[bins]
        centres = np.bincount(bins, weights * predicted)
        gaps = np.bincount(bins, weights * residuals)
        errors = np.sqrt(np.bincount(bins, (weights * (residuals - gaps[bins])) ** 2))
        used = totals > 0
        return cls((centres + gaps)[used], centres[used], errors[used]).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax`` or a new figure, and return this display."""
        ax = self._open(ax, (4.8, 4.6))
        both = np.concatenate([self.predicted, self.observed])
        ends = [both.min(), both.max()]
        ax.plot(ends, ends, label="perfect calibration", **GUIDE)
        style = {"fmt": "o", "markersize": 4, "label": "bin mean ± 2 SE"}
        ax.errorbar(self.predicted, self.observed, 2.0 * self.errors, **style)
        ax.set(xlabel="Predicted outcome", ylabel="Observed outcome")
        ax.legend(loc="upper left", frameon=False)
        return self
