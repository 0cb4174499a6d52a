"""Warn where a column cannot move alone.

It may be a ready-made function of others, such as a product, a power or a logarithm.
Or a transformer may move other columns, or other rows, with it.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from skglmmboot._messages import listed, warn
from skglmmboot._process import held_warnings
from skglmmboot._readings.scenarios.scenario import Scenario, Variable
from skglmmboot._readings.scenarios.variables import (
    PROBE_ROWS,
    moved_features,
    sample_values,
)
from skglmmboot._typing import Array
from skglmmboot.exceptions import TiedColumnsWarning, WholeColumnWarning

_MOST_ROWS = 5000
# Columns leave under this share of a function that they hold, float32 or rounded.
_EXACT = 1e-5
# A row's features may differ between batches by this share of their size, in float32.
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
            f"An imputer fills the other columns' gaps from {listed(followed)}, so the "
            "effects of these include a part of the others'. Pass only the complete "
            "rows, as in X.dropna().",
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
    ties = [names[tie] for tie in _find_ties(X[np.isfinite(X).all(axis=1)])]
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
    n_gaps, names = sum(gaps.values(), np.zeros(scenario.table.n_rows)), []
    complete = np.flatnonzero(n_gaps == 0)
    for variable in moved:
        gapped = np.flatnonzero((n_gaps > 0) & ~gaps[variable.position])
        if len(gapped) and len(complete) and variable.summary:
            values = sample_values(scenario, variable.position, variable.summary)
            probes = (scenario.take(r).spread(PROBE_ROWS) for r in (gapped, complete))
            more, usual = (moved_features(p, variable.position, values) for p in probes)
            names += [variable.name] * bool((more & ~usual).any())
    return names


def _find_ties(X: Array) -> Iterator[Array]:
    """Yield the columns of each product or function of columns that X itself holds."""
    varies = np.flatnonzero(np.ptp(X, axis=0) if len(X) else [])
    X = X[:, varies]
    if len(varies) < 2 or len(X) < len(varies) + 6:
        return
    standard = (X - X.mean(axis=0)) / X.std(axis=0)
    basis, values, right = np.linalg.svd(standard, full_matrices=False)
    kept = values > 1e-9 * values[0]
    basis, to_columns = basis[:, kept], right[kept].T / values[kept]
    # What lies in the columns' span is orthogonal to any vector that is.
    probes = np.random.RandomState(0).normal(size=(len(X), 4))
    probes -= probes.mean(axis=0)
    probes -= basis @ (basis.T @ probes)
    outside = sum(((standard * probe[:, None]).T @ standard) ** 2 for probe in probes.T)
    sizes = (standard**2).T @ standard**2
    pairs = np.argwhere(np.triu(outside < 100 * _EXACT**2 * sizes))
    # Dummies that never meet have the product 0, and are dealt with elsewhere.
    meet = np.abs(X).T @ np.abs(X) > 0
    curved = np.flatnonzero((X * X != X).any(axis=0))
    candidates = chain(
        (([i, j], standard[:, i] * standard[:, j]) for i, j in pairs if meet[i, j]),
        (([j], function(X[:, j])) for j in curved for function in _FUNCTIONS),
    )
    with np.errstate(all="ignore"):
        for sources, values in candidates:
            values = values - values.mean()
            if not np.abs(values @ probes).max() < 10 * _EXACT * np.linalg.norm(values):
                continue
            # Without what the sources themselves explain, is there anything left?
            own, whole = standard[:, sources], np.linalg.norm(values)
            values = values - own @ np.linalg.lstsq(own, values, rcond=None)[0]
            inside = basis.T @ values
            left = np.linalg.norm(values - basis @ inside)
            if left < 1e-3 * np.linalg.norm(values) > 1e-12 * whole:
                weights = np.abs(to_columns @ inside)
                yield varies[
                    np.union1d(sources, np.flatnonzero(weights > 1e-3 * weights.max()))
                ]
