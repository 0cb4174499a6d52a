"""The estimators inside scikit-learn's tools, each against a hand-written loop."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import RFE
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import mean_squared_error
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    LeaveOneGroupOut,
    cross_val_predict,
    cross_validate,
    learning_curve,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skglmmboot import (
    BoostedMixedRegressor,
    BootstrapInference,
    FractionalLogitMixedRegressor,
    JackknifeInference,
    WaldInference,
    metrics,
)
from skglmmboot.datasets import make_fractional_mixed
from skglmmboot.exceptions import MissingGroupsWarning
from tests.helpers import bootstrap, frame

# Small folds draw statistical warnings. Losing the labels must still fail a test.
pytestmark = pytest.mark.filterwarnings(
    "ignore::skglmmboot.exceptions.SkglmmbootWarning",
    "error::skglmmboot.exceptions.MissingGroupsWarning",
)
PLAIN = FractionalLogitMixedRegressor(groups=[], bounds="data")
# Before 1.8 the default scorer misses the requests of an estimator inside another.
SCORER_LOOKS_INSIDE = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 8)
SPLITTERS = [GroupKFold(3), LeaveOneGroupOut(), KFold(3)]


@parametrize_with_checks(
    [
        PLAIN,
        BootstrapInference(PLAIN, n_resamples=39),
        JackknifeInference(PLAIN),
        WaldInference(PLAIN),
        BoostedMixedRegressor(PLAIN),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.fixture(params=["regressor", "bootstrap"])
def wrap(request):
    if request.param == "regressor":
        return lambda estimator: estimator
    return lambda estimator: bootstrap(estimator, 3)


@pytest.fixture(params=[["subject"], ["subject", "item"]], ids=["one factor", "two"])
def table(request):
    data = make_fractional_mixed(160, 2, n_levels=(4, 8), rho=0.8, random_state=3)
    labels = pd.DataFrame(data.groups, columns=["subject", "item"])[request.param]
    return pd.concat([frame(data), labels], axis=1), data.y, request.param


def by_hand(X, y, names, splits, with_labels=True, **params):
    """Yield each fold's test rows and predictions."""
    features, labels = X.drop(columns=names).to_numpy(), X[names].to_numpy()
    for train, test in splits:
        model = FractionalLogitMixedRegressor(**params).fit(
            features[train], y[train], labels[train]
        )
        yield test, model.predict(features[test], labels[test] if with_labels else None)


def r2(y, folds):
    return [1 - np.mean((y[t] - p) ** 2) / y[t].var() for t, p in folds]


def splitter_arguments(cv, X, routing):
    if isinstance(cv, KFold):
        return {"params": {}}, list(cv.split(X))
    groups = {"groups": X["subject"]}
    return {"params": groups} if routing else groups, list(cv.split(X, **groups))


@pytest.mark.slow
@pytest.mark.parametrize("cv", SPLITTERS, ids=lambda cv: type(cv).__name__)
def test_labels_in_columns_work_everywhere(wrap, table, cv, routing):
    X, y, names = table
    scale = make_column_transformer(
        (StandardScaler(), ["x1", "x2"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    estimator = wrap(make_pipeline(scale, FractionalLogitMixedRegressor(names)))
    given, splits = splitter_arguments(cv, X, routing)
    folds = list(by_hand(X, y, names, splits))

    assert_allclose(
        cross_validate(estimator, X, y, cv=cv, **given)["test_score"],
        r2(y, folds),
        atol=1e-6,
    )
    predictions = cross_val_predict(estimator, X, y, cv=cv, **given)
    for test, expected in folds:
        assert_allclose(predictions[test], expected, atol=1e-6)

    sizes, _, scores = learning_curve(estimator, X, y, cv=cv, train_sizes=[70], **given)
    shorter = [(train[: sizes[0]], test) for train, test in splits]
    assert_allclose(scores[0], r2(y, by_hand(X, y, names, shorter)), atol=1e-6)

    key = next(name for name in estimator.get_params() if name.endswith("dispersion"))
    search = GridSearchCV(
        estimator, {key: [1.0, 0.2]}, cv=cv, scoring="neg_mean_squared_error"
    )
    search.fit(X, y, **given.get("params", given))
    expected = [
        -np.mean(
            [
                mean_squared_error(y[t], p)
                for t, p in by_hand(X, y, names, splits, dispersion=d)
            ]
        )
        for d in (1.0, 0.2)
    ]
    assert_allclose(search.cv_results_["mean_test_score"], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("cv", SPLITTERS, ids=lambda cv: type(cv).__name__)
@pytest.mark.parametrize("in_pipeline", [False, True])
def test_routed_labels_reach_fit_and_score(wrap, table, cv, in_pipeline):
    X, y, names = table
    model = FractionalLogitMixedRegressor()
    estimator = wrap(make_pipeline(StandardScaler(), model) if in_pipeline else model)
    splits = splitter_arguments(cv, X, True)[1]
    # A group splitter takes one column of labels, so two factors bring splits.
    cv, labels = (cv, X["subject"]) if len(names) == 1 else (splits, X[names])
    features, params = X[["x1", "x2"]], {"groups": labels}
    conditional = list(by_hand(X, y, names, splits))
    deviances = [metrics.mean_quasi_deviance(y[t], p) for t, p in conditional]
    with config_context(enable_metadata_routing=True):
        scores = cross_validate(estimator, features, y, cv=cv, params=params)[
            "test_score"
        ]
        reaches_score = SCORER_LOOKS_INSIDE or not isinstance(estimator, Pipeline)
        scored = by_hand(X, y, names, splits, with_labels=reaches_score)
        assert_allclose(scores, r2(y, scored), atol=1e-6)
        search = GridSearchCV(
            estimator, {}, cv=cv, scoring=metrics.neg_mean_quasi_deviance_scorer
        )
        assert search.fit(features, y, **params).best_score_ == pytest.approx(
            -np.mean(deviances)
        )
        predictions = cross_val_predict(estimator, features, y, cv=cv, params=params)
    for test, expected in by_hand(X, y, names, splits, with_labels=False):
        assert_allclose(predictions[test], expected, atol=1e-6)


def test_without_routing_labels_reach_fit_only_through_params(wrap, table):
    X, y, names = table
    estimator, cv = wrap(FractionalLogitMixedRegressor()), GroupKFold(3)
    arguments = {"X": X[["x1", "x2"]], "y": y, "groups": X["subject"]}
    with pytest.warns(MissingGroupsWarning):
        cross_validate(estimator, cv=cv, **arguments)
    with pytest.warns(MissingGroupsWarning):
        GridSearchCV(estimator, {}, cv=cv).fit(**arguments)
    scores = cross_validate(estimator, cv=cv, params={"groups": X[names]}, **arguments)
    folds = by_hand(X, y, names, cv.split(**arguments), with_labels=False)
    assert_allclose(scores["test_score"], r2(y, folds), atol=1e-6)


def test_labels_in_a_column_leave_routed_groups_to_the_splitter(wrap, table):
    X, y, names = table
    estimator, cv = wrap(FractionalLogitMixedRegressor(names)), GroupKFold(2)
    with config_context(enable_metadata_routing=True):
        scores = cross_validate(estimator, X, y, cv=cv, params={"groups": X["subject"]})
    folds = by_hand(X, y, names, cv.split(X, y, X["subject"]))
    assert_allclose(scores["test_score"], r2(y, folds), atol=1e-6)


def test_routed_weights_and_offsets(wrap, data):
    extras = {"sample_weight": 1.0 + np.arange(600) % 3, "offset": data.X[:, 0] / 5}
    extras["groups"], (train, test) = data.groups, next(KFold(2).split(data.X))
    model = FractionalLogitMixedRegressor()
    model.fit(data.X[train], data.y[train], **{k: v[train] for k, v in extras.items()})
    expected = model.score(
        data.X[test], data.y[test], **{k: v[test] for k, v in extras.items()}
    )
    with config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_weight=True, offset=True)
        model.set_score_request(sample_weight=True, offset=True)
        estimator = wrap(model)
        if not SCORER_LOOKS_INSIDE:
            estimator.set_score_request(sample_weight=True, offset=True)
        scores = cross_validate(
            estimator, data.X, data.y, cv=[(train, test)], params=extras
        )
    assert scores["test_score"][0] == pytest.approx(expected)


@pytest.mark.slow
def test_inspection_tools(wrap, table, routing):
    X, y, names = table
    estimator = wrap(FractionalLogitMixedRegressor(names)).fit(X, y)
    dependence = partial_dependence(estimator, X, ["x1"], grid_resolution=4)
    expected = [
        estimator.predict(X.assign(x1=x)).mean() for x in dependence["grid_values"][0]
    ]
    assert_allclose(dependence["average"][0], expected)

    importance = permutation_importance(estimator, X, y, n_repeats=40, random_state=0)
    rng = np.random.RandomState(1)
    for index, name in enumerate(X):
        shuffled = [X.assign(**{name: rng.permutation(X[name])}) for _ in range(40)]
        drop = estimator.score(X, y) - np.mean(
            [estimator.score(t, y) for t in shuffled]
        )
        assert importance.importances_mean[index] == pytest.approx(
            drop, abs=importance.importances_std[index]
        )


@pytest.mark.parametrize(
    "final", [FractionalLogitMixedRegressor(), Ridge(solver="lsqr", tol=1e-12)]
)
@pytest.mark.parametrize("output", ["sparse", "dense", "pandas", "polars"])
def test_a_pipeline_is_transformed_once_and_its_last_step_refitted(
    data, routing, output, final
):
    X = frame(data).assign(
        colour=np.array(["red", "green", "blue"])[np.arange(600) % 3]
    )
    columns = make_column_transformer(
        (StandardScaler(), ["x1"]),
        (OneHotEncoder(drop="first", sparse_output=output == "sparse"), ["colour"]),
        sparse_threshold=1.0,
        verbose_feature_names_out=False,
    )
    if output in ("pandas", "polars"):
        columns.set_output(transform=output)
    pipeline = make_pipeline(columns, "passthrough", make_pipeline(final))
    boot = bootstrap(pipeline, 5).fit(X, data.y, groups=data.groups)
    transformed = clone(columns).fit_transform(X)
    assert sparse.issparse(transformed) == (output == "sparse")
    dense = transformed.toarray() if output == "sparse" else np.asarray(transformed)
    expected = bootstrap(final, 5).fit(dense, data.y, groups=data.groups)
    assert list(boot.term_names_) == ["intercept", "x1", "colour_green", "colour_red"]
    assert list(boot.feature_names_in_) == list(X)
    assert_allclose(boot.bootstrap_params_, expected.bootstrap_params_, atol=1e-8)
    assert_allclose(
        boot.predict(X, data.groups), expected.predict(dense, data.groups), atol=1e-8
    )
    assert boot.score(X, data.y, data.groups) == pytest.approx(
        expected.score(dense, data.y, data.groups)
    )


def test_a_bootstrap_can_end_a_pipeline(data, routing):
    pipeline = make_pipeline(StandardScaler(), bootstrap(n_resamples=39))
    key = "groups" if routing else "bootstrapinference__groups"
    pipeline.fit(data.X, data.y, **{key: data.groups})
    inside = bootstrap(
        make_pipeline(StandardScaler(), FractionalLogitMixedRegressor()), 39
    )
    assert_allclose(
        pipeline[-1].conf_int_, inside.fit(data.X, data.y, data.groups).conf_int_
    )


def test_weights_that_an_estimator_cannot_take_are_refused(data):
    with pytest.raises(ValueError, match=r"Ridge\.fit does not take 'offset'"):
        bootstrap(Ridge()).fit(data.X, data.y, offset=data.y)


@pytest.mark.parametrize("inference", [bootstrap, JackknifeInference, WaldInference])
def test_an_estimator_that_cannot_be_refitted_is_refused(data, inference):
    fitted = FractionalLogitMixedRegressor([]).fit(data.X, data.y)
    for estimator, cause in [
        (FrozenEstimator(fitted), "keeps its fit"),
        (make_pipeline(StandardScaler(), FrozenEstimator(fitted)), "keeps its fit"),
        (make_pipeline(StandardScaler(), "passthrough"), "must end in a model"),
        (LogisticRegression(), "Several classes"),
    ]:
        with pytest.raises(ValueError, match=cause):
            inference(estimator).fit(data.X[:, :1], np.arange(600) % 3, data.groups)


def test_selectors_keep_label_columns_and_the_strongest_features(data):
    X = frame(data).assign(subject=data.groups)[["subject", "x3", "x1", "x2"]] * [
        1,
        1e-3,
        1e3,
        1,
    ]
    model, getter = FractionalLogitMixedRegressor(0), "feature_importances_"
    selector = RFE(model, n_features_to_select=2, importance_getter=getter).fit(
        X, data.y
    )
    assert list(selector.get_feature_names_out()) == ["subject", "x1"]
