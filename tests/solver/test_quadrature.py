"""Adaptive quadrature against lme4 and brute force; the warning that asks for it."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import logsumexp

from skglmmboot import BootstrapInference, JackknifeInference
from skglmmboot import FractionalLogitMixedRegressor as Regressor
from skglmmboot._solver.objective.hessian import hessian
from skglmmboot._solver.objective.laplace import evaluate
from skglmmboot._solver.search import start
from skglmmboot._solver.sums.problem import Batch
from skglmmboot.datasets import make_fractional_mixed
from skglmmboot.exceptions import ApproximationWarning, ConvergenceWarning
from tests.golden.cases import QUADRATURE, make_counts
from tests.helpers import Refitted, quiet
from tests.solver.test_solver import at, differences, make_problem

LME4 = json.loads((Path(__file__).parents[1] / "golden" / "lme4.json").read_text())


def sd_of(model):
    return (
        max(covariance.max() for covariance in model.random_covariance_.values()) ** 0.5
    )


def caught_by(model, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(data.X, data.y, groups=data.groups)
    return {warning.category: str(warning.message) for warning in caught}


@pytest.mark.parametrize("name", QUADRATURE)
def test_matches_lme4(name):
    table, expected = make_counts(name), LME4[name]
    formula = QUADRATURE[name][0].removeprefix("y ~").replace("offset(o) + ", "")
    model = Regressor(formula=formula, n_quadrature=25, handle_known="marginalize")
    model.fit(table, table["y"], sample_weight=table["w"], offset=table["o"])
    errors = np.array(expected["standard_errors"])
    assert (np.abs(model.params_ - expected["params"]) < 0.01 * errors).all()
    assert_allclose(model.standard_errors_, errors, rtol=0.01)
    assert sd_of(model) == pytest.approx(expected["sd"], rel=0.01)


@quiet
@pytest.mark.parametrize("dispersion", [1.0, "estimate"])
def test_fractional_y_matches_integration_on_a_grid(dispersion):
    data = make_fractional_mixed(
        300, 1, n_levels=100, rho=0.85, random_sd=2, random_state=0
    )
    weights, offset = np.random.RandomState(0).uniform(0.5, 1.5, (2, 300))
    model = Regressor(dispersion=dispersion, n_quadrature=40)
    model.fit(data.X, data.y, groups=data.groups, sample_weight=weights, offset=offset)
    grid, step = np.linspace(-9, 9, 301, retstep=True)
    levels = np.eye(100)[:, data.groups] * weights / model.dispersion_

    def objective(params):
        eta = (params[0] + params[1] * data.X[:, 0] + offset)[:, None] + params[
            2
        ] * grid
        logs = levels @ (data.y[:, None] * eta - np.logaddexp(0, eta)) - grid**2 / 2
        return -logsumexp(logs, axis=1, b=step / np.sqrt(2 * np.pi)).sum()

    best = minimize(objective, [0.0, 0.0, 1.0], jac="3-point")
    assert_allclose([*model.params_, sd_of(model)], best.x, atol=1e-5)
    assert model.log_likelihood_ == pytest.approx(-best.fun, rel=1e-6)
    second = differences(lambda p: differences(objective, p, 1e-3), best.x, 1e-3)
    errors = np.sqrt(np.linalg.inv(second).diagonal()[:2])
    assert_allclose(model.standard_errors_, errors, rtol=1e-3)


@pytest.mark.parametrize(("n_points", "error"), [(2, 0.05), (3, 0.02), (25, 1e-6)])
def test_derivatives_match_numerical_ones(n_points, error):
    problem, params, _ = make_problem({"class": []})
    batch, params[-1] = Batch.whole(replace(problem, n_quadrature=n_points)), 1.1
    point = at(batch, params)
    gradient = differences(lambda p: at(batch, p).value[0], params)
    assert_allclose(point.gradient[0], gradient, rtol=1e-6, atol=1e-5)
    u, tolerance = point.modes.u, np.array([1e-11])
    slope = differences(
        lambda t: evaluate(batch, params[None], np.exp(t) / 0.7, u, tolerance).value[0],
        np.zeros(1),
    )
    assert_allclose(point.precision_slope, slope, rtol=1e-8)
    # The Hessian leaves out a term of the order of the rule's own error.
    second = differences(lambda p: at(batch, p).gradient[0], params)
    matrix = hessian(point, 10**6, None).matrix[0]
    assert_allclose(matrix, second, atol=error * np.abs(second).max())


@quiet
@pytest.mark.parametrize(
    ("name", "model", "settings"),
    [
        ("trials", {}, {}),
        ("trials", {"dispersion": "estimate"}, {"studentize": "robust"}),
        ("trials", {"alpha": 0.01}, {"resample_by": "rows", "studentize": "robust"}),
        ("pairs", {}, {}),
    ],
)
def test_batched_resamples_are_refits(name, model, settings):
    table = make_counts(name)
    fits = []
    for kind in (Regressor, Refitted):
        inference = BootstrapInference(
            kind(n_quadrature=11, **model), n_resamples=6, random_state=0, **settings
        )
        inference.fit(
            table[["x", "z"]],
            table["y"],
            groups=table["g"],
            sample_weight=table["w"],
            offset=table["o"],
        )
        fits.append(inference)
    assert_allclose(
        fits[0].bootstrap_params_,
        fits[1].bootstrap_params_,
        atol=2e-3 * fits[0].standard_errors_.min(),
    )
    assert_allclose(
        fits[0].bootstrap_standard_errors_,
        fits[1].bootstrap_standard_errors_,
        rtol=2e-3,
    )


@quiet
def test_resamples_that_step_by_a_smaller_rule_end_on_the_whole_one(monkeypatch):
    table, found = make_counts("pairs"), []
    for n_points in (None, 3):
        monkeypatch.setattr(start, "_fewest_points", lambda *_, n=n_points: n)
        boot = BootstrapInference(
            Regressor(n_quadrature=15), n_resamples=20, random_state=0
        )
        found.append(boot.fit(table[["x", "z"]], table["y"], groups=table["g"]))
    whole_rule, small = (
        boot.bootstrap_params_ / boot.standard_errors_ for boot in found
    )
    assert 0 < np.abs(whole_rule - small).max() < 1e-3


@pytest.mark.parametrize("n_levels", [40, 400])
def test_the_jackknife_follows_refits_without_each_level(n_levels):
    table = make_counts("pairs").query(f"g < {n_levels}")
    X, y, g = table[["x", "z"]].to_numpy(), table["y"].to_numpy(), table["g"].to_numpy()
    model = Regressor(n_quadrature=11)
    inference = JackknifeInference(model).fit(X, y, groups=g)
    shifts = inference.influence().to_numpy()[:12] * inference.standard_errors_
    refits = [
        model.fit(X[g != k], y[g != k], groups=g[g != k]).params_ for k in range(12)
    ]
    expected = np.array(refits) - inference.params_
    assert_allclose(shifts, expected, atol=0.05 * np.abs(expected).max())


@pytest.mark.parametrize(("n_levels", "slopes"), [((20, 10), None), (20, [0])])
def test_other_structures_are_told_what_is_supported(n_levels, slopes):
    data = make_fractional_mixed(200, n_levels=n_levels, random_state=0)
    with pytest.raises(ValueError, match="one factor with one effect per level"):
        Regressor(n_quadrature=5, random_slopes=slopes).fit(data.X, data.y, data.groups)


@pytest.mark.parametrize("value", [0, -1, 2.5, "5", 10**4])
def test_bad_numbers_of_points_are_refused(value):
    data = make_fractional_mixed(200, random_state=0)
    with pytest.raises((ValueError, TypeError), match="n_quadrature"):
        Regressor(n_quadrature=value).fit(data.X, data.y, data.groups)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("n_rows", "n_levels", "intercept", "is_far"),
    [
        (2000, 500, -4, True),
        (2000, 1000, 0, True),
        (44_000, 22_000, 0, True),
        (600, 60, 0, False),
        (3000, 600, -2, False),
    ],
)
def test_laplace_warns_where_quadrature_differs(
    n_rows, n_levels, intercept, is_far, seed
):
    data = make_fractional_mixed(
        n_rows, 2, n_levels=n_levels, intercept=intercept, rho=1, random_state=seed
    )
    laplace, exact = Regressor(), Regressor(n_quadrature=25, handle_known="marginalize")
    message = caught_by(laplace, data).get(ApproximationWarning, "")
    assert not caught_by(exact, data)
    assert ("n_quadrature" in message) == is_far
    assert (abs(sd_of(exact) / sd_of(laplace) - 1) > 0.15) == is_far


@pytest.mark.parametrize("n_levels", [(30, 28), (30, 28, 25)])
def test_runaway_sds_of_crossed_factors_are_never_silent(n_levels):
    n_runaways = 0
    for seed in range(25):
        data = make_fractional_mixed(
            80, 2, n_levels=n_levels, rho=1, random_sd=3, random_state=seed
        )
        categories = caught_by(model := Regressor(), data)
        if sd_of(model) > 8:
            n_runaways += 1
            assert categories.keys() & {ApproximationWarning, ConvergenceWarning}
    assert n_runaways
