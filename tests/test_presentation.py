"""The report and the plots."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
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
    boot, _, y, _ = awkward
    report = boot.report()
    text = " ".join(report.split())
    assert max(map(len, report.splitlines())) <= 100
    new = expit(logit(y.mean()) + boot.params_[1])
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
        "one-unit increase in <b>x</b> multiplies",
        f"becomes {new:.3f}",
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
def test_many_levels_are_ranked_and_not_named():
    data = make_fractional_mixed(15_000, 1, n_levels=5000, random_state=0)
    ax = skglmmboot.RandomEffectsDisplay.from_estimator(
        fit(data, dispersion="estimate")
    ).ax_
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
