"""Boosting in rounds, in every fold at once. Held-out rows set each round's step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skglmmboot._model.boosting.folds import Folds, Targets
from skglmmboot._typing import Array

_MOST_ROUNDS, _LONGEST_STEP = 20, 2.0
# In standard errors, the step that the first round needs, and a later one.
FIRST_EVIDENCE, _LATER_EVIDENCE = 1.5, 1.0
# A round that removes a smaller share of the squared error is the last.
_LEAST_GAIN = 1e-3

# A step, and each fold's regressor.
Round = tuple[float, list[Any]]
# Fits a regressor for each fold, and gives their predictions as (rows, folds).
Learner = Callable[[list[Targets]], tuple[list[Any], Array]]
# Maps fixed logits, as (rows, folds), to the means and to their derivatives.
Link = Callable[[Array], tuple[Array, Array]]


class Boosted(NamedTuple):
    rounds: list[Round]
    logits: Array  # each row's sum of the rounds, in the fold that never saw it
    mean: Array  # and its mean there


def boost(
    folds: Folds, link: Link, start: Array, learner: Learner, rng: np.random.Generator
) -> Boosted:
    """Add rounds to the logits ``start`` while they help the held-out rows."""
    total, rounds = np.zeros((len(start), folds.n_folds)), list[Round]()
    mean, slope = link(start + total)
    best_mean, gain = folds.held_out(mean), 1.0
    while len(rounds) < _MOST_ROUNDS and gain >= _LEAST_GAIN:
        regressors, change = learner(folds.targets(mean, slope, rng))
        trial = folds.held_out(link(start + total + change)[0])
        step, error = folds.step(best_mean, trial)
        if not step > error * (_LATER_EVIDENCE if rounds else FIRST_EVIDENCE):
            break
        # A doubtful step is shortened.
        step = min(step - 0.5 * error**2 / step, _LONGEST_STEP)
        mean, slope = link(start + total + step * change)
        if folds.loss(folds.held_out(mean)) > folds.loss(trial):
            # The step was chosen on a straight line, which the link may bend.
            step, (mean, slope) = 1.0, link(start + total + change)
        if not (loss := folds.loss(folds.held_out(mean))) < folds.loss(best_mean):
            break
        best_mean, gain = folds.held_out(mean), 1.0 - loss / folds.loss(best_mean)
        rounds.append((step, regressors))
        total += step * change
    return Boosted(rounds, folds.held_out(total), best_mean)


def predict_rounds(rounds: list[Round], X: Array) -> Array:
    """Return the folds' mean."""
    total = np.zeros(len(X))
    for step, regressors in rounds:
        for regressor in regressors:
            total += step / len(regressors) * np.ravel(regressor.predict(X))
    return total
