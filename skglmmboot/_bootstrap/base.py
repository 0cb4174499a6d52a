"""Fitting and inference of ``BootstrapInference``."""

import copy
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import (
    UNUSED,
    MetadataRequest,
    get_routing_for_object,
)
from sklearn.utils.validation import check_is_fitted, validate_data

from skglmmboot import exceptions
from skglmmboot._bootstrap import (
    diagnostics,
    intervals,
    models,
    parameters,
    replicates,
    runs,
)
from skglmmboot._bootstrap.basefit import BaseFit
from skglmmboot._bootstrap.plan import Plan
from skglmmboot._bootstrap.refit import format_labels
from skglmmboot._bootstrap.replicates import Replicates
from skglmmboot._bootstrap.runner import run_job
from skglmmboot._design import checks
from skglmmboot._design.columns import summarize_columns
from skglmmboot._design.messages import warn
from skglmmboot._regressor.base import RegressorBase, decline_groups, wald_table
from skglmmboot._regressor.parameters import declines_random_effects
from skglmmboot._regressor.state import FORMAT_VERSION
from skglmmboot._typing import Array


class BootstrapBase(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True, "kind": UNUSED}
    __metadata_request__score: ClassVar = {"groups": True}
    # The default estimator, and the one class that takes the batched path.
    _regressor_type: ClassVar[type[RegressorBase]]
    _seeds: list[tuple[int, int]]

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

    def _template(self) -> Any:
        return self._regressor_type() if self.estimator is None else self.estimator

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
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

        Returns
        -------
        self : object
            The fitted estimator.
        """
        parameters.check_parameters(self)
        template = self._template()
        base = BaseFit(
            template, self._regressor_type, X, y, groups, sample_weight, offset
        )
        method = parameters.resolve_method(self.method, self.studentize, base.model)
        plan = parameters.resolve_plan(self, base.dataset)
        identity = runs.identify(template, X, base, plan, self.studentize)
        finished: list[Replicates] = []
        seeds = [(parameters.resolve_seed(self.random_state), 0)]
        if self.warm_start and hasattr(self, "_seeds"):
            runs.check_extension(self, identity, base.params)
            seeds = self._seeds
            finished = [self._replicates()] if self.__sklearn_is_fitted__() else []
        robust = self.studentize == "robust"
        job, errors = base.job(plan, robust), base.errors(plan, robust)

        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        validate_data(self, X, skip_check_array=True)
        self._identity, self._seeds, self.method_ = identity, seeds, method
        self._store_base(base, plan, errors)
        has_raw_columns = base.is_ours and models.has_transformers(template)
        self._columns = summarize_columns(X) if has_raw_columns else None
        self._design_diagnostics = list(diagnostics.diagnose_design(self, base, plan))
        self._dispersion_shift = diagnostics.dispersion_shift(base)
        _warn_of(self._design_diagnostics)

        *earlier, (seed, start) = seeds
        n_earlier, n_schemes = sum(count for _, count in earlier), len(plan.schemes)
        wanted = range(start, self.n_resamples - n_earlier)
        try:
            run_job(job, n_schemes, seed, wanted, self.n_jobs, self.verbose, finished)
        finally:
            # After Ctrl-C or a lost worker, this is what warm_start resumes from.
            if finished:
                results = replicates.concatenate(finished)
                n_done = len(results["params"]) // n_schemes - n_earlier
                found = self._store_results(results, [*earlier, (seed, n_done)])
        _warn_of(found)
        return self

    def _store_base(self, base: BaseFit, plan: Plan, errors: Array) -> None:
        self.estimator_ = base.estimator
        self.term_names_ = base.term_names
        self.params_ = base.params
        self.standard_errors_ = errors.max(axis=0)
        drawn = [factor for scheme in plan.schemes for factor in scheme]
        names = [parameters.factor_name(factor, base.dataset) for factor in drawn]
        is_list = len(names) > 1 or isinstance(self.resample_by, list)
        self.resampled_by_ = names if is_list else names[0]
        self.n_levels_ = {f.name: f.grouping.n_groups for f in base.dataset.factors}
        self._scheme_errors = errors
        has_errors = models.read_errors(base.model, robust=False) is not None
        self._has_estimate = np.isfinite(errors[0] if has_errors else base.params)
        self._plan = vars(plan).copy()
        self._label_names = base.label_names
        self._mean_y = float(np.average(base.dataset.y, weights=base.dataset.weights))
        self._format_version = FORMAT_VERSION

    def _store_results(
        self, results: Replicates, seeds: list[tuple[int, int]]
    ) -> list[diagnostics.Diagnostic]:
        model = models.final_step(self.estimator_)
        is_ours = isinstance(model, RegressorBase)
        self._seeds, self._causes = seeds, results["causes"]
        self.n_resamples_ = sum(count for _, count in seeds)
        self.bootstrap_params_ = results["params"]
        self.bootstrap_standard_errors_ = results["errors"]
        self.bootstrap_dispersion_ = results["dispersion"]
        self.bootstrap_random_covariance_ = {
            name: results[f"covariance{index}"]
            for index, name in enumerate(model.random_covariance_ if is_ours else [])
        }
        self._confidence_level = self.confidence_level
        self.conf_int_, self.pvalues_, self.n_valid_ = self._infer(
            self.confidence_level
        )
        found = list(diagnostics.diagnose_results(self))
        inherited = model.diagnostics_ if is_ours else []
        self.diagnostics_ = [*inherited, *self._design_diagnostics, *found]
        return found

    def _replicates(self) -> Replicates:
        return replicates.record(
            self.bootstrap_params_,
            self.bootstrap_standard_errors_,
            self._causes,
            self.bootstrap_dispersion_,
            list(self.bootstrap_random_covariance_.values()),
        )

    @property
    def _n_schemes(self) -> int:
        return len(self._scheme_errors)

    def _pivots(self) -> Array:
        """Return t*, the resamples' deviations in their own standard errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            deviations = self.bootstrap_params_ - self.params_
            return deviations / self.bootstrap_standard_errors_

    def _infer(self, level: float) -> intervals.Inference:
        mask = np.where(self._has_estimate, 1.0, np.nan)
        if self.method_ == "percentile":
            draws = self.bootstrap_params_ * mask
            return intervals.percentile(draws, level, self._n_schemes)
        if self.method_ == "basic":
            errors = np.ones_like(self._scheme_errors)
            pivots = self.bootstrap_params_ - self.params_
        else:
            errors, pivots = self._scheme_errors, self._pivots()
        return intervals.pivotal(self.params_, errors, pivots * mask, level)

    def _level(self, confidence_level: float | None) -> float:
        """Check that there are results, and enough of them for another level."""
        check_is_fitted(self)
        if confidence_level is None:
            return self._confidence_level
        checks.require_fraction("confidence_level", confidence_level)
        n_valid = self.n_valid_[self._has_estimate]
        if warning := diagnostics.too_few_resamples(n_valid, confidence_level):
            warn(warning)
        return confidence_level

    def conf_int(self, confidence_level: float | None = None) -> Array:
        """Return the intervals at another level, without refitting.

        Parameters
        ----------
        confidence_level : float, optional
            Defaults to the level of ``conf_int_``.

        Returns
        -------
        intervals : ndarray of shape (n_terms, 2)
            Lower and upper ends, intercept first.
        """
        return self._infer(self._level(confidence_level)).interval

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
        level = self._level(None)
        errors = models.read_errors(models.final_step(self.estimator_), robust=False)
        errors = np.full(len(self.params_), np.nan) if errors is None else errors
        base = wald_table(self.term_names_, self.params_, errors, level)
        lower, upper = self.conf_int_.T
        table = base[["estimate", "exp_estimate"]]
        table = table.assign(lower=lower, upper=upper, p_value=self.pvalues_)
        own = base[["std_error", "lower", "upper", "p_value"]].add_prefix("base_")
        ratio = (upper - lower) / (base["upper"] - base["lower"])
        return pd.concat([table, own, ratio.rename("width_ratio")], axis=1)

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
            Integer labels for ``fit(groups=...)``, a column per factor, in which a
            level drawn twice is two levels, as are the levels nested in it.
        """
        check_is_fitted(self)
        total = len(self.bootstrap_params_)
        if not (checks.is_integer(r) and -total <= r < total):
            raise IndexError(f"r must be an integer from 0 to {total - 1}; got {r!r}.")
        index, scheme = divmod(int(r) % total, self._n_schemes)
        plan = Plan(**self._plan)
        rows, labels = plan.sampler(scheme).expand(*runs.locate(self._seeds, index))
        return plan.rows[rows].astype(np.intp), format_labels(labels, self._label_names)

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
        if not parts or not all(isinstance(part, BootstrapBase) for part in parts):
            raise ValueError("combine takes a list of fitted BootstrapInference runs.")
        seeds = runs.pooled_seeds(parts)
        pooled = copy.deepcopy(parts[0])
        results = replicates.concatenate([part._replicates() for part in parts])
        _warn_of(pooled._store_results(results, seeds))
        pooled.n_resamples = pooled.n_resamples_
        return pooled

    def predict(
        self, X: Any, groups: Any = None, offset: Any = None, kind: str | None = None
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

        Returns
        -------
        y_pred : ndarray of shape (n_samples,)
            The estimator's predictions.
        """
        check_is_fitted(self)
        return models.call(
            self.estimator_, "predict", X, groups=groups, offset=offset, kind=kind
        )

    def score(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
    ) -> float:
        """Score with ``estimator_``, the fit on all the data.

        Parameters
        ----------
        X, y, groups, sample_weight, offset
            As in ``fit``.

        Returns
        -------
        score : float
            The estimator's own score: R² for regressors.
        """
        check_is_fitted(self)
        given = {"groups": groups, "sample_weight": sample_weight, "offset": offset}
        return models.call(self.estimator_, "score", X, y, **given)

    def get_metadata_routing(self) -> MetadataRequest:
        """Get the metadata that this estimator requests.

        ``groups`` is requested unless the labels are columns of X. Weights and
        offsets are requested if this estimator or its last step requests them.

        Returns
        -------
        routing : MetadataRequest
            The requests of ``fit``, ``predict`` and ``score``.
        """
        request = super().get_metadata_routing()
        model = models.final_step(self._template())
        is_ours = isinstance(model, RegressorBase)
        if is_ours and model.groups is not None and not declines_random_effects(model):
            decline_groups(request)
        inner = get_routing_for_object(model)
        for method in ("fit", "predict", "score"):
            own = getattr(request, method)
            wanted = getattr(getattr(inner, method, None), "requests", {})
            for name in own.requests.keys() & wanted.keys():
                if own.requests[name] is None:
                    own.add_request(param=name, alias=wanted[name])
        return request

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "conf_int_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if isinstance(template := self._template(), BaseEstimator):
            tags.input_tags.sparse = get_tags(template).input_tags.sparse
        return tags


def _warn_of(found: Iterable[diagnostics.Diagnostic]) -> None:
    for category, message in found:
        if category != diagnostics.NOTE:
            warn(getattr(exceptions, category)(message))
