"""The iterative solver against dense algebra, and against the exact solver."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn import config_context
from sklearn.base import clone

from skglmmboot import FractionalLogitMixedRegressor as Regressor
from skglmmboot import JackknifeInference
from skglmmboot._solver.algebra import iterative, ties
from skglmmboot._solver.objective.hessian import hessian
from skglmmboot._solver.sums.problem import Batch
from skglmmboot.exceptions import (
    ApproximationWarning,
    ConvergenceWarning,
    DesignTooLargeError,
)
from tests.helpers import bootstrap, quiet
from tests.solver.test_solver import STRUCTURES, at, differences, make_problem

CROSSED = {
    name: STRUCTURES[name]
    for name in ("crossed", "crossed slopes", "nested and crossed", "siblings")
} | {"nested in crossed": {"item": [0, 1], "school": [], "district": [0], "year": []}}


def pupils(n_teachers=200, per_school=25, rows_each=5, movers=0.05):
    rng = np.random.default_rng(0)
    pupil = np.arange(4 * n_teachers).repeat(rows_each)
    has_moved = rng.random(len(pupil)) < movers
    school = np.where(has_moved, rng.permutation(pupil), pupil) % (
        n_teachers // per_school
    )
    teacher = per_school * school + rng.integers(per_school, size=len(pupil))
    groups = pd.DataFrame({"pupil": pupil, "teacher": teacher, "school": school})
    X = rng.normal(size=(len(pupil), 2))
    effects = rng.normal(size=(4, len(pupil)))
    predictor = 0.5 * X[:, 0] + effects[0, pupil] + 0.6 * effects[1, teacher]
    mean = expit(
        predictor + 0.4 * effects[2, teacher] * X[:, 1] + 0.5 * effects[3, school]
    )
    return X, rng.beta(3 * mean, 3 - 3 * mean), groups


def sds(model):
    return np.concatenate(
        [c.diagonal() ** 0.5 for c in model.random_covariance_.values()]
    )


@pytest.mark.parametrize("name", CROSSED)
def test_modes_are_exact_and_the_determinant_is_that_of_the_kept_blocks(name):
    problem, params, _ = make_problem(CROSSED[name], solver="iterative")
    structure, point = problem.structure, at(Batch.whole(problem), params)
    exact = at(Batch.whole(make_problem(CROSSED[name])[0]), params)
    assert_allclose(point.modes.u, exact.modes.u, atol=1e-9)

    identity = np.eye(structure.layout.n_effects)
    scaled_z = structure.design.to_rows(point.roots.scale(identity[:, :, None]))[..., 0]
    weights = point.modes.fields.variance[:, 0] * point.precision
    H = scaled_z.T @ (weights * scaled_z) + identity
    n, block = len(H) - structure.crossed.n_effects, structure.partition.block
    schur = H[n:, n:] - H[n:, :n] @ np.linalg.solve(H[:n, :n], H[:n, n:])
    kept = [H[:n, :n], schur * (block[:, None] == block)]
    expected = sum(np.linalg.slogdet(matrix)[1] for matrix in kept)
    assert point.determinant.value.item() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("name", CROSSED)
def test_derivatives_match_numerical_ones(name):
    problem, params, _ = make_problem(CROSSED[name], solver="iterative")
    point = at(batch := Batch.whole(problem), params)
    gradient = differences(lambda p: at(batch, p).value[0], params)
    assert_allclose(point.gradient[0], gradient, rtol=1e-6, atol=1e-5)
    second = differences(lambda p: at(batch, p).gradient[0], params, 1e-4)
    matrix = hessian(point, 10**6, None).matrix[0]
    assert_allclose(matrix, second, atol=1e-5 * np.abs(second).max())


@pytest.mark.parametrize(
    ("design", "factors", "slopes"),
    [
        ({}, 2, None),
        ({}, 3, None),
        ({}, 2, {"teacher": [1]}),
        ({"per_school": 2, "rows_each": 3, "movers": 0.01}, 2, None),
    ],
)
def test_fits_agree_with_the_exact_solver(design, factors, slopes):
    X, y, groups = pupils(**design)
    groups = groups.iloc[:, :factors]
    exact, model = (
        Regressor(dispersion="estimate", random_slopes=slopes, solver=solver).fit(
            X, y, groups
        )
        for solver in ("exact", "iterative")
    )
    assert (exact.solver_, model.solver_) == ("exact", "iterative")
    assert (np.abs(model.params_ - exact.params_) < 0.05 * exact.standard_errors_).all()
    assert_allclose(model.standard_errors_, exact.standard_errors_, rtol=0.02)
    assert_allclose(sds(model), sds(exact), rtol=0.02)
    assert_allclose(model.predict(X, groups), exact.predict(X, groups), atol=0.005)


def test_a_poor_partition_warns(monkeypatch):
    monkeypatch.setattr(ties, "_LARGEST_BLOCK", 1)
    X, y, groups = pupils(2000, per_school=2, rows_each=4, movers=0.0)
    with pytest.warns(ApproximationWarning, match="iterative solver.*'teacher'"):
        Regressor(dispersion="estimate", solver="iterative").fit(
            X, y, groups.iloc[:, :2]
        )


@quiet
def test_solves_that_never_finish_are_not_converged(monkeypatch):
    monkeypatch.setattr(iterative, "_MAX_ITERATIONS", 2)
    X, y, groups = pupils()
    with pytest.warns(ConvergenceWarning):
        Regressor(solver="iterative").fit(X, y, groups.iloc[:, :2])


def test_auto_is_exact_while_memory_allows():
    X, y, groups = pupils()
    model, groups = Regressor(dispersion="estimate"), groups.iloc[:, :2]
    assert model.fit(X, y, groups).solver_ == "exact"
    with config_context(working_memory=2):
        assert model.fit(X, y, groups).solver_ == "iterative"
        assert model.fit(X, y, groups["pupil"]).solver_ == "exact"
        with pytest.raises(DesignTooLargeError, match='solver="iterative"'):
            model.set_params(solver="exact").fit(X, y, groups)
    with pytest.raises(ValueError, match="solver"):
        model.set_params(solver="cg").fit(X, y, groups)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("by", ["pupil", "teacher", "school", ["pupil", "teacher"]])
def test_replicates_agree_with_the_exact_solver(by):
    X, y, groups = pupils()
    exact, boot = (
        bootstrap(
            Regressor(dispersion="estimate", solver=solver), 3, resample_by=by
        ).fit(X, y, groups)
        for solver in ("exact", "iterative")
    )
    errors = exact.bootstrap_standard_errors_
    assert (
        np.abs(boot.bootstrap_params_ - exact.bootstrap_params_) < 0.1 * errors
    ).all()
    assert_allclose(boot.bootstrap_standard_errors_, errors, rtol=0.02)
    longer = clone(boot).set_params(n_resamples=5).fit(X, y, groups)
    assert_array_equal(longer.bootstrap_params_[:3], boot.bootstrap_params_)


def test_the_jackknife_agrees_with_the_exact_solver():
    X, y, groups = pupils()
    exact, jackknife = (
        JackknifeInference(Regressor(dispersion="estimate", solver=solver)).fit(
            X, y, groups.iloc[:, :2]
        )
        for solver in ("exact", "iterative")
    )
    assert_allclose(jackknife.standard_errors_, exact.standard_errors_, rtol=0.02)
    assert_allclose(
        jackknife.random_effects_summary(), exact.random_effects_summary(), rtol=0.02
    )
