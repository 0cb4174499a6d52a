"""The variance of y about its true mean, whatever dispersion the fit assumed.

It is a method-of-moments estimate from approximate leave-one-out errors. A row's
residual over ``1 - leverage`` is its error had it been left out. That error's square,
less the variance of the row's estimated mean, estimates the noise. So the two
together are as large as a new row's error.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from skglmmboot._model.fitting.fit import Fit
from skglmmboot._model.levels.factors import FittedFactor
from skglmmboot._typing import Array

# Counts are binomial unless their noise is so many standard errors above or below that.
# Both are judgements. A chance finding of the first widens intervals; of the second,
# it narrows them.
_OVERDISPERSED_Z = 2.0
_UNDERDISPERSED_Z = 3.0
# The quantiles that stand for the fitted logits: a round number, to keep pickles small.
_N_LOGITS = 64
# This many rows give the noise to under 1%.
_MOST_COPIES = 100_000


@dataclass(frozen=True)
class NoiseModel:
    """The variance function Var(y | μ) = μ (1 - μ) (per_weight / weight + floor).

    For overdispersed counts it is the beta-binomial's, and ``floor`` is the intraclass
    correlation of a row's trials. Its fields are fitted state.
    """

    per_weight: float
    floor: float
    trials: float  # in each unit of weight, if y counts successes; else 0
    weight: float  # the harmonic mean of the rows'
    # What becomes of a row's own weight: "needed", "optional" or "ignored".
    weighing: str
    # The shares of rows at 0 and at 1, and their mean fitted logits.
    bound_shares: tuple[float, float] = (0.0, 0.0)
    bound_logits: tuple[float, float] = (0.0, 0.0)
    # Quantiles of the fitted logits and the variance about them, where they are needed.
    logits: Array | None = None
    uncertainty: float = 0.0
    # For overdispersed counts: (factors, 3), as ``_level_noise`` returns it.
    level_noise: Array | None = None
    term_share: float = 0.0  # terms over rows, if the noise was fitted to the rows

    def is_binomial(self, dispersion: float) -> bool:
        """Tell whether the rows are counts with just the noise of this dispersion."""
        is_plain = self.trials and not self.floor
        return bool(is_plain and abs(self.per_weight / dispersion - 1.0) < 1e-6)


def fit_noise_model(
    fit: Fit, factors: list[FittedFactor], covariances: list[Array]
) -> NoiseModel:
    """Estimate the variance function from the training rows' residuals.

    A row has weight w, leverage h, v = μ (1 - μ), and d = 1 - h - terms / rows residual
    degrees of freedom. Its mean, estimated without it, has variance v φ h / (w d). So

        excess = (y - μ)² - v φ h d / w,    expected = v d²,
        E[excess] ≈ expected · (per_weight / w + floor).

    Bernoulli outcomes need no estimate. With a random effect per row, counts are taken
    as binomial, and other outcomes keep the fit's dispersion.
    """
    problem, weights = fit.design.problem, fit.dataset.weights
    y, mean = problem.rows.y.ravel(), fit.mean
    dispersion = fit.solution.dispersion[0]
    outcome = fit.outcome
    is_even = outcome.has_even_weights
    typical_weight = float(len(weights) / (1.0 / weights).sum())
    if outcome.is_bernoulli:
        return NoiseModel(
            1.0,
            0.0,
            1.0,
            1.0,
            "optional" if is_even and typical_weight == 1 else "ignored",
        )
    variances = np.maximum(mean * (1.0 - mean), 1e-300)
    leverages = _leverages(fit, factors, covariances, weights * variances)
    term_share = problem.n_terms / outcome.copies.sum()
    if outcome.repeats is not None:
        # The noise is that of one copy of a row, so write the copies out.
        rows = _written_out(outcome.copies)
        weights, leverages = weights / outcome.repeats, leverages / outcome.copies
        y, mean, variances, weights, leverages = (
            values[rows] for values in (y, mean, variances, weights, leverages)
        )
        typical_weight = float(len(weights) / (1.0 / weights).sum())
    residual_df = np.maximum(1.0 - leverages - term_share, 0.02)
    squares = (y - mean) ** 2
    excess = squares - variances * dispersion / weights * leverages * residual_df
    expected = variances * residual_df**2
    has_row_effects = outcome.has_row_effects
    trials = outcome.trials_per_weight
    weighing = (
        "needed" if outcome.has_trials or (trials and not is_even) else "optional"
    )
    if trials:
        share, floor = 1.0, 0.0
        if not has_row_effects:
            share, floor = _count_noise(excess, expected, trials * weights)
        if floor:
            floor = _corrected_intraclass(
                floor, trials * weights, trials * dispersion, leverages
            )
            share = 1.0 - floor
        noise_model = NoiseModel(
            share / trials, floor, trials, typical_weight, weighing
        )
        if share != 1:
            noise_model = replace(noise_model, term_share=term_share)
        if not floor:
            return noise_model
        noise = _level_noise(fit, factors, covariances, noise_model)
        return replace(noise_model, logits=_logit_quantiles(mean), level_noise=noise)
    # Too large a fixed dispersion can make the excess negative, so the noise is at
    # least a quarter of a Pearson-type estimate.
    least = 0.25 * (weights @ squares) / (variances @ residual_df)
    per_weight, floor = _share_noise(excess, expected, weights, is_even)
    if has_row_effects or per_weight + floor * typical_weight < least:
        per_weight = dispersion if has_row_effects else least
        floor = 0.0
    noise_model = NoiseModel(
        float(per_weight),
        float(floor),
        0.0,
        typical_weight,
        weighing,
        term_share=term_share,
    )
    at_zero, at_one = y == 0, y == 1
    if not (at_zero.any() or at_one.any()):
        return noise_model
    logits = _clipped_logits(mean)
    return replace(
        noise_model,
        bound_shares=(float(at_zero.mean()), float(at_one.mean())),
        bound_logits=(
            float(logits @ at_zero / max(at_zero.sum(), 1)),
            float(logits @ at_one / max(at_one.sum(), 1)),
        ),
        logits=_logit_quantiles(mean),
        uncertainty=float(dispersion * leverages.sum() / (weights @ variances)),
    )


def _written_out(copies: Array) -> Array:
    """List each row as often as its copies, or in proportion if they are very many."""
    ends = np.cumsum(copies)
    size = int(min(ends[-1], max(len(copies), _MOST_COPIES)))
    return np.searchsorted(ends, (np.arange(size) + 0.5) * ends[-1] / size)


def _leverages(
    fit: Fit, factors: list[FittedFactor], covariances: list[Array], information: Array
) -> Array:
    """Approximate the rows' leverages (hat values) that are due to the random effects.

    A level uses 1 - posterior variance / prior variance effective degrees of freedom;
    with slopes, tr(V I) / φ, for its conditional covariance V and information I. Its
    rows share those in proportion to their ``information``, w μ (1 - μ).
    """
    total = np.zeros(len(information))
    for factor, coded, covariance in zip(
        factors, fit.dataset.factors, covariances, strict=False
    ):
        prior = covariance.diagonal()
        codes = coded.grouping.index
        if len(prior) == 1:
            level_df = (prior - factor.sds[:, 0] ** 2) / np.where(
                prior > 0, prior, np.inf
            )
        else:
            # Slopes' own SDs depend on their origins; this trace does not.
            dispersion = fit.solution.dispersion[0]
            posterior = factor.conditional_covariance(covariance, dispersion)
            level_df = (posterior * factor.information).sum(axis=(1, 2)) / dispersion
        total += (level_df / np.bincount(codes, information))[codes] * information
    return np.clip(total, 0.0, 0.98)


def _corrected_intraclass(
    floor: float, trials: Array, dispersion: float, leverages: Array
) -> float:
    """Correct the intraclass (beta-binomial) overdispersion ρ for the levels' errors.

    The raw estimate, ``floor``, takes a row's left-out mean to be as precise as the
    ``dispersion`` φ per trial says. But that mean comes from other overdispersed rows,
    so their excess is counted too. For a row of n trials and leverage h, the true
    variance ratio r = 1/n + ρ (1 - 1/n) appears as r + (r - φ/n) h / (1 - h). Solving
    for ρ, and pooling the rows, gives

        ρ = Σ [floor (1 - 1/n) (1 - h) + (φ - 1) h / n] / Σ (1 - 1/n),

    which is kept between floor / 10 and floor. This moment correction has no textbook
    name.
    """
    pair_share = 1.0 - 1.0 / trials
    corrected = (
        floor * pair_share * (1.0 - leverages) + (dispersion - 1.0) * leverages / trials
    )
    return float(np.clip(corrected.sum() / pair_share.sum(), 0.1 * floor, floor))


def _level_noise(
    fit: Fit,
    factors: list[FittedFactor],
    covariances: list[Array],
    noise_model: NoiseModel,
) -> Array:
    """Return each factor's (real, scale, power), which describe its levels' noise.

    The fit gives a level the sampling variance s = φ / Σ w μ (1 - μ). The noise model
    makes it k s, and the fit mistakes the difference for variance σ² between levels:

        real = 1 - mean(s (k - 1)) / σ²,    k ≈ scale · (σ² / s)^power.

    The mean has weights (σ² + s)⁻², as in the ML estimate of σ². The power law is a
    heuristic, fitted by least squares on logs. A factor with another nested in it gets
    (1, 1, 0), which changes nothing, since the finer one absorbs the excess.
    """
    weights, dispersion = fit.dataset.weights, fit.solution.dispersion[0]
    information = weights * np.maximum(fit.mean * (1.0 - fit.mean), 1e-100)
    trials = weights / fit.outcome.copies
    ratios = (noise_model.per_weight + noise_model.floor * trials) / dispersion
    groupings = fit.groupings
    level_noise = np.tile([1.0, 1.0, 0.0], (len(factors), 1))
    for index, grouping in enumerate(groupings):
        prior = factors[index].standardized(covariances[index]).diagonal().mean()
        if not prior > 0 or any(
            g.n_groups > grouping.n_groups and g.parent_in(grouping) for g in groupings
        ):
            continue
        totals = np.bincount(grouping.index, information)
        sampling_variance = dispersion / totals
        ratio = np.bincount(grouping.index, information * ratios) / totals
        level_weights = (prior + sampling_variance) ** -2.0
        excess = np.average(sampling_variance * (ratio - 1.0), weights=level_weights)
        # Levels with more trials have a larger ratio; those with more rows do not.
        sizes, logs = np.log(prior / sampling_variance), np.log(ratio)
        centred = sizes - sizes.mean()
        power = np.clip(centred @ logs / (centred @ centred + 1e-6), 0.0, 1.0)
        scale = np.exp(np.mean(logs - power * sizes))
        level_noise[index] = np.clip(1.0 - excess / prior, 0.0, 1.0), scale, power
    return level_noise


def _count_noise(excess: Array, expected: Array, trials: Array) -> tuple[float, float]:
    """Return (s, ρ), such that a share of n trials has variance μ (1 - μ) (s / n + ρ).

    Let e = excess - expected / n, which has mean 0 for binomial counts, and let
    a = 1 - 1/n. Underdispersed counts get ρ = 0 and s = 1 + Σ n a e / Σ a expected.
    Overdispersed ones get s = 1 - ρ, and an iteratively weighted moment estimate of the
    beta-binomial's intraclass correlation:

        ρ = Σ u e / Σ u a expected,    u = a / (1/n + ρ)².

    Each needs a significant one-sided z test. Otherwise the result is (1, 0).
    """
    extra_binomial = excess - expected / trials
    pair_share = 1.0 - 1.0 / trials
    if not pair_share.any():
        return 1.0, 0.0
    terms = pair_share * trials * extra_binomial
    if terms.sum() < -_UNDERDISPERSED_Z * np.sqrt(len(terms)) * terms.std():
        return max(float(1.0 + terms.sum() / (pair_share @ expected)), 0.02), 0.0
    floor = 0.01
    for _ in range(4):
        weights = pair_share / (1.0 / trials + floor) ** 2
        floor = float(
            np.clip(
                weights @ extra_binomial / (weights @ (pair_share * expected)), 0.0, 0.9
            )
        )
    errors = weights * (extra_binomial - floor * pair_share * expected)
    # The sandwich standard error grows with real overdispersion, and would hide it. So
    # it is capped by a rough bound on the standard error under binomial noise.
    binomial_sds = weights * np.sqrt(expected * (expected + 1.0 / trials)) / trials
    standard_error = min(np.sqrt(errors @ errors), 2.0 * np.linalg.norm(binomial_sds))
    is_overdispersed = weights @ extra_binomial > _OVERDISPERSED_Z * standard_error
    return (1.0 - floor, floor) if is_overdispersed else (1.0, 0.0)


def _share_noise(
    excess: Array, expected: Array, weights: Array, is_even: bool
) -> tuple[float, float]:
    """Return (a, b) ≥ 0, such that a share has variance μ (1 - μ) (a / weight + b).

    Weights may be precisions (b = 0) or count repeats (a = 0), so the data decide. With
    r = a / weight + b, three rounds of iterative reweighting solve the equations

        Σ (excess - expected · r) (1 / weight, 1) / r² = 0.

    Even weights cannot tell a from b, and give b = 0.
    """
    if is_even:
        return weights[0] * excess.sum() / expected.sum(), 0.0
    design = np.column_stack([1.0 / weights, np.ones(len(weights))])
    components = 1.0 / design.mean(axis=0)
    for _ in range(3):
        scaled = design / ((design @ components) ** 2)[:, None]
        gram, totals = scaled.T @ (design * expected[:, None]), scaled.T @ excess
        components = np.linalg.lstsq(gram, totals, rcond=None)[0]
        if components.min() < 0:
            components = np.where(components > 0, totals / gram.diagonal(), 0.0)
        if components.max() <= 0:
            return 0.0, 0.0
    return components[0], components[1]


def _clipped_logits(mean: Array) -> Array:
    return logit(np.clip(mean, 1e-100, 1.0 - 1e-12))


def _logit_quantiles(mean: Array) -> Array:
    ordered = np.sort(mean)
    return _clipped_logits(
        ordered[((np.arange(_N_LOGITS) + 0.5) / _N_LOGITS * len(mean)).astype(int)]
    )
