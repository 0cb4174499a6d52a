"""Residuals are standard normal under a right model, and not under a wrong one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

from skglmmboot import FractionalLogitMixedRegressor as Model
from tests.helpers import quiet

pytestmark = quiet
NOISES = {
    "beta": lambda rng, mean: rng.beta(12 * mean, 12 * (1 - mean)),
    "counts": lambda rng, mean: rng.binomial(6, mean) / 6,
    "binary": lambda rng, mean: rng.binomial(1, mean),
}


def draw(noise, n_each=3, curve=0.0, seed=0):
    rng, g = np.random.RandomState(seed), np.arange(3000) // n_each
    rows = pd.DataFrame(
        {"g": g, "h": rng.randint(30, size=3000), "x": rng.normal(size=3000)}
    )
    logits = 0.5 * rows["x"] + curve * rows["x"] ** 2 - 0.5
    logits += rng.normal(0, 0.8, 3000)[g] + rng.normal(0, 0.4, 30)[rows["h"]]
    return rows.assign(
        y=NOISES[noise](rng, expit(logits)), n=6 if noise == "counts" else 1
    )


def fit(rows, noise="beta", right="x"):
    dispersion = "estimate" if noise == "beta" else 1
    return Model(
        formula=f"y ~ {right} + (1 | g) + (1 | h)",
        trials="n" if noise == "counts" else None,
        dispersion=dispersion,
    ).fit(rows)


def assert_standard_normal(residuals):
    assert residuals.std() == pytest.approx(1, abs=0.06)
    assert stats.kstest(residuals, "norm").statistic < 1.63 / len(residuals) ** 0.5


@pytest.mark.parametrize("n_each", [2, 20])
@pytest.mark.parametrize("noise", NOISES)
def test_training_rows_are_standard_normal(noise, n_each):
    rows = draw(noise, n_each)
    fitted = fit(rows, noise)
    assert_standard_normal(residuals := fitted.residuals(rows))
    assert_array_equal(residuals, fitted.residuals(rows, in_sample=True))


@pytest.mark.parametrize("noise", NOISES)
def test_new_rows_of_known_and_new_levels_are_standard_normal(noise):
    rows = draw(noise)
    is_new = (rows.index % 3 == 0) | (rows["g"] < 100)
    assert_standard_normal(fit(rows[~is_new], noise).residuals(rows[is_new]))


def test_mass_at_the_bounds_is_spread_out():
    rows = draw("beta", 10).assign(y=lambda d: np.clip(1.5 * d["y"] - 0.25, 0, 1))
    rows["y"] = fit(rows).sample_y(rows, kind="marginal", random_state=0)
    assert (rows["y"] == 0).mean() > 0.15
    assert_standard_normal(fit(rows).residuals(rows))


def test_many_terms_do_not_narrow_them():
    rows = draw("beta", 20)[:600].assign(t=lambda d: (d.index % 199).astype(str))
    assert_standard_normal(fit(rows, right="x + t").residuals(rows))


def test_a_missing_curve_and_unequal_noise_show():
    rows = draw("beta", 10, curve=0.25)
    assert fit(rows).residuals(rows)[rows["x"].abs() > 1.5].mean() > 0.6
    rows = draw("beta", 10)
    mean, is_noisy = fit(rows).predict(rows), rows["x"] > 0
    size = np.where(is_noisy, 6, 40)
    rows["y"] = np.random.RandomState(1).beta(size * mean, size * (1 - mean))
    residuals = fit(rows).residuals(rows)
    assert residuals[is_noisy].std() > 1.7 * residuals[~is_noisy].std()


def test_dropped_rows_keep_their_places():
    rows = draw("beta", 20)
    rows.loc[3, "x"], rows.loc[7, "y"] = np.nan, np.nan
    model = Model(formula="y ~ x", dispersion="estimate", missing="drop").fit(rows)
    residuals = model.residuals(rows)
    assert list(np.flatnonzero(np.isnan(residuals))) == [3, 7]
    assert_array_equal(residuals, model.residuals(rows, in_sample=True))


@pytest.mark.parametrize("in_sample", ["auto", True])
def test_a_new_level_among_the_training_rows_is_new(in_sample):
    rows = draw("beta", 20)
    is_new, fitted = rows["g"] == 0, fit(rows.query("g > 0"))
    residuals = fitted.residuals(rows, in_sample=in_sample)
    assert_allclose(residuals[is_new], fitted.residuals(rows[is_new]), atol=1e-9)
    assert_allclose(residuals[~is_new], fitted.residuals(rows[~is_new]), atol=1e-9)
