import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate
from scipy.special import expit
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import r2_score

from skglmmboot import FractionalLogitMixedRegressor
from skglmmboot._model.fitting.logistic_normal import logistic_normal
from skglmmboot.datasets import make_fractional_mixed
from skglmmboot.exceptions import (
    ApproximationWarning,
    MissingGroupsWarning,
    SmallGroupsWarning,
)
from tests.helpers import assert_same_fit, fit, frame, quiet, school_design


def brute_force(function, mean, sd):
    return integrate.quad(
        lambda z: function(mean + sd * z) * norm.pdf(z),
        -12,
        12,
        points=[np.clip(-mean / sd, -11, 11)],
        epsabs=1e-13,
        limit=200,
    )[0]


@pytest.mark.parametrize("sd", [0.01, 0.5, 1, 3, 5, 6.5, 40])
def test_integral_and_its_derivatives_match_brute_force(sd):
    functions = [
        expit,
        lambda x: expit(x) * expit(-x),
        lambda x: expit(x) * expit(-x) * (1 - 2 * expit(x)),
    ]
    means = np.array([-9.0, -2.0, 0.3, 4.0])
    for error in (1e-14, 1e-5):
        moments = logistic_normal(means, np.array([sd**2]), 2, error)
        for function, moment in zip(functions, moments, strict=True):
            expected = [brute_force(function, mean, sd) for mean in means]
            assert_allclose(moment, expected, atol=max(1e-10, 10 * error), rtol=0)


def test_the_three_kinds_of_prediction_by_hand():
    X, y, groups, weights, offset = school_design()
    groups = groups[["class", "item"]]
    model = FractionalLogitMixedRegressor(random_slopes={"item": [0]})
    model.fit(X, y, groups, weights, offset)
    X, groups, offset = X[:5] * 3, groups[:5], offset[:5]
    fixed, z = model.intercept_ + X @ model.coef_ + offset, np.c_[np.ones(5), X[:, 0]]
    by_class = (
        model.random_effects_["class"].loc[groups["class"], "intercept"].to_numpy()
    )
    by_item = (model.random_effects_["item"].loc[groups["item"]].to_numpy() * z).sum(1)
    item_variance = np.einsum("ij,jk,ik->i", z, model.random_covariance_["item"], z)
    variance = item_variance + model.random_covariance_["class"][0, 0]
    integral = np.vectorize(
        lambda mean, variance: brute_force(expit, mean, variance**0.5)
    )

    def predict(labels=None, **options):
        return model.predict(X, labels, offset, **options)

    assert_allclose(predict(groups), expit(fixed + by_class + by_item))
    assert_allclose(predict(kind="fixed"), expit(fixed))
    assert_allclose(predict(groups, kind="marginal"), integral(fixed, variance))
    assert_array_equal(predict(), predict(kind="marginal"))
    new_item = groups.assign(item=-1)
    assert_allclose(predict(new_item), integral(fixed + by_class, item_variance))
    model.set_params(handle_unknown="zero")
    assert_allclose(predict(new_item), expit(fixed + by_class))
    model.set_params(handle_unknown="error")
    with pytest.raises(
        ValueError, match=r"'item' has 5 rows with unknown.*handle_unknown"
    ):
        predict(new_item)


def test_bounds_only_change_the_units(data):
    unit, shifted = fit(data), fit(data, y=10 + 80 * data.y, bounds=(10, 90))
    assert_same_fit(unit, shifted)
    assert_allclose(shifted.predict(data.X), 10 + 80 * unit.predict(data.X))
    y = 3 * data.y - 1
    assert fit(data, y=y, bounds="data").bounds_ == (y.min(), y.max())


def test_score_is_the_r2_of_conditional_predictions(data):
    model, weights = fit(data), 1 + data.groups % 2
    expected = r2_score(
        data.y, model.predict(data.X, data.groups), sample_weight=weights
    )
    assert model.score(data.X, data.y, data.groups, weights) == expected


def test_labels_in_columns_give_the_same_fit(data):
    X = frame(data)
    X.insert(1, "subject", [f"s{label:02}" for label in data.groups])
    expected = fit(data, random_slopes=[1])
    for table, groups, slope in [
        (X, "subject", "x2"),
        (X, [1], 2),
        (X.to_numpy(), 1, 2),
    ]:
        model = FractionalLogitMixedRegressor(groups, random_slopes=[slope]).fit(
            table, data.y
        )
        assert_same_fit(model, expected)
        assert_allclose(model.predict(table), expected.predict(data.X, data.groups))
        with pytest.raises(ValueError, match="twice"):
            model.fit(table, data.y, groups=data.groups)
        with pytest.raises(ValueError, match="twice"):
            model.predict(table, groups=data.groups)
    model = FractionalLogitMixedRegressor("subject").fit(X, data.y)
    assert list(model.term_names_) == ["intercept", "x1", "x2", "x3"]
    without = X.drop(columns="subject")
    assert_array_equal(
        model.predict(without, kind="marginal"), model.predict(X, kind="marginal")
    )
    with pytest.raises(ValueError, match="subject"):
        model.predict(without)


def test_labels_alone_make_a_model(data):
    X = pd.DataFrame({"subject": data.groups})
    model = FractionalLogitMixedRegressor("subject").fit(X, data.y)
    assert list(model.term_names_) == ["intercept"]
    assert model.score(X, data.y) > 0.1


@quiet
def test_factor_names(data):
    two = np.c_[data.groups, np.arange(600) % 7]
    assert list(fit(data).random_effects_) == ["group"]
    assert list(fit(data, groups=two).random_effects_) == ["group0", "group1"]
    assert list(
        fit(data, groups=pd.Series(data.groups, name="id")).random_effects_
    ) == ["id"]


def test_no_labels_warns_with_the_working_spellings(data):
    with pytest.warns(MissingGroupsWarning, match=r'params=\{"groups".*groups=\[\]'):
        model = FractionalLogitMixedRegressor().fit(data.X, data.y)
    assert_same_fit(model, FractionalLogitMixedRegressor([]).fit(data.X, data.y))


def test_without_intercept_a_column_of_ones_takes_its_place(data):
    model = fit(data, X=np.c_[np.ones(600), data.X], fit_intercept=False)
    assert model.intercept_ == 0
    assert_same_fit(model, fit(data))


def test_a_fit_that_did_not_converge_says_so(data):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = fit(data, max_iter=1)
    assert not model.converged_
    assert np.isfinite(model.predict(data.X)).all()


def test_summary_is_wald_inference(data):
    model = fit(data)
    table = model.summary(0.9)
    assert_allclose(
        table["upper"] - table["estimate"], 1.6448536 * model.standard_errors_
    )
    assert_allclose(
        table["p_value"], 2 * norm.sf(abs(model.params_ / model.standard_errors_))
    )
    with pytest.raises(NotFittedError):
        FractionalLogitMixedRegressor().summary()


@quiet
@pytest.mark.parametrize("weight", [1e-6, 1e8])
def test_extreme_weights_converge(weight):
    X, y, groups, _, _ = school_design()
    model = FractionalLogitMixedRegressor().fit(
        X, y, groups[["class", "school"]], weight
    )
    assert model.converged_
    assert np.isfinite(model.standard_errors_).all()


def test_a_fixed_dispersion_divides_the_weights(data):
    assert_same_fit(
        fit(data, dispersion=0.25), fit(data, sample_weight=np.full(600, 4.0))
    )


@pytest.mark.parametrize("rho", [0.2, 0.6, 0.9])
@pytest.mark.parametrize("intercept", [0.0, -3.0])
def test_estimated_dispersion_recovers_the_truth(rho, intercept):
    data = make_fractional_mixed(
        40_000, 1, n_levels=8000, coef=1.0, intercept=intercept, rho=rho, random_state=0
    )
    model = fit(data, dispersion="estimate", handle_known="marginalize")
    assert model.coef_[0] == pytest.approx(1, rel=0.05)
    assert model.random_covariance_["group"][0, 0] ** 0.5 == pytest.approx(1, rel=0.1)
    assert model.dispersion_ == pytest.approx(rho**2, rel=0.05)


def test_estimated_dispersion_is_one_for_binary_outcomes(data):
    y = data.y > 0.5
    model = fit(data, y=y, dispersion="estimate")
    assert model.dispersion_ == 1
    assert_same_fit(model, fit(data, y=y))


def test_estimated_dispersion_absorbs_the_scale_of_the_weights(data):
    weights = 1.0 + np.arange(600) % 3
    small, large = (
        fit(data, sample_weight=k * weights, dispersion="estimate") for k in (1, 50)
    )
    assert_same_fit(small, large)
    assert large.dispersion_ == pytest.approx(50 * small.dispersion_)
    assert_same_fit(
        small, fit(data, sample_weight=weights, dispersion=small.dispersion_)
    )


def test_estimated_dispersion_in_pairs_is_accurate_or_warns():
    def pairs(rho):
        return make_fractional_mixed(
            8000, 1, n_levels=4000, coef=1.0, rho=rho, random_state=0
        )

    assert fit(pairs(0.3), dispersion="estimate").coef_[0] == pytest.approx(1, rel=0.05)
    with (
        pytest.warns(ApproximationWarning),
        pytest.warns(SmallGroupsWarning, match="say too little"),
    ):
        fit(pairs(0.9), dispersion="estimate")
    exact = fit(pairs(0.9), dispersion="estimate", n_quadrature=11)
    assert exact.random_covariance_["group"].item() ** 0.5 == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(
    "params",
    [
        {"alpha": -1},
        {"alpha": "big"},
        {"bounds": (1, 0)},
        {"bounds": "range"},
        {"cluster_by": "nobody"},
        {"covariance": "sparse"},
        {"dispersion": 0},
        {"dispersion": "auto"},
        {"fit_intercept": "yes"},
        {"groups": "nobody"},
        {"groups": 2.5},
        {"groups": np.arange(600)},
        {"handle_unknown": "ignore"},
        {"max_iter": 0},
        {"random_slopes": [7]},
        {"random_slopes": ["nothing"]},
        {"random_slopes": [0, 0]},
        {"random_slopes": {"nobody": [0]}},
        {"tol": 0},
    ],
    ids=lambda params: f"{params}"[:30],
)
def test_a_bad_parameter_is_named(data, params):
    with pytest.raises(ValueError, match=next(iter(params))):
        FractionalLogitMixedRegressor(**params).fit(data.X, data.y, data.groups)
