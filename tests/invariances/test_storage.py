"""The same values mean the same, however and wherever they are kept."""

import os
import pickle
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import strategies as st

from tests.helpers import quiet
from tests.invariances.cases import (
    FIXED,
    LIBRARIES,
    RANDOM,
    Case,
    cases,
    for_all,
    make_frame,
)
from tests.invariances.readings import assert_same, every_estimator, fit, read, results

pytestmark = quiet

DOUBLES = ["Float64", "double[pyarrow]", "object", "float64"]
SIXTEENTHS = ["float32", "decimal", "Float32", "float[pyarrow]", *DOUBLES]
WHOLE = ["int8", "uint8", "Int8", "UInt16", "int8[pyarrow]", "int64", *SIXTEENTHS]
TEXT = ["category", "object", "string[python]", pd.ArrowDtype(pa.large_string())]
TYPES = {
    "z": WHOLE,
    "x": SIXTEENTHS,
    "a": TEXT,
    "t": ["boolean", "bool[pyarrow]", "object", "bool"],
    "g": ["category", *WHOLE],
    "h": TEXT,
    "k": WHOLE,
    "n": WHOLE,
    "y": DOUBLES,
    "o": SIXTEENTHS,
}


def stored(column, dtype):
    return column.map(Decimal) if dtype == "decimal" else column.astype(dtype)


@every_estimator
@for_all(
    case=cases(),
    types=st.fixed_dictionaries({r: st.sampled_from(t) for r, t in TYPES.items()}),
    library=st.sampled_from(list(LIBRARIES)),
)
def test_other_types_and_libraries(estimator, case, types, library):
    def store(X):
        return LIBRARIES[library](X.assign(**{r: stored(X[r], types[r]) for r in X}))

    assert_same(results(estimator, case.but(store=store)), results(estimator, case))


@every_estimator
@for_all(case=cases())
def test_pickling(estimator, case):
    model = fit(estimator, case)
    restored = pickle.loads(pickle.dumps(model))
    assert_same(read(restored, case), read(model, case))


SCRIPT = """
import pickle, sys
from tests.invariances.readings import results
jobs = pickle.load(sys.stdin.buffer)
pickle.dump([results(*job) for job in jobs], sys.stdout.buffer)
"""


@pytest.mark.slow
def test_the_hash_seed():
    frame = make_frame(1).astype({"g": str})  # only text is hashed differently
    jobs = [
        ("bootstrap", Case(1, RANDOM[-1], FIXED[2], frame, trials="cbind")),
        ("jackknife", Case(1, RANDOM[-2], None, frame, pipeline="inside")),
    ]
    first, second = (
        subprocess.run(
            [sys.executable, "-c", SCRIPT],
            input=pickle.dumps(jobs),
            stdout=subprocess.PIPE,
            check=True,
            cwd=Path(__file__).parents[2],
            env=os.environ | {"PYTHONHASHSEED": seed, "OMP_NUM_THREADS": "1"},
        ).stdout
        for seed in "12"
    )
    for pair in zip(pickle.loads(first), pickle.loads(second), strict=True):
        assert_same(*pair)
