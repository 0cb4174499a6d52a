"""Designs with holes: what is blank, and what is not, must not depend on the coding."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

from skglmmboot import FractionalLogitMixedRegressor, effects, exceptions
from tests.invariances.cases import for_all, make_frame, seeds
from tests.invariances.readings import (
    ESTIMATORS,
    assert_same,
    solver_error,
)


def at_zero(rows, where):
    return rows.assign(y=rows["y"].where(~where, 0.0))


# How to make each hole, and a right side that it leaves a gap in.
HOLES = {
    "empty cell": (lambda d: d.query("a != 'p' or b != 'u'"), "{a} * {b} + x"),
    "nested": (
        lambda d: d.assign(b=d["b"].where(d["a"] != "p", "w")),
        "{a} + {b} + x",
    ),
    "constant in a category": (
        lambda d: d.assign(x=d["x"].where(d["a"] != "q", 1.5)),
        "{a} * x + {b}",
    ),
    "separated category": (lambda d: at_zero(d, d["a"] == "p"), "{a} * x + {b}"),
    "separated cell": (
        lambda d: at_zero(d, (d["a"] == "q") & (d["b"] == "u")),
        "{a} * {b} + x",
    ),
    "category of one level": (
        lambda d: d.query("a != 'p' or g == 3"),
        "{a} + {b} + x",
    ),
}


def readings(estimator, right, rows):
    model = FractionalLogitMixedRegressor(
        formula=f"y ~ {right} + (1 | g)", dispersion="estimate"
    )
    fitted = ESTIMATORS[estimator](model).fit(rows)
    a, b = ({name: sorted(set(rows[name]))} for name in "ab")
    questions = {
        "cells": lambda: fitted.marginal_means(rows, a | b),
        "b": lambda: fitted.marginal_means(rows, b, kind="conditional"),
        "pairs": lambda: fitted.marginal_means(rows, a, pairwise=True, adjust="holm"),
        "effects": lambda: fitted.marginal_effects(
            rows, reference={"a": "r", "b": "v"}
        ).sort_index(),
        "curve": lambda: effects.effect_curve(fitted, rows, "x", grid=2, by=a),
    }
    if estimator != "regressor":
        everywhere = rows[:9].assign(a=list("pqr") * 3)
        questions["band"] = lambda: pd.DataFrame(
            fitted.predict_interval(everywhere), columns=["lower", "upper"]
        )
        questions["test"] = lambda: fitted.joint_test(
            {"all": list(fitted.term_names_[1:])}
        )
    tables = {}
    for name, question in questions.items():
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            tables[name] = question()
        assert all(issubclass(w.category, exceptions.SkglmmbootWarning) for w in seen)
        # The bootstrap's joint test has no denominator.
        numbers = tables[name].drop(columns="df_denominator", errors="ignore")
        assert seen or numbers.notna().all(axis=None), f"{name} is blank in silence"
    return tables


@pytest.mark.filterwarnings("ignore::skglmmboot.exceptions.SkglmmbootWarning")
@pytest.mark.parametrize("estimator", [e for e in ESTIMATORS if e != "boosted"])
@pytest.mark.parametrize("hole", HOLES)
@for_all(
    seed=seeds,
    order=st.sampled_from(["rqp", "qpr", "qrp", "rpq"]),
    coding=st.sampled_from(["C({}, contr.sum)", "{}", "C({}, contr.helmert)"]),
)
def test_recoding_a_design_with_a_hole(estimator, hole, seed, order, coding):
    make, right = HOLES[hole]
    rows = make(make_frame(seed).assign(b=lambda d: np.where(d["t"], "u", "v")))
    recoded = rows.assign(
        a=pd.Categorical(rows["a"], list(order)),
        b=pd.Categorical(rows["b"], list("wvu")),
    )
    expected = readings(estimator, right.format(a="a", b="b"), rows)
    actual = readings(
        estimator, right.format(a=coding.format("a"), b=coding.format("b")), recoded
    )
    assert_same(actual, expected, solver_error(estimator), rows="unordered")
    blanks = expected["cells"].isna().any(axis=1)
    is_lost_alone = hole == "category of one level"
    assert not blanks.all()
    assert blanks.any() == (estimator == "jackknife" or not is_lost_alone)
