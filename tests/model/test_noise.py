"""Counts that are more noisy than binomial, less so, or exactly as noisy."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot import JackknifeInference
from tests.helpers import bootstrap, quiet

pytestmark = quiet
MORE, LESS = "OverdispersionWarning", "DispersionWarning"


def counts(size=8, intercept=-3, sd=0.3, trials=(150, 2), row_sd=0.0, n_rows=800):
    """``trials`` are their median, and the SD of their logarithm."""
    rng, g = np.random.default_rng(0), np.arange(n_rows) // size
    x, effects, noise = rng.normal(size=(3, n_rows))
    n = np.ceil(trials[0] * rng.lognormal(0, trials[1], n_rows)).astype(int)
    p = expit(intercept + 0.3 * x + sd * effects[g] + row_sd * noise)
    k = rng.binomial(n, p)
    return pd.DataFrame({"g": g, "x": x, "n": n, "p": p, "k": k, "y": k / n})


def told(d, right="x + (1 | g)", sample_weight=None, **params):
    model = Model(formula=f"cbind(k, n - k) ~ {right}", **params)
    return dict(model.fit(d, sample_weight=sample_weight).diagnostics_)


@pytest.mark.parametrize("row_sd", [0.0, 0.4])
def test_overdispersion_warns_however_the_trials_are_given(row_sd):
    d = counts(row_sd=row_sd)
    models = [
        Model("g", trials="n").fit(d[["x", "g", "n"]], d.y),
        Model().fit(d[["x"]], d.y, d.g, d.n),
        Model().fit(d[["x"]], d.y.round(4), d.g, d.n),
        Model(bounds=(0, 100)).fit(d[["x"]], 100 * d.y, d.g, d.n),
    ]
    for found in (told(d), *(dict(model.diagnostics_) for model in models)):
        assert (MORE in found) == bool(row_sd)


@pytest.mark.parametrize("right", ["x", "x + (x | g)", "x + (1 | g) + (1 | h)"])
def test_overdispersion_warns_in_any_structure_and_its_remedy_works(right):
    d = counts(row_sd=0.4).assign(h=np.arange(800) % 23, row=range(800))
    assert "(1 | row)" in told(d, right)[MORE]
    assert not {MORE, LESS} & set(told(d, right + " + (1 | row)"))


def test_the_remedy_without_a_formula_works():
    d = counts(row_sd=0.4)
    plain = Model().fit(d[["x"]], d.y, d.g, d.n)
    assert "np.column_stack" in dict(plain.diagnostics_)[MORE]
    groups = np.column_stack([d.g, np.arange(len(d))])
    assert not Model().fit(d[["x"]], d.y, groups, d.n).diagnostics_
    assert "n_quadrature=1." in told(d, n_quadrature=9)[MORE]


@pytest.mark.parametrize("spread", [0, 2])
def test_an_estimated_dispersion_serves_only_equal_trials(spread):
    d = counts(trials=(150, spread), row_sd=0.4)
    assert MORE in told(d)
    assert (MORE in told(d, dispersion="estimate")) == bool(spread)


def test_repeated_rows_are_not_overdispersion():
    d = counts(intercept=0, trials=(6, 0))
    assert not told(d, sample_weight=np.full(len(d), 5))
    assert not Model().fit(d[["x"]], d.y > 0.5, d.g, d.n).diagnostics_
    assert MORE in told(d.assign(k=6 * (d.y > 0.5)))


@pytest.mark.slow
@pytest.mark.parametrize("n_quadrature", [1, 15])
@pytest.mark.parametrize("trials", [(2, 0), (4, 1)], ids=str)
@pytest.mark.parametrize("intercept", [-4, 0])
@pytest.mark.parametrize("size", [1, 2, 6])
def test_binomial_counts_get_no_warning(size, intercept, trials, n_quadrature):
    d = counts(size, intercept, 1.0, trials, n_rows=1500)
    model = Model(n_quadrature=n_quadrature)
    for inference in (JackknifeInference(model), bootstrap(model, 9)):
        inference.fit(d[["x"]], d.y, d.g, d.n)
        assert not {MORE, LESS} & set(dict(inference.diagnostics_))


@pytest.mark.parametrize("size", [2, 5])
def test_underdispersed_counts_keep_their_warning(size):
    d = counts(size, 0, 0.25, (10, 0))
    noise = np.random.default_rng(1).normal(0, 0.5, len(d))
    message = told(d.assign(k=np.rint(d.n * d.p + noise)))[LESS]
    assert message.endswith('Set dispersion="estimate".')


def test_shares_without_their_trials_are_told_to_give_them():
    d = counts(intercept=0, trials=(30, 0.5))
    for y, is_share in ((d.y, True), (0.5 * (d.y + d.p), False)):
        message = dict(Model().fit(d[["x"]], y, d.g).diagnostics_)[LESS]
        assert ("trials=" in message) == ("cbind" in message) == is_share


def blocks(seed, row_sd, trials=12, intercept=-1):
    """Four blocks of sixteen treatments, a plot each."""
    rng, (a, g) = np.random.default_rng(seed), np.indices((16, 4)).reshape(2, -1)
    logits = intercept + rng.normal(0, 0.8, 16)[a] + rng.normal(0, 0.3, 4)[g]
    k = rng.binomial(trials, expit(logits + rng.normal(0, row_sd, 64)))
    return pd.DataFrame({"a": a.astype(str), "g": g, "n": trials, "k": k})


@pytest.mark.parametrize(
    ("row_sd", "trials", "intercept", "least", "most"),
    [(0, 12, -1, 0, 2), (0, 3, -1, 0, 2), (0, 40, -4, 0, 2), (0.8, 12, -1, 40, 50)],
)
def test_the_size_and_power_in_a_small_trial(row_sd, trials, intercept, least, most):
    tables = (blocks(seed, row_sd, trials, intercept) for seed in range(50))
    assert least <= sum(MORE in told(d, "a + (1 | g)") for d in tables) <= most


def test_the_advice_gives_new_rows_effects_of_their_own():
    assert "each new row an unused number of its own" in told(counts(row_sd=0.4))[MORE]


def test_pearsons_dispersion_has_the_hat_matrixs_degrees_of_freedom():
    d = pd.concat([blocks(seed, 0.8, 50) for seed in (0, 0)], ignore_index=True)
    d["k"] = np.random.default_rng(1).binomial(50, (d.k + 1) / 52)
    model = Model(formula="cbind(k, n - k) ~ a + (1 | g:a)").fit(d)
    mean = model.predict(d)
    weights = 50 * mean * (1 - mean)
    X, Z = (
        pd.get_dummies(v).to_numpy(float) for v in (d.a, d.a + "/" + d.g.astype(str))
    )
    both, (variance,) = np.c_[X, Z], model.random_covariance_["g:a"][0]
    information = both.T * weights @ both
    prior = np.diag(np.r_[np.zeros(16), np.full(64, 1 / variance)])
    dof = len(d) - np.linalg.solve(information + prior, information).trace()
    expected = ((d.k - 50 * mean) ** 2 / weights).sum() / dof
    assert model.pearson_dispersion_ == pytest.approx(expected, rel=0.005)
    by_row = Model(formula="cbind(k, n - k) ~ a + (1 | g:a)").fit(d[:64])
    assert np.isnan(by_row.pearson_dispersion_)


@pytest.mark.parametrize("left", ["hit", "cbind(k, 2 - k)"])
def test_a_frequency_table_has_the_pearson_dispersion_of_its_rows(left):
    rng, g = np.random.default_rng(0), np.arange(1500) % 30
    k = rng.binomial(2, expit(rng.normal(size=30)[g]))
    rows = pd.DataFrame({"g": g, "t": rng.random(1500) < 0.4, "k": k, "hit": k > 0})
    table = rows.value_counts().reset_index()
    model = Model(formula=f"{left} ~ t + (1 | g)")
    expected = model.fit(rows).pearson_dispersion_
    model.fit(table, sample_weight=table["count"])
    assert model.pearson_dispersion_ == pytest.approx(expected, rel=1e-4)
    assert not model.diagnostics_


@pytest.mark.parametrize("kind", ["survey", "rounded", "classes"])
def test_sampling_weights_of_binary_rows_warn_and_the_remedy_works(kind):
    rng, g = np.random.default_rng(2), np.arange(2000) // 10
    X = rng.normal(size=(2000, 1))
    y = rng.binomial(1, expit(X[:, 0] - 2))  # the groups do not differ
    survey, classes = rng.uniform(500, 1500, 2000), np.where(y, 3.3, 0.6)
    w = {"survey": survey, "rounded": survey.round(), "classes": classes}[kind]
    model = Model().fit(X, y, g, w)
    assert "effective sample size" in dict(model.diagnostics_)[MORE]
    remedied = Model().fit(X, y, g, w * w.sum() / (w**2).sum())
    assert MORE not in dict(remedied.diagnostics_)
    before, after = (m.random_effects_summary().iloc[0, 0] for m in (model, remedied))
    assert after < 0.7 * before


def test_residuals_have_unit_sd_beside_many_terms():
    model = Model(formula="cbind(k, n - k) ~ a + (1 | g / a)")
    trials = [blocks(seed, 0.6, 50).query("g < 3") for seed in range(25)]
    residuals = np.concatenate(
        [model.fit(d).residuals(d, random_state=0) for d in trials]
    )
    assert residuals.std() == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("row_sd", [0.0, 1.0])
def test_a_frequency_table_of_counts_predicts_as_its_rows(row_sd):
    rows = counts(100, 0, 0.5, (6, 0), row_sd)[["g", "n", "k"]]
    table = rows.value_counts().reset_index()
    long, short = (Model(formula="cbind(k, n - k) ~ (1 | g)") for _ in range(2))
    long.fit(rows)
    short.fit(table, sample_weight=table["count"])
    for of in ("mean", "outcome"):
        expected = long.predict_quantiles(table, [0.1, 0.9], of=of)
        found = short.predict_quantiles(
            table, [0.1, 0.9], sample_weight=table["count"], of=of
        )
        np.testing.assert_allclose(found, expected, atol=0.002)
    if row_sd:
        assert "write the repeated rows out" in dict(short.diagnostics_)[MORE]
