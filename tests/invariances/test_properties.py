"""Invariances, on random designs."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from skglmmboot import FractionalLogitMixedRegressor
from skglmmboot.datasets import make_fractional_mixed
from skglmmboot.exceptions import SkglmmbootWarning
from tests.helpers import assert_same_fit, bootstrap, fit, quiet

seeds = st.integers(0, 10**6)
designs = st.builds(
    make_fractional_mixed,
    st.just(400),
    st.just(2),
    n_levels=st.sampled_from([12, 40, (20, 8)]),
    crossed=st.booleans(),
    balanced=st.booleans(),
    slope_sd=st.sampled_from([0.0, 0.7]),
    rho=st.sampled_from([0.4, 0.8, 1.0]),
    random_state=seeds,
)
models = st.fixed_dictionaries(
    {
        "random_slopes": st.sampled_from([None, [0]]),
        "dispersion": st.sampled_from([1.0, "estimate"]),
    }
)


@quiet
@given(designs, models, seeds)
def test_row_order_and_label_names_do_not_matter(data, params, seed):
    rng = np.random.RandomState(seed)
    order, renamed = rng.permutation(400), rng.permutation(40).astype(str)[data.groups]
    shuffled = fit(data, data.X[order], data.y[order], renamed[order], **params)
    model = fit(data, **params)
    assert_same_fit(shuffled, model)
    assert_allclose(
        shuffled.predict(data.X, renamed), model.predict(data.X, data.groups), atol=1e-6
    )


@quiet
@given(designs, models, st.floats(-6, 6), st.floats(-1e3, 1e3), st.floats(-5, 5))
def test_affine_changes_of_the_features_do_not_matter(data, params, power, shift, mix):
    X = (data.X @ [[1, mix], [0, -1]] + shift) * 10**power
    moved, model = fit(data, X, **params), fit(data, **params)
    assert_allclose(
        moved.predict(X, data.groups), model.predict(data.X, data.groups), atol=1e-6
    )
    assert_allclose(moved.log_likelihood_, model.log_likelihood_, rtol=1e-6)


@quiet
@given(designs, models)
def test_flipping_the_outcome_negates_the_coefficients(data, params):
    flipped, model = fit(data, y=1 - data.y, **params), fit(data, **params)
    assert_allclose(flipped.params_, -model.params_, atol=1e-6)
    assert_allclose(flipped.standard_errors_, model.standard_errors_, rtol=1e-5)


@st.composite
def small_designs(draw):
    n_rows = draw(st.integers(2, 14))
    numbers = st.sampled_from([0.0, 1.0, -1.0, 1e4]) | st.floats(
        -3, 3, allow_subnormal=False
    )
    return (
        draw(arrays(float, (n_rows, draw(st.integers(1, 3))), elements=numbers)),
        draw(
            arrays(
                float,
                n_rows,
                elements=st.sampled_from([0.0, 1.0]) | st.floats(0, 1),
                fill=st.nothing(),
            )
        ),
        draw(
            arrays(
                int,
                (n_rows, draw(st.integers(1, 2))),
                elements=st.integers(0, 3),
                fill=st.nothing(),
            )
        ),
        draw(arrays(float, n_rows, elements=st.sampled_from([1.0, 0.0, 0.1, 50.0]))),
    )


@pytest.mark.slow
@settings(max_examples=120)
@given(small_designs(), models, st.booleans())
def test_a_small_fit_is_finite_or_says_why_not(design, params, resample):
    X, _, groups, _ = design
    model = FractionalLogitMixedRegressor(max_iter=60, **params)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fitted = (bootstrap(model, 5) if resample else model).fit(*design)
        except ValueError as error:
            assert type(error) is ValueError
            assert str(error).startswith(("y ", "groups", "sample_weight", "fit needs"))
            return
        assert np.isfinite(fitted.params_).all()
        assert np.isfinite(fitted.predict(X, groups)).all()
        assert caught or np.isfinite(fitted.summary()[["lower", "upper"]]).all(
            axis=None
        )
    assert all(issubclass(warning.category, SkglmmbootWarning) for warning in caught)
