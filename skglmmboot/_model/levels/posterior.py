"""The known levels' posterior, given the parameters: a normal with the right mean.

The likelihood of a rare outcome is skewed, so a normal about the mode overstates the
expected outcome. This one makes the *expected* score balance the prior's pull, as the
true posterior does. Nested levels are eliminated from the finest up, which keeps the
errors that offset each other in a row's logit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from skglmmboot._model.integral import logistic_normal
from skglmmboot._model.levels.evidence import Evidence, FittedRows
from skglmmboot._typing import Array

_MOST_ROUNDS, _TOLERANCE = 60, 1e-4


class _Levels(NamedTuple):
    """One factor's levels, in the evidence's coordinates."""

    shifts: Array  # of the mean from the mode
    roots: Array  # of the covariance, given the coarser levels' effects
    passed: Array  # the share of those effects' errors that this level does not offset


@dataclass(frozen=True)
class Posterior:
    evidence: Evidence
    factors: list[_Levels]

    def shifts(self, levels: list[Array]) -> Array:
        """Sum the known levels' shifts, for each row."""
        pairs = zip(self.factors, levels, strict=True)
        return np.sum(
            [own.shifts[codes] * (codes >= 0)[:, None] for own, codes in pairs], axis=0
        )

    def roots(self, levels: list[Array]) -> list[Array]:
        """Map, per factor and row, a known level's errors to the coordinates."""
        size = 1 + len(self.evidence.slopes)
        whole = np.broadcast_to(np.eye(size), (len(levels[0]), size, size))
        left = [whole] * len(levels)
        for factor in self.evidence.finest_first:
            if heir := self.evidence.heirs[factor]:
                finer, parents = heir
                codes = levels[finer]
                is_inside = (codes >= 0) & (parents[codes] == levels[factor])
                passed = self.factors[finer].passed[codes] @ left[finer]
                left[factor] = np.where(is_inside[:, None, None], passed, whole)
        return [
            own.swapaxes(1, 2) @ factor.roots[codes] * (codes >= 0)[:, None, None]
            for own, factor, codes in zip(left, self.factors, levels, strict=True)
        ]


def find_posterior(
    evidence: Evidence, priors: list[Array], dispersion: float
) -> Posterior:
    """``priors`` map each factor's standard normal effects to the coordinates."""
    rows = {j: evidence.made_up_rows(j) for j, own in enumerate(evidence.sums) if own}
    # Of each made-up row's logit: the shift of its mean, and its variance.
    moments = {j: np.zeros((2, len(own.mean))) for j, own in rows.items()}
    steps, rates = dict.fromkeys(rows, np.zeros(1)), dict.fromkeys(rows, np.ones(1))
    for _ in range(_MOST_ROUNDS):
        quadratics = {
            j: _expected(own, j, moments[j], dispersion) for j, own in rows.items()
        }
        factors, totals = _eliminate(evidence, priors, quadratics)
        largest = 0.0
        for j, own in rows.items():
            shift, covariance = (values[own.levels[j]] for values in totals[j])
            found = (
                np.einsum("nk,nk->n", own.x, shift),
                np.einsum("nk,nkl,nl->n", own.x, covariance, own.x),
            )
            step = np.array(found) - moments[j]
            largest = max(largest, np.abs(step / (1.0 + moments[j][1])).max())
            # Under a large variance the steps swing to and fro, and must be shortened.
            change = np.where(step * steps[j] < 0, 0.5, 1.2)
            rates[j], steps[j] = np.minimum(rates[j] * change, 1.0), step
            reach = 1.0 + 0.5 * np.abs(moments[j])
            moments[j] += np.clip(step, -reach, reach) * rates[j]
        if largest < _TOLERANCE:
            break
    return Posterior(evidence, factors)


def _expected(
    rows: FittedRows, factor: int, moments: Array, dispersion: float
) -> tuple[Array, Array]:
    """Return each level's expected log-likelihood, as a quadratic in its shift."""
    shift, variance = moments
    mean, slope = logistic_normal(logit(rows.mean) + shift, variance, 1, 1e-7)
    weights, n_levels = rows.weights / dispersion, rows.levels[factor][-1] + 1
    x = rows.x.reshape(n_levels, -1, rows.x.shape[1])
    curvature = (weights * np.maximum(slope, 0.0)).reshape(n_levels, -1, 1)
    pull = (weights * (rows.mean - mean + slope * shift)).reshape(n_levels, -1, 1)
    return (x * curvature).swapaxes(1, 2) @ x, (x * pull).sum(axis=1)[:, :, None]


def _eliminate(
    evidence: Evidence, priors: list[Array], quadratics: dict[int, tuple[Array, Array]]
) -> tuple[list[_Levels], dict[int, tuple[Array, Array]]]:
    """Return the levels, and each one's moments with those of its holders."""
    order, quadratics = evidence.finest_first, dict(quadratics)
    roots, passed = dict[int, Array](), dict[int, Array]()
    for factor in order:
        if heir := evidence.heirs[factor]:
            finer, parents = heir
            curvature, pull = (
                _by_parent(passed[finer] @ own, parents) for own in quadratics[finer]
            )
            # Of crossed factors that hold the same levels, the first takes the pull.
            is_first = next(_holders(evidence, finer))[0] == factor
            quadratics[factor] = curvature, pull * is_first
        curvature, prior = quadratics[factor][0], priors[factor]
        roots[factor] = prior @ _inverse_root(prior.T @ curvature @ prior)
        covariance = roots[factor] @ roots[factor].swapaxes(1, 2)
        passed[factor] = np.eye(len(prior)) - curvature @ covariance
    found, totals = dict[int, _Levels](), dict[int, tuple[Array, Array]]()
    for factor in reversed(order):
        (curvature, pull), root = quadratics[factor], roots[factor]
        above, spread = np.zeros(pull.shape), np.zeros(curvature.shape)
        for holder, parents in _holders(evidence, factor):
            above += totals[holder][0][parents, :, None]
            spread += totals[holder][1][parents]
        covariance, left = root @ root.swapaxes(1, 2), passed[factor]
        shift = covariance @ (pull - curvature @ above)
        found[factor] = _Levels(shift[:, :, 0], root, left)
        totals[factor] = (
            (shift + above)[:, :, 0],
            covariance + left.swapaxes(1, 2) @ spread @ left,
        )
    return [found[factor] for factor in range(len(order))], totals


def _holders(evidence: Evidence, finer: int) -> Iterator[tuple[int, Array]]:
    for factor, heir in enumerate(evidence.heirs):
        if heir and heir[0] == finer:
            yield factor, heir[1]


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
    return (
        vectors
        / np.sqrt(1.0 + np.maximum(values, 0.0))[:, None]
        @ vectors.swapaxes(1, 2)
    )
