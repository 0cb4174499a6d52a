"""The mixed model with any regressor as its nonlinear part."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import pandas as pd
from sklearn.base import MetaEstimatorMixin, RegressorMixin, clone
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED, MetadataRequest
from sklearn.utils.validation import check_is_fitted, has_fit_parameter, validate_data

from skglmmboot._estimators.methods import prediction, readings
from skglmmboot._estimators.persistence import staging
from skglmmboot._estimators.persistence.records import dump, load
from skglmmboot._estimators.persistence.versioned import (
    FORMAT_VERSION,
    VersionedEstimator,
)
from skglmmboot._estimators.pipelines import routing, wrapped
from skglmmboot._estimators.pipelines.markers import OurBoostedModel
from skglmmboot._estimators.regressor import FractionalLogitMixedRegressor
from skglmmboot._input.columns import checks
from skglmmboot._messages import warn_of
from skglmmboot._model.boosting.learners import weighing_name
from skglmmboot._model.boosting.nonlinear_part import Boosting
from skglmmboot._model.boosting.procedure import default_regressor, fit_boosted
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._readings.analysis import Analysis

# A search over the default regressor's parameters starts from its trees for these.
_SEARCHED_ROWS = 5000


def _default_estimator() -> FractionalLogitMixedRegressor:
    return FractionalLogitMixedRegressor(
        dispersion="estimate", handle_known="marginalize"
    )


class BoostedMixedRegressor(
    OurBoostedModel, MetaEstimatorMixin, RegressorMixin, VersionedEstimator
):
    """The mixed model with a nonlinear part: ``logit E[y] = x'β + f(x) + z'b``.

    f is a sum of rounds of ``regressor``, fitted to working residuals in ``cv`` folds
    for as long as the held-out rows gain. It enters the mixed model as an offset. Rows
    of new levels also get what their features tell of a level's effect. Where neither
    helps, this is the linear model. It is for prediction: its coefficients mean little.

    Parameters
    ----------
    estimator : FractionalLogitMixedRegressor, default=None
        It carries the groups, formula, bounds, trials and offset. By default it has
        ``dispersion="estimate"`` and ``handle_known="marginalize"``, which are worth
        setting in your own. Its features are those of f; labels never are.
    regressor : estimator, default=None
        One round: any regressor whose ``fit`` takes ``sample_weight``, or a Pipeline
        that ends in one. By default, 20 small trees of
        ``HistGradientBoostingRegressor``. It gets the features with their names and
        their gaps, a date as its days, and text as dummies of the 32 commonest
        categories. If it refuses that, it gets an array; then text as a categorical
        column; and last the same with the gaps filled and flagged.
    cv : int or cross-validation splitter, default=5
        The folds. A splitter must hold out each row once. New levels are always
        judged on as many folds of whole levels.
    n_jobs : int, optional
        Folds that are fitted at once. The results are the same for any number.
    random_state : int, RandomState or Generator, optional
        Seeds the folds, and each clone of a ``regressor`` that has no seed.

    Attributes
    ----------
    estimator_ : FractionalLogitMixedRegressor
        The mixed model, fitted with f as its offset. Alone it predicts without f.
    n_rounds_ : int
        Rounds in f; 0 if the trees found nothing for known levels.
    random_effects_, random_effect_sds_, random_covariance_ : dict
        Those of ``estimator_``.
    diagnostics_ : list of (str, str)
        The class name and message of each warning about the fit.
    n_features_in_ : int
        Number of columns of X, label columns included.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if all are strings.

    Notes
    -----
    A missing feature is the median or the commonest category to the linear part, and
    ``missing="drop"`` concerns the other columns.
    Without a formula, a date counts as its days. Beyond the training data the trees are
    flat and the linear part goes on.

    Examples
    --------
    >>> import numpy as np
    >>> from skglmmboot import BoostedMixedRegressor
    >>> from skglmmboot.datasets import make_fractional_mixed
    >>> data = make_fractional_mixed(coef=[1.0, 0.0, -0.5], random_state=0)
    >>> model = BoostedMixedRegressor(random_state=0)
    >>> model.fit(np.exp(2 * data.X), data.y, groups=data.groups).n_rounds_ > 0
    True
    """

    __module__ = "skglmmboot"
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True, "kind": UNUSED}
    __metadata_request__score: ClassVar = {"groups": True}

    def __init__(
        self,
        estimator: Any = None,
        regressor: Any = None,
        *,
        cv: Any = 5,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.regressor = regressor
        self.cv = cv
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _template(self) -> Any:
        return _default_estimator() if self.estimator is None else self.estimator

    def set_params(self, **params: Any) -> Self:
        """Set parameters; one of a default estimator or regressor first creates it.

        Parameters
        ----------
        **params
            Such as ``estimator__groups`` or ``regressor__max_leaf_nodes``.

        Returns
        -------
        self : object
            The estimator.
        """
        for name in {key.partition("__")[0] for key in params if "__" in key}:
            if params.get(name, getattr(self, name, True)) is None:
                params[name] = (
                    default_regressor(_SEARCHED_ROWS)
                    if name == "regressor"
                    else _default_estimator()
                )
        return super().set_params(**params)

    def fit(
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
    ) -> Self:
        """Fit the trees, and the mixed model around them.

        Parameters
        ----------
        X, y, groups, sample_weight, offset
            As in ``FractionalLogitMixedRegressor.fit``, but features may be missing.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._fit(X, y, groups, sample_weight, offset)
        warn_of(self.diagnostics_)
        return self

    @staging.all_or_nothing
    def _fit(
        self,
        X: object,
        y: object,
        groups: object,
        sample_weight: object,
        offset: object,
    ) -> None:
        if not (settings := routing.settings_of(self._template())):
            raise ValueError(
                "estimator must be a FractionalLogitMixedRegressor; got "
                f"{type(self.estimator).__name__}. Trees go in regressor, and a "
                "Pipeline goes around the BoostedMixedRegressor."
            )
        self._check()
        fit, boosting = fit_boosted(
            settings,
            (X, y, groups, sample_weight, offset),
            self.regressor,
            self.cv,
            self.n_jobs,
            checks.read_seed(self.random_state),
        )
        validate_data(self, fit.dataset.table.header, skip_check_array=True)
        self.estimator_ = clone(self._template())
        self._has_offset = fit.dataset.has_offset_argument
        if boosting.rounds:
            # Used alone, it then warns that its offset is missing.
            fit = replace(fit, dataset=replace(fit.dataset, has_offset_argument=True))
        wrapped.store(self.estimator_, fit)
        self.diagnostics_ = self.estimator_.diagnostics_
        self.n_rounds_, self._boosting = len(boosting.rounds), dump(boosting)
        self._format_version = FORMAT_VERSION

    def _check(self) -> None:
        cv = self.cv
        is_valid = (
            cv >= 2
            if checks.is_integer(cv)
            else hasattr(cv, "split") or hasattr(cv, "__iter__")
        )
        checks.require(
            is_valid and not isinstance(cv, str), "cv", "at least 2, or a splitter", cv
        )
        checks.require_jobs(self.n_jobs)
        if self.regressor is not None:
            step = weighing_name(self.regressor)[0]
            is_valid = (
                hasattr(step, "predict")
                and not isinstance(step, type)
                and not hasattr(step, "predict_proba")
                and (has_fit_parameter(step, "sample_weight") or hasattr(step, "refit"))
            )
            expected = "a regressor whose fit takes sample_weight"
            checks.require(is_valid, "regressor", expected, self.regressor)

    def _model(self) -> FittedModel:
        check_is_fitted(self)
        model = wrapped.model_of(self.estimator_)
        assert model
        return replace(
            model,
            has_offset=self._has_offset,
            column_names=readings.column_names(self),
            check_columns=partial(
                validate_data, self, reset=False, skip_check_array=True
            ),
            boosting=load(Boosting, self._boosting),
        )

    def _analysis(self, confidence_level: float | None = None) -> Analysis:
        model = self._model()
        return Analysis(type(self).__name__, model.terms, model)

    @property
    def random_effects_(self) -> dict[str, pd.DataFrame]:
        """Each factor's conditional modes: a row per level, a column per effect."""
        return self.estimator_.random_effects_

    @property
    def random_effect_sds_(self) -> dict[str, pd.DataFrame]:
        """The posterior SDs of ``random_effects_``, given f and the parameters."""
        return self.estimator_.random_effect_sds_

    @property
    def random_covariance_(self) -> dict[str, Any]:
        """Each factor's covariance matrix: the intercept, then the slopes."""
        return self.estimator_.random_covariance_

    def update_levels(
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
    ) -> Self:
        """Learn new levels, and refine known ones, from new rows alone; f stays.

        Parameters
        ----------
        X, y, groups, sample_weight, offset
            As in ``fit``. Each row must be given once.

        Returns
        -------
        self : object
            The updated estimator.
        """
        given = {"groups": groups, "offset": offset}
        prediction.update_in(self.estimator_, self._model(), X, y, sample_weight, given)
        return self

    predict = prediction.predict
    score = prediction.score
    predict_quantiles = prediction.predict_quantiles
    sample_y = prediction.sample_y
    random_effects_summary = readings.random_effects_summary

    def get_metadata_routing(self) -> MetadataRequest:
        """Get the metadata that this estimator requests, as its ``estimator`` does.

        Returns
        -------
        routing : MetadataRequest
            The requests of ``fit``, ``predict`` and ``score``.
        """
        request = super().get_metadata_routing()
        return routing.with_aliases(request, self._template())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags
