"""Limits from a sample of the rows are within 1% of the exact ones' width."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot import JackknifeInference, WaldInference
from skglmmboot._readings.effects import control_variate, evaluation
from tests.agreements.studies import draw_rows, with_binary, with_shares
from tests.helpers import bootstrap, quiet

pytestmark = quiet


def readings(fitted, rows):
    for kind in ("conditional", "marginal"):
        yield fitted.marginal_effects(rows, kind=kind)
        yield fitted.marginal_means(rows, "a", kind=kind)
        yield fitted.marginal_means(rows, "a", kind=kind, compare="pairwise")


@pytest.mark.parametrize(
    ("wrap", "random", "n_groups", "outcome"),
    [
        (lambda model: bootstrap(model, 499), "(1 | g)", 12, with_binary),
        (lambda model: bootstrap(model, 499), "(x | g)", 30, with_shares),
        (
            lambda model: bootstrap(model, 299, resample_by="g"),
            "(1 | g / a)",
            20,
            with_shares,
        ),
        (JackknifeInference, "(x | g)", 30, with_binary),
        (WaldInference, "(1 | g / a)", 20, with_shares),
    ],
)
def test_limits_match_the_exact_ones(wrap, random, n_groups, outcome, monkeypatch):
    rows = outcome(
        *draw_rows(0, n_groups, 1800 // n_groups, 1.0, plot_sd=0.3, slope_sd=0.4)
    )
    model = Model(formula=f"y ~ x * t + a + {random}", dispersion="estimate")
    fitted, was_sampled = wrap(model).fit(rows), []
    exact = list(readings(fitted, rows))

    def counted(*arguments):
        sums = control_variate.sampled_sums(*arguments)
        was_sampled.append(sums is not None)
        return sums

    monkeypatch.setattr(control_variate, "LEAST_WORK", 100_000)
    monkeypatch.setattr(evaluation, "sampled_sums", counted)
    for table, expected in zip(readings(fitted, rows), exact, strict=True):
        assert_allclose(table["estimate"], expected["estimate"], rtol=1e-12)
        gaps = (table - expected)[["lower", "upper"]].abs().max(axis=1)
        assert (gaps < 0.01 * (expected["upper"] - expected["lower"])).all()
    assert np.any(was_sampled)
