import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit

from skglmmboot.datasets import make_fractional_mixed


def test_the_truth_adds_up_to_the_mean():
    data = make_fractional_mixed(
        n_levels=(20, 7), slope_sd=0.5, intercept=1, random_state=0
    )
    first, second = data.groups.T
    effects = data.random_effects[0][first] + data.random_effects[1][second]
    effects += data.random_slopes[first] * data.X[:, 0]
    assert_allclose(
        logit(data.mean), data.params[0] + data.X @ data.params[1:] + effects
    )


@pytest.mark.parametrize("rho", [0.2, 0.7, 1.0])
def test_beta_noise_has_the_papers_variance(rho):
    data = make_fractional_mixed(50_000, rho=rho, random_state=0)
    standardized = (data.y - data.mean) / np.sqrt(data.mean * (1 - data.mean))
    assert standardized.mean() == pytest.approx(0, abs=0.015)
    assert standardized.std() == pytest.approx(rho, rel=0.02)


def test_uniform_noise_stays_inside_and_boundary_rows_keep_the_mean():
    data = make_fractional_mixed(
        50_000, noise="uniform", rho=1, boundary_fraction=0.3, random_state=0
    )
    assert (data.y.min(), data.y.max()) == (0, 1)
    assert np.isin(data.y, (0, 1)).mean() == pytest.approx(0.3, abs=0.01)
    assert_allclose(np.polyfit(data.mean, data.y, 1), [1, 0], atol=0.02)


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize("crossed", [True, False])
def test_layouts(crossed, balanced):
    data = make_fractional_mixed(
        n_levels=(10, 40), crossed=crossed, balanced=balanced, random_state=0
    )
    groups = pd.DataFrame(data.groups)
    assert list(groups.nunique()) == [10, 40]
    assert (groups.groupby(1)[0].nunique().max() > 1) == crossed
    assert (groups[1].value_counts() == 25).all() == balanced


@pytest.mark.parametrize("correlated", [True, False])
def test_features(correlated):
    X = make_fractional_mixed(20_000, 6, correlated=correlated, random_state=0).X
    assert_allclose(X.std(axis=0), 1, atol=0.03)
    assert (np.abs(np.corrcoef(X.T) - np.eye(6)).max() > 0.1) == correlated


def test_a_seed_fixes_the_data():
    _, y, _ = make_fractional_mixed(random_state=4, return_X_y_groups=True)
    assert_array_equal(y, make_fractional_mixed(random_state=4).y)


@pytest.mark.parametrize(
    "params",
    [
        {"rho": 0},
        {"noise": "normal"},
        {"n_levels": 5000},
        {"coef": [1, 2]},
        {"random_sd": -1},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        make_fractional_mixed(**params)
