"""Effects and means for known levels, against their exact posterior."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit, ndtri

from skglmmboot import CalibrationDisplay, WaldInference, exceptions
from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot._inference import draws
from tests.agreements.studies import draw_rows, with_binary, with_counts
from tests.helpers import quiet
from tests.model.test_levels import TABLE, dense, joint_modes, model
from tests.pickles.make import make_data


def exact_posterior(fitted, rows):
    """Return a grid of effects, and each row's group's posterior chances on it."""
    scores = np.linspace(-6, 6, 241)
    grid = scores * fitted.random_covariance_["g"][0, 0] ** 0.5
    logits = logit(fitted.predict(rows, kind="fixed"))[:, None] + grid
    by_row = rows[["y"]].to_numpy() * logits - np.logaddexp(0, logits)
    chances = np.exp(pd.DataFrame(by_row).groupby(rows["g"]).sum() - scores**2 / 2)
    return grid, chances.div(chances.sum(axis=1), axis=0).to_numpy()[rows["g"]]


@quiet
@pytest.mark.parametrize("handle_known", ["mode", "marginalize"])
@pytest.mark.parametrize("intercept", [-1, -3.5])
def test_effects_average_over_the_exact_posterior(intercept, handle_known):
    rows = with_binary(*draw_rows(0, 600, 4, 1.5, intercept=intercept))
    fitted = Model(formula="y ~ x + t + (1 | g)", handle_known=handle_known).fit(rows)
    grid, chances = exact_posterior(fitted, rows)

    def means(**columns):
        fixed = logit(fitted.predict(rows.assign(**columns), kind="fixed"))
        return expit(fixed[:, None] + grid)

    slope = fitted.coef_[0] * means() * (1 - means())
    expected = [
        (v * chances).sum(axis=1).mean() for v in (slope, means(t=1) - means(t=0))
    ]
    assert_allclose(fitted.marginal_effects(rows)["estimate"], expected, rtol=0.015)


@quiet
@pytest.mark.parametrize(
    "random", ["(x + z | class)", "(1 | district) + (x | school) + (1 | class)"]
)
def test_drawn_levels_have_the_dense_posteriors_covariance(random, monkeypatch):
    monkeypatch.setattr(draws, "N_POSTERIOR_DRAWS", 4000)
    fitted = model(random).fit(TABLE)
    Z, mean = dense(fitted, TABLE), joint_modes(fitted, TABLE)[0]
    hessian = Z.T * (mean * (1 - mean)) @ Z / fitted.dispersion_ + np.eye(Z.shape[1])
    exact = Z[:200] @ np.linalg.inv(hessian) @ Z[:200].T

    record, rows, logits = fitted._model(), TABLE[:200], 0
    every_level = [len(factor.effects) for factor in record.factors]
    perturbation = draws.Perturbation(1.0, every_level)
    effects = draws.draws_at_estimate(record, perturbation).effects
    for index, factor in enumerate(record.factors):
        z = rows.assign(intercept=1.0)[factor.effect_names].to_numpy()
        levels = np.searchsorted(factor.levels[0], rows[factor.name])
        logits += np.einsum("nw,wnd->nd", z, effects(index, levels))
    sds = np.sqrt(exact.diagonal())
    gaps = np.abs(np.cov(logits) - exact) / sds / sds[:, None]
    # Two levels may share a stretch of the table of normals.
    assert gaps.diagonal().max() < 0.05 and np.quantile(gaps, 0.995) < 0.06


def test_the_errors_of_very_many_levels_are_independent(monkeypatch):
    rows = with_counts(*draw_rows(0, 400, 3, 1.0))
    wald = WaldInference(Model(formula="cbind(k, n - k) ~ x + t + (1 | g)")).fit(rows)

    def width():
        means = wald.marginal_means(rows, "t", kind="conditional", sample_weight=1)
        return means["upper"] - means["lower"]

    expected = width()
    monkeypatch.setattr(draws, "_TABLE_SIZE", 200)  # fewer stretches than levels
    assert_allclose(width(), expected, rtol=0.15)


def test_a_mean_of_known_levels_is_as_sure_as_its_outcomes_make_it():
    """The fit ties the mean of the true means to that of y, whatever the parameters."""
    rows = with_binary(*draw_rows(0, 1500, 4, 1.5)).query("t == 0")
    everyone = pd.concat([rows, rows.assign(t=1, g=rows["g"] + 1500)])
    estimator = Model(
        formula="y ~ x + t + (1 | g)", n_quadrature=15, handle_known="marginalize"
    )
    wald = WaldInference(estimator).fit(everyone)
    mean = wald.marginal_means(rows, {"t": [0]}, kind="conditional").iloc[0]
    error = np.sqrt((rows["mean"] * (1 - rows["mean"])).mean() / len(rows))
    assert mean["estimate"] == pytest.approx(rows["y"].mean(), abs=0.3 * error)
    width = 2 * ndtri(0.975) * error
    assert mean["upper"] - mean["lower"] == pytest.approx(width, rel=0.1)


def test_a_row_keeps_its_levels_when_their_column_is_set():
    rows = with_counts(*draw_rows(0, 8, 6, 0.8, plot_sd=0.6))
    slash, unique = (
        Model(
            formula=f"cbind(k, n - k) ~ x + t + a + {random}",
            handle_known="marginalize",
        )
        for random in ("(1 | g / a)", "(1 | g) + (1 | plot)")
    )
    expected = [unique.fit(rows).predict(rows.assign(a=a)).mean() for a in "pqr"]
    means = slash.fit(rows).marginal_means(rows, "a", kind="conditional")
    assert_allclose(means["estimate"], expected, rtol=1e-5)


@quiet
@pytest.mark.parametrize("handle_known", ["mode", "marginalize"])
def test_a_true_models_training_rows_plot_as_calibrated(handle_known):
    rows = with_binary(*draw_rows(0, 1500, 4, 1.2))
    fitted = Model(formula="y ~ x + t + a + (1 | g)", handle_known=handle_known).fit(
        rows
    )
    shown = CalibrationDisplay.from_estimator(fitted, rows)
    assert (np.abs(shown.observed - shown.predicted) < 3 * shown.errors).all()


def test_an_old_pickle_plugs_in_its_modes_and_warns_where_that_matters():
    path = Path(__file__).parents[1] / "pickles" / "regressor_v2.pkl"
    old, (X, y) = pickle.loads(path.read_bytes())[0], make_data()
    means = old.marginal_means(X, {"age": [0.0]}, kind="conditional")
    assert_allclose(means["estimate"], old.predict(X.assign(age=0.0)).mean())
    assert len(CalibrationDisplay.from_estimator(old, X, y).observed) == 10
    old.dispersion_, old._cache = 10 * old.dispersion_, {}  # levels that say little
    with pytest.warns(exceptions.PlugInWarning, match="Fit it again"):
        old.marginal_effects(X)
