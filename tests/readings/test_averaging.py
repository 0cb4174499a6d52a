"""Which rows an average counts, how much, and what setting a column means."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

from skglmmboot import EffectCurveDisplay, JackknifeInference, WaldInference, exceptions
from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot.effects import effect_curve, marginal_effects
from tests.agreements.studies import draw_rows, with_counts, with_shares
from tests.helpers import bootstrap, quiet

ROWS = with_shares(*draw_rows(0, 30, 20, 0.5))


def model(right, **settings):
    return Model(formula=f"y ~ {right} + (1 | g)", dispersion="estimate", **settings)


def lopsided():
    """The treatment helps the rows of many trials, and harms the others."""
    rng = np.random.RandomState(0)
    rows = ROWS.assign(big=1.0 * (ROWS["x"] > 0), n=np.where(ROWS["x"] > 0, 100, 5))
    rows["both"] = rows["t"] * rows["big"]
    mean = expit(rng.normal(0, 0.4, 30)[rows["g"]] - rows["t"] + 1.5 * rows["both"])
    return rows.assign(k=(k := rng.binomial(rows["n"], mean)), y=k / rows["n"])


READINGS = {
    "effects": lambda fitted, X, **given: marginal_effects(fitted, X, **given),
    "means": lambda fitted, X, **given: fitted.marginal_means(X, "t", **given),
    "ratio": lambda fitted, X, **given: fitted.marginal_means(
        X, "t", compare="control", ratio=True, **given
    ),
    "curve": lambda fitted, X, **given: effect_curve(fitted, X, "t", **given),
}


@pytest.mark.parametrize("wrap", [lambda model: model, WaldInference])
@pytest.mark.parametrize("way", ["cbind", "parameter", "argument"])
def test_an_average_that_ignores_the_trials_warns_if_they_matter(way, wrap):
    rows, left = lopsided(), "cbind(k, n - k)" if way == "cbind" else "y"
    estimator = Model(
        formula=f"{left} ~ t * big + (1 | g)",
        trials="n" if way == "parameter" else None,
    )
    fitted = wrap(estimator).fit(
        rows, sample_weight=rows["n"] if way == "argument" else None
    )
    for read in READINGS.values():
        with pytest.warns(exceptions.AveragingWarning, match="sample_weight"):
            plain = read(fitted, rows)
        assert_allclose(read(fitted, rows, sample_weight=1), plain)
    means = READINGS["means"](fitted, rows, sample_weight=rows["n"])["estimate"]
    arms = rows.groupby("t")[["k", "n"]].sum()
    assert_allclose(means, arms["k"] / arms["n"], atol=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_trials_that_do_not_matter_are_quiet(seed):
    rows = with_counts(*draw_rows(seed, 20, 6, 0.8))
    wald = WaldInference(Model(formula="cbind(k, n - k) ~ x + t * a + (1 | g)")).fit(
        rows
    )
    assert all(read(wald, rows).notna().all(axis=None) for read in READINGS.values())


def test_a_plot_takes_the_trials_as_weights():
    rows = lopsided()
    fitted = Model(formula="cbind(k, n - k) ~ t * big + (1 | g)").fit(rows)
    given = {"sample_weight": rows["n"]}
    shown = EffectCurveDisplay.from_estimator(fitted, rows, "t", observed=True, **given)
    assert_allclose(
        shown.curve, fitted.marginal_means(rows, "t", kind="conditional", **given)
    )
    cells = rows.groupby(["t", "g"], sort=False)[["k", "n"]].sum()
    assert_allclose(shown.observed, cells["k"] / cells["n"])


@pytest.mark.parametrize("column", ["y", "g", "n"])
def test_averages_leave_out_the_rows_that_the_fit_dropped(column):
    rows = ROWS.assign(n=1.0)
    rows[column] = rows[column].where(rows["x"] < 0.3)
    fitted = model("t + x", missing="drop", trials="n").fit(rows)
    for read in READINGS.values():
        assert_allclose(read(fitted, rows), read(fitted, rows.dropna()))
    assert fitted.marginal_effects(rows, at="rows").notna().all(axis=None)
    future = fitted.marginal_means(ROWS.assign(y=np.nan, n=1), "t")
    assert_allclose(
        future, fitted.marginal_means(ROWS.drop(columns="y").assign(n=1), "t")
    )


def test_dropped_rows_that_x_does_not_show_warn():
    X, is_kept = ROWS[["t", "x", "g"]], ROWS["x"] < 0.3
    fitted = Model("g", dispersion="estimate", missing="drop").fit(
        X, ROWS["y"].where(is_kept)
    )
    with pytest.warns(exceptions.AveragingWarning, match="left some out"):
        fitted.marginal_means(X, "t")
    kept = fitted.marginal_means(X[is_kept], "t")
    assert_allclose(fitted.marginal_means(X, "t", sample_weight=is_kept), kept)


@quiet
@pytest.mark.parametrize("drop_first", [False, True])
def test_a_dummy_is_set_alike_for_effects_and_means(drop_first):
    X = pd.get_dummies(ROWS[["x", "a"]], dtype=float, drop_first=drop_first)
    wald = WaldInference(Model([], dispersion="estimate")).fit(X, ROWS["y"])
    effects = wald.marginal_effects(X)
    for dummy in X.columns[1:]:
        difference = wald.marginal_means(X, dummy, compare="control").iloc[0]
        assert_allclose(effects.loc[dummy], difference, atol=1e-6)
        assert difference["estimate"] != 0
        slope = wald.marginal_effects(X, at={dummy: 0, "x": 1}).loc["x", "estimate"]
        means = wald.marginal_means(X, {dummy: 0, "x": [1 - 1e-4, 1 + 1e-4]})[
            "estimate"
        ]
        assert slope == pytest.approx(np.diff(means)[0] / 2e-4)


@quiet
@pytest.mark.parametrize("wrap", [JackknifeInference, bootstrap])
@pytest.mark.parametrize("right", ["x + t + factor(g)", "x + t * factor(g)"])
def test_a_difference_beside_cluster_dummies_has_the_effects_interval(wrap, right):
    rows = ROWS[ROWS["g"] < 12]
    estimator = Model(formula=f"y ~ {right}", dispersion="estimate", cluster_by="g")
    fitted = wrap(estimator).fit(rows)
    difference = fitted.marginal_means(rows, "t", compare="control").iloc[0]
    assert_allclose(fitted.marginal_effects(rows).loc["t"], difference, atol=1e-5)
    assert np.isnan(difference["lower"]) == ("*" in right)


@pytest.mark.parametrize(
    "estimator",
    [
        model("t + offset(x)"),
        model("t", offset="x"),
        Model("g", offset="x", dispersion="estimate"),
        make_pipeline(
            FunctionTransformer(), Model("g", offset="x", dispersion="estimate")
        ),
    ],
)
def test_an_offsets_column_can_be_set_but_has_no_effect_row(estimator):
    X = ROWS[["g", "x", "t"]]
    wald = WaldInference(estimator).fit(X, ROWS["y"])

    def mean(**columns):
        return wald.predict(X.assign(**columns), kind="marginal").mean()

    means = wald.marginal_means(X, {"x": [0, 2]})["estimate"]
    assert_allclose(means, [mean(x=0), mean(x=2)])
    effects = wald.marginal_effects(X, at={"x": 2}, kind="marginal")["estimate"]
    assert effects.to_dict() == {"t": pytest.approx(mean(x=2, t=1) - mean(x=2, t=0))}


def test_comparing_differences_needs_an_interaction():
    by, weights = ["t", "a"], {"own": [1, -1, 0, -1, 1, 0]}
    additive, crossed = (model(right).fit(ROWS) for right in ("t + a + t:x", "t * a"))
    encoded = make_pipeline(
        make_column_transformer((OneHotEncoder(drop="first"), by)), Model([])
    )
    piped = WaldInference(encoded).fit(ROWS, ROWS["y"])
    for compare in ("interaction", weights):
        for fitted in (additive, piped):
            with pytest.warns(exceptions.NoInteractionWarning, match="Add the"):
                fitted.marginal_means(ROWS, by, compare=compare)
        assert len(crossed.marginal_means(ROWS, by, compare=compare))
    assert len(additive.marginal_means(ROWS, by, compare="pairwise")) == 15


@pytest.mark.parametrize(
    ("groups", "unknown", "whose"),
    [
        (ROWS["g"], "marginalize", "these groups"),
        (None, "marginalize", "the population"),
        (ROWS["g"] + 100, "marginalize", "the population"),
        (ROWS["g"] + 100, "zero", "a typical group"),
    ],
)
def test_a_curves_axis_says_whose_means_they_are(groups, unknown, whose):
    fitted = Model(dispersion="estimate", handle_unknown=unknown)
    fitted.fit(ROWS[["x"]], ROWS["y"], ROWS["g"])
    shown = EffectCurveDisplay.from_estimator(fitted, ROWS[["x"]], "x", groups=groups)
    assert whose in shown.ax_.get_ylabel()
