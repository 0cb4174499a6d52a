"""The peers. Each maps a task, its training rows and its test rows to predictions.

The boosters choose their size of tree and their number of trees on a fifth of the
training rows, which is split off as the test rows are, and then refit on all of them.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from data import Task
from numpy.typing import NDArray
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GroupShuffleSplit, ShuffleSplit
from sklearn.preprocessing import TargetEncoder

Array = NDArray[Any]
LEAVES, MOST_TREES, PATIENCE = (4, 31), 1000, 20


def weights_of(task: Task, rows: Array) -> Array | None:
    return None if task.trials is None else task.trials.to_numpy(float)[rows]


def with_categories(X: pd.DataFrame, also: list[str]) -> pd.DataFrame:
    text = X.columns.difference(X.select_dtypes("number").columns)
    return X.astype(dict.fromkeys([*text, *also], "category"))


def target_encoded(task: Task, train: Array, test: Array) -> list[pd.DataFrame]:
    encoder = make_column_transformer(
        (TargetEncoder(target_type="continuous"), task.labels),
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    X = with_categories(task.X, [])
    np.random.seed(0)  # noqa: NPY002 - TargetEncoder shuffles its inner folds
    fitted = encoder.fit_transform(X.iloc[train], task.y.iloc[train])
    return [fitted, encoder.transform(X.iloc[test])]


def native(task: Task, train: Array, test: Array) -> list[pd.DataFrame]:
    X = with_categories(task.X, task.labels)
    return [X.iloc[train], X.iloc[test]]


def unlabelled(task: Task, train: Array, test: Array) -> list[pd.DataFrame]:
    X = with_categories(task.X.drop(columns=task.labels), [])
    return [X.iloc[train], X.iloc[test]]


def validation(task: Task, train: Array, test: Array) -> tuple[Array, Array]:
    labels = task.X[task.labels[0]].to_numpy()
    are_new = not np.isin(labels[test], labels[train]).any()
    splitter = (GroupShuffleSplit if are_new else ShuffleSplit)(
        1, test_size=0.2, random_state=0
    )
    first, second = next(
        splitter.split(train, groups=labels[train] if are_new else None)
    )
    return train[first], train[second]


def scikit_learn(task: Task, train: Array, test: Array) -> Array:
    """One boosting fit with the defaults, which is the unit of time."""
    X, new = target_encoded(task, train, test)
    model = HistGradientBoostingRegressor(random_state=0)
    return model.fit(X, task.y.iloc[train], weights_of(task, train)).predict(new)


def lightgbm(task: Task, train: Array, test: Array) -> Array:
    """It also chooses how to encode the groups, and whether to use them at all."""
    import lightgbm as lgb

    def fit(encode: Callable, leaves: int, rows: Array, new: Array, n: int = 0) -> Any:
        X, X_new = encode(task, rows, new)
        options = {"objective": "cross_entropy", "metric": "l2", "verbose": -1}
        options |= {"num_leaves": leaves, "learning_rate": 0.05}
        data = lgb.Dataset(X, task.y.iloc[rows], weight=weights_of(task, rows))
        if n:
            return lgb.train(options, data, n).predict(X_new)
        held = lgb.Dataset(X_new, task.y.iloc[new], data, weights_of(task, new))
        stop = lgb.early_stopping(PATIENCE, verbose=False)
        model = lgb.train(options, data, MOST_TREES, [held], callbacks=[stop])
        return model.best_score["valid_0"]["l2"], model.best_iteration

    split = validation(task, train, test)
    options = product((target_encoded, native, unlabelled), LEAVES)
    tried = {option: fit(*option, *split) for option in options}
    best = min(tried, key=tried.__getitem__)
    return fit(*best, train, test, tried[best][1])


def gpboost(task: Task, train: Array, test: Array) -> Array:
    """It also chooses a Gaussian likelihood, or the outcome's own if it has one."""
    import gpboost as gpb

    X = pd.get_dummies(task.X.drop(columns=task.labels)).to_numpy(float)
    labels = np.column_stack([pd.factorize(task.X[name])[0] for name in task.labels])
    y, likelihoods = task.y.to_numpy(), ["gaussian"]
    if task.trials is not None or np.isin(y, (0, 1)).all():
        likelihoods += ["bernoulli_logit" if task.trials is None else "binomial_logit"]

    def fit(likelihood: str, leaves: int, rows: Array, new: Array, n: int = 0) -> Any:
        effects = gpb.GPModel(
            group_data=labels[rows],
            likelihood=likelihood,
            weights=weights_of(task, rows),
            matrix_inversion_method="cholesky",
        )
        options = {"num_leaves": leaves, "learning_rate": 0.1, "verbose": -1}
        options["line_search_step_length"] = True
        data, stopping = gpb.Dataset(X[rows], y[rows]), {}

        def error(found: Array, _: object = None) -> tuple[str, float, bool]:
            squares = (found - y[new]) ** 2
            return "l2", np.average(squares, weights=weights_of(task, new)), False

        if not n:
            effects.set_prediction_data(group_data_pred=labels[new])
            is_binary = likelihood == "bernoulli_logit"
            options["metric"] = "test_neg_log_likelihood" if is_binary else "l2"
            stopping = {
                "valid_sets": [
                    gpb.Dataset(X[new], y[new], data, weights_of(task, new))
                ],
                "early_stopping_rounds": PATIENCE,
                "verbose_eval": False,
            }
        model = gpb.train(options, data, n or MOST_TREES, gp_model=effects, **stopping)
        found = model.predict(X[new], group_data_pred=labels[new], pred_latent=False)
        mean = np.clip(found["response_mean"], 0, 1)
        return mean if n else (error(mean)[1], model.best_iteration)

    split = validation(task, train, test)
    tried = {option: fit(*option, *split) for option in product(likelihoods, LEAVES)}
    best = min(tried, key=tried.__getitem__)
    return fit(*best, train, test, tried[best][1])
