"""Simulated grouped proportions with known parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.utils import Bunch, check_random_state

from skglmmboot._input.columns import checks
from skglmmboot._typing import Array

__all__ = ["make_fractional_mixed"]


def make_fractional_mixed(
    n_samples: int = 1000,
    n_features: int = 3,
    *,
    n_levels: int | Sequence[int] = 40,
    crossed: bool = True,
    balanced: bool = True,
    random_sd: float | Sequence[float] = 1.0,
    slope_sd: float = 0.0,
    coef: Any = None,
    intercept: float = 0.0,
    correlated: bool = False,
    noise: str = "beta",
    rho: float = 0.6,
    boundary_fraction: float = 0.0,
    random_state: Any = None,
    return_X_y_groups: bool = False,
) -> Any:
    """Generate the data of Humphrey and Swingley's (2018) simulation study.

    The mean is ``mu = expit(intercept + X @ coef + random effects)``. Every second
    feature is uniform and the others are normal, all with mean 0 and variance 1.

    Parameters
    ----------
    n_samples : int, default=1000
        Number of rows.
    n_features : int, default=3
        Number of features.
    n_levels : int or sequence of int, default=40
        Levels of each grouping factor.
    crossed : bool, default=True
        With several factors, whether they are crossed. If not, each is nested in
        those with fewer levels.
    balanced : bool, default=True
        Whether levels hold equally many rows. If not, their sizes are log-normal.
    random_sd : float or sequence of float, default=1.0
        Standard deviation of each factor's random intercepts.
    slope_sd : float, default=0.0
        Standard deviation of the first factor's random slope on the first feature.
    coef : float or array-like of shape (n_features,), optional
        True coefficients. By default they are drawn from N(0, 0.5²).
    intercept : float, default=0.0
        True intercept.
    correlated : bool, default=False
        Whether the normal features get a random correlation matrix.
    noise : {"beta", "uniform"}, default="beta"
        ``"beta"`` has variance ``rho**2 * mu * (1 - mu)``. ``"uniform"`` lies within
        ``rho * min(mu, 1 - mu)`` of the mean.
    rho : float, default=0.6
        Size of the noise, in (0, 1]. Beta noise with ``rho=1`` is binary.
    boundary_fraction : float, default=0.0
        Share of rows whose outcome is an exact 0 or 1, drawn with the same mean.
    random_state : int, RandomState or Generator, optional
        Seed of the generator.
    return_X_y_groups : bool, default=False
        Return the tuple ``(X, y, groups)`` and not the Bunch.

    Returns
    -------
    data : Bunch
        ``X``, ``y`` and ``groups`` (a vector for one factor, else a column per
        factor), and the truth: ``intercept``, ``coef``, ``params`` (both, intercept
        first), ``random_sd`` and ``random_effects`` (per factor), ``random_slopes``
        (per level of the first factor), ``offset`` (each row's total random effect),
        ``mean`` and ``rho``.

    Examples
    --------
    >>> from skglmmboot.datasets import make_fractional_mixed
    >>> data = make_fractional_mixed(200, 2, n_levels=(20, 5), random_state=0)
    >>> data.X.shape, data.groups.shape
    ((200, 2), (200, 2))
    """
    checks.require_count("n_samples", n_samples)
    checks.require_count("n_features", n_features)
    checks.require_choice("noise", noise, ("beta", "uniform"))
    checks.require(checks.is_number(rho) and 0 < rho <= 1, "rho", "in (0, 1]", rho)
    valid = checks.is_number(boundary_fraction) and 0 <= boundary_fraction <= 1
    checks.require(valid, "boundary_fraction", "in [0, 1]", boundary_fraction)
    sizes = np.atleast_1d(n_levels).tolist()
    valid = sizes and all(checks.is_integer(k) and 1 <= k <= n_samples for k in sizes)
    checks.require(valid, "n_levels", "integers from 1 to n_samples", n_levels)
    sds = _one_each("random_sd", random_sd, len(sizes))
    checks.require((sds >= 0).all(), "random_sd", "at least 0", random_sd)
    checks.require(slope_sd >= 0, "slope_sd", "at least 0", slope_sd)
    is_generator = isinstance(random_state, np.random.Generator)
    rng = random_state if is_generator else check_random_state(random_state)

    X = _features(rng, n_samples, n_features, correlated)
    coef = rng.normal(0.0, 0.5, n_features) if coef is None else coef
    coef = _one_each("coef", coef, n_features)
    labels = _labels(rng, n_samples, sizes, crossed, balanced)
    effects = [rng.normal(0.0, sd, size) for sd, size in zip(sds, sizes, strict=True)]
    slopes = rng.normal(0.0, slope_sd, sizes[0])
    offset = slopes[labels[0]] * X[:, 0]
    offset += sum(effect[codes] for effect, codes in zip(effects, labels, strict=True))
    mean = expit(intercept + X @ coef + offset)
    y = _outcomes(rng, mean, noise, rho, boundary_fraction)
    groups = labels[0] if len(labels) == 1 else np.column_stack(labels)
    if return_X_y_groups:
        return X, y, groups
    return Bunch(
        X=X,
        y=y,
        groups=groups,
        intercept=float(intercept),
        coef=coef,
        params=np.concatenate([[intercept], coef]),
        random_sd=sds,
        random_effects=effects,
        random_slopes=slopes,
        offset=offset,
        mean=mean,
        rho=rho,
    )


def _one_each(name: str, values: Any, count: int) -> Array:
    valid = np.ndim(values) == 0 or np.shape(values) == (count,)
    checks.require(valid, name, f"one number or {count} numbers", values)
    return np.full(count, values, dtype=float)


def _features(rng: Any, n_samples: int, n_features: int, correlated: bool) -> Array:
    """Draw features of mean 0 and variance 1, alternately normal and uniform.

    The normal ones are Z L, with correlation matrix L'L: L has columns of length 1.
    """
    X = rng.uniform(-np.sqrt(3.0), np.sqrt(3.0), (n_samples, n_features))
    n_normal = (n_features + 1) // 2
    loadings = (
        rng.normal(size=(n_normal + 1, n_normal)) if correlated else np.eye(n_normal)
    )
    loadings /= np.linalg.norm(loadings, axis=0)
    X[:, ::2] = rng.normal(size=(n_samples, len(loadings))) @ loadings
    return X


def _labels(
    rng: Any, n_samples: int, sizes: list[int], crossed: bool, balanced: bool
) -> list[Array]:
    """Draw each factor's level per row. Every level gets at least one row."""

    def assign(n_items: int, size: int) -> Array:
        codes = np.arange(n_items) % size
        if not balanced:
            shares = rng.lognormal(size=size)
            codes[size:] = rng.choice(size, n_items - size, p=shares / shares.sum())
        return rng.permutation(codes)

    if crossed:
        return [assign(n_samples, size) for size in sizes]
    # From the finest factor up, each level is assigned to one of the next factor.
    labels = {}
    codes = np.arange(n_samples)
    n_items = n_samples
    for index in sorted(range(len(sizes)), key=lambda i: -sizes[i]):
        labels[index] = codes = assign(n_items, sizes[index])[codes]
        n_items = sizes[index]
    return [labels[index] for index in range(len(sizes))]


def _outcomes(
    rng: Any, mean: Array, noise: str, rho: float, boundary_fraction: float
) -> Array:
    """Draw outcomes of mean μ; each is Bernoulli with chance ``boundary_fraction``.

    Beta noise is Beta(κμ, κ(1 - μ)) with κ = 1 / rho² - 1, so its variance is
    rho² μ (1 - μ). Uniform noise is μ + rho min(μ, 1 - μ) U(-1, 1).
    """
    binary = (rng.random(len(mean)) < mean).astype(float)
    if noise == "uniform":
        y = mean + rho * np.minimum(mean, 1 - mean) * rng.uniform(-1, 1, len(mean))
    elif rho < 1:
        inside = np.clip(mean, 1e-12, 1 - 1e-12)
        y = rng.beta(inside * (rho**-2 - 1), (1 - inside) * (rho**-2 - 1))
    else:
        y = binary
    return np.where(rng.random(len(mean)) < boundary_fraction, binary, y)
