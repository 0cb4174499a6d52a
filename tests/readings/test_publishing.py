"""The paper's table and figures."""

import csv
import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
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


NAMES = ["=R&D", "-2+3", "@x", " +x", "a\r=<b>"]
RESHAPINGS = {
    "whole": lambda t: t,
    "renamed": lambda t: t.rename(columns={"p": "=R&D"}).rename_axis("=R&D"),
    "transposed": lambda t: t.T,
    "a column": lambda t: t["95% CI"],
    "a row": lambda t: t.loc["=R&D"],
    "in cells": lambda t: t.reset_index().astype({"Term": "category"}),
    "side by side": lambda t: pd.concat({"=R&D": t, "B": t}, axis=1),
    "stacked": lambda t: pd.concat({"A": t, "B": t}, names=["=R&D"]),
    "columns joined": lambda t: pd.concat([t["p"], t["p"]], axis=1),
    "merged": lambda t: t.join(t, rsuffix="&"),
}


@pytest.fixture(scope="module")
def awkward_table():
    X = np.random.RandomState(0).normal(size=(len(SURVEY), len(NAMES)))
    X = pd.DataFrame(X, columns=NAMES)
    model = WaldInference(Model(dispersion="estimate"))
    return model.fit(X, SURVEY["k"] / SURVEY["n"], groups=SURVEY["g"]).table()


@pytest.fixture(params=RESHAPINGS)
def reshaped(request, awkward_table):
    return RESHAPINGS[request.param](awkward_table)


def test_reshaped_tables_escape_their_latex(reshaped):
    pytest.importorskip("jinja2")
    latex = reshaped.to_latex()
    assert "R\\&D" in latex
    assert not any(raw in latex for raw in ("R&D", "95%", "<b>", "textbackslash"))


def test_reshaped_tables_escape_their_markdown(reshaped):
    pytest.importorskip("tabulate")
    markdown = reshaped.to_markdown()
    assert "R\\&D" in markdown
    assert not any(raw in markdown for raw in ("R&D", "<b>"))


def test_reshaped_tables_hold_no_spreadsheet_formula(reshaped):
    rows = csv.reader(io.StringIO(reshaped.to_csv(), newline=""))
    cells = {cell for row in rows for cell in row}
    assert "'=R&D" in cells
    assert not cells & set(NAMES)


def test_a_workbook_holds_no_formula(awkward_table):
    openpyxl = pytest.importorskip("openpyxl")
    awkward_table.to_excel(file := io.BytesIO())
    cells = [cell for row in openpyxl.load_workbook(file).active for cell in row]
    assert {cell.data_type for cell in cells} == {"s"}


def test_numbers_and_intervals_stay_as_they_are_in_csv(awkward_table):
    table = awkward_table.assign(both=lambda t: t["Estimate"] + " " + t["95% CI"])
    assert table["Estimate"].str.startswith("-").any()
    assert table.to_csv(index=False) == pd.DataFrame(table).to_csv(index=False)


def test_exports_take_columns_by_their_names(awkward_table):
    pytest.importorskip("jinja2")
    table = awkward_table.rename(columns={"p": "=p"})
    chosen = ["95% CI", "=p"]
    assert table.to_latex(columns=chosen) == table[chosen].to_latex()
    assert table.to_csv(columns=chosen) == table[chosen].to_csv()
    assert "marked" in table.to_latex(formatters={"95% CI": lambda text: "marked"})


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
