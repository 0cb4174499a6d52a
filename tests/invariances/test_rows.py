"""Neither the order of the rows nor a row's company matters."""

import numpy as np
from hypothesis import strategies as st

from tests.helpers import quiet
from tests.invariances.cases import cases, for_all, seeds
from tests.invariances.readings import (
    assert_same,
    every_estimator,
    fit,
    read,
    results,
    rounding,
    solver_error,
)

pytestmark = [quiet, every_estimator]


@for_all(case=cases(), seed=seeds)
def test_shuffling_rows(estimator, case, seed):
    shuffled = case.but(frame=case.frame.sample(frac=1, random_state=seed))
    assert_same(
        results(estimator, shuffled), results(estimator, case), solver_error(estimator)
    )


@for_all(case=cases(), seed=seeds, count=st.integers(2, 20))
def test_predicting_a_row_alone(estimator, case, seed, count):
    model = fit(estimator, case)
    frame = case.frame.copy()
    frame.loc[0, "g"], frame.loc[1, "x"] = 99, 9.0  # a new level; far outside the data

    def predictions(rows):
        return read(
            model,
            case.but(frame=frame.loc[rows], training=case.frame),
            lambda r: r.by_row,
        )

    def tolerance(table, column):
        # The bootstrap integrates its resamples to 1e-5, on one grid for all the rows.
        integrated = estimator == "bootstrap" and column != "estimate"
        return rounding(table, column) + 2e-5 * integrated

    together = predictions(frame.index)
    some = np.sort(np.random.RandomState(seed).permutation(len(frame))[:count])
    for rows in ([0], [1], some[-1:], some):
        among = {name: table.loc[rows] for name, table in together.items()}
        assert_same(predictions(rows), among, tolerance)
