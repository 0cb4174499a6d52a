"""With much data and a true model, the ways to state uncertainty agree."""

import numpy as np
import pytest
from scipy.special import logit

from tests.agreements.studies import (
    INFERENCES,
    STUDIES,
    by_formula,
    draw_rows,
    every_inference,
    fit,
    fitted,
    with_counts,
)
from tests.helpers import bootstrap, quiet

pytestmark = quiet


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tiny binary groups", "pipeline"])
def test_the_three_inferences_have_about_the_same_widths(name, seed):
    study = STUDIES[name](seed)
    models = [fitted(inference, name, seed)[1] for inference in list(INFERENCES)[1:]]
    models.append(bootstrap(study.model, 999).fit(study.X, study.y))
    X = study.X[:1500]
    for kind in ("conditional", "marginal"):
        tables = [model.marginal_effects(X, kind=kind) for model in models]
        widths = np.array([table["upper"] - table["lower"] for table in tables])
        assert (np.abs(widths / widths.mean(axis=0) - 1) < 0.1).all(), widths


@every_inference
@pytest.mark.parametrize(
    ("random", "sds"),
    [
        ("(1 | g)", {}),
        ("(1 | g / a)", {"plot_sd": 0.7}),
        ("(x | g)", {"slope_sd": 0.5}),
    ],
)
def test_a_band_is_the_quantiles_of_the_true_mean(inference, random, sds, seed):
    rows = with_counts(*draw_rows(seed, 300, 6, 1.0, **sds), most=12)
    study, X = by_formula(rows, random), rows[::12]
    if inference == "bootstrap":
        # The default would draw nested plots, which makes bands about 6% narrower.
        model = bootstrap(study.model, 399, resample_by="g").fit(study.X, study.y)
    else:
        model = fit(inference, study)
    band = logit(model.predict_interval(X))
    quantiles = logit(model.predict_quantiles(X, [0.025, 0.975], of="mean"))
    gaps = (band - quantiles) / np.diff(quantiles)
    assert (np.abs(np.median(gaps, axis=0)) < 0.03).all()
