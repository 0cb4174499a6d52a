"""Find our regressor inside any fitted meta-estimator, and get labels through to it."""

import inspect
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skglmmboot._estimators.pipelines import routing, wrapped
from skglmmboot._input.columns.containers import private_copy
from skglmmboot._messages import listed, warn
from skglmmboot._model.fitting.settings import Settings
from skglmmboot._model.prediction.outcomes import Outcomes, read_outcomes
from skglmmboot._typing import Array, Metadata
from skglmmboot.exceptions import MissingGroupsWarning

# Where meta-estimators keep what makes their predictions, in order of precedence.
_FITTED = (
    "best_estimator_",
    "regressor_",
    "final_estimator_",
    "estimators_",
    "estimator_",
)


def _children(estimator: Any) -> list[object]:
    if isinstance(estimator, Pipeline):
        return [estimator[-1]]
    if isinstance(estimator, FrozenEstimator):
        return [estimator.estimator]
    held = getattr(estimator, "__dict__", {})
    inner: object = next((held[name] for name in _FITTED if name in held), [])
    return inner if isinstance(inner, list) else [inner]


def find_settings(estimator: object) -> list[Settings]:
    """Return the parameters of each regressor of ours that is inside."""
    if settings := routing.settings_of(estimator):
        return [settings]
    return [model for child in _children(estimator) for model in find_settings(child)]


def find_outcomes(
    estimator: Any, X: object, y: object, sample_weight: object, metadata: Metadata
) -> Outcomes | None:
    """Read the outcomes as the model inside does.

    Return None if X cannot affect them: without a formula, trials or dropped rows.
    """
    if not any(
        s.parsed or s.trials is not None or s.missing == "drop"
        for s in find_settings(estimator)
    ):
        return None
    if model := wrapped.model_of(estimator):
        return read_outcomes(model, X, y, sample_weight, trusts_y=True)
    if isinstance(estimator, Pipeline):
        given = {name: value for name, value in metadata.items() if value is not None}
        X = routing.transform(estimator, "predict", private_copy(X), given)[0]
        return find_outcomes(
            routing.last_step(estimator), X, y, sample_weight, metadata
        )
    by_child = (
        find_outcomes(c, X, y, sample_weight, metadata) for c in _children(estimator)
    )
    return next(filter(None, by_child), None)


def outcome_bounds(estimator: Any) -> tuple[float, float] | None:
    """Return the range of y in the outermost estimator's units, if a model knows it."""
    if hasattr(estimator, "bounds_"):
        return estimator.bounds_
    inner_bounds = list(filter(None, map(outcome_bounds, _children(estimator))))
    if not inner_bounds:
        return None
    ends = np.reshape(inner_bounds, (-1, 1))
    if {"regressor_", "transformer_"} <= vars(estimator).keys():
        ends = estimator.transformer_.inverse_transform(ends)
    return float(np.min(ends)), float(np.max(ends))


def predict(estimator: Any, X: object, metadata: Metadata) -> Array:
    """Predict, passing the metadata through any wrappers; warn if one cannot."""
    given = {name: value for name, value in metadata.items() if value is not None}
    step = routing.last_step(estimator)
    declared = inspect.signature(step.predict).parameters
    is_transparent = isinstance(step, FrozenEstimator) or hasattr(
        step, "best_estimator_"
    )
    if (
        not given
        or not find_settings(step)
        or (given.keys() <= declared.keys() and not is_transparent)
    ):
        return routing.call(estimator, "predict", X, **given)
    # The wrapper names none of these arguments, though the model inside does.
    X = routing.transform(estimator, "predict", X, given)[0]
    if is_transparent:
        return predict(_children(step)[0], X, given)
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in declared.values()):
        return step.predict(X, **given)
    warn(
        MissingGroupsWarning,
        f"{type(step).__name__}.predict cannot pass {listed(given)} on to the model, "
        "so the predictions ignore that input. Keep labels in X, and name their "
        "column in groups.",
    )
    return step.predict(X)
