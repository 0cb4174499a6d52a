"""Writes the pickles of the current format version. Existing files are never replaced.

Run ``python -m tests.pickles.make`` after raising ``FORMAT_VERSION``.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from skglmmboot import (
    BoostedMixedRegressor,
    BootstrapInference,
    FractionalLogitMixedRegressor,
    JackknifeInference,
    WaldInference,
)
from skglmmboot._estimators.persistence.versioned import FORMAT_VERSION
from skglmmboot.datasets import make_fractional_mixed
from tests.helpers import Stairs


def make_data():
    data = make_fractional_mixed(
        400, 2, n_levels=(16, 48), crossed=False, slope_sd=0.6, rho=0.4, random_state=0
    )
    X = pd.DataFrame(data.X, columns=["dose", "age"])
    X["school"] = [f"school {label}" for label in data.groups[:, 0]]
    X["room"] = data.groups[:, 1]
    return X, 100 * data.y


def outputs(estimator):
    """Everything that a loaded estimator must reproduce, as plain arrays."""
    X = make_data()[0][:20]
    results = {
        "conditional": estimator.predict(X),
        "marginal": estimator.predict(X, kind="marginal"),
        "variances": estimator.random_effects_summary(),
    }
    if isinstance(estimator, BoostedMixedRegressor):
        results["rounds"] = estimator.n_rounds_
        results["gaps"] = estimator.predict(X.assign(dose=np.nan))
        results["quantiles"] = estimator.predict_quantiles(X, [0.1, 0.9])
    else:
        results["summary"] = estimator.summary()
        results["effects"] = estimator.marginal_effects(X)
    if hasattr(estimator, "conf_int"):
        results["interval"] = estimator.conf_int(0.8)
        results["band"] = estimator.predict_interval(X)
    if isinstance(estimator, BootstrapInference):
        results["resample"] = estimator.get_resample(3)[0]
    elif isinstance(estimator, JackknifeInference):
        results["influence"] = estimator.influence()
    elif not isinstance(estimator, WaldInference):
        results["levels"] = estimator.random_effects_["school"]
    return {name: np.asarray(values) for name, values in results.items()}


if __name__ == "__main__":
    model = FractionalLogitMixedRegressor(
        ["school", ("school", "room")],
        random_slopes={"school": ["dose"]},
        dispersion="estimate",
        bounds=(0, 100),
    )
    boot = BootstrapInference(
        model, n_resamples=39, resample_by="school", random_state=0
    )
    jack = JackknifeInference(model)
    for name, estimator in {
        "regressor": model,
        "bootstrap": boot,
        "jackknife": jack,
        "wald": WaldInference(model),
        "boosted": BoostedMixedRegressor(model, Stairs(), random_state=0),
    }.items():
        X, y = make_data()
        is_bent = (name == "boosted") & (X["dose"].abs() < 1)
        estimator.fit(X, y / (1 + is_bent))
        path = Path(__file__).with_name(f"{name}_v{FORMAT_VERSION}.pkl")
        with path.open("xb") as file:
            pickle.dump((estimator, outputs(estimator)), file, protocol=4)
