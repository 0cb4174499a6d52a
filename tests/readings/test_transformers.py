"""Each of scikit-learn's transformers gives a right effect, or warns why not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr
from sklearn import (
    decomposition,
    feature_selection,
    kernel_approximation,
    preprocessing,
)
from sklearn.compose import make_column_transformer
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.frozen import FrozenEstimator
from sklearn.impute import IterativeImputer, KNNImputer, MissingIndicator, SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline, make_union

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot import WaldInference, exceptions
from skglmmboot.effects import marginal_effects

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SEEDED = {"random_state": 0}


def make_rows(size=400, seed=0):
    """Three positive, correlated columns, of which the last has no effect."""
    rng = np.random.RandomState(seed)
    X = 6 + rng.normal(size=(size, 3)) + 0.5 * rng.normal(size=(size, 1))
    mean = expit((X - 6) @ [0.5, -0.3, 0.0])
    return pd.DataFrame(X, columns=list("xzw")), rng.beta(60 * mean, 60 * (1 - mean))


def fitted(step, X, y):
    model = make_pipeline(step, Model([], dispersion="estimate"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", exceptions.AliasedColumnsWarning)
        return WaldInference(model).fit(X, y)


def derivatives(model, X, name, step=1e-4):
    above, below = (
        model.predict(X.assign(**{name: X[name] + s})) for s in (step, -step)
    )
    return (above - below) / (2 * step)


SMOOTH = [
    preprocessing.FunctionTransformer(np.log),
    preprocessing.MaxAbsScaler(),
    preprocessing.MinMaxScaler(),
    preprocessing.Normalizer(),
    preprocessing.PolynomialFeatures(),
    preprocessing.PowerTransformer(),
    preprocessing.PowerTransformer("box-cox"),
    preprocessing.RobustScaler(),
    preprocessing.SplineTransformer(extrapolation="linear"),
    preprocessing.SplineTransformer(degree=1, extrapolation="linear"),
    preprocessing.SplineTransformer(
        n_knots=20, knots="quantile", extrapolation="linear"
    ),
    preprocessing.StandardScaler(),
    SimpleImputer(),
    KNNImputer(),
    IterativeImputer(LinearRegression()),
    decomposition.FactorAnalysis(1),
    decomposition.FastICA(**SEEDED),
    decomposition.IncrementalPCA(2),
    decomposition.KernelPCA(5, kernel="rbf", gamma=0.1, **SEEDED),
    decomposition.MiniBatchSparsePCA(2, max_iter=5, **SEEDED),
    decomposition.PCA(2, whiten=True),
    decomposition.SparsePCA(2, max_iter=5, **SEEDED),
    decomposition.TruncatedSVD(**SEEDED),
    feature_selection.VarianceThreshold(),
    kernel_approximation.AdditiveChi2Sampler(),
    kernel_approximation.Nystroem(n_components=10, gamma=0.1, **SEEDED),
    kernel_approximation.PolynomialCountSketch(n_components=4, **SEEDED),
    kernel_approximation.RBFSampler(n_components=10, **SEEDED),
    kernel_approximation.SkewedChi2Sampler(n_components=6, **SEEDED),
]


@pytest.mark.parametrize("step", SMOOTH, ids=repr)
def test_a_smooth_step_keeps_its_exact_derivative(step):
    X, y = make_rows()
    model = fitted(step, X, y)
    expected = [derivatives(model, X, name).mean() for name in X]
    assert_allclose(model.marginal_effects(X)["estimate"], expected, atol=2e-5)


ITERATIVE = [
    decomposition.NMF(2, **SEEDED),
    decomposition.NMF(2, solver="mu", **SEEDED),
    decomposition.MiniBatchNMF(2, **SEEDED),
    decomposition.LatentDirichletAllocation(
        2, max_iter=2, max_doc_update_iter=3, **SEEDED
    ),
    decomposition.DictionaryLearning(3, max_iter=3, **SEEDED),
    decomposition.MiniBatchDictionaryLearning(3, max_iter=3, **SEEDED),
    decomposition.SparseCoder(np.eye(3), transform_algorithm="threshold"),
    preprocessing.FunctionTransformer(lambda X: X - X.mean()),
    preprocessing.FunctionTransformer(lambda X: X.rank()),
]


@pytest.mark.parametrize("step", ITERATIVE, ids=lambda step: type(step).__name__)
def test_an_inexact_step_is_right_or_warns(step):
    X, y = make_rows(150)
    model = make_pipeline(step, Model([], dispersion="estimate"))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        effects = marginal_effects(model.fit(X, y), X)["estimate"]
    reasons = (exceptions.WholeColumnWarning, exceptions.StepWarning)
    if not any(issubclass(warning.category, reasons) for warning in seen):
        expected = [derivatives(model, X, name, 0.1).mean() for name in X]
        assert_allclose(effects, expected, atol=0.003)


@pytest.mark.parametrize("output", ["uniform", "normal"])
@pytest.mark.parametrize("n_quantiles", [4, 10, 100, 1000])
@pytest.mark.parametrize("column", ["normal", "skewed", "rounded"])
def test_ranks_have_the_slope_of_the_function_that_they_estimate(
    column, n_quantiles, output
):
    rng = np.random.RandomState(0)
    score = rng.normal(size=1000)
    mean = expit(0.5 * score)
    x = {"normal": score, "skewed": np.exp(0.7 * score), "rounded": score.round(1)}
    X, y = pd.DataFrame({"x": x[column]}), rng.beta(60 * mean, 60 * (1 - mean))
    step = preprocessing.QuantileTransformer(
        n_quantiles=n_quantiles, output_distribution=output
    )
    effects = fitted(step, X, y).marginal_effects(X)["estimate"]

    def exact(x):
        score = np.log(x) / 0.7 if column == "skewed" else x
        return score if output == "normal" else ndtr(score)

    smooth = fitted(preprocessing.FunctionTransformer(exact), X, y)
    expected = derivatives(smooth, X, "x").mean()
    assert effects.to_dict() == {"x": pytest.approx(expected, rel=0.1)}


@pytest.mark.parametrize("noise", [0, 1e-6, 1e-3])
@pytest.mark.parametrize("n_values", [14, 33])
@pytest.mark.filterwarnings("ignore::skglmmboot.exceptions.StepWarning")
def test_ranks_of_values_that_nearly_tie_have_the_slope_of_exact_ties(n_values, noise):
    rng = np.random.RandomState(0)
    years = rng.randint(n_values, size=2000)
    X = pd.DataFrame({"x": years + noise * rng.randint(3, size=len(years))})
    mean = expit(2 * years / n_values - 1)
    y = rng.beta(60 * mean, 60 * (1 - mean))
    model = fitted(preprocessing.QuantileTransformer(), X, y)
    truth = np.mean(mean * (1 - mean)) * 2 / n_values
    assert_allclose(model.marginal_effects(X).estimate["x"], truth, rtol=0.1)


def test_normal_scores_of_rows_that_tie_at_an_end_warn_of_their_jump():
    X, y = make_rows(1000)
    X["x"] = X["x"].clip(lower=X["x"].quantile(0.03))
    model = fitted(
        preprocessing.QuantileTransformer(output_distribution="normal"), X, y
    )
    with pytest.warns(exceptions.StepWarning, match="'x' in steps too"):
        model.marginal_effects(X)


def test_ranks_at_single_rows_and_far_values():
    X, y = make_rows(1000)
    model = fitted(
        preprocessing.QuantileTransformer(output_distribution="normal"), X, y
    )
    rows = model.marginal_effects(X, at="rows")["estimate"].unstack()
    smooth = fitted(preprocessing.StandardScaler(), X, y)
    assert (rows["x"] / derivatives(smooth, X, "x")).between(0.7, 1.4).mean() > 0.95
    assert_allclose(model.marginal_effects(X[7:8])["estimate"], rows.loc[7, list(X)])
    # A Pipeline alone keeps no summary of its training rows.
    alone = marginal_effects(model.estimator_, X[:8]).loc["x", "estimate"]
    assert alone == pytest.approx(rows["x"][:8].mean(), rel=0.2)
    assert model.marginal_effects(X, at={"x": 20}).loc["x", "estimate"] == 0


@pytest.mark.parametrize(
    ("step", "floor"),
    [
        (preprocessing.Binarizer(threshold=6), 0),
        (preprocessing.KBinsDiscretizer(strategy="uniform"), 0),
        (preprocessing.KBinsDiscretizer(80, encode="ordinal", strategy="uniform"), 0),
        (preprocessing.QuantileTransformer(n_quantiles=400), 5.5),
    ],
    ids=repr,
)
def test_steps_warn(step, floor):
    X, y = make_rows()
    X = X[["x"]].clip(lower=floor)
    with pytest.warns(exceptions.StepWarning, match="'x'"):
        fitted(step, X, y).marginal_effects(X)


@pytest.mark.parametrize(
    "step",
    [
        SimpleImputer(),
        SimpleImputer(strategy="constant", add_indicator=True),
        make_union(SimpleImputer(strategy="median"), MissingIndicator()),
    ],
    ids=repr,
)
def test_a_missing_value_has_no_slope(step):
    X, y = make_rows()
    X["x"] = X["x"].mask(X.index % 5 < 2)
    model = fitted(step, X, y)
    effects = model.marginal_effects(X)["estimate"]
    assert effects["x"] == pytest.approx(derivatives(model, X.dropna(), "x").mean())
    assert effects["z"] == pytest.approx(derivatives(model, X, "z").mean())
    by_row = model.marginal_effects(X, at="rows")["estimate"].unstack()
    assert (by_row[list(X)].isna() == X.isna()).all(axis=None)


@pytest.mark.filterwarnings("ignore::skglmmboot.exceptions.StepWarning")
@pytest.mark.parametrize("step", [KNNImputer(), IterativeImputer()], ids=repr)
def test_an_imputer_that_follows_another_column_warns(step):
    X, y = make_rows()
    X["x"] = X["x"].mask(X.index % 5 < 2)
    model = fitted(step, X, y)
    with pytest.warns(exceptions.TiedColumnsWarning, match="gaps from 'z', 'w'"):
        model.marginal_effects(X)
    effects = model.marginal_effects(X.dropna())["estimate"]
    assert effects["z"] == pytest.approx(derivatives(model, X.dropna(), "z").mean())


@pytest.mark.parametrize(
    "step",
    [
        preprocessing.OneHotEncoder(),
        preprocessing.OneHotEncoder(handle_unknown="ignore"),
        preprocessing.OneHotEncoder(
            handle_unknown="infrequent_if_exist", max_categories=3
        ),
        preprocessing.OrdinalEncoder(),
    ],
    ids=repr,
)
@pytest.mark.parametrize("values", [list("abcd"), [2, 4, 8, 16]])
def test_an_encoder_gives_contrasts(step, values):
    X, y = make_rows()
    X = pd.DataFrame({"c": np.take(values, pd.qcut(X["x"], 4, labels=False))})
    model = fitted(step, X, y)
    first, *others = (model.predict(X.assign(c=value)).mean() for value in values)
    assert_allclose(model.marginal_effects(X)["estimate"], np.array(others) - first)


SCORE = {"score_func": feature_selection.f_regression}
SUPERVISED = [
    make_column_transformer(
        (preprocessing.TargetEncoder(), ["w"]), remainder="passthrough"
    ),
    feature_selection.GenericUnivariateSelect(**SCORE, mode="k_best", param=2),
    feature_selection.RFE(LinearRegression(), n_features_to_select=2),
    feature_selection.RFECV(LinearRegression()),
    feature_selection.SelectFdr(**SCORE),
    feature_selection.SelectFpr(**SCORE),
    feature_selection.SelectFromModel(LinearRegression()),
    feature_selection.SelectFwe(**SCORE),
    feature_selection.SelectKBest(**SCORE, k=2),
    feature_selection.SelectPercentile(**SCORE, percentile=60),
    feature_selection.SequentialFeatureSelector(LinearRegression()),
    make_union(
        make_pipeline(SimpleImputer(), feature_selection.SelectKBest(**SCORE, k=1))
    ),
]


@pytest.mark.parametrize("step", SUPERVISED, ids=lambda step: type(step).__name__)
def test_a_step_that_was_fitted_on_y_warns(step):
    X, y = make_rows()
    X["w"] = X["w"].round()
    with pytest.warns(exceptions.SupervisedStepWarning, match="too narrow"):
        model = fitted(step, X, y)
    assert "SupervisedStepWarning" in model.report()
    effect = model.marginal_effects(X).loc["x", "estimate"]
    assert effect == pytest.approx(derivatives(model, X, "x").mean())


def test_a_step_that_was_fitted_on_other_rows_is_quiet():
    selector = feature_selection.SelectKBest(**SCORE, k=2).fit(*make_rows(seed=1))
    assert not fitted(FrozenEstimator(selector), *make_rows()).diagnostics_
