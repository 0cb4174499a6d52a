"""Contrasts, joint tests and means, against re-parametrised fits and brute force."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import null_space
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from statsmodels.stats.multitest import multipletests

from skglmmboot import BootstrapInference, EffectCurveDisplay, JackknifeInference
from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot._inference.jackknife import hotelling
from skglmmboot._inference.jackknife.variance import Expectation
from skglmmboot.datasets import make_fractional_mixed
from tests.estimators.test_persistence import load
from tests.golden.cases import make_experiment
from tests.helpers import Refitted, bootstrap, quiet

pytestmark = quiet
INFERENCES = {
    "bootstrap": bootstrap(),
    "robust": bootstrap(studentize="robust", resample_by="each"),
    "subclass": bootstrap(Refitted(), 9, studentize="robust", resample_by="group1"),
    "basic": bootstrap(method="basic"),
    "another": bootstrap(LinearRegression()),
    "jackknife": JackknifeInference(),
    "plain jackknife": JackknifeInference(LinearRegression()),
}
PAIRS = ["cond[T.b]", "cond[T.c]", "cond[T.b] - cond[T.c]"]


@pytest.fixture(scope="module")
def table():
    return make_experiment()


@pytest.fixture(scope="module", params=["bootstrap", "jackknife"])
def fitted(request, table):
    model = Model(formula="y ~ cond * z + age + (1 | subject)", dispersion="estimate")
    inference = (
        bootstrap(model, 999)
        if request.param == "bootstrap"
        else JackknifeInference(model)
    )
    return inference.fit(table)


@pytest.mark.parametrize("name", INFERENCES)
def test_a_contrast_is_a_coefficient_of_the_reparametrised_model(name):
    data = make_fractional_mixed(400, 2, n_levels=(16, 10), rho=0.8, random_state=0)
    a, b = data.X.T + np.array([[2000], [0]])
    first, second = (
        clone(INFERENCES[name]).fit(X, data.y, data.groups)
        for X in (np.c_[a, b], np.c_[a, b + 2 * a])
    )
    table = first.contrast(["x0 - 2 * x1", "-3 * x1"])
    expected = np.c_[second.params_, second.conf_int_, second.pvalues_]
    assert_allclose(table.iloc[0], expected[1], atol=1e-5)
    assert_allclose(
        table.iloc[1], expected[2, [0, 2, 1, 3]] * [-3, -3, -3, 1], atol=1e-5
    )
    tests = (inference.joint_test(["x0", "x1"]) for inference in (first, second))
    assert_allclose(*tests, rtol=1e-3)


def test_the_ways_to_write_a_hypothesis(fitted):
    row = [0, 1, -0.5, 0, 0, 1, 0]
    weights = {"cond[T.b]": 1, "cond[T.c]": -0.5, "cond[T.b]:z": 1}
    texts = [
        "cond[T.b]+cond[T.b]:z-cond[T.c]/2",
        "cond[T.b] + `cond[T.b]:z` = 0.5 * (cond[T.c])",
    ]
    table = fitted.contrast([row, weights, *texts])
    assert_allclose(table, np.tile(fitted.contrast(np.array(row)), (4, 1)))
    assert table.index[0] == "cond[T.b] - 0.5 * cond[T.c] + cond[T.b]:z"
    assert list(fitted.contrast({"mine": weights}).index) == ["mine"]
    shifted = fitted.contrast(["z", "z = 1"])
    assert_allclose(shifted.iloc[0, :3] - 1, shifted.iloc[1, :3])
    for bad in (
        "z * age",
        "exp(z)",
        "dose",
        "z +",
        "1 / z",
        [1, 2],
        {"dose": 1},
        "z - z",
        [],
    ):
        with pytest.raises(ValueError, match=r"^hypotheses"):
            fitted.contrast(bad)


@pytest.mark.parametrize("text", ["_1", "2 * _0 = 1", "_0_1", "(_1)"])
def test_a_name_that_is_no_terms_is_refused(fitted, text):
    with pytest.raises(ValueError, match="not a linear combination"):
        fitted.contrast(text)


def test_adjustments(fitted):
    hypotheses = ["age", "cond[T.b]:z", "cond[T.c]:z", "cond[T.b]:z - cond[T.c]:z"]
    plain, holm, both = (
        fitted.contrast(hypotheses, a) for a in (None, "holm", "max-t")
    )
    assert_allclose(holm["p_value"], multipletests(plain["p_value"], method="holm")[1])
    assert_allclose(holm[["lower", "upper"]], plain[["lower", "upper"]])
    bonferroni = fitted.contrast(hypotheses, confidence_level=1 - 0.05 / 4)
    assert (bonferroni["lower"] < both["lower"]).all() and (
        both["lower"] < plain["lower"]
    ).all()
    assert ((both["p_value"] < 0.05) == (both["lower"] * both["upper"] > 0)).all()
    assert_allclose(
        fitted.contrast(["z", "z"], "max-t"), fitted.contrast(["z", "z"]), rtol=0.03
    )


def test_max_t_of_balanced_pairs_is_tukeys():
    data = make_fractional_mixed(3000, 1, n_levels=1000, random_state=0)
    X = np.eye(3)[np.arange(3000) % 3, 1:]
    jack = JackknifeInference().fit(X, data.y, data.groups)
    plain, both = (jack.contrast(["x0", "x1", "x0 - x1"], a) for a in (None, "max-t"))
    expected = (
        stats.studentized_range.ppf(0.95, 3, 999) / 2**0.5 / stats.t.ppf(0.975, 999)
    )
    ratio = both.eval("upper - lower") / plain.eval("upper - lower")
    assert_allclose(ratio, expected, rtol=0.005)


def test_joint_tests_have_a_row_per_term(fitted):
    table = fitted.joint_test()
    assert table["df"].to_dict() == {"cond": 2, "z": 1, "age": 1, "cond:z": 2}
    assert table.loc["age", "p_value"] == pytest.approx(fitted.pvalues_[4], abs=0.03)
    assert table.loc["age", "statistic"] == pytest.approx(
        (fitted.params_[4] / fitted.standard_errors_[4]) ** 2
    )
    assert_allclose(fitted.joint_test([PAIRS[:2], ["cond:z"]]), table.iloc[[0, 3]])
    assert fitted.joint_test(["cond", "cond:z"])["df"].item() == 4
    assert "Joint tests" in fitted.report() and "Shares of variance" in fitted.report()


def test_the_bootstraps_joint_test_by_brute_force(data):
    boot = bootstrap(n_resamples=39).fit(data.X, data.y, data.groups)

    def wald(model, centre):
        deviation = (model.params_ - centre)[[0, 3]]
        return deviation @ np.linalg.solve(model.cov_params_[::3, ::3], deviation)

    draws = [
        wald(Model().fit(data.X[rows], data.y[rows], labels), boot.params_)
        for rows, labels in map(boot.get_resample, range(39))
    ]
    observed = wald(boot.estimator_, 0)
    expected = [observed, 2, (1 + np.sum(draws >= observed)) / 40, np.nan]
    assert_allclose(boot.joint_test(["intercept", "x2"]).iloc[0], expected, rtol=1e-6)


def test_the_plain_jackknifes_joint_test_is_hotellings(data):
    jack = JackknifeInference(LinearRegression()).fit(data.X, data.y, data.groups)
    shifts = (jack.influence() * jack.standard_errors_).to_numpy()[:, 2:]
    statistic = jack.params_[2:] @ np.linalg.solve(
        shifts.T @ shifts * 23 / 24, jack.params_[2:]
    )
    p_value = stats.f.sf(statistic * 22 / (23 * 2), 2, 22)
    assert_allclose(jack.joint_test(["x1", "x2"]).iloc[0], [statistic, 2, p_value, 22])


@pytest.mark.parametrize("sizes", [(4, 4, 4), (3, 3, 20), (3, 3, 3, 3)])
def test_a_joint_test_between_few_groups_has_its_size_in_a_linear_model(sizes):
    X = np.repeat(np.eye(len(sizes)) / np.sqrt(sizes), sizes, axis=0)
    leverage = (X * X).sum(axis=1)
    by_level = X[:, :, None] * X[:, None] / (1 - leverage)[:, None, None]
    model = Expectation(np.eye(len(sizes)), by_level.sum(axis=0), by_level, np.ones(1))
    axes = null_space(np.sqrt([sizes])).T
    dof = hotelling.matched_dof(model, axes, 2.0)

    y = np.random.RandomState(1).normal(size=(len(X), 20_000))
    estimates = axes @ X.T @ y
    without = [
        np.linalg.lstsq(np.delete(X, g, 0), np.delete(y, g, 0), rcond=None)[0]
        for g in range(len(X))
    ]
    shifts = axes @ np.array(without) - estimates
    variances, vectors = np.linalg.eigh(np.einsum("gib,gjb->bij", shifts, shifts))
    variances /= np.einsum(
        "bik,ij,bjk->bk", vectors, axes @ model.expected @ axes.T, vectors
    )
    statistics = (np.einsum("ib,bik->bk", estimates, vectors) ** 2 / variances).sum(
        axis=1
    )
    p_values = hotelling.p_value(statistics, len(axes), dof)
    assert (p_values < 0.05).mean() == pytest.approx(0.05, abs=0.006)
    assert (p_values < 0.01).mean() == pytest.approx(0.01, abs=0.005)


def test_a_simulated_joint_test_ignores_coding_and_the_levels_names():
    data = make_fractional_mixed(240, 1, n_levels=12, random_state=0)
    X = pd.DataFrame({"x": data.X[:, 0], "k": np.array(list("abc"))[data.groups % 3]})
    first, second = (
        JackknifeInference(Model(formula=f"x + {term} + (1 | g)"))
        .fit(X.assign(g=labels), data.y)
        .joint_test(term)
        for term, labels in [("k", data.groups), ("C(k, contr.sum)", -data.groups)]
    )
    assert_allclose(first, second, rtol=1e-4)


def test_an_encoders_dummies_are_tested_together(table):
    columns = make_column_transformer(
        (OneHotEncoder(drop="first"), ["cond"]), ("passthrough", ["x"])
    )
    jack = JackknifeInference(make_pipeline(columns, Model())).fit(
        table, table["y"], table["subject"]
    )
    assert jack.joint_test()["df"].tolist() == [2, 1]


def test_marginal_means_are_average_predictions(fitted, table):
    means = fitted.marginal_means(table, {"cond": None, "z": [-1, 1]})
    expected = [
        fitted.predict(table.assign(cond=cond, z=z), kind="marginal").mean()
        for cond, z in means.index
    ]
    assert_allclose(means["estimate"], expected)
    assert means.eval("lower < estimate < upper").all() and len(means) == 6
    pairs = fitted.marginal_means(table, "cond", pairwise=True)
    assert list(pairs.index) == ["a - b", "a - c", "b - c"]
    effects = fitted.marginal_effects(table, kind="marginal").filter(
        like="cond", axis=0
    )
    assert_allclose(
        pairs.iloc[:2], effects.to_numpy()[:, [0, 2, 1, 3]] * [-1, -1, -1, 1], atol=1e-5
    )
    both = fitted.marginal_means(table, "cond", pairwise=True, adjust="max-t")
    assert (both["lower"] < pairs["lower"]).all() and (
        both["p_value"] >= pairs["p_value"]
    ).all()
    with pytest.raises(ValueError, match="'age', which is continuous"):
        fitted.marginal_means(table, "age")


def test_a_curve_by_another_column_has_a_legend(fitted, table):
    display = EffectCurveDisplay.from_estimator(fitted, table, "z", by="cond", grid=3)
    assert [text.get_text() for text in display.ax_.get_legend().texts] == list("abc")
    assert display.curve.index.names == ["cond", "z"] and len(display.curve) == 9


def test_kept_covariances_stay_within_the_memory_limit():
    data = make_fractional_mixed(2000, 30, n_levels=50, rho=0.9, random_state=0)
    with config_context(working_memory=1):
        small = bootstrap(n_resamples=199).fit(data.X, data.y, data.groups)
    whole = bootstrap(n_resamples=199).fit(data.X, data.y, data.groups)
    assert (
        len(pickle.dumps(whole)) - len(pickle.dumps(small))
        > 199 * 496 * 4 - 2**20 / 8 - 5000
    )
    assert_allclose(small.contrast("x1"), whole.contrast("x1"), atol=1e-7)
    assert_allclose(
        small.contrast("x1 - x2").iloc[:, :3],
        whole.contrast("x1 - x2").iloc[:, :3],
        atol=0.1,
    )


def test_extended_and_pooled_runs_keep_their_covariances(data):
    def fit(boot):
        return boot.fit(data.X, data.y, data.groups)

    boot = fit(bootstrap(n_resamples=57, warm_start=True))
    whole = fit(bootstrap(n_resamples=230, n_jobs=2))
    assert_allclose(
        fit(boot.set_params(n_resamples=230)).contrast("x0 - x1"),
        whole.contrast("x0 - x1"),
    )
    other = fit(bootstrap(random_state=1))
    pooled = BootstrapInference.combine([whole, other])
    assert pooled.contrast("x0 - x1")["p_value"].item() == pytest.approx(2 / 330)


def test_a_format_1_bootstrap_says_that_it_needs_a_new_fit():
    boot = load("bootstrap", 1)[0]
    for question in (lambda: boot.contrast("dose - age"), boot.joint_test):
        with pytest.raises(ValueError, match="needs a new fit"):
            question()
