"""Two ways to say the same thing give the same results."""

import numpy as np
import pandas as pd
from hypothesis import strategies as st

from tests.helpers import quiet
from tests.invariances.cases import FEATURES, cases, for_all, make_frame, seeds
from tests.invariances.readings import READINGS, assert_same, every_estimator, results

pytestmark = [quiet, every_estimator]


def two_ways(case, in_a_formula):
    ways = [in_a_formula] * bool(case.fixed) + ["parameter", "argument"]
    return st.permutations(ways).map(lambda order: order[:2])


@for_all(case=cases(), data=st.data())
def test_ways_to_give_trials_and_offsets(estimator, case, data):
    trials = data.draw(two_ways(case, "cbind"), "trials")
    offsets = data.draw(two_ways(case, "formula"), "offsets")
    first, second = (
        results(estimator, case.but(trials=way, offset=offset))
        for way, offset in zip(trials, offsets, strict=True)
    )
    assert_same(first, second)


def extra_rows(case, seed):
    """Rows that would show if they counted: a new level, a new category, a far x."""
    extra = make_frame(seed).head(12).copy()
    extra.loc[0, "g"], extra.loc[1, "a"], extra.loc[2, "x"] = -1, "new", 9.0
    # Their index puts them between the others, which keep their order.
    places = np.random.RandomState(seed).permutation(len(case.frame))[:12]
    return extra.set_axis(places - 0.5)


def merged(case, extra):
    return pd.concat([case.frame, extra]).sort_index()


def with_gaps(extra, roles):
    """Blank one of the roles in each row."""
    turn = np.arange(len(extra)) % len(roles)
    extra = extra.astype({"t": "boolean"})
    return extra.assign(**{r: extra[r].mask(turn == i) for i, r in enumerate(roles)})


@for_all(case=cases(), seed=seeds)
def test_weight_zero_is_the_rows_removed(estimator, case, seed):
    training = merged(case, extra_rows(case, seed).assign(weight=0.0))
    weighted = case.but(training=training.fillna({"weight": 1.0}))
    assert_same(results(estimator, weighted), results(estimator, case))


@for_all(case=cases(), seed=seeds, in_readings=st.booleans())
def test_dropping_is_the_rows_removed(estimator, case, seed, in_readings):
    extra = extra_rows(case, seed)
    roles = ["g", "k" if case.trials == "cbind" else "y"]
    if estimator == "boosted":  # which takes missing features
        in_readings = False
    else:
        roles = [*FEATURES, *roles]
    roles += ["n"] * bool(case.trials) + ["o"] * bool(case.offset)
    dropping = case.but(
        params=case.params | {"missing": "drop"},
        training=merged(case, with_gaps(extra, roles)),
    )
    if in_readings:  # only a missing feature keeps a row from being predicted
        dropping = dropping.but(frame=merged(case, with_gaps(extra, FEATURES)))
    actual = results(estimator, dropping)
    for name, table in actual.items():
        if in_readings and READINGS[name].by_row:
            assert table.loc[extra.index].isna().all(axis=None), name
            actual[name] = table.drop(extra.index).rename(index=int)
    assert_same(actual, results(estimator, case))
