"""The bootstrap's parameters, checked and resolved against the data."""

from typing import Any

import numpy as np

from skglmmboot._bootstrap.plan import ROWS, Plan
from skglmmboot._design import checks
from skglmmboot._design.dataset import Dataset
from skglmmboot._design.factors import find_factor, largest_entropy


def check_parameters(boot: Any) -> None:
    checks.require_count("n_resamples", boot.n_resamples)
    checks.require_fraction("confidence_level", boot.confidence_level)
    checks.require_choice(
        "method", boot.method, ("auto", "studentized", "percentile", "basic")
    )
    checks.require_choice("studentize", boot.studentize, ("model", "robust"))
    checks.require_flag("narrowness_correction", boot.narrowness_correction)
    checks.require_flag("warm_start", boot.warm_start)
    if boot.min_unique_levels is not None:
        checks.require_count("min_unique_levels", boot.min_unique_levels)
    n_jobs, verbose, state = boot.n_jobs, boot.verbose, boot.random_state
    valid = n_jobs is None or (checks.is_integer(n_jobs) and n_jobs != 0)
    checks.require(valid, "n_jobs", "None or a non-zero integer", n_jobs)
    valid = isinstance(verbose, int | np.integer | np.bool_) or verbose == "auto"
    checks.require(valid, "verbose", '"auto", True or False', verbose)
    valid = isinstance(state, np.random.RandomState | np.random.Generator | None) or (
        checks.is_integer(state) and state >= 0
    )
    expected = "None, a non-negative integer, a RandomState or a Generator"
    checks.require(valid, "random_state", expected, state)
    valid = boot.estimator is None or (
        hasattr(boot.estimator, "fit") and not isinstance(boot.estimator, type)
    )
    checks.require(valid, "estimator", "a scikit-learn estimator", boot.estimator)


def resolve_seed(random_state: Any) -> int:
    if checks.is_integer(random_state):
        return int(random_state)
    source = np.random.default_rng() if random_state is None else random_state
    return int.from_bytes(source.bytes(8), "little")


def resolve_plan(boot: Any, dataset: Dataset) -> Plan:
    plan = Plan(
        rows=dataset.rows.astype(np.min_scalar_type(dataset.table.n_rows)),
        codes=[
            factor.grouping.index.astype(np.min_scalar_type(factor.grouping.n_groups))
            for factor in dataset.factors
        ],
        schemes=_resolve_schemes(boot.resample_by, dataset),
        narrowness_correction=bool(boot.narrowness_correction),
        min_unique_levels=int(boot.min_unique_levels or 0),
    )
    fewest = min(plan.grouping(f).n_groups for scheme in plan.schemes for f in scheme)
    n_draws = fewest - plan.narrowness_correction
    checks.require(
        plan.min_unique_levels <= n_draws,
        "min_unique_levels",
        f"at most {n_draws}, the number of levels that a resample draws",
        boot.min_unique_levels,
    )
    return plan


def _resolve_schemes(resample_by: Any, dataset: Dataset) -> list[list[int]]:
    factors = dataset.factors
    names = [factor.name for factor in factors]
    word = resample_by if isinstance(resample_by, str) else None
    if word in ("entropy", "each", "rows") and word not in names:
        if word == "rows" or not factors:
            return [[ROWS]]
        if word == "each":
            return [[index] for index in range(len(factors))]
        return [[largest_entropy(factors, dataset.weights)]]
    keys = resample_by if isinstance(resample_by, list) else [resample_by]
    drawn = sorted({find_factor(key, factors, "resample_by") for key in keys})
    valid = 0 < len(drawn) == len(keys)
    checks.require(valid, "resample_by", "a list of distinct factors", resample_by)
    return [drawn]


def cluster_factors(plan: Plan, dataset: Dataset) -> list[int]:
    """Return the factor on which each scheme's robust errors cluster."""
    return [
        scheme[0]
        if len(scheme) == 1
        else scheme[
            largest_entropy([dataset.factors[f] for f in scheme], dataset.weights)
        ]
        for scheme in plan.schemes
    ]


def factor_name(factor: int, dataset: Dataset) -> str:
    return "rows" if factor == ROWS else dataset.factors[factor].name


def resolve_method(method: str, studentize: str, model: Any) -> str:
    needed = "robust_standard_errors_" if studentize == "robust" else "standard_errors_"
    if not hasattr(model, needed) and (
        method == "studentized" or studentize == "robust"
    ):
        raise ValueError(
            f"method={method!r} with studentize={studentize!r} needs an estimator with "
            f'{needed}, which {type(model).__name__} lacks. Use method="percentile" '
            'or "basic", and studentize="model".'
        )
    if method == "auto":
        return "studentized" if hasattr(model, needed) else "percentile"
    return method
