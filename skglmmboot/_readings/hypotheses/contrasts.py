"""Questions about several terms at once: contrasts and joint tests."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skglmmboot._input.dummies import stem
from skglmmboot._input.formula.spelling import as_named
from skglmmboot._messages import listed, warn
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.effects.marginal import COLUMNS
from skglmmboot._readings.hypotheses.multiplicity import adjusted
from skglmmboot._readings.hypotheses.parsing import find_term, read_hypotheses
from skglmmboot._typing import Array
from skglmmboot.exceptions import FewLevelsWarning


def contrast(
    analysis: Analysis, hypotheses: object, adjust: str | None
) -> pd.DataFrame:
    inference = analysis.require_inference("contrast")
    labels, weights, constants = read_hypotheses(hypotheses, list(analysis.terms.names))
    table = pd.DataFrame(np.nan, pd.Index(labels, name="hypothesis"), COLUMNS)
    table["estimate"] = weights @ analysis.terms.params + constants
    known = ~((weights != 0) @ ~inference.basis.has_estimate)
    if known.any():
        limits = adjusted(
            inference,
            lambda level: inference.of_contrasts(
                weights[known], constants[known], level
            ),
            lambda: inference.covariance_of_contrasts(weights[known]),
            analysis.level,
            adjust,
        )
        table.iloc[known, 1:] = np.column_stack([limits.interval, limits.p_values])
    return table


def term_groups(analysis: Analysis) -> dict[str, list[int]]:
    """Map each formula term, or column, to its positions among the terms."""
    model, names = analysis.ours, list(analysis.terms.names)
    first = int(analysis.terms.has_intercept)
    if model and model.encoding:
        terms = model.encoding.terms.items()
        return {name: [first + j for j in own] for name, own in terms if own}
    owners = names[first:]
    # An encoder's dummies of one column share the start of their names.
    for dummies, _ in (model.dummy_sets or []) if model and analysis.transform else []:
        if len(stems := {stem(owners[j]) for j in dummies}) == 1 and all(stems):
            for j in dummies:
                owners[j] = min(stems)
    groups: dict[str, list[int]] = {}
    for position, owner in enumerate(owners, first):
        groups.setdefault(owner, []).append(position)
    return groups


def joint_test(analysis: Analysis, terms: Any) -> pd.DataFrame:
    inference, names = (
        analysis.require_inference("joint_test"),
        list(analysis.terms.names),
    )
    groups: dict[Any, list[int]] = term_groups(analysis)

    def positions(keys: Any) -> list[int]:
        keys = keys if isinstance(keys, list | tuple | np.ndarray) else [keys]
        found = (
            groups.get(as_named(k, groups)) or [find_term(k, names, "terms")]
            for k in keys
        )
        return sorted({position for own in found for position in own})

    chosen = groups
    if isinstance(terms, Mapping):
        chosen = {str(label): positions(keys) for label, keys in terms.items()}
    elif terms is not None:
        is_list = isinstance(terms, list | tuple | np.ndarray)
        is_nested = is_list and any(isinstance(keys, list | tuple) for keys in terms)
        tests = terms if is_nested else [terms]
        chosen = {
            ", ".join(map(str, np.atleast_1d(keys))): positions(keys) for keys in tests
        }
    rows = [_test(analysis, np.array(own, dtype=int)) for own in chosen.values()]
    table = pd.DataFrame(
        rows, pd.Index(list(chosen), name="term"), ["statistic", "df", "p_value"]
    )
    is_whole = [inference.basis.has_estimate[own].all() for own in chosen.values()]
    if len(
        failed := table.index[table["p_value"].isna() & np.array(is_whole, dtype=bool)]
    ):
        warn(
            FewLevelsWarning,
            f"No joint test of {listed(failed)}: too few levels inform these terms for "
            "their covariance to be estimated. Test fewer terms at once.",
        )
    return table


def _test(analysis: Analysis, positions: Array) -> tuple[float, int, float]:
    """Aliased terms add no degree of freedom; a separated one leaves no test."""
    inference = analysis.require_inference("joint_test")
    if analysis.ours:
        positions = positions[~analysis.ours.aliased[positions]]
    if not (len(positions) and inference.basis.has_estimate[positions].all()):
        return np.nan, len(positions), np.nan
    statistic, p_value = inference.joint_test(
        np.eye(len(analysis.terms.names))[positions]
    )
    return statistic, len(positions), p_value
