"""The cases in which the jackknife has no interval, or a misleading one."""

from collections.abc import Iterator

import numpy as np

from skglmmboot import exceptions
from skglmmboot._inference.delta import term_errors
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._inference.jackknife.procedure import JackknifeResult, grouping_of
from skglmmboot._messages import listed
from skglmmboot._model.fitting.terms import Terms
from skglmmboot._typing import Array

# Leaving out this share of the variance lowers 95% coverage to 92%.
_MOST_OMITTED = 0.2
# A bias of this many standard errors lowers 95% coverage to 91%.
MOST_BIAS = 0.6
# Up to 4 degrees of freedom, a 95% interval is over 1.4 times as wide as a normal's.
_FEW_DOF = 4.01
# So few levels can give no more than those 4.
_FEW_LEVELS = 5


def diagnose_jackknife(
    full: FullFit, outcome: JackknifeResult, errors: Array
) -> Iterator[Warning]:
    """Warn of lost terms, omitted factors, few levels and a wrong dispersion."""
    names = full.terms.names
    dataset = full.dataset
    for factor, shifts in outcome.shifts.items():
        lost = shifts.lost & full.has_estimate
        levels = np.flatnonzero(lost.any(axis=1))
        if len(levels):
            labels = full.level_labels(factor)[levels].tolist()
            yield exceptions.LostTermWarning(
                f"No interval for {listed(names[lost.any(axis=0)])}: without level "
                f"{listed(labels)} of {full.factor_name(factor)!r} the data cannot "
                "estimate these terms, so their effects cannot be distinguished from "
                "the effect of that level. Merge rare categories, or collect more "
                "levels."
            )
    left_out = [grouping_of(factor, dataset) for factor in outcome.shifts]
    outside = [
        f.name for f in dataset.factors if not any(map(f.grouping.parent_in, left_out))
    ]
    concerned = (outcome.omitted > _MOST_OMITTED) | (full.working_fit is None)
    if outside and (concerned & full.has_estimate).any():
        yield exceptions.UnresampledFactorWarning(
            f"The intervals of {listed(names[concerned & full.has_estimate])} leave "
            f"out the sampling of {listed(outside)}: they ignore how the estimates "
            "would change with other levels, and so may be far too narrow. Set "
            'leave_out="auto".'
        )
    dof = term_errors(outcome.spread, full.has_estimate)[1]
    is_weak = (dof < _FEW_DOF)[full.terms.features]
    fewest = min(grouping.n_groups for grouping in left_out)
    if (
        full.working_fit
        and full.model
        and full.model.factors
        and is_weak.any()
        and fewest <= _FEW_LEVELS
    ):
        yield exceptions.FewLevelsWarning(
            f"With {fewest} levels to leave out, the jackknife has little power for "
            f"{listed(names[full.terms.features][is_weak])}. In a designed experiment "
            "whose model holds every source of noise, WaldInference has far more."
        )
    if shift := full.dispersion_shift():
        errors = beyond_rounding(errors, full.terms)
        yield from diagnose_bias(names, shift[1], errors, full.is_weighted)


def beyond_rounding(errors: Array, terms: Terms) -> Array:
    """Put NaN for standard errors that are mere rounding, as in data without noise.

    Those are under 0.001 of the model's own, or 1e-9 of the largest coefficient. Any
    bias would look large beside them.
    """
    least = np.fmax(1e-3 * terms.errors, 1e-9 * np.abs(terms.params).max(initial=0.0))
    return np.where(errors > least, errors, np.nan)


def diagnose_bias(
    names: Array, shift: Array, errors: Array, is_weighted: bool
) -> Iterator[Warning]:
    """Warn if ``shift``, the effect of estimating the dispersion, is large."""
    if (moved := np.abs(shift) > MOST_BIAS * errors).any():
        trials = "; or, if y is a share of trials, give them by trials= or cbind"
        yield exceptions.DispersionWarning(
            f"Estimating the dispersion would move {listed(names[moved])} by more than "
            f"{MOST_BIAS} standard errors, so these intervals are probably off centre. "
            f'Set dispersion="estimate" in the regressor{trials * (not is_weighted)}.'
        )
