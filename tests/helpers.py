import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin

from skglmmboot import BootstrapInference, FractionalLogitMixedRegressor

IS_OLD_SKLEARN = tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 8)
quiet = pytest.mark.filterwarnings("ignore::skglmmboot.exceptions.SkglmmbootWarning")


class Refitted(FractionalLogitMixedRegressor):
    """A subclass, which the bootstrap clones and refits."""


class Stairs(RegressorMixin, BaseEstimator):
    """A step for each unit of the first column. Any scikit-learn opens its pickle."""

    def _steps(self, X):
        return np.clip(np.floor(X[:, 0]), -2, 1).astype(int) + 2

    def fit(self, X, y, sample_weight):
        sums = [np.bincount(self._steps(X), v * sample_weight, 4) for v in (y, 1)]
        self.heights_ = sums[0] / (sums[1] + 1)
        return self

    def predict(self, X):
        return self.heights_[self._steps(X)]


def fit(data, X=None, y=None, groups=None, sample_weight=None, offset=None, **params):
    return FractionalLogitMixedRegressor(**params).fit(
        data.X if X is None else X,
        data.y if y is None else y,
        groups=data.groups if groups is None else groups,
        sample_weight=sample_weight,
        offset=offset,
    )


def bootstrap(estimator=None, n_resamples=99, random_state=0, **params):
    return BootstrapInference(
        estimator, n_resamples=n_resamples, random_state=random_state, **params
    )


def assert_same_fit(first, second, rtol=1e-6):
    assert_allclose(first.params_, second.params_, rtol=rtol, atol=rtol / 10)
    assert_allclose(first.standard_errors_, second.standard_errors_, rtol=10 * rtol)


def frame(data):
    names = [f"x{j + 1}" for j in range(data.X.shape[1])]
    return pd.DataFrame(data.X, columns=names)


def school_design(seed=0, n_rows=700):
    """Rows with nested, crossed and interacting factors, weights and an offset."""
    rng = np.random.RandomState(seed)
    school, item = rng.randint(12, size=n_rows), rng.randint(9, size=n_rows)
    groups = pd.DataFrame(
        {
            "district": school // 2,
            "school": school,
            "class": 3 * school + rng.randint(3, size=n_rows),
            "teacher": 2 * school + rng.randint(2, size=n_rows),
            "item": item,
            "cell": 9 * school + item,
            "year": rng.randint(6, size=n_rows),
        }
    )
    X = rng.normal(size=(n_rows, 2)) + np.array([0.0, 1.0])
    predictor = 0.3 + X @ [0.5, -0.3]
    for name, codes in groups.items():
        predictor += rng.normal(0, 0.5, 200)[codes]
        if name in ("class", "school", "item"):
            predictor += rng.normal(0, 0.5, 200)[codes] * X[:, 0]
    offset = rng.normal(0, 0.2, n_rows)
    mean = expit(predictor + offset)
    y = rng.beta(5 * mean, 5 * (1 - mean))
    return X, y, groups, rng.randint(2, 8, n_rows).astype(float), offset
