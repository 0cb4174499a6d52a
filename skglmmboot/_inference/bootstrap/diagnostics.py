"""The cases in which the bootstrap's intervals would mislead."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from skglmmboot import exceptions
from skglmmboot._inference.bootstrap.bootstrap import Bootstrap
from skglmmboot._inference.bootstrap.crosscheck import (
    VERY_FEW_LEVELS,
    compare_with_jackknife,
)
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._inference.refits.plan import ROWS, Plan
from skglmmboot._inference.refits.replicates import (
    CAUSES,
    FAILED,
    NOT_CONVERGED,
    SEPARATED,
    VANISHED,
)
from skglmmboot._messages import listed
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._typing import Array

# A judgement. In docs/coverage.md, the bootstrap rejects twice too often at 10 levels.
_FEW_LEVELS = 15
# Lost resamples are not a random sample. This share could fill both tails of a 95%
# interval.
MOST_LOST = 0.05


def diagnose_design(
    full: FullFit, plan: Plan, method: str, studentize: str
) -> Iterator[Warning | str]:
    """Warn of unresampled factors and of few levels, before any resample is drawn."""
    drawn = {f: plan.grouping(f) for scheme in plan.schemes for f in scheme}
    for index, factor in enumerate(full.dataset.factors):
        if not any(factor.grouping.parent_in(other) for other in drawn.values()):
            yield from _diagnose_unresampled(full, index, drawn)
    is_robust = method == "studentized" and studentize == "robust"
    for index, grouping in drawn.items():
        if grouping.n_groups >= (VERY_FEW_LEVELS if is_robust else _FEW_LEVELS):
            continue
        units = "rows" if index == ROWS else f"levels of {full.factor_name(index)!r}"
        remedy = "Use JackknifeInference"
        if grouping.n_groups < VERY_FEW_LEVELS:
            remedy = (
                "With so few levels no bootstrap is reliable, even with "
                f'studentize="robust" or min_unique_levels. {remedy}'
            )
            remedy += ", or for a designed experiment WaldInference" * bool(full.model)
        elif full.model:
            remedy += ', or set studentize="robust"'
            remedy += "" if method == "studentized" else ' and method="studentized"'
        else:
            remedy += ', or an estimator that allows studentize="robust"'
        yield exceptions.FewLevelsWarning(
            f"Only {grouping.n_groups} {units} are resampled, so the intervals of all "
            f"terms ({listed(full.terms.names)}) may cover less often than stated. "
            f"{remedy}."
        )


def _diagnose_unresampled(
    full: FullFit, index: int, drawn: dict[int, Grouping]
) -> Iterator[Warning | str]:
    """Warn of the terms whose sampling error comes from a factor that is not drawn.

    If only the intercept's does, yield a note as plain text instead.
    """
    factor = full.dataset.factors[index]
    model = full.model
    names = full.terms.names[full.terms.features]
    concerned = np.zeros(len(names), dtype=bool)
    if full.features is not None:
        concerned = _constant_within(full.features, factor.grouping)
        if model and index < len(model.factors):
            concerned |= np.isin(np.arange(len(names)), model.factors[index].slopes)
    if model:
        concerned &= ~model.aliased[full.terms.features]
    remedy = f"Set resample_by={factor.name!r}"
    if not all(grouping.parent_in(factor.grouping) for grouping in drawn.values()):
        remedy += ' for these terms, or resample_by="each" for all terms at once'
    if is_tiny := factor.grouping.n_groups < VERY_FEW_LEVELS:
        remedy = "It has too few levels for resample_by, so use JackknifeInference"
    if concerned.any():
        yield exceptions.UnresampledFactorWarning(
            f"The intervals of {listed(names[concerned])} may be far too narrow, "
            f"because the levels of {factor.name!r} were not resampled. Each of these "
            "terms is constant within a level of that factor, or has a random slope "
            "on it, so its estimate depends on which levels are in the data. "
            f"{remedy}."
        )
    elif full.terms.has_intercept:
        yield (
            f"The intercept's interval leaves out the sampling of {factor.name!r}, "
            "which was not resampled"
            + f"; resample_by={factor.name!r} would include it" * (not is_tiny)
            + "."
        )


def _constant_within(features: Array | sparse.sparray, grouping: Grouping) -> Array:
    """Tell which columns vary between the levels but not inside any."""
    example = np.empty(grouping.n_groups, dtype=np.intp)
    example[grouping.index] = np.arange(len(grouping.index))

    def largest_gap(rows: Array) -> Array:
        gap = abs(features - features[rows]).max(axis=0)
        return np.ravel(gap.toarray() if sparse.issparse(gap) else gap)

    within = largest_gap(example[grouping.index])
    return within < 1e-9 * largest_gap(np.zeros_like(grouping.index))


def diagnose_results(
    boot: Bootstrap, model: FittedModel | None, level: float
) -> Iterator[Warning]:
    """Warn of lost or too few resamples, and of disagreement with the jackknife.

    ``model`` is None for another estimator.
    """
    names = boot.terms.names
    causes = boot.replicates.causes
    lost = np.flatnonzero(
        boot.fit_summary.has_estimate & ((causes > 0).mean(axis=0) > MOST_LOST)
    )
    if len(lost):
        losses = []
        for cause, why in CAUSES.items():
            counts = (causes[:, lost] == cause).sum(axis=0)
            if terms := listed(names[lost[counts > 0]]):
                each = "each of " * int(np.count_nonzero(counts) > 1)
                bound = "up to " * int(counts[counts > 0].min() < counts.max())
                losses.append(
                    f"{each}{terms} lost {bound}{counts.max():,} because {why}"
                )
        yield exceptions.LostResamplesWarning(
            f"Some terms lost more than 5% of the {len(causes):,} resamples: "
            f"{'; '.join(losses)}. Their intervals rest on the other resamples and may "
            f"mislead. {_on_one_level(boot, lost)}"
            + " ".join(_remedies(causes[:, lost], model))
        )
    yield from boot.diagnose_level(level)
    yield from compare_with_jackknife(boot)


def _on_one_level(boot: Bootstrap, terms: Array) -> str:
    """Return a sentence on those terms that the jackknife cannot estimate, or ''."""
    if boot.reference is None or not (
        boot.reference.size and boot.fit_summary.n_levels
    ):
        return ""
    names = listed(boot.terms.names[terms[np.isnan(boot.reference[0, terms])]])
    return bool(names) * (
        f"Those of {names} are far too narrow: they rest on a single level, whose own "
        "noise no resample shows. "
    )


def _remedies(causes: Array, model: FittedModel | None) -> Iterator[str]:
    if np.isin(causes, (VANISHED, SEPARATED)).any():
        yield "Merge rare categories, or collect more levels."
    if model and (causes == SEPARATED).any():
        yield f"Against separation, {model.settings.penalty_advice}."
    if (causes == NOT_CONVERGED).any():
        simpler = ", or simplify the random effects" * bool(model and model.factors)
        yield f"For convergence, raise the estimator's max_iter{simpler}."
    if len(failed := np.flatnonzero((causes == FAILED).any(axis=1))):
        yield f"To see why a fit failed, repeat it on get_resample({failed[0]})."


def describe_losses(causes: Array) -> str:
    """Say how many resamples a term lost to each cause."""
    counts = np.bincount(causes, minlength=max(CAUSES) + 1)
    parts = [f"{counts[c]:,} because {why}" for c, why in CAUSES.items() if counts[c]]
    return " and ".join(parts)
