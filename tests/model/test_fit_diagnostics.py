"""Data of extreme scale, and what a fit says of a model that the data cannot bear."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot import JackknifeInference, exceptions
from skglmmboot.datasets import make_fractional_mixed
from tests.helpers import Refitted, assert_same_fit, bootstrap, fit, frame, quiet


@quiet
@pytest.mark.parametrize("value", [1e4, 1e7, -1e7, 1e13, 1e100])
@pytest.mark.parametrize(
    "params", [{}, {"random_slopes": [0]}, {"dispersion": "estimate"}], ids=str
)
def test_a_far_row_that_is_fitted_exactly_changes_nothing(data, value, params):
    X, y = data.X.copy(), data.y.copy()
    X[0, 0], y[0] = value, value > 0
    expected = fit(data, X[1:], y[1:], data.groups[1:], **params)
    assert_same_fit(fit(data, X, y, **params), expected, rtol=2e-4)


def test_a_far_row_in_two_columns_does_not_alias_them(data):
    X, y = data.X.copy(), data.y.copy()
    X[0, :2], y[0] = [1e10, -1e10], 1.0
    assert_same_fit(fit(data, X, y), fit(data, X[1:], y[1:], data.groups[1:]), 1e-5)


def test_a_heavy_tailed_predictor_is_not_separation():
    rng = np.random.RandomState(0)
    x = np.exp(6 * rng.normal(size=800))
    y = rng.binomial(8, expit(0.9 * x - 1)) / 8
    near = x < 100
    peer = sm.GLM(y[near], sm.add_constant(x[near]), sm.families.Binomial()).fit()
    model = Model([]).fit(x[:, None], y)
    assert_allclose(
        [model.params_, model.standard_errors_], [peer.params, peer.bse], rtol=1e-5
    )


@quiet
@pytest.mark.parametrize(
    "inference",
    [bootstrap(None, 20), bootstrap(Refitted(), 20), JackknifeInference(Model())],
)
def test_inference_is_not_misled_by_a_far_row(data, inference):
    X, y = data.X.copy(), data.y.copy()
    X[0, 0], y[0] = 1e9, 1.0
    expected = inference.fit(X[1:], y[1:], data.groups[1:]).conf_int_
    assert_allclose(inference.fit(X, y, data.groups).conf_int_, expected, atol=1e-4)


def test_true_separation_beside_a_far_row_is_still_found(data):
    X, y = np.c_[data.X, np.arange(600) % 20 == 1], data.y.copy()
    X[0, 0], y[0], y[1::20] = 1e7, 1.0, 1.0
    with pytest.warns(exceptions.SeparationWarning, match="in 'x3':"):
        fit(data, X, y)


@pytest.mark.parametrize("groups", [None, []])
@pytest.mark.parametrize("scale", [1e-10, 1e-12, 1e-30])
def test_tiny_proportions_have_a_dispersion_on_their_own_scale(data, scale, groups):
    tiny, small = (
        Model(groups, dispersion="estimate").fit(data.X, s * data.y, data.groups)
        for s in (scale, 1e-6)
    )
    assert tiny.dispersion_ / scale == pytest.approx(small.dispersion_ / 1e-6, rel=1e-4)
    assert_allclose(tiny.standard_errors_, small.standard_errors_, rtol=1e-4)


def test_a_tiny_spread_has_a_dispersion_on_its_own_scale(data):
    tiny, small = (
        fit(data, y=0.3 + s * data.y, dispersion="estimate") for s in (1e-6, 1e-3)
    )
    assert_allclose(tiny.standard_errors_ * 1e3, small.standard_errors_, rtol=2e-3)


def test_a_slope_that_is_a_combination_of_others_gets_variance_zero(data):
    X = np.eye(3)[np.arange(600) % 3]
    with pytest.warns(exceptions.CovarianceWarning, match="slopes of 'x2' on 'group'"):
        model = fit(
            data, X, sample_weight=1.5, random_slopes=[0, 1, 2], fit_intercept=False
        )
    reduced = fit(data, X, sample_weight=1.5, random_slopes=[0, 1], fit_intercept=False)
    assert_same_fit(model, reduced, rtol=1e-4)
    expected = np.pad(reduced.random_covariance_["group"], (0, 1))
    assert_allclose(model.random_covariance_["group"], expected, atol=1e-4)


@quiet
def test_other_unidentified_covariances_warn(data):
    treated = np.c_[data.groups % 2]
    with pytest.warns(exceptions.CovarianceWarning, match="slopes vary too little"):
        fit(data, treated, random_slopes=[0])
    with pytest.warns(exceptions.CovarianceWarning, match="divide the rows alike"):
        fit(data, groups=np.c_[data.groups, -data.groups])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rho", [0.3, 0.6, 0.85])
@pytest.mark.parametrize("size", [6, 10, 16, 40])
def test_a_shrunken_sd_warns_when_estimating_would_raise_it_by_a_third(size, rho, seed):
    data = make_fractional_mixed(60 * size, 2, n_levels=60, rho=rho, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fixed, free = fit(data), fit(data, dispersion="estimate")
    sd, free_sd = (m.random_covariance_["group"].item() ** 0.5 for m in (fixed, free))
    if not 1.3 * sd < free_sd < 1.37 * sd:
        assert ("DispersionWarning" in dict(fixed.diagnostics_)) == (
            free_sd > 4 / 3 * sd
        )


def test_a_column_that_only_a_combination_names_warns_if_it_matters(data):
    X = pd.DataFrame({"cond": np.arange(600) % 2, "g": data.groups})
    model = Model(["g", ("g", "cond")], dispersion="estimate")
    model.fit(X, data.y)
    with pytest.warns(exceptions.LabelWarning, match="'cond' is named only inside"):
        model.fit(X, data.y ** (1 + 3 * X["cond"]))


def test_messages_do_not_change_from_fold_to_fold():
    messages = set()
    for seed in range(4):
        data = make_fractional_mixed(
            300 + seed, 1, n_levels=50, rho=0.2, random_sd=0.5, random_state=seed
        )
        with pytest.warns(exceptions.SkglmmbootWarning):
            rows = np.arange(len(data.y))
            for model in (fit(data), fit(data, groups=rows), fit(data, max_iter=1)):
                messages.update(dict(model.diagnostics_).items())
    assert len(dict(messages)) == 3
    assert not any(character.isdigit() for _, text in messages for character in text)


@quiet
def test_advice_on_convergence_fits_the_cause(data, monkeypatch):
    assert (
        "Raise max_iter"
        in dict(fit(data, max_iter=1).diagnostics_)["ConvergenceWarning"]
    )
    monkeypatch.setattr("skglmmboot._solver.search.newton._MAX_ROOT", 1e-3)
    monkeypatch.setattr("skglmmboot._solver.search.newton._STEPS_PER_HESSIAN", 1)
    assert "max_iter" not in dict(fit(data).diagnostics_)["ConvergenceWarning"]


def test_counts_are_advised_as_counts(data):
    counts = np.rint(12 * data.y)
    for y in (counts, np.c_[counts, 12 - counts]):
        with pytest.raises(ValueError, match="trials as sample_weight") as error:
            fit(data, y=y)
        assert "100" not in str(error.value)


def test_a_list_of_factors_is_told_how_to_pass_them(data):
    with pytest.raises(ValueError, match=r"column per factor.*np\.column_stack"):
        fit(data, groups=[data.groups, data.groups % 5])


def test_likelihoods_compare_at_one_dispersion(data):
    larger = fit(data, dispersion="estimate")
    smaller = fit(data, frame(data)[["x2", "x3"]], dispersion=larger.dispersion_)
    wald = (larger.coef_[0] / larger.standard_errors_[1]) ** 2
    assert 2 * (larger.log_likelihood_ - smaller.log_likelihood_) == pytest.approx(
        wald, rel=0.15
    )
