import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    KBinsDiscretizer,
    OneHotEncoder,
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
)

from skglmmboot import FractionalLogitMixedRegressor, exceptions
from skglmmboot.effects import effect_curve, marginal_effects
from tests.helpers import bootstrap, frame, quiet, school_design

KINDS = ["conditional", "marginal", "fixed"]


def with_coefficient(beta, top=1):
    X = np.linspace(-3, 3, 50)[:, None]
    model = FractionalLogitMixedRegressor(groups=[], bounds=(0, top))
    return model.fit(X, top * expit(beta * X[:, 0]))


def test_the_papers_worked_numbers():
    assert with_coefficient(0.2).midpoint_effects()["estimate"].item() == pytest.approx(
        0.05
    )
    model = with_coefficient(0.4, top=100)
    assert round(model.proportion_ratios()["estimate"].item(), 1) == 1.5
    assert round(model.proportion_change(30)["new"].item()) == 39
    assert round(model.proportion_change(30)["estimate"].item()) == 9
    assert round(model.proportion_change(5)["new"].item(), 1) == 7.3
    assert round(100 - model.proportion_change(90)["new"].item()) == 7
    assert round(5 * model.endpoint_effects()["estimate"].item(), 1) == 7.5
    assert round(10 * model.endpoint_effects()["shortfall"].item(), 1) == 6.7
    with pytest.raises(ValueError, match=r"baseline.*between 0 and 100"):
        model.proportion_change(100)


def test_helpers_carry_the_coefficients_intervals(data):
    boot = bootstrap().fit(data.X, data.y, data.groups)
    ends, limits = boot.conf_int_[1:], ["lower", "upper"]
    assert_allclose(boot.proportion_ratios()[limits], np.exp(ends))
    assert_allclose(boot.midpoint_effects(0.8)[limits], boot.conf_int(0.8)[1:] / 4)
    assert_allclose(
        boot.endpoint_effects().filter(like="shortfall_"), np.exp(-ends[:, ::-1])
    )
    change = boot.proportion_change(0.5, delta=-2)
    assert_allclose(change[limits], expit(-2 * ends[:, ::-1]) - 0.5)
    assert_array_equal(change["p_value"], boot.pvalues_[1:])
    assert_array_equal(
        change["estimate"], boot.estimator_.proportion_change(0.5, -2)["estimate"]
    )


@pytest.mark.parametrize(
    ("at", "theirs"), [("average", "overall"), ("mean", "mean"), ("rows", "all")]
)
def test_matches_statsmodels_without_groups(data, at, theirs):
    X, y = np.c_[data.X[:, :2], data.X[:, 2] > 0.5], data.y > 0.5
    effects = FractionalLogitMixedRegressor([]).fit(X, y).marginal_effects(X, at=at)
    peer = sm.Logit(y, sm.add_constant(X)).fit(disp=False)
    expected = peer.get_margeff(theirs, dummy=at != "rows").margeff
    columns = slice(2 if at == "rows" else 3)
    actual = effects["estimate"].to_numpy().reshape(-1, 3)
    assert_allclose(actual[:, columns], np.atleast_2d(expected)[:, columns], rtol=1e-6)


def slope(predict, X, name, step=1e-5):
    return (
        predict(X.assign(**{name: X[name] + step}))
        - predict(X.assign(**{name: X[name] - step}))
    ) / (2 * step)


def contrast(predict, X, name, level, reference):
    return predict(X.assign(**{name: level})) - predict(X.assign(**{name: reference}))


@quiet
@pytest.mark.parametrize("kind", KINDS)
def test_matches_differences_of_predict_with_random_slopes(kind):
    X, y, groups, weights, offset = school_design()
    X, groups = (
        pd.DataFrame({"a": X[:, 0], "flag": 1.0 * (X[:, 1] > 1)}),
        groups[["class", "item"]],
    )
    model = FractionalLogitMixedRegressor(
        random_slopes={"class": ["a"], "item": ["a", "flag"]},
        bounds=(0, 100),
        handle_known="marginalize",
    )
    model.fit(X, 100 * y, groups, weights, offset)
    groups = groups.assign(item=groups["item"].replace(0, 99))

    def predict(table, offset=offset):
        return model.predict(table, groups, offset, kind)

    def expected(table, predict=predict):
        return np.c_[slope(predict, table, "a"), contrast(predict, table, "flag", 1, 0)]

    def effects(at):
        return model.marginal_effects(X, groups, offset, at, kind, weights)["estimate"]

    shares = weights / weights.sum()
    assert_allclose(effects("rows"), expected(X).ravel(), atol=1e-6)
    assert_allclose(effects("average"), shares @ expected(X), rtol=1e-7)
    assert_allclose(
        effects({"a": [-1, 2]}).loc[2], shares @ expected(X.assign(a=2.0)), rtol=1e-7
    )
    at_mean = expected(
        X * 0 + shares @ X, lambda table: predict(table, shares @ offset)
    )
    assert_allclose(effects("mean"), shares @ at_mean, rtol=1e-7)


@pytest.fixture
def raw(data):
    rng = np.random.RandomState(0)
    return frame(data).assign(
        income=np.exp(data.X[:, 1] + 8),
        age=rng.randint(20, 60, 600),
        colour=rng.choice(["blue", "green", "red"], 600),
        code=rng.choice([10, 20, 30], 600),
        grade=pd.Categorical(rng.choice(["hi", "lo"], 600)),
        flag=rng.uniform(size=600) < 0.4,
        unused=[f"note {i}" for i in range(600)],
        subject=data.groups,
    )


def rich_pipeline(handle_unknown="error"):
    columns = make_column_transformer(
        (
            make_pipeline(StandardScaler(), PolynomialFeatures(include_bias=False)),
            ["x1", "age"],
        ),
        (
            SplineTransformer(n_knots=3, include_bias=False, extrapolation="continue"),
            ["x3"],
        ),
        (FunctionTransformer(np.log, feature_names_out="one-to-one"), ["income"]),
        (OneHotEncoder(drop=["green", "hi"], sparse_output=False), ["colour", "grade"]),
        (
            OneHotEncoder(
                drop="first", sparse_output=False, handle_unknown=handle_unknown
            ),
            ["code"],
        ),
        ("passthrough", ["flag", "subject"]),
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    return make_pipeline(
        columns,
        FractionalLogitMixedRegressor(
            "subject", dispersion="estimate", handle_known="marginalize"
        ),
    )


@pytest.mark.slow
@pytest.mark.parametrize("handle_unknown", ["error", "ignore"])
@pytest.mark.parametrize("kind", ["conditional", "marginal"])
def test_a_pipeline_gives_effects_of_the_raw_columns(data, raw, kind, handle_unknown):
    boot = bootstrap(rich_pipeline(handle_unknown), 39).fit(raw, data.y)

    def predict(table):
        return boot.predict(table, kind=kind)

    expected = pd.DataFrame(
        {
            "x1": slope(predict, raw, "x1"),
            "x3": slope(predict, raw, "x3"),
            "income": slope(predict, raw, "income", 1e-3),
            "age": slope(predict, raw, "age"),
            "colour: blue vs green": contrast(predict, raw, "colour", "blue", "green"),
            "colour: red vs green": contrast(predict, raw, "colour", "red", "green"),
            "code: 20 vs 10": contrast(predict, raw, "code", 20, 10),
            "code: 30 vs 10": contrast(predict, raw, "code", 30, 10),
            "grade: lo vs hi": contrast(predict, raw, "grade", "lo", "hi"),
            "flag": contrast(predict, raw, "flag", True, False),
        }
    )
    effects = boot.marginal_effects(raw, kind=kind)
    assert list(effects.index) == list(expected)
    assert list(effects) == ["estimate", "lower", "upper", "p_value"]
    assert_allclose(effects["estimate"], expected.mean(), rtol=1e-4)
    assert (effects["lower"] < effects["estimate"]).all()
    assert (effects["estimate"] < effects["upper"]).all()
    assert_allclose(
        marginal_effects(boot.estimator_, raw, kind=kind)["estimate"],
        effects["estimate"],
    )
    one_row = boot.marginal_effects(raw[5:6], kind=kind)
    assert_allclose(one_row["estimate"], expected.iloc[5], rtol=1e-4)
    other = boot.marginal_effects(raw, kind=kind, reference={"colour": "red"})[
        "estimate"
    ]
    assert other["colour: green vs red"] == pytest.approx(
        -expected["colour: red vs green"].mean()
    )


@pytest.mark.parametrize("at", ["average", "mean", {1: 0.5}])
def test_scaling_changes_no_effect(data, at):
    X = np.c_[data.X[:, :2] * 50 + 2000, data.X[:, 2] > 0]
    direct, scaled = (
        bootstrap(estimator)
        .fit(X, data.y, data.groups)
        .marginal_effects(X, data.groups, at=at)
        for estimator in (
            None,
            make_pipeline(StandardScaler(), FractionalLogitMixedRegressor()),
        )
    )
    pd.testing.assert_frame_equal(scaled, direct, rtol=1e-4, atol=1e-9)


@quiet
def test_steps_missing_values_and_full_encodings(data, raw):
    raw.loc[::7, "x1"] = np.nan
    columns = make_column_transformer(
        (SimpleImputer(), ["x1"]),
        (KBinsDiscretizer(3, strategy="uniform"), ["age"]),
        (OneHotEncoder(), ["colour"]),
    )
    boot = bootstrap(make_pipeline(columns, FractionalLogitMixedRegressor()), 39)
    with pytest.warns(exceptions.StepWarning, match="'age' only in steps"):
        effects = boot.fit(raw, data.y, data.groups).marginal_effects(
            raw, kind="marginal"
        )
    assert effects.loc["age"].isna().all()
    assert effects.loc["x1", "estimate"] == pytest.approx(
        slope(boot.predict, raw.dropna(), "x1").mean()
    )
    expected = contrast(boot.predict, raw, "colour", "red", "blue").mean()
    assert effects.loc["colour: red vs blue", "estimate"] == pytest.approx(expected)
    assert np.isfinite(effects.drop("age")).all(axis=None)


@quiet
def test_an_aliased_column_has_no_inference(data):
    X = np.c_[data.X, data.X[:, 0]]
    effects = bootstrap().fit(X, data.y, data.groups).marginal_effects(X)
    assert_array_equal(effects["lower"].isna(), [False, False, False, True])


def test_intervals_are_percentiles_of_each_replicates_own_effect(data):
    boot = bootstrap().fit(data.X, data.y, data.groups)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    sds = boot.bootstrap_random_covariance_["group"][:, 0] ** 0.5
    fixed = boot.bootstrap_params_[:, 0] + data.X @ boot.bootstrap_params_[:, 1:].T
    means, weights = expit(fixed[:, :, None] + sds * nodes), weights / weights.sum()
    draws = (
        boot.bootstrap_params_[:, 1:]
        * ((means * (1 - means)) @ weights).mean(0)[:, None]
    )

    def ends(values):
        return np.quantile(values, [0.05, 0.95], axis=0, method="weibull").T

    effects = boot.marginal_effects(data.X, kind="marginal", confidence_level=0.9)
    assert_allclose(effects[["lower", "upper"]], ends(draws), atol=1e-5)
    smaller = np.minimum((draws <= 0).sum(0), (draws >= 0).sum(0))
    assert_allclose(effects["p_value"], np.minimum(1, (smaller + 1) / 50))
    band = boot.predict_interval(data.X, confidence_level=0.9)
    assert_allclose(band, ends((means @ weights).T), atol=1e-4)


def test_a_conditional_band_covers_the_rows_own_means(data):
    model = FractionalLogitMixedRegressor(dispersion="estimate", bounds=(0, 100))
    boot = bootstrap(model, 399).fit(data.X, 100 * data.y, data.groups)
    band = boot.predict_interval(data.X, data.groups)
    assert (
        np.mean((band[:, 0] < 100 * data.mean) & (100 * data.mean < band[:, 1])) > 0.85
    )
    predictions = boot.predict(data.X, data.groups)
    assert ((band[:, 0] < predictions) & (predictions < band[:, 1])).all()
    assert_allclose(boot.predict_interval(data.X[7:8], data.groups[7:8]), band[7:8])


def test_the_effect_curve_is_the_average_prediction(data, raw):
    boot = bootstrap(rich_pipeline(), 39).fit(raw, data.y)
    for name, grid in (("age", [25.0, 50.5]), ("colour", 25)):
        curve = effect_curve(boot, raw, name, grid=grid, max_rows=600)
        expected = [
            boot.predict(raw.assign(**{name: value})).mean() for value in curve.index
        ]
        assert_allclose(curve["estimate"], expected)
    assert list(curve.index) == ["green", "blue", "red"]


def test_bad_requests_are_named(data):
    boot = bootstrap().fit(data.X, data.y, data.groups)
    for options in ({"at": "median"}, {"at": {"nothing": 1}}, {"kind": "all"}):
        with pytest.raises(ValueError, match=f"^{next(iter(options))} "):
            boot.marginal_effects(data.X, **options)
    with pytest.raises(ValueError, match="needs a FractionalLogitMixedRegressor"):
        bootstrap(Ridge(), 39).fit(data.X, data.y).marginal_effects(data.X)


@quiet
def test_a_lost_term_costs_only_the_effects_that_involve_it(data):
    rare = (data.groups[:, None] == np.arange(12)) & (np.arange(600)[:, None] % 2 == 0)
    X = np.c_[data.X, rare]
    boot = bootstrap().fit(X, data.y, data.groups)
    assert np.isnan(boot.bootstrap_params_).any(axis=1).all()
    effects = boot.marginal_effects(X, kind="marginal")
    assert effects["p_value"].iloc[0] == 2 / 100
    assert np.isfinite(effects).all(axis=None)
    assert np.isfinite(boot.predict_interval(X, data.groups)).all()
