"""The table of coefficients, and monotone functions of single coefficients.

A monotone function maps the ends of a coefficient's interval to those of its own, and
leaves the p-value unchanged.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from skglmmboot._input.columns import checks
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._readings.analysis import Analysis
from skglmmboot._typing import Array


def summary(analysis: Analysis) -> pd.DataFrame:
    """Tabulate the inference beside the model's own Wald inference."""
    limits = analysis.require_inference("summary").of_terms(analysis.level)
    base = analysis.terms.wald_table(analysis.level)
    lower, upper = limits.interval.T
    table = base[["estimate", "exp_estimate"]]
    table = table.assign(lower=lower, upper=upper, p_value=limits.p_values)
    base_columns = base[["std_error", "lower", "upper", "p_value"]].add_prefix("base_")
    ratio = (upper - lower) / (base["upper"] - base["lower"])
    return pd.concat([table, base_columns, ratio.rename("width_ratio")], axis=1)


def _transformed(
    analysis: Analysis, function: Callable[[Array], Array]
) -> pd.DataFrame:
    """Apply the function to each coefficient and to the ends of its interval."""
    terms, features = analysis.terms, analysis.terms.features
    with np.errstate(over="ignore"):
        columns = {"estimate": function(terms.params[features])}
        if analysis.inference:
            limits = analysis.inference.of_terms(analysis.level)
            ends = function(limits.interval[features])
            columns["lower"], columns["upper"] = np.sort(ends, axis=1).T
            columns["p_value"] = limits.p_values[features]
    return pd.DataFrame(columns, pd.Index(terms.names[features], name="feature"))


def _beside(table: pd.DataFrame, other: pd.DataFrame, name: str) -> pd.DataFrame:
    """Append the other table's estimate and interval, as columns called ``name``."""
    names = {"estimate": name, "lower": f"{name}_lower", "upper": f"{name}_upper"}
    return pd.concat([table, other.filter(list(names)).rename(columns=names)], axis=1)


def proportion_ratios(analysis: Analysis) -> pd.DataFrame:
    """Return exp(β), the factor on the odds μ / (1 - μ) per unit of a feature."""
    return _transformed(analysis, np.exp)


def midpoint_effects(analysis: Analysis) -> pd.DataFrame:
    """Return the slope at μ = 1/2 in the units of y: span · β / 4.

    This is the divide-by-4 rule. The slope β μ (1 - μ) is steepest there.
    """
    return _transformed(analysis, lambda beta: analysis.span * beta / 4.0)


def endpoint_effects(analysis: Analysis) -> pd.DataFrame:
    """Return exp(β) and exp(-β): about the factors on μ near 0 and on 1 - μ near 1."""
    near_one = _transformed(analysis, lambda beta: np.exp(-beta))
    return _beside(proportion_ratios(analysis), near_one, "shortfall")


def proportion_change(
    analysis: Analysis, baseline: float, delta: float
) -> pd.DataFrame:
    """Return the change in the mean from ``baseline`` as a feature rises by ``delta``.

    With p the baseline as a proportion, the new proportion is
    expit(logit(p) + delta · β). The results are in the units of y.
    """
    lower, upper = analysis.bounds
    valid = checks.is_number(baseline) and lower < baseline < upper
    expected = f"in the units of y, strictly between {lower:g} and {upper:g}"
    checks.require(valid, "baseline", expected, baseline)
    checks.require(checks.is_number(delta), "delta", "a finite number", delta)
    start = logit((baseline - lower) / analysis.span)

    def new(beta: Array) -> Array:
        return lower + analysis.span * expit(start + delta * beta)

    change = _transformed(analysis, lambda beta: new(beta) - baseline)
    return _beside(change, _transformed(analysis, new), "new")


def column_importances(model: FittedModel) -> Array:
    """Score each input column by the largest Wald |z| = |β / se| among its terms.

    Columns that the model needs for labels, trials or an offset score above all others,
    so that feature selection keeps them.
    """
    terms, features = model.terms, model.terms.features
    z_scores = np.nan_to_num(np.abs(terms.params / terms.errors)[features])
    # A separated term predicts perfectly, though it has no standard error.
    z_scores[model.separated[features]] = z_scores.max(initial=0.0) + 1.0
    importances = np.full(model.n_columns, z_scores.max(initial=0.0) + 1.0)
    if not model.encoding:
        importances[model.feature_positions] = z_scores
        return importances
    # A column counts as its strongest term, and one that the model ignores not at all.
    needed = [position for factor in model.factors for position in factor.positions]
    needed += [
        p for p in (model.trials_position, model.offset_position) if p is not None
    ]
    importances[np.setdiff1d(np.arange(model.n_columns), needed)] = 0.0
    for name, position in zip(
        model.encoding.inputs, model.feature_positions, strict=True
    ):
        uses_column = [
            name in sources for sources in model.encoding.sources[: len(z_scores)]
        ]
        importances[position] = z_scores[uses_column].max(initial=importances[position])
    return importances
