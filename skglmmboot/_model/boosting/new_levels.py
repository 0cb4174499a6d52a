"""A new level has no effect of its own yet, but its rows' features may tell of it.

So they are judged anew, in folds of whole levels and without that factor.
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

# A factor with a smaller share of the effects' variance is not worth its rounds.
_LEAST_SHARE, _LEAST_LEVELS = 0.05, 10
_FEW_LEVELS = 15


class Effects:
    """What each factor adds to the training rows' logits, known and unknown."""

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
        own = self.groupings[factor]
        return [j for j, other in enumerate(self.groupings) if other.parent_in(own)]

    def worth_learning(self) -> list[int]:
        """List factors by how much is unknown with their level, most first."""
        means = np.array([variance.mean() for variance in self.variances])
        unknown = {j: means[self.inside(j)].sum() for j in range(len(means))}
        return [
            j
            for j in sorted(
                unknown, key=lambda j: (-unknown[j], self.groupings[j].n_groups)
            )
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
    """``boosted`` is the part of the fit's offset that is not the user's."""
    inside, rows = effects.inside(factor), fit.design.problem.rows
    variance = np.sum([effects.variances[j] for j in inside], axis=0)
    held = -boosted + (0.0 if rows.offset is None else rows.offset.ravel())
    held += sum(own for j, own in enumerate(effects.known) if j not in inside)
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
    share, error = folds.step(linear, trees)
    if not share > FIRST_EVIDENCE * error:
        return 0.0
    # The folds' mean errs less than any one fold, so trees deserve more than they show.
    # But few levels seldom show where trees fail: beyond the range of those levels.
    doubt = min(_FEW_LEVELS / (folds.units.max() + 1), 0.6)
    return min(share + error, 1.0) * (1.0 - doubt)
