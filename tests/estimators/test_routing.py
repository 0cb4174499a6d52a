"""With routing on, a bootstrap fits, predicts and scores as its estimator does."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.metadata_routing import get_routing_for_object

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot import JackknifeInference
from tests.helpers import IS_OLD_SKLEARN, bootstrap, frame, quiet

pytestmark = quiet


@pytest.fixture(autouse=True)
def routing_on():
    with config_context(enable_metadata_routing=True):
        yield


class WithinGroups(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        return self

    def fit_transform(self, X, y=None, groups=None):
        return self.transform(X, groups)

    def transform(self, X, groups=None):
        if groups is None:
            return X
        means = X[["x1"]].groupby(np.asarray(groups)).transform("mean")
        return X.assign(x1=X["x1"] - means["x1"])


def within(alias=True):
    return WithinGroups().set_transform_request(groups=alias)


def scaler(alias):
    return StandardScaler().set_fit_request(sample_weight=alias)


def requesting(model, **requests):
    # Pipeline.score always passes weights, if only None, so they cannot be declined.
    model.set_fit_request(**requests)
    model.set_score_request(**requests | {"sample_weight": True})
    requests.pop("sample_weight", None)
    return model.set_predict_request(**requests) if requests else model


CASES = {
    "to a transformer": lambda: (make_pipeline(within(), Model()), ["groups"]),
    "to a transformer alone": lambda: (
        make_pipeline(within(), requesting(Model(), groups=False)),
        ["groups"],
    ),
    "to a transformer, labels in X": lambda: (
        make_pipeline(within(), Model("subject")),
        ["groups"],
    ),
    "to a transformer before another estimator": lambda: (
        make_pipeline(within(), Ridge()),
        ["groups"],
    ),
    "under two aliases": lambda: (
        make_pipeline(within("site"), requesting(Model(), groups="who")),
        ["site", "who"],
    ),
    "alias beside the plain name": lambda: (
        make_pipeline(within(), requesting(Model(), groups="site")),
        ["groups", "site"],
    ),
    "declined weights": lambda: (
        make_pipeline(scaler(True), requesting(Model(), sample_weight=False)),
        ["groups", "sample_weight"],
    ),
    "two weights": lambda: (
        make_pipeline(scaler("w2"), requesting(Model(), sample_weight=True)),
        ["groups", "sample_weight", "w2"],
    ),
    "nested": lambda: (
        make_pipeline(
            make_pipeline(within("site"), scaler(False)),
            make_pipeline(scaler("w2"), requesting(Model(), offset="shift")),
        ),
        ["groups", "site", "shift", "w2"],
    ),
    "aliased weights of another estimator": lambda: (
        make_pipeline(scaler(False), requesting(Ridge(), sample_weight="w2")),
        ["w2"],
    ),
}


@pytest.fixture
def given(data):
    X = frame(data).add(data.groups / 10, axis=0).assign(subject=data.groups)
    metadata = {"groups": data.groups, "who": data.groups, "site": data.groups % 8}
    metadata |= {"sample_weight": np.exp(data.X[:, 0]), "w2": 1 + data.groups % 3}
    return X, data.y, metadata | {"shift": data.X[:, 1] / 3}


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap", [partial(bootstrap, n_resamples=3), JackknifeInference]
)
@pytest.mark.parametrize("case", CASES)
def test_a_pipeline_is_routed_as_it_routes_itself(case, wrap, given):
    (pipeline, keys), (X, y, metadata) = CASES[case](), given

    def wanted(method):
        routing = pipeline.get_metadata_routing()
        return {key: metadata[key] for key in routing.consumes(method, keys)}

    boot, alone = wrap(pipeline), clone(pipeline)
    for estimator in (boot, alone):
        estimator.fit(X, y, **wanted("fit"))
    assert np.isfinite(boot.conf_int_).all()
    assert_allclose(*(e.predict(X, **wanted("predict")) for e in (boot, alone)))
    assert_allclose(*(e.score(X, y, **wanted("score")) for e in (boot, alone)))

    if IS_OLD_SKLEARN and case in ("declined weights", "two weights"):
        return  # its cross_validate refuses these for the bare Pipeline too
    params, cv = wanted("fit"), KFold(2, shuffle=True, random_state=0)
    runs = [
        cross_validate(e, X, y, cv=cv, params=params, return_estimator=True)
        for e in (boot, alone)
    ]
    assert_allclose(*(run["estimator"][0].predict(X) for run in runs))


def test_an_alias_leaves_the_plain_name_to_the_splitter(data):
    model = requesting(Model(), groups="who")
    params = {"groups": data.groups % 4, "who": data.groups}
    options = {"cv": GroupKFold(2), "params": params, "return_estimator": True}
    boot, alone = (
        cross_validate(e, data.X, data.y, **options)
        for e in (bootstrap(model, 3), model)
    )
    assert boot["estimator"][0].n_levels_ == {"group": 12}
    assert_allclose(boot["estimator"][0].params_, alone["estimator"][0].params_)


def test_labels_that_the_model_declines_still_define_the_blocks(given):
    X, y, metadata = given
    boot = bootstrap(CASES["to a transformer alone"]()[0], 3)
    boot.fit(X, y, metadata["groups"])
    assert (boot.n_levels_, boot.estimator_[-1].random_covariance_) == (
        {"group": 24},
        {},
    )
    rows = boot.get_resample(1)[0]
    refit = Model([]).fit(within().transform(X, metadata["groups"]).iloc[rows], y[rows])
    assert_allclose(boot.bootstrap_params_[1], refit.params_, atol=1e-6)


def test_unrequested_metadata_go_to_the_last_step(data):
    weights = np.exp(data.X[:, 0])
    boot = bootstrap(make_pipeline(StandardScaler(), Model()), 3)
    boot.fit(data.X, data.y, data.groups, weights)
    # From scikit-learn 1.10 on, a scaler requests the weights by itself.
    takes_weights = get_routing_for_object(StandardScaler()).consumes(
        "fit", ["sample_weight"]
    )
    scaled = StandardScaler().fit_transform(
        data.X, sample_weight=weights if takes_weights else None
    )
    assert_allclose(
        boot.params_, Model().fit(scaled, data.y, data.groups, weights).params_
    )
    with pytest.raises(UnsetMetadataPassedError):
        cross_validate(boot, data.X, data.y, params={"sample_weight": weights})
    with pytest.raises(TypeError, match="'weight', which no step has requested"):
        boot.fit(data.X, data.y, weight=weights)


class Tilted(Ridge):
    def fit(self, X, y, tilt=None, scale=1.0):
        return super().fit(X, scale * (y + tilt))


def test_other_metadata_are_resampled_with_their_rows(data):
    tilt = pd.Series(data.X[:, 0] ** 2, index=np.arange(600)[::-1])
    boot = bootstrap(Tilted().set_fit_request(tilt=True, scale=True), 3)
    boot.fit(data.X, data.y, data.groups, tilt=tilt, scale=2.0)
    expected = bootstrap(Ridge(), 3).fit(data.X, 2 * (data.y + tilt), data.groups)
    assert_allclose(boot.bootstrap_params_, expected.bootstrap_params_)


def test_bands_pass_through_the_routed_transformers(given):
    X, y, metadata = given
    boot = bootstrap(make_pipeline(within(), Model()), 39).fit(X, y, metadata["groups"])
    centred = within().transform(X, metadata["groups"])
    expected = bootstrap(None, 39).fit(centred, y, metadata["groups"])
    assert_allclose(
        boot.predict_interval(X, metadata["groups"]),
        expected.predict_interval(centred, metadata["groups"]),
    )
