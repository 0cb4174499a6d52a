"""Multiple comparisons: Holm's step-down and the single-step max-t adjustments."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.special import chdtr, ndtr, stdtrit

from skglmmboot._inference.delta import MOST_DOF
from skglmmboot._inference.inference import Inference, Limits
from skglmmboot._input.columns.checks import require
from skglmmboot._limits import max_numbers, require_memory, require_parameters
from skglmmboot._messages import as_diagnostics, warn_of
from skglmmboot._progress import tracked
from skglmmboot._typing import Array

# The simulated max |Z| is summarised by this many quantiles, to save time.
_N_QUANTILES = 2000
# A smaller tail probability would rest on under two of those quantiles.
_LEAST_SIMULATED_P = 1e-3
# A simulated 5% tail has a standard error of 0.07% at the most draws, and of 0.34% at
# the least.
_MOST_DRAWS = 100_000
_LEAST_DRAWS = 4000
# The draws are a whole number of batches of about this many values. The batches fix
# only their number, so that working_memory does not change a result.
_BATCH_NUMBERS = 2_000_000
# Draws times members to aim for; a round value that trades time for precision.
_MOST_NUMBERS = 50_000_000
# Numbers in one chunk (8 MB), if working_memory allows; a round value.
_CHUNK_NUMBERS = 1_000_000
# Arrays of a chunk's size that are alive at once, at most, with room for their inputs.
_LIVE_CHUNKS = 12
# Copies of the draws, and square matrices, that a covariance and its root take.
_LIVE_COPIES = 5


def chunks(n_rows: int, width: int) -> list[slice]:
    """Split the rows of an (n_rows, width) array to fit in ``working_memory``."""
    size = max(1, min(_CHUNK_NUMBERS, max_numbers() // _LIVE_CHUNKS) // width)
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def joined(parts: Iterable[Limits]) -> Limits:
    """Join the limits of successive chunks of a family."""
    return Limits(*map(np.concatenate, zip(*parts, strict=True)))


def require_covariance_memory(size: int, n_draws: int) -> None:
    """Refuse max-t if the covariance of so many quantities' draws would not fit."""
    require_memory(
        _LIVE_COPIES * float(size) * (size + n_draws),
        f'adjust="max-t" for {size:,} quantities and {n_draws:,} draws',
        'Use adjust="holm"',
    )


def adjusted(
    inference: Inference,
    limits_at: Callable[[float], Limits],
    root_of: Callable[[Array], Array],
    level: float,
    adjust: str | None,
) -> Limits:
    """Return intervals and p-values that control the familywise error rate.

    For m members, not counting those without a p-value:

    "holm" is Holm's step-down method. It leaves the intervals alone, and turns the i-th
    smallest p-value into

        min(1, max over j ≤ i of (m - j + 1) p_(j)).

    "max-t" is the single-step max-t adjustment, from the simulated max |Z| of normals
    with the members' correlations. If the inference pools its variances (Wald), the
    p-value is P(max |T| > |t|) for a multivariate t on the members' median degrees of
    freedom. Otherwise it is Šidák's correction for an effective number of tests k,

        p → 1 - (1 - p)^k,    level → level^(1/k),

    so that each member keeps its own reference distribution.

    ``limits_at`` gives the unadjusted limits at a confidence level. ``root_of`` maps
    members' indices to R, (members, rank), with R R' their correlation matrix.
    """
    require(
        adjust in (None, "holm", "max-t"), "adjust", 'None, "holm" or "max-t"', adjust
    )
    limits = limits_at(level)
    counted = np.flatnonzero(~np.isnan(limits.p_values))
    if adjust is None or len(counted) < 2:
        return limits
    p_values = limits.p_values.copy()
    if adjust == "holm":
        order = counted[np.argsort(p_values[counted], kind="stable")]
        steps = p_values[order] * np.arange(len(order), 0, -1)
        p_values[order] = np.minimum(np.maximum.accumulate(steps), 1.0)
        return limits._replace(p_values=p_values)
    max_z = _simulate_max_z(root_of(counted))
    if inference.pools_variances:
        dof = min(float(np.median(limits.effective_size[counted])), MOST_DOF)
        log_single, log_family = _studentized_tails(max_z, dof, len(counted))
        with np.errstate(divide="ignore"):
            p_values = np.exp(np.interp(np.log(p_values), log_single, log_family))
        p_values = np.minimum(p_values, len(counted) * limits.p_values)
        alpha_each = np.exp(np.interp(np.log1p(-level), log_family, log_single))
        return limits_at(1.0 - alpha_each)._replace(p_values=p_values)
    n_effective = _effective_n_tests(max_z, level, len(counted))
    warn_of(as_diagnostics(inference.diagnose_level(level ** (1.0 / n_effective))))
    with np.errstate(divide="ignore"):
        p_values = -np.expm1(n_effective * np.log1p(-p_values))
    return limits_at(level ** (1.0 / n_effective))._replace(p_values=p_values)


def adjusted_quantities(
    inference: Inference,
    values: Array,
    level: float,
    adjust: str | None,
    is_mean: bool = False,
    null: float = 0.0,
) -> Limits:
    """Return the ``adjusted`` limits of a family given by its (members, draws)."""

    def root_of(members: Array) -> Array:
        return correlation_root(
            len(members),
            values.shape[1],
            lambda: inference.covariance_of_quantities(values[members]),
        )

    return adjusted(
        inference,
        lambda each: inference.of_quantities(values, each, is_mean, null),
        root_of,
        level,
        adjust,
    )


def correlation_root(size: int, n_draws: int, covariance: Callable[[], Array]) -> Array:
    """Return R, (size, rank), with R R' the correlation matrix of ``covariance()``.

    It is U √Λ from the eigendecomposition, without the null eigenvalues. The covariance
    is computed only once it is known to fit in memory.
    """
    require_covariance_memory(size, n_draws)
    require_parameters(
        size, f'adjust="max-t" for {size:,} quantities', 'Use adjust="holm"'
    )
    matrix = covariance()
    scales = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(matrix / scales / scales[:, None])
    return vectors[:, values > 1e-10] * np.sqrt(values[values > 1e-10])


def _simulate_max_z(root: Array) -> Array:
    """Draw max_j |Z_j| for Z ~ N(0, root root'), with a fixed seed."""
    # A large family's maximum varies little, so fewer draws find its quantile.
    n_draws = int(np.clip(_MOST_NUMBERS // len(root), _LEAST_DRAWS, _MOST_DRAWS))
    rng = np.random.RandomState(0)
    n_draws -= n_draws % int(np.clip(_BATCH_NUMBERS // len(root), 1, n_draws))
    maxima = np.empty(n_draws)
    for chunk in tracked(chunks(n_draws, len(root)), "Adjusting"):
        normals = rng.standard_normal((chunk.stop - chunk.start, root.shape[1]))
        maxima[chunk] = np.abs(normals @ root.T).max(axis=1)
    return maxima


def _effective_n_tests(max_z: Array, level: float, n_members: int) -> float:
    """Return the effective number of independent tests, for Šidák's correction.

    With c the ``level`` quantile of max |Z|, it solves (2 Φ(c) - 1)^k = level:

        k = log(level) / log(2 Φ(c) - 1),    clipped to [1, n_members].
    """
    level_each = 1.0 - 2.0 * ndtr(-np.quantile(max_z, level))
    return float(
        np.clip(np.log(level) / np.log(max(level_each, level)), 1.0, n_members)
    )


def _studentized_tails(max_z: Array, dof: float, n_members: int) -> tuple[Array, Array]:
    """Tabulate log p of one t against its max-t adjusted log p, both increasing.

    The members share one denominator, T_j = Z_j / √(χ²_ν / ν), with ν = ``dof``. So at
    the t whose two-sided p-value is p,

        P(max |T| > |t|) = E[F_ν(ν max |Z|² / t²)],

    where F_ν is the chi-squared distribution function. For all pairs that is Tukey's
    test, and against a control Dunnett's.
    """
    p_single = np.r_[np.geomspace(1e-12, 1e-2, 100), np.linspace(0.011, 0.999, 200)]
    quantiles = np.quantile(max_z, (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES)
    p_family = np.array(
        [
            chdtr(dof, dof * (quantiles / t) ** 2).mean()
            for t in stdtrit(dof, p_single / 2.0)
        ]
    )
    # In tails too small to simulate, use the floor or Bonferroni's bound, if lower.
    p_family = np.clip(
        np.maximum(p_family, _LEAST_SIMULATED_P), p_single, n_members * p_single
    )
    return np.log(np.append(p_single, 1.0)), np.log(np.append(p_family, 1.0))
