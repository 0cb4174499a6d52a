"""Quantiles of an outcome whose mean has a normal logit."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, ndtri

from skglmmboot._model.prediction.distribution.families import OutcomeFamily
from skglmmboot._typing import Array

# Gauss-Hermite rules, by ``is_plain``. The ``cdf`` of a binomial or a beta is nearer to
# a normal's, and so needs fewer nodes.
_RULES = {True: hermegauss(12), False: hermegauss(32)}
# Shares need fewer nodes where the logit's SD is small beside the scale on which their
# ``cdf`` bends. Up to each ratio of the two, that rule errs by under about 1e-6.
_SMALL_RULES = {0.25: hermegauss(4), 0.5: hermegauss(7), 0.8: hermegauss(12)}
# The nodes cover a transition of this many times the estimated width. A judgement: less
# would miss its tails, and more would resolve its middle less well.
_MARGIN = 1.4
# In normal scores, so under 0.001 in probability; the last step is still taken.
_TOLERANCE = 2e-3
# After so many rounds every other one bisects, so that the bracket is sure to shrink.
_SECANT_ROUNDS = 8
# A backstop: the bisections reach the narrowest bracket in under half as many.
_MOST_ROUNDS = 200


def mixed_cdf(
    family: OutcomeFamily, position: Array, centre: Array, sd: Array
) -> Array:
    """Return E[F(position | η)] for η ~ N(centre, sd²), with F the family's ``cdf``.

    In η, F is close to Φ((a - η) / b), which serves as a control variate:

        E[F] = Φ((a - centre) / √(b² + sd²)) + E[F - Φ((a - η) / b)].

    The remainder vanishes away from a. Adaptive Gauss-Hermite quadrature takes it, with
    nodes from the product of η's density and N(a, (1.4 b)²). So a few serve, however
    small b is beside sd. Arrays are (rows, 1).
    """
    if not sd.any():
        return family.cdf(position, centre)
    step, width = family.transition(position)
    rules = [*_SMALL_RULES.values(), _RULES[family.is_plain]]
    ratios = (sd / np.minimum(width, family.smooth_over + 1e-300))[:, 0]
    choices = np.searchsorted(list(_SMALL_RULES), ratios)
    chances = np.empty(centre.shape)
    for choice in np.unique(choices):
        rows = choices == choice
        arrays = (values[rows] for values in (position, centre, sd, step, width))
        chances[rows] = _by_rule(family.take(rows), *rules[choice], *arrays)
    return chances


def _by_rule(
    family: OutcomeFamily,
    nodes: Array,
    weights: Array,
    position: Array,
    centre: Array,
    sd: Array,
    step: Array,
    width: Array,
) -> Array:
    """Compute ``mixed_cdf`` with one Gauss-Hermite rule; a is ``step``, b ``width``."""
    node_variance = (_MARGIN * width) ** 2
    shrinkage = np.sqrt(node_variance / (node_variance + sd * sd))
    scores = sd * (step - centre) / (node_variance + sd * sd) + shrinkage * nodes
    logits = centre + sd * scores
    remainder = family.cdf(position, logits) - ndtr((step - logits) / width)
    weights = weights / weights.sum() * shrinkage * np.exp(0.5 * (nodes**2 - scores**2))
    closed_form = ndtr((step - centre) / np.sqrt(width**2 + sd * sd))
    return closed_form + (weights * remainder).sum(axis=1, keepdims=True)


def outcome_quantiles(
    family: OutcomeFamily, centre: Array, sd: Array, levels: Array
) -> Array:
    """Invert ``mixed_cdf`` at the probabilities ``levels``, giving (rows, levels).

    ``centre`` and ``sd`` are (rows, 1). No row's result depends on the other rows.
    """
    low, high = family.ends()
    at_low, at_high = np.zeros(low.shape), np.ones(low.shape)
    if not family.is_discrete:
        at_low, at_high = (mixed_cdf(family, end, centre, sd) for end in (low, high))
    order = np.argsort(levels)
    quantiles = np.empty((len(centre), len(levels)))
    for j in order:
        position = np.where(at_low >= levels[j], low, high)
        is_open = (at_low < levels[j]) & (levels[j] <= at_high)
        rows = np.flatnonzero(is_open)
        position[rows] = _search(family.take(rows), centre[rows], sd[rows], levels[j])
        quantiles[:, j] = family.outcome(position)[:, 0]
    quantiles[:, order] = np.maximum.accumulate(quantiles[:, order], axis=1)
    return quantiles


def _search(family: OutcomeFamily, centre: Array, sd: Array, level: float) -> Array:
    """Find the lowest position whose ``mixed_cdf`` reaches the level.

    It is the secant method, safeguarded by bisection. It solves Φ⁻¹(cdf) = Φ⁻¹(level)
    in the position's logit, where that is nearly a line, of slope 1 / ``spread``.
    """
    low, high = family.ends()
    solutions = high.copy()
    rows = np.arange(len(centre))
    typical = family.between(centre, low, high)
    spread = np.minimum(np.hypot(sd, family.transition(typical)[1]), 3.0 + sd)
    proposed = centre + ndtri(level) * spread
    last, last_gap = None, None
    for count in range(_MOST_ROUNDS):
        position = family.between(proposed, low, high)
        is_open = ((low < position) & (position < high))[:, 0]
        solutions[rows] = high
        if last_gap is not None:
            # Counts end only when no position is left between the ends.
            is_near = (np.abs(last_gap) < _TOLERANCE) & (position == proposed)
            solutions[rows] = np.where(is_near, position, high)
            is_open &= ~is_near[:, 0] & (high - low > 1e-9)[:, 0]
        if not is_open.any():
            break
        rows, family = rows[is_open], family.take(is_open)
        position, low, high, centre, sd, spread = (
            a[is_open] for a in (position, low, high, centre, sd, spread)
        )
        chance = mixed_cdf(family, position, centre, sd)
        low = np.where(chance < level, position, low)
        high = np.where(chance < level, high, position)
        here = family.to_logits(position)
        gap = ndtri(np.clip(chance, 1e-12, 1.0 - 1e-12)) - ndtri(level)
        if last is not None and last_gap is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                secant = (here - last[is_open]) / (gap - last_gap[is_open])
            spread = np.where(np.isfinite(secant) & (secant > 0), secant, 2.0 * spread)
        proposed = here - gap * spread
        last, last_gap = here, gap
        if count >= _SECANT_ROUNDS and count % 2:
            proposed = family.to_logits(0.5 * (low + high))
            last_gap = np.where(np.abs(gap) < _TOLERANCE, _TOLERANCE, gap)
    return solutions
