"""When two runs are the same bootstrap, so that one may extend or join the other.

A fitted bootstrap lists its seeds as (seed, resamples drawn from it), in order.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skglmmboot._bootstrap.basefit import BaseFit
from skglmmboot._bootstrap.fingerprint import data_digest, describe
from skglmmboot._bootstrap.plan import Plan
from skglmmboot._design.checks import is_integer
from skglmmboot._typing import Array


def identify(
    estimator: Any, X: Any, base: BaseFit, plan: Plan, studentize: str
) -> dict[str, str]:
    """Describe everything, apart from the seed, that the replicates depend on."""
    return {
        "data": data_digest(X, base.dataset),
        "estimator settings": describe(estimator),
        "resample_by": describe(plan.schemes),
        "studentize": studentize,
        "narrowness_correction": str(plan.narrowness_correction),
        "min_unique_levels": str(plan.min_unique_levels),
    }


def _difference(boot: Any, identity: dict[str, str], params: Array) -> str | None:
    for name, description in identity.items():
        if boot._identity[name] != description:
            return name
    same_fit = params.shape == boot.params_.shape and np.allclose(
        params, boot.params_, rtol=1e-5, atol=1e-7 * np.abs(params).max()
    )
    return None if same_fit else "estimates on the same data (is a step unseeded?)"


def check_extension(boot: Any, identity: dict[str, str], params: Array) -> None:
    remedy = "Set warm_start=False to start a new run."
    if difference := _difference(boot, identity, params):
        raise ValueError(
            f"warm_start=True cannot extend a run made with different {difference}. "
            + remedy
        )
    seed, seeds = boot.random_state, dict(boot._seeds)
    if is_integer(seed) and seed not in seeds:
        raise ValueError(
            "warm_start=True cannot extend a run made with a different random_state. "
            f"{remedy} Runs with different seeds can be pooled with combine."
        )
    if boot.n_resamples < (done := sum(seeds.values())):
        raise ValueError(
            f"n_resamples={boot.n_resamples} must be at least the {done} resamples "
            f"that warm_start=True keeps. {remedy}"
        )


def pooled_seeds(parts: Sequence[Any]) -> list[tuple[int, int]]:
    for part in parts:
        check_is_fitted(part)
        if difference := _difference(parts[0], part._identity, part.params_):
            raise ValueError(
                f"combine cannot pool runs made with different {difference}."
            )
    seeds = [entry for part in parts for entry in part._seeds]
    if len(dict(seeds)) < len(seeds):
        raise ValueError(
            "combine cannot pool runs with overlapping seeds, since their resamples "
            "are the same. Give each run its own random_state."
        )
    return seeds


def locate(seeds: Sequence[tuple[int, int]], index: int) -> tuple[int, int]:
    """Return the seed of a resample, and its number under that seed."""
    for seed, count in seeds:
        if index < count:
            return seed, index
        index -= count
    raise IndexError(index)
