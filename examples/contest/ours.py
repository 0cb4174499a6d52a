"""This library's contenders. Each maps a task and its rows to predictions."""

from typing import Any

import pandas as pd
from data import Task
from peers import Array, weights_of

import skglmmboot


def mixed_model(groups: list[str] | None, **params: Any) -> Any:
    return skglmmboot.FractionalLogitMixedRegressor(
        groups, dispersion="estimate", handle_known="marginalize", **params
    )


def predicted(
    model: Any, X: pd.DataFrame, task: Task, train: Array, test: Array
) -> Array:
    model.fit(X.iloc[train], task.y.iloc[train], sample_weight=weights_of(task, train))
    return model.predict(X.iloc[test])


def without_gaps(task: Task, train: Array) -> pd.DataFrame:
    """Give a gap the training rows' median, or else a category of its own."""
    X = task.X.fillna(task.X.iloc[train].median(numeric_only=True))
    text = X.select_dtypes(exclude="number").columns
    X[text] = X[text].astype(object).fillna("missing").astype("category")
    return X


def boosted(task: Task, train: Array, test: Array) -> Array:
    model = skglmmboot.BoostedMixedRegressor(mixed_model(task.labels), random_state=0)
    return predicted(model, task.X, task, train, test)


def linear(task: Task, train: Array, test: Array) -> Array:
    X = without_gaps(task, train)
    return predicted(mixed_model(task.labels), X, task, train, test)


def without_groups(task: Task, train: Array, test: Array) -> Array:
    X = without_gaps(task, train).drop(columns=task.labels)
    return predicted(mixed_model(None), X, task, train, test)


def splines(task: Task, train: Array, test: Array) -> Array:
    """A natural spline of each feature whose quartiles and extremes all differ."""
    X = without_gaps(task, train)
    knots = X.iloc[train].select_dtypes("number").quantile([0, 0.25, 0.5, 0.75, 1])
    is_curved = (knots.nunique() == 5) & (X[knots.columns].nunique() > 5)
    terms = [
        f"ns(`{name}`, 4)" if is_curved.get(name) else f"`{name}`"
        for name in X.columns.drop(task.labels)
    ]
    formula = " + ".join(terms + [f"(1 | {name})" for name in task.labels])
    return predicted(mixed_model(None, formula=f"~ {formula}"), X, task, train, test)
