"""Observed against predicted outcomes."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from skglmmboot._estimators.pipelines import routing, unwrapping
from skglmmboot._estimators.pipelines.markers import OurBoostedModel
from skglmmboot._estimators.pipelines.wrapped import analysis_of
from skglmmboot._input.columns import checks
from skglmmboot._model.prediction.distribution.residuals import leave_one_out
from skglmmboot._process import held_warnings
from skglmmboot._typing import Array, Metadata
from skglmmboot.displays._canvas import GUIDE, Display


class CalibrationDisplay(Display):
    """The mean outcome in bins of equal weight, against the mean prediction.

    Parameters
    ----------
    observed, predicted : ndarray of shape (n_bins,)
        The bins' means.
    errors : ndarray of shape (n_bins,)
        Standard errors of their differences, taking rows as independent.
    limits : (float, float), optional
        The range of the outcome, at which the bars end.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it was drawn.
    """

    def __init__(
        self,
        observed: Array,
        predicted: Array,
        errors: Array,
        limits: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        self.observed = observed
        self.predicted = predicted
        self.errors = errors
        self.limits = limits

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        groups: Any = None,
        offset: Any = None,
        kind: str | None = None,
        **options: Any,
    ) -> Self:
        """Plot the calibration of an estimator's predictions.

        A level's effect has seen its own rows' outcomes, which would bend the plot of
        a correct model. So if these are the training rows, with their weights, each
        is predicted from its levels' other rows.

        Parameters
        ----------
        estimator : estimator
            Fitted.
        X, y : array-like
            Rows and their outcomes: held out from the fit, or whole levels of it.
            y and the trials are read as in ``score``.
        groups, offset, kind
            As in ``predict``.
        **options
            Keywords of ``from_predictions``.

        Returns
        -------
        display : CalibrationDisplay
        """
        given: Metadata = {"groups": groups, "offset": offset, "kind": kind}
        weights = options.get("sample_weight")
        if seen := unwrapping.find_outcomes(estimator, X, y, weights, given):
            seen, y_pred = seen.beside(partial(unwrapping.predict, estimator), X, given)
            X, given = seen.rows_of(X, given)
            y = seen.y
            options["sample_weight"] = seen.weights
        else:
            y_pred = unwrapping.predict(estimator, X, given)
        held_out = None
        if kind in (None, "conditional"):
            held_out = _held_out(
                estimator, X, y, y_pred, given, options.get("sample_weight")
            )
        return cls.from_predictions(
            y, y_pred if held_out is None else held_out, **options
        )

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

        With residuals e, and weights w that sum to 1 in a bin, its mean residual is
        ``m = sum(w * e)``, with standard error ``sqrt(sum(w**2 * (e - m)**2))``.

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
        observed = checks.read_vector("y_true", y_true, len(predicted))
        residuals = observed - predicted
        limits = observed.min(), observed.max()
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
        return cls((centres + gaps)[used], centres[used], errors[used], limits).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax`` or a new figure, and return this display."""
        ax = self._open(ax, (4.8, 4.6))
        both = np.concatenate([self.predicted, self.observed])
        ends = [both.min(), both.max()]
        ax.plot(ends, ends, label="perfect calibration", **GUIDE)
        style = {"fmt": "o", "markersize": 4, "label": "bin mean ± 2 SE"}
        room = np.abs(np.subtract.outer(self.limits, self.observed))
        ax.errorbar(
            self.predicted, self.observed, np.minimum(2.0 * self.errors, room), **style
        )
        ax.set(xlabel="Predicted outcome", ylabel="Observed outcome")
        ax.legend(loc="upper left", frameon=False)
        return self


def _held_out(
    estimator: Any, X: Any, y: Any, fitted: Array, given: Metadata, sample_weight: Any
) -> Array | None:
    """Return approximate leave-one-out predictions of training rows, or else None."""
    estimator = getattr(estimator, "best_estimator_", estimator)
    step = routing.last_step(estimator)
    if not hasattr(step, "_analysis") or isinstance(step, OurBoostedModel):
        return None
    analysis = replace(analysis_of(estimator), kind="conditional")
    if not analysis.ours:
        return None
    metadata = {"groups": given["groups"], "offset": given["offset"]}
    with held_warnings():  # which the prediction has given already
        rows = analysis.read(X, metadata)
    observed = checks.read_vector("y", y, len(fitted))
    weights = checks.read_weights(sample_weight, len(fitted))
    return leave_one_out(analysis.model, rows, observed, weights)
