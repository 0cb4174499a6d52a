"""Formulas and categorical columns, against glmmTMB and against hand-made features."""

import contextlib
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from sklearn.model_selection import GroupKFold, cross_val_score

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot import JackknifeInference, exceptions, metrics
from skglmmboot._input.formula.parser import parse
from skglmmboot.effects import effect_curve
from tests.estimators.test_persistence import RecordingUnpickler
from tests.golden.cases import FORMULAS, make_experiment
from tests.helpers import Refitted, assert_same_fit, bootstrap, quiet

# These models leave out terms that the counts were drawn with.
pytestmark = pytest.mark.filterwarnings(
    "ignore::skglmmboot.exceptions.OverdispersionWarning"
)
GOLDEN = json.loads((Path(__file__).parents[1] / "golden" / "glmmtmb.json").read_text())


@pytest.fixture(scope="module")
def table():
    return make_experiment()


def fit(formula, table, **params):
    return Model(formula=formula, **params).fit(table, sample_weight=6)


@pytest.mark.parametrize("name", FORMULAS)
def test_each_kind_of_term_matches_glmmtmb(table, name):
    model, golden = fit(FORMULAS[name], table), GOLDEN[name]
    errors = np.array(golden["standard_errors"])
    assert_allclose(model.params_ / errors, golden["params"] / errors, atol=0.002)
    assert_allclose(model.standard_errors_, errors, rtol=0.002)
    blocks = {}
    for term, covariance in golden["random_covariance"].items():
        blocks.setdefault(frozenset(term.split(".")[0].split(":")), []).append(
            covariance
        )
    assert len(blocks) == len(model.random_covariance_)
    for factor, covariance in model.random_covariance_.items():
        expected = block_diag(*blocks[frozenset(factor.split(":"))])
        assert_allclose(covariance, expected, atol=0.002)


@quiet
@pytest.mark.parametrize("studentize", ["model", "robust"])
@pytest.mark.parametrize(
    "name",
    [
        "slope_alone",
        "slope_alone_crossed",
        "two_terms",
        "fixed_and_factor",
        "transforms",
    ],
)
@pytest.mark.usefixtures("tight_refits")
def test_batched_replicates_equal_refits(table, name, studentize):
    batched, refitted = (
        bootstrap(
            kind(formula=FORMULAS[name]),
            3,
            resample_by="subject",
            studentize=studentize,
        ).fit(table, sample_weight=6)
        for kind in (Model, Refitted)
    )
    assert np.isfinite(refitted.bootstrap_params_).all()
    assert_allclose(batched.bootstrap_params_, refitted.bootstrap_params_, atol=1e-5)
    assert_allclose(batched.conf_int_, refitted.conf_int_, atol=1e-4)


@quiet
@pytest.mark.parametrize("name", ["slope_alone", "effect_per_category", "two_terms"])
def test_the_jackknife_leaves_levels_out_of_a_formula(table, name):
    jack = JackknifeInference(Model(formula=FORMULAS[name])).fit(table, sample_weight=6)
    without = fit(FORMULAS[name], table[table["subject"] != "subject07"]).params_
    shift = jack.influence().loc["subject", "subject07"] * jack.standard_errors_
    assert_allclose(shift, without - jack.params_, atol=1e-5)
    assert jack.random_effects_summary().eval("lower <= estimate <= upper").all()


@quiet
@pytest.mark.parametrize("kind", ["conditional", "marginal"])
@pytest.mark.parametrize(
    "name",
    [
        "interaction",
        "fixed_and_factor",
        "transforms",
        "slope_without_fixed",
        "effect_per_category",
    ],
)
def test_effects_are_differences_of_predict_in_the_raw_columns(table, name, kind):
    model = fit(FORMULAS[name], table)
    # Effects average over the known levels, and a row keeps its own when cond moves.
    table = table.assign(plot=table.groupby(["subject", "cond"]).ngroup())
    twin = fit(FORMULAS[name].replace("subject:cond", "plot"), table)
    twin.set_params(handle_known="marginalize")

    def mean(**columns):
        return twin.predict(table.assign(**columns), kind=kind).mean()

    expected = {
        c: (mean(**{c: table[c] + 1e-5}) - mean(**{c: table[c] - 1e-5})) / 2e-5
        for c in ("x", "z", "age")
    }
    expected |= {f"cond: {k} vs a": mean(cond=k) - mean(cond="a") for k in "bc"}
    expected = {column: value for column, value in expected.items() if value}
    effects = model.marginal_effects(table, kind=kind)["estimate"]
    assert effects.to_dict() == pytest.approx(expected, rel=1e-4)
    if "cond" in FORMULAS[name]:
        curve = effect_curve(model, table, "cond", kind=kind)["estimate"]
        assert_allclose(curve, [mean(cond=k) for k in "abc"])


def test_prediction_needs_only_the_columns_that_it_uses(table):
    model = fit("y ~ scale(x) + bs(age, df=4) + cond + (1 | subject)", table)
    rows = table[["subject", "cond", "age", "x"]][::-7].assign(note=None)
    assert_allclose(model.predict(rows), model.predict(table)[::-7])
    assert_allclose(model.predict(pl.from_pandas(rows[:1])), model.predict(rows)[:1])
    population = model.predict(rows.drop(columns="subject"), kind="marginal")
    assert_allclose(population, model.predict(rows.assign(subject="new")))
    with pytest.raises(ValueError, match="lacks the labels 'subject'"):
        model.predict(rows.drop(columns="subject"))
    with pytest.raises(ValueError, match="'age'"):
        model.predict(rows.drop(columns="age"))


def test_the_left_side_is_optional_and_must_agree(table):
    model = fit("y ~ x + (1 | subject)", table)
    for formula, X in (
        ("x + (1 | subject)", table),
        (model.formula, table.drop(columns="y")),
    ):
        assert_same_fit(
            Model(formula=formula).fit(X, table["y"], sample_weight=6), model
        )
    counts = table.assign(k=np.rint(6 * table["y"]).astype(int))
    assert_same_fit(fit("I(k / w) ~ x + (1 | subject)", counts), model)
    assert model.score(table) == model.score(table, table["y"])
    with pytest.raises(ValueError, match="y differs from the formula's left side"):
        model.fit(table, 1 - table["y"])


@quiet
@pytest.mark.parametrize("scoring", [None, metrics.d2_quasi_deviance_scorer])
def test_cross_validation_on_the_raw_frame(table, routing, scoring):
    model = Model(formula="y ~ cond * bs(age, df=4) + site + (1 | subject)")
    groups = {"groups": table["site"]}
    options = {"params": groups} if routing else groups
    with_y, without = (
        cross_val_score(
            model,
            table,
            y,
            cv=GroupKFold(2),
            scoring=scoring,
            error_score="raise",
            **options,
        )
        for y in (table["y"], None)
    )
    assert np.isfinite(with_y).all()
    assert_allclose(without, with_y)


def test_a_pickle_names_no_class_of_formulaics(table):
    formula = (
        "y ~ C(cond, contr.sum) * poly(x, 2) + cr(age, df=3) + (1 + scale(z) | subject)"
    )
    with pytest.warns(exceptions.AliasedColumnsWarning):
        model = fit(formula, table)
    unpickler = RecordingUnpickler(io.BytesIO(pickle.dumps(model)))
    unpickler.modules = set()
    assert_allclose(unpickler.load().predict(table[:5]), model.predict(table)[:5])
    assert {m for m in unpickler.modules if not m.startswith("numpy")} == {"skglmmboot"}


def test_names_and_categories_are_only_text(table):
    code = "__import__('os').abort() {0} + (1 | x)"
    odd = table.rename(columns={"x": "dose (mg) | day", "subject": "who / what"})
    odd = odd.assign(cond=odd["cond"].replace("b", code), **{code: 0})
    model = fit("y ~ cond + I(`dose (mg) | day` * 2) + (1 | `who / what`)", odd)
    assert_allclose(
        model.predict(odd),
        fit("y ~ cond + x + (1 | subject)", table).predict(table),
        atol=1e-6,
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1 | subject", r"in '\(1 \| subject', '\(' is never closed"),
        ("y ~ x + 1 | subject", r"in '1 \| subject', a random term must stand alone"),
        ("y ~ x * (1 | subject)", "must stand alone"),
        ("y ~ x - (1 | subject)", "cannot be subtracted"),
        ("y ~ x + (1 | subject + item)", "the factor must be a column's name"),
        ("y ~ x + ( | subject)", r"is written \(effects \| factor\)"),
        ("y ~ x + (0 | subject)", r"in '\(0 \| subject\)', there is no effect"),
        ("y ~ x + (1 | nobody)", r"in '\(1 \| nobody\)', 'nobody' is not a column"),
        ("y ~ x + (dose | subject)", "'dose' is not a column"),
        ("y ~ lg(x) + (1 | subject)", r"lg\(x\)"),
        ("y ~ log(x) + (1 | subject)", r"NaN or infinity, in 'log\(x\)'"),
        (
            "y ~ (1 | subject) + (x | subject)",
            r"in '\(x \| subject\)'.*second intercept",
        ),
        ("y ~ x + ", "a term is missing"),
        ("y ~ x ~ z", "more than one '~'"),
        ("y ~ x * offset(z)", "an offset can only be added"),
        ("cbind(y, w, z) ~ x", r"one column, or cbind\(successes, failures\)"),
        ("x + (1 | subject)", "requires y"),
    ],
)
def test_a_bad_formula_is_pointed_at(table, formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, table)


@pytest.mark.parametrize(
    "params", [{"groups": "item"}, {"random_slopes": ["x"]}, {"covariance": "diagonal"}]
)
def test_a_formula_excludes_the_other_ways_to_say_it(table, params):
    with pytest.raises(ValueError, match=f"combined with '{next(iter(params))}'"):
        fit("y ~ x + (1 | subject)", table, **params)


TOKENS = [
    *"()|+-~:/*`'[]{} 01",
    "||",
    "x",
    "cond",
    "subject",
    "I(",
    "(1 | item)",
    "diag",
]


@quiet
@settings(max_examples=400)
@given(st.lists(st.sampled_from(TOKENS), max_size=9).map("".join))
def test_any_text_fits_or_raises_a_value_error(table, text):
    with contextlib.suppress(ValueError):
        assert np.isfinite(fit(f"y ~ {text}", table[::20]).params_).all()


@given(st.data())
def test_written_terms_are_parsed_back(data):
    space = st.sampled_from(["", " ", "\n  "])
    effects = st.sampled_from(
        ["1", "0 + x", "x - 1", "I(a | b)", "C(k, levels=['|', ')'])"]
    )
    names = st.lists(
        st.sampled_from(["g", "a.b", "`p | q`", "é"]), min_size=1, unique=True
    )
    terms = data.draw(
        st.lists(st.tuples(effects, st.sampled_from(["|", "||"]), names, space))
    )
    fixed = data.draw(st.sampled_from(["x", "a:(b + c)", "I(x | 1)", "`(1 | g)`"]))
    texts = [
        f"({s}{left}{s}{bar}{s}{':'.join(right)}{s})" for left, bar, right, s in terms
    ]
    texts.insert(data.draw(st.integers(0, len(texts))), fixed)
    parsed = parse(" + ".join(texts))
    assert parsed.fixed == fixed
    assert [term[1:] for term in parsed.random] == [
        (left, tuple(n.strip("`") for n in right), bar == "|")
        for left, bar, right, _ in terms
    ]


@pytest.mark.parametrize(
    ("convert", "first"),
    [
        (lambda X: X, "a"),
        (lambda X: X.astype({"cond": object}), "a"),
        (lambda X: X.astype({"cond": pd.CategoricalDtype(list("qcba"))}), "c"),
        (lambda X: pl.from_pandas(X).cast({"cond": pl.Categorical}), "a"),
        (lambda X: pl.from_pandas(X).cast({"cond": pl.Enum(list("cba"))}), "c"),
    ],
)
def test_a_frames_categories_are_coded_against_the_first(table, convert, first):
    X, others = table[["cond", "x", "subject"]], "bc" if first == "a" else "ba"
    model = Model("subject", random_slopes=["cond"]).fit(
        convert(X), table["y"], None, 6
    )
    dummies = np.column_stack([*(X["cond"] == k for k in others), X["x"]])
    expected = Model(random_slopes=[0, 1]).fit(dummies, table["y"], X["subject"], 6)
    assert list(model.term_names_[1:]) == [*(f"cond[T.{k}]" for k in others), "x"]
    assert_same_fit(model, expected)
    assert_allclose(
        model.predict(convert(X)[1:2]), expected.predict(dummies, X["subject"])[1:2]
    )
    assert_allclose(
        model.marginal_effects(convert(X)),
        expected.marginal_effects(dummies, X["subject"]),
        rtol=1e-6,
    )
    assert (
        model.feature_importances_[0]
        == np.abs(model.coef_ / model.standard_errors_[1:])[:2].max()
    )


@pytest.mark.parametrize("formula", [None, "cond * x", "C(code, contr.sum) * x"])
def test_a_new_category_gets_the_average_effect(table, formula):
    rows = table[(table["cond"] != "a") | (table.index % 2 == 0)]
    X = rows[["cond", "x"]].assign(**{"code": rows["cond"].map(ord)} if formula else {})
    model = Model(None if formula else [], formula=formula).fit(X, rows["y"])

    def logits(level):
        new = X[:9].assign(cond=level, **{"code": ord(level)} if formula else {})
        return -np.log(1 / model.predict(new) - 1)

    expected = sum(
        share * logits(k) for k, share in X["cond"].value_counts(True).items()
    )
    with pytest.warns(exceptions.UnknownCategoryWarning):
        assert_allclose(logits("q"), expected)
    model.set_params(handle_unknown="error")
    with pytest.raises(ValueError, match="unknown categories"):
        logits("q")


def test_awkward_categories(table):
    with pytest.warns(exceptions.ManyCategoriesWarning, match="'cell'.*in groups"):
        Model([], alpha=1).fit(
            pd.DataFrame({"cell": table["subject"] + table["cond"]}), table["y"]
        )
    with pytest.raises(ValueError, match="X: 'cond' has 400 missing"):
        Model([]).fit(table[["cond"]].replace("b", None), table["y"])
    model = Model([]).fit(
        table[["cond"]], table["y"], sample_weight=table["cond"] != "a"
    )
    assert list(model.term_names_) == ["intercept", "cond[T.c]"]


def test_levels_sds_are_those_of_the_dense_posterior(table):
    model = fit("y ~ x + (1 + x | subject) + (1 | item)", table)
    subject, item = (
        pd.get_dummies(table[name]).to_numpy(float) for name in ("subject", "item")
    )
    Z, mean = (
        np.hstack([subject, subject * table[["x"]].to_numpy(), item]),
        model.predict(table),
    )
    prior = block_diag(
        *(
            np.kron(c, np.eye(k))
            for c, k in zip(model.random_covariance_.values(), (40, 30), strict=True)
        )
    )
    posterior = np.linalg.inv(Z.T * (6 * mean * (1 - mean)) @ Z + np.linalg.inv(prior))
    actual = np.concatenate(
        [t.to_numpy().T.ravel() for t in model.random_effect_sds_.values()]
    )
    assert_allclose(actual, np.sqrt(posterior.diagonal()), rtol=1e-4)
