"""Effects by segment, each level's results, odds ratios, and the notebook's view."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import logit, ndtr
from sklearn import config_context
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OrdinalEncoder

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot import JackknifeInference, WaldInference, exceptions
from skglmmboot._inference.shrinkage import morris_covariance
from skglmmboot._readings.effects import by_level
from tests.agreements.studies import draw_rows, with_shares
from tests.helpers import bootstrap, quiet

ROWS = with_shares(*draw_rows(0, 20, 18, 0.8, plot_sd=0.4, slope_sd=0.4))


def model(right, **params):
    return Model(
        formula=f"y ~ {right}",
        dispersion="estimate",
        handle_known="marginalize",
        **params,
    )


@quiet
def test_effects_within_a_segment_are_those_with_every_row_in_it():
    fitted = model("(x + t) * a + (1 | g)").fit(ROWS)
    table = fitted.marginal_effects(ROWS, within="a", at={"x": 1.0})
    assert table.index.names == ["a", "feature"]
    assert set(table.index.get_level_values("feature")) == {"x", "t"}
    for a in "pqr":
        means = [fitted.predict(ROWS.assign(a=a, t=t, x=1.0)).mean() for t in (0, 1)]
        assert table.loc[(a, "t"), "estimate"] == pytest.approx(np.diff(means)[0])
    at_mean = fitted.marginal_effects(ROWS, within="a", at="mean").loc["q"]
    expected = fitted.marginal_effects(ROWS.assign(a="q"), at="mean")
    assert_allclose(at_mean, expected.loc[at_mean.index])


@quiet
@pytest.mark.parametrize("adjust", ["holm", "max-t"])
def test_adjusting_covers_the_whole_table(adjust):
    fitted = WaldInference(model("x * a + (1 | g)")).fit(ROWS)
    for options in ({}, {"within": "a", "compare": "pairwise"}):
        plain, table = (
            fitted.marginal_effects(ROWS, adjust=a, **options) for a in (None, adjust)
        )
        assert (table["p_value"] >= plain["p_value"]).all()
        ratio = table["p_value"].min() / plain["p_value"].min()
        assert ratio == pytest.approx(
            len(table), rel=0.25 if adjust == "max-t" else 1e-9
        )


def test_comparing_segments_without_an_interaction_warns():
    fitted = model("x + t * a + (x | g) + (1 | g:a)").fit(ROWS)
    with pytest.warns(
        exceptions.NoInteractionWarning, match="'x, q - p', 'x, r - p', so"
    ):
        fitted.marginal_effects(ROWS, within="a", compare="control")


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"compare": "pairwise"}, "within="),
        ({"within": "a", "at": "rows"}, "no within"),
        ({"within": "a", "at": {"a": "p"}}, "both name"),
        ({"within": {"g": [99]}}, "no level 99"),
        ({"within": ["g", "g:a"]}, "one grouping factor"),
    ],
)
@quiet
def test_what_cannot_be_answered_is_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        model("x + a + (1 | g / a)").fit(ROWS).marginal_effects(ROWS, **options)


@quiet
def test_a_levels_mean_and_slope_are_those_of_every_row_in_it():
    fitted = model("x + t + (x | g) + (1 | plot)").fit(ROWS)
    means = fitted.marginal_means(ROWS, ["t", "g"])["estimate"]
    slopes = fitted.marginal_effects(ROWS, within="g")["estimate"]
    by_plot = fitted.marginal_means(ROWS, {"plot": [7, 2]})["estimate"]

    def mean(**columns):
        return fitted.predict(ROWS.assign(**columns)).mean()

    for g in (0, 13):
        assert means[1, g] == pytest.approx(mean(g=g, t=1, plot=-1))
        rise = np.diff([mean(g=g, plot=-1, x=ROWS["x"] + s) for s in (-1e-5, 1e-5)])
        assert slopes[g, "x"] == pytest.approx(rise[0] / 2e-5)
    assert_allclose(by_plot, [mean(plot=7, g=2), mean(plot=2, g=0)])


@quiet
@pytest.mark.parametrize("wrap", [JackknifeInference, lambda m: bootstrap(m, 199)])
def test_samples_and_batches_of_many_levels_change_next_to_nothing(wrap, monkeypatch):
    fitted = wrap(model("x * t + a + (x | g)")).fit(ROWS)

    def tables():
        return fitted.marginal_means(ROWS, ["t", "g"]), fitted.marginal_effects(
            ROWS, within="g"
        )

    exact = tables()
    monkeypatch.setattr(by_level, "_MOST_FOR_ESTIMATES", 1)
    monkeypatch.setattr(by_level, "_MOST_FOR_DRAWS", 1)
    monkeypatch.setattr(by_level, "_BATCH_NUMBERS", 5000)
    for table, expected in zip(tables(), exact, strict=True):
        assert table.index.equals(expected.index)
        gaps = (
            (table - expected).div(expected["upper"] - expected["lower"], axis=0).abs()
        )
        assert gaps["estimate"].max() < 0.03
        assert gaps[["lower", "upper"]].mean(axis=None) < 0.03


@quiet
def test_the_levels_intervals_cover_their_true_means():
    rows = with_shares(*draw_rows(1, 600, 5, 0.8))
    fixed = -1 + 0.5 * rows["x"] + rows["t"] + 0.4 * (rows["a"] == "q")
    effects = (logit(rows["mean"]) - fixed).groupby(rows["g"]).first().to_numpy()
    truth = (1 / (1 + np.exp(-effects[:, None] - fixed.to_numpy()))).mean(axis=1)
    table = (
        WaldInference(model("x + t + a + (1 | g)")).fit(rows).marginal_means(rows, "g")
    )
    covered = (table["lower"] < truth) & (truth < table["upper"])
    assert covered.mean() == pytest.approx(0.95, abs=0.025)


@quiet
@pytest.mark.parametrize("wrap", [WaldInference, JackknifeInference, bootstrap])
def test_levels_keep_their_doubt_when_their_variance_is_estimated_as_zero(wrap):
    """Every group has 20 successes in 40, so the reference is Morris's model."""
    rows = pd.DataFrame({"g": np.arange(800) // 40, "y": np.arange(800) % 2})
    rows["x"] = np.arange(800) // 2 % 2
    fitted = wrap(Model(formula="y ~ x + (1 | g)")).fit(rows)
    assert fitted.estimator_.singular_
    table = fitted.marginal_means(rows, "g", compare="successive")
    # A logit's sampling variance is 0.1, and its total variance τ is at least that.
    total = np.linspace(0.1, 3.0, 10_000)
    density = total ** (-19 / 2) * np.exp(-20 * 0.1 / total / 2)
    variances = 2 * 0.1 * (1 - 0.1 / total[1:])  # of a difference, given τ
    limit = 1.96 * np.average(variances, weights=density[1:]) ** 0.5
    if wrap is bootstrap:  # which draws τ, and so has the mixture's tails
        limit = brentq(
            lambda q: np.average(ndtr(q / variances**0.5), weights=density[1:]) - 0.975,
            0.1,
            2.0,
        )
    expected = 2 * limit / 4
    assert (table["upper"] - table["lower"]).mean() == pytest.approx(expected, rel=0.1)
    assert (np.diff(fitted.predict_interval(rows[:1])) > expected / 2).all()


def test_the_widened_covariance_does_not_depend_on_the_slopes_coding():
    rng = np.random.default_rng(0)
    z, change = rng.normal(size=(9, 5, 3)), rng.normal(size=(3, 3))
    information, root = z.swapaxes(1, 2) @ z, rng.normal(size=(3, 1))
    back = np.linalg.inv(change)
    widened = morris_covariance(root @ root.T, information)
    recoded = morris_covariance(
        change @ root @ root.T @ change.T, back.T @ information @ back
    )
    assert_allclose(recoded, change @ widened @ change.T, rtol=1e-8)
    assert np.linalg.eigvalsh(widened - root @ root.T).min() > 0


@quiet
@pytest.mark.parametrize("encoder", ["passthrough", OrdinalEncoder()])
@pytest.mark.parametrize("labels", [ROWS["g"] + 1, "g" + ROWS["g"].astype(str)])
@pytest.mark.parametrize("is_renamed", [False, True])
def test_levels_behind_a_pipeline_have_their_raw_labels(encoder, labels, is_renamed):
    X = ROWS[["x"]].assign(g=labels)
    columns = ColumnTransformer(
        [("numbers", "passthrough", ["x"]), ("labels", encoder, ["g"])],
        verbose_feature_names_out=is_renamed,
    ).set_output(transform="pandas")
    last = Model(groups="labels__g" if is_renamed else "g", handle_known="marginalize")
    fitted = WaldInference(make_pipeline(columns, last)).fit(X, ROWS["y"])
    table = fitted.marginal_means(X, "g")
    assert set(table.index) == set(labels)
    expected = [fitted.predict(X.assign(g=label)).mean() for label in table.index]
    assert_allclose(table["estimate"], expected, atol=1e-6)
    with pytest.raises(ValueError, match=r"grouping factors are '(labels__)?g'"):
        fitted.marginal_means(X, "school")


def test_odds_ratios_of_means():
    percent = ROWS.assign(y=100 * ROWS["y"] - 50)
    fitted = WaldInference(model("t + a + (1 | g)", bounds=(-50, 50))).fit(percent)
    means = fitted.marginal_means(percent, "a")["estimate"].to_numpy() / 100 + 0.5
    table = fitted.marginal_means(percent, "a", compare="control", ratio="odds")
    assert_allclose(np.log(table["estimate"]), logit(means[1:]) - logit(means[0]))
    pooled = fitted.marginal_means(
        percent, "a", compare={"rest": [-1, 1, 1]}, ratio="odds"
    )
    assert_allclose(
        np.log(pooled["estimate"]), logit(means[1:].mean()) - logit(means[0])
    )
    # For a typical group in a model of t alone, it is the coefficient's.
    fitted = WaldInference(model("t + (1 | g)")).fit(ROWS)
    table = fitted.marginal_means(
        ROWS, "t", kind="fixed", compare="control", ratio="odds"
    )
    assert_allclose(table, fitted.proportion_ratios(), rtol=1e-3, atol=1e-9)


@quiet
def test_a_notebook_shows_the_coefficients_and_the_warnings_as_text():
    rows = ROWS[ROWS["g"] < 5].assign(id=lambda d: "<b>$" + (d.index % 25).astype(str))
    inference = JackknifeInference(model("id + (1 | g)"))
    assert "95% CI" not in inference._repr_html_()
    html = inference.fit(rows)._repr_mimebundle_()["text/html"]
    below = html[html.index("tex2jax_ignore") :]
    assert "sk-container" in html
    assert "id[T.&lt;b&gt;&#36;1]" in below
    assert "5 more terms" in below
    assert "FewLevelsWarning" in below
    with config_context(display="text"):
        assert not hasattr(inference, "_repr_html_")
        assert list(inference._repr_mimebundle_()) == ["text/plain"]
