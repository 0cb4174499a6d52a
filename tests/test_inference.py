"""Intervals, p-values and diagnostics."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from scipy.stats import binomtest
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.tree import DecisionTreeRegressor

from skglmmboot import FractionalLogitMixedRegressor, exceptions
from skglmmboot._inference.bootstrap.intervals import quantiles
from skglmmboot.datasets import make_fractional_mixed
from tests.helpers import bootstrap, fit, quiet, school_design


@pytest.mark.parametrize("studentize", ["model", "robust"])
def test_interval_and_p_value_by_hand(data, studentize):
    boot = bootstrap(n_resamples=199, studentize=studentize).fit(
        data.X, data.y, data.groups
    )
    model = fit(data)
    errors = (
        model.standard_errors_
        if studentize == "model"
        else model.robust_standard_errors_
    )
    assert_array_equal(boot.params_, model.params_)
    assert_array_equal(boot.standard_errors_, errors)
    t = np.sort(
        (boot.bootstrap_params_ - model.params_) / boot.bootstrap_standard_errors_, 0
    )
    # With 199 draws the 2.5% and 97.5% quantiles are the 5th and the 195th.
    assert_allclose(boot.conf_int_.T, model.params_ - t[[194, 4]] * errors)
    observed = model.params_ / errors
    smaller = np.minimum((t <= observed).sum(0), (t >= observed).sum(0))
    assert_allclose(boot.pvalues_, np.minimum(1, 2 * (smaller + 1) / 200))
    assert_array_equal(boot.n_valid_, 199)


@pytest.mark.parametrize("method", ["studentized", "percentile", "basic"])
def test_intervals_and_p_values_agree(data, method):
    boot = bootstrap(n_resamples=199, method=method).fit(data.X, data.y, data.groups)
    for alpha in np.arange(1, 100) / 100:
        lower, upper = boot.conf_int(1 - alpha).T
        assert_array_equal((lower > 0) | (upper < 0), boot.pvalues_ <= alpha + 1e-12)


def test_percentile_and_basic_by_hand(data):
    boot = bootstrap(method="percentile", confidence_level=0.87).fit(
        data.X, data.y, data.groups
    )
    ends = np.quantile(boot.bootstrap_params_, [0.065, 0.935], axis=0, method="weibull")
    assert_allclose(boot.conf_int_, ends.T)
    boot.set_params(method="basic").fit(data.X, data.y, data.groups)
    assert_allclose(boot.conf_int_, (2 * boot.params_ - ends[::-1]).T)


@given(
    st.lists(st.floats(-1e3, 1e3) | st.just(np.nan), min_size=1, max_size=60),
    st.floats(0.01, 0.999),
)
def test_quantiles_are_numpys_weibull(values, level):
    draws = np.array([0.5, *values])[:, None]
    ends = np.nanquantile(draws, [0.5 - level / 2, 0.5 + level / 2], method="weibull")
    assert_allclose(quantiles(draws, level)[0], ends, atol=1e-9)


@quiet
@pytest.mark.parametrize("studentize", ["model", "robust"])
def test_each_is_the_envelope_of_one_bootstrap_per_factor(studentize):
    X, y, groups, weights, _ = school_design()
    each, *singles = (
        bootstrap(n_resamples=39, resample_by=by, studentize=studentize).fit(
            X, y, groups[["class", "item"]], weights
        )
        for by in ("each", "class", "item")
    )
    intervals = np.array([single.conf_int_ for single in singles])
    assert_allclose(each.conf_int_[:, 0], intervals[:, :, 0].min(axis=0))
    assert_allclose(each.conf_int_[:, 1], intervals[:, :, 1].max(axis=0))
    assert_allclose(
        each.pvalues_, np.max([single.pvalues_ for single in singles], axis=0)
    )
    assert_array_equal(each.get_resample(7)[0], singles[1].get_resample(3)[0])


def test_summary(data):
    boot = bootstrap().fit(data.X, data.y, data.groups)
    table, base = boot.summary(), boot.estimator_.summary()
    assert_allclose(table[["lower", "upper"]], boot.conf_int_)
    assert_allclose(table["exp_estimate"], np.exp(boot.params_))
    assert_allclose(table["base_p_value"], base["p_value"])
    widths = np.diff(boot.conf_int_)[:, 0] / (base["upper"] - base["lower"])
    assert_allclose(table["width_ratio"], widths)


def test_random_effect_intervals_are_percentiles():
    X, y, groups, weights, _ = school_design()
    model = FractionalLogitMixedRegressor(random_slopes=[0], dispersion="estimate")
    boot = bootstrap(model, 39).fit(X, y, groups["class"], weights)
    draws = boot.bootstrap_random_covariance_["class"]
    correlations = draws[:, 0, 1] / np.sqrt(draws[:, 0, 0] * draws[:, 1, 1])
    table = boot.random_effects_summary().loc["class"]
    for name, values in (
        ("sd(x0)", draws[:, 1, 1] ** 0.5),
        ("corr(intercept, x0)", correlations),
    ):
        assert_allclose(
            table.loc[name, ["lower", "upper"]], [values.min(), values.max()]
        )


@quiet
def test_estimating_the_dispersion_restores_coverage():
    covered = {1.0: 0, "estimate": 0}
    for seed in range(100):
        data = make_fractional_mixed(
            500, 1, n_levels=100, coef=1.0, rho=0.3, random_state=seed
        )
        for dispersion in covered:
            boot = bootstrap(
                FractionalLogitMixedRegressor(dispersion=dispersion), 199, seed
            )
            lower, upper = boot.fit(data.X, data.y, data.groups).conf_int_[1]
            covered[dispersion] += int(lower < 1 < upper)
    assert binomtest(covered["estimate"], 100, 0.95).pvalue > 0.01
    assert covered[1.0] < 40


def test_dispersion_warning_names_the_terms_that_would_move():
    data = make_fractional_mixed(
        1000, 2, n_levels=200, coef=[1, 0], rho=0.6, random_state=1
    )
    with pytest.warns(
        exceptions.DispersionWarning, match=r"move 'x0' by.*\"estimate\""
    ):
        bootstrap().fit(data.X, data.y, data.groups)


def two_factors(crossed):
    data = make_fractional_mixed(
        1500, 2, n_levels=(60, 20), crossed=crossed, rho=0.9, random_state=0
    )
    X = pd.DataFrame(data.X, columns=["trial", "other"])
    return X, data.y, pd.DataFrame(data.groups, columns=["fine", "coarse"])


@pytest.mark.parametrize("crossed", [True, False])
def test_a_term_of_an_unresampled_factor_warns(crossed):
    X, y, groups = two_factors(crossed)
    noted = bootstrap(n_resamples=39).fit(X, y, groups)
    assert [category for category, _ in noted.diagnostics_] == ["Note"]
    assert "intercept's interval leaves out the sampling of 'coarse'" in noted.report()

    X["other"] = expit(groups["coarse"] / 10)
    match = r"of 'other' may.*resample_by='coarse'"
    for model in (FractionalLogitMixedRegressor(), Ridge()):
        with pytest.warns(exceptions.UnresampledFactorWarning, match=match):
            bootstrap(model, 39).fit(X, y, groups)
    for by in ("coarse", "each", ["fine", "coarse"]):
        bootstrap(n_resamples=39, resample_by=by).fit(X, y, groups)


def test_a_slope_on_an_unresampled_factor_warns():
    X, y, groups = two_factors(crossed=True)
    model = FractionalLogitMixedRegressor(random_slopes={"coarse": ["trial"]})
    with pytest.warns(exceptions.UnresampledFactorWarning, match="of 'trial' may"):
        bootstrap(model, 39).fit(X, y, groups)


def test_few_levels_warn_until_the_errors_are_robust():
    data = make_fractional_mixed(500, 2, n_levels=10, rho=0.9, random_state=0)
    with pytest.warns(
        exceptions.FewLevelsWarning, match=r'10 levels.*studentize="robust"'
    ):
        boot = bootstrap().fit(data.X, data.y, data.groups)
    assert (
        clone(boot)
        .set_params(studentize="robust")
        .fit(data.X, data.y, data.groups)
        .diagnostics_
        == []
    )


@pytest.mark.parametrize(
    "params",
    [
        {"confidence_level": 95},
        {"estimator": DecisionTreeRegressor()},
        {"estimator": Ridge},
        {"method": "bca"},
        {"method": "studentized", "estimator": Ridge()},
        {"min_unique_levels": 0},
        {"n_jobs": 0},
        {"n_resamples": 0},
        {"narrowness_correction": "no"},
        {"random_state": "seed"},
        {"resample_by": "nobody"},
        {"resample_by": []},
        {"studentize": "robust", "estimator": Ridge()},
        {"studentize": "sandwich"},
        {"verbose": "loud"},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(data, params):
    with pytest.raises(ValueError, match=next(iter(params))):
        bootstrap(**params).fit(data.X, data.y, data.groups)
