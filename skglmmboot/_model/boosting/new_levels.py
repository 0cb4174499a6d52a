"""Learn the logits of rows whose level of a factor is new.

Such a level's effect is unknown, but its rows' features may predict it. So the features
are fitted again, in folds of whole levels and with that effect integrated out.
"""

from functools import partial

import numpy as np

from skglmmboot._model.boosting.folds import Folds
from skglmmboot._model.boosting.learners import least_squares
from skglmmboot._model.boosting.links import linear_parts, over_new_levels
from skglmmboot._model.boosting.nonlinear_part import NewLevels
from skglmmboot._model.boosting.rounds import FIRST_EVIDENCE, Learner, boost
from skglmmboot._model.fitting.fit import Fit
from skglmmboot._model.fitting.logistic_normal import centre_for_mean
from skglmmboot._model.levels.factors import fitted_factors
from skglmmboot._model.levels.linear_predictor import random_parts
from skglmmboot._typing import Array

# A factor with a smaller share of the effects' variance is not worth its rounds, and
# one with fewer levels leaves too few to hold out. Round values.
_LEAST_SHARE = 0.05
_LEAST_LEVELS = 10
# The trees' share is cut by the fraction this / levels, and by 0.6 at most. A
# heuristic.
_FEW_LEVELS = 15


class Effects:
    """Per factor and training row: z'b at the modes, and its prior variance z'Σz."""

    def __init__(self, fit: Fit) -> None:
        factors = fitted_factors(fit)
        covariances = fit.design.estimates(fit.solution).random_covariances
        self.groupings = [f.grouping for f in fit.dataset.factors[: len(factors)]]
        levels = [grouping.index for grouping in self.groupings]
        parts = random_parts(factors, [c[0] for c in covariances], fit.features, levels)
        self.known = [part.at_modes for part in parts]
        self.variances = [part.prior_variance for part in parts]

    def inside(self, factor: int) -> list[int]:
        """List the factors whose levels are new whenever this one's is."""
        grouping = self.groupings[factor]
        return [
            j for j, other in enumerate(self.groupings) if other.parent_in(grouping)
        ]

    def worth_learning(self) -> list[int]:
        """List the factors worth fitting, by a new level's variance, most first."""
        means = np.array([variance.mean() for variance in self.variances])
        unknown = {j: means[self.inside(j)].sum() for j in range(len(means))}
        order = sorted(unknown, key=lambda j: (-unknown[j], self.groupings[j].n_groups))
        return [
            j
            for j in order
            if unknown[j] > _LEAST_SHARE * means.sum()
            and self.groupings[j].n_groups >= _LEAST_LEVELS
        ]


def learn_new_levels(
    fit: Fit,
    effects: Effects,
    factor: int,
    folds: Folds,
    boosted: Array,
    trees: Learner,
    rng: np.random.Generator,
) -> NewLevels | None:
    """Fit two models for a factor's new levels, and stack them; None if neither helps.

    The first is the mixed model, with a boosted linear correction to its coefficients.
    The second is an intercept and trees alone. Both integrate over the effects of this
    factor and those nested in it, and hold the others at their modes. ``boosted``,
    (rows,), is the part of the fit's offset that came from the trees.
    """
    inside = effects.inside(factor)
    rows = fit.design.problem.rows
    variance = np.sum([effects.variances[j] for j in inside], axis=0)
    held = -boosted + (0.0 if rows.offset is None else rows.offset.ravel())
    held += sum(at_modes for j, at_modes in enumerate(effects.known) if j not in inside)
    link = partial(over_new_levels, variance)

    start = linear_parts(fit, folds) + (held + boosted)[:, None]
    linear = boost(folds, link, start, partial(least_squares, rows.features), rng)
    shift = np.zeros(len(rows.features))
    for step, by_fold in linear.rounds:
        shift += step * np.mean(by_fold, axis=0)

    weights = folds.weights[:, None] * (folds.of_row[:, None] != range(folds.n_folds))
    means = folds.y @ weights / weights.sum(axis=0)
    spread = np.full(len(means), variance.mean() + held.var())
    intercepts = centre_for_mean(means, spread) - held.mean()
    alone = boost(folds, link, intercepts + held[:, None], trees, rng)
    share = _share_of_trees(folds, linear.mean, alone.mean) if alone.rounds else 0.0
    if not (share or linear.rounds):
        return None
    return NewLevels(
        factor=factor,
        shift=fit.design.terms.to_terms @ shift,
        share=share,
        intercept=float(intercepts.mean()),
        rounds=alone.rounds if share else [],
    )


def _share_of_trees(folds: Folds, linear: Array, trees: Array) -> float:
    """Return the trees' stacking weight, from the two models' held-out means.

    It is the least-squares weight, if that is significant, with two heuristic
    adjustments.
    """
    share, error = folds.step(linear, trees)
    if not share > FIRST_EVIDENCE * error:
        return 0.0
    # Add a standard error: the folds' average predicts better than any one fold does.
    # Discount for few levels, which seldom reveal that trees extrapolate badly.
    discount = min(_FEW_LEVELS / (folds.units.max() + 1), 0.6)
    return min(share + error, 1.0) * (1.0 - discount)
