"""The bootstrap."""

import copy
from collections.abc import Iterable
from itertools import repeat
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted, validate_data

from skglmmboot._estimators.base_inference import BaseInference, keeps_warnings
from skglmmboot._estimators.methods import readings
from skglmmboot._estimators.persistence import migrations, staging
from skglmmboot._estimators.persistence.records import dump, load
from skglmmboot._estimators.pipelines import routing, wrapped
from skglmmboot._estimators.pipelines.diagnostics import diagnose_features
from skglmmboot._inference.bootstrap import diagnostics, identity
from skglmmboot._inference.bootstrap.bootstrap import Bootstrap, Seeds
from skglmmboot._inference.bootstrap.crosscheck import reference_jackknife
from skglmmboot._inference.bootstrap.settings import (
    RESAMPLE_BY_WORDS,
    BootstrapSettings,
)
from skglmmboot._inference.bootstrap.studentizing import Studentizer
from skglmmboot._inference.delta import term_errors
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._inference.inference import FitSummary
from skglmmboot._inference.refits import lost_directions
from skglmmboot._inference.refits.cloned import format_labels
from skglmmboot._inference.refits.parallel import run_job
from skglmmboot._inference.refits.plan import Plan, Sampler
from skglmmboot._inference.refits.replicates import Replicates, merge
from skglmmboot._input.columns import checks
from skglmmboot._messages import Diagnostic, as_diagnostics, warn_of
from skglmmboot._readings import coefficients
from skglmmboot._typing import Array


class BootstrapInference(BaseInference):
    """Intervals and p-values from refitting an estimator on resampled groups.

    Whole levels of a grouping factor are drawn with replacement. A level drawn twice
    becomes two levels, as do the levels nested in it. The defaults are the method of
    Humphrey and Swingley (2018); each run checks its intervals against the
    jackknife's, and warns where they would mislead. Estimates are never adjusted.

    Parameters
    ----------
    estimator : estimator, default=None
        A ``FractionalLogitMixedRegressor`` (the default), any estimator with
        ``coef_``, or a Pipeline ending in either. Transformers are fitted once, on
        all the data; the last step is refitted.
    n_resamples : int, default=15_999
        Number of resamples; with ``resample_by="each"``, for each factor.
    confidence_level : float, default=0.95
        Level of ``conf_int_``.
    method : {"auto", "studentized", "percentile", "basic"}, default="auto"
        ``"auto"`` is studentized (the bootstrap-t) if the estimator has
        ``standard_errors_``, and percentile otherwise.
    studentize : {"model", "robust"}, default="model"
        The standard errors in t. Robust ones cluster on the resampled factor.
    resample_by : str, tuple or list, default="entropy"
        ``"entropy"`` for the factor of largest entropy; a factor's name; a list of
        factors to draw together (Owen's pigeonhole bootstrap); ``"each"`` for one
        bootstrap per factor, giving each term the envelope of the intervals and the
        largest p-value; or ``"rows"``. Without groups, rows are drawn. With a formula,
        any column of X may be named, in the model or not.
    narrowness_correction : bool, default=True
        Draw K - 1 of the K levels.
    min_unique_levels : int, optional
        Redraw a resample that has fewer distinct levels.
    warm_start : bool, default=False
        Keep the resamples of an earlier or interrupted ``fit`` on the same data, and
        compute only those still missing.
    n_jobs : int, optional
        Number of joblib workers. Results do not depend on it, or on the backend.
    random_state : int, RandomState or Generator, optional
        Resample r depends on this seed and on r alone.
    verbose : bool or "auto", default="auto"
        Whether to show progress bars. ``"auto"`` shows one in a terminal or
        notebook once a run passes two seconds.

    Attributes
    ----------
    estimator_ : estimator
        The clone fitted on all the data.
    term_names_, params_ : ndarray of shape (n_terms,)
        Its terms and estimates, intercept first.
    standard_errors_ : ndarray of shape (n_terms,)
        Its standard errors of the kind that ``studentize`` names; NaN if it has none.
    conf_int_ : ndarray of shape (n_terms, 2)
        The intervals.
    pvalues_ : ndarray of shape (n_terms,)
        Two-sided p-values against zero.
    bootstrap_params_, bootstrap_standard_errors_ : ndarray of shape (n, n_terms)
        Each resample's estimates and standard errors; NaN where it lost a term. With
        ``resample_by="each"`` the factors' resamples alternate.
    bootstrap_random_covariance_ : dict of ndarray of shape (n, width, width)
        Each resample's covariance of each factor's random effects.
    bootstrap_dispersion_ : ndarray of shape (n,)
        Each resample's dispersion.
    n_resamples_ : int
        Resamples finished: fewer than ``n_resamples`` after an interruption.
    n_valid_ : ndarray of shape (n_terms,)
        Resamples that each term's interval rests on.
    resampled_by_ : str or list of str
        The factor or factors drawn, or ``"rows"``.
    method_ : str
        The method used.
    n_levels_ : dict of int
        Each factor's number of levels.
    diagnostics_ : list of (str, str)
        The class name and message of each warning, and of each ``"Note"``.
    n_features_in_ : int
        Number of columns of X.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if all are strings.

    See Also
    --------
    JackknifeInference : Intervals for any design, with no settings to choose.

    References
    ----------
    C. Humphrey and D. Swingley (2018), "Regression Analysis of Proportion Outcomes
    with Random Effects", arXiv:1805.08670.

    Examples
    --------
    >>> from skglmmboot import BootstrapInference
    >>> from skglmmboot.datasets import make_fractional_mixed
    >>> data = make_fractional_mixed(coef=[0.5, 0.0, -0.5], random_state=0)
    >>> boot = BootstrapInference(n_resamples=999, random_state=0)
    >>> boot.fit(data.X, data.y, groups=data.groups).pvalues_[1:] < 0.05
    array([ True, False,  True])
    """

    __module__ = "skglmmboot"
    _migrations = migrations.BOOTSTRAP
    _default_dispersion = 1.0
    _identity: dict[str, str | None]
    _studentizer: dict[str, Any] | None
    _seeds: Seeds
    method_: str

    def __init__(
        self,
        estimator: Any = None,
        *,
        n_resamples: int = 15_999,
        confidence_level: float = 0.95,
        method: str = "auto",
        studentize: str = "model",
        resample_by: Any = "entropy",
        narrowness_correction: bool = True,
        min_unique_levels: int | None = None,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool | str = "auto",
    ) -> None:
        self.estimator = estimator
        self.n_resamples = n_resamples
        self.confidence_level = confidence_level
        self.method = method
        self.studentize = studentize
        self.resample_by = resample_by
        self.narrowness_correction = narrowness_correction
        self.min_unique_levels = min_unique_levels
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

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
        """Fit the estimator on all the data, and again on every resample.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            What the estimator takes.
        y : array-like of shape (n_samples,)
            Outcomes.
        groups : array-like of shape (n_samples,) or (n_samples, n_factors), optional
            Group labels. They define the blocks, and go to the estimator too if
            its ``fit`` takes them.
        sample_weight : array-like of shape (n_samples,), optional
            Resampled with their rows. Rows of weight 0 are left out.
        offset : array-like of shape (n_samples,) or float, optional
            Resampled with its rows.
        **params
            What a Pipeline's ``fit`` takes, such as ``model__groups``. With metadata
            routing on, whatever else the estimator requests.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        settings = readings.read_settings(self, BootstrapSettings)
        settings.check()
        params.update(groups=groups, sample_weight=sample_weight, offset=offset)
        estimator, full = self._fit_fully(X, y, params)
        full = full.with_clusters(self.resample_by, "resample_by", RESAMPLE_BY_WORDS)
        method = settings.resolve_method(full.last_step)
        plan = settings.plan(full.dataset)
        n_entries = sum(c.size for c in full.model.covariances) if full.model else 0
        settings.require_memory(len(full.terms.params), n_entries, len(plan.schemes))
        described = identity.identify(self._template(), full, plan, self.studentize)
        # From a copy, so that a fit which keeps nothing does not use up a generator.
        seeds = [(copy.deepcopy(settings).seed(), 0)]
        finished: list[Replicates] = []
        if self.warm_start and self.__sklearn_is_fitted__():
            run = identity.Run(described, full.terms.params, seeds, plan)
            identity.check_extension(self._run(), run, settings)
            seeds = self._seeds
            finished.append(self._record().replicates)
        clusters = settings.clusters(plan, full.dataset)
        by_scheme = clusters or repeat(None, len(plan.schemes))
        errors, covariances = zip(*map(full.studentizers, by_scheme), strict=True)
        studentizer = None
        if finished and self._studentizer:
            studentizer = load(Studentizer, self._studentizer)
        elif method == "studentized" and covariances[0] is not None:
            studentizer = Studentizer.of(list(covariances))
        samplers = [Sampler(plan, scheme) for scheme in plan.schemes]
        job = full.job(samplers, clusters, studentizer.keeper if studentizer else None)

        draft, cls = staging.draft_of(self), type(self)
        for name in [name for name in vars(draft) if name.endswith("_")]:
            delattr(draft, name)
        validate_data(draft, X, skip_check_array=True)
        draft.method_ = method
        cls._store_settings(draft, described, np.array(errors), studentizer)
        cls._store_design(draft, estimator, full, params, plan)
        *earlier, (seed, start) = seeds
        n_earlier, n_schemes = sum(count for _, count in earlier), len(plan.schemes)

        def keep_finished() -> list[Diagnostic]:
            results = merge(finished)
            n_done = len(results.params) // n_schemes - n_earlier
            found = cls._store_results(draft, results, [*earlier, (seed, n_done)])
            staging.install(draft, self)
            return found

        wanted = range(start, self.n_resamples - n_earlier)
        try:
            run_job(job, n_schemes, seed, wanted, self.n_jobs, self.verbose, finished)
            found = keep_finished()
        except BaseException:
            # After Ctrl-C or a lost worker, this is what warm_start resumes from.
            if finished:
                keep_finished()
            raise
        finally:
            if finished:
                settings.seed()  # moves a generator on
        warn_of(found)
        return self

    def _store_settings(
        self,
        described: dict[str, str | None],
        errors: Array,
        studentizer: Studentizer | None,
    ) -> None:
        """Store what a later run must share with this one, to be pooled with it."""
        self._identity = described
        self._scheme_errors = errors
        self._studentizer = dump(studentizer)

    def _store_design(
        self, estimator: object, full: FullFit, params: dict[str, Any], plan: Plan
    ) -> None:
        """Store all that precedes the resamples, and warn of it before they start."""
        jackknife = reference_jackknife(full, self.n_resamples)
        summary = FitSummary.of(full, jackknife.covariances if jackknife else None)
        self._store_full_fit(estimator, full, summary, params)
        self.standard_errors_ = self._scheme_errors.max(axis=0)
        names = [full.factor_name(f) for scheme in plan.schemes for f in scheme]
        is_list = len(names) > 1 or isinstance(self.resample_by, list)
        self.resampled_by_ = names if is_list else names[0]
        self._plan, self._label_names = dump(plan), full.label_names
        found = diagnostics.diagnose_design(full, plan, self.method_, self.studentize)
        self._design_diagnostics = diagnose_features(self.estimator_, full)
        self._design_diagnostics += as_diagnostics(found)
        self._reference = None
        if jackknife:
            self._reference = np.array(
                term_errors(jackknife.spread, summary.has_estimate)
            )
        warn_of(self._design_diagnostics)

    def _store_results(self, results: Replicates, seeds: Seeds) -> list[Diagnostic]:
        """Return the diagnostics that the results add."""
        model = wrapped.model_of(routing.last_step(self.estimator_))
        self._seeds, self._causes = seeds, results.causes
        self.n_resamples_ = sum(count for _, count in seeds)
        self.bootstrap_params_ = results.params
        self.bootstrap_standard_errors_ = results.errors
        self.bootstrap_dispersion_ = results.dispersion
        self._estimable_parts = lost_directions.packed(results.estimable_parts)
        self._term_covariances = results.term_covariances
        self._has_covariance = results.has_covariance
        by_factor = zip(self.n_levels_, results.covariances, strict=False)
        self.bootstrap_random_covariance_ = dict(by_factor)
        inherited = model.diagnostics if model else []
        self.diagnostics_ = inherited + self._design_diagnostics
        record, level = self._record(), self.confidence_level
        self._confidence_level = level
        self.conf_int_, self.pvalues_, self.n_valid_ = record.of_terms(level)
        found = as_diagnostics(diagnostics.diagnose_results(record, model, level))
        self.diagnostics_ += found
        return found

    def _run(self) -> identity.Run:
        return identity.Run(
            self._identity, self.params_, self._seeds, load(Plan, self._plan)
        )

    def _record(self) -> Bootstrap:
        return Bootstrap(
            **self._shared_fields(),
            replicates=Replicates(
                self.bootstrap_params_,
                self.bootstrap_standard_errors_,
                self._causes,
                self.bootstrap_dispersion_,
                list(self.bootstrap_random_covariance_.values()),
                lost_directions.unpacked(
                    self._estimable_parts, self.bootstrap_params_, self.params_
                ),
                self._term_covariances,
                self._has_covariance,
            ),
            plan=load(Plan, self._plan),
            seeds=self._seeds,
            method=self.method_,
            studentize=str(self._identity["studentize"]),
            scheme_errors=self._scheme_errors,
            reference=self._reference,
            studentizer=load(Studentizer, self._studentizer),
        )

    def summary(self) -> pd.DataFrame:
        """Tabulate the bootstrap's inference beside the base model's.

        Returns
        -------
        table : DataFrame
            A row per term. ``estimate`` and ``exp_estimate``; the bootstrap's
            ``lower``, ``upper`` and ``p_value``; the model's own ``base_std_error``,
            ``base_lower``, ``base_upper`` and ``base_p_value``; and ``width_ratio``,
            the bootstrap interval's width over the base interval's.
        """
        return coefficients.summary(self._analysis())

    def get_resample(self, r: int) -> tuple[Array, Any]:
        """Return the data set behind one row of ``bootstrap_params_``.

        Parameters
        ----------
        r : int
            The resample's number.

        Returns
        -------
        row_indices : ndarray of int
            Positions in the X and y that ``fit`` received.
        group_labels : ndarray, Series, DataFrame or None
            Integer labels, a column per factor, in which a level drawn twice is two
            levels, as are the levels nested in it. Pass them as ``groups``; or, if
            the model reads its labels from X, write them over those columns.
        """
        check_is_fitted(self)
        total = len(self.bootstrap_params_)
        if not (checks.is_integer(r) and -total <= r < total):
            raise IndexError(f"r must be an integer from 0 to {total - 1}; got {r!r}.")
        rows, labels = self._record().resample(int(r) % total)
        return rows, format_labels(labels, self._label_names)

    @classmethod
    def combine(cls, bootstraps: Iterable[Self]) -> Self:
        """Pool runs made on the same data and settings with different seeds.

        Parameters
        ----------
        bootstraps : iterable of BootstrapInference
            Fitted runs. They are left unchanged.

        Returns
        -------
        pooled : BootstrapInference
            A copy of the first run that holds all the resamples, in order.
        """
        parts = list(bootstraps)
        if not parts or not all(isinstance(p, BootstrapInference) for p in parts):
            raise ValueError("combine takes a list of fitted BootstrapInference runs.")
        for part in parts:
            check_is_fitted(part)
        seeds = identity.pooled_seeds(list(map(cls._run, parts)))
        pooled = copy.deepcopy(parts[0])
        records = list(map(cls._record, parts))
        results = merge([record.replicates_for(records[0]) for record in records])
        warn_of(cls._store_results(pooled, results, seeds))
        pooled.n_resamples = pooled.n_resamples_
        return pooled
