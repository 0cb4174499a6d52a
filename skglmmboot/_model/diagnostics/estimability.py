"""Find the aliased and the separated terms of a fit, and warn of them."""

from collections.abc import Iterator

import numpy as np

from skglmmboot._design.estimability import Estimability
from skglmmboot._messages import listed
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.fit import Fit
from skglmmboot._typing import Array
from skglmmboot.exceptions import AliasedColumnsWarning, SeparationWarning

# A flat direction of the Hessian may lie among the covariances. It counts as separation
# if its part among the coefficients is at least this long. A judgement.
_IN_TERMS = 0.03
# A y of 0 or 1 that is fitted this closely is predicted perfectly. A round value, which
# is scaled down for outcomes rarer than 10%.
_AT_BOUND = 1e-3
# The relative error allowed in a sum of columns: about 100 times float32's rounding.
_ROUNDING = 1e-5


def find_estimability(fit: Fit, has_separation: bool) -> Estimability:
    """Find the directions in which the data do not determine the coefficients.

    A combination c'β is estimable only if c is orthogonal to all of them. They are:

    - *aliased*: the null space of X. Such a direction is *redundant* if it involves no
      column that codes a category, and so cannot stem from an empty cell;
    - *separated*: those of complete or quasi-complete separation, along which the
      likelihood rises for ever. They are the span, by a truncated SVD, of the Hessian's
      flat directions and of the null space of X without its perfectly predicted rows.
    """
    terms, encoding = fit.design.terms, fit.dataset.encoding
    is_coded = np.zeros(len(terms.aliased), dtype=bool)
    if encoding and len(terms.null):
        is_coded[int(fit.spec.fit_intercept) :] = encoding.is_coded[: fit.spec.n_fixed]
    separated = terms.null[:0]
    if has_separation:
        flat = fit.design.flat_directions(fit.solution)[0]
        vectors, lengths, _ = np.linalg.svd(
            np.hstack([flat, _free_directions(fit)]), False
        )
        separated = (terms.to_terms @ vectors[:, lengths > _IN_TERMS]).T
    is_redundant = np.count_nonzero(terms.null[:, is_coded], axis=1) == 0
    dropped = np.flatnonzero(terms.aliased)
    return Estimability(terms.to_terms, terms.null, dropped, is_redundant, separated)


def _free_directions(fit: Fit) -> Array:
    """Return the null space of X without its perfectly predicted rows, as columns.

    The Hessian can miss these directions: rows beside a cut in a continuous column keep
    enough curvature to hide them.
    """
    problem = fit.design.problem
    y = problem.rows.y.ravel()
    features = problem.rows.features
    features = features / np.maximum(np.abs(features).max(axis=0), 1.0)
    near = _AT_BOUND * min(1.0, 10.0 * min(problem.mean, 1.0 - problem.mean))
    others = features[:, (y * (1.0 - y) > 0) | (np.abs(y - fit.mean) > near)]
    values, vectors = np.linalg.eigh(others @ others.T / len(y))
    return vectors[:, values < 1e-12]


def full_bases(model: FittedModel, features: Array) -> Array:
    """Tell which aliased directions come from a full one-hot encoding or spline basis.

    Such columns are a partition of unity: they add up to the intercept or, without
    one, to another partition. scikit-learn's encoders give them by default.
    """
    rule = model.estimability
    weights = rule.aliased[:, model.terms.features]
    return np.array(
        [
            is_redundant
            and row.any()
            and all(
                _is_partition(features, side) for side in (row, -row) if side.max() > 0
            )
            for row, is_redundant in zip(weights, rule.is_redundant, strict=True)
        ],
        dtype=bool,
    )


def _is_partition(features: Array, weights: Array) -> bool:
    """Tell whether the columns of positive weight are a rescaled partition of unity."""
    members = np.flatnonzero(weights > 0)
    columns = features[:, members]
    heights = (columns - columns.min(axis=0)) * weights[members]
    if len(members) < 2 or np.ptp(heights.sum(axis=1)) > _ROUNDING * heights.max():
        return False
    if columns.min() >= 0 and np.abs(columns.sum(axis=1) - 1.0).max() < _ROUNDING:
        return True
    # Rescaled, a basis is still local: the support of its first column is disjoint
    # from some other column's, and so is that of its last.
    is_raised = heights > _ROUNDING * heights.max(axis=0)
    return not any(is_raised[is_raised[:, j]].any(axis=0).all() for j in (0, -1))


def diagnose_estimability(model: FittedModel, features: Array) -> Iterator[Warning]:
    """Warn of separated terms, and of aliased ones that are not of a full basis."""
    names, rule = model.terms.names, model.estimability
    if (is_unplanned := ~full_bases(model, features)).any():
        message = (
            f"X has aliased columns: {listed(names[rule.dropped[is_unplanned]])}. Each "
            "is constant or a linear combination of earlier columns, and gets "
            "coefficient 0 and NaN inference. "
        )
        if (tied := rule.aliased_terms() & ~model.aliased).any():
            message += (
                f"So have {listed(names[tied])}, whose values depend on which "
                "columns those are. "
            )
        if not rule.is_redundant.all():
            message += (
                "A cell may have no rows, or one category be nested in another. Means "
                "and contrasts that do not need what is missing keep their inference."
            )
        elif model.settings.formula:
            message += "Remove them from the formula."
        else:
            message += "Remove them; for PolynomialFeatures, set include_bias=False."
        yield AliasedColumnsWarning(message)
    if model.separated.any():
        yield SeparationWarning(
            f"Separation in {listed(names[model.separated])}: some rows with y at a "
            "bound are predicted perfectly, so these terms have no finite estimate, "
            "and their intervals and p-values are NaN. Remove the column, or "
            f"{model.settings.penalty_advice} to penalise them. An alpha of about 0.2 "
            "divided by the number of rows or trials hardly affects the other terms. "
            "The estimates and intervals of the separated terms then reflect the "
            "penalty, not the data."
        )
