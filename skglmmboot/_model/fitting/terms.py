"""The coefficients of any linear model, and their Wald table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from skglmmboot._input.columns.checks import require_fraction
from skglmmboot._typing import Array


def term_names(feature_names: list[str], has_intercept: bool) -> Array:
    intercept = "(intercept)" if "intercept" in feature_names else "intercept"
    return np.array([intercept] * has_intercept + feature_names, dtype=object)


@dataclass(frozen=True)
class Terms:
    """Arrays over the terms: the intercept, if there is one, and then the features."""

    names: Array
    params: Array
    errors: Array  # the model's own; NaN where it has none
    has_intercept: bool

    @property
    def features(self) -> slice:
        return slice(int(self.has_intercept), None)

    def wald_table(self, confidence_level: float) -> pd.DataFrame:
        """Tabulate Wald intervals, estimate ± z · error, and two-sided z tests."""
        require_fraction("confidence_level", confidence_level)
        params, errors = self.params, self.errors
        margin = ndtri(0.5 + 0.5 * confidence_level) * errors
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            columns = {
                "estimate": params,
                "exp_estimate": np.exp(params),
                "std_error": errors,
                "lower": params - margin,
                "upper": params + margin,
                "p_value": 2.0 * ndtr(-np.abs(params / errors)),
            }
        return pd.DataFrame(columns, index=pd.Index(self.names, name="term"))
