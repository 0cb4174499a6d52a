"""Two readings of one fitted model give one answer for one quantity."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from skglmmboot import EffectCurveDisplay
from skglmmboot.effects import effect_curve, marginal_effects
from tests.agreements.studies import every_inference, every_study, fitted
from tests.helpers import quiet

pytestmark = [quiet, every_study]
every_kind = pytest.mark.parametrize("kind", ["conditional", "marginal"])


def assert_inside(table):
    """The estimate lies in the middle half of its interval."""
    place = (table["estimate"] - table["lower"]) / (table["upper"] - table["lower"])
    assert place.between(0.25, 0.75).all(), table


@every_inference
@every_kind
def test_an_estimate_lies_inside_its_interval(name, inference, kind, seed):
    study, model = fitted(inference, name, seed)
    assert_inside(model.marginal_effects(study.X, kind=kind))
    assert_inside(model.marginal_means(study.X, "t", kind=kind))
    assert_inside(effect_curve(model, study.X, "x", grid=3, kind=kind))


@every_inference
def test_a_prediction_lies_inside_its_band(name, inference, seed):
    study, model = fitted(inference, name, seed)
    X = study.X.dropna()[:200]
    lower, upper = model.predict_interval(X).T
    assert ((lower < model.predict(X)) & (model.predict(X) < upper)).all()


@every_inference
@every_kind
def test_an_effect_is_the_difference_of_two_means(name, inference, kind, seed):
    study, model = fitted(inference, name, seed)
    X = study.X[:600]
    effect = model.marginal_effects(X, kind=kind).loc["t"]
    difference = model.marginal_means(X, "t", kind=kind, compare="control").iloc[0]
    assert_allclose(effect["estimate"], difference["estimate"], rtol=1e-9)
    assert_allclose(effect, difference, atol=1e-3 * (effect["upper"] - effect["lower"]))


@every_inference
def test_effects_between_segments_are_differences_of_differences(name, inference, seed):
    study, model = fitted(inference, name, seed)
    X, cells = study.X[:300], {"a": ["p", "q"]}
    effects = model.marginal_effects(X, within=cells, compare="pairwise").loc["t"]
    means = model.marginal_means(
        X, {"t": [1, 0]} | cells, kind="conditional", compare="interaction"
    )
    assert_allclose(effects, means, rtol=1e-3, atol=1e-6)


@every_inference
def test_a_levels_mean_is_that_of_rows_given_its_label(name, inference, seed):
    study, model = fitted(inference, name, seed)
    X = study.X.dropna()[:50]
    g = X["g"].iloc[0]
    level = model.marginal_means(X, {"g": [g], "t": [1]})
    labelled = model.marginal_means(X.assign(g=g), {"t": [1]}, kind="conditional")
    assert_inside(level)
    if name != "nested plots":  # whose plots are known in the one, and new in the other
        assert_allclose(level, labelled, rtol=1e-6)


@every_kind
def test_a_slope_is_the_derivative_of_the_means(name, kind, seed):
    study, model = fitted("wald", name, seed)
    X, at = study.X[:600], {"x": 0.7, "a": "q"}
    slope = model.marginal_effects(X, at=at, kind=kind).loc["x", "estimate"]
    around = at | {"x": [0.7 - 1e-4, 0.7 + 1e-4]}
    below, above = model.marginal_means(X, around, kind=kind)["estimate"]
    assert slope == pytest.approx((above - below) / 2e-4, rel=1e-5)


def test_the_regressor_alone_gives_the_inferences_estimates(name, seed):
    study, model = fitted("wald", name, seed)
    alone = marginal_effects(model.estimator_, study.X)["estimate"]
    assert_allclose(alone, model.marginal_effects(study.X)["estimate"], rtol=1e-9)


@every_kind
def test_a_plotted_curve_is_the_means(name, kind, seed):
    study, model = fitted("wald", name, seed)
    options = {"kind": kind, **study.weights}
    display = EffectCurveDisplay.from_estimator(model, study.X, "x", grid=3, **options)
    values, drawn = display.ax_.lines[0].get_data()
    plt.close(display.figure_)
    means = model.marginal_means(study.X, {"x": values}, **options)
    # The curve averages over a sample of the rows, which must not show.
    assert (np.abs(drawn - means["estimate"]) < 0.002).all()


def test_the_reports_example_is_the_means(name, seed):
    study, model = fitted("wald", name, seed)
    pattern = r"Changing (\w+) from (\S+) to (\S+) .*? outcome of (\S+) becomes (\S+)\."
    column, *numbers = re.search(pattern, " ".join(model.report().split())).groups()
    first, second, *printed = map(float, numbers)
    means = model.marginal_means(study.X, {column: [first, second]}, **study.weights)
    assert_allclose(printed, means["estimate"], atol=0.001)


@every_inference
def test_a_randomised_effect_is_the_difference_between_its_arms(name, inference, seed):
    study, model = fitted(inference, name, seed)
    arms = study.rows.dropna().groupby("t")["y"]
    raw, error = arms.mean().diff().iloc[1], np.sqrt((arms.var() / arms.size()).sum())
    effect = model.marginal_effects(study.X).loc["t", "estimate"]
    assert abs(effect - raw) < 2.5 * error
