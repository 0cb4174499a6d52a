"""Simulated studies, each with a true model and the settings that a user would type.

Every study has a number x, a randomised 0/1 treatment t, three categories a, and the
outcome y. A new kind of study is one entry in ``STUDIES``.
"""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot import JackknifeInference, WaldInference
from tests.helpers import bootstrap

INFERENCES = {
    "bootstrap": lambda model: bootstrap(model, 199),
    "jackknife": JackknifeInference,
    "wald": WaldInference,
}


@dataclass(frozen=True)
class Study:
    model: object
    X: pd.DataFrame
    rows: pd.DataFrame = field(repr=False)  # with y, and each row's true mean
    y: object = None  # if the model has no formula

    @property
    def weights(self):
        """The keywords that make a reading count rows as the fit does."""
        return {"sample_weight": self.rows["n"]} if "n" in self.rows else {}


def draw_rows(seed, n_groups, size, sd, *, plot_sd=0.0, slope_sd=0.0, intercept=-1.0):
    """Groups g of equal size. With ``plot_sd``, each category of a is a plot in g."""
    rng = np.random.RandomState(seed)
    g, place = np.divmod(np.arange(n_groups * size), size)
    a = place % 3 if plot_sd else rng.randint(3, size=len(g))
    x, t = rng.normal(size=len(g)), rng.randint(2, size=len(g))
    plot = 3 * g + a
    logits = intercept + 0.5 * x + 1.0 * t + 0.4 * (a == 1)
    logits += rng.normal(0, sd, n_groups)[g] + rng.normal(0, slope_sd, n_groups)[g] * x
    logits += rng.normal(0, plot_sd, 3 * n_groups)[plot]
    columns = {"x": x, "t": t, "a": np.array(list("pqr"))[a], "g": g, "plot": plot}
    return pd.DataFrame(columns).assign(mean=expit(logits)), rng


def with_binary(rows, rng):
    return rows.assign(y=rng.binomial(1, rows["mean"]))


def with_shares(rows, rng, precision=12):
    mean = rows["mean"]
    return rows.assign(y=rng.beta(precision * mean, precision * (1 - mean)))


def with_counts(rows, rng, most=30):
    n = rng.randint(2, most, len(rows))
    k = rng.binomial(n, rows["mean"])
    return rows.assign(n=n, k=k, y=k / n)


def by_formula(rows, random="(1 | g)", **settings):
    left = "cbind(k, n - k)" if "n" in rows else "y"
    model = Model(formula=f"{left} ~ x + t + a + {random}", **settings)
    return Study(model, rows, rows)


def by_pipeline(rows, **settings):
    """scikit-learn's default encoders, so the one-hot columns are a full set."""
    columns = make_column_transformer(
        (StandardScaler(), ["x"]),
        (OneHotEncoder(sparse_output=False), ["a"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    model = make_pipeline(columns, Model("g", **settings))
    return Study(model, rows[["x", "t", "a", "g"]], rows, rows["y"])


def with_gaps(seed):
    rows = with_shares(*draw_rows(seed, 60, 10, 0.7))
    rows = rows.assign(
        y=rows["y"].where(rows["x"] < 0.8), x=rows["x"].mask(rows.index % 17 == 0)
    )
    return by_formula(rows, dispersion="estimate", missing="drop")


STUDIES = {
    "tiny binary groups": lambda seed: by_formula(
        with_binary(*draw_rows(seed, 2000, 3, 1.5))
    ),
    # The default dispersion is wrong here, and the parts must agree all the same.
    "tiny groups of shares": lambda seed: by_formula(
        with_shares(*draw_rows(seed, 1000, 4, 2.0))
    ),
    "nested plots": lambda seed: by_formula(
        with_counts(*draw_rows(seed, 40, 6, 0.8, plot_sd=0.6)), "(1 | g / a)"
    ),
    "trials": lambda seed: by_formula(with_counts(*draw_rows(seed, 80, 5, 0.8))),
    "random slopes": lambda seed: by_formula(
        with_binary(*draw_rows(seed, 200, 8, 1.0, slope_sd=0.7)), "(x | g)"
    ),
    "dropped rows": with_gaps,
    "pipeline": lambda seed: by_pipeline(with_binary(*draw_rows(seed, 500, 4, 1.2))),
}

every_inference = pytest.mark.parametrize("inference", INFERENCES)
every_study = pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in STUDIES],
)


def fit(inference, study, **arguments):
    return INFERENCES[inference](study.model).fit(study.X, study.y, **arguments)


@lru_cache(maxsize=3 * len(STUDIES))
def fitted(inference, name, seed):
    """Return a study and its inference, which the tests share and never change."""
    study = STUDIES[name](seed)
    return study, fit(inference, study)
