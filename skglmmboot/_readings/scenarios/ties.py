"""Warn where a column cannot move alone.

It may be a ready-made function of others, such as a product, a power or a logarithm.
Or a transformer may move other columns, or other rows, with it.
"""

import numpy as np

from skglmmboot._messages import listed, warn
from skglmmboot._process import held_warnings
from skglmmboot._readings.scenarios.products import find_ties
from skglmmboot._readings.scenarios.scenario import Scenario, Variable
from skglmmboot._readings.scenarios.variables import (
    PROBE_ROWS,
    moved_features,
    sample_values,
)
from skglmmboot.exceptions import TiedColumnsWarning, WholeColumnWarning

# Rows searched for ties. An exact relation holds in any sample; more only cost time.
_MOST_ROWS = 5000
# A row's features may differ between batches by this share of their size. It is a round
# value, well above float32's rounding.
_ROUNDING = 1e-4
_FUNCTIONS = (np.log, np.log1p, np.sqrt, np.exp, np.reciprocal, np.abs, lambda x: x**3)


def warn_of_ties(
    scenario: Scenario, variables: list[Variable], moved: list[Variable]
) -> None:
    """Warn if a ``moved`` column cannot change alone, as its effect supposes."""
    if tied := tied_columns(scenario, variables, moved):
        warn(
            TiedColumnsWarning,
            f"Some of {listed(tied)} are functions of the others, such as a product "
            "or a square, yet each effect holds the other columns fixed. Build such "
            "columns inside a Pipeline or a formula, and they move together.",
        )
    if not scenario.analysis.transform:
        return
    with held_warnings():  # of encoders, about the values tried
        is_mixing = _mixes_rows(scenario)
        followed = [] if is_mixing else _followed_by_imputer(scenario, variables, moved)
    if is_mixing:
        warn(
            WholeColumnWarning,
            "A transformer's result for a row depends on the other rows that it gets, "
            "or on chance, so effects and means through it are unreliable. Use a step "
            "that learns all it needs in fit. If it iterates, as NMF does, lower its "
            "tol.",
        )
    if followed:
        warn(
            TiedColumnsWarning,
            f"An imputer fills the other columns' gaps from {listed(followed)}, so "
            "changing a named column also changes the imputed values. Its effect then "
            "includes part of the effects of the others. Pass only the complete rows, "
            "as in X.dropna().",
        )


def tied_columns(
    scenario: Scenario, variables: list[Variable], moved: list[Variable]
) -> list[str]:
    """Name the columns of each product or function that a ``moved`` one is part of."""
    numeric = [
        v for v in variables if (v.levels is None or v.is_binary) and not v.is_offset
    ]
    if len(numeric) < 2:
        return []
    sample = scenario.spread(min(scenario.table.n_rows, _MOST_ROWS))
    X = np.column_stack([sample.numbers(variable.position) for variable in numeric])
    names = np.array([variable.name for variable in numeric], dtype=object)
    ties = [
        names[tie.columns]
        for tie in find_ties(X[np.isfinite(X).all(axis=1)], _FUNCTIONS)
    ]
    asked = {variable.name for variable in moved}
    return list(dict.fromkeys(name for tie in ties if asked & set(tie) for name in tie))


def _mixes_rows(scenario: Scenario) -> bool:
    """Tell whether a few rows get other features alone than they do among others."""
    probe = scenario.spread(PROBE_ROWS)
    alone = probe.take(slice(PROBE_ROWS // 4)).features
    gaps = np.abs(alone - probe.features[: len(alone)])
    sizes = np.ptp(probe.features, axis=0) + 0.01 * np.abs(probe.features).max(axis=0)
    return bool((gaps > _ROUNDING * sizes).any())


def _followed_by_imputer(
    scenario: Scenario, variables: list[Variable], moved: list[Variable]
) -> list[str]:
    """Name the columns that move more features where other columns have gaps."""
    gaps = {v.position: scenario.table.column(v.position).missing for v in variables}
    n_gaps = sum(gaps.values(), np.zeros(scenario.table.n_rows))
    names = []
    complete = np.flatnonzero(n_gaps == 0)
    for variable in moved:
        gapped = np.flatnonzero((n_gaps > 0) & ~gaps[variable.position])
        if len(gapped) and len(complete) and variable.summary:
            values = sample_values(scenario, variable.position, variable.summary)
            probes = (scenario.take(r).spread(PROBE_ROWS) for r in (gapped, complete))
            with_gaps, without_gaps = (
                moved_features(p, variable.position, values) for p in probes
            )
            names += [variable.name] * bool((with_gaps & ~without_gaps).any())
    return names
