"""The linearised (one-step) jackknife: each level's shift, and its covariance."""

from functools import partial
from typing import NamedTuple

import numpy as np

from skglmmboot._inference.jackknife.variance import Expectation, Source
from skglmmboot._inference.refits.lost_terms import shorten_far_rows
from skglmmboot._inference.working_model import WorkingModel
from skglmmboot._model.fitting.fit import Fit
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._typing import Array

# Each level's covariance is kept for up to this many levels, and numbers (4 MB).
# Beyond, only those of the levels with a large leverage are. Higher gives more exact
# degrees of freedom, and a larger pickle.
_MOST_KEPT_LEVELS, _MOST_KEPT_NUMBERS = 500, 500_000
# A level with a smaller leverage is treated as if it were one row. That saves a matrix
# inverse, and changes its shift by at most about this share.
_SMALL_LEVERAGE = 0.02
# Just short of 1, so that 1 - leverage can be divided by.
_MOST_LEVERAGE = 1.0 - 1e-7


class LeftOut(NamedTuple):
    steps: Array  # (levels, params): the change in the solver's parameters
    expectation: Expectation
    lost: dict[int, Array]  # by level: the (directions, coefficients) that only it has


def leave_out(working: WorkingModel, grouping: Grouping, n_folds: int) -> LeftOut:
    """Approximate the refit without each group by the GLS deletion formula.

    With U = ``held_out_features``, group g holds the share H = U_g'(V⁻¹X)_g of the
    information, and has the score s = U_g' scores_g, less its part of the penalty's.
    Leaving it out moves the coordinates by

        d = -(I - H)⁻¹ s,    with covariance N = (I - H)⁻¹ - I.

    If there are many groups, those of small leverage tr H use 1 / (1 - tr H) for the
    inverse. Over the groups whose N is not kept, a term has (Σ a)² / Σ a² - 1 degrees
    of freedom, where a is the variance of its shift.
    """
    held_out = working.held_out_features(grouping, n_folds)
    influence = working.influence
    n_levels = grouping.n_groups
    size = influence.shape[1]
    to_terms = working.fit.design.terms.to_terms @ working.to_solver

    by_group = partial(_sum_by_group, grouping)
    weights = by_group(working.problem.rows.weights)
    scores = by_group(held_out * working.scores[:, None])
    scores -= weights / weights.sum() * working.penalty_score
    leverage = by_group(np.einsum("ik,ik->i", held_out, influence))[:, 0]
    counts = np.bincount(grouping.index)
    n_kept = min(_MOST_KEPT_LEVELS, _MOST_KEPT_NUMBERS // max(size, 1) ** 2)
    keeps_all = n_levels <= n_kept
    is_kept = np.zeros(n_levels, dtype=bool)
    is_kept[np.argsort(-leverage)[:n_kept]] = True
    is_large = leverage > np.where(counts > 1, _SMALL_LEVERAGE, 0.5)

    # For a single row H has rank one, and N is H over 1 - its trace.
    inflation = np.where(keeps_all | is_large, 0.0, 1.0 / np.maximum(1 - leverage, 0.5))
    shifts = -scores * inflation[:, None]
    scaled = held_out * inflation[grouping.index, None]
    expected = scaled.T @ influence
    by_term = by_group((scaled @ to_terms.T) * (influence @ to_terms.T))
    by_level = []
    order = np.argsort(grouping.index, kind="stable")
    ends = counts.cumsum()
    lost = {}
    is_unpenalised = working.problem.penalty is None
    if not is_unpenalised:
        lost = _only_varying_in(working.fit, grouping)
    for level in np.flatnonzero(keeps_all | is_large):
        rows = order[ends[level] - counts[level] : ends[level]]
        share = held_out[rows].T @ influence[rows]
        n_lost = 0
        if is_unpenalised and leverage[level] > 0.9:
            directions = _only_in(working, rows)
            if len(directions):
                lost[int(level)] = directions
                n_lost = len(directions)
        inverse = _inverse_of_rest(0.5 * (share + share.T), n_lost)
        covariance = inverse @ share
        shifts[level] = -inverse @ scores[level]
        expected += covariance
        if is_kept[level]:
            by_level.append(0.5 * (covariance + covariance.T))
        else:
            by_term[level] = ((to_terms @ covariance) * to_terms).sum(axis=1)

    squares = np.maximum((by_term * by_term).sum(axis=0), np.finfo(float).tiny)
    term_dof = np.maximum(by_term.sum(axis=0) ** 2 / squares - 1.0, 1.0)
    expectation = Expectation(
        working.share(grouping),
        expected,
        np.reshape(by_level, (len(by_level), size, size)),
        term_dof,
    )
    return LeftOut(working.newton_steps(shifts, grouping), expectation, lost)


def _sum_by_group(grouping: Grouping, values: Array) -> Array:
    if not values.size:  # a model of random effects alone has no terms
        return np.zeros((grouping.n_groups, 0))
    return grouping.sum(values.reshape(len(values), 1, -1))[:, 0]


def _only_in(working: WorkingModel, rows: Array) -> Array:
    """Return the combinations of the features that are zero outside these rows."""
    data = working.problem.rows
    X = shorten_far_rows(data.features)
    shares = data.weights.ravel() / data.weights.sum()
    outside = shares.copy()
    outside[rows] = 0.0
    values, vectors = np.linalg.eigh((X * outside) @ X.T)
    directions = vectors[:, values < 1e-12].T
    return directions[(directions @ X[:, rows]) ** 2 @ shares[rows] > 1e-6]


def _only_varying_in(fit: Fit, grouping: Grouping) -> dict[int, Array]:
    """Return, by group, the directions of the features that vary only inside it.

    A penalty estimates them all the same, but the other groups say nothing of them.
    """
    X = fit.features[:, : fit.spec.n_fixed]
    index = grouping.index
    n_intercepts = int(fit.spec.fit_intercept)
    # Of two rows in different groups, one lies outside the group that is sought.
    constants = X[[0, int(np.argmax(index != index[0]))]] * n_intercepts
    by_group: dict[int, list[Array]] = {}
    for feature, column in enumerate(X.T):
        for constant in set(constants[:, feature]):
            groups = index[column != constant]
            if len(groups) and (groups == groups[0]).all():
                direction = fit.design.terms.from_terms[:, n_intercepts + feature]
                by_group.setdefault(int(groups[0]), []).append(
                    direction / np.linalg.norm(direction)
                )
    return {group: np.array(directions) for group, directions in by_group.items()}


def _inverse_of_rest(share: Array, n_lost: int) -> Array:
    """Return (I - H)⁻¹, which turns a group's score into its leave-one-out shift.

    H, the ``share``, is the group's part of the whitened information, as in the CR3
    sandwich. A direction that no other group informs has eigenvalue 1. The ``n_lost``
    such are left out, and the other eigenvalues are capped just under 1. With a trace
    under 0.9 there can be none, and a plain inverse is safe.
    """
    if share.trace() < 0.9:
        return np.linalg.inv(np.eye(len(share)) - share)
    values, vectors = np.linalg.eigh(share)
    kept = slice(len(share) - n_lost)
    rest = 1.0 - np.minimum(values[kept], _MOST_LEVERAGE)
    return vectors[:, kept] / rest @ vectors[:, kept].T


def cell_source(working: WorkingModel, cells: Grouping) -> Source:
    """Estimate the variance due to the cells' own noise, by a sandwich of residuals.

    A cell holds the rows that share all the left-out levels. Its score s sums the rows
    of W⁻¹V⁻¹X, each times that row's score. With B the fit's covariance of the
    coordinates,

        observed = B (Σ s s') B,    expected = row_share - Σ f f'.

    The second term approximates what fitting takes from the residuals. It has the
    fitted values of a cell's rows err together: f sums the rows of V⁻¹X, each times the
    SD of its fitted logit, and is scaled down if the cell's leverage exceeds 1.
    """
    by_cell = partial(_sum_by_group, cells)
    influence = working.influence
    variances = working.fitted_variances
    residual_x = influence / np.maximum(working.weights, 1e-150)[:, None]
    observed = by_cell(residual_x * working.scores[:, None])
    leverage = by_cell(working.weights * variances)
    fitted = by_cell(influence * np.sqrt(variances)[:, None])
    fitted /= np.sqrt(np.maximum(leverage / _MOST_LEVERAGE, 1.0))
    expected = working.row_share - fitted.T @ fitted
    n_terms = working.problem.n_terms
    back = working.from_solver
    covariance = back @ working.inverse_hessian[:n_terms, :n_terms] @ back.T
    observed = observed @ covariance
    n_all = len(working.fit.design.terms.aliased)
    dof = np.full(n_all, cells.n_groups - 1.0)
    expectation = Expectation(working.share(cells), expected, np.empty((0, 0, 0)), dof)
    return Source(cells.n_groups, observed.T @ observed, expectation)
