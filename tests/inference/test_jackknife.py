"""The jackknife against clones, and against its definition in dense matrices."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot import IntervalDisplay, JackknifeInference, exceptions
from skglmmboot._inference.jackknife import linearised, procedure
from skglmmboot.datasets import make_fractional_mixed
from skglmmboot.effects import effect_curve
from tests.helpers import Refitted, quiet, school_design


@pytest.fixture(params=["refitted", "linearised"])
def path(request, monkeypatch):
    if request.param == "linearised":
        monkeypatch.setattr(procedure, "MOST_REFITS", 0)
    return request.param


def shifts_by_clones(model, X, y, groups, name, **rows):
    def fit(kept):
        given = {key: values[kept] for key, values in rows.items()}
        return clone(model).fit(X[kept], y[kept], groups[kept], **given).params_

    labels, whole = groups[name].to_numpy(), fit(np.ones(len(y), dtype=bool))
    return np.array([fit(labels != level) for level in np.unique(labels)]) - whole


def dense_expectations(model, X, groups, name, inside, weights, offset):
    """Return each term's model variance over tr S, and its degrees of freedom."""
    mean = model.predict(X, groups, offset)
    noise = np.diag(model.dispersion_ / (weights * mean * (1 - mean)))
    fixed, parts = np.c_[np.ones(len(X)), X], {}
    for factor, covariance in model.random_covariance_.items():
        z, labels = fixed[:, : len(covariance)], groups[factor].to_numpy()
        parts[factor] = (z @ covariance @ z.T) * (labels == labels[:, None])
    V = noise + sum(parts.values())

    def estimator(kept):
        weighted, result = np.linalg.solve(V[kept][:, kept], fixed[kept]), 0 * fixed
        result[kept] = weighted @ np.linalg.inv(fixed[kept].T @ weighted)
        return result.T

    labels, whole = groups[name].to_numpy(), estimator(np.ones(len(X), dtype=bool))
    maps = np.array([estimator(labels != k) - whole for k in np.unique(labels)])
    S = np.einsum("gjn,hjn->jgh", maps @ V, maps)
    trace = np.einsum("jgg->j", S)
    share = np.diag(whole @ (noise + sum(parts[f] for f in inside)) @ whole.T)
    return share / trace, trace**2 / (S * S).sum(axis=(1, 2))


@quiet
@pytest.mark.parametrize(
    ("inside", "others", "params", "rtol"),
    [
        (["school"], [], {"dispersion": "estimate"}, 1e-4),
        (["school", "class"], [], {"random_slopes": {"school": [0]}}, 1e-4),
        # The degrees of freedom leave out how shifts covary through a crossed factor.
        (["school"], ["item"], {"random_slopes": [0]}, 0.04),
    ],
)
def test_the_definition(inside, others, params, rtol):
    X, y, groups, weights, offset = school_design(n_rows=300)
    X, groups = np.c_[X, groups["school"] < 3], groups[inside + others]
    jack = JackknifeInference(Model(**params), leave_out="school")
    jack.fit(X, y, groups, weights, offset)
    rows = {"sample_weight": weights, "offset": offset}
    shifts = shifts_by_clones(jack.estimator, X, y, groups, "school", **rows)
    ratio, dof = dense_expectations(
        jack.estimator_, X, groups, "school", inside, weights, offset
    )
    errors = np.sqrt((shifts**2).sum(axis=0) * ratio)
    assert_allclose(jack.standard_errors_, errors, rtol=1e-4)
    assert_allclose(jack.degrees_of_freedom_, dof, rtol=rtol)
    assert_allclose(jack.influence().loc["school"], shifts / errors, atol=1e-4)
    own = stats.t(jack.degrees_of_freedom_, jack.params_, jack.standard_errors_)
    assert_allclose(jack.conf_int(0.8).T, own.interval(0.8))
    assert_allclose(jack.pvalues_, 2 * np.minimum(own.cdf(0), own.sf(0)), atol=1e-12)


@quiet
@pytest.mark.parametrize("rho", [0.5, 1.0])
@pytest.mark.parametrize(
    ("shape", "params"),
    [
        ({"n_levels": 150, "balanced": False}, {"alpha": 0.01}),
        ({"n_levels": (120, 40), "crossed": False}, {}),
        ({"n_levels": (60, 40), "slope_sd": 0.6}, {"random_slopes": {0: [0]}}),
    ],
)
def test_linearising_gives_what_refits_give(shape, params, rho, monkeypatch):
    data = make_fractional_mixed(1500, 2, rho=rho, random_state=0, **shape)
    jack = JackknifeInference(Model(dispersion="estimate", **params))
    refitted = clone(jack).fit(data.X, data.y, data.groups)
    monkeypatch.setattr(procedure, "MOST_REFITS", 0)
    monkeypatch.setattr(linearised, "_MOST_KEPT_LEVELS", 0)
    jack.fit(data.X, data.y, data.groups)
    assert "linearised" in jack.report() and "refitted" in refitted.report()
    # Linearising holds a crossed factor's covariance, on which binary slopes depend.
    rtol = 0.08 if "slope_sd" in shape and rho == 1 else 0.05
    assert_allclose(jack.standard_errors_, refitted.standard_errors_, rtol=rtol)
    assert_allclose(np.diff(jack.conf_int_), np.diff(refitted.conf_int_), rtol=rtol)
    assert_allclose(jack.influence(), refitted.influence(), atol=2 * rtol)
    sds = (
        j.random_effects_summary().filter(like="sd", axis=0) for j in (jack, refitted)
    )
    assert_allclose(*sds, atol=0.06)


def test_degrees_of_freedom_do_not_jump_when_levels_become_too_many_to_keep(
    monkeypatch,
):
    """One level alone has large x, which costs the spline's last term its freedom."""
    rng = np.random.RandomState(0)
    g = np.repeat(np.arange(520), 3)
    x = np.where(g == 0, rng.uniform(3, 6, len(g)), rng.uniform(0, 3.2, len(g)))
    mean = 1 / (1 + np.exp(1 - 0.3 * x - 0.3 * rng.normal(size=520)[g]))
    rows = pd.DataFrame({"g": g, "x": x, "y": rng.beta(30 * mean, 30 * (1 - mean))})
    model = Model(formula="y ~ bs(x, knots=c(1.5, 3)) + (1 | g)", dispersion="estimate")

    def degrees_of_freedom():
        jackknife = JackknifeInference(model).fit(rows)
        return [*jackknife.degrees_of_freedom_, *jackknife.joint_test().df_denominator]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        partly_kept = degrees_of_freedom()
        monkeypatch.setattr(linearised, "_MOST_KEPT_LEVELS", 600)
        assert_allclose(partly_kept, degrees_of_freedom(), rtol=0.15)


def test_without_groups_it_is_near_hc2():
    data = make_fractional_mixed(3000, 3, random_state=0)
    jack = JackknifeInference(Model([])).fit(data.X, data.y)
    peer = sm.GLM(data.y, sm.add_constant(data.X), sm.families.Binomial())
    assert_allclose(jack.standard_errors_, peer.fit(cov_type="HC0").bse, rtol=0.004)
    assert jack.left_out_ == ["rows"] and jack.influence().shape == (3000, 4)


def test_another_estimator_gets_the_plain_jackknife(data):
    jack = JackknifeInference(LinearRegression()).fit(data.X, data.y, data.groups)
    X = sm.add_constant(data.X)
    fits = [sm.OLS(data.y[k], X[k]).fit().params for k in data.groups != np.c_[:24]]
    errors = np.sqrt(((fits - jack.params_) ** 2).sum(axis=0) * 23 / 24)
    assert_allclose(jack.standard_errors_, errors)
    assert_array_equal(jack.degrees_of_freedom_, 23)


def test_another_estimator_counts_crossed_cells_once():
    data = make_fractional_mixed(1200, 2, n_levels=(40, 30), random_state=0)
    jack = JackknifeInference(LinearRegression()).fit(data.X, data.y, data.groups)
    peer = sm.OLS(data.y, sm.add_constant(data.X))
    two_way = peer.fit(cov_type="cluster", cov_kwds={"groups": data.groups})
    assert_allclose(jack.standard_errors_, two_way.bse, rtol=0.15)


@quiet
def test_outermost_factors_are_left_out_and_nested_ones_add_nothing():
    X, y, groups, _, _ = school_design()
    groups = groups[["class", "school", "item", "cell"]]
    auto = JackknifeInference().fit(X, y, groups)
    listed = JackknifeInference(leave_out=["item", "class", "school"]).fit(X, y, groups)
    assert auto.left_out_ == ["school", "item"]
    assert_allclose(listed.conf_int_, auto.conf_int_)
    assert listed.influence().groupby("factor").size().tolist() == [36, 9, 12]


def test_leaving_out_too_little_warns():
    data = make_fractional_mixed(600, 1, n_levels=(30, 20), random_state=0)
    X = np.c_[data.X, data.groups[:, 1] % 2]
    match = "of 'intercept', 'x1' leave out the sampling of 'group1'"
    with pytest.warns(exceptions.UnresampledFactorWarning, match=match):
        JackknifeInference(leave_out="group0").fit(X, data.y, data.groups)


@pytest.mark.parametrize("estimator", [None, Model(alpha=0.1), LinearRegression()])
@pytest.mark.parametrize("n_levels", [24, (24, 10)])
@pytest.mark.parametrize("coding", [1.0, 0.0], ids=["treated", "reference"])
def test_a_term_that_rests_on_one_level_has_no_interval(
    estimator, n_levels, coding, path
):
    data = make_fractional_mixed(600, 1, n_levels=n_levels, rho=0.9, random_state=0)
    is_alone = data.groups.reshape(600, -1)[:, 0] == 3
    X = np.c_[data.X, is_alone == coding]
    with pytest.warns(exceptions.LostTermWarning, match="'x1': without level 3 "):
        jack = JackknifeInference(estimator).fit(X, data.y, data.groups)
    # Without a penalty, losing the reference takes the intercept's meaning too.
    assert np.isnan(jack.conf_int_[2]).all() and np.isnan(jack.pvalues_[2])
    assert np.isfinite(jack.conf_int_[1]).all()
    if estimator is None:
        assert np.isnan(jack.standard_errors_[0]) == (not coding)
        with pytest.warns(exceptions.LostTermWarning, match="No interval for 'x1'"):
            lower = jack.marginal_effects(X, data.groups)["lower"]
        assert lower.isna().tolist() == [False, True]


@quiet
def test_aliased_and_separated_terms_have_no_interval(data, path):
    flag = np.arange(600) % 10 == 0
    X = np.c_[data.X, data.X[:, 0], flag]
    jack = JackknifeInference().fit(X, np.where(flag, 1.0, data.y), data.groups)
    reduced = JackknifeInference().fit(data.X[~flag], data.y[~flag], data.groups[~flag])
    assert np.isnan(jack.conf_int_[4:]).all()
    assert_allclose(jack.conf_int_[:4], reduced.conf_int_, atol=0.01)
    assert np.isfinite(jack.marginal_effects(X, data.groups)[:3]).all(axis=None)


@quiet
@given(st.integers(0, 10**6), st.sampled_from([5, (6, 4), (3, 2), (9, 4, 3)]))
def test_order_labels_and_units_change_nothing(seed, n_levels):
    data = make_fractional_mixed(90, 2, n_levels=n_levels, rho=0.5, random_state=seed)
    order = np.random.RandomState(seed).permutation(90)
    first = JackknifeInference().fit(data.X, data.y, data.groups)
    second = JackknifeInference().fit(
        data.X[order] * [1e5, 1] + [0, 2000], data.y[order], -data.groups[order]
    )
    assert_allclose(second.pvalues_[1:], first.pvalues_[1:], atol=2e-3)


def test_subclasses_pipelines_and_workers_give_the_same_intervals(data):
    def fit(estimator, X=data.X, **options):
        return JackknifeInference(estimator, **options).fit(X, data.y, data.groups)

    model = Model(dispersion="estimate")
    assert_array_equal(fit(model, n_jobs=2).conf_int_, fit(None).conf_int_)
    subclass = fit(Refitted(dispersion="estimate"))
    assert_allclose(subclass.conf_int_, fit(model).conf_int_, atol=1e-5)
    scaled = fit(make_pipeline(StandardScaler(), model), 3 * data.X)
    assert_allclose(scaled.pvalues_[1:], fit(model).pvalues_[1:], atol=1e-6)
    effects = (
        j.marginal_effects(k * data.X) * [k, k, k, 1]
        for j, k in ((scaled, 3), (fit(model), 1))
    )
    assert_allclose(*effects, atol=1e-5)


def test_a_marginal_effect_has_the_jackknife_error_of_its_refits(data):
    def effect(kept):
        model = Model(dispersion="estimate")
        model.fit(data.X[kept], data.y[kept], data.groups[kept])
        return model.marginal_effects(data.X, kind="marginal")["estimate"].to_numpy()

    jack = JackknifeInference().fit(data.X, data.y, data.groups)
    table = jack.marginal_effects(data.X, kind="marginal")
    shifts = [effect(k) for k in data.groups != np.c_[:24]] - table["estimate"].values
    margin = stats.t.ppf(0.975, 23) * np.sqrt((shifts**2).sum(axis=0) * 23 / 24)
    assert_allclose(table["upper"] - table["estimate"], margin, rtol=0.03)
    assert_allclose(table["estimate"] - table["lower"], margin, rtol=0.03)


def test_a_band_is_the_interval_of_the_intercept_at_that_row(data):
    jack = JackknifeInference().fit(data.X, data.y, data.groups)
    moved = JackknifeInference().fit(data.X - data.X[0], data.y, data.groups)
    band = jack.predict_interval(data.X[:1], kind="fixed")
    assert_allclose(band, expit(moved.conf_int_[:1]), atol=1e-5)
    band = jack.predict_interval(data.X, data.groups)
    assert np.mean((band[:, 0] < data.mean) & (data.mean < band[:, 1])) > 0.85


def test_it_has_the_bootstraps_readings(data):
    X = pd.DataFrame(data.X, columns=list("abc"))
    jack = JackknifeInference().fit(X, data.y, data.groups)
    assert_allclose(jack.summary()[["lower", "upper"]], jack.conf_int_)
    ratios = jack.proportion_ratios()[["lower", "upper"]]
    assert_allclose(ratios, np.exp(jack.conf_int_[1:]))
    curve = effect_curve(jack, X, "a")
    assert (curve["lower"] < curve["estimate"]).all()
    assert (curve["estimate"] < curve["upper"]).all()
    assert "each of the 24 levels of group" in jack.report()
    legend = IntervalDisplay.from_estimator(jack).ax_.get_legend()
    assert [text.get_text() for text in legend.texts] == ["base model", "jackknife"]


@pytest.mark.slow
@quiet
def test_an_item_level_term_and_the_sds_are_covered():
    covered = []
    for seed in range(100):
        data = make_fractional_mixed(200, 1, n_levels=(20, 10), random_state=seed)
        X = np.c_[data.X, data.groups[:, 1] % 2]
        jack = JackknifeInference().fit(X, data.y, data.groups)
        ends = np.r_[jack.conf_int_, jack.random_effects_summary()[["lower", "upper"]]]
        truth = [*data.params, 0.0, 1.0, 1.0]
        covered.append((ends[:, 0] < truth) & (truth < ends[:, 1]))
    for count in np.sum(covered, axis=0):
        assert stats.binomtest(count, 100, 0.95).pvalue > 0.005


@pytest.mark.parametrize(
    "params",
    [
        {"leave_out": "nobody"},
        {"leave_out": []},
        {"confidence_level": 1},
        {"n_jobs": 0},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(data, params):
    with pytest.raises(ValueError, match=next(iter(params))):
        JackknifeInference(**params).fit(data.X, data.y, data.groups)
