"""The fit on all the data, and the job that repeats it on copies of the levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import get_config
from sklearn.base import clone

from skglmmboot._design.build import ModelSpec
from skglmmboot._design.tails import tail_discounts
from skglmmboot._design.whitening import whiten
from skglmmboot._inference.refits.batched import BatchedJob
from skglmmboot._inference.refits.cloned import ClonedJob, Refitter
from skglmmboot._inference.refits.coefficients import read_covariance, read_errors
from skglmmboot._inference.refits.lost_terms import AliasCheck, ConstantCheck
from skglmmboot._inference.refits.plan import ROWS, Scheme
from skglmmboot._inference.refits.replicates import CovarianceKeeper, Job
from skglmmboot._input.columns.containers import take_metadata, take_rows
from skglmmboot._input.dataset import Dataset
from skglmmboot._input.formula.parser import write_formula
from skglmmboot._input.summaries import RawColumns
from skglmmboot._limits import max_numbers
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.fit import Fit, fit_model
from skglmmboot._model.fitting.terms import Terms
from skglmmboot._model.noise.within_levels import WithinLevelNoise, may_be_binomial
from skglmmboot._solver.search.start import Start, warm_start
from skglmmboot._typing import Array, Metadata


@dataclass(frozen=True)
class FullFit:
    """An estimator's last step, fitted, with the data as it received them."""

    last_step: object
    metadata: Metadata  # the keywords of its ``fit``
    dataset: Dataset  # its factors define the blocks, whether or not the step uses them
    terms: Terms
    model: FittedModel | None  # None for an estimator that is not ours
    spec: ModelSpec | None
    fit: Fit | None  # None unless refits can be batched
    # What the transformers received, if there are any; a Table if it can be.
    raw: object = None
    columns: RawColumns | None = None  # the raw columns that our model responds to

    def with_clusters(
        self, given: object, argument: str, words: tuple[str, ...]
    ) -> "FullFit":
        """Let an inference name any column of a formula's X as a factor."""
        if not self.dataset.written:
            return self
        dataset = self.dataset.with_clusters(given, argument, words)
        return replace(
            self, dataset=dataset, fit=self.fit and replace(self.fit, dataset=dataset)
        )

    @cached_property
    def features(self) -> Array | sparse.sparray | None:
        """The columns behind the terms, if known; left sparse for other estimators."""
        dataset = self.dataset
        if len(self.terms.names[self.terms.features]) != dataset.n_fixed:
            return None
        if sparse.issparse(dataset.table.data) and not self.model:
            return take_rows(dataset.table.data, dataset.rows)
        try:
            values = self.fit.features if self.fit else dataset.features()
            return values[:, : dataset.n_fixed]
        except ValueError:  # the estimator itself takes text or missing values
            return None

    @cached_property
    def working_fit(self) -> Fit | None:
        """The solver's fit behind the estimator, or None if it cannot be reproduced.

        A subclass may fit differently, so a new fit must give the same coefficients.
        """
        if self.fit or not (self.model and self.spec):
            return self.fit
        if self.dataset.factors and not self._refitter.label_place:
            return None
        try:
            fit = fit_model(self.model.settings, self.dataset, self.spec)
        except ValueError:
            return None
        params = fit.design.estimates(fit.solution).params[0]
        same_shape = params.shape == self.terms.params.shape
        return fit if same_shape and np.allclose(params, self.terms.params) else None

    @cached_property
    def dispersed_fit(self) -> Fit | None:
        """The working fit with its dispersion estimated, where that could differ."""
        fit = self.working_fit
        if not fit or not fit.spec.random or fit.spec.dispersion is None:
            return None
        # An effect per row already stands for the dispersion.
        if fit.design.problem.is_binary or fit.outcome.has_row_effects:
            return None
        if may_be_binomial(fit) and WithinLevelNoise.of(fit).excess() == 1:
            return None
        other = fit.varied(None, fit.spec.n_quadrature)
        return other if other.solution.converged[0] else None

    def dispersion_shift(self) -> tuple[float, Array] | None:
        """Return the estimated dispersion, and how far it would move each term."""
        if not (self.model and (other := self.dispersed_fit)):
            return None
        shift = other.design.estimates(other.solution).params[0] - self.terms.params
        dispersion = float(other.solution.dispersion[0])
        return dispersion, np.where(self.model.separated, 0.0, shift)

    @property
    def label_names(self) -> list[str] | None:
        """The names that a resample's labels carry, where ``fit`` needs any."""
        factors = self.dataset.factors
        lone_column = len(factors) == 1 and factors[0].positions
        if lone_column or not any(factor.is_named for factor in factors):
            return None
        return [factor.name for factor in factors]

    @property
    def is_weighted(self) -> bool:
        return "sample_weight" in self.metadata or self.dataset.response.has_trials

    @property
    def has_estimate(self) -> Array:
        has_errors = hasattr(self.last_step, "standard_errors_")
        return np.isfinite(self.terms.errors if has_errors else self.terms.params)

    def level_labels(self, factor: int) -> Array:
        """Return a factor's labels, as tuples if it has several; rows' positions."""
        if factor == ROWS:
            return self.dataset.rows
        first, *others = self.dataset.factors[factor].levels
        tuples = pd.MultiIndex.from_arrays([first, *others]) if others else first
        return np.asarray(tuples)

    def factor_name(self, factor: int) -> str:
        return "rows" if factor == ROWS else self.dataset.factors[factor].name

    @cached_property
    def _refitter(self) -> Refitter:
        """The recipe for fitting a clone on some rows, with new labels for them."""
        dataset = self.dataset
        model = self.model
        metadata = dict(self.metadata)
        frozen: dict[str, object] = {"bounds": model.bounds} if model else {}
        label_place = "argument" if metadata.pop("groups", None) is not None else None
        checked = {"sample_weight": dataset.weights, "offset": dataset.offset}
        kept = take_metadata(metadata, dataset.table.n_rows, dataset.rows)
        arguments = {name: checked.get(name, value) for name, value in kept.items()}
        is_recoded = (
            dataset.encoding or len(dataset.feature_positions) < dataset.table.n_columns
        )
        if not (model and (spec := self.spec) and is_recoded):
            X = take_rows(dataset.table.data, dataset.rows)
            names = self.label_names
        else:
            # New labels cannot always be written into the columns that a factor
            # combines, and a resample must not learn an encoding of its own.
            X = dataset.features()
            names = [f.name for f in dataset.factors]
            frozen |= {"trials": None, "offset": None}
            if dataset.response.has_trials:
                arguments["sample_weight"] = dataset.weights
            if dataset.offset is not None:
                arguments["offset"] = dataset.offset
            if not dataset.encoding and dataset.table.names:
                X = pd.DataFrame(X, columns=dataset.feature_names)
            if model.settings.parsed:
                X = pd.DataFrame(X).add_prefix("x")
                frozen["formula"] = write_formula(
                    spec.n_fixed, spec.fit_intercept, spec.random
                )
            if spec.random:
                label_place = "columns"
                frozen["cluster_by"] = "entropy"
            elif dataset.written and dataset.factors:
                label_place = "argument"
                frozen["cluster_by"] = "entropy"
            if spec.random and not model.settings.parsed:
                label_place = "argument"
                frozen["groups"] = None
                frozen["random_slopes"] = {f.name: f.slopes for f in model.factors}
        return Refitter(
            clone(self.last_step),
            frozen,
            X,
            dataset.y,
            arguments,
            label_place,
            names,
            get_config(),
        )

    def _clustered_by(self, factor: int) -> Metadata:
        return (
            {"cluster_by": "rows" if factor == ROWS else factor} if self.model else {}
        )

    def studentizers(self, cluster: int | None) -> tuple[Array, Array | None]:
        """Return the standard errors, and their covariance if the model gives it.

        With a ``cluster`` they are robust; ours then clusters on that factor.
        """
        model = self.last_step
        is_current = (
            cluster is None
            or not self.model
            or self.factor_name(cluster) == vars(model)["clustered_by_"]
        )
        whole = self.model and self.model.whole_covariances
        if cluster is not None and not is_current:
            if self.fit:
                factor = None if cluster == ROWS else self.dataset.factors[cluster]
                covariance = self.fit.robust_covariance(factor)
                errors = np.sqrt(covariance.diagonal())
                return np.where(self.has_estimate, errors, np.nan), covariance
            labels = [factor.grouping.index for factor in self.dataset.factors]
            rows = np.arange(len(self.dataset.y))
            whole = None
            model = self._refitter.fit(rows, labels, **self._clustered_by(cluster))[0]
        is_robust = cluster is not None
        reported = read_errors(model, is_robust)
        # A contrast of terms that have no estimate may well have one.
        matrix = whole[is_robust] if whole else read_covariance(model, is_robust)
        return self.terms.errors if reported is None else reported, matrix

    @cached_property
    def _start(self) -> Start:
        """The solver's warm start, which the jobs of all the left-out factors share."""
        fit = self.fit
        assert fit
        return warm_start(fit.data, fit.solution.position, fit.options.max_elements)

    def job(
        self,
        schemes: Sequence[Scheme],
        clusters: list[int] | None,
        keeper: CovarianceKeeper | None = None,
    ) -> Job:
        """Return the job that runs these schemes' refits: batched, or else on clones.

        ``clusters`` gives each scheme's factor for robust errors, or is None.
        """
        X = self.features
        has_intercept = self.terms.has_intercept
        constant_check = None
        if X is not None and (not self.model or self.model.settings.alpha):
            constant_check = ConstantCheck(X, has_intercept)
        if fit := self.fit:
            design = fit.design
            return BatchedJob(
                design,
                self._start,
                fit.solution.params[0, : design.problem.n_terms],
                fit.options,
                schemes,
                clusters,
                constant_check,
                max_numbers(),
                keeper,
            )
        check: AliasCheck | ConstantCheck | None = constant_check
        if X is not None and not check:
            white = whiten(
                X, self.dataset.weights * tail_discounts(X), has_intercept, 0.0
            )
            check = AliasCheck(white.features, white.to_terms)
        return ClonedJob(
            self._refitter,
            self.dataset.weights,
            schemes,
            list(map(self._clustered_by, clusters or [])) or [{}] * len(schemes),
            bool(clusters),
            check,
            self.terms.params,
            self.model.aliased if self.model else ~self.has_estimate,
            list(map(len, self.model.covariances if self.model else [])),
            keeper,
        )
