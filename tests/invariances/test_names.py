"""Names are only text, and a column that the model does not name is never read."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import example
from hypothesis import strategies as st

from tests.helpers import quiet
from tests.invariances.cases import (
    FIXED,
    LIBRARIES,
    RANDOM,
    ROLES,
    Case,
    cases,
    for_all,
    make_frame,
)
from tests.invariances.readings import assert_same, every_estimator, results

pytestmark = [quiet, every_estimator]

KEYWORDS = ["class", "lambda", "in", "if", "None", "TRUE", "NA", "nan", "pi", "1", "0"]
FUNCTIONS = ["log", "scale", "C", "I", "np", "bs", "c", "offset", "cbind", "ifelse"]
LOOKALIKES = ["a b", "a.b", "a_b", "a-b", "a:b", "a  b", " a b", "A b", "a,b", "a/b"]
UNDERSCORES = ["_", "_x", "__x", "__class__", "_0", "x_", "x__y", "_1", ".x", "."]
PUNCTUATION = ["~", "(", "x | g", "'", '"', "{x}", "a[T.q]", "50%", "#", "\\", "<b>"]
UNICODE = ["é", "e\u0301", "ﬁ", "fi", "µ", "μ", "名前", "🙂", "x²", "x2", "\n", "\t"]
OUTPUTS = ["intercept", "Intercept", "estimate", "lower", "term", "index", "groups"]
FAMILIES = [KEYWORDS, FUNCTIONS, LOOKALIKES, UNDERSCORES, PUNCTUATION, UNICODE, OUTPUTS]


@st.composite
def texts(draw, count, exclude=""):
    """Distinct texts, mostly from one family, so that lookalikes meet."""
    family = draw(st.permutations(draw(st.sampled_from(FAMILIES))))
    letters = st.characters(codec="utf-8", exclude_characters=exclude)
    other = st.sampled_from([text for each in FAMILIES for text in each])
    other |= st.text(letters, min_size=1, max_size=6)
    others = draw(st.lists(other, min_size=count, max_size=count, unique=True))
    chosen = list(dict.fromkeys(family[: 2 * count // 3] + others))[:count]
    return draw(st.permutations(chosen))


# A backtick would end the name in a formula.
@for_all(case=cases(), names=texts(len(ROLES), exclude="`"))
def test_renaming_columns(estimator, case, names):
    renamed = case.but(names=dict(zip(ROLES, names, strict=True)))
    assert_same(results(estimator, renamed), results(estimator, case), rows="renamed")


@for_all(case=cases(), a=texts(3), g=texts(16), h=texts(6))
def test_renaming_categories(estimator, case, a, g, h):
    frame = case.frame.copy()
    # The sorted order is kept: it sets the reference, and the levels that a seed draws.
    for role, names in {"a": a, "g": g, "h": h}.items():
        old = sorted(set(frame[role]))
        frame[role] = frame[role].map(dict(zip(old, sorted(names), strict=False)))
    renamed = case.but(frame=frame, levels=tuple(sorted(a)))
    assert_same(results(estimator, renamed), results(estimator, case), rows="renamed")


UNUSED = {
    "structs": lambda n: pd.arrays.ArrowExtensionArray(pa.array([{"u": 1}] * n)),
    "arrow lists": lambda n: pd.arrays.ArrowExtensionArray(pa.array([[1, 2]] * n)),
    "lists": lambda n: [[0] * (i % 3) for i in range(n)],
    "dicts": lambda n: [{"u": i} for i in range(n)],
    "dates": lambda n: [datetime.date(2020, 1, 1 + i % 28) for i in range(n)],
    "times": lambda n: pd.date_range("2020", periods=n, tz="UTC"),
    "durations": lambda n: pd.to_timedelta(np.arange(n), "D"),
    "all None": lambda n: [None] * n,
    "all NaN": lambda n: np.full(n, np.nan),
    "infinite": lambda n: np.full(n, np.inf),
    "bytes": lambda n: [b"\xff"] * n,
    "free text": lambda n: [f"note {i}" for i in range(n)],
}
ONLY_IN_PANDAS = {
    "sets": lambda n: [{i} for i in range(n)],
    "arrays": lambda n: [np.arange(i % 3) for i in range(n)],
    "mixed": lambda n: [[1, "u", None, ()][i % 4] for i in range(n)],
    "complex": lambda n: np.arange(n) * 1j,
    "intervals": lambda n: pd.interval_range(0, n),
}


# Through a Pipeline, effects have to find out for themselves which columns are used.
@pytest.mark.slow
@example(
    case=Case(1, RANDOM[0], FIXED[0], make_frame(1), pipeline="inside"),
    library="pandas",
)
@for_all(case=cases(formula=True), library=st.sampled_from(list(LIBRARIES)))
def test_adding_unused_columns(estimator, case, library):
    makers = UNUSED | (ONLY_IN_PANDAS if library == "pandas" else {})
    frame, rng = case.frame.copy(), np.random.RandomState(case.seed)
    for kind, make in makers.items():
        frame.insert(rng.randint(frame.shape[1] + 1), kind, make(len(frame)))
    plain = case.but(store=LIBRARIES[library])
    assert_same(results(estimator, plain.but(frame=frame)), results(estimator, plain))
