"""The regressor."""

from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED, MetadataRequest
from sklearn.utils.validation import check_is_fitted, validate_data

from skglmmboot._design.estimability import Estimability
from skglmmboot._estimators.methods import prediction, readings
from skglmmboot._estimators.persistence import migrations, staging
from skglmmboot._estimators.persistence.records import dump, load
from skglmmboot._estimators.persistence.versioned import (
    FORMAT_VERSION,
    VersionedEstimator,
)
from skglmmboot._estimators.pipelines.markers import OurRegressor
from skglmmboot._input.columns.table import Table
from skglmmboot._input.formula.encoding import Encoding
from skglmmboot._input.outcome import Response
from skglmmboot._input.summaries import binary_columns, summarize_inputs
from skglmmboot._messages import as_diagnostics, warn_of
from skglmmboot._model.diagnostics.all_checks import diagnose_fit
from skglmmboot._model.diagnostics.estimability import find_estimability
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.fit import Fit, fit_model
from skglmmboot._model.fitting.settings import Settings
from skglmmboot._model.fitting.terms import Terms, term_names
from skglmmboot._model.levels.factors import (
    FittedFactor,
    fitted_factors,
    summarize_likelihood,
)
from skglmmboot._model.levels.likelihood import LevelLikelihood
from skglmmboot._model.noise.noise_model import NoiseModel, fit_noise_model
from skglmmboot._model.noise.pearson import pearson_dispersion
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.coefficients import column_importances
from skglmmboot._typing import Array


class FractionalLogitMixedRegressor(OurRegressor, RegressorMixin, VersionedEstimator):
    """Logit regression of proportions, exact 0 and 1 included, with random effects.

    The model is ``E[y | x, b] = expit(x'β + z'b + offset)`` with ``b ~ N(0, Σ)``. It
    maximises the Laplace approximation to the Bernoulli quasi-likelihood over β and
    Σ together, as ``glmmTMB(family = binomial)`` does.

    Parameters
    ----------
    groups : str, int, list or None, default=None
        Columns of X, by name or position, that hold group labels and so are not
        features. A tuple inside the list is their combination, for nesting:
        ``["school", ("school", "class")]`` makes the factors ``"school"`` and
        ``"school:class"``. A bare tuple is read as a list, and so gives crossed
        factors. With ``None`` labels come through ``fit(groups=...)``.
        ``[]`` fits no random effects.
    random_slopes : list, dict or None, default=None
        Features, by name or by position in X, that get a random slope: a list for
        every factor, or ``{factor: list}``. Each factor has a random intercept, and
        a categorical column gets a slope for each category but the first.
    covariance : {"full", "diagonal"}, default="full"
        Whether a factor's intercept and slopes may be correlated.
    dispersion : float or "estimate", default=1.0
        φ in the working variance ``φ μ (1 - μ) / w``. Proportions usually vary less
        than the default assumes, which shrinks variances and coefficients when
        groups are small; ``"estimate"`` mends that.
    alpha : float, default=0.0
        L2 penalty on ``coef_``, scaled as in scikit-learn's GLMs. With a penalty,
        collinear columns share their coefficient; only constant ones are aliased.
    fit_intercept : bool, default=True
        Whether to fit a fixed intercept.
    bounds : (float, float) or "data", default=(0.0, 1.0)
        Range of y: ``(0, 100)`` for percentages, ``"data"`` for the training range.
        Predictions and effects are in the units of y.
    handle_unknown : {"marginalize", "zero", "error"}, default="marginalize"
        For a level not seen in ``fit``: integrate its effect out, set it to zero, or
        raise. A feature's new category gets the average effect and a warning,
        or raises.
    cluster_by : str or tuple, default="entropy"
        What ``robust_standard_errors_`` cluster on: the factor of largest entropy, a
        factor's name, or ``"rows"``. Without labels it is the rows (HC0). With a
        formula, any column of X may be named, in the model or not.
    tol : float, default=1e-5
        The fit has converged when a Newton step is shorter than this many standard
        errors. That step is still taken.
    max_iter : int, default=300
        Most steps of the search.
    formula : str, optional
        The whole model, in place of ``groups``, ``random_slopes``, ``covariance`` and
        ``fit_intercept``: ``"y ~ cond * age + (1 + cond | subject) + (1 | item)"``.
        It means what it means to glmmTMB. The left side is optional, and may be
        ``cbind(successes, failures)``, a comparison, or a column of two categories.
        A formula is code: never take one from an untrusted source.
    n_quadrature : int, default=1
        Points of adaptive Gauss-Hermite quadrature, as lme4's ``nAGQ``; 1 is the
        Laplace approximation. More need one factor with one effect per level. Use 11
        to 25 for rare outcomes or tiny groups; a warning says when.
    solver : {"auto", "exact", "iterative"}, default="auto"
        How crossed factors are solved. ``"iterative"`` takes linear time and memory,
        and approximates the log-determinant; a warning says if that matters.
        ``"auto"`` is exact while that fits in ``working_memory``: up to about 3,000
        crossed effects beside the largest factor's.
    trials : str or int, optional
        A column of X with each row's number of trials, of which y is the share of
        successes. It weighs ``fit`` and ``score``, and ``predict`` does not need it.
        A formula's ``cbind(successes, failures)`` says the same.
    offset : str or int, optional
        A column of X that is added to the linear predictor. Unlike the argument of
        that name, to which it adds, it follows its rows through any splitter or scorer.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` leaves out of ``fit`` and ``score`` the rows that miss a value which
        the model uses. ``predict`` then gives NaN for a missing feature, and takes a
        missing label as a new level.
    handle_known : {"mode", "marginalize"}, default="mode"
        How ``predict`` treats a level seen in ``fit``: plug in its most likely effect,
        as glmmTMB does, or average over its posterior, which gives the expected
        outcome. They differ for rare outcomes in small groups. The fit is the same,
        and effects and means always average.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        Coefficients of the features; label columns have none.
    intercept_ : float
        The intercept, 0.0 if none is fitted.
    feature_importances_ : ndarray of shape (n_features_in_,)
        For feature selectors, since ``coef_`` skips label columns: each column's
        absolute z value. Label columns rank above all others, so that they are kept.
    term_names_ : ndarray of shape (n_terms,)
        The intercept, if fitted, and then the features: the order of all term arrays.
    params_ : ndarray of shape (n_terms,)
        The estimates.
    standard_errors_ : ndarray of shape (n_terms,)
        From the Hessian over β and Σ. NaN for terms that the data cannot estimate.
    cov_params_ : ndarray of shape (n_terms, n_terms)
        The covariance behind ``standard_errors_``.
    robust_standard_errors_ : ndarray of shape (n_terms,)
        Sandwich standard errors, without a small-sample correction.
    robust_cov_params_ : ndarray of shape (n_terms, n_terms)
        The covariance behind them.
    clustered_by_ : str
        The factor that they cluster on, or ``"rows"``.
    aliased_, separated_ : ndarray of bool of shape (n_terms,)
        Terms that are redundant, and terms that have no finite estimate.
    random_effects_, random_effect_sds_ : dict of DataFrame
        Each factor's conditional modes and their SDs, a row per level.
    random_covariance_ : dict of ndarray
        Each factor's covariance matrix: the intercept, then the slopes.
    dispersion_ : float
        The dispersion used, given or estimated.
    pearson_dispersion_ : float
        The Pearson statistic over the effective residual degrees of freedom. Repeated
        rows count as often as they occur. NaN beside a random effect per row, which
        takes the dispersion's place.
    log_likelihood_ : float
        The maximised quasi-log-likelihood, without penalty or constant terms. It
        compares models only at one fixed dispersion, since an estimated one absorbs
        any lack of fit: refit the smaller with ``dispersion=larger.dispersion_``.
    bounds_ : (float, float)
        The range of y.
    solver_ : {"exact", "iterative"}
        The solver used. Without crossed factors it is always exact.
    n_dropped_ : int
        Rows that ``missing="drop"`` left out.
    n_iter_ : int
        Steps taken.
    converged_ : bool
        Whether the search reached an optimum.
    singular_ : bool
        Whether a variance is zero or a covariance matrix is otherwise singular.
    diagnostics_ : list of (str, str)
        The class name and message of each warning about the fit.
    n_features_in_ : int
        Number of columns of X, label columns included.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if all are strings.

    See Also
    --------
    BootstrapInference : Intervals and p-values for this model.

    Examples
    --------
    >>> from skglmmboot import FractionalLogitMixedRegressor
    >>> from skglmmboot.datasets import make_fractional_mixed
    >>> data = make_fractional_mixed(coef=[1.0, 0.0, -0.5], random_state=0)
    >>> model = FractionalLogitMixedRegressor(dispersion="estimate")
    >>> model.fit(data.X, data.y, groups=data.groups).coef_.round(2)
    array([ 1.04, -0.07, -0.53])
    """

    # Pickles then name the public path, and outlive any move of this file.
    __module__ = "skglmmboot"
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True, "kind": UNUSED}
    __metadata_request__score: ClassVar = {"groups": True}
    _migrations = migrations.REGRESSOR
    _added_parameters = migrations.ADDED_TO_REGRESSOR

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
        formula: str | None = None,
        n_quadrature: int = 1,
        solver: str = "auto",
        trials: str | int | None = None,
        offset: str | int | None = None,
        missing: str = "raise",
        handle_known: str = "mode",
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
        self.formula = formula
        self.n_quadrature = n_quadrature
        self.solver = solver
        self.trials = trials
        self.offset = offset
        self.missing = missing
        self.handle_known = handle_known

    def fit(
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            Features, and any label columns. A data frame's text and categorical
            features are coded against their first category.
        y : array-like of shape (n_samples,)
            Outcomes within ``bounds``, the bounds included. It may be left out if the
            formula has a left side.
        groups : array-like of shape (n_samples,) or (n_samples, n_factors), optional
            Group labels, one column per factor. With the parameter ``groups=[]``
            they only cluster the robust standard errors.
        sample_weight : array-like of shape (n_samples,), optional
            Weight 2 is the row twice in its group, and weight 0 the row absent. They
            multiply any trials. With ``dispersion="estimate"``, weights are relative
            precisions.
        offset : array-like of shape (n_samples,) or float, optional
            Added to the linear predictor.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._fit(X, y, groups, sample_weight, offset)
        warn_of(self.diagnostics_)
        return self

    def _fit(
        self,
        X: object,
        y: object,
        groups: object = None,
        sample_weight: object = None,
        offset: object = None,
    ) -> Fit:
        settings = readings.read_settings(self, Settings)
        dataset, spec = settings.read(X, y, groups, sample_weight, offset)
        fit = fit_model(settings, dataset, spec)
        self._store(fit)
        return fit

    @staging.all_or_nothing
    def _store(self, fit: Fit) -> None:
        self._store_columns(fit.dataset.table)
        dataset, design, solution = fit.dataset, fit.design, fit.solution
        spec = fit.spec
        estimates = design.estimates(solution)
        names = dataset.feature_names[: spec.n_fixed]
        first = int(spec.fit_intercept)
        self.term_names_ = term_names(names, spec.fit_intercept)
        self.params_ = estimates.params[0]
        self.coef_ = self.params_[first:].copy()
        self.intercept_ = float(self.params_[0]) if first else 0.0
        self.aliased_ = design.terms.aliased
        self.separated_ = estimates.unidentified[0]
        estimability = find_estimability(fit, self.separated_.any())
        if self.separated_.any():
            self.separated_ |= estimability.is_separated(np.eye(len(self.params_)))
        is_blank = self.aliased_ | self.separated_ | estimability.aliased_terms()
        whole = estimates.covariance[0], estimates.robust_covariance[0]
        self._estimability = dump(estimability)
        self._whole_covariances = whole if is_blank.any() else None
        mask = np.where(is_blank, np.nan, 1.0)
        self.cov_params_ = estimates.covariance[0] * mask * mask[:, None]
        self.standard_errors_ = np.sqrt(np.diag(self.cov_params_))
        self.robust_cov_params_ = estimates.robust_covariance[0] * mask * mask[:, None]
        self.robust_standard_errors_ = np.sqrt(np.diag(self.robust_cov_params_))
        self.clustered_by_ = fit.cluster.name if fit.cluster else "rows"

        factors = fitted_factors(fit)
        self._factors = dump(factors)
        self.random_covariance_ = {
            f.name: estimates.random_covariances[i][0] for i, f in enumerate(factors)
        }
        self._likelihood = dump(summarize_likelihood(fit, factors))
        covariances = list(self.random_covariance_.values())
        self._noise_model = dump(fit_noise_model(fit, factors, covariances))
        self._cache: dict[str, Any] = {}
        self.singular_ = bool(solution.singular[0])
        self.dispersion_ = spec.dispersion or float(solution.dispersion[0])
        self.pearson_dispersion_ = pearson_dispersion(fit)
        self.log_likelihood_ = float(solution.log_likelihood[0])
        self.solver_ = "iterative" if design.problem.structure.partition else "exact"
        self.n_iter_ = int(solution.n_iter[0])
        self.converged_ = bool(solution.converged[0])
        self._feature_positions = dataset.feature_positions
        self.n_dropped_, self._response = dataset.n_dropped, dump(dataset.response)
        self._weighted_means = None
        if np.ptp(dataset.weights) or len(dataset.y) < dataset.table.n_rows:
            means = dataset.weights @ fit.features / dataset.weights.sum()
            self._weighted_means = dataset.table.n_rows, means
        self._has_offset = dataset.has_offset_argument
        self._offset_position = dataset.offset_position
        self._trials_position = dataset.trials_position
        self._is_binary = binary_columns(fit.features)
        self._encoding = dump(dataset.encoding)
        self._input_summaries, self._dummy_sets = summarize_inputs(
            dataset, self._is_binary
        )
        self.bounds_ = fit.bounds
        self.diagnostics_ = []
        self._format_version = FORMAT_VERSION
        found = diagnose_fit(self._model(), fit)
        self.diagnostics_ = as_diagnostics(found)

    def _store_columns(self, table: Table) -> None:
        """Record X's names and width. Only unusual names need scikit-learn's check."""
        names = table.names
        if set(map(type, names)) == {str} and len(set(names)) == len(names):
            self.feature_names_in_ = np.array(names, dtype=object)
            self.n_features_in_ = len(names)
        else:
            validate_data(self, table.header, skip_check_array=True)

    def _model(self) -> FittedModel:
        check_is_fitted(self)
        check = partial(validate_data, self, reset=False, skip_check_array=True)
        first = len(self.params_) > len(self.coef_)
        return FittedModel(
            settings=readings.read_settings(self, Settings),
            terms=Terms(self.term_names_, self.params_, self.standard_errors_, first),
            intercept=self.intercept_,
            coef=self.coef_,
            aliased=self.aliased_,
            separated=self.separated_,
            estimability=load(Estimability, self._estimability),
            whole_covariances=self._whole_covariances,
            covariance=(self._whole_covariances or [self.cov_params_])[0],
            factors=load(FittedFactor, self._factors),
            covariances=list(self.random_covariance_.values()),
            singular=self.singular_,
            dispersion=self.dispersion_,
            pearson_dispersion=self.pearson_dispersion_,
            diagnostics=self.diagnostics_,
            likelihood=load(LevelLikelihood, self._likelihood),
            noise_model=load(NoiseModel, self._noise_model),
            weighted_means=self._weighted_means,
            cache=self._cache,
            bounds=self.bounds_,
            response=load(Response, self._response),
            n_dropped=self.n_dropped_,
            has_offset=self._has_offset,
            offset_position=self._offset_position,
            trials_position=self._trials_position,
            n_columns=self.n_features_in_,
            column_names=readings.column_names(self),
            feature_positions=self._feature_positions,
            encoding=load(Encoding, self._encoding),
            input_summaries=self._input_summaries,
            is_binary=self._is_binary,
            dummy_sets=self._dummy_sets,
            check_columns=check,
        )

    def _analysis(self, confidence_level: float | None = None) -> Analysis:
        model = self._model()
        return Analysis(type(self).__name__, model.terms, model)

    @property
    def random_effects_(self) -> dict[str, pd.DataFrame]:
        """Each factor's conditional modes: a row per level, a column per effect."""
        return {f.name: f.table(f.effects) for f in self._model().factors}

    @property
    def random_effect_sds_(self) -> dict[str, pd.DataFrame]:
        """The posterior SDs of ``random_effects_``, given the parameters."""
        return {f.name: f.table(f.sds) for f in self._model().factors}

    @property
    def feature_importances_(self) -> Array:
        """The absolute z value of each column of X; label columns rank above all."""
        return column_importances(self._model())

    def update_levels(
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
    ) -> Self:
        """Learn new levels, and refine known ones, from new rows alone.

        The coefficients, the covariances and the dispersion stay as they are. Each
        row must be given once: the model adds it to what it knows of its levels.

        Parameters
        ----------
        X, y, groups, sample_weight, offset
            As in ``fit``. If any row is refused, the model is left unchanged.

        Returns
        -------
        self : object
            The updated estimator.
        """
        given = {"groups": groups, "offset": offset}
        prediction.update_in(self, self._model(), X, y, sample_weight, given)
        return self

    predict = prediction.predict
    score = prediction.score
    predict_quantiles = prediction.predict_quantiles
    sample_y = prediction.sample_y
    residuals = prediction.residuals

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
        table = self._model().terms.wald_table(confidence_level)
        return table.assign(robust_std_error=self.robust_standard_errors_)

    proportion_ratios = readings.proportion_ratios
    midpoint_effects = readings.midpoint_effects
    endpoint_effects = readings.endpoint_effects
    proportion_change = readings.proportion_change
    marginal_effects = readings.marginal_effects
    marginal_means = readings.marginal_means
    random_effects_summary = readings.random_effects_summary
    variance_shares = readings.variance_shares

    def get_metadata_routing(self) -> MetadataRequest:
        """Get the metadata that this estimator requests.

        ``groups`` is requested unless ``groups`` or ``formula`` is set; routed
        labels are then meant for the splitter alone.

        Returns
        -------
        routing : MetadataRequest
            The requests of ``fit``, ``predict`` and ``score``.
        """
        request = super().get_metadata_routing()
        if not readings.read_settings(self, Settings).expects_label_argument:
            for method in (request.fit, request.predict, request.score):
                method.add_request(param="groups", alias=False)
        return request

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return state | {"_cache": {}} if "_cache" in state else state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "drop"
        return tags
