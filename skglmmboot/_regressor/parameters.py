"""The regressor's parameters, checked and resolved against the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skglmmboot._design import checks
from skglmmboot._design.build import ModelSpec
from skglmmboot._design.dataset import Dataset
from skglmmboot._design.factors import CodedFactor, find_factor, largest_entropy
from skglmmboot._typing import Array


def check_parameters(model: Any) -> None:
    checks.require_choice("covariance", model.covariance, ("full", "diagonal"))
    checks.require_choice(
        "handle_unknown", model.handle_unknown, ("marginalize", "zero", "error")
    )
    checks.require_flag("fit_intercept", model.fit_intercept)
    checks.require_count("max_iter", model.max_iter)
    alpha, tol, dispersion = model.alpha, model.tol, model.dispersion
    checks.require(checks.is_number(alpha) and alpha >= 0, "alpha", "at least 0", alpha)
    checks.require(checks.is_number(tol) and tol > 0, "tol", "a positive number", tol)
    checks.require(
        estimates_dispersion(model)
        or (checks.is_number(dispersion) and dispersion > 0),
        "dispersion",
        'a positive number or "estimate"',
        dispersion,
    )


def estimates_dispersion(model: Any) -> bool:
    return isinstance(model.dispersion, str) and model.dispersion == "estimate"


def declines_random_effects(model: Any) -> bool:
    return isinstance(model.groups, list | tuple | np.ndarray) and not len(model.groups)


def resolve_spec(model: Any, dataset: Dataset) -> ModelSpec:
    factors = [] if declines_random_effects(model) else dataset.factors
    return ModelSpec(
        slopes=_resolve_slopes(model.random_slopes, dataset, factors),
        correlated=model.covariance == "full",
        fit_intercept=bool(model.fit_intercept),
        alpha=float(model.alpha),
        dispersion=None if estimates_dispersion(model) else float(model.dispersion),
    )


def _resolve_slopes(
    random_slopes: Any, dataset: Dataset, factors: list[CodedFactor]
) -> list[list[int]]:
    if not isinstance(random_slopes, Mapping):
        shared = _resolve_features(random_slopes, dataset)
        if shared and not factors:
            raise ValueError(
                "random_slopes needs groups, and there are none. Pass labels to "
                "fit(groups=...), or name their columns in the groups parameter."
            )
        return [list(shared) for _ in factors]
    slopes: list[list[int]] = [[] for _ in factors]
    for key, columns in random_slopes.items():
        index = find_factor(key, factors, "random_slopes")
        slopes[index] = _resolve_features(columns, dataset)
    return slopes


def _resolve_features(columns: Any, dataset: Dataset) -> list[int]:
    if columns is None:
        return []
    if isinstance(columns, str) or not np.iterable(columns):
        columns = [columns]
    features = []
    for column in columns:
        position = dataset.table.position(column, "random_slopes")
        if position not in dataset.feature_positions:
            raise ValueError(
                f"random_slopes names {column!r}, which holds group labels. Name a "
                "feature; positions count all the columns of X."
            )
        features.append(dataset.feature_positions.index(position))
    if len(set(features)) < len(features):
        raise ValueError(f"random_slopes names a feature twice: {columns!r}.")
    return features


def resolve_cluster(cluster_by: Any, dataset: Dataset) -> CodedFactor | None:
    """Return the factor that the sandwich clusters on; None stands for rows."""
    factors = dataset.factors
    is_word = isinstance(cluster_by, str) and all(f.name != cluster_by for f in factors)
    if is_word and cluster_by == "entropy":
        return factors[largest_entropy(factors, dataset.weights)] if factors else None
    if is_word and cluster_by == "rows":
        return None
    return factors[find_factor(cluster_by, factors, "cluster_by")]


def resolve_outcome(bounds: Any, y: Array) -> tuple[tuple[float, float], Array]:
    """Return the bounds, and y as proportions of them."""
    if isinstance(bounds, str):
        checks.require(bounds == "data", "bounds", '(lower, upper) or "data"', bounds)
        if y.min() == y.max():
            raise ValueError(
                f'y is constant at {y[0]:g}, so bounds="data" has no range. Give '
                "bounds=(lower, upper)."
            )
        bounds = (y.min(), y.max())
    bounds = checks.read_bounds(bounds)
    proportions = checks.to_proportions(y, bounds)
    if proportions.max() == 0 or proportions.min() == 1:
        raise ValueError(
            f"y is constant: all its values are {y[0]:g}, on a bound, where the logit "
            "is infinite. The model needs some values away from that bound."
        )
    return bounds, proportions
