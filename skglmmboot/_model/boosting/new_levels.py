"""Learn the logits of rows whose level of a factor is new.

Such a level's effect is unknown, but its rows' features may predict it. So the features
are fitted again, in folds of whole levels and with that effect integrated out.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from skglmmboot._model.boosting.folds import Folds
from skglmmboot._model.boosting.learners import least_squares
from skglmmboot._model.boosting.links import KnownLevels, linear_parts, over_new_levels
from skglmmboot._model.boosting.nonlinear_part import NewLevels
from skglmmboot._model.boosting.rounds import (
    FIRST_EVIDENCE,
    Boosted,
    Learner,
    boost,
    replay,
)
from skglmmboot._model.fitting.fit import Fit
from skglmmboot._model.fitting.logistic_normal import centre_for_mean
from skglmmboot._model.levels.factors import fitted_factors
from skglmmboot._model.levels.linear_predictor import random_parts
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._typing import Array

# A factor with a smaller share of the effects' variance is not worth its rounds, and
# one with fewer levels leaves too few to hold out. Round values.
_LEAST_SHARE = 0.05
_LEAST_LEVELS = 10
# The trees' share is cut by the fraction this / levels, and by 0.6 at most. A
# heuristic.
_FEW_LEVELS = 15
# A feature can name levels if under this share of its variance lies within them. With
# more, a split on it divides the levels as much as it tells them apart.
_MOST_WITHIN = 0.5


class Effects:
    """Per factor and training row: z'b at the modes, and its prior variance z'Σz."""

    def __init__(self, fit: Fit) -> None:
        factors = fitted_factors(fit)
        covariances = fit.design.estimates(fit.solution).random_covariances
        self.groupings = fit.groupings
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
            if unknown[j] >= _LEAST_SHARE * means.sum()
            and self.groupings[j].n_groups >= _LEAST_LEVELS
        ]


class Stages(NamedTuple):
    """What boosting for the known levels began with, and what it found."""

    linear: Fit  # the mixed model without trees
    start: Array  # its x'β + offset, as (rows, 1)
    known: Boosted
    final: Fit  # the mixed model with the trees in its offset


def can_tell_levels(features: Array, grouping: Grouping) -> bool:
    """Tell whether any column varies more between the levels than within them."""
    for column in features.T:
        is_present = ~np.isnan(column)
        x, codes = column[is_present], grouping.index[is_present]
        counts = np.bincount(codes)
        within = x - (np.bincount(codes, x) / np.maximum(counts, 1))[codes]
        dof = max(len(x) - np.count_nonzero(counts), 1)
        if len(x) and within @ within / dof < _MOST_WITHIN * x.var():
            return True
    return False


def learn_new_levels(
    stages: Stages,
    effects: Effects,
    factor: int,
    folds: Folds,
    trees: Learner,
    rng: np.random.Generator,
    may_memorise: bool,
) -> NewLevels | None:
    """Fit two models for a factor's new levels, and stack them; None if neither helps.

    The first is the mixed model, with a boosted linear correction to its coefficients.
    The second is an intercept and trees alone. Both integrate over the effects of this
    factor and those nested in it, and hold the others at their modes.

    The known levels' trees f saw other rows of every level. If they ``may_memorise``
    levels by their features, they are grown again in these folds of whole levels, and
    only the share of f that still helps is kept.

    The fitted variances describe the errors of the mixed model with f as it is. What
    the stack's held-out squared error exceeds that by, over the mean squared slope of
    the link, is its excess variance on the logit scale.
    """
    fit, known = stages.final, stages.known
    inside = effects.inside(factor)
    rows = fit.design.problem.rows
    variance = np.sum([effects.variances[j] for j in inside], axis=0)
    held = -known.logits + (0.0 if rows.offset is None else rows.offset.ravel())
    held += sum(at_modes for j, at_modes in enumerate(effects.known) if j not in inside)
    link = partial(over_new_levels, variance)

    start = linear_parts(fit, folds) + (held + known.logits)[:, None]
    as_fitted, slopes = map(folds.held_out, link(start))
    memorised = 0.0
    if may_memorise := may_memorise and bool(known.rounds):
        in_folds = KnownLevels(stages.linear, folds)
        honest = replay(known.rounds, folds, in_folds, stages.start, trees, rng)
        start += (honest - known.logits)[:, None]
        plain = linear_parts(stages.linear, folds) + held[:, None]
        kept, error = folds.step(*(folds.held_out(link(v)[0]) for v in (plain, start)))
        memorised = float(np.clip(1.0 - kept - error, 0.0, 1.0))
        start += memorised * (plain - start)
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
    if not (share or linear.rounds or may_memorise):
        return None
    stacked = linear.mean + share * (alone.mean - linear.mean)
    excess = (folds.loss(stacked) - folds.loss(as_fitted)) / (folds.weights @ slopes**2)
    return NewLevels(
        factor=factor,
        shift=fit.design.terms.to_terms @ shift,
        share=share,
        intercept=float(intercepts.mean()),
        rounds=alone.rounds if share else [],
        inside=inside,
        memorised=memorised,
        excess=float(excess),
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
