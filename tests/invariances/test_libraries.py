"""Dates, durations and ordered categories mean the same in every frame library."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from skglmmboot import FractionalLogitMixedRegressor as Model
from tests.helpers import quiet
from tests.invariances.cases import LIBRARIES, make_frame

pytestmark = quiet

FRAME = make_frame(1)[["x", "a", "g", "y"]]
ROW = np.arange(len(FRAME))
DAYS = np.array(["1500-01-01", "2020-01-01", "2021-06-01", "9999-12-31"], "M8[s]")


def in_chunks(X):
    table = LIBRARIES["pyarrow"](X)
    return pa.concat_tables([table[:50], table[50:50], table[50:]])


STORES = LIBRARIES | {
    "chunks": in_chunks,
    "arrow types": lambda X: in_chunks(X).to_pandas(types_mapper=pd.ArrowDtype),
    "objects": lambda X: X.astype({"when": object}),
}
every_store = pytest.mark.parametrize("store", STORES.values(), ids=STORES)


def fit(right, X, **options):
    return Model(formula=f"y ~ {right}", dispersion="estimate", **options).fit(X)


@every_store
@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Kolkata"])
def test_the_clock_is_that_of_the_columns_zone(store, zone):
    # The hours span New York's change to summer time.
    when = pd.date_range("2024-03-07", periods=len(ROW), freq="h", tz=zone)
    X = FRAME.assign(when=when, hour=when.hour)
    model, plain = fit("I(when.dt.hour)", store(X)), fit("hour", X)
    assert_allclose(model.params_, plain.params_)
    tokyo = when.tz_convert("Asia/Tokyo")
    X = FRAME.assign(when=tokyo, hour=tokyo.hour)
    assert_allclose(model.predict(store(X)), plain.predict(X))


@every_store
@pytest.mark.parametrize("right", ["x + (1 | when)", "factor(when)"])
def test_a_label_is_an_instant_in_any_zone(store, right):
    when = pd.to_datetime(FRAME["g"], unit="D").dt.tz_localize("America/New_York")
    model = fit(right, FRAME.assign(when=when), handle_unknown="error")
    assert_allclose(
        model.predict(store(FRAME.assign(when=when.dt.tz_convert("Asia/Tokyo")))),
        fit(right.replace("when", "g"), FRAME).predict(FRAME),
    )


@every_store
@pytest.mark.parametrize("zone", [None, "UTC"])
@pytest.mark.parametrize("right", ["x + (1 | {})", "factor({})", "I({}.dt.year)"])
def test_dates_beyond_nanoseconds(store, zone, right):
    when = pd.Series(DAYS[FRAME["g"] % 4]).dt.tz_localize(zone)
    X = FRAME.assign(when=when, year=when.dt.year)
    model = fit(right.format("when"), store(X), handle_unknown="error")
    expected = fit(right.format("year").replace(".dt.year", ""), X).predict(X)
    assert_allclose(model.predict(store(X)), expected)
    # Other units and Python's dates find the same levels.
    is_near = X["year"].between(2000, 2100)
    near = X[is_near].assign(when=when[is_near].dt.as_unit("ns"))
    assert_allclose(model.predict(store(near)), expected[is_near])
    assert_allclose(model.predict(store(X.assign(when=when.dt.date))), expected)


def test_a_far_date_is_new_among_labels_in_nanoseconds():
    when = pd.to_datetime(FRAME["g"], unit="D").dt.as_unit("ns")
    model = fit("x + (1 | when)", FRAME.assign(when=when))
    new = FRAME[:2].assign(
        when=[datetime.date(1970, 1, 2), datetime.date.max], g=[1, -1]
    )
    assert_allclose(model.predict(new), fit("x + (1 | g)", FRAME).predict(new))


@every_store
@pytest.mark.parametrize("right", ["x + (1 | {})", "factor({})", "as.numeric({})"])
def test_durations_in_any_unit(store, right):
    when = pd.to_timedelta(FRAME["g"], unit="D")
    X, new = (store(FRAME.assign(when=when.dt.as_unit(u))) for u in ("ns", "ms"))
    assert_allclose(
        fit(right.format("when"), X, handle_unknown="error").predict(new),
        fit(right.format("g"), FRAME).predict(FRAME),
    )


@every_store
@pytest.mark.filterwarnings("error:.*generic.*:DeprecationWarning")
@pytest.mark.parametrize(
    "origin", [pd.Timestamp(0), pd.Timestamp(0, tz="Asia/Tokyo"), pd.Timedelta(0)]
)
def test_a_missing_date_is_missing(store, origin):
    when = origin + pd.to_timedelta(FRAME["g"], unit="D")
    X = store(FRAME.assign(when=when.mask(ROW % 7 == 0)))
    assert_allclose(
        fit("as.numeric(when)", X, missing="drop").params_,
        fit("g", FRAME[ROW % 7 > 0]).params_,
    )


@pytest.mark.parametrize(
    "store",
    [
        STORES["pyarrow"],
        STORES["chunks"],
        STORES["arrow types"],
        lambda X: pl.from_pandas(X.astype({"a": object})).cast(
            {"a": pl.Enum(list("srqp"))}
        ),
    ],
)
@pytest.mark.parametrize("right", ["a", "I(a > 'r')"])
def test_ordered_categories_keep_their_order(store, right):
    a = pd.Categorical(FRAME["a"].mask(ROW % 7 == 0), list("srqp"), ordered=True)
    X = FRAME.assign(a=a)
    model, expected = (fit(right, rows, missing="drop") for rows in (store(X), X))
    assert list(model.term_names_) == list(expected.term_names_)
    assert_allclose(model.params_, expected.params_)


@pytest.mark.parametrize(("ordered", "others"), [(True, "qp"), (False, "qr")])
def test_chunks_with_dictionaries_of_their_own(ordered, others):
    X = FRAME.sort_values("a", ascending=False)
    parts = [(X["a"][:10], list("rq")), (X["a"][10:], list("rqp"))]
    chunks = [pa.array(pd.Categorical(*part, ordered)) for part in parts]
    model = fit("a", pa.table({"a": pa.chunked_array(chunks), "y": X["y"].to_numpy()}))
    assert list(model.term_names_[1:]) == [f"a[T.{level}]" for level in others]
    assert_allclose(model.predict(X), fit("a", X).predict(X))
