"""The fit on all the data, and the job that repeats it over resamples."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import get_config
from sklearn.base import clone

from skglmmboot._bootstrap import models
from skglmmboot._bootstrap.batched import BatchedJob
from skglmmboot._bootstrap.parameters import cluster_factors, factor_name
from skglmmboot._bootstrap.plan import Plan
from skglmmboot._bootstrap.refit import RefitJob, Refitter
from skglmmboot._bootstrap.replicates import AliasCheck, ConstantCheck, Job
from skglmmboot._design.dataset import read_dataset
from skglmmboot._design.limits import max_numbers
from skglmmboot._design.table import Table, take_rows
from skglmmboot._design.whitening import whiten
from skglmmboot._regressor.base import FitDetails, RegressorBase, term_names
from skglmmboot._solver.search.start import warm_start
from skglmmboot._typing import Array


class BaseFit:
    """Fits a clone of the estimator: its transformers first, then its last step."""

    def __init__(
        self,
        estimator: Any,
        batched_type: type[RegressorBase],
        X: Any,
        y: Any,
        groups: Any,
        sample_weight: Any,
        offset: Any,
    ) -> None:
        self.estimator = clone(estimator)
        self.model = models.final_step(self.estimator)
        self.is_ours = isinstance(self.model, RegressorBase)
        self._is_weighted = sample_weight is not None
        self._details: FitDetails | None = None
        X = models.fit_transformers(
            self.estimator, X, y, groups=groups, sample_weight=sample_weight
        )
        # A subclass may fit differently, so only the class itself is batched.
        if type(self.model) is batched_type:
            self._details = self.model._fit(X, y, groups, sample_weight, offset)
            self.dataset = self._details.dataset
        else:
            columns = self.model.groups if self.is_ours else None
            self.dataset = read_dataset(
                Table(X, groups is not None), y, columns, groups, sample_weight, offset
            )
            arguments = models.accepted(
                self.model,
                "fit",
                groups=groups,
                sample_weight=sample_weight,
                offset=offset,
            )
            self.model.fit(X, y, **arguments)
        self.params = models.read_params(self.model)
        self.has_intercept = models.has_intercept(self.model)
        n_features = len(self.params) - self.has_intercept
        self.has_own_terms = n_features != len(self.dataset.feature_positions)

    @property
    def term_names(self) -> Array:
        if self.has_own_terms:
            names = [f"x{j}" for j in range(len(self.params) - self.has_intercept)]
            return term_names(names, self.has_intercept)
        positions, table = self.dataset.feature_positions, self.dataset.table
        names = models.feature_names(self.estimator, table, positions)
        return term_names(names, self.has_intercept)

    @cached_property
    def features(self) -> Any:
        """The columns behind the terms, left sparse for other estimators."""
        table = self.dataset.table
        if self.has_own_terms:
            return None
        if self.is_ours:
            return self.dataset.features()
        if sparse.issparse(table.data):
            return take_rows(table.data, self.dataset.rows)
        try:
            return self.dataset.features()
        except ValueError:  # the estimator itself takes text or missing values
            return None

    @property
    def label_names(self) -> list[str] | None:
        """The names that a resample's labels carry, where ``fit`` needs any."""
        factors = self.dataset.factors
        lone_column = len(factors) == 1 and factors[0].positions
        if lone_column or not any(factor.is_named for factor in factors):
            return None
        return [factor.name for factor in factors]

    @cached_property
    def refitter(self) -> Refitter:
        dataset, model = self.dataset, self.model
        X, names, frozen = dataset.table.data, self.label_names, {}
        if self.is_ours:
            frozen["bounds"] = model.bounds_
        if any(factor.positions for factor in dataset.factors):
            # New labels cannot always be written into the columns that a factor
            # combines, so resamples pass theirs as an argument.
            positions = dataset.feature_positions
            X = X.iloc[:, positions] if isinstance(X, pd.DataFrame) else X[:, positions]
            names = [factor.name for factor in dataset.factors]
            frozen["groups"], frozen["cluster_by"] = None, "entropy"
            frozen["random_slopes"] = {f["name"]: f["slopes"] for f in model._factors}
        return Refitter(
            clone(model),
            frozen,
            take_rows(X, dataset.rows),
            dataset.y,
            dataset.weights if self._is_weighted else None,
            dataset.offset,
            names,
            get_config(),
        )

    def refit(self, **overrides: Any) -> Any:
        """Fit all the data again, in silence, with some parameters changed."""
        labels = [factor.grouping.index for factor in self.dataset.factors]
        return self.refitter.fit(np.arange(len(self.dataset.y)), labels, **overrides)[0]

    def _overrides(self, plan: Plan, robust: bool) -> list[dict[str, Any]]:
        if not (robust and self.is_ours):
            return [{} for _ in plan.schemes]
        clusters = cluster_factors(plan, self.dataset)
        return [{"cluster_by": factor_name(f, self.dataset)} for f in clusters]

    def errors(self, plan: Plan, robust: bool) -> Array:
        """Return the standard errors that studentize each scheme."""
        rows = []
        for overrides in self._overrides(plan, robust):
            is_current = (
                not overrides or overrides["cluster_by"] == self.model.clustered_by_
            )
            model = self.model if is_current else self.refit(**overrides)
            errors = models.read_errors(model, robust)
            rows.append(np.full(len(self.params), np.nan) if errors is None else errors)
        return np.array(rows)

    def job(self, plan: Plan, robust: bool) -> Job:
        is_unpenalised = self.is_ours and not self.model.alpha
        check: AliasCheck | ConstantCheck | None = None
        constant_check = None
        if not is_unpenalised and self.features is not None:
            check = constant_check = ConstantCheck(self.features, self.has_intercept)
        if details := self._details:
            start = warm_start(
                details.data, details.solution.position, details.options.max_elements
            )
            clusters = cluster_factors(plan, self.dataset) if robust else None
            return BatchedJob(
                details.design,
                start,
                details.options,
                plan,
                clusters,
                constant_check,
                max_numbers(),
            )
        if is_unpenalised and self.features is not None:
            white = whiten(self.features, self.dataset.weights, self.has_intercept, 0.0)
            check = AliasCheck(white.features, white.to_terms)
        covariances = self.model.random_covariance_.values() if self.is_ours else []
        return RefitJob(
            self.refitter,
            plan,
            self._overrides(plan, robust),
            robust,
            check,
            len(self.params),
            [len(covariance) for covariance in covariances],
        )
