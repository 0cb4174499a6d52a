"""Boosting in rounds, in every fold at once. Held-out rows set each round's step."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from skglmmboot._model.boosting.folds import Folds, Targets
from skglmmboot._process import single_threaded_openmp
from skglmmboot._typing import Array

# Round values that bound the time, and the multiple of a round's fit that is added.
_MOST_ROUNDS = 20
_LONGEST_STEP = 2.0
# In standard errors, the step that the first round needs, and a later one. Judgements:
# lower values fit more noise, and higher ones miss weak nonlinearity.
FIRST_EVIDENCE = 1.5
_LATER_EVIDENCE = 1.0
# A round that removes a smaller share of the squared error is the last. A round value.
_LEAST_GAIN = 1e-3
# A tree predicts this many rows in microseconds. Starting OpenMP's threads for each
# tree takes longer, and on a busy machine hundreds of times as long.
_FEW_ROWS = 256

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
    """Run Newton boosting from the logits ``start``, of shape (rows, folds).

    Each round fits ``learner`` to every fold's working residuals. The held-out rows
    give one step t for all folds, with standard error e. The rounds end if t is not
    significant, or the held-out squared error does not fall. Otherwise the step taken
    is t - e² / 2t, a heuristic shrinkage.
    """
    total = np.zeros((len(start), folds.n_folds))
    rounds = list[Round]()
    mean, slope = link(start + total)
    best_mean = folds.held_out(mean)
    gain = 1.0
    while len(rounds) < _MOST_ROUNDS and gain >= _LEAST_GAIN:
        regressors, change = learner(folds.targets(mean, slope, rng))
        trial = folds.held_out(link(start + total + change)[0])
        step, error = folds.step(best_mean, trial)
        if not step > error * (_LATER_EVIDENCE if rounds else FIRST_EVIDENCE):
            break
        step = min(step - 0.5 * error**2 / step, _LONGEST_STEP)
        mean, slope = link(start + total + step * change)
        if folds.loss(folds.held_out(mean)) > folds.loss(trial):
            # The step was chosen on a straight line, which the link may bend.
            step = 1.0
            mean, slope = link(start + total + change)
        loss = folds.loss(folds.held_out(mean))
        if not loss < folds.loss(best_mean):
            break
        gain = 1.0 - loss / folds.loss(best_mean)
        best_mean = folds.held_out(mean)
        rounds.append((step, regressors))
        total += step * change
    return Boosted(rounds, folds.held_out(total), best_mean)


def replay(
    rounds: list[Round],
    folds: Folds,
    link: Link,
    start: Array,
    learner: Learner,
    rng: np.random.Generator,
) -> Array:
    """Take the same steps in other folds, and return each row's held-out sum."""
    total = np.zeros((len(start), folds.n_folds))
    for step, _ in rounds:
        total += step * learner(folds.targets(*link(start + total), rng))[1]
    return folds.held_out(total)


def predict_rounds(rounds: list[Round], X: Any) -> Array:
    """Sum the rounds' predictions, each averaged over its folds and times its step."""
    total = np.zeros(len(X))
    with single_threaded_openmp() if len(X) <= _FEW_ROWS else nullcontext():
        for step, regressors in rounds:
            for regressor in regressors:
                total += step / len(regressors) * np.ravel(regressor.predict(X))
    return total
