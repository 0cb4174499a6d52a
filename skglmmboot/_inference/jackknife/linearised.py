"""What leaving out each level does in the working model, and what to expect of it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from skglmmboot._inference.jackknife.variance import Expectation, Source
from skglmmboot._inference.refits.lost_terms import shorten_far_rows
from skglmmboot._inference.working_model import WorkingModel
from skglmmboot._model.fitting.fit import Fit
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._typing import Array

# Up to this many levels, and numbers, each level's own covariance is kept. Beyond,
# only those of the levels with a large leverage are.
_MOST_KEPT_LEVELS, _MOST_KEPT_NUMBERS = 500, 500_000
# A level with a smaller leverage is treated as if it were one row.
_SMALL_LEVERAGE = 0.02
_ALL = 1.0 - 1e-7


class LeftOut(NamedTuple):
    steps: Array  # (levels, params): the change in the solver's parameters
    expectation: Expectation
    lost: dict[int, Array]  # by level: the (directions, coefficients) that only it has


def leave_out(working: WorkingModel, grouping: Grouping, n_folds: int) -> LeftOut:
    """Linearise the refits without each group.

    Group g holds the share H of the information, and has the score s. Leaving it out
    moves the coordinates by ``-(I - H)^-1 s``, with covariance ``N = (I - H)^-1 - I``.
    """
    held_out, influence = (
        working.held_out_features(grouping, n_folds),
        working.influence,
    )
    n_levels, size = grouping.n_groups, influence.shape[1]
    to_terms = working.fit.design.terms.to_terms @ working.to_solver

    total = partial(_total, grouping)
    weights = total(working.problem.rows.weights)
    scores = total(held_out * working.scores[:, None])
    scores -= weights / weights.sum() * working.penalty_score
    leverage = total(np.einsum("ik,ik->i", held_out, influence))[:, 0]
    counts = np.bincount(grouping.index)
    n_kept = min(_MOST_KEPT_LEVELS, _MOST_KEPT_NUMBERS // max(size, 1) ** 2)
    keeps_all = n_levels <= n_kept
    is_kept = np.zeros(n_levels, dtype=bool)
    is_kept[np.argsort(-leverage)[:n_kept]] = True
    is_large = leverage > np.where(counts > 1, _SMALL_LEVERAGE, 0.5)

    # For a single row H has rank one, and N is H over 1 - its trace.
    inflation = np.where(keeps_all | is_large, 0.0, 1.0 / np.maximum(1 - leverage, 0.5))
    shifts, scaled = (
        -scores * inflation[:, None],
        held_out * inflation[grouping.index, None],
    )
    expected = scaled.T @ influence
    by_term = total((scaled @ to_terms.T) * (influence @ to_terms.T))
    by_level = []
    order, ends, lost = np.argsort(grouping.index, kind="stable"), counts.cumsum(), {}
    is_unpenalised = working.problem.penalty is None
    if not is_unpenalised:
        lost = _only_varying_in(working.fit, grouping)
    for level in np.flatnonzero(keeps_all | is_large):
        rows = order[ends[level] - counts[level] : ends[level]]
        own = held_out[rows].T @ influence[rows]
        n_lost = 0
        if (
            is_unpenalised
            and leverage[level] > 0.9
            and len(only := _only_in(working, rows))
        ):
            lost[int(level)], n_lost = only, len(only)
        inverse = _inverse_of_rest(0.5 * (own + own.T), n_lost)
        covariance = inverse @ own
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


def _total(grouping: Grouping, values: Array) -> Array:
    if not values.size:  # a model of random effects alone has no terms
        return np.zeros((grouping.n_groups, 0))
    return grouping.sum(values.reshape(len(values), 1, -1))[:, 0]


def _only_in(working: WorkingModel, rows: Array) -> Array:
    """Return the combinations of the features that are zero outside these rows."""
    data = working.problem.rows
    X, shares = (
        shorten_far_rows(data.features),
        data.weights.ravel() / data.weights.sum(),
    )
    outside = shares.copy()
    outside[rows] = 0.0
    values, vectors = np.linalg.eigh((X * outside) @ X.T)
    only = vectors[:, values < 1e-12].T
    return only[(only @ X[:, rows]) ** 2 @ shares[rows] > 1e-6]


def _only_varying_in(fit: Fit, grouping: Grouping) -> dict[int, Array]:
    """Find the features that are constant outside one group.

    A penalty estimates them all the same, but the other groups say nothing of them.
    """
    X, index, first = (
        fit.features[:, : fit.spec.n_fixed],
        grouping.index,
        int(fit.spec.fit_intercept),
    )
    # Of two rows in different groups, one lies outside the group that is sought.
    constants = X[[0, int(np.argmax(index != index[0]))]] * first
    found: dict[int, list[Array]] = {}
    for feature, column in enumerate(X.T):
        for constant in set(constants[:, feature]):
            groups = index[column != constant]
            if len(groups) and (groups == groups[0]).all():
                direction = fit.design.terms.from_terms[:, first + feature]
                found.setdefault(int(groups[0]), []).append(
                    direction / np.linalg.norm(direction)
                )
    return {group: np.array(directions) for group, directions in found.items()}


def _inverse_of_rest(own: Array, n_lost: int) -> Array:
    """Invert ``I - own``, but for the directions that nothing else informs."""
    if own.trace() < 0.9:
        return np.linalg.inv(np.eye(len(own)) - own)
    values, vectors = np.linalg.eigh(own)
    kept = slice(len(own) - n_lost)
    return (
        vectors[:, kept] / (1.0 - np.minimum(values[kept], _ALL)) @ vectors[:, kept].T
    )


def cell_source(working: WorkingModel, cells: Grouping) -> Source:
    """Estimate the variance due to the cells' own noise, from the rows' residuals.

    The fitted values of one cell's rows are taken to err together.
    """

    total = partial(_total, cells)
    influence, variances = working.influence, working.fitted_variances
    per_weight = influence / np.maximum(working.weights, 1e-150)[:, None]
    observed = total(per_weight * working.scores[:, None])
    leverage = total(working.weights * variances)
    fitted = total(influence * np.sqrt(variances)[:, None])
    fitted /= np.sqrt(np.maximum(leverage / _ALL, 1.0))
    expected = working.row_share - fitted.T @ fitted
    n_terms, back = working.problem.n_terms, working.from_solver
    observed = observed @ (back @ working.inverse_hessian[:n_terms, :n_terms] @ back.T)
    n_all = len(working.fit.design.terms.aliased)
    dof = np.full(n_all, cells.n_groups - 1.0)
    expectation = Expectation(working.share(cells), expected, np.empty((0, 0, 0)), dof)
    return Source(cells.n_groups, observed.T @ observed, expectation)
