"""The table of coefficients, and the paper's readings: monotone functions of one."""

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
    base, (lower, upper) = analysis.terms.wald_table(analysis.level), limits.interval.T
    table = base[["estimate", "exp_estimate"]]
    table = table.assign(lower=lower, upper=upper, p_value=limits.p_values)
    own = base[["std_error", "lower", "upper", "p_value"]].add_prefix("base_")
    ratio = (upper - lower) / (base["upper"] - base["lower"])
    return pd.concat([table, own, ratio.rename("width_ratio")], axis=1)


def _read(analysis: Analysis, function: Callable[[Array], Array]) -> pd.DataFrame:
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
    names = {"estimate": name, "lower": f"{name}_lower", "upper": f"{name}_upper"}
    return pd.concat([table, other.filter(list(names)).rename(columns=names)], axis=1)


def proportion_ratios(analysis: Analysis) -> pd.DataFrame:
    return _read(analysis, np.exp)


def midpoint_effects(analysis: Analysis) -> pd.DataFrame:
    return _read(analysis, lambda beta: analysis.span * beta / 4.0)


def endpoint_effects(analysis: Analysis) -> pd.DataFrame:
    near_one = _read(analysis, lambda beta: np.exp(-beta))
    return _beside(proportion_ratios(analysis), near_one, "shortfall")


def proportion_change(
    analysis: Analysis, baseline: float, delta: float
) -> pd.DataFrame:
    lower, upper = analysis.bounds
    valid = checks.is_number(baseline) and lower < baseline < upper
    expected = f"in the units of y, strictly between {lower:g} and {upper:g}"
    checks.require(valid, "baseline", expected, baseline)
    checks.require(checks.is_number(delta), "delta", "a finite number", delta)
    start = logit((baseline - lower) / analysis.span)

    def new(beta: Array) -> Array:
        return lower + analysis.span * expit(start + delta * beta)

    change = _read(analysis, lambda beta: new(beta) - baseline)
    return _beside(change, _read(analysis, new), "new")


def column_importances(model: FittedModel) -> Array:
    terms, features = model.terms, model.terms.features
    sizes = np.nan_to_num(np.abs(terms.params / terms.errors)[features])
    # A separated term predicts perfectly, though it has no standard error.
    sizes[model.separated[features]] = sizes.max(initial=0.0) + 1.0
    importances = np.full(model.n_columns, sizes.max(initial=0.0) + 1.0)
    if not model.encoding:
        importances[model.feature_positions] = sizes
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
        own = [name in sources for sources in model.encoding.sources[: len(sizes)]]
        importances[position] = sizes[own].max(initial=importances[position])
    return importances
