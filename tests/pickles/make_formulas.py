"""Wrote ``formulas_v2.pkl``, when run on release 0.2.0. The file is never replaced."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from skglmmboot import BootstrapInference, FractionalLogitMixedRegressor

RIGHT_SIDES = [
    None,
    "C(a, contr.sum) * poly(x, 2) + bs(z, df=4) + (1 + scale(z) || g)",
    "t / x + center(`dose (mg)` * z) + C(k) + I((x > 0) & (z > 3)) + (0 + t | g)",
    "a %in% t + (1 | g)",
]


def make_data():
    rng = np.random.RandomState(0)
    X = pd.DataFrame(rng.uniform(-1, 6, (240, 3)), columns=["x", "z", "dose (mg)"])
    X = X.assign(a=rng.choice(list("pqr"), 240), t=rng.rand(240) < 0.5)
    X = X.assign(k=rng.randint(3, size=240), g=np.arange(240) % 16)
    mean = 1 / (1 + np.exp(1 - 0.3 * X["x"] - rng.normal(0, 0.8, 16)[X["g"]]))
    return X, rng.beta(9 * mean, 9 * (1 - mean))


def outputs(boot):
    X = make_data()[0][:20]
    found = boot.predict(X), boot.predict(X.assign(a="new")), boot.marginal_effects(X)
    tests = boot.joint_test()[["statistic", "df", "p_value"]]
    return [np.asarray(values) for values in (*found, tests)]


if __name__ == "__main__":
    runs = []
    for formula in RIGHT_SIDES:
        model = FractionalLogitMixedRegressor(
            None if formula else "g", formula=formula, dispersion="estimate"
        )
        boot = BootstrapInference(model, n_resamples=9, random_state=0)
        runs.append((boot.fit(*make_data()), outputs(boot)))
    with Path(__file__).with_name("formulas_v2.pkl").open("xb") as file:
        pickle.dump(runs, file, protocol=4)
