"""Left sides, trials, offset and missing, against plain arguments."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import SelectFromModel
from sklearn.metrics import r2_score
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    cross_val_predict,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skglmmboot import CalibrationDisplay, JackknifeInference, exceptions, metrics
from skglmmboot import FractionalLogitMixedRegressor as Model
from tests.golden.idioms import make_survey
from tests.helpers import IS_OLD_SKLEARN, Refitted, assert_same_fit, bootstrap, quiet

# These models leave out terms that the counts were drawn with.
pytestmark = pytest.mark.filterwarnings(
    "ignore::skglmmboot.exceptions.OverdispersionWarning"
)
WHOLE = make_survey().eval("y = k / n").eval("o = z / 10")
COLUMNS = ["x", "gappy", "g", "n", "o"]
GAPPY = WHOLE.assign(
    g=WHOLE["g"].where(WHOLE.index != 3),
    o=WHOLE["o"].where(WHOLE.index != 4),
    y=WHOLE["y"].where(WHOLE.index != 5),
    k=WHOLE["k"].where(WHOLE.index != 5),
)
COMPLETE = GAPPY.dropna()


def plain(rows, estimator=None):
    estimator = Model("g") if estimator is None else estimator
    return estimator.fit(rows[COLUMNS[:3]], rows["y"], None, rows["n"], rows["o"])


def keep(*columns):
    steps = ("passthrough", list(columns))
    return make_column_transformer(steps, verbose_feature_names_out=False).set_output(
        transform="pandas"
    )


# Each says the model of ``plain``: an estimator, and how it takes a table.
WAYS = {
    "formula": (
        Model(
            formula="cbind(k, n - k) ~ x + gappy + offset(o) + (1 | g)", missing="drop"
        ),
        lambda rows: (rows, None),
    ),
    "names": (
        Model("g", trials="n", offset="o", missing="drop"),
        lambda rows: (rows[COLUMNS], rows["y"]),
    ),
    "positions": (
        Model(2, trials=3, offset=-1, missing="drop"),
        lambda rows: (rows[COLUMNS].to_numpy(), rows["y"].to_numpy()),
    ),
    "pipeline": (
        make_pipeline(
            keep("y", *COLUMNS),
            Model(
                formula="y ~ x + gappy + (1 | g)",
                trials="n",
                offset="o",
                missing="drop",
            ),
        ),
        lambda rows: (rows, None),
    ),
}
ways = pytest.mark.parametrize(("estimator", "split"), WAYS.values(), ids=WAYS)


@ways
def test_cross_validation_needs_no_routing(estimator, split, routing):
    scoring = {
        "r2": lambda e, *data: e.score(*data),
        "d2": metrics.d2_quasi_deviance_scorer,
    }
    options = {"cv": KFold(3), "params": {}}  # scikit-learn 1.6.0 cannot route None
    found = cross_validate(estimator, *split(GAPPY), scoring=scoring, **options)
    predictions = cross_val_predict(estimator, *split(GAPPY), **options)
    for fold, (train, test) in enumerate(KFold(3).split(GAPPY)):
        rows = GAPPY.iloc[test].dropna(subset=["gappy", "o"]).fillna({"g": -1})
        mean = plain(GAPPY.iloc[train].dropna()).predict(
            rows[COLUMNS[:3]], offset=rows["o"]
        )
        assert_allclose(predictions[test], pd.Series(mean, rows.index).reindex(test))
        scored = rows.assign(mean=mean).dropna()
        for name, metric in {
            "r2": r2_score,
            "d2": metrics.d2_quasi_deviance_score,
        }.items():
            expected = metric(scored["y"], scored["mean"], sample_weight=scored["n"])
            assert found[f"test_{name}"][fold] == pytest.approx(expected)


@quiet
@ways
@pytest.mark.parametrize("wrap", [lambda e: bootstrap(e, 19), JackknifeInference])
def test_both_inferences_and_their_readings(estimator, split, wrap):
    found, expected = (
        wrap(estimator).fit(*split(GAPPY)),
        plain(COMPLETE, wrap(Model("g"))),
    )
    assert_allclose(found.conf_int_, expected.conf_int_, atol=1e-7)
    report = " ".join(found.report().split())
    assert f"{len(GAPPY) - len(COMPLETE)} rows with a missing value" in report
    assert "trials, mean" in report

    some = GAPPY[:40]
    known = some.dropna(subset=["gappy", "o"]).fillna({"g": -1})
    X, given = split(some)[0], {"X": known[COLUMNS[:3]], "offset": known["o"]}
    band, is_known = found.predict_interval(X), some.index.isin(known.index)
    assert_allclose(band[is_known], expected.predict_interval(**given), atol=1e-7)
    assert np.isnan(band[~is_known]).all()
    # An average is over the rows that fit would keep, as far as X shows them.
    kept = some.dropna(subset=None if split(some)[1] is None else COLUMNS)
    given = {"X": kept[COLUMNS[:3]], "offset": kept["o"]}
    for at in ("average", "mean"):
        effects = found.marginal_effects(X, at=at)
        assert_allclose(effects, expected.marginal_effects(**given, at=at), atol=1e-6)
    by_row = found.marginal_effects(X, at="rows")["estimate"].unstack()
    assert_array_equal(by_row.notna().all(axis=1), is_known)
    means = found.marginal_means(X, {0 if X.__class__ is np.ndarray else "x": [0, 1]})
    assert_allclose(
        means, expected.marginal_means(by={"x": [0, 1]}, **given), atol=1e-7
    )


@quiet
@pytest.mark.parametrize("way", ["formula", "names", "positions"])
@pytest.mark.usefixtures("tight_refits")
def test_a_subclass_is_refitted_with_its_trials_and_offset(way):
    estimator, split = WAYS[way]
    batched, refitted = (
        bootstrap(kind(**estimator.get_params()), 3).fit(*split(GAPPY))
        for kind in (Model, Refitted)
    )
    assert_allclose(refitted.bootstrap_params_, batched.bootstrap_params_, atol=1e-5)


def test_scorers_and_the_calibration_plot_find_the_trials_through_a_search():
    estimator, _ = WAYS["pipeline"]
    scorer = metrics.neg_mean_quasi_deviance_scorer
    search = GridSearchCV(estimator, {}, scoring=scorer, cv=2).fit(COMPLETE)
    model, X = plain(COMPLETE), COMPLETE[COLUMNS[:3]]
    given = {"sample_weight": COMPLETE["n"], "offset": COMPLETE["o"]}
    assert scorer(search, COMPLETE) == pytest.approx(
        scorer(model, X, COMPLETE["y"], **given)
    )
    assert_allclose(
        CalibrationDisplay.from_estimator(search, GAPPY.dropna(subset="g")).predicted,
        CalibrationDisplay.from_estimator(model, X, COMPLETE["y"], **given).predicted,
    )


def test_predict_needs_the_offset_but_not_the_trials():
    model = clone(WAYS["names"][0]).fit(COMPLETE[COLUMNS], COMPLETE["y"])
    assert_allclose(
        model.predict(COMPLETE[["o", "g", "gappy", "x"]]),
        model.predict(COMPLETE[COLUMNS]),
    )
    with pytest.raises(ValueError, match="- o"):
        model.predict(COMPLETE[COLUMNS[:4]])


def test_an_offset_moves_with_the_feature_that_it_is_made_of():
    shifted, free = (
        Model(formula=f"cbind(k, n - k) ~ z + {offset} (1 | g)").fit(WHOLE)
        for offset in ("offset(z / 2) + offset(0 * x) +", "")
    )
    assert shifted.coef_[0] == pytest.approx(free.coef_[0] - 0.5)
    pd.testing.assert_frame_equal(
        shifted.marginal_effects(WHOLE), free.marginal_effects(WHOLE)
    )


def test_weights_multiply_the_trials_and_offsets_add_but_neither_is_taken_twice():
    model, X = Model("g", trials="n", offset="o"), COMPLETE[COLUMNS]
    expected = plain(COMPLETE.eval("n = n * week").eval("o = o + x"))
    assert_same_fit(
        model.fit(X, COMPLETE["y"], None, COMPLETE["week"], COMPLETE["x"]), expected
    )
    with pytest.raises(ValueError, match="trials were given twice"):
        model.fit(X, COMPLETE["y"], sample_weight=COMPLETE["n"])
    with pytest.raises(ValueError, match="offset was given twice"):
        model.fit(X, COMPLETE["y"], offset=COMPLETE["o"])


@pytest.mark.parametrize(
    ("left", "params", "weighted"),
    [
        ("cbind(k, n - k)", {}, False),
        ("k / n", {"trials": "n"}, False),
        ("I(k / n)", {}, True),
    ],
)
def test_a_row_of_no_trials_is_absent_whatever_it_holds(left, params, weighted):
    table = WHOLE.astype({"g": float})
    table.loc[:4, ["k", "n", "x", "g"]] = 0, 0, np.nan, np.nan
    model = Model(formula=f"{left} ~ x + (1 | g)", **params)
    fits = [
        clone(model).fit(rows, sample_weight=rows["n"] if weighted else None)
        for rows in (table, table[5:])
    ]
    assert_same_fit(*fits)
    assert fits[0].n_dropped_ == 0
    scores = (
        fits[0].score(rows, sample_weight=rows["n"] if weighted else None)
        for rows in (table, table[5:])
    )
    assert next(scores) == next(scores)


def test_only_missing_values_are_dropped_and_only_when_asked():
    with pytest.raises(ValueError, match=r"54 values.*in 'gappy'.*missing=\"drop\""):
        Model(formula="y ~ gappy").fit(WHOLE)
    for right, table in [
        ("log(x)", WHOLE),
        ("x", WHOLE.replace(WHOLE["x"][0], np.inf)),
    ]:
        with pytest.raises(ValueError, match="NaN or infinity"):
            Model(formula=f"y ~ {right}", missing="drop").fit(table)
    model = Model(formula="y ~ a + (1 | g)", trials="n", missing="drop").fit(WHOLE)
    assert np.isnan(model.predict(WHOLE[:1].assign(a=None))).all()
    assert_allclose(
        model.predict(WHOLE[:1].assign(g=None)),
        model.predict(WHOLE[:1], kind="marginal"),
    )


@pytest.mark.parametrize(
    ("zero", "one", "dtype"),
    [
        ("no", "Yes", str),
        ("N", "Y", object),
        ("lived", "died", pd.CategoricalDtype(["lived", "?", "died"])),
    ],
)
def test_two_categories_in_a_plain_order_do_not_warn(zero, one, dtype):
    table = WHOLE.assign(r=WHOLE["answer"].map({"no": zero, "yes": one}).astype(dtype))
    expected = Model(formula="answer == 'yes' ~ x + (1 | g)").fit(WHOLE)
    jack = JackknifeInference(Model(formula="r ~ x + (1 | g)")).fit(table)
    assert_same_fit(jack.estimator_, expected)
    assert_same_fit(
        clone(jack.estimator).fit(table.drop(columns="r"), table["r"]), expected
    )
    assert f"{one!r} counts as 1" in jack.report()
    # Test rows of one category are still read as the training rows were.
    scorer, ones = metrics.neg_mean_quasi_deviance_scorer, table[table["r"] == one]
    assert (
        scorer(jack, ones)
        == scorer(jack, ones, ones["r"])
        == pytest.approx(scorer(expected, ones))
    )


def test_an_order_by_the_alphabet_warns():
    for left in ("b", "factor(b)"):
        with pytest.warns(
            exceptions.OutcomeCodingWarning, match="'v' as 1 and 'u' as 0"
        ):
            Model(formula=f"{left} ~ x").fit(WHOLE)


@pytest.mark.parametrize(
    ("left", "params", "message"),
    [
        ("a", {}, "outcome 'a' must hold numbers, or two categories; it has 3"),
        ("k", {}, r"outcome 'k', must lie within.*cbind"),
        ("cbind(k, 5 - k)", {}, "has a negative count"),
        ("cbind(k, n - k)", {"bounds": (0, 100)}, r"bounds must be \(0, 1\)"),
        ("cbind(k, n - k)", {"trials": "n"}, "leave the trials parameter out"),
        ("x", {}, "outcome is on the right side"),
        ("1 + t", {}, "as in y == 2"),
        ("y", {"trials": "x"}, "trials contains .* negative"),
        ("y", {"trials": "m"}, "trials names the column 'm'"),
        ("y", {"offset": np.zeros(600)}, r"fit\(offset="),
        ("y", {"missing": "omit"}, "missing must be one of"),
    ],
)
def test_an_error_about_the_outcome_names_it(left, params, message):
    with pytest.raises(ValueError, match=message):
        Model(formula=f"{left} ~ x + (1 | g)", **params).fit(WHOLE)


def test_counts_are_never_fitted_as_single_trials():
    with pytest.raises(ValueError, match="'k' is not a column"):
        Model(formula="cbind(k, n - k) ~ x").fit(WHOLE[["x"]], WHOLE["y"])


@quiet
def test_a_run_neither_keeps_nor_depends_on_a_column_that_a_pipeline_drops():
    table = WHOLE.assign(name="patient-" + WHOLE["g"].astype(str), secret=12345.678)
    boot = bootstrap(make_pipeline(keep("x", "g"), Model("g")), 9, warm_start=True)
    pickled = pickle.dumps(boot.fit(table, table["y"]))
    assert b"patient-" not in pickled
    assert pickle.dumps(12345.678)[3:-1] not in pickled
    boot.set_params(n_resamples=19).fit(table.assign(name="other"), table["y"])
    assert list(boot.marginal_effects(table).index) == ["x"]
    with pytest.raises(ValueError, match="different data"):
        boot.fit(table.eval("x = x + 1e-9"), table["y"])


@quiet
def test_a_selector_inside_an_inference_gets_the_labels():
    steps = make_pipeline(
        StandardScaler(), SelectFromModel(Model(), threshold=0), Model()
    )
    data = WHOLE[["x", "z"]], WHOLE["y"]
    with config_context(enable_metadata_routing=True):
        inside = JackknifeInference(steps).fit(*data, groups=WHOLE["g"]).estimator_
        alone = clone(steps).fit(*data, groups=WHOLE["g"])
    assert_same_fit(inside[1].estimator_, alone[1].estimator_)
    # An old Pipeline routes nothing to a selector's estimator.
    assert IS_OLD_SKLEARN or "g" in inside[1].estimator_.random_effects_
