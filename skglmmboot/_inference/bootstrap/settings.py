"""The bootstrap's parameters, checked and resolved against the data."""

from dataclasses import dataclass

import numpy as np

from skglmmboot._inference.refits.plan import ROWS, Plan
from skglmmboot._inference.settings import InferenceSettings
from skglmmboot._input.columns import checks
from skglmmboot._input.dataset import Dataset
from skglmmboot._input.factors import find_factors, largest_entropy
from skglmmboot._limits import require_memory

Seed = int | np.random.RandomState | np.random.Generator | None
# Joining and sorting the replicates copies them; this is a rough count of the copies.
_LIVE_COPIES = 4
# The results may take this much, a round 16 GiB, even if working_memory is less.
_RESULTS_MIB = 16_384

# What ``resample_by`` takes beside names.
RESAMPLE_BY_WORDS = ("entropy", "each", "rows")


@dataclass(frozen=True)
class BootstrapSettings(InferenceSettings):
    """The bootstrap's parameters, as the user gave them."""

    n_resamples: int
    method: str
    studentize: str
    resample_by: object
    narrowness_correction: bool
    min_unique_levels: int | None
    warm_start: bool
    random_state: Seed

    def check(self) -> None:
        super().check()
        checks.require_count("n_resamples", self.n_resamples)
        methods = ("auto", "studentized", "percentile", "basic")
        checks.require_choice("method", self.method, methods)
        checks.require_choice("studentize", self.studentize, ("model", "robust"))
        checks.require_flag("narrowness_correction", self.narrowness_correction)
        checks.require_flag("warm_start", self.warm_start)
        if self.min_unique_levels is not None:
            checks.require_count("min_unique_levels", self.min_unique_levels)
        checks.require_random_state(self.random_state)
        self.require_memory()

    def plan(self, dataset: Dataset) -> Plan:
        """Resolve ``resample_by``, and check that ``min_unique_levels`` can be met."""
        groupings = [factor.grouping for factor in dataset.factors]
        plan = Plan(
            rows=dataset.rows.astype(np.min_scalar_type(dataset.table.n_rows)),
            codes=[g.index.astype(np.min_scalar_type(g.n_groups)) for g in groupings],
            schemes=_resolve_schemes(self.resample_by, dataset),
            narrowness_correction=bool(self.narrowness_correction),
            min_unique_levels=int(self.min_unique_levels or 0),
        )
        fewest = min(plan.grouping(f).n_groups for s in plan.schemes for f in s)
        n_draws = fewest - plan.narrowness_correction
        least = plan.min_unique_levels
        expected = f"at most {n_draws}, the number of levels that a resample draws"
        checks.require(least <= n_draws, "min_unique_levels", expected, least)
        return plan

    def require_memory(
        self, n_terms: int = 1, n_entries: int = 0, n_schemes: int = 1
    ) -> None:
        """Raise if the replicates would not fit in memory.

        ``n_entries`` counts the numbers kept of each resample, beside those per term.
        """
        per_resample = _LIVE_COPIES * (5 * n_terms + n_entries + 1)
        require_memory(
            float(self.n_resamples) * n_schemes * per_resample,
            f"Keeping n_resamples={self.n_resamples:,} resamples",
            "Lower n_resamples",
            _RESULTS_MIB,
        )

    def seed(self) -> int:
        return checks.read_seed(self.random_state)

    def clusters(self, plan: Plan, dataset: Dataset) -> list[int] | None:
        """Return the factor on which each scheme's robust errors cluster, if any."""
        factors, weights = dataset.factors, dataset.weights
        chosen = (
            s[largest_entropy([factors[f] for f in s], weights) if s[1:] else 0]
            for s in plan.schemes
        )
        return list(chosen) if self.studentize == "robust" else None

    def resolve_method(self, model: object) -> str:
        """Resolve "auto", and raise if the model lacks the standard errors needed."""
        method, studentize = self.method, self.studentize
        is_robust = studentize == "robust"
        needed = "robust_standard_errors_" if is_robust else "standard_errors_"
        if not hasattr(model, needed) and (method == "studentized" or is_robust):
            raise ValueError(
                f"method={method!r} with studentize={studentize!r} needs an estimator "
                f"with {needed}, which {type(model).__name__} lacks. Use "
                'method="percentile" or "basic", and studentize="model".'
            )
        if method == "auto":
            return "studentized" if hasattr(model, needed) else "percentile"
        return method


def _resolve_schemes(resample_by: object, dataset: Dataset) -> list[list[int]]:
    """Return, for each separate bootstrap, the factors that it draws together."""
    factors = dataset.factors
    names = [factor.name for factor in factors]
    word = resample_by if isinstance(resample_by, str) else None
    if word in RESAMPLE_BY_WORDS and word not in names:
        if word == "rows" or not factors:
            return [[ROWS]]
        if word == "each":
            return [[index] for index in range(len(factors))]
        return [[largest_entropy(factors, dataset.weights)]]
    return [find_factors(resample_by, factors, "resample_by")]
