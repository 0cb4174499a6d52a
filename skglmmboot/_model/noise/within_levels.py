"""Whether weighted rows are as noisy as their trials and the dispersion say.

Pearson's statistic cannot tell: with few trials the fitted effects bias it, and rare
outcomes make it wild. So the squared residuals within levels are compared with
``k (n - k) / (n - 1)``, which estimates a count's variance without any fitted mean.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtr

from skglmmboot._input.columns.checks import read_per_row
from skglmmboot._model.fitting.fit import Fit
from skglmmboot._solver.algebra.layout import Factor
from skglmmboot._typing import Array

# The chance with which the model's own data may pass for less noisy.
_PLAIN = 5e-4
# The like for more noisy: so many SDs, and so many of the largest term for the skew.
_SDS, _JUMPS = 3.5, 8.0
# Counts move in steps, so a few of them can hit their means exactly.
_STEP = 0.5


class _Sums(NamedTuple):
    seen: float
    expected: float
    sd: float  # of their difference
    jump: float  # the scale of the largest term


@dataclass(frozen=True)
class WithinLevelNoise:
    """Each row's squared residual as a count, and what the model expects of it."""

    squares: Array
    expected: Array
    variances: Array  # of the counts, as fitted
    left: Array  # the share of that which no effect absorbs
    worth: Array  # 1 - 1 / n, since a single trial says nothing of noise
    copies: Array

    @classmethod
    def of(cls, fit: Fit, sample_weight: object = None, at_most: bool = False) -> Self:
        """Beside trials, ``sample_weight`` repeats rows and adds no trials.

        What the lesser factors absorb is known only within bounds. ``at_most`` errs
        towards finding more noise, as befits a test for less.
        """
        problem = fit.design.problem
        y, dispersion = problem.rows.y.ravel(), fit.solution.dispersion[0]
        dataset, copies = fit.dataset, np.ones(len(y))
        if dataset.response.has_trials and sample_weight is not None:
            given = read_per_row("sample_weight", sample_weight, dataset.table.n_rows)
            copies = np.maximum(given[dataset.rows], 1.0)
        trials = problem.rows.weights.ravel() / copies / dispersion
        mean = fit.mean
        variances, residuals = trials * mean * (1.0 - mean), trials * (y - mean)
        factors, left = _absorbing_factors(fit), np.ones(len(y))
        if factors:
            # Without shrinkage, no error in the SD reaches the residuals.
            first = factors[0][0]
            leverages, moves = _level_fit(first, variances, residuals, copies)
            left, residuals = 1.0 - leverages, residuals - moves
        for other, prior in factors[1:]:
            if at_most:
                # What it takes from one row, the first factor's whole level loses.
                codes = first.grouping.index
                taken = _level_fit(other, variances, residuals, copies)[0]
                had = np.maximum(np.bincount(codes, left), 1e-6)
                left *= np.maximum(1.0 - np.bincount(codes, taken) / had, 0.0)[codes]
            else:
                # It takes at least what its first effect would take alone.
                codes = other.grouping.index
                own = prior * variances * other.columns[:, 0] ** 2
                taken = own / (1.0 + np.bincount(codes, copies * own)[codes])
                left = np.minimum(left, 1.0 - taken)
        if at_most or not factors:
            left -= problem.n_terms / copies.sum()
        left = np.where(left > 1e-6, left, 0.0)
        worth = np.maximum(1.0 - 1.0 / trials, 0.0)
        expected = trials * y * (1.0 - y) * left * (worth > 0)
        return cls(worth * residuals**2, expected, variances, left, worth, copies)

    def is_less(self) -> bool:
        seen, expected, sd, _ = self._summed(1.0 / (1.0 + self.variances))
        if not (sd > 0 and expected > 0):
            return False
        dof = 2.0 * (expected / sd) ** 2
        return bool(chdtr(dof, dof * (seen + _STEP) / expected) < _PLAIN)

    def excess(self) -> float:
        """Return how many times the assumed variance it is, or 1 if not plainly more.

        Rows count about alike, and then by their information: a few large ones can
        rule the estimates.
        """
        ratio = 1.0
        for weights in (1.0 / (1.0 + self.variances), np.ones(len(self.variances))):
            seen, expected, sd, jump = self._summed(weights)
            if seen > expected + _SDS * sd + _JUMPS * jump:
                # More noise also lowers k (n - k), which this undoes.
                own = self.worth * self.expected + (1.0 - self.worth) * self.squares
                assumed = (weights * self.copies) @ own
                ratio = max(ratio, seen / assumed)
        return ratio

    def _summed(self, weights: Array) -> _Sums:
        sizes, counted = weights * self.variances, weights * self.copies
        spread = 2.0 * (self.copies * self.worth * self.left) @ sizes**2
        return _Sums(
            counted @ self.squares,
            counted @ self.expected,
            np.sqrt(spread),
            max(1.0, (sizes * self.left * self.worth).max()),
        )


def _absorbing_factors(fit: Fit) -> list[tuple[Factor, float]]:
    """List those with a variance, most effects first, unless an earlier spans it.

    Each comes with the variance of its first effect.
    """
    problem = fit.design.problem
    found: list[tuple[Factor, float]] = []
    theta = fit.solution.params[0, problem.n_terms :]
    pairs = zip(
        problem.structure.factors, problem.structure.layout.segments, strict=True
    )
    for factor, segment in sorted(pairs, key=lambda p: -p[1].n_levels * p[1].width):
        is_spanned = (factor.has_intercept and segment.width == 1) and any(
            finer.has_intercept and finer.grouping.parent_in(factor.grouping)
            for finer, _ in found
        )
        if theta[segment.theta].any() and not is_spanned:
            found.append((factor, float((segment.root(theta)[0] ** 2).sum())))
    return found


def _level_fit(
    factor: Factor, variances: Array, residuals: Array, copies: Array
) -> tuple[Array, Array]:
    """Regress the residuals on each level's columns: return leverages and fits."""
    codes = factor.grouping.index

    def dot(first: Array, second: Array) -> Array:
        return np.bincount(codes, copies * first * second).take(codes)

    basis: list[Array] = []
    leverages, moves = np.zeros((2, len(codes)))
    for column in factor.columns.T:
        rest = column
        for earlier in basis:
            rest = rest - earlier * dot(variances * earlier, rest)
        size = dot(variances * rest, rest)
        least = 1e-10 * dot(variances * column, column) if basis else 0.0
        basis.append(
            unit := rest / np.sqrt(np.where(size > least + 1e-200, size, np.inf))
        )
        leverages += variances * unit**2
        moves += variances * unit * dot(unit, residuals)
    return leverages, moves


def may_be_binomial(fit: Fit) -> bool:
    """Tell whether y holds counts that are not plainly less noisy than assumed.

    An estimate of their dispersion can be far too low, so it is no evidence.
    """
    return (
        fit.solution.dispersion[0] <= 1
        and fit.outcome.holds_counts
        and not WithinLevelNoise.of(fit, at_most=True).is_less()
    )
