"""What saves time in small fits and single predictions changes no answer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from threadpoolctl import ThreadpoolController

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot._model.boosting.rounds import predict_rounds
from tests.helpers import quiet


@quiet
@pytest.mark.parametrize("effects", ["1", "x"])
def test_the_plug_in_warning_comes_whenever_predictions_fall_short(effects):
    rng, g = np.random.default_rng(0), np.arange(500) % 100
    shortfalls = []
    for intercept in np.linspace(-3.0, 3.0, 16):
        x = rng.normal(size=len(g))
        mean = expit(intercept + 0.5 * x + rng.normal(0, 1.2, 100)[g])
        d = pd.DataFrame({"g": g, "x": x, "y": rng.binomial(1, mean)})
        model = Model(formula=f"y ~ x + ({effects} | g)").fit(d)
        at_modes = model.predict(d).mean()
        expected = model.set_params(handle_known="marginalize").predict(d).mean()
        shortfalls.append(1 - min(at_modes / expected, (1 - at_modes) / (1 - expected)))
        assert ("PlugInWarning" in dict(model.diagnostics_)) == (shortfalls[-1] > 0.1)
    assert min(shortfalls) < 0.08 < 0.1 < max(shortfalls)


def test_only_a_few_rows_are_predicted_on_one_thread():
    openmp = ThreadpoolController().select(user_api="openmp")
    if not openmp.lib_controllers:
        pytest.skip("scikit-learn was built without OpenMP")

    class CountsThreads:
        def predict(self, X):
            return np.full(len(X), min(info["num_threads"] for info in openmp.info()))

    rounds = [(1.0, [CountsThreads()])]
    with openmp.limit(limits=2):
        assert_allclose(predict_rounds(rounds, np.zeros((1, 1))), 1)
        assert_allclose(predict_rounds(rounds, np.zeros((1000, 1))), 2)
