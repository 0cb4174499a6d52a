"""The base classes of the inferences."""

from abc import abstractmethod
from collections.abc import Callable
from functools import wraps
from typing import Any, ClassVar, Self, TypeVar, cast

import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin
from sklearn.utils import Tags, estimator_html_repr, get_tags
from sklearn.utils.metadata_routing import UNUSED, MetadataRequest
from sklearn.utils.validation import check_is_fitted, validate_data

from skglmmboot._estimators.methods import prediction, readings
from skglmmboot._estimators.methods.prediction import answers_probes
from skglmmboot._estimators.persistence import staging
from skglmmboot._estimators.persistence.records import dump, load
from skglmmboot._estimators.persistence.versioned import (
    FORMAT_VERSION,
    VersionedEstimator,
)
from skglmmboot._estimators.pipelines import routing, wrapped
from skglmmboot._estimators.pipelines.diagnostics import diagnose_features
from skglmmboot._estimators.regressor import FractionalLogitMixedRegressor
from skglmmboot._inference.delta import DeltaResult, term_errors
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._inference.inference import FitSummary, Inference
from skglmmboot._inference.settings import InferenceSettings
from skglmmboot._input.columns.checks import require_fraction
from skglmmboot._messages import Diagnostic, as_diagnostics, warn_of
from skglmmboot._process import watched_warnings
from skglmmboot._progress import Progress, muted
from skglmmboot._readings import coefficients
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.report.notebook import summary_html
from skglmmboot._readings.report.training_rows import summarize_fit
from skglmmboot._typing import Array, Metadata

Method = TypeVar("Method", bound=Callable[..., Any])


def keeps_warnings(fit: Method) -> Method:
    """Keep, for the report, whatever ``fit`` warns of beyond its ``diagnostics_``."""

    @wraps(fit)
    def listening(self: object, *args: Any, **kwargs: Any) -> Any:
        earlier = vars(self).get("_training_summary")
        with watched_warnings(hold=False) as caught:
            try:
                return fit(self, *args, **kwargs)
            finally:
                # An interrupted run has a report too; a refused one keeps the last.
                state = vars(self)
                summary = state.get("_training_summary")
                if summary and summary is not earlier:
                    # Deprecations and the like say nothing of the results.
                    heard = [
                        (w.category.__name__, w.text)
                        for w in caught
                        if issubclass(w.category, UserWarning | RuntimeWarning)
                    ]
                    listed = state.get("diagnostics_", ())
                    summary["warnings"] = [w for w in heard if w not in listed]

    return cast(Method, listening)


class BaseInference(MetaEstimatorMixin, RegressorMixin, VersionedEstimator):
    """What every inference does with the estimator that it wraps.

    A subclass has its own ``__init__`` and docstring. Its ``fit`` calls ``_fit_fully``,
    runs its procedure and stores the result with ``_store_full_fit``. Its ``_record``
    rebuilds from that state an ``Inference``, which all the readings use.
    """

    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True, "kind": UNUSED}
    __metadata_request__score: ClassVar = {"groups": True}
    # That of the regressor which ``estimator=None`` stands for.
    _default_dispersion: ClassVar[float | str] = "estimate"
    estimator: Any
    confidence_level: float
    diagnostics_: list[Diagnostic]

    @abstractmethod
    def _record(self) -> Inference:
        """Return the rule that gives any quantity an interval."""

    def _template(self) -> object:
        if self.estimator is None:
            return FractionalLogitMixedRegressor(dispersion=self._default_dispersion)
        return self.estimator

    def _is_quiet(self) -> bool:
        return not getattr(self, "verbose", True)

    def _fit_fully(
        self, X: object, y: object, params: Metadata
    ) -> tuple[object, FullFit]:
        """Fit a clone of the estimator on all the data, and return it too."""
        estimator = wrapped.refittable_clone(self._template())
        with muted(self._is_quiet()):
            return estimator, wrapped.fit_fully(estimator, X, y, params)

    def _store_full_fit(
        self, estimator: object, full: FullFit, summary: FitSummary, params: Metadata
    ) -> None:
        """Store what every inference keeps of the fit on all the data."""
        self.estimator_ = estimator
        self.term_names_ = full.terms.names
        self.params_ = full.terms.params
        self.n_levels_ = summary.n_levels
        self._fit_summary = dump(summary)
        self._columns = full.columns
        for_rows = routing.for_predict(routing.unprefixed(estimator, params))
        transform = wrapped.transform_of(estimator)
        self._training_summary = summarize_fit(full, transform, for_rows)
        self._confidence_level = self.confidence_level
        self._format_version = FORMAT_VERSION

    def _shared_fields(self) -> dict[str, Any]:
        """Return the fields that every ``Inference`` has."""
        step = routing.last_step(self.estimator_)
        return {
            "terms": wrapped.terms_of(step, self.term_names_),
            "fit_summary": load(FitSummary, self._fit_summary),
            "diagnostics": self.diagnostics_,
            "plugs_in_modes": wrapped.plugs_in_modes(step),
        }

    def _analysis(self, confidence_level: float | None = None) -> Analysis:
        check_is_fitted(self)
        inference, step = self._record(), routing.last_step(self.estimator_)
        if confidence_level is not None:
            require_fraction("confidence_level", confidence_level)
            warn_of(as_diagnostics(inference.diagnose_level(confidence_level)))
        return Analysis(
            type(step).__name__,
            inference.terms,
            wrapped.model_of(step),
            inference,
            confidence_level or self._confidence_level,
            wrapped.transform_of(self.estimator_),
            self._columns,
            progress=Progress(False if self._is_quiet() else "auto"),
            training=self._training_summary,
        )

    @answers_probes
    def predict(
        self,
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
        self,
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
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
    ) -> Self:
        """Update the levels of ``estimator_`` from new rows alone.

        Predictions and bands follow. The terms' intervals, and the report, stay those
        of ``fit``.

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
        step.update_levels(
            X, y, given.get("groups"), sample_weight, given.get("offset")
        )
        return self

    conf_int = readings.conf_int
    proportion_ratios = readings.proportion_ratios
    midpoint_effects = readings.midpoint_effects
    endpoint_effects = readings.endpoint_effects
    proportion_change = readings.proportion_change
    marginal_effects = readings.marginal_effects
    marginal_means = readings.marginal_means
    contrast = readings.contrast
    joint_test = readings.joint_test
    random_effects_summary = readings.random_effects_summary
    variance_shares = readings.variance_shares
    predict_interval = readings.predict_interval
    table = readings.table
    report = readings.report
    predict_quantiles = prediction.predict_quantiles
    sample_y = prediction.sample_y
    residuals = prediction.residuals

    def get_metadata_routing(self) -> MetadataRequest:
        """Get the metadata that this estimator requests.

        It requests what its estimator does, under the same aliases, and ``groups``
        also for an estimator that takes no labels.

        Returns
        -------
        routing : MetadataRequest
            The requests of ``fit``, ``predict`` and ``score``.
        """
        return routing.mirror_requests(super().get_metadata_routing(), self._template())

    @property
    def _repr_html_(self) -> Callable[[], str]:
        """As scikit-learn's own, which is absent under ``display="text"``."""
        if get_config()["display"] != "diagram":
            raise AttributeError(
                '_repr_html_ needs sklearn.set_config(display="diagram").'
            )
        return self._html

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        html = {"text/html": self._html()} if hasattr(self, "_repr_html_") else {}
        return {"text/plain": repr(self)} | html

    def _html(self) -> str:
        is_fitted = self.__sklearn_is_fitted__()
        return estimator_html_repr(self) + (
            summary_html(self._analysis()) if is_fitted else ""
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "conf_int_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if isinstance(estimator := self._template(), BaseEstimator):
            inner = get_tags(estimator).input_tags
            tags.input_tags.sparse = inner.sparse
            tags.input_tags.allow_nan = inner.allow_nan
        return tags


class BaseDeltaInference(BaseInference):
    """An inference whose intervals are t intervals, by the delta method.

    A subclass needs only ``_run``, its procedure, and ``_record``.
    """

    @abstractmethod
    def _run(self, full: FullFit) -> DeltaResult:
        """Find the estimates' variance, and store anything else that is needed."""

    @keeps_warnings
    def fit(
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        **params: Any,
    ) -> Self:
        """Fit the estimator on all the data, and find its standard errors.

        Parameters
        ----------
        X, y, groups, sample_weight, offset, **params
            As in ``BootstrapInference.fit``.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        n_jobs = getattr(self, "n_jobs", None)
        verbose = getattr(self, "verbose", "auto")
        InferenceSettings(
            self.estimator, self.confidence_level, n_jobs, verbose
        ).check()
        params.update(groups=groups, sample_weight=sample_weight, offset=offset)
        warn_of(self._fit(X, y, params))
        return self

    @staging.all_or_nothing
    def _fit(self, X: object, y: object, params: Metadata) -> list[Diagnostic]:
        """Return the diagnostics that the inference adds to the model's."""
        estimator, full = self._fit_fully(X, y, params)
        full, variance, covariances, doubts = self._run(full)
        summary = FitSummary.of(full, covariances)
        validate_data(self, X, skip_check_array=True)
        self._store_full_fit(estimator, full, summary, params)
        self._variance = dump(variance)
        self.standard_errors_, self.degrees_of_freedom_ = term_errors(
            variance, summary.has_estimate
        )
        added = diagnose_features(estimator, full) + as_diagnostics(doubts)
        self.diagnostics_ = (full.model.diagnostics if full.model else []) + added
        limits = self._record().of_terms(self.confidence_level)
        self.conf_int_, self.pvalues_ = limits.interval, limits.p_values
        return added

    def summary(self) -> pd.DataFrame:
        """Tabulate this inference beside the base model's large-sample one.

        Returns
        -------
        table : DataFrame
            The columns of ``BootstrapInference.summary``, and then this inference's
            ``std_error`` and ``df``.
        """
        table = coefficients.summary(self._analysis())
        return table.assign(
            std_error=self.standard_errors_, df=self.degrees_of_freedom_
        )
