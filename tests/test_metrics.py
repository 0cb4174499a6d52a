import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.metrics import d2_log_loss_score, log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold

from skglmmboot import FractionalLogitMixedRegressor, metrics
from tests.helpers import bootstrap, frame, quiet


def test_deviance_matches_statsmodels(data):
    weights = 1.0 + np.arange(600) % 3
    expected = (
        sm.families.Binomial().deviance(data.y, data.mean, weights) / weights.sum()
    )
    actual = metrics.mean_quasi_deviance(
        100 * data.y, 100 * data.mean, sample_weight=weights, bounds=(0, 100)
    )
    assert actual == pytest.approx(expected)


def test_binary_outcomes_give_the_log_loss(data):
    y = data.y > 0.5
    assert metrics.mean_quasi_deviance(y, data.mean) == pytest.approx(
        2 * log_loss(y, data.mean)
    )
    expected = d2_log_loss_score(y, data.mean)
    assert metrics.d2_quasi_deviance_score(y, data.mean) == pytest.approx(expected)


def test_limits():
    y = [0.0, 0.3, 1.0]
    assert metrics.d2_quasi_deviance_score(y, y) == pytest.approx(1)
    assert metrics.d2_quasi_deviance_score(y, [np.mean(y)] * 3) == pytest.approx(0)
    assert metrics.d2_quasi_deviance_score([0.3, 0.3], [0.2, 0.4]) == 0
    assert np.isfinite(metrics.mean_quasi_deviance(y, y[::-1]))
    with pytest.raises(ValueError, match=r"y_true.*bounds=\(0, 100\)"):
        metrics.mean_quasi_deviance([30.0], [0.3])
    with pytest.raises(ValueError, match="same, positive length"):
        metrics.mean_quasi_deviance(y, [0.3])


@quiet
@pytest.mark.parametrize("wrapped", [False, True])
def test_scorers_work_in_a_search_on_percentages(data, routing, wrapped):
    X, y, cv = frame(data).assign(subject=data.groups), 100 * data.y, GroupKFold(3)
    model = FractionalLogitMixedRegressor("subject", bounds=(0, 100))
    scoring = {
        "d2": metrics.d2_quasi_deviance_scorer,
        "deviance": metrics.neg_mean_quasi_deviance_scorer,
    }
    estimator, key = (
        (bootstrap(model, 3), "estimator__alpha") if wrapped else (model, "alpha")
    )
    search = GridSearchCV(
        estimator, {key: [0.0, 10.0]}, cv=cv, scoring=scoring, refit="d2"
    )
    search = pickle.loads(pickle.dumps(search.fit(X, y, groups=data.groups)))
    train, test = next(cv.split(X, y, data.groups))
    arguments = (
        data.y[test],
        model.fit(X.iloc[train], y[train]).predict(X.iloc[test]) / 100,
    )
    assert search.best_params_ == {key: 0.0}
    assert_allclose(
        [search.cv_results_[f"split0_test_{name}"][0] for name in scoring],
        [
            metrics.d2_quasi_deviance_score(*arguments),
            -metrics.mean_quasi_deviance(*arguments),
        ],
    )
