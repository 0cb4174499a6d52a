"""A message speaks of the case in hand, and advises only what applies to it."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import Ridge

from skglmmboot import FractionalLogitMixedRegressor, JackknifeInference
from skglmmboot.datasets import make_fractional_mixed
from skglmmboot.exceptions import SkglmmbootWarning
from tests.helpers import bootstrap, quiet

pytestmark = quiet
DATA = make_fractional_mixed(400, 1, n_levels=20, rho=0.2, coef=1.0, random_state=0)
TABLE = pd.DataFrame({"x": DATA.X[:, 0], "g": DATA.groups})
Y = DATA.y


def said(estimator, category):
    return dict(estimator.diagnostics_)[category]


class Shifted(FractionalLogitMixedRegressor):
    def fit(self, X, y, groups=None):
        return super().fit(X, y**2, groups)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (FractionalLogitMixedRegressor("g", max_iter=1), "that converges"),
        (Shifted("g"), "Shifted fits in a way of its own"),
    ],
)
def test_rough_intervals_of_sds_have_their_own_cause(model, cause):
    boot = bootstrap(model, 9).fit(TABLE, Y)
    with pytest.warns(SkglmmbootWarning, match=cause):
        boot.random_effects_summary()
    assert "pickle" not in boot.report()


def test_a_missing_covariance_has_its_own_cause():
    class WithErrors(Ridge):
        standard_errors_ = np.ones(2)

    boot = bootstrap(WithErrors(), 39).fit(DATA.X, Y, groups=DATA.groups)
    with pytest.raises(ValueError, match="lacks cov_params_") as caught:
        boot.contrast([1, 1])
    assert "pickle" not in str(caught.value)


def test_lost_resamples_get_the_remedy_of_their_cause():
    def advice(model, X, y, **metadata):
        boot = bootstrap(model, 39).fit(X, y, **metadata)
        return said(boot, "LostResamplesWarning").partition("mislead.")[2], boot

    text, _ = advice(FractionalLogitMixedRegressor("g", max_iter=1), TABLE, Y)
    assert "max_iter" in text and "categories" not in text and "alpha" not in text

    rare = np.column_stack([DATA.X, DATA.groups == 0])
    text, _ = advice(Ridge(), rare, Y, groups=DATA.groups)
    assert "categories" in text and "max_iter" not in text and "alpha" not in text

    y = np.where(DATA.groups == 0, Y, 0.0)
    text, boot = advice(FractionalLogitMixedRegressor("g"), TABLE, y)
    first = int(text.partition("get_resample(")[2].partition(")")[0])
    assert not y[boot.get_resample(first)[0]].any()


def test_a_factor_of_few_levels_is_not_offered_for_resampling():
    table = TABLE.assign(h=np.arange(len(Y)) % 2)
    model = FractionalLogitMixedRegressor(formula="x + (1 | g) + (1 + x | h)")
    messages = dict(bootstrap(model).fit(table, Y * (0.5 + table.h / 2)).diagnostics_)
    assert "JackknifeInference" in messages["UnresampledFactorWarning"]
    assert "resample_by='h'" not in str(messages)


def test_a_term_of_one_level_is_named_as_such():
    table = TABLE.assign(rare=DATA.groups == 0)
    boot = bootstrap(FractionalLogitMixedRegressor("g")).fit(table, Y)
    assert "of 'rare' are far too narrow" in said(boot, "LostResamplesWarning")


def test_labels_that_are_also_a_feature_warn():
    table = TABLE.astype({"g": str})
    model = FractionalLogitMixedRegressor().fit(table, Y, groups=DATA.groups)
    assert "groups='g'" in said(model, "LabelWarning")
    model.fit(table.assign(g=(DATA.groups // 2).astype(str)), Y, groups=DATA.groups)
    assert "LabelWarning" not in dict(model.diagnostics_)


def test_rows_without_their_labels_are_told_what_to_do():
    model = FractionalLogitMixedRegressor("g").fit(TABLE, Y)
    with pytest.raises(ValueError, match="lacks the labels 'g'"):
        model.predict(TABLE[["x"]])


def test_counts_beside_their_trials_are_told_to_divide():
    model = FractionalLogitMixedRegressor("g", trials="n")
    with pytest.raises(ValueError, match="divide them by their trials"):
        model.fit(TABLE.assign(n=20), np.rint(20 * Y))


@pytest.mark.parametrize(
    ("settings", "given", "advice"),
    [
        ({"formula": "x + (1 | g)"}, {}, "add (1 | row) to the formula"),
        ({"groups": "g"}, {}, "add that column to groups"),
        ({}, {"groups": DATA.groups}, "groups=np.column_stack([labels, "),
        ({}, {}, "groups=np.arange(len(y))"),
    ],
)
def test_an_effect_per_row_is_advised_as_the_model_was_written(settings, given, advice):
    rng = np.random.default_rng(0)
    y = rng.binomial(50, expit(rng.normal(size=len(Y)))) / 50
    X = TABLE if settings else TABLE[["x"]]
    model = FractionalLogitMixedRegressor(**settings, trials="n")
    message = said(model.fit(X.assign(n=50), y, **given), "OverdispersionWarning")
    assert advice in message and ("formula" in message) == ("formula" in settings)


def test_a_formula_gets_advice_for_a_formula():
    model = FractionalLogitMixedRegressor(formula="x + I(2 * x) + (1 | g)")
    assert "Encoder" not in said(model.fit(TABLE, Y), "AliasedColumnsWarning")
    many = TABLE.assign(id=(np.arange(len(Y)) % 60).astype(str))
    with pytest.warns(SkglmmbootWarning, match=r"with \(1 \| id\)"):
        model.set_params(formula="x + id").fit(many, Y)


def test_a_fit_that_stops_early_is_told_only_of_what_it_has():
    model = FractionalLogitMixedRegressor([], max_iter=1).fit(DATA.X * 9, Y)
    assert said(model, "ConvergenceWarning").endswith("steps. Raise max_iter.")


@pytest.mark.parametrize("weights", [None, np.linspace(1, 2, len(Y))])
def test_trials_are_suggested_only_if_rows_have_no_weights(weights):
    data = make_fractional_mixed(400, 1, n_levels=100, rho=0.1, coef=1, random_state=0)
    jack = JackknifeInference(FractionalLogitMixedRegressor())
    jack.fit(data.X, data.y, data.groups, weights)
    assert ("trials" in said(jack, "DispersionWarning")) == (weights is None)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_dropping_is_suggested_only_for_what_it_drops(value):
    with pytest.raises(ValueError, match="NaN or infinity") as caught:
        FractionalLogitMixedRegressor("g").fit(TABLE.assign(x=[value, *Y[1:]]), Y)
    assert ('missing="drop"' in str(caught.value)) == np.isnan(value)
