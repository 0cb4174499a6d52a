"""Two ways to write one model give the same results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot.effects import effect_curve
from tests.agreements.studies import (
    Study,
    by_formula,
    by_pipeline,
    draw_rows,
    every_inference,
    fit,
    with_binary,
    with_counts,
)
from tests.helpers import quiet

pytestmark = [quiet, every_inference]


def results(model, X, probe, **weights):
    """Averages are over X, and bands are of the ``probe`` rows."""
    tables = {
        "band": pd.DataFrame(model.predict_interval(probe), columns=["lower", "upper"]),
        "SDs": model.random_effects_summary(),
    }
    for kind in ("conditional", "marginal"):
        options = {"kind": kind, **weights}
        effects = model.marginal_effects(X, reference={"a": "p"}, **options)
        tables[f"{kind} effects"] = effects.sort_index()
        tables[f"{kind} means"] = model.marginal_means(X, {"a": list("pqr")}, **options)
        tables[f"{kind} curve"] = effect_curve(
            model, X, "x", grid=[-1, 1], max_rows=10_000, **options
        )
    return tables


def assert_agree(first, second, share_of_width=0.01):
    for name, table in first.items():
        other = second[name]
        if "estimate" in table:
            assert_allclose(
                table["estimate"], other["estimate"], atol=1e-4, err_msg=name
            )
        limits, theirs = (t[["lower", "upper"]].to_numpy() for t in (table, other))
        assert (np.abs(limits - theirs) <= share_of_width * np.diff(limits)).all(), name


def test_nesting_by_a_slash_and_by_unique_labels(inference, seed):
    rows = with_counts(*draw_rows(seed, 20, 6, 0.8, plot_sd=0.6))
    slash, unique = (
        results(fit(inference, by_formula(rows, random)), rows, rows[:20])
        for random in ("(1 | g / a)", "(1 | g) + (1 | plot)")
    )
    assert_agree(slash, unique)


def test_a_formula_and_its_pipeline(inference, seed):
    rows = with_binary(*draw_rows(seed, 100, 6, 1.2))
    formula, pipeline = (
        fit(inference, study) for study in (by_formula(rows), by_pipeline(rows))
    )
    X = by_pipeline(rows).X
    assert_agree(results(formula, X, X[:20]), results(pipeline, X, X[:20]))
    tests = [model.joint_test("a").iloc[0] for model in (formula, pipeline)]
    assert tests[0]["df"] == tests[1]["df"] == 2
    assert tests[0]["p_value"] == pytest.approx(tests[1]["p_value"], abs=0.011)


def test_counts_and_their_rows_written_out(inference, seed):
    counts = with_counts(*draw_rows(seed, 60, 4, 0.8), most=8)
    long = counts.loc[counts.index.repeat(counts["n"])]
    long = long.assign(y=long.groupby(level=0).cumcount() < long["k"])
    written_out = Study(Model(formula="y ~ x + t + a + (1 | g)"), long, long)
    assert_agree(
        results(
            fit(inference, by_formula(counts)),
            counts,
            counts[:20],
            sample_weight=counts["n"],
        ),
        results(fit(inference, written_out), long, counts[:20]),
    )
