"""Fitting and prediction of ``FractionalLogitMixedRegressor``."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from sklearn import get_config
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED, MetadataRequest
from sklearn.utils.validation import check_is_fitted

from skglmmboot._design.build import ModelSpec, build_design
from skglmmboot._design.checks import require_fraction
from skglmmboot._design.columns import binary_columns
from skglmmboot._design.dataset import Dataset, read_dataset
from skglmmboot._design.design import Design
from skglmmboot._design.limits import max_elements
from skglmmboot._design.messages import warn
from skglmmboot._design.table import Table
from skglmmboot._regressor import parameters
from skglmmboot._regressor.diagnostics import diagnose_fit
from skglmmboot._regressor.prediction import Predictor, point_draws, read_rows
from skglmmboot._regressor.state import FORMAT_VERSION, factor_states, level_index
from skglmmboot._solver.algebra.copies import Copier
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._solver.objective.sandwich import Clusters
from skglmmboot._solver.search.newton import Options, Solution, solve
from skglmmboot._solver.search.start import cold_start
from skglmmboot._solver.sums.problem import Batch
from skglmmboot._typing import Array


@dataclass(frozen=True)
class FitDetails:
    """What a fit leaves behind for the bootstrap to start from; never stored."""

    dataset: Dataset
    design: Design
    data: Batch
    solution: Solution
    options: Options


class RegressorBase(RegressorMixin, BaseEstimator):
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True, "kind": UNUSED}
    __metadata_request__score: ClassVar = {"groups": True}

    def __init__(
        self,
        groups: Any = None,
        *,
        random_slopes: Any = None,
        covariance: str = "full",
        dispersion: float | str = 1.0,
        alpha: float = 0.0,
        fit_intercept: bool = True,
        bounds: tuple[float, float] | str = (0.0, 1.0),
        handle_unknown: str = "marginalize",
        cluster_by: Any = "entropy",
        tol: float = 1e-5,
        max_iter: int = 300,
    ) -> None:
        self.groups = groups
        self.random_slopes = random_slopes
        self.covariance = covariance
        self.dispersion = dispersion
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.bounds = bounds
        self.handle_unknown = handle_unknown
        self.cluster_by = cluster_by
        self.tol = tol
        self.max_iter = max_iter

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            Numeric features, and any label columns that ``groups`` names.
        y : array-like of shape (n_samples,)
            Outcomes within ``bounds``, the bounds included.
        groups : array-like of shape (n_samples,) or (n_samples, n_factors), optional
            Group labels, one column per factor. With the parameter ``groups=[]``
            they only cluster the robust standard errors.
        sample_weight : array-like of shape (n_samples,), optional
            Weight 2 is the row twice in its group, which is also how to give the
            trial count of a binomial proportion. With ``dispersion="estimate"``,
            weights are relative precisions.
        offset : array-like of shape (n_samples,) or float, optional
            Added to the linear predictor.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._fit(X, y, groups, sample_weight, offset)
        return self

    def _fit(
        self, X: Any, y: Any, groups: Any, sample_weight: Any, offset: Any
    ) -> FitDetails:
        parameters.check_parameters(self)
        dataset = read_dataset(
            Table(X, groups is not None), y, self.groups, groups, sample_weight, offset
        )
        bounds, proportions = parameters.resolve_outcome(self.bounds, dataset.y)
        spec = parameters.resolve_spec(self, dataset)
        cluster = parameters.resolve_cluster(self.cluster_by, dataset)
        groupings = [factor.grouping for factor in dataset.factors[: len(spec.slopes)]]
        features = dataset.features()
        design = build_design(
            features,
            proportions,
            dataset.weights,
            dataset.offset,
            groupings,
            spec,
        )
        problem, n_rows = design.problem, len(proportions)
        data = Batch.of(problem, Copier(problem.structure, [], n_rows).copies([]))
        rows = cluster.grouping if cluster else Grouping(np.arange(n_rows), n_rows)
        clusters = Clusters.of(
            problem, rows, np.ones((rows.n_groups, 1, 1)), not cluster
        )
        options = Options(self.tol, self.max_iter, max_elements())
        solution = solve(data, cold_start(problem), options, clusters)

        dataset.table.describe_to(self)
        self._is_binary = binary_columns(features)
        self.bounds_ = bounds
        self.clustered_by_ = cluster.name if cluster else "rows"
        self._store(dataset, spec, design, solution)
        found = list(diagnose_fit(self, dataset, problem))
        self.diagnostics_ = [(type(w).__name__, str(w)) for w in found]
        for warning in found:
            warn(warning)
        return FitDetails(dataset, design, data, solution, options)

    def _store(
        self, dataset: Dataset, spec: ModelSpec, design: Design, solution: Solution
    ) -> None:
        estimates = design.estimates(solution)
        names = [dataset.table.name(position) for position in dataset.feature_positions]
        first = int(spec.fit_intercept)
        self.term_names_ = term_names(names, spec.fit_intercept)
        self.params_ = estimates.params[0]
        self.coef_ = self.params_[first:].copy()
        self.intercept_ = float(self.params_[0]) if first else 0.0
        self.aliased_ = design.aliased
        self.separated_ = estimates.unidentified[0]
        mask = np.where(self.aliased_ | self.separated_, np.nan, 1.0)
        self.cov_params_ = estimates.covariance[0] * mask * mask[:, None]
        self.standard_errors_ = np.sqrt(np.diag(self.cov_params_))
        self.robust_standard_errors_ = np.sqrt(estimates.robust_variances[0]) * mask

        factors = dataset.factors[: len(spec.slopes)]
        self._factors = factor_states(factors, spec.slopes, names, design, solution)
        self.random_covariance_ = {
            factor.name: covariance[0]
            for factor, covariance in zip(
                factors, estimates.random_covariances, strict=True
            )
        }
        self.singular_ = bool(solution.singular[0])
        self.dispersion_ = spec.dispersion or float(solution.dispersion[0])
        self.pearson_dispersion_ = float(solution.pearson_dispersion[0])
        self.log_likelihood_ = float(solution.log_likelihood[0])
        self.n_iter_ = int(solution.n_iter[0])
        self.converged_ = bool(solution.converged[0])
        self._feature_positions = dataset.feature_positions
        self._has_offset = dataset.offset is not None and bool(dataset.offset.any())
        self._format_version = FORMAT_VERSION

    @property
    def random_effects_(self) -> dict[str, pd.DataFrame]:
        """Each factor's conditional modes: a row per level, a column per effect."""
        check_is_fitted(self)
        return {
            factor["name"]: pd.DataFrame(
                factor["effects"],
                level_index(factor),
                factor["effect_names"],
                copy=True,
            )
            for factor in self._factors
        }

    def predict(
        self, X: Any, groups: Any = None, offset: Any = None, kind: str = "conditional"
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
            ``"conditional"`` uses each known level's effect and follows
            ``handle_unknown`` for the others; without labels it is marginal.
            ``"marginal"`` integrates over the random effects. ``"fixed"`` sets them
            to zero.

        Returns
        -------
        y_pred : ndarray of shape (n_samples,)
            Expected outcomes.
        """
        rows = read_rows(self, X, groups, offset, kind)
        mean = Predictor(rows, point_draws(self)).moments(rows.features, 0)[0][:, 0]
        lower, upper = self.bounds_
        return np.clip(lower + (upper - lower) * mean, lower, upper)

    def score(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
    ) -> float:
        """Return the R² of the conditional predictions.

        Parameters
        ----------
        X, y, groups, sample_weight, offset
            As in ``fit``.

        Returns
        -------
        score : float
            The coefficient of determination.
        """
        if self.groups is not None and get_config()["enable_metadata_routing"]:
            # Before scikit-learn 1.8 the default scorer routes labels unrequested.
            groups = None
        predictions = self.predict(X, groups=groups, offset=offset)
        return float(r2_score(y, predictions, sample_weight=sample_weight))

    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates with Wald inference from the model's own errors.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Level of the intervals.

        Returns
        -------
        table : DataFrame
            A row per term, with columns ``estimate``, ``exp_estimate``,
            ``std_error``, ``lower``, ``upper``, ``p_value`` and
            ``robust_std_error``.
        """
        check_is_fitted(self)
        table = wald_table(
            self.term_names_, self.params_, self.standard_errors_, confidence_level
        )
        return table.assign(robust_std_error=self.robust_standard_errors_)

    def get_metadata_routing(self) -> MetadataRequest:
        """Get the metadata that this estimator requests.

        ``groups`` is requested unless the ``groups`` parameter is set; routed
        labels are then meant for the splitter alone.

        Returns
        -------
        routing : MetadataRequest
            The requests of ``fit``, ``predict`` and ``score``.
        """
        request = super().get_metadata_routing()
        if self.groups is not None:
            decline_groups(request)
        return request

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def decline_groups(request: MetadataRequest) -> None:
    for method in ("fit", "predict", "score"):
        getattr(request, method).add_request(param="groups", alias=False)


def term_names(feature_names: list[str], has_intercept: bool) -> Array:
    intercept = "(intercept)" if "intercept" in feature_names else "intercept"
    return np.array([intercept] * has_intercept + feature_names, dtype=object)


def wald_table(
    names: Array, params: Array, errors: Array, confidence_level: float
) -> pd.DataFrame:
    require_fraction("confidence_level", confidence_level)
    margin = ndtri(0.5 + 0.5 * confidence_level) * errors
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        columns = {
            "estimate": params,
            "exp_estimate": np.exp(params),
            "std_error": errors,
            "lower": params - margin,
            "upper": params + margin,
            "p_value": 2.0 * ndtr(-np.abs(params / errors)),
        }
    return pd.DataFrame(columns, index=pd.Index(names, name="term"))
