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
