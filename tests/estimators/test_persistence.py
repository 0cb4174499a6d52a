"""Fitted estimators outlive their process, and their release."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skglmmboot import FractionalLogitMixedRegressor, JackknifeInference
from skglmmboot._estimators.persistence.versioned import FORMAT_VERSION
from skglmmboot._inference.working_model import WorkingModel
from skglmmboot.datasets import make_fractional_mixed
from tests.helpers import bootstrap, quiet
from tests.pickles import make_formulas
from tests.pickles.make import make_data, outputs

FOLDER = Path(__file__).parents[1] / "pickles"
VERSIONS = range(1, FORMAT_VERSION + 1)


def load(name, version):
    return pickle.loads((FOLDER / f"{name}_v{version}.pkl").read_bytes())


def assert_extends(boot, X, y):
    """Old refits stay and new ones are a new run's, which takes other steps to all."""
    old = boot.bootstrap_params_.copy()
    extended, fresh = boot.fit(X, y), clone(boot).fit(X, y)
    assert_array_equal(extended.bootstrap_params_[: len(old)], old)
    assert_array_equal(*(b.bootstrap_params_[len(old) :] for b in (extended, fresh)))
    gaps = (extended.conf_int_ - fresh.conf_int_) / fresh.standard_errors_[:, None]
    assert_allclose(gaps, 0, atol=0.005)  # the tolerance of a refit


# The formats in which each kind of estimator was pickled.
RELEASED = [(name, v) for v in VERSIONS for name in ("regressor", "bootstrap")]
RELEASED += [("jackknife", v) for v in VERSIONS[1:]]
RELEASED += [(name, v) for v in VERSIONS[2:] for name in ("wald", "boosted")]
OLD_SDS = "ignore:The intervals for the standard deviations"


@pytest.mark.filterwarnings(OLD_SDS)
@pytest.mark.parametrize(("name", "version"), RELEASED)
def test_released_pickles_load_and_give_the_same_results(name, version, monkeypatch):
    estimator, expected = load(name, version)
    actual = outputs(estimator)
    if version == 3 and name != "boosted":
        # These were corrected, and are now those of a new fit with the same covariance.
        # Wald's pickle keeps the one that it stored, which had REML's own dispersion.
        monkeypatch.setattr(WorkingModel, "pearson_shortfall", 1.0)
        fresh = outputs(clone(estimator).fit(*make_data()))
        for key in expected.keys() & {"effects", "band"}:
            assert_allclose(actual[key], fresh[key], rtol=1e-4, err_msg=key)
            del expected[key]
    for key, values in expected.items():
        # Quantiles are searched for, to about 1e-5, with whichever SciPy is installed.
        rtol = 1e-5 if key == "quantiles" else 1e-7
        assert_allclose(actual[key], values, rtol=rtol, atol=1e-9, err_msg=key)
    assert clone(estimator).get_params().keys() == estimator.get_params().keys()


@quiet
def test_a_format_1_bootstrap_says_that_its_sd_intervals_need_a_new_fit():
    boot = load("bootstrap", 1)[0]
    with pytest.warns(UserWarning, match="release 0.1.0, fit it again"):
        boot.random_effects_summary()
    boot.set_params(warm_start=True).fit(*make_data())
    expected = clone(boot).fit(*make_data()).random_effects_summary()
    assert_allclose(boot.random_effects_summary(), expected)


@quiet
@pytest.mark.filterwarnings(OLD_SDS)
@pytest.mark.parametrize("version", VERSIONS)
def test_a_released_bootstrap_can_be_extended(version):
    boot = load("bootstrap", version)[0].set_params(n_resamples=60, warm_start=True)
    assert "39 resamples" in boot.report()
    assert_extends(boot, *make_data())


@quiet
@pytest.mark.parametrize("index", range(len(make_formulas.RIGHT_SIDES)))
def test_a_released_formula_keeps_the_meaning_that_it_was_fitted_under(index):
    boot, expected = load("formulas", 2)[index]
    for actual, values in zip(make_formulas.outputs(boot), expected, strict=True):
        assert_allclose(actual, values, rtol=1e-7, atol=1e-9)
    assert boot.estimator_.n_dropped_ == 0
    assert clone(boot).get_params()["estimator__missing"] == "raise"


@quiet
def test_a_released_run_is_extended_and_pooled_only_on_its_own_data():
    boot, (X, y) = load("formulas", 2)[1][0], make_formulas.make_data()
    other = clone(boot).set_params(random_state=1).fit(X, y)
    assert boot.combine([boot, other]).n_resamples_ == 18
    boot.set_params(warm_start=True, n_resamples=19)
    with pytest.raises(ValueError, match="different data"):
        boot.fit(X, y[::-1])
    assert_extends(boot, X, y)


class RecordingUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        self.modules.add(module)
        return super().find_class(module, name)


@quiet
@pytest.mark.parametrize("inference", [bootstrap(n_resamples=39), JackknifeInference()])
def test_a_pickle_names_only_public_classes_and_holds_no_data(inference):
    data = make_fractional_mixed(50_000, 5, n_levels=20, random_state=0)
    pickled = pickle.dumps(inference.fit(data.X, data.y, data.groups))
    unpickler = RecordingUnpickler(io.BytesIO(pickled))
    unpickler.modules = set()
    model = unpickler.load().estimator_
    assert {m for m in unpickler.modules if not m.startswith("numpy")} == {"skglmmboot"}
    assert len(pickled) < data.y.nbytes / 2
    assert len(pickle.dumps(model)) < 10_000


def test_a_pipeline_gives_identical_results_in_a_new_process(data):
    pipeline = make_pipeline(StandardScaler(), FractionalLogitMixedRegressor())
    boot = bootstrap(pipeline).fit(data.X, data.y, data.groups)
    results = "[boot.predict(X, g), boot.predict_interval(X, g), boot.conf_int(0.9)]"
    code = (
        "import pickle, sys; boot, X, g = pickle.load(sys.stdin.buffer);"
        f"pickle.dump({results}, sys.stdout.buffer)"
    )
    given = {"boot": boot, "X": data.X[:30], "g": data.groups[:30]}
    output = subprocess.check_output(
        [sys.executable, "-c", code], input=pickle.dumps(tuple(given.values()))
    )
    for theirs, ours in zip(pickle.loads(output), eval(results, given), strict=True):
        assert_array_equal(theirs, ours)
