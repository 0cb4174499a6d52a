"""Missing values, names and sizes are read alike from every container."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot.exceptions import DesignTooLargeError, LabelWarning
from tests.helpers import fit, frame

COLUMNS = {
    "arrow": lambda values: pa.array(values).dictionary_encode(),
    "chunked": lambda values: pa.chunked_array([values]).dictionary_encode(),
    "null as a value": lambda values: pa.array(values).dictionary_encode("encode"),
    "pandas": lambda values: pd.Series(
        pd.arrays.ArrowExtensionArray(pa.array(values).dictionary_encode())
    ),
    "polars": pl.Series,
}


def with_nulls(values):
    return [None if i % 3 == 0 else value for i, value in enumerate(values)]


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("label", [int, str])
def test_a_null_label_is_missing(data, kind, label):
    labels = COLUMNS[kind](with_nulls(map(label, data.groups)))
    table = {"pandas": pd.DataFrame, "polars": pl.DataFrame}.get(kind, pa.table)
    with pytest.raises(ValueError, match="200 missing labels"):
        fit(data, groups=labels)
    with pytest.raises(ValueError, match="200 missing labels"):
        Model("g").fit(table({"x": data.X[:, 0], "g": labels}), data.y)


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("name", ["y", "sample_weight", "offset"])
def test_a_null_number_is_missing(data, kind, name):
    with pytest.raises(ValueError, match=f"{name} contains 200 values"):
        fit(data, **{name: COLUMNS[kind](with_nulls(data.y.tolist()))})


def test_a_sparse_frame_too_large_to_be_dense_is_refused():
    X = pd.DataFrame.sparse.from_spmatrix(sparse.eye(5000, 50, format="csc"))
    with config_context(working_memory=1), pytest.raises(DesignTooLargeError):
        Model([]).fit(X, np.linspace(0, 1, 5000))


def test_fit_and_predict_read_names_by_one_rule(data):
    with pytest.raises(TypeError, match="string names"):
        fit(data, frame(data).rename(columns={"x1": 0}))
    X = frame(data).set_axis(
        pd.Index(list(np.array(list("abc"))), dtype=object), axis=1
    )
    model = fit(data, X)
    assert_allclose(model.predict(X), fit(data).predict(data.X))
    with pytest.raises(ValueError, match="same order"):
        model.predict(X.iloc[:, ::-1])


def test_rounded_categories_of_a_feature_are_not_called_groups(data):
    X = pd.DataFrame({"id": 2.0**60 * (1 + data.groups % 3), "y": data.y})
    with pytest.warns(LabelWarning, match=r"^X: labels of 'id'.*in a data frame\.$"):
        Model(formula="y ~ factor(id)").fit(X)
