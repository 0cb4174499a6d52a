"""Methods for new observations. An inference passes its rows through its Pipeline."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Protocol, TypeVar, cast

import numpy as np
from sklearn import get_config
from sklearn.metrics import r2_score

from skglmmboot._estimators.methods.readings import Readable
from skglmmboot._estimators.persistence.records import dump
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.prediction.distribution import predictive
from skglmmboot._model.prediction.distribution.residuals import find_residuals
from skglmmboot._model.prediction.mean import expected_outcome
from skglmmboot._model.prediction.new_rows import read_chunks
from skglmmboot._model.prediction.outcomes import read_outcomes
from skglmmboot._model.prediction.update_levels import update_levels
from skglmmboot._progress import tracked
from skglmmboot._typing import Array, Metadata

Method = TypeVar("Method", bound=Callable[..., Any])


class Predicting(Readable, Protocol):
    def predict(self, X: Any, groups: Any = None, offset: Any = None) -> Array: ...


def answers_probes(predict: Method) -> Method:
    """Give NaN, and no error, for a bare row of zeros that stands for no real row.

    MAPIE tests whether a model is fitted by predicting one.
    """

    @wraps(predict)
    def answering(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            return predict(self, X, *args, **kwargs)
        except ValueError:
            shape = (1, getattr(self, "n_features_in_", None))
            is_bare = (
                type(X) is np.ndarray and X.dtype == float and not (args or kwargs)
            )
            if is_bare and X.shape == shape and not X.any():
                return np.full(1, np.nan)
            raise

    return cast(Method, answering)


@answers_probes
def predict(
    self: Predicting,
    X: Any,
    groups: Any = None,
    offset: Any = None,
    kind: str = "conditional",
) -> Array:
    """Predict the expected outcome, in the units of y.

    Parameters
    ----------
    X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
        As in ``fit``. Label columns may be left out unless ``kind`` is
        ``"conditional"``.
    groups : array-like of shape (n_samples,) or (n_samples, n_factors), optional
        Group labels. Named columns are matched by name.
    offset : array-like of shape (n_samples,) or float, optional
        Added to the linear predictor.
    kind : {"conditional", "marginal", "fixed"}, default="conditional"
        ``"conditional"`` follows ``handle_known`` for known levels and
        ``handle_unknown`` for the others. If labels are an argument, and none are
        given, it is marginal.
        ``"marginal"`` integrates over the random effects. ``"fixed"`` sets them
        to zero.

    Returns
    -------
    y_pred : ndarray of shape (n_samples,)
        Expected outcomes. With ``missing="drop"``, NaN where a feature is missing,
        unless the model is boosted.
    """
    model = self._analysis().model
    chunks = read_chunks(model, X, groups, offset, kind)
    chunks = tracked(chunks, "Predicting")
    return np.concatenate([expected_outcome(model, rows) for rows in chunks])


def score(
    self: Predicting,
    X: Any,
    y: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
) -> float:
    """Return the R² of the conditional predictions, weighted by any trials.

    Parameters
    ----------
    X, y, groups, sample_weight, offset
        As in ``fit``.

    Returns
    -------
    score : float
        The coefficient of determination.
    """
    model = self._analysis().model
    if (
        not model.settings.expects_label_argument
        and get_config()["enable_metadata_routing"]
    ):
        # Before scikit-learn 1.8 the default scorer routes labels unrequested.
        groups = None
    seen, predictions = read_outcomes(model, X, y, sample_weight).beside(
        lambda X, given: self.predict(X, given["groups"], given["offset"]),
        X,
        {"groups": groups, "offset": offset},
    )
    return float(r2_score(seen.y, predictions, sample_weight=seen.weights))


def update_in(
    regressor: object,
    model: FittedModel,
    X: object,
    y: object,
    sample_weight: object,
    metadata: Metadata,
) -> None:
    """Update the levels of the regressor whose record ``model`` is, all or none."""
    factors, likelihood = update_levels(model, X, y, sample_weight, metadata)
    new = {"_factors": dump(factors), "_likelihood": dump(likelihood)}
    vars(regressor).update(new, _cache={})


def predict_quantiles(
    self: Readable,
    X: Any,
    quantiles: Any,
    groups: Any = None,
    offset: Any = None,
    sample_weight: Any = None,
    of: str = "outcome",
) -> Array:
    """Return quantiles of a new observation, or of each row's own true mean.

    Both count the uncertainty of known levels and the spread of new ones, with the
    coefficients and variances held. The outcome's noise is an added assumption:
    binomial for counts, with an effect per row if they are noisier; otherwise a beta,
    with mass at the bounds where the training data have it.

    Parameters
    ----------
    X, groups, offset
        As in ``predict``. For counts X also holds the trials.
    quantiles : float or array-like of shape (n_quantiles,)
        Probabilities strictly between 0 and 1.
    sample_weight : array-like of shape (n_samples,) or float, optional
        The new rows' weights, or their trials if X has none. By default, that of a
        typical training row, but counts need their trials.
    of : {"outcome", "mean"}, default="outcome"
        ``"mean"`` leaves out the row's own noise: for a group's true rate. With few
        groups such quantiles are too close together, and warn; an inference's
        ``predict_interval`` also counts the parameters' error.

    Returns
    -------
    quantiles : ndarray of shape (n_samples, n_quantiles)
        In the units of y. Counts give shares of their trials.
    """
    analysis = self._analysis()
    X, given = analysis.delivered(X, {"groups": groups, "offset": offset})
    return predictive.predict_quantiles(
        analysis.model, X, quantiles, sample_weight, given, of
    )


def sample_y(
    self: Readable,
    X: Any,
    n_samples: int = 1,
    groups: Any = None,
    offset: Any = None,
    sample_weight: Any = None,
    kind: str = "conditional",
    random_state: Any = None,
) -> Array:
    """Draw outcomes from the distribution of ``predict_quantiles``.

    Within a sample, the rows of one level share a draw of its effect.

    Parameters
    ----------
    X, groups, offset, sample_weight
        As in ``predict_quantiles``. A row without labels has levels of its own.
    n_samples : int, default=1
        Number of draws for each row.
    kind : {"conditional", "marginal"}, default="conditional"
        ``"marginal"`` draws new effects for known levels too, as a new study has.
    random_state : int, RandomState or Generator, optional
        The same seed gives the same draws.

    Returns
    -------
    samples : ndarray of shape (n_rows, n_samples)
        In the units of y. Counts give shares of their trials.
    """
    analysis = self._analysis()
    X, given = analysis.delivered(X, {"groups": groups, "offset": offset})
    return predictive.sample_y(
        analysis.model, X, n_samples, sample_weight, given, kind, random_state
    )


def residuals(
    self: Readable,
    X: Any,
    y: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    *,
    in_sample: bool | str = "auto",
    random_state: Any = 0,
) -> Array:
    """Return quantile residuals, which are standard normal if the model is right.

    Each is the normal score of the outcome's place in the distribution of
    ``predict_quantiles``. A count, or an outcome at a bound, gets a random place within
    its own probability.

    Parameters
    ----------
    X, y, groups, sample_weight, offset
        As in ``score``.
    in_sample : bool or "auto", default="auto"
        Whether the fit saw these rows. Each is then compared with what the other rows
        predict. ``"auto"`` recognises the training rows, and whole levels of them.
    random_state : int, RandomState, Generator or None, default=0
        Seeds those places.

    Returns
    -------
    residuals : ndarray of shape (n_samples,)
        From -6 to 6. NaN for a row that was dropped, or has no weight.
    """
    analysis = self._analysis()
    X, given = analysis.delivered(X, {"groups": groups, "offset": offset})
    return find_residuals(
        analysis.model, X, y, sample_weight, given, in_sample, random_state
    ).values
