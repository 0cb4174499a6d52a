import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn import clone, config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import d2_log_loss_score, log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline

from skglmmboot import FractionalLogitMixedRegressor, JackknifeInference, metrics
from skglmmboot.exceptions import MissingGroupsWarning
from tests.helpers import IS_OLD_SKLEARN, bootstrap, frame, quiet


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


WRAPPERS = {
    "frozen": lambda model, fit: FrozenEstimator(fit(model)),
    "frozen pipeline": lambda model, fit: FrozenEstimator(fit(make_pipeline(model))),
    "search in a pipeline": lambda model, fit: fit(
        make_pipeline(GridSearchCV(model, {}, cv=2))
    ),
    "target transformer": lambda model, fit: fit(TransformedTargetRegressor(model)),
    "rescaled target": lambda model, fit: fit(
        TransformedTargetRegressor(
            model.set_params(bounds=(0, 1)),
            func=lambda y: 1 - y / 100,
            inverse_func=lambda y: 100 * (1 - y),
        )
    ),
    "jackknife": lambda model, fit: fit(JackknifeInference(model)),
}


@quiet
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_scorers_find_labels_and_bounds_through_a_wrapper(data, wrapper, routing):
    def fit(estimator):
        with config_context(enable_metadata_routing=True):
            return estimator.fit(data.X, 100 * data.y, groups=data.groups)

    model = FractionalLogitMixedRegressor(bounds=(0, 100))
    expected = fit(clone(model)).predict(data.X, data.groups) / 100
    wrapped = WRAPPERS[wrapper](model, fit)
    score = metrics.d2_quasi_deviance_scorer(
        wrapped, data.X, 100 * data.y, groups=data.groups
    )
    assert score == pytest.approx(metrics.d2_quasi_deviance_score(data.y, expected))


def test_a_wrapper_that_cannot_pass_labels_on_says_so(data):
    with config_context(enable_metadata_routing=True):
        voter = VotingRegressor([("only", FractionalLogitMixedRegressor())])
        voter.fit(data.X, data.y, groups=data.groups)
    with pytest.warns(MissingGroupsWarning, match="cannot pass 'groups' on"):
        metrics.d2_quasi_deviance_scorer(voter, data.X, data.y, groups=data.groups)


@pytest.mark.skipif(IS_OLD_SKLEARN, reason="its searches give scorers no weights")
def test_a_scorer_among_several_gets_the_weights(data):
    weights, model = 1.0 + np.arange(600) % 3, FractionalLogitMixedRegressor([])
    scoring = {"d2": metrics.d2_quasi_deviance_scorer, "r2": "r2"}
    search = GridSearchCV(
        model, {}, scoring=scoring, refit="d2", cv=[(np.arange(600),) * 2]
    )
    search.fit(data.X, data.y, sample_weight=weights)
    assert search.best_score_ == pytest.approx(
        scoring["d2"](search, data.X, data.y, weights), rel=1e-3
    )
