"""The jackknife."""

from dataclasses import asdict
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED, MetadataRequest
from sklearn.utils.validation import check_is_fitted, validate_data

from skglmmboot._estimators import base
from skglmmboot._estimators.methods import prediction, readings
from skglmmboot._estimators.persistence import migrations, staging
from skglmmboot._estimators.pipelines import routing, wrapped
from skglmmboot._estimators.pipelines.diagnostics import diagnose_features
from skglmmboot._estimators.regressor import FractionalLogitMixedRegressor
from skglmmboot._inference.delta import term_errors
from skglmmboot._inference.inference import FitSummary
from skglmmboot._inference.jackknife import procedure
from skglmmboot._inference.jackknife.diagnostics import diagnose_jackknife
from skglmmboot._inference.jackknife.jackknife import Jackknife
from skglmmboot._inference.jackknife.variance import JackknifeVariance
from skglmmboot._inference.refits.parallel import run_refits
from skglmmboot._inference.settings import InferenceSettings
from skglmmboot._messages import Diagnostic, as_diagnostics, warn_of
from skglmmboot._progress import muted
from skglmmboot._readings import coefficients
from skglmmboot._readings.analysis import Analysis


class JackknifeInference(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Intervals and p-values from leaving out each level of each factor in turn.

    A term's variance is the sum of its squared shifts, rescaled by what the fitted
    model expects of that sum, which also gives its degrees of freedom. Crossed factors
    add their variances, and count the rows' own noise once. So one fit serves terms
    at every level of the design, with few levels or many.

    Parameters
    ----------
    estimator : estimator, default=None
        A ``FractionalLogitMixedRegressor`` (by default, with
        ``dispersion="estimate"``), any estimator with ``coef_``, or a Pipeline ending
        in either. Transformers are fitted once, on all the data. Ours is refitted if
        there are at most 200 levels to leave out, and linearised otherwise; any other
        is always refitted, and gets the plain jackknife.
    leave_out : str, tuple or list, default="auto"
        ``"auto"`` for every factor that is not nested in another; a factor's name; a
        list of them; or ``"rows"``. Without groups, rows are left out. With a
        formula, any column of X may be named, in the model or not.
    confidence_level : float, default=0.95
        Level of ``conf_int_``.
    n_jobs : int, optional
        Number of joblib workers. Results do not depend on it, or on the backend.
    verbose : bool or "auto", default="auto"
        Whether to show progress bars. ``"auto"`` shows one in a terminal or
        notebook once the refits pass two seconds.

    Attributes
    ----------
    estimator_ : estimator
        The clone fitted on all the data.
    term_names_, params_ : ndarray of shape (n_terms,)
        Its terms and estimates, intercept first.
    standard_errors_, degrees_of_freedom_ : ndarray of shape (n_terms,)
        The jackknife's. NaN for a term that rests on a single level.
    conf_int_ : ndarray of shape (n_terms, 2)
        The t intervals.
    pvalues_ : ndarray of shape (n_terms,)
        Two-sided p-values against zero.
    left_out_ : list of str
        The factors left out, or ``["rows"]``.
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
    WaldInference : For designed experiments with few blocks.
    BootstrapInference : The block bootstrap of Humphrey and Swingley (2018).

    Examples
    --------
    >>> from skglmmboot import JackknifeInference
    >>> from skglmmboot.datasets import make_fractional_mixed
    >>> data = make_fractional_mixed(
    ...     n_levels=(24, 12), coef=[0.5, 0.0, -0.5], random_state=0
    ... )
    >>> JackknifeInference().fit(data.X, data.y, groups=data.groups).pvalues_[1:] < 0.05
    array([ True, False,  True])
    """

    __module__ = "skglmmboot"
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True, "kind": UNUSED}
    __metadata_request__score: ClassVar = {"groups": True}

    def __init__(
        self,
        estimator: Any = None,
        *,
        leave_out: Any = "auto",
        confidence_level: float = 0.95,
        n_jobs: int | None = None,
        verbose: bool | str = "auto",
    ) -> None:
        self.estimator = estimator
        self.leave_out = leave_out
        self.confidence_level = confidence_level
        self.n_jobs = n_jobs
        self.verbose = verbose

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
        """Fit the estimator on all the data, and again without each level.

        Parameters
        ----------
        X, y, groups, sample_weight, offset, **params
            As in ``BootstrapInference.fit``.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        readings.read_settings(self, InferenceSettings).check()
        params.update(groups=groups, sample_weight=sample_weight, offset=offset)
        warn_of(self._fit(X, y, params))
        return self

    @staging.all_or_nothing
    def _fit(self, X: object, y: object, params: dict[str, Any]) -> list[Diagnostic]:
        """Return the diagnostics that the jackknife adds."""
        estimator = wrapped.refittable_clone(self._template())
        with muted(not self.verbose):
            full = wrapped.fit_fully(estimator, X, y, params)
        full = full.with_clusters(
            self.leave_out, "leave_out", procedure.LEAVE_OUT_WORDS
        )
        factors = procedure.choose_factors(self.leave_out, full.dataset)
        run = partial(run_refits, self.n_jobs, self.verbose)
        outcome = procedure.run_jackknife(full, full.working_fit, factors, run)
        # A wrong fixed dispersion biases the SDs, which their intervals must allow for.
        for_sds = (full.dispersed_fit and procedure.quick_jackknife(full)) or outcome
        fit_summary = FitSummary.of(full, for_sds.covariances)

        validate_data(self, X, skip_check_array=True)
        self.estimator_, self.n_levels_ = estimator, fit_summary.n_levels
        self.term_names_, self.params_ = full.terms.names, full.terms.params
        errors, dof = term_errors(outcome.spread, fit_summary.has_estimate)
        self.standard_errors_, self.degrees_of_freedom_ = errors, dof
        self.left_out_ = list(map(full.factor_name, factors))
        found = diagnose_features(estimator, full)
        found += as_diagnostics(diagnose_jackknife(full, outcome, errors))
        self.diagnostics_ = (full.model.diagnostics if full.model else []) + found
        self._basis, self._spread = asdict(fit_summary), asdict(outcome.spread)
        self._labels = list(map(full.level_labels, factors))
        self._shifts = [shifts.params for shifts in outcome.shifts.values()]
        self._is_refitted = outcome.is_refitted
        self._columns = full.columns
        self._digest = base.digest(full, estimator, params)
        self._confidence_level = self.confidence_level
        self._format_version = readings.FORMAT_VERSION
        self.conf_int_, self.pvalues_, _ = self._record().of_terms(
            self.confidence_level
        )
        return found

    def _record(self) -> Jackknife:
        return Jackknife(
            wrapped.terms_of(routing.last_step(self.estimator_), self.term_names_),
            FitSummary.from_state(self._basis),
            self.diagnostics_,
            wrapped.plugs_in_modes(routing.last_step(self.estimator_)),
            JackknifeVariance.from_state(self._spread),
            dict(zip(self.left_out_, map(len, self._labels), strict=True)),
            self._is_refitted,
        )

    def _analysis(self, confidence_level: float | None = None) -> Analysis:
        check_is_fitted(self)
        levels = confidence_level, self._confidence_level
        return base.analyse(
            self.estimator_,
            self._record(),
            self._columns,
            *levels,
            self.verbose,
            self._digest,
        )

    def summary(self) -> pd.DataFrame:
        """Tabulate the jackknife's inference beside the base model's.

        Returns
        -------
        table : DataFrame
            The columns of ``BootstrapInference.summary``, and then the jackknife's
            ``std_error`` and ``df``.
        """
        table = coefficients.summary(self._analysis())
        return table.assign(
            std_error=self.standard_errors_, df=self.degrees_of_freedom_
        )

    def influence(self) -> pd.DataFrame:
        """Return how far leaving out each level moves each term.

        Returns
        -------
        table : DataFrame
            Indexed by factor and level, with a column per term: the estimate without
            that level less the estimate with it, over ``standard_errors_``. A row's
            level is its position in X.
        """
        check_is_fitted(self)
        columns = pd.Index(self.term_names_, name="term")
        with np.errstate(divide="ignore", invalid="ignore"):
            tables = [
                pd.DataFrame(
                    shifts / self.standard_errors_,
                    pd.Index(labels, tupleize_cols=False),
                    columns,
                )
                for shifts, labels in zip(self._shifts, self._labels, strict=True)
            ]
        return pd.concat(tables, keys=self.left_out_, names=["factor", "level"])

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrations.migrate_jackknife(state))

    def __sklearn_tags__(self) -> Tags:
        return base.with_input_tags(super().__sklearn_tags__(), self._template())
