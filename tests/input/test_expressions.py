"""What a formula's terms and expressions mean, against hand-made columns."""

import tracemalloc
from decimal import Decimal

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot import JackknifeInference, exceptions
from skglmmboot._input.columns.table import Table
from skglmmboot._input.dataset import read_dataset
from skglmmboot._input.formula.parser import parse
from skglmmboot._input.roles import Roles
from tests.golden.idioms import make_survey
from tests.helpers import assert_same_fit, quiet

# These models leave out terms that the counts were drawn with.
pytestmark = pytest.mark.filterwarnings(
    "ignore::skglmmboot.exceptions.OverdispersionWarning"
)
SURVEY = make_survey().drop(columns="gappy")


def model(right, **params):
    return Model(formula=f"cbind(k, n - k) ~ {right} + (1 | g)", **params)


def fit(right, table=SURVEY, **params):
    return model(right, **params).fit(table)


ATOMS = ["a", "b", "x", "z", "C(week, contr.sum)", "bs(x,df=3)", "{x*z}", "I(z**2)"]
sums = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from("+:*/"), inner)
        | st.builds("({} + {})**2".format, inner, inner)
    ),
    max_leaves=4,
)


@settings(max_examples=120)
@given(st.sampled_from(["", "0 + "]), sums, st.sampled_from(["", " - a", " - a:b"]))
def test_terms_are_named_and_coded_as_formulaic_does(first, terms, last):
    table, text = SURVEY[:80], f"{first}x + {terms}{last}"
    dataset = read_dataset(
        Table(table), Roles(parse(text)), table["x"], None, None, None
    )
    expected = formulaic.model_matrix(text, table).drop(
        columns="Intercept", errors="ignore"
    )
    assert dataset.feature_names == list(expected)
    assert_allclose(dataset.features(), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("t * x", ["intercept", "t", "x", "t:x"]),
        ("I(x>0) + I( z^2 )", ["intercept", "I(x > 0)", "I(z^2)"]),
        ("0 + t + b", ["t", "b[u]", "b[v]"]),
        ("t / x", ["intercept", "t", "t[False]:x", "t[True]:x"]),
        ("0 + t", ["t[False]", "t[True]"]),
        (
            "factor(pmin(week, 2)) + C(t)",
            ["intercept", "factor(pmin(week, 2))[T.2]", "C(t)[T.1]"],
        ),
        ("x + + z  # a comment\n", ["intercept", "x", "z"]),
    ],
)
def test_term_names(right, names):
    assert list(fit(right).term_names_) == names


@pytest.mark.parametrize(
    "name", ["CD4-", "µg", "yield", "lambda", "np", "C", "_0", "1st", "a b"]
)
def test_any_name_works_inside_a_call(name):
    table = SURVEY.rename(columns={"x": name, "z": "CD4+"})
    found = fit(f"scale(`{name}`) + scale(`CD4+`) + np.sin(`{name}`)", table)
    assert_same_fit(found, fit("scale(x) + scale(z) + np.sin(x)"))


def test_a_column_may_share_a_functions_or_a_keywords_name():
    table = SURVEY.rename(columns={"x": "log", "z": "df", "week": "class"})
    found = fit("log + log(df) + bs(log, df=4) + factor(class) - log", table)
    assert_same_fit(found, fit("log(z) + bs(x, df=4) + factor(week)"))


def test_a_grouping_factor_may_be_written_as_a_call():
    called = Model(formula="answer ~ x + (1 | factor(g)) + (1 | interaction(g, b))")
    assert_same_fit(
        called.fit(SURVEY), Model(formula="answer ~ x + (1 | g / b)").fit(SURVEY)
    )


def test_a_bracketed_comparison_and_a_matrixs_column():
    found = fit("(z > 5) * b + scale(x)[, 1] + poly(z, 2)[,2]")
    assert_same_fit(found, fit("I(z > 5) * b + scale(x) + poly(z, 2)[:, 1]"))


def test_a_dot_stands_for_the_columns_with_no_other_part():
    table = SURVEY[["k", "n", "x", "g", "a", "z", "week"]]
    assert_same_fit(
        fit(". - week + offset(z / 9)", table), fit("x + a + offset(z / 9)")
    )
    assert_same_fit(fit(".^2", table.iloc[:, :5]), fit("x * a"))
    with pytest.raises(ValueError, match="'wek' is not a column"):
        fit(". - wek", table)


def test_expressions_see_each_column_in_its_own_type():
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * SURVEY["week"], "D")
    table = SURVEY.assign(
        day=day,
        small=(40 * SURVEY["week"]).astype(np.uint8),
        size=pd.Categorical(SURVEY["a"], list("rqp"), ordered=True),
    )
    made = table.assign(u=day.dt.month, v=table["small"] ** 2.0, w=table["a"] != "r")
    assert_same_fit(
        fit(
            "day.dt.month + I(small * small) + I(size > 'r')"
            " + I(t & x > 0 | -z^2 < -49)",
            table,
        ),
        fit("u + v + w + s", made.assign(s=table.eval("(t & (x > 0)) | (z > 7)"))),
    )
    assert_allclose(
        fit("C(day)", table).predict(table[:1]), fit("C(week)").predict(table[:1])
    )
    with pytest.raises(ValueError, match="in 'day', dates"):
        fit("day", table)


def test_decimals_are_numbers_to_the_readings_too():
    table = SURVEY.assign(x=SURVEY["x"].round(1))
    exact = table.assign(x=[Decimal(f"{value:.1f}") for value in table["x"]])
    expected = fit("x", table).marginal_effects(table)
    pd.testing.assert_frame_equal(fit("x", exact).marginal_effects(exact), expected)


@pytest.mark.parametrize("summary", ["x.mean()", "np.mean(x)", "mean(x)"])
def test_a_summary_warns_and_keeps_its_training_value(summary):
    with pytest.warns(exceptions.WholeColumnWarning, match="keep the values"):
        fitted = fit(f"I(x - {summary})")
    expected, high = fit("center(x)"), SURVEY[SURVEY["x"] > 2]
    assert "WholeColumnWarning" in dict(fitted.diagnostics_)
    with pytest.warns(exceptions.WholeColumnWarning):
        assert_allclose(fitted.predict(high), expected.predict(high))
    with pytest.warns(exceptions.WholeColumnWarning):
        assert_allclose(fitted.marginal_effects(high), expected.marginal_effects(high))


@pytest.mark.parametrize(
    "right",
    [
        "x.rank()",
        "x.cumsum()",
        "I(x - x.groupby(g).transform('mean'))",
        "I(x - x[0])",
        "np.minimum(x, x.quantile(0.998))",
        "I(x > median(x))",
        "offset(z / max(z))",
    ],
)
def test_every_dependence_on_other_rows_is_found(right):
    with pytest.warns(exceptions.WholeColumnWarning):
        fitted = fit(right)
    with (
        pytest.warns(exceptions.WholeColumnWarning),
        config_context(working_memory=0.001),
    ):
        in_chunks = fitted.predict(SURVEY)
    with pytest.warns(exceptions.WholeColumnWarning):
        assert_allclose(in_chunks, fitted.predict(SURVEY))


@pytest.mark.parametrize(
    "right", ["x.clip(0, 1)", "ns(x, knots=quantile(x, c(0.3, 0.6)))", "a.isin(['p'])"]
)
def test_a_row_wise_expression_does_not_warn(right):
    assert "WholeColumnWarning" not in dict(fit(right).diagnostics_)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(x)", r"function 's' is not available. Write a spline as ns"),
        ("cut(x, 3)", "function 'cut'.*digitize"),
        ("arctan(x)", r"np\.arctan"),
        ("as.Date(x)", "function 'as.Date'.*column of X"),
        ("as.numeric(a)", "Give each its number"),
        ("scale(IQ.verbal)", "'IQ.verbal' is not a column"),
        ("x > 2", r"comparisons in I\(\.\.\.\)"),
        ("ar1(0 + a | b)", "covariance 'ar1' is not available"),
        ("factor(week, levels=1:3)", "not among its levels"),
        ("poly(x, z, degree=2)", "poly takes one column"),
        ("I(a > 'p')", "no order"),
        ("x, family=binomial", "no other argument"),
        ("poly(week, 5)", "distinct values"),
        ("offset(a)", "one column of numbers"),
    ],
)
def test_what_cannot_be_read_is_named(right, message):
    with pytest.raises(ValueError, match=message):
        fit(right)


def test_a_term_is_found_under_any_spelling():
    jack = JackknifeInference(model('poly(x,2) + C(a,Treatment("q"))*b + I(z^2)')).fit(
        SURVEY
    )
    every = jack.joint_test()["statistic"]
    for typed, name in {
        "poly(x,2)": "poly(x, 2)",
        'b : C(a,Treatment("q"))': "C(a, Treatment('q')):b",
        "I(z ** 2)": "I(z^2)",
    }.items():
        assert jack.joint_test(typed)["statistic"].item() == every[name]
    difference = jack.contrast("poly(x,2)[1] - I(z ^ 2)")["estimate"].item()
    assert difference == pytest.approx(jack.params_[1] - jack.params_[6])


def test_unused_columns_are_never_read():
    class Untouchable:
        def fail(self, *_):
            raise AssertionError

        __hash__ = __eq__ = __str__ = __float__ = fail

    tables = [
        SURVEY.assign(extra=Untouchable()),
        pl.from_pandas(SURVEY).with_columns(extra=pl.struct("x", "z")),
    ]
    expected = fit("x + a").marginal_effects(SURVEY)
    for table in tables:
        assert_allclose(fit("x + a", table).marginal_effects(table), expected)


def test_new_categories_in_many_columns_are_averaged_apart():
    rng = np.random.RandomState(0)
    # Their product has 10^12 cells.
    X = pd.DataFrame(rng.choice(list("ABCDEFGHIJ"), (600, 12))).add_prefix("c")
    fitted = Model([]).fit(X, SURVEY["k"] / SURVEY["n"])
    with pytest.warns(exceptions.UnknownCategoryWarning):
        prediction = fitted.predict(X[:1].map(lambda _: "new"))
    logits = -np.log(1 / fitted.predict(X) - 1)
    assert_allclose(prediction, 1 / (1 + np.exp(-logits.mean())))


@quiet
def test_predict_takes_more_rows_than_memory_holds_features_of():
    fitted, many = fit("bs(x, df=10) + a"), pd.concat([SURVEY] * 30)
    X = sparse.random(6000, 30, 0.2, format="csr", random_state=0)
    wide = Model([]).fit(X[:600], SURVEY["k"] / SURVEY["n"])
    with config_context(working_memory=1):
        assert_allclose(fitted.predict(many), np.tile(fitted.predict(SURVEY), 30))
        assert_allclose(wide.predict(X), wide.predict(X.toarray()))


TWENTY = [f"f{j}" for j in range(20)]


@quiet
@pytest.mark.parametrize(
    ("right", "limit"),
    [
        ("A * B", "1,024 MiB"),
        ("*".join(TWENTY), "10,000 terms"),
        (":".join(TWENTY), "1,024 MiB"),
        (f"({'+'.join(TWENTY)})^20", "10,000 terms"),
        ("(" * 1500 + "x" + ")" * 1500, "64 levels"),
        ("I(" + "+".join("x" * 5000) + ")", "64 levels"),
        ("poly(x, 10^5)", "1,024 MiB"),
        ("I(x %in% 1:10^12)", "1,024 MiB"),
        ("(factor(A %% 60) | B)", r"2e\+09 operations"),
    ],
    ids=range(9),
)
def test_what_is_too_large_is_refused_before_it_is_built(right, limit):
    rows = np.arange(600)
    table = SURVEY.assign(
        **dict.fromkeys(TWENTY, SURVEY["b"]), A=rows // 2, B=rows % 300
    )
    table = table if "|" in right else table.astype({"A": str, "B": str})
    fit("poly(x, 2)")  # so that imports are not counted
    tracemalloc.start()
    with pytest.raises(exceptions.DesignTooLargeError, match=f"limit of {limit}"):
        fit(right, table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 32 * 2**20
