"""Leave out every level, by refits or by linearising, and sum up the shifts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skglmmboot._design.estimability import EXACT
from skglmmboot._inference.delta import quadratic
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._inference.jackknife import linearised
from skglmmboot._inference.jackknife.variance import (
    Expectation,
    JackknifeVariance,
    Source,
)
from skglmmboot._inference.random_sds import (
    CovarianceUncertainty,
    covariance_uncertainties,
)
from skglmmboot._inference.refits import replicates
from skglmmboot._inference.refits.plan import ROWS, LeaveOneOut, Plan
from skglmmboot._inference.refits.replicates import Job, Replicates
from skglmmboot._inference.working_model import WorkingModel
from skglmmboot._input.dataset import Dataset
from skglmmboot._input.factors import find_factors
from skglmmboot._model.fitting.fit import Fit
from skglmmboot._model.levels.factors import FittedFactor
from skglmmboot._solver.algebra.operators import Grouping, combine_codes
from skglmmboot._typing import Array

# Our own model is refitted up to this many levels in all, and linearised beyond. A
# judgement: refits take time, and linearising errs less the more levels there are.
MOST_REFITS = 200
# What ``leave_out`` takes beside names.
LEAVE_OUT_WORDS = ("auto", "rows")
# Beyond MOST_REFITS levels, other factors' effects are cross-fitted in this many folds.
# Each costs an elimination; fewer would predict those effects from less of the data.
_FOLDS = 16
# Another estimator's cells are left out in this many random sets. Each costs a refit,
# and 200 give the cells' variance to about 10%.
_CELL_SETS = 200
# Runs a job's first so many refits; the text names what is left out.
Runner = Callable[[Job, int, str], Replicates]


@dataclass(frozen=True)
class Shifts:
    """What leaving out each level of one factor changes; levels come first."""

    params: Array
    covariances: list[Array]  # per random factor
    lost: Array  # (levels, terms): inestimable without that level
    lost_directions: Array  # changes of the terms that only one level could tell
    expectation: Expectation | None = None


@dataclass(frozen=True)
class JackknifeResult:
    shifts: dict[int, Shifts]  # by factor
    spread: JackknifeVariance
    covariances: list[CovarianceUncertainty] | None
    is_refitted: bool
    omitted: Array  # per term, the model's share of variance from factors not left out


def choose_factors(leave_out: object, dataset: Dataset) -> list[int]:
    """Resolve ``leave_out`` to factors' indices, or to ``ROWS``."""
    factors = dataset.factors
    word = leave_out if isinstance(leave_out, str) else None
    if word in LEAVE_OUT_WORDS and all(factor.name != word for factor in factors):
        return outermost_factors(dataset) if word == "auto" else [ROWS]
    return find_factors(leave_out, factors, "leave_out")


def outermost_factors(dataset: Dataset) -> list[int]:
    return _outermost(range(len(dataset.factors)), dataset) or [ROWS]


def n_refits(factors: list[int], dataset: Dataset) -> int:
    """Count the refits of another estimator, at most."""
    n_levels = sum(grouping_of(factor, dataset).n_groups for factor in factors)
    return n_levels + _CELL_SETS * (len(factors) > 1)


def grouping_of(factor: int, dataset: Dataset) -> Grouping:
    n_rows = len(dataset.y)
    if factor == ROWS:
        return Grouping(np.arange(n_rows), n_rows)
    return dataset.factors[factor].grouping


def _outermost(factors: Sequence[int], dataset: Dataset) -> list[int]:
    """Drop the factors nested in another; of two that are alike, keep the first."""
    kept: list[int] = []
    for factor in sorted(factors, key=lambda f: grouping_of(f, dataset).n_groups):
        grouping = grouping_of(factor, dataset)
        if not any(grouping.parent_in(grouping_of(other, dataset)) for other in kept):
            kept.append(factor)
    return sorted(kept)


def run_jackknife(
    full: FullFit, fit: Fit | None, factors: list[int], run: Runner | None
) -> JackknifeResult:
    """Run the delete-one-level jackknife over each of ``factors``.

    Given ``fit``, the shifts are linearised. Given ``run``, they come from refits,
    unless there is also a ``fit`` and the levels are many. Only the outermost factors
    enter the variance; if they are several, so does the noise of their cells.
    """
    dataset = full.dataset
    working = WorkingModel(fit) if fit else None
    groupings = {factor: grouping_of(factor, dataset) for factor in factors}
    is_few = sum(grouping.n_groups for grouping in groupings.values()) <= MOST_REFITS
    run = run if is_few or not working else None
    shifts = {}
    for factor, grouping in groupings.items():
        shift = None
        if working:
            shift = _linearise(working, grouping, MOST_REFITS if is_few else _FOLDS)
        if run:
            shift = _refit(full, grouping, run, full.factor_name(factor), shift)
        assert shift
        shifts[factor] = shift

    outer = _outermost(factors, dataset)
    cells = None
    if len(outer) > 1:
        codes, first_rows = combine_codes([groupings[f].index for f in outer])
        cells = Grouping(codes, len(first_rows))
    random = full.model.factors if full.model else []
    spread = _summarise_shifts([shifts[factor] for factor in outer], working, random)
    omitted = np.zeros(len(full.terms.params))
    if working:
        if cells:
            spread = replace(spread, cells=linearised.cell_source(working, cells))
        outside = working.share_outside(list(groupings.values()))
        total = np.maximum((spread.to_terms**2).sum(axis=1), 1e-300)
        omitted = quadratic(spread.to_terms, outside) / total
    elif cells and run:
        spread = replace(spread, cells=_refit_cells(full, cells, run, spread))
    by_grouping = {groupings[factor]: shifts[factor].covariances for factor in outer}
    uncertainties = covariance_uncertainties(working, by_grouping) if working else None
    return JackknifeResult(shifts, spread, uncertainties, run is not None, omitted)


def quick_jackknife(full: FullFit) -> JackknifeResult | None:
    """Linearise the model that the data best support, with its dispersion estimated."""
    fit = full.dispersed_fit or full.working_fit
    if not (fit and fit.solution.converged[0]):
        return None
    return run_jackknife(full, fit, outermost_factors(full.dataset), None)


def _linearise(working: WorkingModel, grouping: Grouping, n_folds: int) -> Shifts:
    """Return the linearised shifts, as changes of the user's terms and covariances."""
    left_out = linearised.leave_out(working, grouping, n_folds)
    to_terms = working.fit.design.terms.to_terms
    lost = np.zeros((grouping.n_groups, len(to_terms)), dtype=bool)
    for level, directions in left_out.lost.items():
        loadings = ((directions @ to_terms.T) ** 2).sum(axis=0)
        lost[level] = loadings > 1e-14 * (to_terms**2).sum(axis=1)
    return Shifts(
        left_out.steps[:, : to_terms.shape[1]] @ to_terms.T,
        working.covariance_shifts(left_out.steps),
        lost,
        np.vstack([np.empty((0, to_terms.shape[1])), *left_out.lost.values()])
        @ to_terms.T,
        left_out.expectation,
    )


def _refit(
    full: FullFit, grouping: Grouping, run: Runner, name: str, linear: Shifts | None
) -> Shifts:
    """Return the shifts from refitting without each group.

    The ``linear`` shifts stand in for a failed refit. If there are none, a failure
    marks every direction as lost.
    """
    codes = [factor.grouping.index for factor in full.dataset.factors]
    scheme = LeaveOneOut(Plan(full.dataset.rows, codes, []), grouping)
    refits = run(full.job([scheme], None), grouping.n_groups, name)
    params = refits.estimable_parts[:, 0] - full.terms.params
    estimates = full.model.covariances if full.model else []
    covariances = [
        new - old for new, old in zip(refits.covariances, estimates, strict=True)
    ]
    lost = np.isnan(refits.params) & full.has_estimate
    directions = np.vstack(list(refits.estimable_parts[:, 1:]))
    directions = directions[directions.any(axis=1)]
    if linear is None:
        is_failed = np.isnan(params).any()
        covariances = list(map(np.nan_to_num, covariances))
        everything = EXACT * np.eye(params.shape[1])
        return Shifts(
            np.nan_to_num(params),
            covariances,
            lost,
            everything if is_failed else directions,
        )

    def patched(refitted: Array, stand_in: Array) -> Array:
        return np.where(np.isnan(refitted), stand_in, refitted)

    loadings = np.abs(refits.estimable_parts[:, 1:]).max(axis=1)
    is_flat = loadings > 1e-6 * loadings.max(axis=1, keepdims=True, initial=0.0)
    lost &= (refits.causes < replicates.NOT_CONVERGED) | is_flat
    return Shifts(
        patched(params, linear.params),
        list(map(patched, covariances, linear.covariances)),
        lost | linear.lost,
        np.vstack([linear.lost_directions, directions]),
        linear.expectation,
    )


def _summarise_shifts(
    shifts: list[Shifts], working: WorkingModel | None, random: list[FittedFactor]
) -> JackknifeVariance:
    """Return the cluster jackknife's sums of squares, one for each left-out factor.

    The *shift* dₗ is the change in the estimates when level l is left out: first the
    coefficients, then the entries of the ``random`` factors' covariances. The sum is
    Σₗ dₗ dₗ', about the full fit's estimate. ``JackknifeVariance`` corrects it for the
    number of levels, and combines the factors.

    The sums are held in well-scaled coordinates. Those of the coefficients whiten the
    ``working`` linear mixed model's information or, without one, the shifts themselves.
    Each covariance entry is divided by the root of its sum of squared shifts.
    """

    def scales(arrays: list[Array]) -> Array:
        return np.sqrt(sum((values * values).sum(axis=0) for values in arrays))

    def inverse(scales: Array) -> Array:
        return np.divide(1.0, scales, out=np.zeros_like(scales), where=scales > 0)

    if working:
        terms = working.fit.design.terms
        to_terms = terms.to_terms @ working.to_solver
        from_terms = working.from_solver @ terms.from_terms
    else:
        errors = scales([shift.params for shift in shifts])
        errors = np.where(errors > 0, errors, 1.0)
        # Whitened, like the working model's, they favour no way of writing the terms.
        scaled = np.vstack([shift.params for shift in shifts]) / errors
        values, vectors = np.linalg.eigh(scaled.T @ scaled)
        roots = np.sqrt(np.where(values > 1e-13, values, 1.0))
        to_terms = errors[:, None] * vectors * roots
        from_terms = (vectors / roots).T / errors
    entries = []
    for shift in shifts:
        triangles = [
            factor.standardized(change)[:, *np.triu_indices(change.shape[1])]
            for factor, change in zip(random, shift.covariances, strict=True)
        ]
        entries.append(np.hstack([shift.params[:, :0], *triangles]))
    covariance_scales = scales(entries)
    sources = []
    for shift, changes in zip(shifts, entries, strict=True):
        moved = np.hstack(
            [shift.params @ from_terms.T, changes * inverse(covariance_scales)]
        )
        sources.append(Source(len(moved), moved.T @ moved, shift.expectation))
    lost = np.vstack([shift.lost_directions for shift in shifts])
    lost_terms = (
        np.count_nonzero(np.vstack([shift.lost for shift in shifts]), axis=0) > 0
    )
    return JackknifeVariance(
        to_terms,
        from_terms,
        covariance_scales,
        lost,
        lost_terms,
        [factor.to_effects for factor in random],
        sources,
        None,
    )


def _refit_cells(
    full: FullFit, cells: Grouping, run: Runner, spread: JackknifeVariance
) -> Source:
    """Estimate the cells' noise by a delete-a-group jackknife over random sets."""
    n_sets = min(cells.n_groups, _CELL_SETS)
    sets = np.random.RandomState(0).permutation(cells.n_groups) % n_sets
    shifts = _refit(full, Grouping(sets[cells.index], n_sets), run, "cells", None)
    moved = shifts.params @ spread.from_terms.T
    return Source(n_sets, moved.T @ moved, None)
