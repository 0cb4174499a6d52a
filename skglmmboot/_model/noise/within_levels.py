"""Whether counts are as noisy as their trials and the dispersion say.

Pearson's statistic cannot tell: with few trials the fitted effects bias it, and rare
outcomes make it wild. Farrington's (1996) correction for sparse data removes both
faults. It compares each squared residual with k (n - k) / (n - 1), which estimates a
count's variance without any fitted mean. Here the residuals are those within levels.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtr, chdtrc

from skglmmboot._model.fitting.fit import Fit
from skglmmboot._solver.algebra.layout import Factor
from skglmmboot._typing import Array

# The most false alarms of the test for more noise, which its two statistics share.
FALSE_ALARMS = 0.01
# The level of the one-sided test for less noise. A judgement.
_SIGNIFICANCE_OF_LESS = 5e-4
# A continuity correction: a few counts can hit their means exactly.
_CONTINUITY = 0.5
# Terms that number under this share of the rows absorb too little to repay a pass.
_FEW_TERMS = 0.002


@dataclass(frozen=True)
class WithinLevelNoise:
    """Farrington's test of binomial variance, on the residuals within levels.

    A row has n trials (its weight over the dispersion), k = n y successes, and residual
    r = k - n μ, less its regression on the levels and the terms. With leverage h,

        squares = (1 - 1 / n) r²,    expected = (1 - h) k (n - k) / n

    have about the same mean if the counts are binomial. All fields are (rows,).
    """

    squares: Array
    expected: Array
    variances: Array  # n μ (1 - μ)
    left: Array  # 1 - h: the share of that variance which no effect absorbs
    trials: Array
    copies: Array  # how many identical rows each stands for
    level_means: Array  # μ without shrinkage, which the levels' totals imply

    @classmethod
    def of(cls, fit: Fit, at_most: bool = False) -> Self:
        """Compute the residuals and leverages of a fit.

        The terms and the factor with the most effects are regressed out of the
        residuals. The other factors' leverages are known only within bounds: by default
        a low one is used, which errs towards finding less noise. ``at_most`` uses a
        high one, as befits a test for less noise.
        """
        outcome, mean = fit.outcome, fit.mean
        y = outcome.y
        copies = np.ones(len(y)) if outcome.repeats is None else outcome.copies
        trials = (
            fit.design.problem.rows.weights.ravel()
            / copies
            / fit.solution.dispersion[0]
        )
        variances = trials * mean * (1.0 - mean)
        residuals = trials * (y - mean)
        factors = _absorbing_factors(fit)
        first = factors[0][0] if factors else None
        left = np.ones(len(y))
        if first:
            # Without shrinkage, no error in the SD reaches the residuals.
            leverages, fitted = _level_fit(first, variances, residuals, copies)
            left = 1.0 - leverages
            residuals = residuals - fitted
        for other, prior in factors[1:]:
            if at_most and first:
                # Charge its leverages to the first factor's levels, each as a whole.
                codes = first.grouping.index
                taken = _level_fit(other, variances, residuals, copies)[0]
                level_dof = np.maximum(np.bincount(codes, left), 1e-6)
                kept = np.maximum(1.0 - np.bincount(codes, taken) / level_dof, 0.0)
                left *= kept[codes]
            else:
                # Its leverage is at least that of its first effect, fitted alone.
                codes = other.grouping.index
                signal = prior * variances * other.columns[:, 0] ** 2
                taken = signal / (1.0 + np.bincount(codes, copies * signal)[codes])
                left = np.minimum(left, 1.0 - taken)
        features = fit.design.problem.rows.features
        if len(features) > _FEW_TERMS * len(y):
            leverages, fitted = _term_fit(features, first, variances, residuals, copies)
            left, residuals = left - leverages, residuals - fitted
        left = np.where(left > 1e-6, left, 0.0)
        squares = np.maximum(1.0 - 1.0 / trials, 0.0) * residuals**2
        expected = trials * y * (1.0 - y) * left * (trials > 1)
        level_means = np.clip(y - residuals / trials, 0.0, 1.0)
        return cls(squares, expected, variances, left, trials, copies, level_means)

    @property
    def _worth(self) -> Array:
        """1 - 1 / n, since a single trial says nothing of noise."""
        return np.maximum(1.0 - 1.0 / self.trials, 0.0)

    def _cumulants(self, weights: Array, variances: Array) -> tuple[float, float]:
        """Return the second and third cumulants of Σ a (squares - expected).

        With v = n μ (1 - μ), a binomial row adds (1 - h) (1 - 1 / n) times 2 a² v², and
        a³ (8 v³ (1 - 2 / n) + 4 v² (1 - 2 μ)²).
        """
        counted = self.copies * self._worth * self.left * (weights * variances) ** 2
        skew = 8.0 * variances * np.maximum(1.0 - 2.0 / self.trials, 0.0)
        skew += 4.0 * np.maximum(1.0 - 4.0 * variances / self.trials, 0.0)
        return 2.0 * counted.sum(), counted @ (weights * skew)

    def is_less(self) -> bool:
        """Test for underdispersion, by Satterthwaite's scaled chi-squared.

        With weights a = 1 / (1 + v), d Σ a squares / Σ a expected is about χ² on
        d = 2 (Σ a expected)² / κ₂ degrees of freedom.
        """
        weights = 1.0 / (1.0 + self.variances)
        seen = (weights * self.copies) @ self.squares
        expected = (weights * self.copies) @ self.expected
        variance = self._cumulants(weights, self.variances)[0]
        if not (variance > 0 and expected > 0):
            return False
        dof = 2.0 * expected**2 / variance
        p_value = chdtr(dof, dof * (seen + _CONTINUITY) / expected)
        return bool(p_value < _SIGNIFICANCE_OF_LESS)

    def excess(self) -> float:
        """Return the variance over the assumed one, or 1 if not significantly more.

        It is the larger of two estimates. Weights a = 1 / (1 + v) count the rows about
        alike, as Farrington does. Weights 1 count them by their information, as the fit
        and Dean's (1992) score test do. Each D = Σ a (squares - expected) is skewed, so
        it is referred to the chi-squared with its first three cumulants (Pearson 1959):

            p = P(χ²_d > d + D √(2 d / κ₂)),    d = 8 κ₂³ / κ₃².
        """
        ratio, worth = 1.0, self._worth
        # The test is conditional on the levels' totals, so these set its variances.
        unshrunken = self.trials * self.level_means * (1.0 - self.level_means)
        variances = np.maximum(self.variances, unshrunken)
        for weights in (1.0 / (1.0 + self.variances), np.ones(len(worth))):
            counted = weights * self.copies
            second, third = self._cumulants(weights, variances)
            if not second > 0:
                continue
            z = (counted @ (self.squares - self.expected) - _CONTINUITY) / np.sqrt(
                second
            )
            dof = 8.0 / max(third / second**1.5, 1e-3) ** 2
            if z > 0 and chdtrc(dof, dof + z * np.sqrt(2.0 * dof)) < FALSE_ALARMS / 2:
                # More noise also lowers k (n - k), by as much as it adds to r².
                binomial = worth * self.expected + (1.0 - worth) * self.squares
                ratio = max(ratio, (counted @ self.squares) / (counted @ binomial))
        return ratio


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


def _term_fit(
    features: Array,
    factor: Factor | None,
    variances: Array,
    residuals: Array,
    copies: Array,
) -> tuple[Array, Array]:
    """Return leverages and fits on what the levels leave of (terms, rows) features."""
    variances = np.maximum(variances, 1e-300)
    sizes = np.sqrt(features**2 @ (copies * variances))
    within = features / np.maximum(sizes, 1e-300)[:, None]
    for column in within if factor else ():
        assert factor
        column -= (
            _level_fit(factor, variances, variances * column, copies)[1] / variances
        )
    values, vectors = np.linalg.eigh((within * (copies * variances)) @ within.T)
    basis = (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])).T @ within
    fitted = variances * ((basis @ (copies * residuals)) @ basis)
    return variances * (basis**2).sum(axis=0), fitted


def may_be_binomial(fit: Fit) -> bool:
    """Tell whether y holds counts that are not plainly less noisy than assumed.

    An estimate of their dispersion can be far too low, so it is no evidence.
    """
    return (
        fit.solution.dispersion[0] <= 1
        and fit.outcome.holds_counts
        and not WithinLevelNoise.of(fit, at_most=True).is_less()
    )
