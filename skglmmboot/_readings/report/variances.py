"""Standard deviations and correlations of the random effects."""

from itertools import combinations

import numpy as np
import pandas as pd

from skglmmboot._messages import warn
from skglmmboot._readings.analysis import Analysis
from skglmmboot._typing import Array
from skglmmboot.exceptions import SkglmmbootWarning


def random_effects_summary(analysis: Analysis) -> pd.DataFrame:
    """Tabulate each factor's SDs and free correlations, with any intervals.

    They are √Σ_ii and Σ_ij / √(Σ_ii Σ_jj), for the covariance Σ on the logit scale.
    """
    model, inference = analysis.model, analysis.inference
    names = analysis.terms.names[analysis.terms.features]
    if inference and model.factors and inference.fit_summary.covariances is None:
        warn(
            SkglmmbootWarning,
            "The intervals for the standard deviations of the random effects are "
            "based only on how much the refits vary, so they may contain the true "
            f"value far less often than stated. {_why_refits_alone(analysis)}",
        )
    labels, rows = [], []
    for index, factor in enumerate(model.factors):
        # A Pipeline may know better names than its last step does.
        effects = list(factor.effect_names)
        for i, feature in enumerate(factor.slopes, factor.has_intercept):
            effects[i] = names[feature] if feature < len(names) else effects[i]
        pairs = [(j, j) for j in range(len(effects))]
        pairs += [
            pair
            for pair in combinations(range(len(effects)), 2)
            if factor.spec.free[pair]
        ]
        for i, j in pairs:
            name = (
                f"sd({effects[i]})" if i == j else f"corr({effects[i]}, {effects[j]})"
            )
            estimate = float(_parameter(model.covariances[index], i, j))
            labels.append((factor.name, name))
            rows.append([estimate, *_interval(analysis, index, i, j, estimate)])
    columns = ["estimate", "lower", "upper"] if inference else ["estimate"]
    by_factor = pd.MultiIndex.from_tuples(labels, names=["factor", "parameter"])
    return pd.DataFrame(rows, by_factor, columns, dtype=float)


def _why_refits_alone(analysis: Analysis) -> str:
    if analysis.inference and analysis.inference.fit_summary.is_of_format_1:
        return (
            "As this estimator was pickled by release 0.1.0, fit it again; "
            "warm_start=True keeps its resamples."
        )
    if "ConvergenceWarning" in dict(analysis.model.diagnostics):
        return "Better ones need a fit on all the data that converges."
    return (
        "Better ones need a plain FractionalLogitMixedRegressor, and "
        f"{analysis.model_name} fits in a way of its own."
    )


def _parameter(covariance: Array, i: int, j: int) -> Array:
    """Return an SD if i is j, else a correlation; any draws are on the last axis."""
    if i == j:
        return np.sqrt(covariance[i, i])
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = np.sqrt(covariance[i, i]) * np.sqrt(covariance[j, j])
        return np.clip(covariance[i, j] / scale, -1.0, 1.0)


def _interval(
    analysis: Analysis, factor: int, i: int, j: int, estimate: float
) -> list[float]:
    """Return the interval of an SD (i = j) or a correlation, if there is an inference.

    It comes from the factor's ``CovarianceUncertainty``, stretched to include the
    estimate. Without one, the parameter is inferred from the draws like any quantity.
    """
    if not analysis.inference:
        return []
    if (uncertainties := analysis.inference.fit_summary.covariances) is None:
        values = _parameter(analysis.draws[0].covariances[factor], i, j)
        ends = analysis.infer(values[None])[0, :2]
        return list(np.clip(ends, *((0.0, np.inf) if i == j else (-1.0, 1.0))))
    uncertainty = uncertainties[factor]
    level = analysis.level
    lower, upper = (
        uncertainty.sd_interval(i, level)
        if i == j
        else uncertainty.correlation_interval(i, j, level)
    )
    # The interval allows for a wrong fixed dispersion, which the estimate does not.
    return [np.fmin(lower, estimate), np.fmax(upper, estimate)]
