"""WaldInference against the classical ANOVA, and against REML with dense matrices."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logit
from sklearn.linear_model import LinearRegression

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot import JackknifeInference, WaldInference, exceptions
from skglmmboot._inference.working_model import WorkingModel
from tests.golden.designs import RANDOM_PARTS, make_plots
from tests.helpers import quiet, school_design


def wald(formula, **params):
    return WaldInference(Model(formula=formula, **{"dispersion": "estimate"} | params))


def split_plot(seed=0):
    """Four blocks, three whole-plot treatments a and five sub-plot ones b."""
    rng, (block, a, b) = (
        np.random.RandomState(seed),
        np.indices((4, 3, 5)).reshape(3, -1),
    )
    noise = rng.normal(0, 3, 4)[block] + rng.normal(0, 2, 12)[3 * block + a]
    y = 0.5 + 1e-3 * (noise + a + 0.3 * b + rng.normal(size=60))
    return pd.DataFrame(
        {"block": block, "a": a.astype(str), "b": b.astype(str), "y": y}
    )


@quiet
def test_a_split_plot_has_the_classical_anova():
    plots = split_plot()
    formula = "y ~ C(a, contr.sum) * C(b, contr.sum) + (1 | block / a)"
    table = wald(formula).fit(plots).joint_test()

    def mean(*by):
        return plots.groupby(list(by))["y"].transform("mean") - plots["y"].mean()

    a, b, both = mean("a"), mean("b"), mean("a", "b") - mean("a") - mean("b")
    whole = mean("block", "a") - mean("block") - a
    rest = plots["y"] - plots["y"].mean() - mean("block", "a") - b - both
    squares = [own @ own / df for own, df in [(a, 2), (b, 4), (both, 8)]]
    ratios = np.divide(squares, [whole @ whole / 6, rest @ rest / 36, rest @ rest / 36])
    assert list(table.columns) == ["statistic", "df", "p_value", "df_denominator"]
    assert_allclose(table["df_denominator"], [6, 36, 36], rtol=1e-3)
    assert_allclose(table["statistic"] / table["df"], ratios, rtol=5e-3)
    assert_allclose(
        table["p_value"], stats.f.sf(ratios, [2, 4, 8], [6, 36, 36]), rtol=0.03
    )


@quiet
@pytest.mark.parametrize("random", RANDOM_PARTS)
def test_joint_tests_are_pbkrtests(random):
    path = Path(__file__).parents[1] / "golden" / "pbkrtest.json"
    fitted = wald(f"y ~ a + b + {random}").fit(make_plots())
    for answer in json.loads(path.read_text())[random]:
        (test,) = fitted.joint_test(np.eye(5)[answer["terms"]]).itertuples()
        # The estimates stay the regressor's, and a unit of z is 4e-4 logits.
        estimates = fitted.params_[answer["terms"]] / 4e-4
        statistic = estimates @ np.linalg.solve(answer["covariance"], estimates)
        assert test.statistic == pytest.approx(answer["scale"] * statistic, rel=1e-3)
        assert test.df_denominator == pytest.approx(answer["dof"], rel=1e-4)
        p_value = stats.f.sf(test.statistic / test.df, test.df, answer["dof"])
        assert test.p_value == pytest.approx(p_value, rel=1e-3)


@quiet
@pytest.mark.parametrize("n_groups", [4, 5, 6, 7, 8, 20])
def test_a_factor_with_random_slopes_gets_hotellings_test(n_groups):
    rng, (g, a, _) = (
        np.random.RandomState(1),
        np.indices((n_groups, 4, 3)).reshape(3, -1),
    )
    z = rng.normal(size=(n_groups, 4))[g, a] + 0.5 * a + rng.normal(0, 0.02, len(g))
    rows = pd.DataFrame({"g": g, "a": a.astype(str), "y": 0.5 + 1e-3 * z})
    (test,) = wald("y ~ a + (a | g)").fit(rows).joint_test().itertuples()
    means = rows.groupby(["g", "a"])["y"].mean().unstack().to_numpy()
    gaps = means[:, 1:] - means[:, :1]
    t_squared = n_groups * gaps.mean(0) @ np.linalg.solve(np.cov(gaps.T), gaps.mean(0))
    f = t_squared * (n_groups - 3) / (3 * (n_groups - 1))
    assert test.df_denominator == pytest.approx(n_groups - 3, rel=0.02)
    assert test.p_value == pytest.approx(stats.f.sf(f, 3, n_groups - 3), rel=0.05)


@quiet
def test_the_joint_test_of_one_term_is_its_t_test():
    fitted = wald("y ~ a + b + (1 | g / a)").fit(make_plots())
    p_values = [fitted.joint_test([j])["p_value"].iloc[0] for j in range(1, 5)]
    assert_allclose(p_values, fitted.pvalues_[1:], rtol=1e-8)


@pytest.mark.filterwarnings("ignore::skglmmboot.exceptions.CovarianceWarning")
@pytest.mark.parametrize("dispersion", [1, "estimate"])
@pytest.mark.parametrize(
    ("right", "tank"),
    [
        ("diet + x + (1 | tank)", "diet"),
        ("diet * room + x + (1 | room / tank)", "plot"),
    ],
)
def test_a_stratum_without_degrees_of_freedom_has_no_test(right, tank, dispersion):
    rng, (room, diet, _) = (
        np.random.RandomState(0),
        np.indices((3, 4, 6)).reshape(3, -1),
    )
    rows = pd.DataFrame({"room": room.astype(str), "diet": diet.astype(str), "n": 30})
    rows["tank"] = diet if tank == "diet" else 4 * room + diet
    rows["x"] = rng.normal(size=len(rows))
    rows["k"] = rng.binomial(
        30, expit(rng.normal(0, 0.5, 12)[rows["tank"]] + rows["x"])
    )
    with pytest.warns(exceptions.LostTermWarning, match="one unit per treatment"):
        fitted = wald(f"cbind(k, n - k) ~ {right}", dispersion=dispersion).fit(rows)
    assert list(fitted.term_names_[np.isfinite(fitted.pvalues_)]) == ["x"]
    assert np.isinf(fitted.random_effects_summary()["upper"]).all()
    for reading in (
        fitted.joint_test,
        lambda: fitted.marginal_effects(rows, kind="fixed"),
    ):
        with pytest.warns(exceptions.LostTermWarning, match="Replicate the units"):
            p_values = reading()["p_value"]
        assert p_values.filter(like="diet").isna().all()


@quiet
def test_without_groups_it_is_the_quasi_binomial_t_test():
    rows = split_plot().assign(y=lambda d: expit(200 * (d["y"] - 0.5)))
    fitted = wald("y ~ a + b").fit(rows)
    X = np.c_[np.ones(60), pd.get_dummies(rows[["a", "b"]], drop_first=True)]
    mean = fitted.predict(rows)
    variance = mean * (1 - mean)
    dispersion = ((rows["y"] - mean) ** 2 / variance).sum() / 53
    errors = np.sqrt(dispersion * np.linalg.inv(X.T * variance @ X).diagonal())
    assert_allclose(fitted.standard_errors_, errors, rtol=1e-4)
    assert_allclose(fitted.degrees_of_freedom_, 53, rtol=1e-4)
    known = wald("y ~ a + b", dispersion=1).fit(rows)
    assert np.isinf(known.degrees_of_freedom_).all()
    assert_allclose(
        known.summary()["p_value"], known.summary()["base_p_value"], rtol=1e-4
    )


@quiet
def test_max_t_is_tukeys_test_at_any_level():
    fitted = wald("y ~ b + (1 | block)").fit(split_plot().query("a == '0'"))
    pairs = [np.eye(5)[i] - np.eye(5)[j] * (j > 0) for i in range(5) for j in range(i)]
    ranges = 2**0.5 * stats.t.isf(fitted.contrast(pairs)["p_value"] / 2, 12)
    for level in (0.8, 0.95):
        plain, table = (
            fitted.contrast(pairs, a, confidence_level=level) for a in (None, "max-t")
        )
        assert_allclose(
            table["p_value"], stats.studentized_range.sf(ranges, 5, 12), atol=0.005
        )
        ratio = (
            stats.studentized_range.ppf(level, 5, 12)
            / 2**0.5
            / stats.t.ppf(0.5 + level / 2, 12)
        )
        assert_allclose(
            table.eval("upper - lower"), ratio * plain.eval("upper - lower"), rtol=0.005
        )


@quiet
def test_copies_of_one_measurement_are_refused():
    plots = split_plot()
    plots["y"] = plots.groupby(["block", "a"])["y"].transform("mean")
    with pytest.raises(ValueError, match="no noise is left"):
        wald("y ~ a + b + (1 | block / a)").fit(plots)


@quiet
def test_small_binary_groups_get_no_less_than_the_likelihoods_errors():
    rng, g = np.random.RandomState(0), np.arange(200).repeat(4)
    rows = pd.DataFrame(
        {"g": g, "a": g % 2, "y": rng.binomial(1, expit(rng.normal(-1, 2, 200)[g]))}
    )
    fitted = wald("y ~ a + (1 | g)", dispersion=1).fit(rows)
    assert_allclose(
        fitted.standard_errors_, fitted.estimator_.standard_errors_, rtol=1e-3
    )


@quiet
@pytest.mark.parametrize(("size", "centre", "sd"), [(6, -0.5, 2.5), (3, -2.0, 1.5)])
def test_small_groups_of_shares_near_a_bound_get_the_jackknifes_error(size, centre, sd):
    rng, g = np.random.RandomState(0), np.arange(9000) // size
    x = rng.normal(size=len(g))
    mean = expit(centre + 0.5 * x + rng.normal(0, sd, len(g))[g])
    rows = pd.DataFrame({"g": g, "x": x, "y": rng.beta(8 * mean, 8 * (1 - mean))})
    fitted = wald("y ~ x + (1 | g)").fit(rows)
    jackknife = JackknifeInference(fitted.estimator).fit(rows)
    assert_allclose(fitted.standard_errors_, jackknife.standard_errors_, rtol=0.05)


def test_an_outlier_that_inflates_the_errors_is_reported():
    rng, g = np.random.RandomState(0), np.arange(600) // 10
    x = rng.normal(size=600)
    mean = expit(x + rng.normal(size=60)[g])
    rows = pd.DataFrame({"g": g, "x": x, "y": rng.beta(5 * mean, 5 * (1 - mean))})
    clean = wald("y ~ x + (1 | g)").fit(rows)
    assert not clean.diagnostics_
    rows.loc[0, ["x", "y"]] = -12.0, 0.5
    with pytest.warns(exceptions.IntervalWarning, match="far too wide"):
        spoilt = wald("y ~ x + (1 | g)").fit(rows)
    assert spoilt.standard_errors_[1] > 2 * clean.standard_errors_[1]


def dense_reml(model, rows):
    """Return the terms' standard errors and Satterthwaite's degrees of freedom."""
    mean, X = model.predict(rows), np.c_[np.ones(len(rows)), rows[["x", "z"]]]
    variance = mean * (1 - mean)
    z = (logit(mean) - rows["o"] + (rows["y"] - mean) / variance).to_numpy()
    parts, widths = [], []
    for name, effects in model.random_effects_.items():
        same = rows[name].to_numpy()[:, None] == rows[name].to_numpy()
        Z = rows.assign(intercept=1.0)[list(effects)].to_numpy()
        widths.append(Z.shape[1])
        for i, j in zip(*np.tril_indices(Z.shape[1]), strict=True):
            product = np.outer(Z[:, i], Z[:, j])
            parts.append(same * (product + product.T * (i != j)))
    noise, is_free = np.diag(1 / (variance * rows["w"])), model.dispersion == "estimate"
    parts = np.array(parts + [noise] * is_free)

    def components(roots):
        found = []
        for width in widths:
            root, pairs = np.zeros((width, width)), np.tril_indices(width)
            root[pairs], roots = np.split(roots, [len(pairs[0])])
            found += list((root @ root.T)[pairs])
        return np.r_[found, np.exp(roots)]

    def pieces(roots):
        inverse = np.linalg.inv(
            np.tensordot(components(roots), parts, 1)
            + noise * (0 if is_free else model.dispersion)
        )
        C = np.linalg.inv(X.T @ inverse @ X)
        return inverse, C, inverse - inverse @ X @ C @ X.T @ inverse

    def deviance(roots):
        inverse, C, P = pieces(roots)
        return z @ P @ z - np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(C)[1]

    inverse, C, P = pieces(minimize(deviance, np.full(len(parts), 0.3)).x)
    through, B = P @ parts, inverse @ X @ C
    information = np.einsum("sij,tji->st", through, through) / 2
    slopes = np.einsum("ik,sik->sk", B, parts @ B)
    doubts = (slopes * np.linalg.solve(information, slopes)).sum(axis=0)
    return np.sqrt(C.diagonal()), 2 * C.diagonal() ** 2 / doubts


@quiet
@pytest.mark.parametrize("dispersion", ["estimate", 0.3])
@pytest.mark.parametrize(
    "random",
    [
        "(1 | school)",
        "(x | school)",
        "(x + z | item)",
        "(1 | district) + (1 | school) + (1 | item)",
        "(x | school) + (1 | item)",
    ],
)
def test_errors_and_degrees_of_freedom_are_dense_remls(random, dispersion, monkeypatch):
    # This is REML itself, before any widening for the bias of its dispersion.
    monkeypatch.setattr(WorkingModel, "pearson_shortfall", 1.0)
    X, y, groups, weights, offset = school_design(n_rows=110)
    rows = groups.assign(x=X[:, 0], z=X[:, 1], y=y, w=weights, o=offset).query("w > 0")
    fitted = wald(f"y ~ x + z + offset(o) + {random}", dispersion=dispersion)
    fitted.fit(rows, sample_weight=rows["w"])
    errors, dof = dense_reml(fitted.estimator_, rows)
    assert_allclose(fitted.standard_errors_, errors, rtol=1e-3)
    assert_allclose(fitted.degrees_of_freedom_, dof, rtol=5e-3)


@quiet
def test_the_iterative_solver_gives_the_exact_ones_errors():
    X, y, groups, _, _ = school_design(n_rows=3000)
    rows, formula = groups.assign(x=X[:, 0], y=y), "y ~ x + (1 | class) + (1 | item)"
    exact, other = (wald(formula, solver=s).fit(rows) for s in ("exact", "iterative"))
    assert_allclose(other.standard_errors_, exact.standard_errors_, rtol=0.02)
    assert_allclose(other.degrees_of_freedom_, exact.degrees_of_freedom_, rtol=0.1)


@quiet
def test_a_separated_treatment_leaves_the_others_as_without_it():
    plots = split_plot().assign(
        y=lambda d: expit(100 * (d["y"] - 0.5)) * (d["b"] != "4")
    )
    whole, rest = (
        wald("y ~ b + (1 | block)").fit(rows)
        for rows in (plots, plots.query("b != '4'"))
    )
    assert np.isnan(whole.pvalues_[-1])
    assert_allclose(whole.standard_errors_[:-1], rest.standard_errors_, rtol=0.02)
    assert_allclose(whole.degrees_of_freedom_[:-1], rest.degrees_of_freedom_, rtol=0.02)


def test_what_it_cannot_serve_is_said():
    plots = split_plot().astype({"a": int})
    with pytest.raises(ValueError, match="cannot read that of a LinearRegression"):
        WaldInference(LinearRegression()).fit(plots[["a"]], plots["y"])
    with pytest.warns(exceptions.UnresampledFactorWarning, match="ignores those"):
        wald("y ~ a", cluster_by="block").fit(plots)
    with pytest.warns(exceptions.FewLevelsWarning, match="WaldInference"):
        jackknife = JackknifeInference(wald("y ~ b + (1 | block)").estimator).fit(plots)
    with pytest.warns(exceptions.FewLevelsWarning, match="No joint.*WaldInference"):
        jackknife.joint_test()


@quiet
def test_the_report_gives_the_f_test_and_survives_a_pickle():
    fitted = wald("y ~ b + (1 | block / a)").fit(split_plot())
    report = pickle.loads(pickle.dumps(fitted)).report()
    assert report == fitted.report()
    assert "4, 44.0" in report
    assert "jackknife" not in report.lower()
