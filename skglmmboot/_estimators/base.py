"""What the inference classes leave to the estimator that they wrap."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Protocol, TypeVar, cast

from sklearn.base import BaseEstimator
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from skglmmboot._estimators.methods.prediction import answers_probes
from skglmmboot._estimators.pipelines import routing, wrapped
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._inference.inference import Inference
from skglmmboot._input.columns.checks import require_fraction
from skglmmboot._input.summaries import RawColumns
from skglmmboot._messages import as_diagnostics, warn_of
from skglmmboot._progress import Progress
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.report.listening import heard_warnings
from skglmmboot._readings.report.training_rows import TrainingSummary, summarize_fit
from skglmmboot._typing import Array, Metadata

Method = TypeVar("Method", bound=Callable[..., Any])


class Wrapper(Protocol):
    @property
    def estimator_(self) -> object: ...


Fitted = TypeVar("Fitted", bound=Wrapper)


@answers_probes
def predict(
    self: Wrapper,
    X: Any,
    groups: Any = None,
    offset: Any = None,
    kind: str | None = None,
    **params: Any,
) -> Array:
    """Predict with ``estimator_``, the fit on all the data.

    Parameters
    ----------
    X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
        As in ``fit``.
    groups : array-like of shape (n_samples,) or (n_samples, n_factors), optional
        Passed on if the estimator's ``predict`` takes labels.
    offset : array-like of shape (n_samples,) or float, optional
        Passed on if given.
    kind : {"conditional", "marginal", "fixed"}, optional
        Passed on if given.
    **params
        As in ``fit``.

    Returns
    -------
    y_pred : ndarray of shape (n_samples,)
        The estimator's predictions.
    """
    check_is_fitted(self)
    params.update(groups=groups, offset=offset, kind=kind)
    return routing.call(self.estimator_, "predict", X, **params)


def score(
    self: Wrapper,
    X: Any,
    y: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    **params: Any,
) -> float:
    """Score with ``estimator_``, the fit on all the data.

    Parameters
    ----------
    X, y, groups, sample_weight, offset, **params
        As in ``fit``.

    Returns
    -------
    score : float
        The estimator's own score: R² for regressors.
    """
    check_is_fitted(self)
    params.update(groups=groups, sample_weight=sample_weight, offset=offset)
    return routing.call(self.estimator_, "score", X, y, **params)


def update_levels(
    self: Fitted,
    X: Any,
    y: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
) -> Fitted:
    """Update the levels of ``estimator_`` from new rows alone.

    Predictions and bands follow. The terms' intervals, and the report, stay those of
    ``fit``.

    Parameters
    ----------
    X, y, groups, sample_weight, offset
        As in ``fit``.

    Returns
    -------
    self : object
        The updated estimator.
    """
    check_is_fitted(self)
    analysis = wrapped.analysis_of(self.estimator_)
    X, given = analysis.delivered(X, {"groups": groups, "offset": offset})
    step = routing.last_step(self.estimator_)
    step.update_levels(X, y, given.get("groups"), sample_weight, given.get("offset"))
    return self


def with_input_tags(tags: Tags, estimator: object) -> Tags:
    if isinstance(estimator, BaseEstimator):
        inner = get_tags(estimator).input_tags
        tags.input_tags.sparse, tags.input_tags.allow_nan = (
            inner.sparse,
            inner.allow_nan,
        )
    return tags


def digest(full: FullFit, estimator: object, metadata: Metadata) -> TrainingSummary:
    for_rows = routing.for_predict(routing.unprefixed(estimator, metadata))
    return summarize_fit(full, wrapped.transform_of(estimator), for_rows)


def keeps_warnings(fit: Method) -> Method:
    """Add to the digest whatever ``fit`` warns of beyond its ``diagnostics_``."""

    @wraps(fit)
    def listening(self: object, *args: Any, **kwargs: Any) -> Any:
        earlier = vars(self).get("_digest")
        # Deprecations and the like say nothing of the results.
        with heard_warnings(UserWarning, RuntimeWarning) as heard:
            try:
                return fit(self, *args, **kwargs)
            finally:
                # An interrupted run has a report too; a refused one keeps the last.
                state = vars(self)
                if (own := state.get("_digest")) is not earlier and own:
                    listed = state.get("diagnostics_", ())
                    own["warnings"] = [found for found in heard if found not in listed]

    return cast(Method, listening)


def analyse(
    estimator: object,
    inference: Inference,
    columns: RawColumns | None,
    level: float | None,
    own_level: float,
    verbose: bool | str,
    digest: TrainingSummary | None,
) -> Analysis:
    if level is not None:
        require_fraction("confidence_level", level)
        warn_of(as_diagnostics(inference.diagnose_level(level)))
    step = routing.last_step(estimator)
    return Analysis(
        type(step).__name__,
        inference.terms,
        wrapped.model_of(step),
        inference,
        level or own_level,
        wrapped.transform_of(estimator),
        columns,
        progress=Progress("auto" if verbose else False),
        training=digest,
    )
