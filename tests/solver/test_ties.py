"""The iterative solver on crossed factors that nearly coincide, and its own check."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from skglmmboot import FractionalLogitMixedRegressor as Regressor
from skglmmboot._solver.algebra import ties
from skglmmboot._solver.algebra.layout import Factor
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._solver.algebra.partition import Partition
from skglmmboot.exceptions import ApproximationWarning
from tests.helpers import bootstrap, quiet
from tests.solver.test_iterative import sds


def labels(kind, share, rng, n_rows=2400):
    def near(codes):
        return np.where(rng.random(n_rows) < share, codes, rng.permutation(codes))

    pupil, first = np.arange(n_rows) // 4, rng.permutation(n_rows) // 24
    columns = {
        "twins": [pupil, first, near(first)],
        "triplets": [pupil, first, near(first), near(first)],
        "nested": [pupil, first, near(first // 5)],
        "largest": [first, near(first)],
        "apart": [pupil, first, rng.permutation(first)],
    }[kind]
    return pd.DataFrame(dict(zip("abcd", columns, strict=False)))


def simulate(kind, share, trials=20, slope=0.0, last_sd=0.5):
    """Return fit's arguments; the last factor has ``last_sd``, and the ``slope``."""
    rng = np.random.default_rng(0)
    groups = labels(kind, share, rng)
    codes, n_rows = groups.to_numpy().T, len(groups)
    x, effects = rng.normal(size=n_rows), rng.normal(size=(len(codes) + 1, n_rows))
    predictor = (0.5 + slope * effects[-1, codes[-1]]) * x
    for index, own in enumerate(codes):
        predictor += effects[index, own] * (0.8 if index < len(codes) - 1 else last_sd)
    trials = np.resize(trials, n_rows)
    return x[:, None], rng.binomial(trials, expit(predictor)) / trials, groups, trials


@pytest.mark.parametrize(
    ("kind", "share", "design", "settings"),
    [
        ("twins", 0.8, {}, {}),
        ("twins", 0.97, {}, {}),
        ("twins", 0.995, {}, {}),
        ("twins", 0.97, {"trials": 1}, {}),
        ("twins", 0.97, {"trials": [1, 3, 10, 60, 2]}, {}),
        ("twins", 0.97, {}, {"dispersion": "estimate"}),
        ("twins", 0.98, {"slope": 0.4}, {"random_slopes": {"b": [0], "c": [0]}}),
        ("triplets", 0.99, {}, {}),
        ("nested", 0.97, {}, {}),
        ("largest", 0.9, {}, {}),
        ("largest", 0.97, {}, {}),
    ],
)
def test_fits_agree_with_the_exact_solver_and_do_not_warn(
    kind, share, design, settings
):
    data = simulate(kind, share, **design)
    exact, model = (
        Regressor(solver=solver, **settings).fit(*data)
        for solver in ("exact", "iterative")
    )
    assert_allclose(sds(model), sds(exact), rtol=0.03)
    assert (np.abs(model.params_ - exact.params_) < 0.05 * exact.standard_errors_).all()


@quiet
def test_identical_factors_keep_the_sum_of_their_variances():
    data = simulate("twins", 1.0)
    exact, model = (Regressor(solver=s).fit(*data) for s in ("exact", "iterative"))
    assert np.hypot(*sds(model)[1:]) == pytest.approx(np.hypot(*sds(exact)[1:]), 0.01)
    assert "iterative" not in str(model.diagnostics_)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("by", ["a", "b"])
def test_replicates_of_twins_agree_with_the_exact_solver(by):
    X, y, groups, trials = simulate("twins", 0.97)
    exact, boot = (
        bootstrap(Regressor(solver=solver), 3, resample_by=by).fit(
            X, y, groups, sample_weight=trials
        )
        for solver in ("exact", "iterative")
    )
    errors = exact.bootstrap_standard_errors_
    assert (abs(boot.bootstrap_params_ - exact.bootstrap_params_) < 0.1 * errors).all()
    assert_allclose(boot.bootstrap_standard_errors_, errors, rtol=0.02)


@pytest.mark.parametrize("slopes", [None, {"c": [0]}])
def test_the_check_sees_an_sd_that_is_wrongly_zero(monkeypatch, slopes):
    monkeypatch.setattr(ties, "_LARGEST_BLOCK", 1)
    data = simulate("twins", 0.98, slope=0.4 * bool(slopes))
    with pytest.warns(ApproximationWarning, match="iterative solver.*'c'"):
        model = Regressor(solver="iterative", random_slopes=slopes).fit(*data)
    assert np.linalg.eigvalsh(model.random_covariance_["c"])[0] < 1e-8


@pytest.mark.parametrize("trials", [20, 1000])
def test_the_check_sees_a_small_sd_lost_beside_large_ones(monkeypatch, trials):
    monkeypatch.setattr(ties, "_LARGEST_BLOCK", 1)
    data = simulate("nested", 1.0, trials=trials, last_sd=0.15)
    assert sds(Regressor(solver="exact").fit(*data))[-1] > 0.1
    with pytest.warns(ApproximationWarning, match="iterative solver.*'c'"):
        assert sds(Regressor(solver="iterative").fit(*data))[-1] == 0


@pytest.mark.parametrize("kind", ["apart", "nested"])
def test_an_sd_that_is_rightly_zero_passes(kind):
    data = simulate(kind, 0.97, last_sd=0.0)
    exact, model = (Regressor(solver=s).fit(*data) for s in ("exact", "iterative"))
    assert_allclose(sds(model), sds(exact), atol=0.02)


@pytest.mark.parametrize(
    ("kind", "most"), [("apart", 1.1), ("triplets", 48), ("nested", 48)]
)
def test_blocks_stay_small_in_large_designs(kind, most):
    groups = labels(kind, 0.9, np.random.default_rng(0), 48_000).to_numpy().T
    chained, *crossed = (Grouping(codes, codes.max() + 1) for codes in groups)
    ones = np.ones((groups.shape[1], 1))
    factors = [Factor(own, ones, True, np.eye(1, dtype=bool)) for own in crossed]
    partition = Partition(chained, factors, ones[:, 0])
    assert partition.n_pairs <= most * len(partition.block)
