"""A seeded slice of the calibration study, and the corrections that it called for."""

import importlib
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot import JackknifeInference, WaldInference, exceptions
from tests.helpers import quiet
from tests.test_docs import ROOT

STATEMENTS = ["slope", "joint test", "max-t", "SD", "mean", "effect", "contrast"]


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "simulation")
    return importlib.import_module("calibration")


def draw(study, design, outcome, seed=0):
    return study.draw(study.DESIGNS[design], outcome, np.random.default_rng(seed))


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["shares", "counts", "binary"])
def test_the_statements_hold(study, outcome):
    designs = [name for name, d in study.DESIGNS.items() if not d.is_bootstrapped]
    runs = [study.simulate(f"{d}: {outcome}", n) for d in designs for n in range(3)]
    for method in ("Wald", "jackknife"):
        table = pd.DataFrame([run[method] for run in runs], dtype=float)
        fewest = stats.binom.ppf(0.001, table[STATEMENTS].count(), 0.95)
        assert (table[STATEMENTS].sum() >= fewest).all(), method
        assert table[STATEMENTS].mean(axis=None) > 0.91
        assert table["band"].mean() > 0.91
        assert table["effect size"].mean() == pytest.approx(1, abs=0.12)


@quiet
@pytest.mark.parametrize("inference", [WaldInference, JackknifeInference])
def test_an_sd_of_small_binary_groups_gets_the_interval_of_quadrature(study, inference):
    data = draw(study, "400 users × 3", "binary")
    laplace, exact = (
        inference(Model(formula="y ~ x + (1 | g)", n_quadrature=n))
        .fit(data)
        .random_effects_summary()
        .iloc[0]
        for n in (1, 21)
    )
    assert laplace["estimate"] < 0.92 * exact["estimate"]
    assert_allclose(laplace[["lower", "upper"]], exact[["lower", "upper"]], rtol=0.05)


@quiet
def test_walds_interval_of_an_sd_is_as_wide_as_the_jackknifes(study):
    data = draw(study, "120 groups × 6, SD 2.5", "binary")
    model = Model(formula="y ~ x + (1 | g)", n_quadrature=21)
    wald, jackknife = (
        inference(model).fit(data).random_effects_summary().eval("upper - lower")
        for inference in (WaldInference, JackknifeInference)
    )
    assert_allclose(wald, jackknife, rtol=0.15)


@pytest.mark.parametrize(
    ("design", "outcome", "is_doubtful"),
    [
        ("12 groups in 3 arms", "binary", True),
        ("40 unequal groups", "shares", True),
        ("400 users × 3", "shares", False),
        ("120 groups × 6, SD 2.5", "counts", False),
    ],
)
def test_quantiles_of_means_warn_where_the_parameters_matter(
    study, design, outcome, is_doubtful
):
    data = draw(study, design, outcome)
    model = Model(formula="y ~ x + a + (1 | g)", **study.OUTCOMES[outcome])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(data).predict_quantiles(data, [0.05, 0.95], of="mean")
    held = [w for w in caught if w.category is exceptions.HeldParametersWarning]
    assert len(held) == is_doubtful
    assert all("predict_interval" in str(w.message) for w in held)
