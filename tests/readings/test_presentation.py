"""The report and the plots."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import skglmmboot
from skglmmboot import FractionalLogitMixedRegressor
from skglmmboot.datasets import make_fractional_mixed
from tests.helpers import bootstrap, fit, quiet

NAMES = ["<b>x</b>", "$x_$", "a very long name " * 8 + "end", "two\nlines"]


@pytest.fixture(scope="module")
def awkward():
    data = make_fractional_mixed(
        800, 4, n_levels=20, coef=[1, 0, 0.2, 0], slope_sd=0.6, random_state=0
    )
    X = pd.DataFrame(data.X * [1, 1e-9, 1e9, 1], columns=NAMES)
    groups = pd.Series([f"$<i>{label}_$" for label in data.groups], name="<script>$_$")
    model = FractionalLogitMixedRegressor(
        random_slopes=NAMES[:1], dispersion="estimate"
    )
    return bootstrap(model, 199).fit(X, data.y, groups), X, data.y, groups


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_report_says_what_was_done(awkward):
    boot = awkward[0]
    report = boot.report()
    text = " ".join(report.split())
    assert max(map(len, report.splitlines())) <= 100
    for part in (
        "800 rows",
        "<script>$_$: 20 levels",
        "199 resamples, each drawing 19 of the 20 levels",
        f"Dispersion {boot.estimator_.dispersion_:.3f} (estimated",
        "Lost resamples none",
        "corr(intercept, <b>x</b>)",
        " ".join(f"{value:#.3g}" for value in boot.summary().iloc[1, :4]),
        " <0.01 ",
        "p-values below 0.05 with caution",
        "Changing <b>x</b> from",
        "groups have the average slope, the change multiplies",
        NAMES[2],
        r"two\nlines",
        "No warnings.",
    ):
        assert part in text
    assert repr(report) == str(report)


def test_the_html_report_escapes_names(awkward):
    html = awkward[0].report()._repr_html_()
    assert "&lt;b&gt;x&lt;/b&gt;" in html
    assert not any(markup in html for markup in ("<b>", "<script>", "$"))


def test_the_report_of_another_estimator_claims_no_logit(data):
    report = bootstrap(Ridge()).fit(data.X, data.y).report()
    assert "599 of the 600 rows" in report
    assert "percentile" in report
    assert "exp(" not in report


def test_every_display_draws_awkward_names_as_text(awkward):
    boot, X, y, groups = awkward
    displays = [
        skglmmboot.IntervalDisplay.from_estimator(boot),
        skglmmboot.BootstrapDistributionDisplay.from_estimator(boot, "$x_$"),
        skglmmboot.EffectCurveDisplay.from_estimator(boot, X, "$x_$", groups=groups),
        skglmmboot.EffectCurveDisplay.from_estimator(boot.estimator_, X, 2),
        skglmmboot.RandomEffectsDisplay.from_estimator(boot, effect="<b>x</b>"),
        skglmmboot.CalibrationDisplay.from_estimator(boot, X, y, groups=groups),
    ]
    for display in displays:
        display.figure_.canvas.draw()
        box, page = display.ax_.get_tightbbox(), display.figure_.bbox
        assert box.x0 >= 0 and box.y0 >= 0 and box.x1 <= page.x1 and box.y1 <= page.y1
        _, ax = plt.subplots()
        assert display.plot(ax).ax_ is ax
    assert displays[0].ax_.get_yticklabels()[1].get_text() == r"\$x_\$"


def test_displays_draw_the_fitted_numbers(data):
    boot = bootstrap().fit(data.X, data.y, data.groups)
    drawn = skglmmboot.IntervalDisplay.from_estimator(
        boot, terms=["x1", 0]
    ).ax_.collections[-1]
    assert_allclose(np.array(drawn.get_segments())[:, :, 0], boot.conf_int_[[2, 0]])

    t = (boot.bootstrap_params_ - boot.params_) / boot.bootstrap_standard_errors_
    assert_allclose(
        skglmmboot.BootstrapDistributionDisplay.from_estimator(boot).t_values, t[:, 1]
    )

    mean = boot.predict(data.X, data.groups)
    calibration = skglmmboot.CalibrationDisplay.from_predictions(data.y, mean, n_bins=6)
    assert_allclose(
        calibration.observed, data.y[np.argsort(mean)].reshape(6, -1).mean(1)
    )

    information = np.bincount(data.groups, mean * (1 - mean))
    precision = information + 1 / boot.estimator_.random_covariance_["group"][0, 0]
    assert_allclose(
        skglmmboot.RandomEffectsDisplay.from_estimator(boot).sds, precision**-0.5
    )


@quiet
def test_many_levels_are_ranked_and_the_extremes_named():
    data = make_fractional_mixed(15_000, 1, n_levels=5000, random_state=0)
    model = fit(data, dispersion="estimate")
    ax = skglmmboot.RandomEffectsDisplay.from_estimator(model).ax_
    ranked = model.random_effects_["group"]["intercept"].sort_values().index
    assert {t.get_text() for t in ax.texts} == set(
        map(str, [*ranked[:3], *ranked[-3:]])
    )
    assert len(ax.get_yticks()) < 15
    assert "5,000 levels" in ax.get_ylabel()


def test_matplotlib_is_optional():
    code = (
        "import sys; sys.modules['matplotlib'] = None; from skglmmboot import *;"
        "CalibrationDisplay.from_predictions([0, 1], [0.2, 0.7])"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    )
    assert "ImportError: CalibrationDisplay needs matplotlib" in result.stderr


@quiet
@pytest.mark.parametrize(
    ("n_levels", "rho", "slopes"),
    [(2000, 1.0, None), (2000, 0.6, None), ((1500, 60), 0.7, None), (1000, 0.7, [0])],
)
def test_a_correct_model_is_calibrated_on_its_own_rows(n_levels, rho, slopes):
    data = make_fractional_mixed(
        10_000, n_levels=n_levels, rho=rho, slope_sd=0.7 * bool(slopes), random_state=0
    )
    model = fit(data, dispersion="estimate", random_slopes=slopes)
    display = skglmmboot.CalibrationDisplay.from_estimator(
        model, data.X, data.y, groups=data.groups
    )
    assert np.abs((display.observed - display.predicted) / display.errors).max() < 3.5
    bent = skglmmboot.CalibrationDisplay.from_predictions(
        data.y, model.predict(data.X, data.groups)
    )
    assert np.abs((bent.observed - bent.predicted) / bent.errors).max() > 6


def test_calibration_leaves_new_rows_alone_and_keeps_bars_in_bounds(data):
    model, y = fit(data), np.eye(1, 600)[0]
    display = skglmmboot.CalibrationDisplay.from_estimator(
        model, data.X, y, groups=data.groups
    )
    mean = model.predict(data.X, data.groups)
    assert_allclose(display.predicted, np.sort(mean).reshape(10, -1).mean(axis=1))
    assert np.array(display.ax_.collections[0].get_segments())[:, :, 1].min() >= -1e-12


@quiet
def test_each_factors_resamples_get_their_own_histogram():
    data = make_fractional_mixed(600, n_levels=(30, 20), random_state=0)
    groups = pd.DataFrame(data.groups, columns=["subject", "item"])
    boot = bootstrap(None, 39, resample_by="each").fit(data.X, data.y, groups)
    display = skglmmboot.BootstrapDistributionDisplay.from_estimator(boot)
    assert {"resampling subject", "resampling item"} < set(
        display.ax_.get_legend_handles_labels()[1]
    )
    alone = bootstrap(None, 39, resample_by="item").fit(data.X, data.y, groups)
    spread = skglmmboot.BootstrapDistributionDisplay.from_estimator(
        alone
    ).t_values.std()
    assert display.t_values[display.resampled == "item"].std() == pytest.approx(
        spread, rel=0.4
    )


def test_interactions_and_categories_are_named_in_full(data):
    long = "treatment_given_in_the_first_week"
    X = pd.DataFrame({"age_in_years_at_baseline": data.X[:, 2], "g": data.groups})
    X[long] = np.array(["a", "b", "c"])[np.digitize(data.X[:, 0], [-0.5, 0.5])]
    model = skglmmboot.FractionalLogitMixedRegressor(
        formula=f"{long} * age_in_years_at_baseline + (1 | g)", dispersion="estimate"
    )
    jack = skglmmboot.JackknifeInference(model).fit(X, data.y)
    ax = skglmmboot.IntervalDisplay.from_estimator(jack).ax_
    names = [tick.get_text().replace("\n", "") for tick in ax.get_yticklabels()]
    assert names == list(jack.term_names_[1:])
    assert "logit scale" in ax.get_xlabel()

    text, means = " ".join(jack.report().split()), jack.marginal_means(X, long)
    before, after = means["estimate"][["a", "c"]]
    assert f"Changing {long} from a to c in every row" in text
    assert f"{before:.3f} becomes {after:.3f}" in text


@quiet
@pytest.mark.parametrize(
    "names",
    [
        [
            f"Patients treated with the {k} dose of the drug for six weeks"
            for k in "pqr"
        ],
        [f"{'x' * 60}{a}{'y' * 60}{b}{'z' * 60}" for a, b in ("ab", "ac", "bb", "bc")],
        ["a b", "a  b", "a\nb"],
        [7, "7", "_other"],
    ],
)
def test_categories_that_shorten_alike_keep_their_curves_and_labels(data, names):
    a = pd.Series(names, dtype=object).take(np.arange(600) % len(names)).to_numpy()
    X = pd.DataFrame({"x": data.X[:, 0], "a": a})
    model = FractionalLogitMixedRegressor(formula="x + a").fit(X, data.y)
    _, used = plt.subplots()
    used.plot([0, 1], color="black")
    curves = skglmmboot.EffectCurveDisplay.from_estimator
    legend = curves(model, X, "x", by="a", grid=3, ax=used).ax_.get_legend()
    assert len(used.lines) == 1 + len(names)
    assert [line.get_color() for line in legend.get_lines()] == [
        line.get_color() for line in used.lines[1:]
    ]
    grouped = fit(data, groups=a)
    for texts in (
        legend.get_texts(),
        curves(model, X, "a").ax_.get_yticklabels(),
        skglmmboot.RandomEffectsDisplay.from_estimator(grouped).ax_.get_yticklabels(),
    ):
        assert len({text.get_text() for text in texts}) == len(names)
