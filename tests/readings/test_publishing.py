"""The paper's table and figures."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from skglmmboot import EffectCurveDisplay, ResidualDisplay, WaldInference
from skglmmboot import FractionalLogitMixedRegressor as Model
from tests.golden.idioms import make_survey
from tests.helpers import bootstrap, quiet

SURVEY = (
    make_survey()
    .query("a in ['p', 'q', 'r'] and b in ['u', 'v']")
    .astype({"a": str, "b": str})
)
MODEL = Model(formula="cbind(k, n - k) ~ a * b + x + (1 | g)")
pytestmark = quiet


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_table_prints_the_summary():
    rows = SURVEY.assign(x=1000 * SURVEY["x"])
    wald = WaldInference(MODEL).fit(rows)
    table, summary = wald.table(), wald.summary()
    assert list(table.columns) == ["Estimate", "95% CI", "df", "p"]
    ends = np.array([text.strip("[]").split(", ") for text in table["95% CI"]], float)
    widths = (summary["upper"] - summary["lower"]).to_numpy()[:, None]
    assert (np.abs(ends - wald.conf_int_) < 0.051 * widths).all()
    ratios = wald.table(exponentiate=True)["exp(Estimate)"].astype(float)
    assert_allclose(ratios, summary["exp_estimate"], atol=0.0051)


def test_a_bootstraps_smallest_p_value_is_a_bound():
    table = bootstrap(MODEL, 99).fit(SURVEY).table()
    assert table.loc["x", "p"] == "<0.020"
    assert "df" not in table


def test_users_text_stays_text():
    pytest.importorskip("jinja2")
    rows = SURVEY.assign(a=SURVEY["a"].replace({"q": r"q_50% <b>&\x$"}))
    table = WaldInference(MODEL).fit(rows).table()
    assert (
        r"q\_50\% \textless{}b\textgreater{}\&\textbackslash{}x\$"
        in table[:3].to_latex()
    )
    assert "95\\% CI" in table.to_latex()
    assert "<b>" not in table.to_html()


def test_a_figure_of_means_says_whose_they_are_and_counts_its_cells():
    wald = WaldInference(MODEL).fit(SURVEY)
    ax = EffectCurveDisplay.from_estimator(
        wald,
        SURVEY,
        "a",
        by="b",
        kind="marginal",
        vertical=True,
        join=True,
        observed=True,
    ).ax_
    assert (
        ax.get_ylabel() == "Expected share of k\nfor the population, with 95% interval"
    )
    means = wald.marginal_means(SURVEY, ["b", "a"])["estimate"]
    assert_allclose(ax.lines[1].get_ydata(), means["v"], atol=1e-6)
    assert ax.lines[1].get_linestyle() == "-"
    u, v = SURVEY.query("a == 'p'").groupby("b").size()
    assert (f"n = {u} / {v}" if u != v else f"n = {u} each") in ax.get_xticklabels()[
        0
    ].get_text()
    sums = SURVEY.query("b == 'u'").groupby(["a", "g"])[["k", "n"]].sum()
    assert_allclose(
        np.sort(ax.collections[1].get_offsets()[:, 1]), np.sort(sums["k"] / sums["n"])
    )
    ax = EffectCurveDisplay.from_estimator(wald, SURVEY, "x", by="b", observed="g").ax_
    assert "for these groups" in ax.get_ylabel()
    assert (
        len(ax.collections[1].get_offsets()) == SURVEY.query("b == 'u'")["g"].nunique()
    )


@pytest.mark.parametrize("feature", [None, "x", "a"])
def test_the_residual_plots_show_the_residuals(feature):
    fitted = MODEL.fit(SURVEY)
    quantiles, against = ResidualDisplay.from_estimator(
        fitted, SURVEY, feature=feature
    ).ax_
    residuals = np.sort(fitted.residuals(SURVEY))
    assert_allclose(quantiles.lines[-1].get_ydata(), residuals)
    assert_allclose(np.sort(against.lines[0].get_ydata()), residuals)
    assert against.get_xlabel() == (feature or "Predicted share of k")
