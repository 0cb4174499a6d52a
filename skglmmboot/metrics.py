"""Deviance and D² for fractional targets, which ``log_loss`` refuses.

``neg_mean_quasi_deviance_scorer`` and ``d2_quasi_deviance_scorer`` go wherever
scikit-learn takes ``scoring=``. They read the bounds of y, any trials and a formula's
left side as the estimator does. With metadata routing on they request ``groups``,
``sample_weight`` and ``offset``, so that known levels are scored with their effects.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import rel_entr
from sklearn.utils.metadata_routing import MetadataRequest

from skglmmboot._estimators.pipelines import unwrapping
from skglmmboot._input.columns import checks
from skglmmboot._typing import Array

__all__ = [
    "d2_quasi_deviance_score",
    "d2_quasi_deviance_scorer",
    "mean_quasi_deviance",
    "neg_mean_quasi_deviance_scorer",
]

_EPSILON = np.finfo(float).eps


def mean_quasi_deviance(
    y_true: Any,
    y_pred: Any,
    *,
    sample_weight: Any = None,
    bounds: tuple[float, float] = (0.0, 1.0),
) -> float:
    """Return the mean Bernoulli deviance of proportions.

    A row adds ``2 (y log(y / mu) + (1 - y) log((1 - y) / (1 - mu)))``, which is zero
    for a perfect prediction and twice the log loss for binary y.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples,)
        Observed and predicted outcomes. A prediction on a bound is moved inside by
        the machine precision, as in ``log_loss``.
    sample_weight : array-like of shape (n_samples,), optional
        Weights of the mean.
    bounds : (float, float), default=(0.0, 1.0)
        Range of the outcomes.

    Returns
    -------
    deviance : float
        At least 0; lower is better.

    Examples
    --------
    >>> from skglmmboot.metrics import mean_quasi_deviance
    >>> round(mean_quasi_deviance([0.0, 0.4, 1.0], [0.1, 0.4, 0.8]), 3)
    0.219
    """
    return _deviance(*_read(y_true, y_pred, sample_weight, bounds))


def d2_quasi_deviance_score(
    y_true: Any,
    y_pred: Any,
    *,
    sample_weight: Any = None,
    bounds: tuple[float, float] = (0.0, 1.0),
) -> float:
    """Return the share of the deviance around the mean that predictions explain.

    It is ``1 - D(y, y_pred) / D(y, mean of y)``, where D is ``mean_quasi_deviance``.

    Parameters
    ----------
    y_true, y_pred, sample_weight, bounds
        As in ``mean_quasi_deviance``.

    Returns
    -------
    score : float
        1 for perfect predictions, 0 for predicting the mean, negative for worse. For
        constant ``y_true`` it is 1 or 0, as in ``r2_score``.
    """
    y, mean, weights = _read(y_true, y_pred, sample_weight, bounds)
    deviance = _deviance(y, mean, weights)
    if np.ptp(y[weights > 0]) == 0:
        return float(deviance < 1e-14)
    return 1.0 - deviance / _deviance(y, np.average(y, weights=weights), weights)


def _read(
    y_true: object, y_pred: object, sample_weight: object, bounds: object
) -> tuple[Array, ...]:
    bounds = checks.read_bounds(bounds)
    y = checks.read_vector("y_true", y_true, None)
    mean = checks.read_vector("y_pred", y_pred, None)
    if not 0 < len(y) == len(mean):
        raise ValueError(
            "y_true and y_pred must have the same, positive length; got "
            f"{len(y)} and {len(mean)}."
        )
    y = checks.to_proportions(y, bounds, "y_true")
    mean = checks.to_proportions(mean, bounds, "y_pred")
    return y, mean, checks.read_weights(sample_weight, len(y))


def _deviance(y: Array, mean: Array, weights: Array) -> float:
    """Return 2 Σ w (y log(y / μ) + (1 - y) log((1 - y) / (1 - μ))) / Σ w."""
    mean = np.where(mean > 0, np.minimum(mean, 1.0 - _EPSILON), _EPSILON)
    terms = rel_entr(y, mean) + rel_entr(1.0 - y, 1.0 - mean)
    return max(0.0, 2.0 * float(np.average(terms, weights=weights)))


class _Scorer:
    """A scorer that, unlike ``make_scorer``, passes routed labels to ``predict``."""

    def __init__(
        self, metric: Callable[..., float], sign: int, **requests: object
    ) -> None:
        self._metric = metric
        self._sign = sign
        wanted = dict.fromkeys(("groups", "sample_weight", "offset"), True)
        self._requests = {**wanted, **requests}

    def __call__(
        self,
        estimator: Any,
        X: Any,
        y_true: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        offset: Any = None,
    ) -> float:
        """Score the predictions for X, reading y and its bounds as the model does."""
        all_settings = unwrapping.find_settings(estimator)
        bounds = unwrapping.outcome_bounds(estimator) or (0.0, 1.0)
        if any(not settings.expects_label_argument for settings in all_settings):
            groups = None  # they were routed for the splitter
        given = {"groups": groups, "offset": offset}
        outcomes = unwrapping.find_outcomes(estimator, X, y_true, sample_weight, given)
        if outcomes:
            outcomes, y_pred = outcomes.beside(
                partial(unwrapping.predict, estimator), X, given
            )
            y_true, sample_weight = outcomes.y, outcomes.weights
        else:
            y_pred = unwrapping.predict(estimator, X, given)
        if any(isinstance(settings.bounds, str) for settings in all_settings):
            y_true = np.clip(y_true, *bounds)  # test rows may leave the training range
        return self._sign * self._metric(
            y_true, np.clip(y_pred, *bounds), sample_weight=sample_weight, bounds=bounds
        )

    def _accept_sample_weight(self) -> bool:
        """Searches ask this of each of several scorers, when routing is off."""
        return True

    def set_score_request(self, **requests: Any) -> Self:
        """Return a copy that requests other metadata."""
        return type(self)(self._metric, self._sign, **self._requests | requests)

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        for name, alias in self._requests.items():
            request.score.add_request(param=name, alias=alias)
        return request

    def __repr__(self) -> str:
        name = self._metric.__name__.removesuffix("_score")
        return f"{'neg_' * (self._sign < 0)}{name}_scorer"


neg_mean_quasi_deviance_scorer = _Scorer(mean_quasi_deviance, -1)
d2_quasi_deviance_scorer = _Scorer(d2_quasi_deviance_score, 1)
