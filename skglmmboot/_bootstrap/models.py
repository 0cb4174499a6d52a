"""A uniform view of the estimators that can be bootstrapped."""

import inspect
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from skglmmboot._design.messages import listed
from skglmmboot._design.table import Table
from skglmmboot._regressor.base import RegressorBase
from skglmmboot._typing import Array


def final_step(estimator: Any) -> Any:
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    return estimator


def _transformers(estimator: Any) -> list[Any]:
    """List the steps before the last, through nested Pipelines too."""
    steps = []
    while isinstance(estimator, Pipeline):
        steps += [step for _, step in estimator.steps[:-1]]
        estimator = estimator[-1]
    return [step for step in steps if step is not None and not isinstance(step, str)]


def fit_transformers(estimator: Any, X: Any, y: Any, **metadata: Any) -> Any:
    """Fit the transformers in place. Each gets the metadata that it has requested."""
    given = {name: value for name, value in metadata.items() if value is not None}
    for step in _transformers(estimator):
        wanted = set()
        if given and get_config()["enable_metadata_routing"]:
            wanted = get_routing_for_object(step).consumes("fit_transform", given)
        params = {name: given[name] for name in wanted}
        if hasattr(step, "fit_transform"):
            X = step.fit_transform(X, y, **params)
        else:
            X = step.fit(X, y, **params).transform(X)
    return X


def transform(estimator: Any, X: Any) -> Any:
    for step in _transformers(estimator):
        X = step.transform(X)
    return X


def has_transformers(estimator: Any) -> bool:
    return bool(_transformers(estimator))


def feature_names(estimator: Any, table: Table, positions: list[int]) -> list[str]:
    """Name some columns of ``table``, which is what the last step receives."""
    names = None
    for step in _transformers(estimator) if table.names is None else []:
        try:
            names = step.get_feature_names_out(names)
        except (AttributeError, ValueError):
            names = None
            break
    if names is None or len(names) != table.n_columns:
        return [table.name(position) for position in positions]
    return [str(names[position]) for position in positions]


def accepted(model: Any, method: str, **given: Any) -> dict[str, Any]:
    """Choose a method's keywords. Labels may serve the resampling alone."""
    declared = inspect.signature(getattr(model, method)).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in declared.values())
    arguments = {name: value for name, value in given.items() if value is not None}
    if "groups" not in declared and not isinstance(model, RegressorBase):
        arguments.pop("groups", None)
    if not takes_any and (refused := arguments.keys() - declared.keys()):
        raise ValueError(
            f"{type(model).__name__}.{method} does not take {listed(sorted(refused))}."
        )
    return arguments


def call(estimator: Any, method: str, X: Any, *others: Any, **given: Any) -> Any:
    """Call the last step itself, which works with metadata routing on or off."""
    model = final_step(estimator)
    arguments = accepted(model, method, **given)
    return getattr(model, method)(transform(estimator, X), *others, **arguments)


def has_intercept(model: Any) -> bool:
    return hasattr(model, "intercept_") and bool(getattr(model, "fit_intercept", True))


def read_params(model: Any) -> Array:
    """Return a fitted model's coefficients, intercept first."""
    coef = getattr(model, "coef_", None)
    if coef is None or np.squeeze(coef).ndim > 1:
        raise ValueError(
            f"estimator must have one vector coef_ once fitted, or be a Pipeline that "
            f"ends in such a model; {type(model).__name__} has not."
        )
    intercept = np.ravel(model.intercept_ if has_intercept(model) else [])
    return np.concatenate([intercept, np.ravel(coef)]).astype(float)


def read_errors(model: Any, robust: bool) -> Array | None:
    """Return a fitted model's standard errors, if it has any."""
    name = "robust_standard_errors_" if robust else "standard_errors_"
    if not hasattr(model, name):
        return None
    errors = np.array(getattr(model, name), dtype=float).ravel()
    if len(errors) != len(read_params(model)):
        raise ValueError(
            f"estimator.{name} must have one entry per term, the intercept first."
        )
    return errors
