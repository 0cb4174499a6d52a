"""Questions about several terms at once: contrasts and joint tests."""

from typing import Any

import numpy as np
import pandas as pd

from skglmmboot._inference.inference import Limits
from skglmmboot._input.dummies import stem
from skglmmboot._messages import listed, warn
from skglmmboot._readings import blanks
from skglmmboot._readings.analysis import COLUMNS, Analysis
from skglmmboot._readings.blanks import Flaw
from skglmmboot._readings.hypotheses.parsing import (
    Hypotheses,
    read_hypotheses,
    read_tests,
)
from skglmmboot._readings.multiplicity import (
    adjusted,
    chunks,
    correlation_root,
    joined,
)
from skglmmboot._readings.scenarios.variables import feature_sources
from skglmmboot._typing import Array
from skglmmboot.exceptions import FewLevelsWarning


def contrast(
    analysis: Analysis, hypotheses: object, adjust: str | None
) -> pd.DataFrame:
    """Estimate each linear combination l'β + c, and test that it is 0.

    Those that are not estimable are NaN, and do not count in the adjustment for
    multiple comparisons.
    """
    inference = analysis.require_inference("contrast")
    labels, weights, constants = read_hypotheses(hypotheses, list(analysis.terms.names))
    table = pd.DataFrame(np.nan, pd.Index(labels, name="hypothesis"), COLUMNS)
    table["estimate"] = weights @ analysis.terms.params + constants
    flaws = _flaws(analysis, weights)
    is_estimable = ~blanks.lacks_estimate(flaws)
    table.iloc[~is_estimable, 0] = np.nan
    if is_estimable.any():
        weights, constants = weights[is_estimable], constants[is_estimable]
        lost = _lost(analysis, weights)
        flaws[is_estimable] |= blanks.thinned(lost)
        width = max(lost.shape[1], weights.shape[1])

        def limits_at(level: float) -> Limits:
            return joined(
                inference.of_contrasts(weights[c], constants[c], level, lost[c])
                for c in chunks(len(weights), width)
            )

        def root_of(members: Array) -> Array:
            return correlation_root(
                len(members),
                lost.shape[1],
                lambda: inference.covariance_of_contrasts(
                    weights[members], lost[members]
                ),
            )

        limits = adjusted(inference, limits_at, root_of, analysis.level, adjust)
        table.iloc[is_estimable, 1:] = np.column_stack(
            [limits.interval, limits.p_values]
        )
    blanks.explain_table(analysis, labels, flaws, table)
    return table


def _flaws(analysis: Analysis, weights: Array) -> Array:
    rule = analysis.estimability
    aliased = Flaw.ALIASED * rule.is_aliased(weights)
    return aliased | Flaw.SEPARATED * rule.is_separated(weights)


def _lost(analysis: Analysis, weights: Array) -> Array:
    """Tell, as (contrasts, draws), where the inference cannot estimate them."""
    rule = analysis.estimability
    lost_directions = analysis.require_inference("contrast").lost_directions(rule)
    return lost_directions.by_draw(rule.leans(weights, lost_directions.directions))


def term_groups(analysis: Analysis) -> dict[str, list[int]]:
    """Map each formula term, or column, to its positions among the terms."""
    model = analysis.ours
    names = list(analysis.terms.names)
    first = int(analysis.terms.has_intercept)
    if model and model.encoding:
        terms = model.encoding.terms.items()
        return {
            name: [first + j for j in features] for name, features in terms if features
        }
    owners = names[first:]
    # An encoder's dummies of one column share the start of their names.
    for dummies, _ in (model.dummy_sets or []) if model and analysis.transform else []:
        # A product of dummies is named by its parts, with spaces between.
        stems = {":".join(filter(None, map(stem, owners[j].split()))) for j in dummies}
        if len(stems) == 1 and all(stems) and not stems & set(owners):
            for j in dummies:
                owners[j] = min(stems)
    for column, positions in _terms_by_column(analysis).items():
        if len(positions) > 1 and column not in names:
            for position in positions:
                owners[position - first] = column
    groups: dict[str, list[int]] = {}
    for position, owner in enumerate(owners, first):
        groups.setdefault(owner, []).append(position)
    return groups


def _terms_by_column(analysis: Analysis) -> dict[str, list[int]]:
    """Map each raw column to the positions of the terms that it alone makes."""
    terms = analysis.terms
    by_column = dict[str, list[int]]()
    positions = range(len(terms.names))[terms.features]
    for position, sources in zip(
        positions, feature_sources(analysis) or (), strict=False
    ):
        if len(sources) == 1:
            by_column.setdefault(sources[0], []).append(position)
    return by_column


def joint_test(analysis: Analysis, terms: Any) -> pd.DataFrame:
    """Tabulate a Wald test of each group of hypotheses; by default, of each term."""
    analysis.require_inference("joint_test")
    names = list(analysis.terms.names)
    groups = term_groups(analysis)
    if terms is not None:
        by_column = _terms_by_column(analysis)
        groups = {c: by_column[c] for c in by_column if c not in names} | groups
    try:
        tests = read_tests(terms, names, groups)
    except ValueError as error:
        if analysis.transform and analysis.columns and not feature_sources(analysis):
            hint = "To name a raw column of a pickle from before 0.4.0, fit it again."
            raise ValueError(f"{error} {hint}") from None
        raise
    results = [_test(analysis, hypotheses) for hypotheses in tests.values()]
    columns = ["statistic", "df", "p_value", "df_denominator", "flaw", "is_lost"]
    table = pd.DataFrame(results, pd.Index(list(tests), name="term"), columns)
    flaws = table.pop("flaw").to_numpy(int)
    is_blank = table["p_value"].isna().to_numpy()
    is_lost = table.pop("is_lost").to_numpy(bool) & is_blank
    blanks.explain(analysis, list(tests), flaws, is_lost)
    if len(failed := table.index[is_blank & ~is_lost & (flaws == 0)]):
        warn(
            FewLevelsWarning,
            f"No joint test of {listed(failed)}: too few groups hold information about "
            "these terms to estimate their covariance. Test fewer terms at once, or "
            "use WaldInference, which assumes that the model is right and needs few "
            "groups.",
        )
    return table


def _test(
    analysis: Analysis, hypotheses: Hypotheses
) -> tuple[float, int, float, float, int, bool]:
    """Run the Wald test of r = Lβ + c = 0, whose statistic is r' Cov(r)⁻¹ r.

    The inference supplies the covariance and the reference distribution. L is first
    reduced to independent estimable rows, so aliased terms add no degrees of freedom. A
    separated term leaves no test.

    Return the statistic, its degrees of freedom, the p-value, the denominator's degrees
    of freedom, any flaw, and whether every draw lost the test.
    """
    inference = analysis.require_inference("joint_test")
    rule = analysis.estimability
    basis = rule.testable(hypotheses.weights)
    weights, constants = basis @ hypotheses.weights, basis @ hypotheses.constants
    if not len(basis) or rule.is_separated(weights).any():
        flaw = Flaw.SEPARATED if len(basis) else Flaw.ALIASED
        return np.nan, len(basis), np.nan, np.nan, flaw, False
    lost = _lost(analysis, weights)
    statistic, p_value, dof = inference.joint_test(weights, constants, lost)
    return statistic, len(basis), p_value, dof, 0, bool(lost.any(axis=0).all())
