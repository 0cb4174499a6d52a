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

# The level of the one-sided test for less noise. A judgement.
_SIGNIFICANCE = 5e-4
# The test for more noise asks for an excess of this many SDs (2e-4 of a normal), plus
# this many times the largest term's scale, for the sum's skew. Lower values find more
# overdispersion in small data, and raise more false alarms.
_SDS = 3.5
_JUMPS = 8.0
# A continuity correction: a few counts can hit their means exactly.
_CONTINUITY = 0.5


class _Sums(NamedTuple):
    seen: float
    expected: float
    sd: float  # of their difference
    jump: float  # the scale of the largest term


@dataclass(frozen=True)
class WithinLevelNoise:
    """A moment test of binomial variance, on the residuals within levels.

    It has no textbook name. A row has n trials (its weight over the dispersion), k = n
    y successes, and residual r = k - n μ, less its level's fit. With leverage h,

        squares = (1 - 1 / n) r²,    expected = (1 - h) k (n - k) / n

    have about the same mean if the counts are binomial. All fields are (rows,).
    """

    squares: Array
    expected: Array
    variances: Array  # n μ (1 - μ)
    left: Array  # 1 - h: the share of that variance which no effect absorbs
    worth: Array  # 1 - 1 / n, since a single trial says nothing of noise
    copies: Array  # how many identical rows each stands for

    @classmethod
    def of(cls, fit: Fit, sample_weight: object = None, at_most: bool = False) -> Self:
        """Compute the residuals and leverages of a fit.

        The factor with the most effects is regressed out of the residuals. The other
        factors' leverages are known only within bounds: by default a low one is used,
        which errs towards finding less noise. ``at_most`` uses a high one, as befits a
        test for less noise. Beside trials, ``sample_weight`` repeats rows and adds no
        trials.
        """
        problem = fit.design.problem
        y = problem.rows.y.ravel()
        dispersion = fit.solution.dispersion[0]
        dataset = fit.dataset
        copies = np.ones(len(y))
        if dataset.response.has_trials and sample_weight is not None:
            given = read_per_row("sample_weight", sample_weight, dataset.table.n_rows)
            copies = np.maximum(given[dataset.rows], 1.0)
        trials = problem.rows.weights.ravel() / copies / dispersion
        mean = fit.mean
        variances = trials * mean * (1.0 - mean)
        residuals = trials * (y - mean)
        factors = _absorbing_factors(fit)
        left = np.ones(len(y))
        if factors:
            # Without shrinkage, no error in the SD reaches the residuals.
            first = factors[0][0]
            leverages, fitted = _level_fit(first, variances, residuals, copies)
            left = 1.0 - leverages
            residuals = residuals - fitted
        for other, prior in factors[1:]:
            if at_most:
                # Charge its leverages to the first factor's levels, each as a whole.
                codes = first.grouping.index
                taken = _level_fit(other, variances, residuals, copies)[0]
                level_dof = np.maximum(np.bincount(codes, left), 1e-6)
                left *= np.maximum(1.0 - np.bincount(codes, taken) / level_dof, 0.0)[
                    codes
                ]
            else:
                # Its leverage is at least that of its first effect, fitted alone.
                codes = other.grouping.index
                signal = prior * variances * other.columns[:, 0] ** 2
                taken = signal / (1.0 + np.bincount(codes, copies * signal)[codes])
                left = np.minimum(left, 1.0 - taken)
        if at_most or not factors:
            left -= problem.n_terms / copies.sum()
        left = np.where(left > 1e-6, left, 0.0)
        worth = np.maximum(1.0 - 1.0 / trials, 0.0)
        expected = trials * y * (1.0 - y) * left * (worth > 0)
        return cls(worth * residuals**2, expected, variances, left, worth, copies)

    def is_less(self) -> bool:
        """Test for underdispersion, by Satterthwaite's scaled chi-squared.

        With the sums of ``_summed``, d seen / expected is about χ² on d = 2 (expected /
        sd)² degrees of freedom. Rows have weights 1 / (1 + n μ (1 - μ)).
        """
        seen, expected, sd, _ = self._summed(1.0 / (1.0 + self.variances))
        if not (sd > 0 and expected > 0):
            return False
        dof = 2.0 * (expected / sd) ** 2
        return bool(chdtr(dof, dof * (seen + _CONTINUITY) / expected) < _SIGNIFICANCE)

    def excess(self) -> float:
        """Return the variance over the assumed one, or 1 if not significantly more.

        It is the larger of two estimates. Weights 1 / (1 + n μ (1 - μ)) count the rows
        about alike. Weights 1 count them by their information, as the fit does, in
        which a few large rows can dominate.
        """
        ratio = 1.0
        for weights in (1.0 / (1.0 + self.variances), np.ones(len(self.variances))):
            seen, expected, sd, jump = self._summed(weights)
            if seen > expected + _SDS * sd + _JUMPS * jump:
                # More noise also lowers k (n - k), by as much as it adds to r².
                binomial = (
                    self.worth * self.expected + (1.0 - self.worth) * self.squares
                )
                assumed = (weights * self.copies) @ binomial
                ratio = max(ratio, seen / assumed)
        return ratio

    def _summed(self, weights: Array) -> _Sums:
        """Sum ``squares`` and ``expected`` over the rows, with weights a and copies c.

        Their difference has variance about 2 Σ c (1 - 1 / n) (1 - h) (a n μ (1 - μ))².
        """
        sizes = weights * self.variances
        counted = weights * self.copies
        spread = 2.0 * (self.copies * self.worth * self.left) @ sizes**2
        return _Sums(
            counted @ self.squares,
            counted @ self.expected,
            np.sqrt(spread),
            max(1.0, (sizes * self.left * self.worth).max()),
        )


def _absorbing_factors(fit: Fit) -> list[tuple[Factor, float]]:
    """List the factors whose effects absorb residuals, most effects first.

    Each comes with the variance of its first effect. Left out are those of zero
    variance, and a lone intercept that an earlier, nested factor's intercepts span.
    """
    problem = fit.design.problem
    absorbing: list[tuple[Factor, float]] = []
    theta = fit.solution.params[0, problem.n_terms :]
    pairs = zip(
        problem.structure.factors, problem.structure.layout.segments, strict=True
    )
    for factor, segment in sorted(pairs, key=lambda p: -p[1].n_levels * p[1].width):
        is_spanned = (factor.has_intercept and segment.width == 1) and any(
            finer.has_intercept and finer.grouping.parent_in(factor.grouping)
            for finer, _ in absorbing
        )
        if theta[segment.theta].any() and not is_spanned:
            absorbing.append((factor, float((segment.root(theta)[0] ** 2).sum())))
    return absorbing


def _level_fit(
    factor: Factor, variances: Array, residuals: Array, copies: Array
) -> tuple[Array, Array]:
    """Regress the residuals on each level's columns: return leverages and fits.

    This is weighted least squares by modified Gram-Schmidt, which skips aliased
    columns. With a level's columns Z, variances v, copies c and G = Z' diag(c v) Z, row
    i has leverage vᵢ zᵢ'G⁻¹zᵢ and fit vᵢ zᵢ'G⁻¹Z'(c r).
    """
    codes = factor.grouping.index

    def dot(first: Array, second: Array) -> Array:
        return np.bincount(codes, copies * first * second).take(codes)

    basis: list[Array] = []
    leverages, fitted = np.zeros((2, len(codes)))
    for column in factor.columns.T:
        rest = column
        for earlier in basis:
            rest = rest - earlier * dot(variances * earlier, rest)
        size = dot(variances * rest, rest)
        least = 1e-10 * dot(variances * column, column) if basis else 0.0
        unit = rest / np.sqrt(np.where(size > least + 1e-200, size, np.inf))
        basis.append(unit)
        leverages += variances * unit**2
        fitted += variances * unit * dot(unit, residuals)
    return leverages, fitted


def may_be_binomial(fit: Fit) -> bool:
    """Tell whether y holds counts that are not plainly less noisy than assumed.

    An estimate of their dispersion can be far too low, so it is no evidence.
    """
    return (
        fit.solution.dispersion[0] <= 1
        and fit.outcome.holds_counts
        and not WithinLevelNoise.of(fit, at_most=True).is_less()
    )
