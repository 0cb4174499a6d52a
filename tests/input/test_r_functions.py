"""The functions and operators that the manual lists, against R's values."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot import JackknifeInference, WaldInference, exceptions
from skglmmboot._input.columns.table import Table
from skglmmboot._input.dataset import read_dataset
from skglmmboot._input.formula import evaluation
from skglmmboot._input.formula.parser import parse
from skglmmboot._input.formula.translation import Expression, translate
from skglmmboot._input.roles import Roles
from tests.golden.functions import OUTCOMES, REFUSED, SAME_COLUMNS, make_table
from tests.golden.idioms import make_survey
from tests.helpers import bootstrap, quiet

GOLDEN = json.loads((Path(__file__).parents[1] / "golden/functions.json").read_text())
TABLE = make_table()


def read(formula, table=TABLE):
    return read_dataset(Table(table), Roles(parse(formula)), None, None, None, None)


@pytest.mark.parametrize("right", SAME_COLUMNS)
def test_a_term_has_the_columns_of_r(right):
    assert_allclose(read(f"hit ~ {right}").features().T, GOLDEN[right], atol=1e-7)


@pytest.mark.parametrize(("right", "words"), REFUSED.items())
def test_what_would_differ_from_r_is_refused(right, words):
    with pytest.raises(ValueError, match=words):
        read(f"hit ~ {right}")


@pytest.mark.parametrize("left", OUTCOMES)
def test_a_left_side_counts_the_rows_that_r_does(left):
    assert_array_equal(read(f"{left} ~ x").y, GOLDEN[f"{left} ~"])


def test_levels_order_a_coded_left_side():
    assert_array_equal(read("C(hit, levels=[1, 0]) ~ x").y, 1 - TABLE["hit"])


@pytest.mark.parametrize(
    ("text", "earlier"),
    [
        ("j %in% seq(5, 2)", TABLE["j"] >= 3),
        ("j %in% (2 * c(1, 2))", TABLE["j"] <= 2),
        ("round(z, 1)", np.round(TABLE["z"], 1)),
        ("log(x) > 0", TABLE["x"] > 1),
        ("dummy(j + 1, 3)", TABLE["j"] == 2),
    ],
    ids=range(5),
)
def test_an_expression_of_format_3_keeps_its_meaning(text, earlier):
    stored = Expression(*translate(text, tuple(TABLE))[:4])
    columns = [TABLE[name] for name in stored.columns]
    assert_array_equal(evaluation.run(stored, columns, {}, False), earlier)


def test_a_search_of_a_column_depends_on_the_other_rows():
    assert not read("t ~ I(j %in% hit)").encoding.is_row_wise


def test_a_far_date_counts_as_its_days():
    end = np.where(TABLE["t"], "9999-12-31", "1500-01-01").astype("datetime64[s]")
    days = read("hit ~ as.numeric(end)", TABLE.assign(end=end)).features()[:, 0]
    assert_array_equal(days, np.where(TABLE["t"], 2_932_896, -171_664))


@quiet
@pytest.mark.parametrize("right", ["C(day)", "factor(day)", "C(day.dt.to_period('D'))"])
def test_dates_as_categories_are_encoded_without_pandas_objects(right):
    model = Model(formula=f"hit ~ {right}").fit(TABLE)
    assert b"pandas" not in pickle.dumps(model)
    assert list(model.marginal_means(TABLE, "day").index) == sorted(set(TABLE["day"]))
    means = TABLE.groupby("day")["hit"].transform("mean")
    assert_allclose(model.predict(TABLE[9:]), means[9:], atol=1e-6)


@quiet
@pytest.mark.parametrize("cell", [("p", "u"), ("q", "v")])
def test_an_empty_cell_of_an_interaction_is_blank(cell):
    table = make_survey().query(f"a != {cell[0]!r} or b != {cell[1]!r}")
    cells, product, dropped = (
        WaldInference(Model(formula=f"cbind(k, n - k) ~ {right} + (1 | g)")).fit(table)
        for right in ("interaction(a, b)", "a * b", "interaction(a, b, drop=TRUE)")
    )
    means = cells.marginal_means(table, ["a", "b"])
    assert means["estimate"].notna().sum() == 5
    expected = product.marginal_means(table, ["a", "b"])
    pd.testing.assert_frame_equal(means, expected, atol=1e-5)
    assert_allclose(cells.params_[:5], dropped.params_, atol=1e-6)


@pytest.mark.parametrize("spline", ["bs", "ns", "cr", "cc"])
def test_too_many_knots_are_refused_before_the_basis_is_built(spline):
    with pytest.raises(exceptions.DesignTooLargeError, match="A basis"):
        read(f"hit ~ {spline}(x, knots=seq(-1, 1, 0.0005))")


@quiet
def test_every_inference_takes_a_model_without_fixed_terms():
    table = make_survey()
    model = Model(formula="cbind(k, n - k) ~ 0 + offset(x / 2) + (1 | g)")
    sd = np.sqrt(model.fit(table).random_covariance_["g"].item())
    for inference in (JackknifeInference, WaldInference, lambda m: bootstrap(m, 9)):
        row = inference(model).fit(table).random_effects_summary().iloc[0]
        assert row["estimate"] == pytest.approx(sd)
        assert sd / 2 < row["lower"] < sd < row["upper"] < 2 * sd
