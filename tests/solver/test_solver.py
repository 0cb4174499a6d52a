"""The core against a dense, brute-force Laplace approximation and its differences."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import expit

from skglmmboot import FractionalLogitMixedRegressor, _solver
from skglmmboot._design.build import ModelSpec, build_design
from skglmmboot._input.formula.random_terms import RandomSpec
from skglmmboot._solver.algebra import blocks, coupling
from skglmmboot._solver.algebra.copies import Copier
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._solver.objective.hessian import hessian
from skglmmboot._solver.objective.laplace import evaluate
from skglmmboot._solver.sums.compression import Compression
from skglmmboot._solver.sums.problem import Batch
from tests.helpers import quiet, school_design

STRUCTURES = {
    "none": {},
    "one": {"class": []},
    "slopes": {"school": [0, 1]},
    "crossed": {"class": [], "item": []},
    "crossed slopes": {"class": [0], "item": [1], "year": []},
    "nested slopes": {"district": [], "school": [0], "class": [0]},
    "nested and crossed": {"class": [0], "school": [1], "district": [], "item": [0]},
    "siblings": {"class": [], "teacher": [], "school": []},
}


def make_problem(structure, correlated=True, solver="auto"):
    X, y, groups, weights, offset = school_design(n_rows=500)
    codes = [np.unique(groups[name], return_inverse=True)[1] for name in structure]
    groupings = [Grouping(index, index.max() + 1) for index in codes]
    spec = ModelSpec(
        [RandomSpec.with_intercept(s, correlated) for s in structure.values()],
        2,
        True,
        0.01,
        0.7,
        solver=solver,
    )
    problem = build_design(X, y, weights, offset, groupings, spec).problem
    params = np.random.RandomState(0).uniform(-0.3, 0.8, problem.n_params)
    return problem, params, groupings


def at(batch, params):
    u = np.zeros((batch.problem.structure.layout.n_effects, 1, batch.size))
    params, ones = np.tile(params, (batch.size, 1)), np.ones(batch.size)
    with np.errstate(invalid="ignore"):
        return evaluate(batch, params, ones / 0.7, u, 1e-11 * ones)


def dense_laplace(fixed, scaled_z, y, weights):
    u = np.zeros(scaled_z.shape[1])
    for iteration in range(40):
        eta = fixed + scaled_z @ u
        mean = expit(eta)
        H = scaled_z.T @ (scaled_z * (weights * mean * (1 - mean))[:, None]) + np.eye(
            len(u)
        )
        step = np.linalg.solve(H, scaled_z.T @ (weights * (y - mean)) - u)
        u += step * (0.3 if iteration < 10 else 1)
    loss = weights @ (np.logaddexp(0, eta) - y * eta)
    return loss + 0.5 * u @ u + 0.5 * np.linalg.slogdet(H)[1]


def differences(function, params, step=1e-5):
    steps = step * np.eye(len(params))
    return np.array([function(params + s) - function(params - s) for s in steps]) / (
        2 * step
    )


@pytest.mark.parametrize("name", STRUCTURES)
def test_objective_matches_dense_algebra(name):
    problem, params, _ = make_problem(STRUCTURES[name])
    rows, structure = problem.rows, problem.structure
    beta, theta = np.split(params, [problem.n_terms])
    columns = [np.empty((rows.n_nodes, 0))]
    for factor, segment in zip(
        structure.factors, structure.layout.segments, strict=True
    ):
        indicators = np.eye(segment.n_levels)[factor.grouping.index]
        columns += [
            indicators * z[:, None] for z in (factor.columns @ segment.root(theta)).T
        ]
    weights = rows.weights.ravel() / 0.7
    fixed = beta @ rows.features + rows.offset.ravel()
    expected = dense_laplace(fixed, np.hstack(columns), rows.y.ravel(), weights)
    expected += 0.5 * weights.sum() * beta @ problem.penalty @ beta
    assert at(Batch.whole(problem), params).value[0] == pytest.approx(
        expected, rel=1e-10
    )


@pytest.mark.parametrize("kind", ["dense", "sparse", "paired"])
@pytest.mark.parametrize("correlated", [True, False])
@pytest.mark.parametrize("name", STRUCTURES)
def test_derivatives_match_numerical_ones(name, correlated, kind, monkeypatch):
    if kind != "dense":
        monkeypatch.setattr(coupling, "_PRODUCTS_PER_CALL", 10**9 * (kind == "paired"))
        monkeypatch.setattr(coupling, "_ALWAYS_DENSE", 0)
        monkeypatch.setattr(coupling, "_DENSE_ADVANTAGE", 0)
        monkeypatch.setattr(coupling, "_STRIP_ELEMENTS", 200)
    problem, params, _ = make_problem(STRUCTURES[name], correlated)
    batch = Batch.whole(problem)
    point = at(batch, params)
    gradient = differences(lambda p: at(batch, p).value[0], params)
    assert_allclose(point.gradient[0], gradient, rtol=1e-6, atol=1e-5)
    second = differences(lambda p: at(batch, p).gradient[0], params)
    for max_elements in (1, 10**6):
        matrix = hessian(point, max_elements, None).matrix[0]
        assert_allclose(matrix, second, atol=2e-6 * np.abs(second).max())


@pytest.mark.parametrize(
    "structure", [{"school": []}, {"district": [0], "school": [0]}]
)
def test_cells_give_the_derivatives_that_rows_give(structure):
    problem, params, groupings = make_problem(structure)
    drawn = groupings[-1]
    counts = [np.random.RandomState(0).poisson(1.0, (drawn.n_groups, 3))]
    cells = Compression.find(problem, [drawn], 10**8)
    results = []
    for version, grouping in (
        (problem, drawn),
        (cells.compressed(3), cells.on_nodes(drawn)),
    ):
        copier = Copier(version.structure, [grouping], version.rows.n_nodes)
        point = at(Batch.of(version, copier.copies(counts)), params)
        second = hessian(point, 10**6, grouping)
        results.append((point.value, point.gradient, second.matrix, second.row_scores))
    for by_rows, by_cells in zip(*results, strict=True):
        assert_allclose(by_cells, by_rows, atol=1e-7 * np.abs(by_rows).max())


@quiet
@pytest.mark.parametrize("names", [["school"], ["school", "class"]])
def test_robust_errors_are_the_sandwich_of_numerical_cluster_scores(names):
    X, y, groups, weights, _ = school_design()
    model = FractionalLogitMixedRegressor(cluster_by="school")
    model.fit(X, y, groups[names], weights)
    sds = [matrix[0, 0] ** 0.5 for matrix in model.random_covariance_.values()]

    def by_cluster(params):
        values = []
        for rows in groups.groupby("school").indices.values():
            codes = [
                np.unique(groups[n].iloc[rows], return_inverse=True)[1] for n in names
            ]
            z = np.hstack([np.eye(c.max() + 1)[c] for c in codes])
            scales = [
                sd * np.eye(c.max() + 1)
                for sd, c in zip(params[3:], codes, strict=True)
            ]
            fixed = params[0] + X[rows] @ params[1:3]
            values.append(
                dense_laplace(fixed, z @ block_diag(*scales), y[rows], weights[rows])
            )
        return np.array(values)

    params = np.concatenate([model.params_, sds])
    scores = differences(by_cluster, params)
    bread = np.linalg.inv(
        differences(
            lambda p: differences(by_cluster, p, 1e-3).sum(axis=1), params, 1e-3
        )
    )
    assert_allclose(scores.sum(axis=1), 0, atol=1e-5)
    assert_allclose(model.standard_errors_, np.diag(bread)[:3] ** 0.5, rtol=1e-4)
    sandwich = np.diag(bread @ scores @ scores.T @ bread)[:3]
    assert_allclose(model.robust_standard_errors_, sandwich**0.5, rtol=1e-4)


def defined_names(module):
    """Yield the functions and classes, and each class's members as Class.member."""
    for top in module.body:
        if isinstance(top, ast.FunctionDef | ast.ClassDef):
            yield top.name
        if isinstance(top, ast.ClassDef):
            for node in ast.walk(top):
                match node:
                    case (
                        ast.FunctionDef(name=name)
                        | ast.AnnAssign(target=ast.Name(id=name))
                        | ast.Attribute(value=ast.Name(id="self"), attr=name)
                    ):
                        yield f"{top.name}.{name}"


def test_the_manual_names_only_what_the_solver_defines():
    page = (Path(__file__).parents[2] / "docs" / "solver.md").read_text("utf-8")
    listed = set(re.findall(r"`(.+?)`", page.partition("\n## Names\n")[2]))
    assert listed
    for path in Path(_solver.__file__).parent.rglob("*.py"):
        listed -= set(defined_names(ast.parse(path.read_text("utf-8"))))
    assert listed == set()


@pytest.mark.parametrize("max_elements", [1, 10**6])
@pytest.mark.parametrize("name", ["one", "crossed", "siblings"])
def test_hessians_by_level_are_exact_but_for_what_they_own_up_to(name, max_elements):
    problem, params, groupings = make_problem(STRUCTURES[name])
    counts = np.random.RandomState(0).poisson(1.0, (groupings[0].n_groups, 3))
    copier = Copier(problem.structure, groupings[:1], problem.rows.n_nodes)
    point = at(Batch.of(problem, copier.copies([counts])), params)
    exact = hessian(point, max_elements, None).matrix
    found = hessian(point, max_elements, None, by_level=True)
    error = found.matrix - exact
    assert (found.approximate is None) == (name == "one")
    if found.approximate is not None:
        block = error[:, : problem.n_terms, : problem.n_terms]
        assert np.linalg.norm(block) < 0.5 * np.linalg.norm(found.approximate)
        block[:] = 0.0
    assert_allclose(error, 0.0, atol=2e-6 * np.abs(exact).max())


def test_many_small_cholesky_factors_are_inverted_at_once():
    halves = np.random.RandomState(0).normal(size=(7, 5, 9))
    matrices = halves @ halves.swapaxes(1, 2)
    matrices[0, 3, 3] = -1.0
    with np.errstate(invalid="ignore"):
        roots = blocks.inverse_cholesky(matrices.transpose(1, 2, 0)).transpose(2, 0, 1)
    assert np.isnan(roots[0]).any()
    expected = np.linalg.inv(np.linalg.cholesky(matrices[1:])).swapaxes(1, 2)
    assert_allclose(roots[1:], expected, atol=1e-12)
