"""Other coefficients for the same model give the same answers."""

import pandas as pd
from hypothesis import example
from hypothesis import strategies as st

from tests.helpers import quiet
from tests.invariances.cases import FIXED, RANDOM, Case, cases, for_all, make_frame
from tests.invariances.readings import (
    READINGS,
    assert_same,
    every_estimator,
    results,
    solver_error,
)

pytestmark = [quiet, every_estimator]

CODINGS = ["C({}, contr.sum)", "relevel(factor({}), 'q')", "{}", "factor({})"]


def uncoded(reading):
    return not reading.coded


@for_all(
    case=cases(),
    order=st.sampled_from(["rqp", "qpr", "qrp", "rpq", "prq"]),
    ordered=st.booleans(),
    coding=st.sampled_from(CODINGS),
)
def test_reordering_and_recoding_categories(estimator, case, order, ordered, coding):
    a = pd.Categorical(case.frame["a"], list(order), ordered)
    recoded = case.but(frame=case.frame.assign(a=a), coding=coding)
    actual, expected = (results(estimator, c, uncoded) for c in (recoded, case))
    assert_same(actual, expected, solver_error(estimator), rows="unordered")


# Far from the origin, as years are, intercepts and slopes correlate almost perfectly.
@example(case=Case(1, RANDOM[1], FIXED[0], make_frame(1)), shift=2000, scale=1)
@for_all(
    case=cases(),
    shift=st.sampled_from([3, -40, 2000, 0]),
    scale=st.sampled_from([-2.5, 1e-4, 1e5, 0.3, 1]),
)
def test_shifting_and_scaling_a_feature(estimator, case, shift, scale):
    if case.random.covariance == "diagonal":
        shift = 0  # intercepts and slopes are uncorrelated at one origin only
    if estimator != "regressor" and case.random.slopes == "x":
        scale = abs(scale)  # the seeded noise in each level's slope is not mirrored
    moved = case.but(frame=case.frame.assign(x=(case.frame["x"] + shift) * scale))
    actual, expected = (results(estimator, c, uncoded) for c in (moved, case))
    if case.random.slopes == "x":  # these SDs are per unit of x, and at its zero
        del actual["random_effects_summary"], expected["random_effects_summary"]
    for name, table in actual.items():
        if READINGS[name].per_unit:
            columns = [c for c in ("estimate", "lower", "upper") if c in table]
            values = scale * table.loc["x", columns].to_numpy()
            table.loc["x", columns] = [values[0], *sorted(values[1:])]
    assert_same(actual, expected, solver_error(estimator))
