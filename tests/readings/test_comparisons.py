"""Comparisons of means, against arithmetic on the means and the terms' tests."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit
from sklearn import config_context

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot import JackknifeInference, WaldInference
from skglmmboot.exceptions import DesignTooLargeError
from tests.golden.idioms import make_survey
from tests.helpers import bootstrap, quiet

SURVEY = (
    make_survey()
    .eval("y = 100 * k / n")
    .query("a in ['p', 'q', 'r'] and b in ['u', 'v']")
    .astype({"a": str, "b": str})
)
MODEL = Model(formula="y ~ a * b + x + (1 | g)", dispersion="estimate", bounds=(0, 100))
pytestmark = quiet


@pytest.fixture(scope="module", params=[WaldInference, JackknifeInference, bootstrap])
def fitted(request):
    return request.param(MODEL).fit(SURVEY)


@pytest.mark.parametrize("ratio", [False, True])
def test_each_kind_is_arithmetic_on_the_means(fitted, ratio):
    means = fitted.marginal_means(SURVEY, ["b", "a"])["estimate"].to_numpy()
    (u, v), sign = (
        np.log(means.reshape(2, 3)) if ratio else means.reshape(2, 3),
        "/" if ratio else "-",
    )
    expected = {
        "pairwise": [
            own[i] - own[j] for own in (u, v) for i, j in [(0, 1), (0, 2), (1, 2)]
        ],
        "control": np.r_[u[1:] - u[0], v[1:] - v[0]],
        "successive": np.r_[np.diff(u), np.diff(v)],
    }
    for compare, values in expected.items():
        table = fitted.marginal_means(
            SURVEY, "a", compare=compare, within="b", ratio=ratio
        )
        assert_allclose(table["estimate"], np.exp(values) if ratio else values)
        assert (
            (table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])
        ).all()
    assert list(table.index[:2]) == [("u", f"q {sign} p"), ("u", f"r {sign} q")]
    table = fitted.marginal_means(
        SURVEY, ["a", "b"], compare="interaction", ratio=ratio
    )
    values = np.subtract(*np.reshape(expected["pairwise"], (2, 3)))
    assert_allclose(table["estimate"], np.exp(values) if ratio else values)
    assert table.index[0] == f"(p {sign} q) : (u {sign} v)"


def test_adjustment_covers_only_the_family_asked_for(fitted):
    everything = fitted.marginal_means(SURVEY, ["a", "b"], pairwise=True)
    asked = {"compare": "pairwise", "within": "a"}
    few = fitted.marginal_means(SURVEY, ["a", "b"], **asked)
    assert_allclose(few, everything.loc[[f"{a}, u - {a}, v" for a in "pqr"]], rtol=1e-6)
    holm = fitted.marginal_means(SURVEY, "b", adjust="holm", **asked)
    assert holm["p_value"].min() == pytest.approx(min(3 * few["p_value"].min(), 1))


def test_weights_by_cell_or_in_turn(fitted):
    p, q, r = fitted.marginal_means(SURVEY, "a")["estimate"]
    compare = {"list": [1, -0.5, -0.5], "dict": {"r": -0.5, "q": -0.5, "p": 1}}
    for ratio, expected in {False: p - (q + r) / 2, True: 2 * p / (q + r)}.items():
        table = fitted.marginal_means(
            SURVEY, "a", compare=compare, ratio=ratio, adjust="max-t"
        )
        assert_allclose(table["estimate"], expected)
        assert_allclose(table.loc["list"], table.loc["dict"])


@pytest.mark.parametrize(
    "asked", [{}, {"compare": "control"}, {"compare": "control", "ratio": True}]
)
def test_a_null_at_an_intervals_end_has_the_intervals_p_value(fitted, asked):
    plain = fitted.marginal_means(SURVEY, "a", **asked)
    table = fitted.marginal_means(SURVEY, "a", null=plain["lower"].iloc[0], **asked)
    assert_allclose(table[["estimate", "lower", "upper"]], plain.iloc[:, :3])
    assert table["p_value"].iloc[0] == pytest.approx(
        0.05, abs=0.021 if hasattr(fitted, "n_resamples") else 1e-6
    )


def test_a_mean_against_chance_is_the_contrast_of_its_logit():
    wald = WaldInference(
        Model(formula="y ~ a + (1 | g)", dispersion="estimate", bounds=(0, 100))
    ).fit(SURVEY)
    means = wald.marginal_means(SURVEY, "a", kind="fixed", null=45)
    terms = wald.contrast(f"intercept + a[T.q] = {logit(0.45):.12f}")
    assert means.loc["q", "p_value"] == pytest.approx(terms["p_value"].item(), rel=1e-3)


def test_an_empty_cell_blanks_only_its_own_comparisons():
    holed = SURVEY.query("a != 'r' or b != 'u'")
    table = (
        WaldInference(MODEL)
        .fit(holed)
        .marginal_means(holed, "a", compare="control", within="b")
    )
    assert list(table.isna().any(axis=1)) == [False, True, False, False]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"compare": "dunnett"}, "compare must be"),
        ({"compare": "control", "pairwise": True}, "give one"),
        ({"compare": "interaction"}, "two or more columns"),
        ({"compare": "control", "within": "a"}, "none to compare"),
        ({"compare": {"c": [1, -1]}}, "each of the 3 cells"),
        ({"compare": {"c": {"z": 1}}}, "names 'z'"),
        ({"compare": {"c": [1, 1, 0]}, "ratio": True}, "denominator"),
        ({"within": "b"}, "belongs to a comparison"),
        ({"null": 100}, "strictly between"),
    ],
)
def test_a_bad_question_is_refused(fitted, asked, message):
    with pytest.raises(ValueError, match=message):
        fitted.marginal_means(SURVEY, "a", **asked)


@pytest.mark.parametrize("reading", ["marginal_means", "contrast"])
def test_max_t_keeps_to_working_memory(fitted, reading):
    def read():
        if reading == "contrast":
            return fitted.contrast(np.eye(len(fitted.params_))[1:], adjust="max-t")
        cells = ["a", "b"]
        return fitted.marginal_means(
            SURVEY[:20], cells, compare="pairwise", adjust="max-t"
        )

    expected = read()
    tracemalloc.start()
    try:
        with config_context(working_memory=2):
            table = read()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * 2**20
    assert_allclose(table, expected, rtol=1e-7)


def test_max_t_is_refused_if_its_draws_do_not_fit():
    fitted = bootstrap(MODEL, 199).fit(SURVEY)
    weights = np.random.RandomState(0).normal(size=(20, len(fitted.params_)))
    expected = fitted.contrast(weights, adjust="holm")
    with config_context(working_memory=0.1):
        assert_allclose(fitted.contrast(weights, adjust="holm"), expected)
        with pytest.raises(DesignTooLargeError, match="20 quantities and 199 draws"):
            fitted.contrast(weights, adjust="max-t")
