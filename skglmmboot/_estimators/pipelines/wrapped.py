"""From users' estimators, Pipelines included, to the records that lower layers read."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone

from skglmmboot._estimators.pipelines import routing
from skglmmboot._estimators.pipelines.markers import OurBoostedModel, OurRegressor
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._inference.refits import coefficients
from skglmmboot._input.columns.containers import exact_values, private_copy
from skglmmboot._input.columns.table import Table
from skglmmboot._input.dataset import read_dataset
from skglmmboot._messages import renamed, warn_of
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.fit import Fit
from skglmmboot._model.fitting.terms import Terms, term_names
from skglmmboot._process import held_warnings
from skglmmboot._readings.analysis import Analysis, Transform
from skglmmboot._readings.scenarios.scenario import Scenario
from skglmmboot._readings.scenarios.variables import used_columns
from skglmmboot._typing import Array, Metadata


def model_of(step: object) -> FittedModel | None:
    return step._model() if isinstance(step, OurRegressor) else None  # noqa: SLF001


def plugs_in_modes(step: object) -> bool:
    """Tell whether the model has only its levels' modes, and not their posterior."""
    return (model := model_of(step)) is not None and model.likelihood is None


def store(step: OurRegressor, fit: Fit) -> None:
    step._store(fit)  # noqa: SLF001


def terms_of(step: object, names: Array) -> Terms:
    errors = coefficients.read_errors(step, robust=False)
    errors = np.full(len(names), np.nan) if errors is None else errors
    params = coefficients.read_params(step)
    return Terms(names, params, errors, coefficients.has_intercept(step))


def transform_of(estimator: object) -> Transform | None:
    deliver = partial(routing.deliver, estimator, "predict")
    return deliver if routing.transformers(estimator) else None


def analysis_of(
    estimator: Any, confidence_level: float | None = None, takes_trees: bool = False
) -> Analysis:
    """Read one of our fitted estimators, or a Pipeline that ends in one."""
    step = routing.last_step(estimator)
    if isinstance(step, OurBoostedModel) and not takes_trees:
        raise ValueError(
            "This result needs a model's coefficients, and those of a "
            "BoostedMixedRegressor mean little. Use scikit-learn's partial_dependence "
            "or PredictionErrorDisplay, or fit a FractionalLogitMixedRegressor."
        )
    if not hasattr(step, "_analysis"):
        raise ValueError(
            "This result needs a FractionalLogitMixedRegressor or an inference, "
            f"or a Pipeline that ends in one; got {type(step).__name__}."
        )
    analysis: Analysis = step._analysis(confidence_level)  # noqa: SLF001
    if not (outer := transform_of(estimator)):
        return analysis
    # The columns that an inference describes are not those of a Pipeline around it.
    inner = analysis.transform or (lambda X, metadata: (X, metadata))
    return replace(analysis, transform=lambda *a: inner(*outer(*a)), columns=None)


def refittable_clone(estimator: object) -> object:
    """Clone an estimator, unless its last step could not be fitted anew."""
    is_empty = getattr(estimator, "steps", True) == []
    step = None if is_empty else routing.last_step(estimator)
    if not hasattr(step, "fit"):
        raise ValueError(
            f"estimator must end in a model with coef_; it ends in {step!r}."
        )
    if isinstance(step, OurBoostedModel):
        raise ValueError(
            "A BoostedMixedRegressor has no inference: its trees take over part of "
            "each coefficient, so those mean little. Wrap a "
            "FractionalLogitMixedRegressor, with splines in its formula for curves. "
            "For intervals of predictions, call predict_quantiles."
        )
    copy = clone(estimator)
    if routing.last_step(copy) is step:
        raise ValueError(
            f"estimator cannot be refitted: a {type(step).__name__} keeps its fit, so "
            "every interval would have no width. Pass the estimator inside it."
        )
    return copy


def fit_fully(estimator: object, X: object, y: object, metadata: Metadata) -> FullFit:
    """Fit the estimator in place, and keep what its last step received."""
    step = routing.last_step(estimator)
    transform = transform_of(estimator)
    metadata = routing.unprefixed(estimator, metadata)
    # Transformers may work in place.
    raw = _raw_table(private_copy(X)) if transform else None
    X, given = routing.deliver(estimator, "fit", X, metadata, y)
    in_columns = routing.has_label_columns(step)
    labels = given.get("groups", None if in_columns else metadata["groups"])
    fit = spec = None
    # A subclass may fit differently, so only the class itself is batched.
    is_batched = OurRegressor in type(step).__bases__ and labels is given.get("groups")
    if is_batched:
        fit = step._fit(X, y, **given)  # noqa: SLF001
        dataset, spec = fit.dataset, fit.spec
        if step.diagnostics_:
            new_names = zip(
                dataset.table.all_names,
                _column_names(estimator, dataset.table),
                strict=True,
            )
            step.diagnostics_ = renamed(step.diagnostics_, dict(new_names))
        warn_of(step.diagnostics_)
    else:
        rest = labels, given.get("sample_weight"), given.get("offset")
        if settings := routing.settings_of(step):
            with held_warnings():  # step.fit gives the same ones below
                dataset, spec = settings.read(X, y, *rest)
        else:
            dataset = read_dataset(Table(X, labels is not None), None, y, *rest)
        step.fit(X, y, **given)
    has_intercept = coefficients.has_intercept(step)
    n_features = len(coefficients.read_params(step)) - has_intercept
    names = [f"x{j}" for j in range(n_features)]
    if n_features == dataset.n_fixed and dataset.encoding:
        names = dataset.feature_names[:n_features]
    elif n_features == dataset.n_fixed:
        by_column = _column_names(estimator, dataset.table)
        names = [by_column[position] for position in dataset.feature_positions]
    terms = terms_of(step, term_names(names, has_intercept))
    model = model_of(step)
    columns = None
    if model and isinstance(raw, Table) and not sparse.issparse(raw.data):
        for_rows = routing.for_predict(metadata)
        scenario = Scenario(
            Analysis("", terms, model, transform=transform), raw, for_rows
        )
        is_whole = len(dataset.rows) == raw.n_rows
        columns = used_columns(scenario if is_whole else scenario.take(dataset.rows))
    return FullFit(step, given, dataset, terms, model, spec, fit, raw, columns)


def _raw_table(X: Any) -> object:
    """Wrap X as a Table; leave other input, such as a list of texts, as it is."""
    shape = X.shape if hasattr(X, "shape") else exact_values(X).shape
    return Table(X) if len(shape) == 2 and all(shape) else X


def _column_names(estimator: object, table: Table) -> list[str]:
    """Name the columns of ``table``, which is what the last step receives."""
    names = None
    try:
        for step in [] if table.names else routing.transformers(estimator):
            names = step.get_feature_names_out(names)
    except (AttributeError, ValueError):
        names = None
    if names is None or len(names) != table.n_columns:
        names = map(table.name, range(table.n_columns))
    return list(map(str, names))
