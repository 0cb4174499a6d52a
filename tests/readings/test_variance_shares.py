"""Shares of variance, against simulation from the true model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skglmmboot import FractionalLogitMixedRegressor, JackknifeInference
from skglmmboot.exceptions import DispersionWarning
from tests.helpers import quiet

NOISES = {
    "beta": lambda rng, mean: rng.beta(20 * mean, 20 * (1 - mean)),
    "counts": lambda rng, mean: rng.binomial(30, mean) / 30,
    "binary": lambda rng, mean: rng.binomial(1, mean) * 1.0,
}
RANDOM = {
    "one": "(1 | g)",
    "slope": "(1 + x | g)",
    "crossed": "(1 | g) + (1 | h)",
    "nested": "(1 | g) + (1 | h)",
}


def standard(rng, size):
    values = rng.normal(size=size)
    return (values - values.mean()) / values.std()


def simulate(design="one", centre=0.0, noise="beta", levels=600, seed=0, sd=0.6):
    rng, rows = np.random.default_rng(seed), np.arange(20 * levels)
    g, x = rows // 20, standard(rng, len(rows))
    h = rows // 5 if design == "nested" else rng.integers(100, size=len(rows))
    logits = centre + 0.5 * x + sd * standard(rng, levels)[g]
    logits += 0.4 * (design == "slope") * x * standard(rng, levels)[g]
    logits += 0.4 * (design in ("crossed", "nested")) * standard(rng, h.max() + 1)[h]
    y = NOISES[noise](rng, expit(logits))
    return pd.DataFrame({"x": x, "g": g, "h": h, "n": 30.0, "y": y})


def brute_force(design, centre, noise, sd=0.6):
    """A source's variance is the covariance of two rows that share only it."""
    rng = np.random.default_rng(1)
    x, *effects = rng.normal(size=(7, 400_000))
    g = [
        sd * effects[j] + 0.4 * (design == "slope") * x * effects[j + 2] for j in (0, 1)
    ]
    h = [0.4 * (design in ("crossed", "nested")) * own for own in effects[4:]]
    mean = expit(centre + 0.5 * x + g[0] + h[0])

    def shared(g, h):
        return np.cov(mean, expit(centre + 0.5 * x + g + h))[0, 1]

    ends = [0, shared(g[1], h[1]), shared(g[0], h[1]), mean.var()]
    if not h[0].any():
        del ends[2]
    total = NOISES[noise](rng, mean).var()
    return np.diff([*ends, total]) / total


def regressor(random="(1 | g)", fixed="y ~ x", **params):
    params = {"dispersion": "estimate"} | params
    return FractionalLogitMixedRegressor(formula=f"{fixed} + {random}", **params)


@quiet
@pytest.mark.parametrize("centre", [0.0, -3.0, 2.5])
@pytest.mark.parametrize(
    ("design", "noise"),
    [*((design, "counts") for design in RANDOM), ("one", "beta"), ("one", "binary")],
)
def test_shares_are_those_of_the_true_model(design, noise, centre):
    data = simulate(design, centre, noise)
    model, truth = (
        regressor(RANDOM[design]).fit(data),
        brute_force(design, centre, noise),
    )
    for rows in (data, simulate(design, centre, noise, seed=1).eval("g = g + 1000")):
        shares = model.variance_shares(rows)
        assert_allclose(shares, truth, atol=0.04)
        assert shares.sum() == pytest.approx(1)


def test_counts_have_one_answer_however_they_are_given():
    data = simulate(centre=-2, noise="counts").eval("k = 30 * y")
    expected = regressor().fit(data).variance_shares(data)
    for dispersion in (1.0, "estimate"):
        for model in (
            regressor(trials="n", dispersion=dispersion),
            regressor(fixed="cbind(k, n - k) ~ x", dispersion=dispersion),
        ):
            assert_allclose(model.fit(data).variance_shares(data), expected, atol=0.005)


@quiet
def test_the_residual_does_not_depend_on_which_few_levels_are_held_out():
    model = regressor().fit(simulate(noise="counts", sd=1.5))
    truth, new = (
        brute_force("one", 0, "counts", 1.5),
        simulate("one", 0, "counts", 30, 1, 1.5),
    )
    for _, rows in new.groupby(new["g"] // 6):
        assert model.variance_shares(rows)["residual"] == pytest.approx(
            truth[-1], abs=0.03
        )


@quiet
def test_the_way_in_does_not_matter():
    data = simulate("crossed", -1, levels=30)
    data["o"] = np.cos(np.arange(len(data))) / 3
    random, y = RANDOM["crossed"], data["y"]
    expected = regressor(random, offset="o").fit(data).variance_shares(data)
    assert list(expected.index) == ["fixed", "g", "h", "residual"]

    def check(model, *arguments, **keywords):
        shares = model.fit(*arguments, **keywords).variance_shares(
            *arguments, **keywords
        )
        assert_allclose(shares[expected.index], expected, atol=1e-4)

    check(regressor("(1 | h) + (1 | g) + offset(o)"), data)
    check(regressor(random, offset="o", bounds=(-5, 95)), data.eval("y = 100 * y - 5"))
    gaps = (
        data[:4].mask(np.eye(4, data.shape[1], dtype=bool)).assign(y=[0, 0, 0, np.nan])
    )
    check(regressor(random, offset="o", missing="drop"), pd.concat([gaps, data]))
    plain = FractionalLogitMixedRegressor(dispersion="estimate")
    check(plain, data[["x"]], y, data[["g", "h"]], offset=data["o"])
    jack = JackknifeInference(
        make_pipeline(make_column_transformer((StandardScaler(), ["x"])), plain)
    )
    check(jack, data, y, data[["g", "h"]], offset=data["o"])
    report = " ".join(jack.report().split())
    assert " ".join(f"{k} {share:.3f}" for k, share in expected.items()) in report


def test_without_factors_the_fixed_share_is_the_r_squared():
    data = simulate()
    model = regressor("1").fit(data)
    score = model.score(data)
    assert_allclose(model.variance_shares(data), [score, 1 - score], atol=0.005)


@pytest.mark.parametrize("sd", [1.0, 2.0])
@quiet
def test_a_wrong_fixed_dispersion_is_told_even_where_fit_is_silent(sd):
    data = simulate(noise="counts", levels=60, sd=sd)
    jack = JackknifeInference(regressor(dispersion=1.0)).fit(data)
    with pytest.warns(DispersionWarning, match="shares"):
        jack.variance_shares(data)
    assert "distorted" in jack.report() and "No warnings" not in jack.report()


def test_what_would_mislead_is_told():
    data = simulate(sd=0.3).rename(columns={"g": "fixed"})
    with pytest.warns(DispersionWarning):
        model = regressor("(1 | fixed)", dispersion=1.0).fit(data)
    with pytest.warns(DispersionWarning, match="shares"):
        assert model.variance_shares(data).index.is_unique
    with pytest.raises(ValueError, match="within the bounds"):
        model.variance_shares(data.eval("y = 100 * y"))
