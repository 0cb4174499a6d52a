"""The joint posterior of the known levels' effects, given the parameters.

It is the Gaussian variational approximation (Opper and Archambeau 2009): the normal
q(b) = N(m, V) with

    Σ⁻¹ m = E_q[score],    V⁻¹ = Σ⁻¹ + E_q[information].

The Laplace approximation takes both at the mode instead. The likelihood of a rare
outcome is skewed, so that would overstate the expected outcome.

Nested factors form a tree, which Gaussian belief propagation solves exactly: messages
go from the finest levels up to their parents, and means come back down. Each of two
crossed factors holds the other's effects fixed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from skglmmboot._model.fitting.logistic_normal import logistic_normal
from skglmmboot._model.levels.factors import FittedFactor
from skglmmboot._model.levels.likelihood import FittedRows, LevelLikelihood
from skglmmboot._solver.algebra.operators import symmetric_root
from skglmmboot._typing import Array

# The fixed-point iteration stops when no logit's mean or variance moves by this much.
_TOLERANCE = 1e-4
# A backstop, after which the last iterate is used. Both are round values.
_MOST_ROUNDS = 60


class _Message(NamedTuple):
    """The log-likelihood ``score'δ - δ'information δ / 2`` of each level's shift δ."""

    information: Array  # (levels, coordinates, coordinates)
    score: Array  # (levels, coordinates, 1)
    row_information: Array  # the part that is due to the rows' noise, and not to priors


class _Conditional(NamedTuple):
    """One factor's levels given their parents, in the likelihood's coordinates."""

    message: _Message
    shifts: Array  # of the posterior mean from the mode
    total_shifts: Array  # those, plus all the ancestors'
    roots: Array  # R, with V = R R'
    passed: Array  # I - information V: the share of a parent's error that is not offset


@dataclass(frozen=True)
class LevelPosterior:
    """One factor's levels, each given its parents.

    With its parents at their posterior means, a level's expected log-likelihood times
    the dispersion is ``score'b - b'information b / 2``, for standardized effects b.
    """

    means: Array  # (levels, width), on the user's scale
    information: Array
    score: Array
    row_information: Array  # the part of the information that is due to the rows' noise
    # (levels, width, coordinates): the score falls by this times the parents' error.
    coupling: Array
    to_coordinates: Array  # (coordinates, width), from the user's scale
    roots: Array  # this and the next are a ``_Conditional``'s
    passed: Array


@dataclass(frozen=True)
class Posterior:
    likelihood: LevelLikelihood
    factors: list[LevelPosterior]

    def loadings(self, levels: list[Array]) -> tuple[list[Array], list[Array]]:
        """Write each row's posterior variance as a sum over its factors' levels.

        A level with information Λ and prior covariance Σ has, given its parents, the
        posterior covariance V = (Σ⁻¹ + Λ)⁻¹ = R R'. Its own effect offsets part of an
        error in a parent's, and passes on the share P = (I + Λ Σ)⁻¹. Let S be the
        product of the P of the row's levels that are nested in this one. For a row with
        coordinates x (a 1, then its slopes' features), and with Λ held,

            variance = Σ_factors |x'L|²,    L = S'R,
            its change with a factor's Σ = x'Q dΣ Q'x,    Q = S'P'.

        Return L and Q per factor and row, with Q converted to take Σ on the user's
        scale. Both are 0 for an unknown level.
        """
        size = 1 + len(self.likelihood.slopes)
        whole = np.broadcast_to(np.eye(size), (len(levels[0]), size, size))
        reaching = [whole] * len(levels)  # what reaches the row of a level's error
        for factor in self.likelihood.finest_first:
            if child := self.likelihood.children[factor]:
                finer, parents = child
                codes = levels[finer]
                is_inside = (codes >= 0) & (parents[codes] == levels[factor])
                passed = self.factors[finer].passed[codes] @ reaching[finer]
                reaching[factor] = np.where(is_inside[:, None, None], passed, whole)
        on_errors, on_prior = [], []
        for share, given, codes in zip(reaching, self.factors, levels, strict=True):
            share = share.swapaxes(1, 2) * (codes >= 0)[:, None, None]
            on_errors.append(share @ given.roots[codes])
            unlearnt = given.passed[codes].swapaxes(1, 2) @ given.to_coordinates
            on_prior.append(share @ unlearnt)
        return on_errors, on_prior


def find_posterior(
    likelihood: LevelLikelihood,
    factors: list[FittedFactor],
    covariances: list[Array],
    dispersion: float,
) -> Posterior:
    """Iterate the variational equations to their fixed point."""
    to_coordinates = [
        likelihood.to_columns(f.has_intercept, f.slopes).T for f in factors
    ]
    prior_roots = [
        to @ factor.root(covariance)
        for to, factor, covariance in zip(
            to_coordinates, factors, covariances, strict=True
        )
    ]
    rows = {
        j: likelihood.pseudo_rows(j) for j, sums in enumerate(likelihood.sums) if sums
    }
    # Of each pseudo-row's logit: the shift of its mean, and its variance.
    moments = {j: np.zeros((2, len(part.mean))) for j, part in rows.items()}
    steps = dict.fromkeys(rows, np.zeros(1))
    rates = dict.fromkeys(rows, np.ones(1))
    for _ in range(_MOST_ROUNDS):
        messages = {j: _expected(rows[j], j, moments[j], dispersion) for j in rows}
        conditionals, total_covariances = _propagate(likelihood, prior_roots, messages)
        largest = 0.0
        for j, part in rows.items():
            x, codes = part.x, part.levels[j]
            shift = np.einsum("nk,nk->n", x, conditionals[j].total_shifts[codes])
            variance = np.einsum("nk,nkl,nl->n", x, total_covariances[j][codes], x)
            step = np.array([shift, variance]) - moments[j]
            largest = max(largest, np.abs(step / (1.0 + moments[j][1])).max())
            # Under a large variance the steps swing to and fro, and must be damped.
            change = np.where(step * steps[j] < 0, 0.5, 1.2)
            rates[j] = np.minimum(rates[j] * change, 1.0)
            steps[j] = step
            reach = 1.0 + 0.5 * np.abs(moments[j])
            moments[j] += np.clip(step, -reach, reach) * rates[j]
        if largest < _TOLERANCE:
            break
    return Posterior(
        likelihood,
        [
            _level_posterior(factor, conditionals[j], to_coordinates[j], dispersion)
            for j, factor in enumerate(factors)
        ],
    )


def laplace_posterior(
    factors: list[FittedFactor], covariances: list[Array], dispersion: float
) -> Posterior:
    """Return each level's normal about its mode, with all other effects held.

    That is all that a pickle of format 1 or 2 can give.
    """
    slopes = sorted({j for factor in factors for j in factor.slopes})
    origin, unit = np.zeros(len(slopes)), np.ones(len(slopes))
    likelihood = LevelLikelihood(slopes, origin, unit, [None] * len(factors), [])
    levels = []
    for factor, covariance in zip(factors, covariances, strict=True):
        to_coordinates = likelihood.to_columns(factor.has_intercept, factor.slopes).T
        roots = symmetric_root(factor.conditional_covariance(covariance, dispersion))
        size = len(to_coordinates)
        levels.append(
            LevelPosterior(
                means=factor.effects,
                information=factor.information,
                score=factor.score,
                row_information=factor.information,
                coupling=np.zeros((*factor.score.shape, size)),
                to_coordinates=to_coordinates,
                roots=to_coordinates @ factor.to_effects @ roots,
                passed=np.zeros((len(roots), size, size)),
            )
        )
    return Posterior(likelihood, levels)


def _level_posterior(
    factor: FittedFactor, levels: _Conditional, to_coordinates: Array, dispersion: float
) -> LevelPosterior:
    """Restate a factor's messages, which are about the modes, in its own effects."""
    shifts = levels.shifts @ np.linalg.pinv(to_coordinates, rcond=0.0).T
    means = factor.effects + shifts
    basis = to_coordinates @ factor.to_effects
    information, score, row_information = (dispersion * m for m in levels.message)
    coupling = basis.T @ information
    # At the posterior mean the expected score has moved by this from the mode's.
    change = basis.T @ (score - information @ levels.total_shifts[:, :, None])
    linear = change + coupling @ basis @ factor.standardized_effects(means)[:, :, None]
    return LevelPosterior(
        means=means,
        information=coupling @ basis,
        score=factor.score_at_modes + linear[:, :, 0],
        row_information=basis.T @ row_information @ basis,
        coupling=coupling,
        to_coordinates=to_coordinates,
        roots=levels.roots,
        passed=levels.passed,
    )


def _expected(
    rows: FittedRows, factor: int, moments: Array, dispersion: float
) -> _Message:
    """Return each finest level's expected log-likelihood, as a quadratic in its shift.

    The score leaves out that at the mode, which the prior's cancels.
    """
    shift, variance = moments
    mean, slope = logistic_normal(logit(rows.mean) + shift, variance, 1, 1e-7)
    weights = rows.weights / dispersion
    n_levels = rows.levels[factor][-1] + 1
    x = rows.x.reshape(n_levels, -1, rows.x.shape[1])
    curvature = (weights * np.maximum(slope, 0.0)).reshape(n_levels, -1, 1)
    residual = (weights * (rows.mean - mean + slope * shift)).reshape(n_levels, -1, 1)
    information = (x * curvature).swapaxes(1, 2) @ x
    return _Message(information, (x * residual).sum(axis=1)[:, :, None], information)


def _propagate(
    likelihood: LevelLikelihood, prior_roots: list[Array], messages: dict[int, _Message]
) -> tuple[dict[int, _Conditional], dict[int, Array]]:
    """Run belief propagation from the finest factors' messages.

    With a level's information Λ and score s, V = (Σ⁻¹ + Λ)⁻¹ and P = I - Λ V. Its
    parent receives the sums of P Λ and P s, and its shift is V (s - Λ δ), where δ is
    its ancestors' shift. Also return the covariance of a level plus its ancestors.
    """
    order = likelihood.finest_first
    messages = dict(messages)
    roots, passed = dict[int, Array](), dict[int, Array]()
    for factor in order:
        if nested := likelihood.children[factor]:
            finer, parents = nested
            child, share = messages[finer], passed[finer]
            # Of crossed factors that hold the same levels, the first takes the score.
            is_first = likelihood.parents_of(finer)[0][0] == factor
            messages[factor] = _Message(
                _by_parent(share @ child.information, parents),
                _by_parent(share @ child.score, parents) * is_first,
                _by_parent(
                    share @ child.row_information @ share.swapaxes(1, 2), parents
                ),
            )
        information, prior = messages[factor].information, prior_roots[factor]
        roots[factor] = prior @ _inverse_root(prior.T @ information @ prior)
        covariance = roots[factor] @ roots[factor].swapaxes(1, 2)
        passed[factor] = np.eye(len(prior)) - information @ covariance

    conditionals, totals = dict[int, _Conditional](), dict[int, Array]()
    for factor in reversed(order):
        message, root, share = messages[factor], roots[factor], passed[factor]
        inherited = np.zeros(message.score.shape)
        inherited_covariance = np.zeros(message.information.shape)
        for coarser, parents in likelihood.parents_of(factor):
            inherited += conditionals[coarser].total_shifts[parents, :, None]
            inherited_covariance += totals[coarser][parents]
        covariance = root @ root.swapaxes(1, 2)
        shift = covariance @ (message.score - message.information @ inherited)
        conditionals[factor] = _Conditional(
            message, shift[:, :, 0], (shift + inherited)[:, :, 0], root, share
        )
        totals[factor] = (
            covariance + share.swapaxes(1, 2) @ inherited_covariance @ share
        )
    return conditionals, totals


def _by_parent(values: Array, parents: Array) -> Array:
    sums = [
        np.bincount(parents, column) for column in values.reshape(len(values), -1).T
    ]
    return np.array(sums).T.reshape(-1, *values.shape[1:])


def _inverse_root(information: Array) -> Array:
    """Return R with ``R R' = (I + information)^-1``."""
    if information.shape[1] == 1:
        return (1.0 + np.maximum(information, 0.0)) ** -0.5
    values, vectors = np.linalg.eigh(information)
    scaled = vectors / np.sqrt(1.0 + np.maximum(values, 0.0))[:, None]
    return scaled @ vectors.swapaxes(1, 2)
