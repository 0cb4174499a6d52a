"""A finished bootstrap, and its rules for turning replicates into intervals."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skglmmboot._inference.bootstrap import intervals
from skglmmboot._inference.bootstrap.intervals import Ends
from skglmmboot._inference.draws import level_draws
from skglmmboot._inference.record import Inference, Limits
from skglmmboot._inference.refits.plan import Plan, Sampler
from skglmmboot._inference.refits.replicates import Replicates
from skglmmboot._model.prediction import Draws
from skglmmboot._model.record import FittedModel
from skglmmboot._typing import Array
from skglmmboot.exceptions import FewResamplesWarning

# In order: a seed, and how many resamples of each scheme were drawn from it.
Seeds = list[tuple[int, int]]


@dataclass(frozen=True)
class Bootstrap(Inference):
    name = "bootstrap"
    integral_error = 1e-5

    replicates: Replicates  # the schemes alternate
    plan: Plan
    seeds: Seeds
    method: str
    studentize: str
    scheme_errors: Array  # (schemes, terms): the full fit's errors that studentize
    # The jackknife's standard errors and degrees of freedom, as (2, terms), if known.
    reference: Array | None

    def pivots(self) -> Array:
        """Return t*, the resamples' deviations in their own standard errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return (self.replicates.params - self.terms.params) / self.replicates.errors

    def of_terms(self, level: float, ends: Ends = intervals.quantiles) -> Limits:
        params, draws = self.terms.params, self.replicates.params
        mask = np.where(self.basis.has_estimate, 1.0, np.nan)
        if self.method == "percentile":
            return intervals.percentile(
                draws * mask, level, len(self.plan.schemes), ends
            )
        if self.method == "basic":
            errors, pivots = np.ones_like(self.scheme_errors), draws - params
        else:
            errors, pivots = self.scheme_errors, self.pivots()
        return intervals.pivotal(params, errors, pivots * mask, level, ends)

    def of_quantities(self, values: Array, level: float, is_mean: bool) -> Limits:
        return intervals.percentile(values.T, level, len(self.plan.schemes))

    def draws(self, model: FittedModel) -> Draws:
        """Return the replicates as draws of the parameters and the levels' effects."""
        replicates, shift = self.replicates, self.basis.dispersion_shift
        params = np.where(self.basis.has_estimate, replicates.params, self.terms.params)
        # Under a fixed dispersion, the rows' real noise may be far smaller.
        noise = shift[0] if shift else replicates.dispersion
        return level_draws(model, replicates._replace(params=params), noise)

    def diagnose_level(self, level: float) -> Iterator[Warning]:
        needed = intervals.resamples_needed(level)
        fewest = (
            self.of_terms(level).support[self.basis.has_estimate].min(initial=needed)
        )
        if fewest < needed:
            yield FewResamplesWarning(
                f"Too few resamples for confidence_level={level:g}: it takes at least "
                f"{needed:,}, and a term has {fewest:,} valid ones. The interval is "
                "too narrow. Raise n_resamples."
            )

    def resample(self, number: int) -> tuple[Array, list[Array]]:
        """Return the positions in X, and the labels, behind one replicate."""
        index, scheme = divmod(number, len(self.plan.schemes))
        for seed, count in self.seeds:  # noqa: B007
            if index < count:
                break
            index -= count
        rows, labels = Sampler(self.plan, self.plan.schemes[scheme]).expand(seed, index)
        return self.plan.rows[rows].astype(np.intp), labels
