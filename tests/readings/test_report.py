"""Each sentence of the report is true."""

import pickle
import re
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    PolynomialFeatures,
    StandardScaler,
)

from skglmmboot import FractionalLogitMixedRegressor, JackknifeInference
from skglmmboot._readings.report import contents, training_rows
from tests.helpers import bootstrap, quiet

pytestmark = quiet
EXAMPLE = re.compile(
    r"Changing (\S+) from (\S+) to (\S+) .*? of (\S+) becomes (\S+)\. "
)


@pytest.fixture(scope="module")
def rows():
    rng, n = np.random.default_rng(0), 480
    d = pd.DataFrame({"g": np.arange(n) % 24, "x": rng.normal(2, 1, n)})
    d = d.assign(a=rng.choice(list("pqr"), n), b=rng.choice(list("uv"), n))
    d = d.assign(z=rng.uniform(1, 3, n), t=rng.random(n) < 0.5, n=rng.integers(1, 9, n))
    logits = -2 + 0.6 * d.x + (d.a == "q") * (d.b == "u") + rng.normal(0, 0.4, 24)[d.g]
    return d.assign(y=rng.beta(30 * expit(logits), 30 * expit(-logits)))


def regressor(right=None, **params):
    formula = right and f"y ~ {right} + (1 | g)"
    return FractionalLogitMixedRegressor(
        formula=formula, dispersion="estimate", **params
    )


def words(inference):
    return " ".join(inference.report().split())


def jackknife(right, rows, **params):
    return JackknifeInference(regressor(right, **params)).fit(rows)


def assert_gives_marginal_means(inference, X, tolerance=1e-3, **given):
    column, *ends, before, after = EXAMPLE.search(words(inference)).groups()
    ends = [float(end) if X[column].dtype.kind in "fi" else end for end in ends]
    means = inference.marginal_means(X, {column: ends}, **given)["estimate"]
    assert [float(before), float(after)] == pytest.approx(list(means), abs=tolerance)


@pytest.mark.parametrize(
    ("right", "is_alone"),
    [
        ("a * b", False),
        ("x * a", False),
        ("x + I(x^2)", False),
        ("bs(x, df=4)", False),
        ("x + offset(x / 3)", False),
        ("C(a, contr.sum)", False),
        ("scale(x) + offset(z)", True),
        ("x + a * b", True),
    ],
)
def test_the_example_gives_marginal_means(rows, right, is_alone):
    jack = jackknife(right, rows)
    assert_gives_marginal_means(jack, rows)
    assert ("multiplies" in words(jack)) == is_alone


def test_the_ratio_is_that_of_the_change(rows):
    jack = jackknife("scale(x)", rows)
    ends = map(float, EXAMPLE.search(words(jack)).groups()[1:3])
    low, high = (jack.predict(rows[:1].assign(x=end))[0] for end in ends)
    assert f"complement by {high / (1 - high) * (1 - low) / low:.2f} (" in words(jack)


def test_the_example_follows_pipelines_bounds_weights_and_offsets(rows):
    columns = make_column_transformer(
        (
            make_pipeline(PolynomialFeatures(include_bias=False), StandardScaler()),
            ["x", "z"],
        ),
        (OneHotEncoder(drop="first", sparse_output=False), ["a"]),
    )
    jack = JackknifeInference(make_pipeline(columns, regressor(bounds=(1000, 1001))))
    given = {"offset": rows.z - 1, "sample_weight": rows.n - 1}
    jack.fit(rows, 1000 + rows.y, rows.g, **given)
    assert_gives_marginal_means(jack, rows, **given)
    assert "pipeline__x at pipeline__x = " in words(jack)
    assert f"complement by {np.exp(jack.params_[-2]):.2f}" in words(jack)

    jack.fit(rows, 1000 + expit(rows.x**2 / 4 + rows.y - 2), rows.g)
    assert_gives_marginal_means(jack, rows)
    assert "Changing x" in words(jack) and "multiplies" not in words(jack)


def test_the_example_avoids_what_cannot_move_or_be_estimated(rows):
    X = rows[["x", "z"]].assign(square=rows.x**2)
    text = words(JackknifeInference(regressor()).fit(X, rows.y, rows.g))
    assert "Changing z from" in text
    assert "x at x = 0" in text
    text = words(jackknife("a * b", rows.query("not (a == 'q' and b == 'v')")))
    assert "from p to q" not in text and "from u to v" not in text
    assert "set to 0: a[T.q]:b[T.v]" in text


def test_large_data_are_sampled_and_the_report_says_so(rows, monkeypatch):
    monkeypatch.setattr(training_rows, "ROWS_FOR_MEANS", 200)
    jack = jackknife("x + z", rows, trials="n")
    assert "a random sample of 200 of the 480 rows" in words(jack)
    assert_gives_marginal_means(jack, rows, 0.01, sample_weight=rows.n)


def test_a_transformer_that_refuses_the_example_costs_only_the_example(rows):
    def refuses_constants(X):
        if len(X) > 100 and not np.ptp(X["x"]):
            raise RuntimeError
        return X

    steps = make_pipeline(FunctionTransformer(refuses_constants), regressor())
    text = words(JackknifeInference(steps).fit(rows[["x"]], rows.y, rows.g))
    assert "Shares of variance" in text and "becomes" not in text


@pytest.mark.parametrize(
    ("right", "level"),
    [
        ("a * b", "a at b = u (the reference category)"),
        ("a * relevel(b, 'v')", "a at relevel(b, 'v') = v (the reference category)"),
        ("a * t", "a at t = False"),
        ("a * center(x)", "a at center(x) = 0"),
        ("a * poly(x, 2)", "a where all columns of poly(x, 2) are 0"),
        ("a * C(b, contr.sum)", "a as the unweighted average over the categories of"),
        ("a * x * z", "a at x = 0 and at z = 0"),
    ],
)
def test_a_main_effect_is_placed_beside_its_interaction(rows, right, level):
    coefficients, tests = words(jackknife(right, rows)).split("Joint tests")
    assert level in coefficients and level in tests


def test_a_model_without_interactions_mentions_none(rows):
    assert "interaction" not in words(jackknife("a + b + x + t + bs(z, df=4)", rows))


@pytest.mark.parametrize("action", ["always", "default", "ignore"])
def test_any_warning_of_the_report_is_listed_each_time(rows, monkeypatch, action):
    jack, summary = jackknife("x", rows), contents.coefficients.summary

    def noisy(analysis):
        other = threading.Thread(target=warnings.warn, args=("elsewhere",))
        other.start()
        other.join()
        warnings.warn("from any source", FutureWarning, stacklevel=1)
        return summary(analysis)

    assert "No warnings" in words(jack)
    monkeypatch.setattr(contents.coefficients, "summary", noisy)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter(action)
        filters = list(warnings.filters)
        for text in (words(jack), words(jack)):
            assert "FutureWarning: from any source" in text
            assert "No warnings" not in text and "elsewhere" not in text
        assert warnings.filters == filters
    expected = set() if action == "ignore" else {"elsewhere", "from any source"}
    assert {str(warning.message) for warning in seen} == expected


def test_a_blank_joint_test_is_listed(rows):
    text = words(
        jackknife("C(v)", rows[:100].eval("g = g % 5").assign(v=np.arange(100) // 10))
    )
    assert "No joint test" in text and "No warnings" not in text


def test_warnings_about_the_input_outlast_warm_start_and_combine(rows):
    rows = rows.assign(a=rows.a.replace("r", "P"))
    first, second = (
        bootstrap(regressor("x + a"), 19, seed, warm_start=True).fit(rows)
        for seed in (0, 1)
    )
    example = EXAMPLE.search(words(first))[0]
    assert "FewResamplesWarning" in words(first)
    pooled = first.combine([first, second.set_params(n_resamples=39).fit(rows)])
    for text in (words(second), words(pooled)):
        assert text.count("LabelWarning") == 1 and example in text
        assert "FewResamplesWarning" not in text and "No warnings" not in text


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_another_estimators_warning_is_listed(rows):
    jack = JackknifeInference(LogisticRegression(max_iter=2))
    assert "ConvergenceWarning" in words(jack.fit(rows[["x"]], rows.y > 0.4, rows.g))


def test_many_categories_are_listed(rows):
    text = words(jackknife("C(v)", rows.assign(v=np.arange(480) // 8)))
    assert "ManyCategoriesWarning" in text


@pytest.mark.filterwarnings("ignore:The intervals for the standard deviations")
@pytest.mark.parametrize("name", ["bootstrap_v1", "bootstrap_v2", "jackknife_v2"])
def test_an_old_pickle_says_what_its_report_lacks(name):
    path = Path(__file__).parents[1] / "pickles" / f"{name}.pkl"
    text = words(pickle.loads(path.read_bytes())[0])
    assert "Fit it again" in text
    assert "No warnings" not in text and "becomes" not in text


@quiet
def test_a_polynomial_is_no_interaction_and_the_example_is_rounded():
    rng, g = np.random.RandomState(0), np.arange(120) % 15
    rows = pd.DataFrame({"g": g, "x": rng.normal(size=15)[g], "y": rng.beta(4, 4, 120)})
    model = FractionalLogitMixedRegressor(
        formula="y ~ poly(x, 2) + (1 | g)", dispersion="estimate"
    )
    report = " ".join(JackknifeInference(model).fit(rows).report().split())
    assert "Beside an interaction" not in report
    assert re.search(r"Changing x from -?\d(\.\d{1,3})? to -?\d(\.\d{1,3})? in", report)
