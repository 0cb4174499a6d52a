"""Effects equal differences of ``predict``, whatever stands between it and the data."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    Binarizer,
    FunctionTransformer,
    MinMaxScaler,
    OneHotEncoder,
    OrdinalEncoder,
    PolynomialFeatures,
    PowerTransformer,
    SplineTransformer,
    StandardScaler,
    TargetEncoder,
)

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot.effects import effect_curve, marginal_effects
from skglmmboot.exceptions import StepWarning, TiedColumnsWarning
from tests.helpers import IS_OLD_SKLEARN, bootstrap, frame, quiet

ARM = np.tile(list("pqr"), 200)


def outcome(predictor, seed=0):
    return np.random.RandomState(seed).binomial(8, expit(predictor)) / 8


NUMERIC = {
    "scale in place": lambda: StandardScaler(copy=False),
    "range": lambda: MinMaxScaler(clip=True),
    "polynomial": lambda: PolynomialFeatures(2, include_bias=False),
    "spline": lambda: SplineTransformer(n_knots=3, include_bias=False),
    "power": PowerTransformer,
    "log": lambda: FunctionTransformer(lambda x: np.log(np.asarray(x, float))),
}
ENCODERS = {
    "one-hot": lambda: OneHotEncoder(drop="first"),
    "one-hot, lenient": lambda: OneHotEncoder(drop="first", handle_unknown="ignore"),
    "ordinal": lambda: OrdinalEncoder(
        handle_unknown="use_encoded_value", unknown_value=-1
    ),
    "target": lambda: TargetEncoder(target_type="continuous"),
}
LIBRARIES = {
    "pandas": lambda table: table.copy(),
    "nullable": lambda table: table.convert_dtypes(),
    "polars": pl.from_pandas,
    "numpy": lambda table: table.to_numpy(copy=True),
}
if IS_OLD_SKLEARN:  # whose ColumnTransformer cannot stack polars with sparse output
    del LIBRARIES["polars"]


@pytest.mark.slow
@quiet
@pytest.mark.filterwarnings("ignore:Found unknown categories")
@settings(max_examples=60)
@given(
    st.sampled_from(sorted(NUMERIC)),
    st.sampled_from(sorted(ENCODERS)),
    st.sampled_from(["int8", "uint8", "int64", "float32", "float64"]),
    st.sampled_from(["int8", "float64", "str", "category"]),
    st.sampled_from(sorted(LIBRARIES)),
    st.integers(0, 1000),
)
def test_random_pipelines(numeric, encoder, dtype, code_type, library, seed):
    rng = np.random.RandomState(seed)
    x, code = rng.randint(2, 120, 150), rng.choice([3, 20, 21], 150)
    table = pd.DataFrame({"x": x, "code": code, "flag": rng.rand(150) < 0.5})
    y = outcome(x / 60 - 1 + (code == 20) - table["flag"])
    table = table.astype({"x": dtype, "code": code_type})
    steps = (NUMERIC[numeric](), [0]), (ENCODERS[encoder](), [1]), ("passthrough", [2])
    pipeline = make_pipeline(make_column_transformer(*steps), Model([]))
    convert = LIBRARIES[library]
    pipeline.fit(convert(table), y)

    def predict(**columns):
        exact = table.astype({"x": float}).assign(**columns)
        return pipeline.predict(convert(exact.astype({"code": table["code"].dtype})))

    given, levels = convert(table), sorted(table["code"].unique())
    effects = marginal_effects(pipeline, given, at="rows")["estimate"].to_numpy()
    effects = effects.reshape(150, 4)
    inside = (x > x.min()) & (x < x.max())
    slopes = (predict(x=x + 1e-4) - predict(x=x - 1e-4)) / 2e-4
    assert_allclose(effects[inside, 0], slopes[inside], rtol=2e-3, atol=1e-6)
    for column, level in enumerate(levels[1:], 1):
        expected = predict(code=level) - predict(code=levels[0])
        assert_allclose(effects[:, column], expected, atol=1e-6)
    assert_allclose(effects[:, 3], predict(flag=True) - predict(flag=False), atol=1e-6)
    assert (np.asarray(given) == np.asarray(convert(table))).all()


@quiet
@pytest.mark.parametrize("names", ["prefixed", "unrelated", "none"])
@pytest.mark.parametrize("coding", ["dropped", "full", "no intercept", "scaled"])
def test_ready_made_dummies_move_together(data, names, coding):
    def code(arm):
        levels = "qr" if coding in ("dropped", "scaled") else "qrp"
        columns = [np.broadcast_to(arm == k, 600) for k in levels]
        X = np.column_stack([columns[0], data.X[:, 0] > 0, *columns[1:]]).astype(float)
        labels = {"prefixed": ["arm_q", "sex_m", "arm_r", "arm_p"], "unrelated": "abcd"}
        return (
            X
            if names == "none"
            else pd.DataFrame(X, columns=list(labels[names])[: X.shape[1]])
        )

    model = Model([], fit_intercept=coding != "no intercept")
    estimator = make_pipeline(StandardScaler(), model) if coding == "scaled" else model
    boot = bootstrap(estimator, 3).fit(
        code(ARM), outcome(-1 + (ARM == "q") + 4 * (ARM == "r"))
    )
    p, q, r = (boot.predict(code(np.array(k))) for k in "pqr")
    expected = [(q - p).mean(), (r - p).mean()]
    assert_allclose(boot.marginal_effects(code(ARM))["estimate"].iloc[[0, 2]], expected)
    assert_allclose(
        boot.marginal_effects(code(ARM)[2:3])["estimate"].iloc[0], (q - p)[2]
    )
    curve = effect_curve(boot, code(ARM), 0, max_rows=600)
    assert_allclose(curve["estimate"], [p.mean(), q.mean()])
    at_q = boot.marginal_effects(code(ARM), at={0: 1})
    assert_allclose(at_q.iloc[1], boot.marginal_effects(code(np.array("q"))).iloc[1])


def test_rare_flags_that_happen_not_to_meet_stay_apart(data):
    X = frame(data).assign(rare=np.arange(600) % 200 == 0, odd=np.arange(600) % 2 == 1)
    model = Model([]).fit(X, data.y)
    expected = model.predict(X.assign(rare=True)) - model.predict(X.assign(rare=False))
    assert model.marginal_effects(X).loc["rare", "estimate"] == pytest.approx(
        expected.mean()
    )


@pytest.mark.parametrize(
    "tied",
    [
        "x1 * x2",
        "x1 ** 2",
        "(x1 - 1) ** 2",
        "log(x1 + 9)",
        "x1 * (x2 > 0)",
        "x1 / (x2 + 9)",
    ],
)
@pytest.mark.parametrize("dtype", [float, "float32"])
def test_other_tied_columns_warn(data, tied, dtype):
    X = (
        frame(data)
        .eval(f"tied = {tied}")
        .eval(
            "x1 = x1 + 9 * @shift\nx2 = x2 + 9 * @ratio",
            local_dict={"shift": "log" in tied, "ratio": "/" in tied},
        )
    )
    X = X.assign(x2=X["x2"] > 0 if ">" in tied else X["x2"]).astype(dtype)
    model = Model([]).fit(X, data.y)
    with pytest.warns(
        TiedColumnsWarning, match="'x1'.*holds the other columns"
    ) as seen:
        model.marginal_effects(X)
    assert "'tied'" in str(seen[0].message) and "x3" not in str(seen[0].message)
    effect_curve(model, X, "x3")


@pytest.mark.parametrize(
    ("function", "slope", "floor"),
    [
        (np.log1p, lambda v: 1 / (1 + v), np.floor),
        (np.log, lambda v: 1 / v, np.abs),
        (np.sqrt, lambda v: 0.5 / np.sqrt(v), np.abs),
        (lambda v: np.log(v.astype("float32")), lambda v: 1 / v, np.abs),
    ],
)
def test_steps_suit_each_row(data, function, slope, floor):
    v = floor(np.exp(4 * data.X[:, :1] + 2))
    pipeline = make_pipeline(FunctionTransformer(function), Model([])).fit(v, data.y)
    mean = pipeline.predict(v)
    expected = pipeline[-1].coef_ * mean * (1 - mean) * slope(v[:, 0])
    effects = marginal_effects(pipeline, v, at="rows")["estimate"]
    # Differences of float32 features have only about two digits.
    assert_allclose(effects, expected, rtol=1e-4 if function(v).itemsize == 8 else 0.02)


def test_a_narrow_type_does_not_wrap_a_grid(data):
    X = pd.DataFrame({"age": np.clip(70 + 20 * data.X[:, 0], 20, 120).astype("int8")})
    pipeline = make_pipeline(StandardScaler(), Model([])).fit(X, data.y)
    curve = effect_curve(pipeline, X, "age", grid=[140])
    assert_allclose(curve["estimate"], pipeline.predict(X[:1].assign(age=140.0)))


def test_a_transformer_that_edits_its_input_changes_nothing(data):
    def double(table):
        table["x1"] *= 2
        return table

    X = frame(data)
    boot = bootstrap(make_pipeline(FunctionTransformer(double), Model()), 39)
    boot.fit(X.copy(), data.y, data.groups)
    expected = bootstrap(None, 39).fit(X, data.y, data.groups).marginal_effects(X)
    assert_allclose(boot.marginal_effects(X), expected, atol=1e-6)
    pd.testing.assert_frame_equal(X, frame(data))


@pytest.mark.parametrize(
    ("convert", "double"),
    [
        (pl.from_pandas, lambda table: table.with_columns(pl.col("x1") * 2)),
        (pa.table, lambda t: t.set_column(0, "x1", pa.array(2 * t["x1"].to_numpy()))),
    ],
)
def test_transformers_get_the_kind_of_frame_they_were_fitted_on(data, convert, double):
    X = frame(data)
    pipeline = make_pipeline(FunctionTransformer(double), Model([]))
    effects = marginal_effects(pipeline.fit(convert(X), data.y), convert(X))
    assert_allclose(effects, Model([]).fit(X, data.y).marginal_effects(X), atol=1e-7)


def test_many_integer_categories_get_contrasts_and_a_threshold_does_not(data):
    X = pd.DataFrame({"k": np.arange(600) % 120, "dose": np.maximum(data.X[:, 0], 0)})
    columns = make_column_transformer(
        (OneHotEncoder(drop="first", handle_unknown="ignore"), ["k"]),
        (Binarizer(), ["dose"]),
        ("passthrough", ["dose"]),
    )
    pipeline = make_pipeline(columns, Model([])).fit(X, data.y)
    with pytest.warns(StepWarning, match="'dose' in steps too"):
        effects = marginal_effects(pipeline, X)["estimate"]
    assert list(effects.index[-2:]) == ["k: 119 vs 0", "dose"] and len(effects) == 120
    expected = pipeline.predict(X.assign(k=7)) - pipeline.predict(X.assign(k=0))
    assert effects["k: 7 vs 0"] == pytest.approx(expected.mean())
