"""Information criteria and likelihood-ratio tests of fits to the same rows."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from skglmmboot._model.fitting.fit import Fit
from skglmmboot._typing import Array

# A vector lies in a span if a regression on it leaves under this share. Features that
# passed through float32 differ by 1e-7.
_IN_SPAN = 1e-5


def n_parameters(fit: Fit) -> int:
    """Count the terms that are not aliased, and the free entries of the covariances."""
    n_entries = sum(np.triu(random.free).sum() for random in fit.spec.random)
    return int((~fit.design.terms.aliased).sum() + n_entries)


def criteria(fit: Fit) -> dict[str, float]:
    """Return AIC = -2 log L + 2 k and BIC = -2 log L + k log n, for n rows."""
    k, log_likelihood = n_parameters(fit), float(fit.solution.log_likelihood[0])
    return {
        "n_params": k,
        "log_likelihood": log_likelihood,
        "aic": 2.0 * k - 2.0 * log_likelihood,
        "bic": k * np.log(fit.outcome.copies.sum()) - 2.0 * log_likelihood,
    }


def likelihood_ratio_test(first: Fit, second: Fit) -> dict[str, float]:
    """Test the smaller model against the larger; all NaN unless it is nested in it.

    The statistic 2 (log L₁ - log L₀) is χ² on the number d of added parameters. But an
    added variance is tested at the boundary 0. Its distribution is then the equal
    mixture of χ² on d and on d - 1 (Stram and Lee 1994), which for several added
    variances is conservative.
    """
    small, large = sorted((first, second), key=n_parameters)
    df = n_parameters(large) - n_parameters(small)
    if not (df and _is_nested(small, large)):
        return dict.fromkeys(("statistic", "df", "p_value"), np.nan)
    gain = large.solution.log_likelihood[0] - small.solution.log_likelihood[0]
    statistic = max(2.0 * float(gain), 0.0)
    p_value = chdtrc(df, statistic)
    if _adds_a_variance(small, large):
        with_one_less = chdtrc(df - 1, statistic) if df > 1 else statistic < 1e-8
        p_value = 0.5 * (p_value + with_one_less)
    return {"statistic": statistic, "df": df, "p_value": p_value}


def _is_nested(small: Fit, large: Fit) -> bool:
    """Tell whether the larger model can give every mean and covariance of the smaller.

    That does not depend on how either is written. The means need the smaller's terms,
    and the gap between the offsets, to lie in the span of the larger's terms. The
    logits' covariance is Σ_k θ_k V_k, so the same goes for the matrices V_k, which are
    compared by their products with random vectors.
    """
    offsets = [
        fit.dataset.offset if fit.dataset.offset is not None else 0.0
        for fit in (small, large)
    ]
    gap = np.zeros(len(small.dataset.y)) + offsets[0] - offsets[1]
    inner, outer = (fit.design.problem.rows.features for fit in (small, large))
    if not _spans(outer, np.vstack([inner, gap])):
        return False
    inner, outer = (
        np.reshape(list(_covariance_sketches(fit)), (-1, 2 * len(gap)))
        for fit in (small, large)
    )
    return _spans(outer, inner)


def _spans(basis: Array, vectors: Array) -> bool:
    """Tell whether the rows of ``vectors`` are combinations of those of ``basis``."""
    left = vectors
    if basis.size and vectors.size:
        basis = basis / np.maximum(np.linalg.norm(basis, axis=1), 1e-300)[:, None]
        left = vectors - np.linalg.lstsq(basis.T, vectors.T, rcond=1e-10)[0].T @ basis
    allowed = _IN_SPAN * np.linalg.norm(vectors, axis=1)
    return bool((np.linalg.norm(left, axis=1) <= allowed).all())


def _covariance_sketches(fit: Fit) -> Iterator[Array]:
    """Yield V_k r for each free entry k of a covariance, for two fixed random r."""
    probes = np.random.RandomState(0).normal(size=(2, len(fit.dataset.y)))
    for index, random in zip(fit.design.solver_order, fit.spec.random, strict=True):
        factor = fit.design.problem.structure.factors[index]
        codes, z = factor.grouping.index, factor.columns.T
        sums = np.array(
            [[np.bincount(codes, column * r)[codes] for r in probes] for column in z]
        )
        for i, j in np.argwhere(np.triu(random.free)):
            yield (z[i] * sums[j] + z[j] * sums[i]).ravel()


def _adds_a_variance(small: Fit, large: Fit) -> bool:
    """Tell whether the larger model has more random effects, beside the smaller's.

    If it only frees their covariances, as (a | g) does those of (1 | g / a), the
    smaller model is not on its boundary.
    """
    n_small, n_large = (
        sum(random.width for random in fit.spec.random) for fit in (small, large)
    )
    inner, outer = small.groupings, large.groupings
    return n_large > n_small and all(any(map(g.divides_like, outer)) for g in inner)
