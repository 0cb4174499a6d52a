"""A Pipeline of scikit-learn's default encoders is quiet, and uses its own names."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import (
    OneHotEncoder,
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
)

from skglmmboot import BoostedMixedRegressor, WaldInference, exceptions
from skglmmboot import FractionalLogitMixedRegressor as Model
from tests.agreements.studies import INFERENCES, draw_rows, every_inference, with_shares
from tests.helpers import Stairs, quiet

ROWS = with_shares(*draw_rows(0, 40, 12, 0.5))
X, Y, GROUPS = ROWS[["x", "t", "a"]], ROWS["y"], ROWS["g"]


def encoders(is_full=True, **options):
    return make_column_transformer(
        (SplineTransformer(include_bias=is_full, **options), ["x"]),
        (OneHotEncoder(drop=None if is_full else "first"), ["a", "t"]),
        sparse_threshold=0,
    )


@pytest.mark.parametrize("is_scaled", [False, True])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_full_bases_fit_in_silence(is_scaled, fit_intercept):
    scaler = StandardScaler(with_mean=fit_intercept) if is_scaled else "passthrough"
    full, reduced = (
        make_pipeline(columns, scaler, Model([], fit_intercept=has_intercept))
        for columns, has_intercept in (
            (encoders(), fit_intercept),
            (encoders(False), True),
        )
    )
    assert cross_val_score(full, X, Y, groups=GROUPS, cv=GroupKFold(2)).min() > 0
    assert_allclose(full.fit(X, Y).predict(X), reduced.fit(X, Y).predict(X), atol=1e-7)
    model = full[-1]
    assert model.aliased_.sum() == 2 + fit_intercept and not model.diagnostics_
    assert not model.params_[model.aliased_].any()
    assert np.isnan(model.standard_errors_[model.aliased_]).all()


def test_other_aliased_columns_beside_them_still_warn():
    features = np.c_[encoders().fit_transform(X), X["x"], -X["x"].round()]
    features = np.c_[features, X["x"].round()]
    with pytest.warns(
        exceptions.AliasedColumnsWarning, match="columns: 'x12', 'x14'\\."
    ):
        Model([]).fit(features, Y)


@every_inference
def test_an_inference_explains_the_blanks_once(inference):
    pipeline = make_pipeline(encoders(n_knots=3), Model(dispersion="estimate"))
    with pytest.warns(
        exceptions.AliasedColumnsWarning, match="of 'x', 'a', 't'"
    ) as seen:
        fitted = INFERENCES[inference](pipeline).fit(X, Y, groups=GROUPS)
    assert len(seen) == len(fitted.diagnostics_) == 1
    assert "'onehotencoder__a_r'" in str(seen[0].message)
    assert fitted.joint_test()["df"].to_dict() == {"x": 4, "a": 2, "t": 1}
    assert fitted.marginal_effects(X, GROUPS).notna().all(axis=None)
    assert fitted.marginal_means(X, "a", pairwise=True).notna().all(axis=None)


def test_a_joint_test_takes_the_raw_columns_names():
    columns = make_column_transformer(
        (SplineTransformer(n_knots=3, include_bias=False), ["x"]),
        (StandardScaler(), ["t"]),
    )
    wald = WaldInference(make_pipeline(columns, Model(dispersion="estimate")))
    tests = wald.fit(X, Y, groups=GROUPS).joint_test()
    assert list(tests.index) == ["x", "standardscaler__t"]
    assert_allclose(wald.joint_test(list(wald.term_names_[1:5])), tests[:1])
    assert_allclose(wald.joint_test("t"), tests[1:])
    formula = Model(
        formula="y ~ poly(x, 3) + factor(t) + (1 | g)", dispersion="estimate"
    )
    wald = WaldInference(formula).fit(ROWS)
    assert_allclose(wald.joint_test({"x": "x", "t": "t"}), wald.joint_test())
    assert "Beside an interaction, a term is tested" not in wald.report()


@quiet
def test_warnings_use_the_names_of_the_summary():
    columns = make_column_transformer(
        (PolynomialFeatures(1), ["x"]), (OneHotEncoder(drop="first"), ["a"])
    )
    wald = WaldInference(make_pipeline(columns, Model(dispersion="estimate")))
    with pytest.warns(exceptions.SeparationWarning, match="'onehotencoder__a_r'"):
        wald.fit(X, Y.where(X["a"] != "r", 0), groups=GROUPS)
    assert "'polynomialfeatures__1'" in dict(wald.diagnostics_)["AliasedColumnsWarning"]


@every_inference
@pytest.mark.parametrize("is_nested", [False, True])
def test_an_inference_takes_what_its_pipeline_takes(inference, is_nested):
    pipeline = Pipeline(
        [("scale", StandardScaler()), ("model", Model(dispersion="estimate"))]
    )
    pipeline, prefix = (
        (Pipeline([("all", pipeline)]), "all__") if is_nested else (pipeline, "")
    )
    numbers, weights = X[["x", "t"]], 1 + ROWS.index % 3
    plain = {"groups": GROUPS, "sample_weight": weights, "offset": 0.1 * X["x"]}
    given = {f"{prefix}model__{name}": value for name, value in plain.items()}
    for_scaler = {f"{prefix}scale__sample_weight": weights}
    fitted, expected = (
        INFERENCES[inference](pipeline).fit(numbers, Y, **keywords, **for_scaler)
        for keywords in (given, plain)
    )
    assert_allclose(fitted.conf_int_, expected.conf_int_)
    assert fitted.report() == expected.report() and "worked example" in fitted.report()
    alone = pipeline.fit(numbers, Y, **given, **for_scaler)
    assert_allclose(fitted.params_, (alone[0] if is_nested else alone)[-1].params_)
    with pytest.raises(ValueError, match="give one of them"):
        fitted.fit(numbers, Y, groups=GROUPS, **given)
    with pytest.raises(ValueError, match="does not take 'group'"):
        fitted.fit(numbers, Y, **given, **{f"{prefix}model__group": GROUPS})


@pytest.mark.parametrize("formula", [None, "y ~ x + (1 | g)"])
@pytest.mark.parametrize(
    "wrap", [lambda m: m, lambda m: BoostedMixedRegressor(m, Stairs())]
)
def test_names_that_shap_has_blanked(wrap, formula):
    model = Model(None if formula else "g", formula=formula, dispersion="estimate")
    frame = ROWS[["g", "x"]]
    fitted = wrap(model).fit(frame, Y)
    blanked = copy.deepcopy(fitted)
    blanked.feature_names_in_ = None
    assert_allclose(blanked.predict(frame.to_numpy()), fitted.predict(frame))
