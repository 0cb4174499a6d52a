"""Awkward and bad input, for both estimators."""

import copy
import datetime
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skglmmboot import FractionalLogitMixedRegressor, exceptions
from tests.helpers import Refitted, assert_same_fit, bootstrap, frame, quiet


@pytest.fixture(params=["regressor", "bootstrap"])
def make(request):
    def build(**params):
        model = FractionalLogitMixedRegressor(**params)
        return model if request.param == "regressor" else bootstrap(model, 39)

    return build


@pytest.fixture
def fit(make, data):
    def fit(
        X=data.X, y=data.y, groups=data.groups, weights=None, offset=None, **params
    ):
        return make(**params).fit(X, y, groups, weights, offset)

    return fit


def regressor(fitted):
    return getattr(fitted, "estimator_", fitted)


def assert_same(first, second, rtol=1e-6):
    assert_same_fit(first, second, rtol)
    if hasattr(first, "conf_int_"):
        assert_allclose(first.conf_int_, second.conf_int_, atol=10 * rtol)


def changed(values, index, value, dtype=None):
    result = np.array(values, dtype=dtype)
    result[index] = value
    return result


def test_outcomes_on_the_bounds_fit_without_warning(fit, data):
    binary = data.y > 0.5
    assert_same(fit(y=binary), fit(y=binary.astype(int)))
    exact = changed(data.y, slice(0, 40), [0.0, 1.0] * 20)
    assert_same(fit(y=exact), fit(y=changed(exact, [0, 1], [-1e-12, 1 + 1e-12])))


def test_outcomes_out_of_bounds(fit, data):
    with pytest.raises(ValueError, match=r"y must lie within.* to 1\.2\. Correct"):
        fit(y=changed(data.y, 0, 1.2))
    with pytest.raises(
        ValueError, match=r"to 100\. For percentages, pass bounds=\(0, 100\)"
    ):
        fit(y=changed(100 * data.y, 0, 100))


def test_constant_outcomes(fit):
    for value in (0.0, 1.0):
        with pytest.raises(ValueError, match="y is constant"):
            fit(y=np.full(600, value))
    for dispersion in (1.0, "estimate"):
        fitted = fit(y=np.full(600, 0.3), dispersion=dispersion)
        assert_allclose(fitted.params_, [np.log(3 / 7), 0, 0, 0], atol=1e-8)
        assert np.isfinite(fitted.standard_errors_).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf, None, pd.NA])
@pytest.mark.parametrize("name", ["X", "y", "sample_weight", "offset"])
def test_missing_numbers_are_named_and_counted(make, data, name, bad):
    arguments = {
        "X": data.X,
        "y": data.y,
        "sample_weight": np.ones(600),
        "offset": np.zeros(600),
    }
    where = ([3, 4], 1) if name == "X" else [3, 4]
    arguments[name] = changed(
        arguments[name], where, bad, type(bad) if isinstance(bad, float) else object
    )
    with pytest.raises(ValueError, match=f"^{name} contains 2 values"):
        make().fit(groups=data.groups, **arguments)


@pytest.mark.parametrize(
    "labels",
    [
        lambda g: [None, None, *g[2:]],
        lambda g: [np.nan, np.nan, *map(str, g[2:])],
        lambda g: changed(g, [0, 1], np.nan, float),
        lambda g: changed(g, [0, 1], np.inf, float),
        lambda g: pd.array([pd.NA, pd.NA, *g[2:]], dtype="Int64"),
        lambda g: pd.Categorical([None, None, *g[2:]]),
        lambda g: changed(g, [0, 1], "NaT", "datetime64[D]"),
        lambda g: pl.Series([None, None, *g[2:].tolist()]),
        lambda g: np.ma.masked_array(g, np.arange(600) < 2),
    ],
)
def test_missing_labels_are_counted(fit, data, labels):
    with pytest.raises(ValueError, match=r"^groups.* 2 missing labels"):
        fit(groups=labels(data.groups))


def names(groups):
    return [f"s{label:02}" for label in groups]


def dates(groups):
    return [datetime.date(2020, 1, 1 + label) for label in groups]


CONTAINERS = {
    "list": lambda g: g.tolist(),
    "floats": lambda g: g.astype(np.float32),
    "column": lambda g: g[:, None],
    "series": lambda g: pd.Series(g, index=np.arange(600)[::-1]),
    "frame": lambda g: pd.DataFrame({"id": g}),
    "index": pd.Index,
    "unused categories": lambda g: pd.Categorical(g, categories=range(40, -5, -1)),
    "nullable": lambda g: pd.Series(g, dtype="Int64"),
    "arrow": lambda g: pd.Series(g, dtype="int64[pyarrow]"),
    "pyarrow": pa.array,
    "strings": names,
    "numpy strings": lambda g: np.array(names(g)),
    "pandas strings": lambda g: pd.Series(names(g), dtype="string"),
    "dates": dates,
    "timestamps": lambda g: pd.Series(pd.to_datetime(dates(g))).dt.tz_localize("UTC"),
    "periods": lambda g: pd.to_datetime(dates(g)).to_period("D"),
    "tuples": lambda g: pd.Series([divmod(label, 5) for label in g]),
    "polars": pl.Series,
    "polars frame": lambda g: pl.DataFrame({"id": names(g)}, {"id": pl.Categorical}),
    "large ids": lambda g: g.astype(np.uint64) + np.uint64(2**63),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_any_container_of_labels_gives_the_same_fit(fit, data, name):
    labels = CONTAINERS[name](data.groups)
    fitted, expected = fit(groups=labels), fit()
    assert_same(fitted, expected)
    assert len(*regressor(fitted).random_effects_.values()) == 24
    assert_allclose(
        fitted.predict(data.X, labels), expected.predict(data.X, data.groups)
    )


def test_equal_labels_match_across_types(fit, data):
    fitted = fit(handle_unknown="error")
    expected = fitted.predict(data.X, data.groups)
    for name in ("floats", "unused categories", "nullable", "polars", "list", "frame"):
        assert_array_equal(
            fitted.predict(data.X, CONTAINERS[name](data.groups)), expected
        )
    fitted = fit(groups=dates(data.groups), handle_unknown="error")
    stamps = np.array(dates(data.groups), dtype="datetime64[ns]")
    assert_allclose(fitted.predict(data.X, stamps), expected)


def test_lookalike_labels_are_never_silently_new(fit, data):
    with pytest.raises(ValueError, match=r"were numbers in fit.*are text now"):
        fit().predict(data.X, data.groups.astype(str))
    with pytest.raises(ValueError, match=r"were dates in fit.*are text now"):
        fit(groups=dates(data.groups)).predict(data.X[:1], ["2020-01-01"])
    with pytest.warns(exceptions.LabelWarning, match=r"\('7', 7\)"):
        fit().predict(data.X[:2], [3, "7"])
    with pytest.warns(exceptions.LabelWarning, match=r"\('S01 ', 's01'\)"):
        fit(groups=names(data.groups)).predict(data.X[:1], ["S01 "])
    with pytest.warns(
        exceptions.LabelWarning, match=r"case, whitespace.*'S01 ', 's01'"
    ):
        fit(groups=["S01 ", *names(data.groups[1:])])
    with pytest.warns(exceptions.LabelWarning, match=r"7, '7'"):
        fit(groups=["7", *data.groups[1:].tolist()])


def test_long_ids_beside_floats_stay_distinct(make, fit, data):
    X = frame(data).assign(id=2**62 + data.groups)
    for table in (
        X,
        pl.DataFrame(X.to_dict("list")),
        X.astype(object).to_numpy().tolist(),
    ):
        fitted = make(groups=3).fit(table, data.y)
        assert_same(fitted, fit())
        assert_allclose(fitted.predict(table), fit().predict(data.X, data.groups))
    with pytest.warns(exceptions.LabelWarning, match="last digits"):
        fit(groups=2.0**60 + 1024 * data.groups)


def test_series_are_read_by_position(fit, data):
    index = np.random.RandomState(0).permutation(600)
    weights, offset = 1.0 + np.arange(600) % 2, np.linspace(-0.1, 0.1, 600)
    arrays = (data.y, data.groups, weights, offset)
    assert_same(
        fit(frame(data), *(pd.Series(a, index) for a in arrays)), fit(data.X, *arrays)
    )


@quiet
def test_factors_are_matched_by_name(make, fit, data):
    groups = pd.DataFrame({"a": data.groups, "b": (data.y * 6.9).astype(int)})
    fitted = fit(groups=groups)
    expected = fitted.predict(data.X, groups)
    assert_array_equal(fitted.predict(data.X, groups[["b", "a"]]), expected)
    for wrong in (groups[["a"]], groups.rename(columns={"b": "c"})):
        with pytest.raises(ValueError, match="each factor seen in fit, 'a', 'b'"):
            fitted.predict(data.X, wrong)
    X = pd.concat([frame(data), groups], axis=1)
    assert_allclose(
        make(groups=["a", "b"]).fit(X, data.y).predict(X[X.columns[::-1]]), expected
    )


def test_a_scaled_label_column_works(data):
    X = frame(data).assign(subject=data.groups)
    scaler = StandardScaler().set_output(transform="pandas")
    pipeline = make_pipeline(scaler, FractionalLogitMixedRegressor("subject"))
    expected = FractionalLogitMixedRegressor("subject").fit(X, data.y).predict(X[:9])
    assert_allclose(pipeline.fit(X, data.y).predict(X[:9]), expected)
    with pytest.raises(ValueError, match="set_output"):
        make_pipeline(StandardScaler(), pipeline[-1]).fit(X, data.y)


@quiet
def test_one_row_per_level_warns(make, data):
    with pytest.warns(exceptions.SmallGroupsWarning, match="barely identified"):
        make(groups="x3").fit(frame(data), data.y)


def test_a_single_level_is_an_error(fit):
    with pytest.raises(ValueError, match=r"groups.*single level"):
        fit(groups=np.zeros(600))


def test_lengths_must_agree(fit, data):
    for name, argument in (
        ("y", "y"),
        ("groups", "groups"),
        ("sample_weight", "weights"),
    ):
        with pytest.raises(ValueError, match=f"^{name} has 599 rows but X has 600"):
            fit(**{argument: data.y[1:]})


@quiet
def test_recurring_class_names_are_crossed_unless_combined(make, fit, data):
    X = frame(data).assign(
        school=data.groups // 3, room=[f"7{'ABC'[g % 3]}" for g in data.groups]
    )
    crossed = regressor(make(groups=["school", "room"]).fit(X, data.y))
    assert len(crossed.random_effects_["room"]) == 3
    nested = make(groups=["school", ("school", "room")]).fit(X, data.y)
    unique = fit(groups=np.c_[data.groups // 3, data.groups])
    assert_same(nested, unique)
    assert regressor(nested).random_effects_["school:room"].index[4] == (1, "7B")
    new = X[:2].assign(room=["7Z", X["room"][1]])
    labels = [[data.groups[0] // 3, 99], [data.groups[1] // 3, data.groups[1]]]
    assert_allclose(nested.predict(new), unique.predict(data.X[:2], labels))


@pytest.mark.usefixtures("tight_refits")
def test_shuffled_rows(fit, data):
    order = np.random.RandomState(0).permutation(600)
    assert_same(fit(data.X[order], data.y[order], data.groups[order]), fit(), rtol=1e-9)


@pytest.mark.parametrize("kind", ["conditional", "marginal", "fixed"])
def test_one_row_equals_that_row_of_the_batch(fit, data, kind):
    fitted, labels = fit(random_slopes=[0]), changed(data.groups, 1, 99)
    batch = fitted.predict(data.X, labels, kind=kind)
    for row in (slice(0, 1), slice(1, 2)):
        assert_allclose(
            fitted.predict(data.X[row], labels[row], kind=kind), batch[row], rtol=1e-12
        )


def test_a_feature_that_cannot_be_coded_is_named(fit, data):
    X = frame(data).assign(day=pd.Series(data.groups).astype("datetime64[ns]"))
    with pytest.raises(ValueError, match="dates in 'day'"):
        fit(X)
    with pytest.raises(ValueError, match=r"in 'x3'.*only if a data frame"):
        fit(X.astype({"day": str}).to_numpy())


@pytest.mark.parametrize(
    ("extra", "kept"),
    [
        (lambda X: 1 - X[:, :2].sum(axis=1, keepdims=True), 0),
        (lambda X: X[:, :1], 0),
        (lambda X: np.c_[np.full(600, 0.1), np.zeros(600)], 0),
        (lambda X: X @ [[1e3], [-2e3], [1e-3]] + 5, 0),
    ],
)
def test_aliased_columns(fit, data, extra, kept):
    X, n_terms = np.c_[data.X, extra(data.X)], 4 + kept
    with pytest.warns(
        exceptions.AliasedColumnsWarning, match=f"columns: 'x{3 + kept}'"
    ) as caught:
        fitted = fit(X)
    assert len(caught) == 1
    reduced = fit(X[:, : 3 + kept])
    assert_array_equal(fitted.params_[n_terms:], 0)
    table = fitted.summary()[["lower", "upper", "p_value"]]
    assert table[n_terms:].isna().all(axis=None)
    assert_allclose(table[:n_terms], reduced.summary()[table.columns], atol=1e-6)
    assert_allclose(fitted.predict(X), reduced.predict(X[:, : 3 + kept]))


@quiet
def test_more_columns_than_rows(fit):
    rng = np.random.RandomState(0)
    X, y, groups = (
        rng.normal(size=(12, 30)),
        rng.uniform(0.1, 0.9, 12),
        np.arange(12) % 4,
    )
    with pytest.warns(exceptions.AliasedColumnsWarning, match="'x11'"):
        fitted = fit(X, y, groups)
    assert_array_equal(fitted.params_[12:], 0)
    assert_allclose(fitted.predict(X, groups), y, atol=1e-6)
    assert regressor(fit(X, y, groups, alpha=0.1)).coef_.all()


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        sparse.csr_matrix,
        sparse.coo_array,
        np.asfortranarray,
        read_only,
        lambda X: X.astype(np.float32),
        lambda X: X.tolist(),
        lambda X: pd.DataFrame(X).convert_dtypes(),
        lambda X: pd.DataFrame(X).convert_dtypes(dtype_backend="pyarrow"),
        lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0.0)),
        lambda X: pd.DataFrame(X, dtype=object),
        pl.DataFrame,
    ],
)
def test_any_container_of_features_gives_the_same_fit(fit, data, convert):
    X = np.c_[data.X[:, :2].astype(np.float32), data.X[:, 2] > 0].astype(float)
    fitted, expected = (
        fit(convert(X), read_only(data.y), read_only(data.groups)),
        fit(X),
    )
    assert_same(fitted, expected)
    assert_allclose(fitted.predict(convert(X)), expected.predict(X))


def test_the_callers_arrays_are_untouched(fit, data):
    arrays = [
        data.X,
        changed(data.y, 0, 1 + 1e-12),
        data.groups,
        np.arange(600.0) % 3,
        data.X[:, 0] / 9,
    ]
    before = copy.deepcopy(arrays)
    fit(*arrays, random_slopes=[0], dispersion="estimate").marginal_effects(
        arrays[0], offset=arrays[4]
    )
    for array, original in zip(arrays, before, strict=True):
        assert_array_equal(array, original)


@pytest.mark.parametrize(
    ("scale", "shift"), [(1, 2000), (1e6, 0), (1e-6, 0), (1e3, 1.7e9), (1e150, 0)]
)
@pytest.mark.parametrize("slopes", [None, [0]])
def test_the_scale_of_a_feature_does_not_matter(fit, data, scale, shift, slopes):
    X = data.X * [scale, 1, 1] + [shift, 0, 0]
    fitted, expected = fit(X, random_slopes=slopes), fit(random_slopes=slopes)
    for labels in (data.groups, None):
        assert_allclose(
            fitted.predict(X, labels), expected.predict(data.X, labels), rtol=1e-4
        )
    t, expected_t = (f.params_[1:] / f.standard_errors_[1:] for f in (fitted, expected))
    assert_allclose(t, expected_t, rtol=1e-6)


def test_powers_of_a_calendar_year_are_not_aliased(fit, data):
    year = 1990.0 + np.arange(600) % 30
    raw, centred = (np.c_[x, x**2, x**3] for x in (year, year - 2005))
    assert_allclose(fit(raw).predict(raw), fit(centred).predict(centred), rtol=1e-6)


@pytest.mark.parametrize("bound", [0.0, 1.0])
@pytest.mark.usefixtures("tight_refits")
def test_separation(fit, data, bound):
    X = frame(data).assign(sure=np.arange(600) % 10 == 0)
    y = np.where(X["sure"], bound, data.y)
    with pytest.warns(exceptions.SeparationWarning, match=r"in 'sure':.*alpha"):
        fitted = fit(X, y)
    assert np.isfinite(fitted.predict(X)).all()
    rest = ~X["sure"].to_numpy()
    expected = fit(data.X[rest], y[rest], data.groups[rest]).summary()[
        ["estimate", "lower"]
    ]
    assert_allclose(fitted.summary()[expected.columns][:4], expected, atol=1e-5)
    assert np.isfinite(fit(X, y, alpha=0.01).summary()).all(axis=None)


@quiet
def test_complete_separation(fit, data):
    y = data.X[:, 0] > 0
    with pytest.warns(exceptions.SeparationWarning, match="'x0'"):
        fitted = fit(y=y)
    assert_allclose(fitted.predict(data.X, data.groups), y, atol=0.01)


def test_a_group_of_zeros_gets_a_finite_effect(fit, data):
    effects = regressor(fit(y=data.y * (data.groups != 0))).random_effects_["group"]
    assert -10 < effects["intercept"][0] == effects["intercept"].min()


@pytest.mark.filterwarnings("ignore::skglmmboot.exceptions.DispersionWarning")
def test_identical_groups(fit, data):
    X, y = np.tile(data.X[:30], (20, 1)), np.tile(data.y[:30], 20)
    fitted = fit(X, y, np.arange(600) // 30)
    assert regressor(fitted).singular_
    assert_same_fit(fitted, FractionalLogitMixedRegressor([]).fit(X, y))
    assert np.isfinite(fitted.summary()).all(axis=None)


@quiet
@pytest.mark.parametrize(
    "params", [{}, {"alpha": 0.1}, {"random_slopes": [0], "bounds": "data"}]
)
def test_weights_count_rows(fit, data, params):
    weights = np.random.RandomState(0).randint(3, size=600) * (data.groups != 5)
    rows = np.repeat(np.arange(600), weights)
    weighted = fit(weights=weights, **params)
    repeated = fit(data.X[rows], data.y[rows], data.groups[rows], **params)
    assert_same(weighted, repeated)
    for name in ("robust_standard_errors_", "log_likelihood_"):
        assert_allclose(
            *(getattr(regressor(f), name) for f in (weighted, repeated)), rtol=1e-5
        )
    assert 5 not in regressor(weighted).random_effects_["group"].index


def test_bad_weights(fit):
    with pytest.raises(ValueError, match="sample_weight contains 1 negative"):
        fit(weights=changed(np.ones(600), 0, -1))
    with pytest.raises(ValueError, match="sample_weight is zero"):
        fit(weights=np.zeros(600))


def test_a_forgotten_offset_warns(fit, data):
    fitted = fit(offset=data.X[:, 0])
    with pytest.warns(exceptions.MissingOffsetWarning):
        assert_array_equal(fitted.predict(data.X), fitted.predict(data.X, offset=0))


@pytest.mark.parametrize(
    "model",
    [
        FractionalLogitMixedRegressor(),
        FractionalLogitMixedRegressor(alpha=0.01),
        Refitted(),
        Ridge(),
    ],
    ids=["batched", "penalised", "refitted", "ridge"],
)
def test_a_dummy_of_one_group_is_lost_where_it_vanishes(data, model):
    X = frame(data).assign(rare=(data.groups == 3) & (np.arange(600) % 2 == 0))
    with pytest.warns(
        exceptions.LostResamplesWarning, match=r"'rare' lost \d+ because it vanished"
    ):
        boot = bootstrap(model, 79).fit(X, data.y, data.groups)
    vanished = np.array(
        [not X["rare"].iloc[boot.get_resample(r)[0]].any() for r in range(79)]
    )
    assert_array_equal(
        np.isnan(boot.bootstrap_params_), np.outer(vanished, [0, 0, 0, 0, 1])
    )
    assert_array_equal(boot.n_valid_, [79] * 4 + [79 - vanished.sum()])
    assert np.isfinite(boot.conf_int_).all()


@quiet
@pytest.mark.usefixtures("tight_refits")
def test_both_paths_lose_the_same_terms(data):
    # The reference category is in one group, and one group keeps "sure" off its bound.
    category = np.where(data.groups == 3, 0, 1 + np.arange(600) % 2)
    X = frame(data).assign(
        b=category == 1, c=category == 2, sure=np.arange(600) % 9 == 0
    )
    y = np.where(X["sure"] & (data.groups != 7), 1.0, data.y)
    batched, refitted = (
        bootstrap(kind(), 20).fit(X, y, data.groups)
        for kind in (FractionalLogitMixedRegressor, Refitted)
    )
    assert_allclose(batched.bootstrap_params_, refitted.bootstrap_params_, atol=1e-5)
    assert batched.diagnostics_ == refitted.diagnostics_
    assert_array_equal(batched.n_valid_ < 20, [1, 0, 0, 0, 1, 1, 1])
    assert "because it separated" in str(batched.diagnostics_)


def test_too_few_resamples_for_the_level(data):
    with pytest.warns(
        exceptions.FewResamplesWarning, match=r"at least 199.*n_resamples"
    ):
        bootstrap(n_resamples=19, confidence_level=0.99).fit(
            data.X, data.y, data.groups
        )
    with pytest.warns(exceptions.FewResamplesWarning):
        bootstrap().fit(data.X, data.y, data.groups).conf_int(0.999)


@quiet
@pytest.mark.parametrize("n_levels", [2, 3])
def test_very_few_levels(data, n_levels):
    with pytest.warns(exceptions.FewLevelsWarning, match=f"Only {n_levels} levels"):
        bootstrap(studentize="robust").fit(
            data.X, data.y, data.groups % n_levels
        ).report()


def test_designs_too_large_are_refused_before_allocating(make):
    rng = np.random.RandomState(0)
    y, labels = rng.uniform(size=100_000), rng.randint(30_000, size=(100_000, 2))
    wide = make_column_transformer((OneHotEncoder(), [0])).fit_transform(labels)
    tracemalloc.start()
    for X, groups, subject in (
        (wide, labels[:, 1], "sparse"),
        (y[:, None], labels, "crossed"),
    ):
        with pytest.raises(
            exceptions.DesignTooLargeError, match=rf"{subject}.*MiB.*limit of 1,024 MiB"
        ):
            make(solver="exact").fit(X, y, groups)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * 2**20
