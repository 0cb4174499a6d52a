"""Inference from the model itself, for designs with few levels."""

from dataclasses import asdict
from typing import Any, ClassVar, Self

import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED, MetadataRequest
from sklearn.utils.validation import check_is_fitted, validate_data

from skglmmboot._estimators import base
from skglmmboot._estimators.methods import prediction, readings
from skglmmboot._estimators.persistence import staging
from skglmmboot._estimators.pipelines import routing, wrapped
from skglmmboot._estimators.pipelines.diagnostics import diagnose_features
from skglmmboot._estimators.regressor import FractionalLogitMixedRegressor
from skglmmboot._inference.delta import term_errors
from skglmmboot._inference.inference import FitSummary
from skglmmboot._inference.settings import InferenceSettings
from skglmmboot._inference.wald.procedure import run_wald
from skglmmboot._inference.wald.wald import RemlVariance, Wald
from skglmmboot._messages import Diagnostic, as_diagnostics, warn_of
from skglmmboot._readings import coefficients
from skglmmboot._readings.analysis import Analysis


class WaldInference(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Intervals and F tests that trust the model, for experiments with few blocks.

    The fit is read as a linear mixed model of its working response, whose variances
    are estimated again by REML. They serve the errors only: the estimates stay the
    regressor's. Each quantity gets Satterthwaite's degrees of freedom. If the model
    lacks a random effect that the data have, the intervals are too narrow.

    Parameters
    ----------
    estimator : estimator, default=None
        A ``FractionalLogitMixedRegressor`` (by default, with
        ``dispersion="estimate"``), or a Pipeline that ends in one.
    confidence_level : float, default=0.95
        Level of ``conf_int_``.

    Attributes
    ----------
    estimator_ : estimator
        The clone fitted on all the data.
    term_names_, params_ : ndarray of shape (n_terms,)
        Its terms and estimates, intercept first.
    standard_errors_, degrees_of_freedom_ : ndarray of shape (n_terms,)
        REML's and Satterthwaite's. The latter are infinite where a term's error rests
        on no estimated variance.
    conf_int_ : ndarray of shape (n_terms, 2)
        The t intervals.
    pvalues_ : ndarray of shape (n_terms,)
        Two-sided p-values against zero.
    n_levels_ : dict of int
        Each factor's number of levels.
    diagnostics_ : list of (str, str)
        The class name and message of each warning.
    n_features_in_ : int
        Number of columns of X.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if all are strings.

    See Also
    --------
    JackknifeInference : Needs more levels, but not the right random effects.

    Examples
    --------
    >>> from skglmmboot import WaldInference
    >>> from skglmmboot.datasets import make_fractional_mixed
    >>> data = make_fractional_mixed(96, n_levels=4, coef=[1, 0, -1], random_state=0)
    >>> WaldInference().fit(data.X, data.y, groups=data.groups).pvalues_[1:] < 0.05
    array([ True, False,  True])
    """

    __module__ = "skglmmboot"
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True, "kind": UNUSED}
    __metadata_request__score: ClassVar = {"groups": True}

    def __init__(
        self, estimator: Any = None, *, confidence_level: float = 0.95
    ) -> None:
        self.estimator = estimator
        self.confidence_level = confidence_level

    def _template(self) -> object:
        default = FractionalLogitMixedRegressor(dispersion="estimate")
        return default if self.estimator is None else self.estimator

    @base.keeps_warnings
    def fit(
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        **params: Any,
    ) -> Self:
        """Fit the estimator on all the data, and find its errors.

        Parameters
        ----------
        X, y, groups, sample_weight, offset, **params
            As in ``BootstrapInference.fit``.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        InferenceSettings(self.estimator, self.confidence_level, None, False).check()
        params.update(groups=groups, sample_weight=sample_weight, offset=offset)
        warn_of(self._fit(X, y, params))
        return self

    @staging.all_or_nothing
    def _fit(self, X: object, y: object, params: dict[str, Any]) -> list[Diagnostic]:
        """Return the diagnostics that the inference adds."""
        estimator = wrapped.refittable_clone(self._template())
        full = wrapped.fit_fully(estimator, X, y, params)
        spread, covariances, doubts = run_wald(full)
        fit_summary, found = (
            FitSummary.of(full, covariances),
            diagnose_features(estimator, full),
        )
        found += as_diagnostics(doubts)

        validate_data(self, X, skip_check_array=True)
        self.estimator_, self.n_levels_ = estimator, fit_summary.n_levels
        self.term_names_, self.params_ = full.terms.names, full.terms.params
        self.standard_errors_, self.degrees_of_freedom_ = term_errors(
            spread, fit_summary.has_estimate
        )
        self.diagnostics_ = (full.model.diagnostics if full.model else []) + found
        self._basis, self._spread = asdict(fit_summary), asdict(spread)
        self._columns, self._digest = (
            full.columns,
            base.digest(full, estimator, params),
        )
        self._confidence_level = level = self.confidence_level
        self._format_version = readings.FORMAT_VERSION
        self.conf_int_, self.pvalues_, _ = self._record().of_terms(level)
        return found

    def _record(self) -> Wald:
        terms = wrapped.terms_of(routing.last_step(self.estimator_), self.term_names_)
        fit_summary, spread = (
            FitSummary.from_state(self._basis),
            RemlVariance(**self._spread),
        )
        return Wald(terms, fit_summary, self.diagnostics_, False, spread)

    def _analysis(self, confidence_level: float | None = None) -> Analysis:
        check_is_fitted(self)
        levels = confidence_level, self._confidence_level
        return base.analyse(
            self.estimator_,
            self._record(),
            self._columns,
            *levels,
            "auto",
            self._digest,
        )

    def summary(self) -> pd.DataFrame:
        """Tabulate this inference beside the base model's large-sample one.

        Returns
        -------
        table : DataFrame
            The columns of ``JackknifeInference.summary``.
        """
        table = coefficients.summary(self._analysis())
        return table.assign(
            std_error=self.standard_errors_, df=self.degrees_of_freedom_
        )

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
    predict = base.predict
    score = base.score
    predict_quantiles = prediction.predict_quantiles
    sample_y = prediction.sample_y
    residuals = prediction.residuals
    update_levels = base.update_levels

    def get_metadata_routing(self) -> MetadataRequest:
        """Get the metadata that this estimator requests, as the bootstrap does.

        Returns
        -------
        routing : MetadataRequest
            The requests of ``fit``, ``predict`` and ``score``.
        """
        return routing.mirror_requests(super().get_metadata_routing(), self._template())

    def __sklearn_tags__(self) -> Tags:
        return base.with_input_tags(super().__sklearn_tags__(), self._template())
