"""The boosted model, against the truth of simulations and against the linear model."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.impute import SimpleImputer
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    LeaveOneGroupOut,
    ShuffleSplit,
    StratifiedKFold,
    cross_val_score,
    cross_validate,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, SplineTransformer

from skglmmboot import (
    BoostedMixedRegressor,
    BootstrapInference,
    CalibrationDisplay,
    FractionalLogitMixedRegressor,
    JackknifeInference,
    WaldInference,
    effects,
)
from skglmmboot.exceptions import DesignTooLargeError, SkglmmbootWarning
from tests.helpers import Stairs, quiet


def mixed(groups="g", **params):
    return FractionalLogitMixedRegressor(
        groups, dispersion="estimate", handle_known="marginalize", **params
    )


def boosted(estimator=None, regressor=None, **params):
    estimator = mixed() if estimator is None else estimator
    return BoostedMixedRegressor(estimator, regressor, random_state=0, **params)


def simulate(bend=1.0, n_rows=2400, n_groups=60, seed=0):
    """Return X, y and each row's true mean."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-2, 2, (n_rows, 2)), columns=["x", "noise"])
    X["kind"] = rng.choice(["a", "b", "c"], n_rows)
    X["g"] = rng.integers(n_groups, size=n_rows)
    curve = np.cos(2 * X["x"]) + 0.4 * X["x"] * (X["kind"] == "b")
    effect = rng.normal(0, 0.7, n_groups)[X["g"]]
    mean = expit(0.3 * X["x"] + bend * curve + effect).to_numpy()
    return X, rng.beta(20 * mean, 20 * (1 - mean)), mean


X, Y, MEAN = simulate()
TRAIN, TEST = slice(0, 1600), slice(1600, None)


def error(model, X=X):
    model.fit(X[TRAIN], Y[TRAIN])
    return np.sqrt(np.mean((model.predict(X[TEST]) - MEAN[TEST]) ** 2))


@pytest.fixture(scope="module")
def fitted():
    return boosted().fit(X[TRAIN], Y[TRAIN])


def test_it_learns_what_the_linear_model_cannot(fitted):
    assert error(clone(fitted)) < 0.3 * error(mixed())
    assert np.sqrt(fitted.random_covariance_["g"][0, 0]) == pytest.approx(0.7, abs=0.1)
    assert fitted.random_effects_["g"].shape == fitted.random_effect_sds_["g"].shape


@pytest.mark.parametrize("kind", ["conditional", "marginal", "fixed"])
def test_where_trees_find_nothing_it_is_the_linear_model(kind):
    X, y, _ = simulate(bend=0.0)
    model = boosted().fit(X, y)
    assert model.n_rounds_ == 0
    far = X.assign(x=3 * X["x"])
    assert_allclose(
        model.predict(far, kind=kind), mixed().fit(X, y).predict(far, kind=kind)
    )


def test_new_groups_whose_effects_go_with_their_features():
    rng = np.random.default_rng(0)
    g, centre = np.repeat(np.arange(200), 12), rng.normal(size=200)
    X = pd.DataFrame({"x": centre[g] + rng.normal(0, 0.3, len(g)), "g": g})
    mean = expit(-0.5 * X["x"] + (1.5 * centre + rng.normal(0, 0.2, 200))[g])
    y = rng.beta(50 * mean, 50 * (1 - mean))

    def rmse(model, X):
        scoring, cv = "neg_root_mean_squared_error", GroupKFold(3)
        return -cross_val_score(model, X, y, groups=g, cv=cv, scoring=scoring).mean()

    pooled = rmse(mixed([]), X[["x"]])
    assert rmse(boosted(), X) < 1.03 * pooled < 0.8 * rmse(mixed(), X)


def test_labels_trials_and_offsets_never_reach_the_trees():
    rows = X.assign(n=20, o=0.1 * X["noise"] ** 2, y=Y, unused=1.0)
    formula = "y ~ x + kind + offset(o) + (1 | g)"
    for model in (
        boosted(mixed(None, formula=formula, trials="n")).fit(rows),
        boosted(mixed(trials="n", offset="o")).fit(rows[[*"xgno", "kind"]], Y),
    ):
        assert model._boosting["rounds"][0][1][0].n_features_in_ == 1 + 3


def test_labels_as_an_argument_and_bounds_give_the_same_model(fitted):
    # A power of two scales y exactly; trees would magnify a change in its last bit.
    model = boosted(mixed(None, bounds=(0, 128)))
    features = X.drop(columns="g")
    model.fit(features[TRAIN], 128 * Y[TRAIN], groups=X["g"][TRAIN])
    assert_allclose(
        model.predict(features, X["g"]), 128 * fitted.predict(X), rtol=1e-12
    )


@pytest.mark.parametrize("regressor", [None, Stairs()])
@pytest.mark.parametrize("formula", [None, "~ x + kind + (1 | g)"])
def test_missing_features_cost_only_their_own_rows(regressor, formula):
    rng = np.random.default_rng(1)
    holes = X.assign(**{c: X[c].mask(rng.random(len(X)) < 0.1) for c in ("x", "kind")})
    model = boosted(mixed(None if formula else "g", formula=formula), regressor)
    whole = error(model)
    model.fit(holes[TRAIN], Y[TRAIN])
    assert np.isfinite(model.predict(holes)).all()
    assert np.std(model.predict(X[TEST]) - MEAN[TEST]) < 1.3 * whole


def test_a_missing_offset_is_not_filled():
    model = boosted(mixed(None, formula="~ x + offset(noise) + (1 | g)"))
    with pytest.raises(ValueError, match="noise"):
        model.fit(X.assign(noise=X["noise"].shift()), Y)


def test_a_gap_that_tells_of_the_outcome_is_learnt():
    is_high = X["noise"] > 1
    y = np.where(is_high, Y / 2, Y)
    holes = X.assign(noise=X["noise"].mask(is_high))
    predicted = boosted().fit(holes, y).predict(holes)
    assert predicted[is_high].mean() == pytest.approx(y[is_high].mean(), abs=0.02)


@pytest.mark.parametrize(
    "store",
    [
        lambda days: pd.Timestamp("2020") + pd.to_timedelta(days, "D"),
        lambda days: pd.Timestamp("2020", tz="UTC") + pd.to_timedelta(days, "D"),
        lambda days: pd.to_timedelta(days, "D"),
        lambda days: pd.to_datetime(days, unit="D").astype("datetime64[ns]"),
        lambda days: pd.to_datetime(days, unit="D").dt.to_period("D"),
        lambda days: pd.to_datetime(days, unit="D").dt.date,
    ],
)
def test_a_date_counts_as_its_days(store):
    days = (100 * X["x"]).round().mask(X.index % 50 == 0)
    plain, dated = (X.assign(x=x) for x in (days, store(days)))
    expected = boosted(cv=2).fit(plain, Y).predict(plain)
    assert_allclose(boosted(cv=2).fit(dated, Y).predict(dated), expected, atol=1e-5)


def test_a_trend_goes_on_beyond_the_data(fitted):
    later = [fitted.predict(X.assign(x=x)).mean() for x in (3.0, 4.0)]
    assert later[1] > later[0] + 0.01


@quiet
def test_a_single_event_teaches_nothing():
    assert boosted().fit(X[:600], np.arange(600) == 5).n_rounds_ == 0


def test_calibration_is_shown(fitted):
    shown = CalibrationDisplay.from_estimator(fitted, X[TEST], Y[TEST])
    assert_allclose(shown.observed, shown.predicted, atol=0.03)


def test_other_regressors_serve():
    from lightgbm import LGBMRegressor

    linear = error(mixed())
    for regressor in (
        LGBMRegressor(n_estimators=20, num_leaves=8, verbose=-1, n_jobs=1),
        RandomForestRegressor(10, min_samples_leaf=10),
        make_pipeline(SplineTransformer(), Ridge()),
    ):
        assert error(boosted(regressor=regressor)) < 0.5 * linear
    assert error(boosted(regressor=DummyRegressor())) == pytest.approx(linear)


def test_any_n_jobs_and_a_pickle_give_the_same_bits(fitted):
    parallel = boosted(n_jobs=2).fit(X[TRAIN], Y[TRAIN])
    for other in (parallel, pickle.loads(pickle.dumps(fitted))):
        for kind in ("conditional", "marginal"):
            assert_array_equal(
                other.predict(X, kind=kind), fitted.predict(X, kind=kind)
            )


def test_quantiles_cover_and_draws_have_the_predicted_mean(fitted):
    lower, upper = fitted.predict_quantiles(X[TEST], [0.05, 0.95]).T
    assert np.mean((lower < Y[TEST]) & (upper > Y[TEST])) == pytest.approx(
        0.9, abs=0.03
    )
    draws = fitted.sample_y(X[:50], 2000, random_state=0)
    assert_allclose(draws.mean(axis=1), fitted.predict(X[:50]), atol=0.012)


def test_updated_levels_come_close_to_a_refit():
    is_old, is_seen = X["g"] < 45, np.arange(len(X)) < 1600
    model = boosted().fit(X[is_old], Y[is_old])
    new, later = ~is_old & is_seen, ~is_old & ~is_seen
    before = np.std(model.predict(X[later]) - MEAN[later])
    model.update_levels(X[new], Y[new])
    after = np.std(model.predict(X[later]) - MEAN[later])
    refit = boosted().fit(X[~later], Y[~later]).predict(X[later])
    assert after < 1.2 * np.std(refit - MEAN[later]) < 0.5 * before
    assert len(model.random_effects_["g"]) == 60


def test_a_search_over_the_default_regressor_in_a_pipeline():
    pipeline = make_pipeline(FunctionTransformer(), boosted(cv=2))
    name = "boostedmixedregressor__regressor__min_samples_leaf"
    search = GridSearchCV(pipeline, {name: [10**6, 20]}, cv=GroupKFold(2))
    assert search.fit(X, Y, groups=X["g"]).best_params_ == {name: 20}


def test_inspection_finds_the_curve_and_not_the_noise(fitted):
    found = permutation_importance(fitted, X[TEST], Y[TEST], n_repeats=1)
    x, noise = found.importances_mean[:2]
    assert x > 0.5 > 0.02 > noise
    curve = partial_dependence(fitted, X[:100], ["x"], grid_resolution=7)
    expected = [
        fitted.predict(X[:100].assign(x=v)).mean() for v in curve.grid_values[0]
    ]
    assert_allclose(curve.average[0], expected)
    assert 0 < np.argmax(expected) < 6


def test_a_splitter_must_hold_out_each_row_once():
    assert error(boosted(cv=KFold(3))) < 0.4 * error(mixed())
    assert boosted(cv=StratifiedKFold(3)).fit(X, Y > 0.5).n_rounds_ > 0
    with pytest.raises(ValueError, match="exactly once"):
        boosted(cv=ShuffleSplit(3)).fit(X, Y)


@pytest.mark.parametrize(
    "wrap", [BootstrapInference, JackknifeInference, WaldInference]
)
def test_an_inference_is_refused(wrap):
    for inner in (boosted(), make_pipeline(FunctionTransformer(), boosted())):
        with pytest.raises(ValueError, match="has no inference"):
            wrap(inner).fit(X, Y)


def test_what_needs_coefficients_is_refused_or_warns(fitted):
    with pytest.raises(ValueError, match="partial_dependence"):
        effects.marginal_effects(fitted, X)
    with pytest.warns(SkglmmbootWarning, match="offset"):
        fitted.estimator_.predict(X)


@pytest.mark.parametrize(
    "params",
    [
        {"estimator": Ridge()},
        {"regressor": KNeighborsRegressor()},
        {"regressor": LogisticRegression()},
        {"regressor": Ridge},
        {"cv": 1},
        {"n_jobs": 0},
    ],
)
def test_a_bad_parameter_is_named(params):
    with pytest.raises(ValueError, match=f"^{next(iter(params))}"):
        BoostedMixedRegressor(**{"estimator": mixed()} | params).fit(X, Y)


def by_traits(n_levels, size, first, rng, trait_effect, slope_sd):
    """Levels have constant traits, which may matter, and slopes that they only name."""
    g, x = np.repeat(np.arange(n_levels), size), rng.normal(size=n_levels * size)
    z = rng.normal(size=(n_levels, 2))
    effects = trait_effect * np.sin(2 * z[:, 0]) + rng.normal(0, 0.3, n_levels)
    mean = expit(rng.normal(0.5, slope_sd, n_levels)[g] * x + effects[g])
    rows = pd.DataFrame({"g": g + first, "x": x, "z": z[g, 0], "w": z[g, 1]})
    return rows, rng.beta(10 * mean, 10 * (1 - mean)), mean


def coverage(model, X, y):
    lower, upper = model.predict_quantiles(X, [0.05, 0.95]).T
    return np.mean((lower < y) & (y < upper))


def test_a_new_levels_prediction_moves_with_the_evidence():
    rng = np.random.default_rng(0)
    model = boosted().fit(*by_traits(120, 20, 0, rng, 1.0, 0)[:2])
    X, y, mean = by_traits(300, 30, 1000, rng, 1.0, 0)
    before = model.predict(X), model.predict_quantiles(X, [0.1, 0.9])
    assert coverage(model, X, y) == pytest.approx(0.9, abs=0.04)
    faint = copy.deepcopy(model).update_levels(X[::30], y[::30], sample_weight=1e-6)
    assert_allclose(faint.predict(X), before[0], atol=1e-3)
    assert_allclose(faint.predict_quantiles(X, [0.1, 0.9]), before[1], atol=1e-3)
    errors = [np.std(before[0] - mean)]
    for place in ([0], [1, 2], range(3, 30)):
        is_new = np.isin(np.arange(len(y)) % 30, place)
        errors.append(
            np.std(model.update_levels(X[is_new], y[is_new]).predict(X) - mean)
        )
    assert errors == sorted(errors, reverse=True)


def test_trees_that_know_levels_by_their_traits_do_not_mislead_on_new_ones():
    rng = np.random.default_rng(0)
    X, y, _ = by_traits(50, 80, 0, rng, 0.0, 0.6)
    new, y_new, _ = by_traits(600, 3, 1000, rng, 0.0, 0.6)
    trees, linear = boosted().fit(X, y), mixed().fit(X, y)
    assert trees.n_rounds_
    assert coverage(trees, new, y_new) == pytest.approx(0.9, abs=0.04)
    assert np.std(y_new - trees.predict(new)) < 1.03 * np.std(
        y_new - linear.predict(new)
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_rare_amount_is_told_from_zero(sign):
    rng, n_rows = np.random.default_rng(0), 30_000
    amount = np.where(np.arange(n_rows) < 260, sign * rng.lognormal(0, 2, n_rows), 0)
    X = pd.DataFrame({"g": rng.integers(5, size=n_rows), "amount": amount})
    mean = expit(-1 + 3 * (amount != 0))
    model = boosted(cv=2).fit(X, rng.beta(40 * mean, 40 * (1 - mean)))
    predicted = model.predict(X[:260])
    assert predicted.mean() == pytest.approx(mean[:260].mean(), abs=0.12)
    assert predicted.min() > 0.5  # where the other rows have 0.27


@pytest.mark.parametrize("regressor", [None, Ridge()])
@pytest.mark.parametrize("value", [1.0, 0.0, True, "Y"])
def test_a_flag_that_is_set_or_missing_is_used_without_a_warning(value, regressor):
    is_set = X["noise"] > 0.5
    flagged = X[["g", "x"]].assign(flag=pd.Series(value, X.index).where(is_set))[:600]
    y = np.where(is_set, Y / 2, Y)[:600]
    predicted = boosted(regressor=regressor, cv=2).fit(flagged, y).predict(flagged)
    assert predicted[is_set[:600]].mean() == pytest.approx(
        y[is_set[:600]].mean(), abs=0.02
    )


class Spy(Ridge):
    def fit(self, X, y, sample_weight=None):
        self.seen_ = X
        return super().fit(X, y, sample_weight)


def test_a_pipeline_sees_the_names_the_gaps_and_the_categories():
    holes = X.assign(noise=X["noise"].mask(X["noise"] > 1))[TRAIN]
    steps = make_column_transformer(
        (SimpleImputer(add_indicator=True), ["noise"]),
        (OneHotEncoder(), ["kind"]),
        (SplineTransformer(), ["x"]),
    ).set_output(transform="default")
    model = boosted(regressor=make_pipeline(steps, Spy()), cv=2).fit(holes, Y[TRAIN])
    seen = model._boosting["rounds"][0][1][0][-1].seen_
    assert seen[:, 1].mean() == pytest.approx(0.25, abs=0.04)
    assert_allclose(seen[:, 2:5].sum(axis=1), 1)
    assert np.std(model.predict(X[TEST]) - MEAN[TEST]) < 0.06


def test_a_regressors_settings_may_name_columns():
    trees = HistGradientBoostingRegressor(max_iter=10, monotonic_cst={"x": 1})
    assert error(boosted(regressor=trees, cv=2)) < error(mixed())


def test_a_feature_that_one_level_records_and_a_far_date():
    ends = np.where(X["noise"] > 0, "9999-12-31", "2020-01-01").astype("datetime64[s]")
    rows = X.assign(sensor=X["noise"].where(X["g"] == 3), end=ends)
    assert error(boosted(cv=2), rows) < 0.5 * error(mixed())


def test_many_folds_get_trees_or_are_refused_before_memory_is_spent():
    model = boosted(regressor=Stairs(), cv=LeaveOneGroupOut())
    assert model.fit(X[:240], expit(2 * np.cos(2 * X["x"][:240]))).n_rounds_
    refused = pytest.raises(DesignTooLargeError, match="fewer folds")
    with config_context(working_memory=8), refused:
        model.fit(X, Y)


def test_the_inner_estimators_aliases_are_routed():
    weights, rows = 1.0 + X["g"][:400] % 3, X[["x", "g"]][:400]
    with config_context(enable_metadata_routing=True):
        inner = (
            mixed()
            .set_fit_request(sample_weight="w")
            .set_score_request(sample_weight=False)
        )
        model, folds = boosted(inner, Stairs(), cv=2), [(np.arange(400),) * 2]
        found = cross_validate(
            model, rows, Y[:400], params={"w": weights}, cv=folds, return_estimator=True
        )
    expected = model.fit(rows, Y[:400], sample_weight=weights).predict(rows)
    assert_allclose(found["estimator"][0].predict(rows), expected)


def test_a_search_over_a_pipeline_serves_and_a_failure_shows_every_cause():
    steps = make_pipeline(SplineTransformer(), Ridge())
    search = GridSearchCV(steps, {"ridge__alpha": [1]}, cv=2)
    assert boosted(regressor=search, cv=2).fit(X[:300], Y[:300]).n_rounds_
    steps = make_column_transformer(
        (OneHotEncoder(), ["kind"]), ("passthrough", ["typo"])
    )
    with pytest.raises(ValueError, match="could not be fitted"):
        boosted(regressor=make_pipeline(steps, Ridge())).fit(X[:300], Y[:300])
