"""The paper's readings of a coefficient, as monotone functions of it."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from skglmmboot._design import checks
from skglmmboot._effects.fitted import Fitted
from skglmmboot._typing import Array


def _read(fitted: Fitted, function: Callable[[Array], Array]) -> pd.DataFrame:
    """Apply the function to each coefficient and to the ends of its interval."""
    source, features = fitted.boot or fitted.model, slice(fitted.first_feature, None)
    with np.errstate(over="ignore"):
        columns = {"estimate": function(source.params_[features])}
        if boot := fitted.boot:
            ends = function(boot._infer(fitted.level).interval[features])
            columns["lower"], columns["upper"] = np.sort(ends, axis=1).T
            columns["p_value"] = boot.pvalues_[features]
    return pd.DataFrame(columns, pd.Index(source.term_names_[features], name="feature"))


def _beside(table: pd.DataFrame, other: pd.DataFrame, name: str) -> pd.DataFrame:
    names = {"estimate": name, "lower": f"{name}_lower", "upper": f"{name}_upper"}
    return pd.concat([table, other.filter(list(names)).rename(columns=names)], axis=1)


def proportion_ratios(fitted: Fitted) -> pd.DataFrame:
    return _read(fitted, np.exp)


def midpoint_effects(fitted: Fitted) -> pd.DataFrame:
    return _read(fitted, lambda beta: fitted.span * beta / 4.0)


def endpoint_effects(fitted: Fitted) -> pd.DataFrame:
    near_one = _read(fitted, lambda beta: np.exp(-beta))
    return _beside(proportion_ratios(fitted), near_one, "shortfall")


def proportion_change(fitted: Fitted, baseline: float, delta: float) -> pd.DataFrame:
    checks.require(
        checks.is_number(baseline) and fitted.lower < baseline < fitted.upper,
        "baseline",
        f"in the units of y, strictly between {fitted.lower:g} and {fitted.upper:g}",
        baseline,
    )
    checks.require(checks.is_number(delta), "delta", "a finite number", delta)
    start = logit((baseline - fitted.lower) / fitted.span)

    def new(beta: Array) -> Array:
        return fitted.lower + fitted.span * expit(start + delta * beta)

    change = _read(fitted, lambda beta: new(beta) - baseline)
    return _beside(change, _read(fitted, new), "new")
