"""Quantiles of an outcome whose mean has a normal logit."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, ndtri

from skglmmboot._model.prediction.distribution.families import OutcomeFamily
from skglmmboot._typing import Array

# By whether the family's ``cdf`` is a plain step.
_RULES = {True: hermegauss(12), False: hermegauss(32)}
# The nodes cover a transition of this many times the estimated width.
_MARGIN = 1.4
# In normal scores of the probability; the last step is still taken.
_TOLERANCE = 2e-3
_SECANT_ROUNDS, _MOST_ROUNDS = 8, 200


def mixed_cdf(
    family: OutcomeFamily, position: Array, centre: Array, sd: Array
) -> Array:
    """Average the family's ``cdf`` over the logit.

    A normal's step in its place has a closed form, and what is left lies near the step.
    So a few nodes there serve, however sharp it is beside the logit's own spread.
    """
    if not sd.any():
        return family.cdf(position, centre)
    step, width = family.transition(position)
    nodes, weights = _RULES[family.is_plain]
    wide = (_MARGIN * width) ** 2
    shrinkage = np.sqrt(wide / (wide + sd * sd))
    scores = sd * (step - centre) / (wide + sd * sd) + shrinkage * nodes
    logits = centre + sd * scores
    rest = family.cdf(position, logits) - ndtr((step - logits) / width)
    weights = weights / weights.sum() * shrinkage * np.exp(0.5 * (nodes**2 - scores**2))
    closed = ndtr((step - centre) / np.sqrt(width**2 + sd * sd))
    return closed + (weights * rest).sum(axis=1, keepdims=True)


def outcome_quantiles(
    family: OutcomeFamily, centre: Array, sd: Array, levels: Array
) -> Array:
    """Take (rows, 1) arrays. Each row's search is its own, whatever the other rows."""
    low, high = family.ends()
    at_low, at_high = np.zeros(low.shape), np.ones(low.shape)
    if not family.is_discrete:
        at_low, at_high = (mixed_cdf(family, end, centre, sd) for end in (low, high))
    order = np.argsort(levels)
    found = np.empty((len(centre), len(levels)))
    for j in order:
        position = np.where(at_low >= levels[j], low, high)
        is_open = (at_low < levels[j]) & (levels[j] <= at_high)
        rows = np.flatnonzero(is_open)
        position[rows] = _search(family.take(rows), centre[rows], sd[rows], levels[j])
        found[:, j] = family.outcome(position)[:, 0]
    found[:, order] = np.maximum.accumulate(found[:, order], axis=1)
    return found


def _search(family: OutcomeFamily, centre: Array, sd: Array, level: float) -> Array:
    """Find the lowest position whose ``cdf`` reaches the level, by guarded secants."""
    low, high = family.ends()
    found, rows = high.copy(), np.arange(len(centre))
    typical = family.between(centre, low, high)
    spread = np.minimum(np.hypot(sd, family.transition(typical)[1]), 3.0 + sd)
    proposed, last, last_gap = centre + ndtri(level) * spread, None, None
    for count in range(_MOST_ROUNDS):
        position = family.between(proposed, low, high)
        is_open = ((low < position) & (position < high))[:, 0]
        found[rows] = high
        if last_gap is not None:
            # Counts end only when no position is left between the ends.
            is_near = (np.abs(last_gap) < _TOLERANCE) & (position == proposed)
            found[rows] = np.where(is_near, position, high)
            is_open &= ~is_near[:, 0] & (high - low > 1e-9)[:, 0]
        if not is_open.any():
            break
        rows, family = rows[is_open], family.take(is_open)
        position, low, high, centre, sd, spread = (
            a[is_open] for a in (position, low, high, centre, sd, spread)
        )
        chance = mixed_cdf(family, position, centre, sd)
        low, high = (
            np.where(chance < level, position, low),
            np.where(chance < level, high, position),
        )
        here, gap = (
            family.to_logits(position),
            ndtri(np.clip(chance, 1e-12, 1.0 - 1e-12)) - ndtri(level),
        )
        if last is not None and last_gap is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                secant = (here - last[is_open]) / (gap - last_gap[is_open])
            spread = np.where(np.isfinite(secant) & (secant > 0), secant, 2.0 * spread)
        proposed, last, last_gap = here - gap * spread, here, gap
        if count >= _SECANT_ROUNDS and count % 2:
            proposed = family.to_logits(0.5 * (low + high))
            last_gap = np.where(np.abs(gap) < _TOLERANCE, _TOLERANCE, gap)
    return found
