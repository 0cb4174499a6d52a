"""Warn of ready-made columns that are functions of others: products, powers, logs."""

from collections.abc import Collection, Iterator
from itertools import chain

import numpy as np

from skglmmboot._messages import listed, warn
from skglmmboot._readings.effects.scenarios import Scenario
from skglmmboot._readings.effects.variables import Variable
from skglmmboot._typing import Array
from skglmmboot.exceptions import TiedColumnsWarning

_MOST_ROWS = 5000
# Columns leave under this share of a function that they hold, float32 or rounded.
_EXACT = 1e-5
_FUNCTIONS = (np.log, np.log1p, np.sqrt, np.exp, np.reciprocal, np.abs, lambda x: x**3)


def warn_of_ties(
    scenario: Scenario, variables: list[Variable], moved: Collection[str]
) -> None:
    """Warn if a column whose name is among ``moved`` is tied to another."""
    numeric = [v for v in variables if v.levels is None or v.is_binary]
    if len(numeric) < 2:
        return
    rows = np.unique(np.linspace(0, scenario.table.n_rows - 1, _MOST_ROWS, dtype=int))
    sample = scenario.take(rows)
    X = np.column_stack([sample.numbers(variable.position) for variable in numeric])
    names = np.array([variable.name for variable in numeric], dtype=object)
    tied = [names[tie] for tie in _find_ties(X[np.isfinite(X).all(axis=1)])]
    if found := dict.fromkeys(n for tie in tied if set(tie) & set(moved) for n in tie):
        warn(
            TiedColumnsWarning,
            f"Some of {listed(found)} are functions of the others, such as a product "
            "or a square, yet each effect holds the other columns fixed. Build such "
            "columns inside a Pipeline or a formula, and they move together.",
        )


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
