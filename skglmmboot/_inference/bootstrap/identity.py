"""When two runs are the same bootstrap, so that one may extend or join the other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skglmmboot._inference.bootstrap.bootstrap import Seeds
from skglmmboot._inference.bootstrap.fingerprint import data_digest, describe
from skglmmboot._inference.bootstrap.settings import BootstrapSettings
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._inference.refits.plan import Plan
from skglmmboot._input.columns.checks import is_integer
from skglmmboot._typing import Array


class Run(NamedTuple):
    # All that the replicates depend on, the seeds aside; None if a pickle does not say.
    identity: dict[str, str | None]
    params: Array
    seeds: Seeds
    plan: Plan


def identify(
    estimator: object, full: FullFit, plan: Plan, studentize: str
) -> dict[str, str | None]:
    """Describe all that a run's replicates depend on, apart from its seeds."""
    return {
        "data": data_digest(full),
        "estimator settings": describe(estimator),
        "resample_by": describe(plan.schemes),
        "studentize": studentize,
        "narrowness_correction": str(plan.narrowness_correction),
        "min_unique_levels": str(plan.min_unique_levels),
    }


def _difference(old: Run, new: Run) -> str | None:
    """Name the first thing in which two runs differ, or return None."""
    for name, description in new.identity.items():
        if len({old.identity[name], description} - {None}) > 1:
            return name
    same_fit = new.params.shape == old.params.shape and np.allclose(
        new.params, old.params, rtol=1e-5, atol=1e-7 * np.abs(new.params).max(initial=0)
    )
    if None in (old.identity["data"], new.identity["data"]):
        # Without a digest, the same estimates from the same levels stand for it.
        was, now = ([run.plan.rows, *run.plan.codes] for run in (old, new))
        same_rows = len(was) == len(now) and all(map(np.array_equal, was, now))
        return None if same_fit and same_rows else "data"
    return None if same_fit else "estimates on the same data (is a step unseeded?)"


def check_extension(old: Run, new: Run, settings: BootstrapSettings) -> None:
    """Raise unless ``warm_start`` may add the new run's resamples to the old one's."""
    remedy = "Set warm_start=False to start a new run."
    if difference := _difference(old, new):
        raise ValueError(
            f"warm_start=True cannot extend a run made with different {difference}. "
            + remedy
        )
    seed, seeds = settings.random_state, dict(old.seeds)
    if is_integer(seed) and seed not in seeds:
        raise ValueError(
            "warm_start=True cannot extend a run made with a different random_state. "
            f"{remedy} Runs with different seeds can be pooled with combine."
        )
    if settings.n_resamples < (done := sum(seeds.values())):
        raise ValueError(
            f"n_resamples={settings.n_resamples} must be at least the {done} resamples "
            f"that warm_start=True keeps. {remedy}"
        )


def pooled_seeds(runs: Sequence[Run]) -> Seeds:
    """Return the runs' seeds, or raise if the runs differ or share a seed."""
    for run in runs:
        if cause := _difference(runs[0], run):
            raise ValueError(f"combine cannot pool runs made with different {cause}.")
    seeds = [entry for run in runs for entry in run.seeds]
    if len(dict(seeds)) < len(seeds):
        raise ValueError(
            "combine cannot pool runs with overlapping seeds, since their resamples "
            "are the same. Give each run its own random_state."
        )
    return seeds
