"""Intervals, p-values and diagnostics."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from scipy.stats import binomtest, chi2, pearsonr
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


@quiet
def test_an_sds_interval_is_the_chi_squared_one_when_levels_are_measured_exactly():
    effects = np.array([-1.3, -0.9, -0.6, -0.3, -0.1, 0.1, 0.4, 0.7, 0.9, 1.1])
    groups = np.repeat(np.arange(10), 2)
    boot = bootstrap().fit(np.empty((20, 0)), expit(effects[groups]), groups, 1e6)
    ends = np.sqrt(effects.var() * 10 / chi2.ppf([0.975, 0.025], 9))
    table = boot.random_effects_summary()
    assert_allclose(table[["lower", "upper"]].iloc[0], ends, rtol=1e-3)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("resample_by", ["entropy", "group1"])
def test_sds_are_covered_whatever_is_resampled_and_assumed(resample_by):
    covered = []
    for seed in range(60):
        data = make_fractional_mixed(320, 1, n_levels=(20, 10), random_state=seed)
        boot = bootstrap(None, 1, resample_by=resample_by)
        table = boot.fit(data.X, data.y, data.groups).random_effects_summary()
        assert table.eval("lower <= estimate <= upper").all()
        covered.append(table.eval("lower < 1 < upper"))
    for count in np.sum(covered, axis=0):
        assert binomtest(count, 60, 0.95).pvalue > 0.01


def test_a_correlations_interval_is_near_fishers_when_levels_are_measured_exactly():
    rng = np.random.RandomState(0)
    effects = rng.multivariate_normal([0, 0], [[1, 0.25], [0.25, 0.25]], 200)
    groups, x = np.repeat(np.arange(200), 3), np.tile([-1.0, 0, 1], 200)
    y = expit(effects[groups, 0] + effects[groups, 1] * x + rng.normal(0, 1e-3, 600))
    boot = bootstrap(FractionalLogitMixedRegressor(random_slopes=[0]), 199)
    table = boot.fit(x[:, None], y, groups, 5e6).random_effects_summary()
    expected = pearsonr(*effects.T).confidence_interval()
    assert_allclose(table[["lower", "upper"]].iloc[2], expected, atol=0.025)


def check_message(boot):
    return " ".join(text for _, text in boot.diagnostics_ if text.startswith("Beside"))


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("crossed", [True, False])
@pytest.mark.parametrize("estimator", [None, Ridge()], ids=["ours", "ridge"])
def test_a_nearly_constant_term_of_an_unresampled_factor_warns(crossed, estimator):
    data = make_fractional_mixed(
        800,
        2,
        n_levels=(100, 14) if not crossed else (40, 14),
        crossed=crossed,
        rho=0.9,
        random_state=0,
    )
    data.X[:, 1] = np.sin(data.groups[:, 1]) + 0.02 * data.X[:, 1]
    # Another estimator is checked only where its refits are few beside the resamples.
    n_resamples = 199 if estimator is None else 6400 if crossed else 350
    boot = bootstrap(estimator, n_resamples).fit(data.X, data.y, data.groups)
    assert "too narrow for 'intercept', 'x1'" in check_message(boot)
    assert "resample_by='group1'" in check_message(boot)


@quiet
def test_resampling_the_rows_of_repeated_measures_warns():
    rng = np.random.RandomState(0)
    person, post = np.divmod(np.arange(60), 2)
    mean = expit(0.4 * post + rng.normal(size=30)[person] + rng.normal(0, 0.8, 60))
    groups = pd.DataFrame({"person": person, "row": range(60)})
    boot = bootstrap(n_resamples=399)
    boot.fit(post[:, None], rng.binomial(40, mean) / 40, groups, 40)
    assert "too wide for 'x0'" in check_message(boot)


@quiet
@pytest.mark.parametrize("resample_by", ["group1", "each"])
def test_replicates_inflated_by_repeated_answers_warn(resample_by):
    data = make_fractional_mixed(
        600, 1, n_levels=(30, 20), coef=2.0, rho=1.0, random_state=1
    )
    boot = bootstrap(n_resamples=199, resample_by=resample_by)
    assert "'x0'" in check_message(boot.fit(data.X, data.y, data.groups))


@pytest.mark.slow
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


@quiet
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


@quiet
@pytest.mark.parametrize("crossed", [True, False])
def test_a_term_of_an_unresampled_factor_warns(crossed):
    X, y, groups = two_factors(crossed)
    with pytest.warns(
        exceptions.UnresampledFactorWarning, match="narrow for 'intercept'"
    ):
        bootstrap(n_resamples=39).fit(X, y, groups)

    X["other"] = expit(groups["coarse"] / 10)
    match = r"of 'other' may.*resample_by='coarse'"
    for model in (FractionalLogitMixedRegressor(), Ridge()):
        boot = bootstrap(model, 39).fit(X, y, groups)
        assert re.search(
            match, dict(boot.diagnostics_[::-1])["UnresampledFactorWarning"]
        )
    for by in ("coarse", "each", ["fine", "coarse"]):
        boot = bootstrap(n_resamples=39, resample_by=by).fit(X, y, groups)
        assert "'other' may" not in str(boot.diagnostics_)


@quiet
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
