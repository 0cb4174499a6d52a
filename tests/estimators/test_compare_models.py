"""compare_models against R's anova, and against fits at one dispersion."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler

from skglmmboot import BoostedMixedRegressor, compare_models, exceptions
from skglmmboot import FractionalLogitMixedRegressor as Model
from tests.agreements.studies import draw_rows, with_shares
from tests.golden.designs import LEFT_SIDES, NESTED_MODELS, make_trials
from tests.helpers import quiet

ROWS = with_shares(*draw_rows(0, 30, 12, 0.8, slope_sd=0.3))


def models(*rights, left="y", **params):
    params = {"dispersion": "estimate"} | params
    return {right: Model(formula=f"{left} ~ {right}", **params) for right in rights}


@quiet
@pytest.mark.parametrize("left", LEFT_SIDES)
def test_it_is_rs_anova_but_for_constants_and_the_boundary(left):
    path = Path(__file__).parents[1] / "golden" / "anova.json"
    answer = json.loads(path.read_text())[left]
    table = compare_models(
        models(*NESTED_MODELS, left=left, dispersion=1), make_trials()
    )
    assert list(table) == [
        "n_params",
        "log_likelihood",
        "aic",
        "bic",
        "statistic",
        "df",
        "p_value",
    ]
    assert list(table["n_params"]) == answer["n_params"]
    constant = table["aic"].iloc[0] - answer["aic"][0]
    assert_allclose(
        table[["aic", "bic"]].T - constant, [answer["aic"], answer["bic"]], atol=1e-3
    )
    statistics = np.array(answer["statistic"])
    assert_allclose(table["statistic"][1:], statistics, atol=1e-3)
    expected = np.array(answer["p_value"])
    with_one_less = np.array([0, stats.chi2.sf(statistics[2], 1)])
    expected[1:3] = 0.5 * (expected[1:3] + with_one_less)
    assert_allclose(table["p_value"], [np.nan, *expected], rtol=1e-3)


@quiet
def test_shares_are_held_at_the_largest_models_dispersion_in_any_order():
    given = models("x + t + (1 | g)", "x + t + (x | g)")
    large = given["x + t + (x | g)"].fit(ROWS)
    small = Model(formula="y ~ x + t + (1 | g)", dispersion=large.dispersion_).fit(ROWS)
    table = compare_models(given, ROWS)
    assert_allclose(
        table["log_likelihood"],
        [small.log_likelihood_, large.log_likelihood_],
        atol=1e-4,
    )
    backwards = compare_models(dict(reversed(given.items())), ROWS[::-1])
    assert_allclose(backwards.iloc[1, 4:], table.iloc[1, 4:], rtol=1e-4)


@quiet
@pytest.mark.parametrize(
    ("small", "large", "is_nested"),
    [
        ("x + (1 | g)", "ns(x, 3) + (1 | g)", True),
        ("t + (1 | g)", "x + a + (1 | g)", False),
        ("x + (1 | g)", "x + t + (1 | a)", False),
        ("x + (x || g)", "x + (I(x + 3) | g)", True),
        ("x + (x || g)", "x + t + (I(x + 3) || g)", False),
        ("x + (1 | g / a)", "x + (a | g)", True),
        ("offset(x) + (1 | g)", "x + (1 | g)", True),
        ("offset(x) + (1 | g)", "t + (1 | g)", False),
        ("x", "x + (1 | g)", True),
        ("x + (1 | g)", "scale(x) + (1 | g)", False),
    ],
)
def test_only_nested_models_get_a_test(small, large, is_nested):
    table = compare_models(models(small, large), ROWS)
    assert table["aic"].notna().all()
    assert table.iloc[1, 4:].notna().all() == is_nested


@quiet
def test_pipelines_with_labels_as_an_argument_give_the_formulas_table():
    def piped(step, **params):
        steps = make_column_transformer((step, ["x"]))
        return make_pipeline(steps, Model(dispersion="estimate", **params))

    quadratic = SplineTransformer(n_knots=2, degree=2)
    given = {
        "none": piped(StandardScaler(), groups=[]),
        "line": piped(StandardScaler()),
        "curve": piped(quadratic),
    }
    table = compare_models(given, ROWS, ROWS["y"], groups=ROWS["g"])
    expected = compare_models(models("x", "x + (1 | g)", "poly(x, 2) + (1 | g)"), ROWS)
    assert_allclose(table, expected, rtol=1e-4, atol=1e-8)


@quiet
def test_models_that_would_drop_other_rows_get_the_same():
    gappy = ROWS.assign(x=ROWS["x"].mask(ROWS.index % 7 == 0))
    given = models("t + (1 | g)", "t + x + (1 | g)", missing="drop")
    table = compare_models(given, gappy)
    assert_allclose(table, compare_models(given, gappy.dropna()), rtol=1e-6)
    assert table.attrs["n_rows"] == len(gappy.dropna())


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (models("x + (1 | g)", left="I(1 - y)"), "different outcomes"),
        (models("x + (1 | g)", trials="plot"), "different weights"),
        (models("x + (1 | g)", dispersion=1), "settings of dispersion"),
        (models("x + (1 | g)", n_quadrature=9), "n_quadrature"),
        (models("x + (1 | g)", alpha=0.1), "penalty"),
        ({"trees": BoostedMixedRegressor()}, "cross_validate"),
    ],
)
def test_what_cannot_be_compared_is_refused(other, reason):
    with pytest.raises(ValueError, match=reason):
        compare_models(models("1 + (1 | g)") | other, ROWS)


def test_shares_at_the_default_dispersion_warn():
    with pytest.warns(exceptions.DispersionWarning) as caught:
        compare_models(models("x + t", "x + t + a", dispersion=1), ROWS)
    assert "tests mislead" in str(caught[-1].message)
