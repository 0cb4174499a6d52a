"""The warnings of too few quadrature points, and of an SD that has run away."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from skglmmboot import FractionalLogitMixedRegressor as Regressor
from skglmmboot._model.diagnostics import approximation
from tests.helpers import quiet
from tests.solver.test_quadrature import sd_of


def binary(sd, intercept=-3.0, n_levels=100, rows_each=5):
    rng = np.random.default_rng(2)
    g = np.arange(n_levels).repeat(rows_each)
    x = rng.normal(size=(len(g), 1))
    mean = expit(intercept + x[:, 0] + rng.normal(0, sd, n_levels)[g])
    return x, rng.binomial(1, mean), g


def told(model, category):
    return " ".join(text for name, text in model.diagnostics_ if name == category)


@quiet
@pytest.mark.parametrize("sd", [1.5, 5.0])
def test_a_rule_warns_if_and_only_if_it_is_far_off(sd):
    data, n_warned = binary(sd), 0
    exact = Regressor(n_quadrature=200).fit(*data)
    for n_points in (2, 3, 4, 5, 7, 10, 15, 25):
        model = Regressor(n_quadrature=n_points).fit(*data)
        shifts = np.abs(model.params_ - exact.params_) / model.standard_errors_
        score = max(abs(sd_of(exact) / sd_of(model) - 1) / 0.15, shifts.max())
        message = told(model, "ApproximationWarning")
        n_warned += bool(message)
        assert bool(message) == (score > 1) or 0.9 < score < 1.1
    assert n_warned or sd < 2


@quiet
def test_the_points_that_the_warning_names_will_do():
    data = binary(5.0)
    message = told(Regressor(n_quadrature=10).fit(*data), "ApproximationWarning")
    named = int(re.search(r"n_quadrature=(\d+)", message)[1])
    model, exact = (Regressor(n_quadrature=n).fit(*data) for n in (named, 200))
    assert not model.diagnostics_
    assert sd_of(model) == pytest.approx(sd_of(exact), rel=0.01)


@quiet
def test_a_rule_that_stalls_the_search_is_named_as_the_cause():
    model = Regressor(n_quadrature=5).fit(*binary(5.0))
    assert not model.converged_
    assert "n_quadrature=100" in told(model, "ApproximationWarning")


def test_an_ordinary_rule_is_passed_without_another_integral(monkeypatch):
    monkeypatch.delattr(approximation, "_stepped_score")
    Regressor(n_quadrature=11).fit(*binary(1.0, intercept=-1.0))


def separated(kind):
    rng = np.random.default_rng(1)
    g, x = np.arange(600) // 20, rng.normal(size=600)
    own, dummy = rng.normal(size=30)[g], rng.random(600) < 0.2
    y = {
        "thresholds": x > 0.3 * own,
        "constant": own > 0,
        "slopes": x * own > 0,
        "dummy": np.where(dummy, own > 0, rng.random(600) < 0.5),
    }[kind]
    return pd.DataFrame(
        {"y": y, "x": x, "t": dummy * 1.0, "g": g, "h": np.arange(600) % 10}
    )


@quiet
@pytest.mark.parametrize(
    ("kind", "formula", "n_points"),
    [
        ("thresholds", "y ~ x + (1 | g)", 1),
        ("thresholds", "y ~ x + (1 | g)", 25),
        ("constant", "y ~ x + (1 | h) + (1 | g)", 1),
        ("slopes", "y ~ x + (x | g)", 1),
        ("dummy", "y ~ t + (t | g)", 1),
    ],
)
def test_separation_within_levels_warns(kind, formula, n_points):
    table = separated(kind)
    model = Regressor(formula=formula, n_quadrature=n_points).fit(table)
    assert "separated within the levels of 'g':" in told(model, "SeparationWarning")


def test_a_penalty_mends_a_feature_that_splits_the_levels():
    model = Regressor(formula="y ~ x + (1 | g)", alpha=0.01)
    assert sd_of(model.fit(separated("thresholds"))) < 2


@quiet
def test_an_sd_that_only_laplace_inflates_is_not_called_separation():
    data = binary(4.0, n_levels=1000, rows_each=2)
    model = Regressor().fit(*data)
    assert sd_of(model) > 10 > 2 * sd_of(Regressor(n_quadrature=50).fit(*data))
    assert [name for name, _ in model.diagnostics_] == ["ApproximationWarning"]


def test_a_large_sd_that_the_data_bear_out_passes():
    assert sd_of(Regressor(n_quadrature=100).fit(*binary(6.0, rows_each=10))) > 5


@quiet
def test_fractions_far_apart_are_not_separated():
    rng, g = np.random.default_rng(0), np.arange(400) // 10
    y = expit(np.linspace(-20, 20, 40)[g] + rng.normal(0, 0.1, 400))
    model = Regressor(dispersion=1e-6).fit(rng.normal(size=(400, 1)), y, g)
    assert sd_of(model) > 10
    assert not told(model, "SeparationWarning")
