"""The cases in which the bootstrap's intervals would mislead."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from skglmmboot import exceptions
from skglmmboot._bootstrap import intervals
from skglmmboot._bootstrap.basefit import BaseFit
from skglmmboot._bootstrap.parameters import factor_name
from skglmmboot._bootstrap.plan import ROWS, Plan
from skglmmboot._bootstrap.replicates import CAUSES
from skglmmboot._design.messages import listed
from skglmmboot._regressor.parameters import estimates_dispersion
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._typing import Array

# Recorded in place of a warning's class for a remark that only the report shows.
NOTE = "Note"
Diagnostic = tuple[str, str]

_FEW_LEVELS = 15
_VERY_FEW_LEVELS = 7
_MOST_LOST = 0.05


def as_diagnostic(warning: Warning) -> Diagnostic:
    return type(warning).__name__, str(warning)


def diagnose_design(boot: Any, base: BaseFit, plan: Plan) -> Iterator[Diagnostic]:
    """Judge the plan against the data, before any resample is drawn."""
    drawn = {f: plan.grouping(f) for scheme in plan.schemes for f in scheme}
    for index, factor in enumerate(base.dataset.factors):
        if not any(factor.grouping.parent_in(other) for other in drawn.values()):
            yield from _diagnose_unresampled(boot.term_names_, base, index, drawn)
    is_robust = boot.method_ == "studentized" and boot.studentize == "robust"
    for index, grouping in drawn.items():
        if grouping.n_groups >= (_VERY_FEW_LEVELS if is_robust else _FEW_LEVELS):
            continue
        units = (
            "rows"
            if index == ROWS
            else f"levels of {factor_name(index, base.dataset)!r}"
        )
        if grouping.n_groups < _VERY_FEW_LEVELS:
            remedy = (
                "With so few levels no bootstrap is reliable, though "
                'studentize="robust" and min_unique_levels help'
            )
        elif base.is_ours:
            remedy = 'With so few levels, set studentize="robust"'
            remedy += (
                "" if boot.method_ == "studentized" else ' and method="studentized"'
            )
        else:
            remedy = 'So few levels need an estimator that allows studentize="robust"'
        yield as_diagnostic(
            exceptions.FewLevelsWarning(
                f"Only {grouping.n_groups} {units} are resampled, so the intervals of "
                f"all terms ({listed(boot.term_names_)}) may cover less often than "
                f"stated. {remedy}."
            )
        )


def _diagnose_unresampled(
    names: Array, base: BaseFit, index: int, drawn: dict[int, Grouping]
) -> Iterator[Diagnostic]:
    factor = base.dataset.factors[index]
    concerned = np.zeros(len(names) - base.has_intercept, dtype=bool)
    if base.features is not None:
        concerned = _constant_within(base.features, factor.grouping)
    if base.is_ours and base.model._factors and not base.has_own_terms:
        concerned[base.model._factors[index]["slopes"]] = True
    if base.is_ours:
        concerned &= ~base.model.aliased_[base.has_intercept :]
    remedy = f"Set resample_by={factor.name!r}"
    if not all(grouping.parent_in(factor.grouping) for grouping in drawn.values()):
        remedy += ' for these terms, or resample_by="each" for all terms at once'
    if concerned.any():
        terms = listed(names[base.has_intercept :][concerned])
        yield as_diagnostic(
            exceptions.UnresampledFactorWarning(
                f"The intervals of {terms} may "
                "be far too narrow: each is constant within, or has a random slope on, "
                f"the factor {factor.name!r}, which was not resampled. {remedy}."
            )
        )
    elif base.has_intercept:
        yield (
            NOTE,
            f"The intercept's interval leaves out the sampling of {factor.name!r}, "
            f"which was not resampled; resample_by={factor.name!r} would include it.",
        )


def _constant_within(features: Any, grouping: Grouping) -> Array:
    """Tell which columns vary between the levels but not inside any."""
    example = np.empty(grouping.n_groups, dtype=np.intp)
    example[grouping.index] = np.arange(len(grouping.index))

    def largest_gap(rows: Array) -> Array:
        gap = abs(features - features[rows]).max(axis=0)
        return np.ravel(gap.toarray() if sparse.issparse(gap) else gap)

    within = largest_gap(example[grouping.index])
    return within < 1e-9 * largest_gap(np.zeros_like(grouping.index))


def dispersion_shift(base: BaseFit) -> tuple[float, Array] | None:
    """Return the estimated dispersion, and how far it would move each term."""
    model = base.model
    if not base.is_ours or not model._factors or estimates_dispersion(model):
        return None
    if np.isin(base.dataset.y, model.bounds_).all():
        return None
    other = base.refit(dispersion="estimate")
    if not other.converged_:
        return None
    return other.dispersion_, np.where(
        model.separated_, 0.0, other.params_ - base.params
    )


def diagnose_results(boot: Any) -> Iterator[Diagnostic]:
    """Judge the finished resamples."""
    names, causes = boot.term_names_, boot._causes
    has_estimate = boot._has_estimate
    lost = np.flatnonzero(has_estimate & ((causes > 0).mean(axis=0) > _MOST_LOST))
    if len(lost):
        losses = [f"{names[j]} in {describe_losses(causes[:, j])}" for j in lost]
        yield as_diagnostic(
            exceptions.LostResamplesWarning(
                f"Of {len(causes):,} resamples, more than 5% were lost for some terms: "
                f"{listed(losses)}. Their intervals rest on the other resamples and "
                "may mislead. Merge rare categories, or set alpha > 0 against "
                "separation."
            )
        )
    n_valid = boot.n_valid_[has_estimate]
    if warning := too_few_resamples(n_valid, boot.confidence_level):
        yield as_diagnostic(warning)
    if boot._dispersion_shift:
        dispersion, shift = boot._dispersion_shift
        draws = np.ma.masked_invalid(boot.bootstrap_params_)
        spread = draws.std(axis=0, ddof=1).filled(np.inf) if len(causes) > 1 else np.inf
        moved = np.abs(shift) > np.maximum(spread, 1e-3 * boot.standard_errors_)
        if moved.any():
            yield as_diagnostic(
                exceptions.DispersionWarning(
                    f"Estimating the dispersion ({dispersion:.2g}) would move "
                    f"{listed(names[moved])} by more than one bootstrap standard "
                    "error, so these intervals are probably centred on biased "
                    'estimates. Set dispersion="estimate" in the regressor.'
                )
            )


def describe_losses(causes: Array) -> str:
    """Say how many resamples a term lost to each cause."""
    counts = np.bincount(causes, minlength=max(CAUSES) + 1)
    return " and ".join(
        f"{counts[code]:,} because {why}"
        for code, why in CAUSES.items()
        if counts[code]
    )


def too_few_resamples(n_valid: Array, confidence_level: float) -> Warning | None:
    needed = intervals.resamples_needed(confidence_level)
    if n_valid.min(initial=needed) >= needed:
        return None
    return exceptions.FewResamplesWarning(
        f"Too few resamples for confidence_level={confidence_level:g}: it takes at "
        f"least {needed:,}, and a term has {n_valid.min():,} valid ones. "
        "The interval is too narrow. Raise n_resamples."
    )
