"""A finished bootstrap, and its rules for turning replicates into intervals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from skglmmboot._design.estimability import Estimability
from skglmmboot._inference.bootstrap import intervals
from skglmmboot._inference.bootstrap.intervals import Ends
from skglmmboot._inference.bootstrap.studentizing import Studentizer
from skglmmboot._inference.draws import (
    Perturbation,
    centring_shift,
    draws_at_estimate,
    interval_scale,
    level_draws,
)
from skglmmboot._inference.inference import Inference, JointTest, Limits
from skglmmboot._inference.refits.lost_directions import LostDirections, distinct
from skglmmboot._inference.refits.plan import Plan, Sampler
from skglmmboot._inference.refits.replicates import Replicates
from skglmmboot._messages import warn
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.prediction.mean import Draws
from skglmmboot._typing import Array
from skglmmboot.exceptions import FewResamplesWarning, LostResamplesWarning

# In order: a seed, and how many resamples of each scheme were drawn from it.
Seeds = list[tuple[int, int]]


@dataclass(frozen=True)
class Bootstrap(Inference):
    """A finished cluster bootstrap: studentized (bootstrap-t), percentile or basic."""

    name = "bootstrap"
    why_lost = (
        "no resample could estimate them. Merge rare categories, or collect more levels"
    )
    lost_warning = LostResamplesWarning
    integral_error = 1e-5  # a round value, far below the Monte Carlo error

    replicates: Replicates  # the schemes alternate
    plan: Plan
    seeds: Seeds
    method: str
    studentize: str
    scheme_errors: Array  # (schemes, terms): the full fit's errors that studentize
    # The jackknife's standard errors and degrees of freedom, as (2, terms), if known.
    reference: Array | None
    studentizer: Studentizer | None  # None if the estimator gives no covariance

    def pivots(self) -> Array:
        """Return t* = (β* - β) / se*, as (resamples, terms)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return (self.replicates.params - self.terms.params) / self.replicates.errors

    def of_terms(self, level: float, ends: Ends = intervals.quantiles) -> Limits:
        """Return the terms' intervals, where q is a quantile and a = (1 - level) / 2.

        percentile   q(a), q(1 - a)                      of β*
        basic        β - q(1 - a), β - q(a)              of β* - β
        studentized  β - se q(1 - a), β - se q(a)        of t*
        """
        params = self.terms.params
        draws = self.replicates.params
        mask = np.where(self.fit_summary.has_estimate, 1.0, np.nan)
        if self.method == "percentile":
            return intervals.percentile(
                draws * mask, level, len(self.plan.schemes), ends
            )
        if self.method == "basic":
            errors = np.ones_like(self.scheme_errors)
            pivots = draws - params
        else:
            errors = self.scheme_errors
            pivots = self.pivots()
        return intervals.pivotal(params, errors, pivots * mask, level, ends)

    def of_quantities(
        self, values: Array, level: float, is_mean: bool, null: float = 0.0
    ) -> Limits:
        """Return percentile intervals, recentred if ``draws`` added sets for that."""
        values, at_estimate = np.hsplit(values, [len(self.replicates.params)])
        if at_estimate.size:
            shift = centring_shift(at_estimate[:, :1], at_estimate[:, 1:], is_mean)
            values = interval_scale(values, is_mean) + shift
            values = expit(values) if is_mean else values
        return intervals.percentile(values.T, level, len(self.plan.schemes), null=null)

    def covariance_of_quantities(self, values: Array) -> Array:
        """Return the replicates' covariance; a lost value counts as the mean."""
        values = values[:, : len(self.replicates.params)]
        centred = (
            values - np.ma.masked_invalid(values).mean(axis=1).filled(0.0)[:, None]
        )
        centred = np.nan_to_num(centred)
        return centred @ centred.T / centred.shape[1]

    def lost_directions(self, rule: Estimability) -> LostDirections:
        return distinct(
            self.replicates.estimable_parts, np.linalg.norm(rule.metric, axis=1)
        )

    def _deviations(self, weights: Array, lost: Array) -> Array:
        """Return (resamples, contrasts); NaN where a resample lost one."""
        deviations = self.replicates.estimable_parts[:, 0] - self.terms.params
        return np.where(lost.T, np.nan, deviations @ weights.T)

    @property
    def can_test_jointly(self) -> bool:
        return self.method != "studentized" or bool(
            self.replicates.has_covariance.any()
        )

    def _require_studentizer(self) -> Studentizer:
        """Return the studentizer, or explain why the resamples lack covariances."""
        if self.studentizer and self.can_test_jointly:
            return self.studentizer
        if self.fit_summary.is_of_format_1:
            cause = (
                "A bootstrap pickled by release 0.1.0 lacks it, and needs a new fit, "
                "without warm_start"
            )
        elif self.studentizer:
            cause = (
                "None of these kept it. Fit again without warm_start, and with many "
                "terms raise working_memory"
            )
        else:
            name = "robust_" * (self.studentize == "robust") + "cov_params_"
            cause = f'The estimator lacks {name}, so use method="percentile"'
        raise ValueError(f"This needs the terms' covariance in each resample. {cause}.")

    def of_contrasts(
        self, weights: Array, constants: Array, level: float, lost: Array
    ) -> Limits:
        """Return intervals for ``weights @ terms + constants``, by the terms' method.

        For weights c, the bootstrap-t pivot is c'(β* - β) / √(c'C*c), where C* is the
        resample's covariance of the terms. Only the resamples that kept C* count,
        unless the contrast has a single term.
        """
        estimates = weights @ self.terms.params + constants
        n_schemes = len(self.plan.schemes)
        pivots = self._deviations(weights, lost)
        if self.method == "percentile":
            return intervals.percentile(estimates + pivots, level, n_schemes)
        errors = np.ones((n_schemes, len(weights)))
        if self.method == "studentized":
            studentizer = self._require_studentizer()
            kept = self.replicates.has_covariance
            errors = np.sqrt(
                np.abs(np.einsum("sjj->sj", studentizer.of_full_fit(weights)))
            )
            chunks = studentizer.of_resamples(weights, self.replicates.term_covariances)
            variances = np.full(pivots.shape, np.nan)
            variances[kept] = np.vstack(
                [np.einsum("rjj->rj", c).copy() for c in chunks]
            )
            # A single term has its own errors, for every resample.
            lone = np.flatnonzero(np.count_nonzero(weights, axis=1) == 1)
            terms = np.abs(weights[lone]).argmax(axis=1)
            variances[:, lone] = (
                self.replicates.errors[:, terms] * weights[lone, terms]
            ) ** 2
            with np.errstate(divide="ignore", invalid="ignore"):
                pivots /= np.sqrt(variances)
        limits = intervals.pivotal(estimates, errors, pivots, level)
        n_valid = limits.effective_size.min()
        if 0 < n_valid < min(intervals.resamples_needed(level), self._fewest_valid):
            warn(
                FewResamplesWarning,
                "Too few resamples could be used for this contrast, so its interval "
                "is too narrow. A contrast needs each resample's covariance matrix, "
                "and with many terms only some of these fit in memory. Raise "
                "working_memory with sklearn.set_config, and fit again.",
            )
        return limits

    def covariance_of_contrasts(self, weights: Array, lost: Array) -> Array:
        return self.covariance_of_quantities(self._deviations(weights, lost).T)

    def joint_test(self, weights: Array, constants: Array, lost: Array) -> JointTest:
        """Run a bootstrap Wald test of L β + c = 0, for the rows L of ``weights``.

            W = (L β + c)' C⁻¹ (L β + c),    W* = (L (β* - β))' C*⁻¹ L (β* - β)
            p = (#{W* ≥ W} + 1) / (R + 1),    over the R valid resamples

        If studentized, C and C* are the contrasts' covariance in the fit and in each
        resample. Otherwise both are the replicates' covariance. Of several schemes, the
        largest p-value counts.
        """
        deviations = self._deviations(weights, lost)
        n_schemes = len(self.plan.schemes)
        if self.method == "studentized":
            studentizer = self._require_studentizer()
            kept = self.replicates.has_covariance
            chunks = studentizer.of_resamples(weights, self.replicates.term_covariances)
            deviations = deviations[kept]
            draws = np.empty(0)
            for chunk in chunks:
                matching = deviations[len(draws) :][: len(chunk)]
                draws = np.r_[draws, _wald(matching, chunk)]
            covariances = studentizer.of_full_fit(weights)
        else:
            by_scheme = deviations.reshape(-1, n_schemes, len(weights))
            covariances = np.array(
                [self.covariance_of_quantities(d) for d in by_scheme.transpose(1, 2, 0)]
            )
            draws = _wald(by_scheme, covariances).ravel()
        observed = _wald(weights @ self.terms.params + constants, covariances)
        columns = draws.reshape(-1, n_schemes)
        n_valid = np.isfinite(columns).sum(axis=0)
        p_values = ((columns >= observed).sum(axis=0) + 1) / (n_valid + 1)
        p_values[np.isnan(observed) | (n_valid == 0)] = np.nan
        return JointTest(observed[np.argmax(p_values)], p_values.max())

    @cached_property
    def _fewest_valid(self) -> float:
        effective_size = self.of_terms(0.95).effective_size
        return (
            effective_size[self.fit_summary.has_estimate]
            .astype(float)
            .min(initial=np.inf)
        )

    def draws(self, model: FittedModel, n_averaged: Sequence[int]) -> list[Draws]:
        """Return the replicates, each with a posterior draw of the known levels.

        If the rows' real noise is not the model's, two sets follow that recentre them:
        the estimate, and posterior draws at the estimate.
        """
        replicates = self.replicates
        ratio = self.fit_summary.noise_ratio(model)
        fitted = (
            replicates.estimable_parts[:, 0],
            replicates.covariances,
            replicates.dispersion,
        )
        perturbation = Perturbation(ratio, n_averaged)
        sets = [level_draws(model, *fitted, perturbation)]
        if any(n_averaged) and ratio != 1 and not self.plugs_in_modes:
            sets.append(draws_at_estimate(model))
            sets.append(draws_at_estimate(model, perturbation))
        return sets

    def diagnose_level(self, level: float) -> Iterator[Warning]:
        needed = intervals.resamples_needed(level)
        if not (fewest := self._fewest_valid):
            yield FewResamplesWarning(
                "A term could not be estimated in any resample, so it has no "
                "interval. Raise n_resamples, or merge rare categories."
            )
        elif fewest < needed:
            yield FewResamplesWarning(
                f"Too few resamples for confidence_level={level:g}: it takes at least "
                f"{needed:,}, and a term has {fewest:,.0f} valid ones. The interval is "
                "too narrow. Raise n_resamples."
            )

    def replicates_for(self, other: "Bootstrap") -> Replicates:
        """Return the replicates, with covariances only if the coordinates agree."""
        mine, theirs = self.studentizer, other.studentizer
        if (
            mine
            and theirs
            and np.allclose(
                mine.coordinates @ theirs.to_terms,
                np.eye(len(mine.coordinates)),
                atol=1e-4,
            )
        ):
            return self.replicates
        none = np.zeros(len(self.replicates.params), dtype=bool)
        return self.replicates._replace(
            term_covariances=np.empty((0, 0), np.float32), has_covariance=none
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


def _wald(deviations: Array, covariances: Array) -> Array:
    """Return Wald's statistic ``d'C⁻¹d``, or NaN where C is singular."""
    covariances = np.where(np.isfinite(covariances), covariances, 0.0)
    scales = np.sqrt(np.maximum(np.einsum("...jj->...j", covariances), 1e-150))
    values, vectors = np.linalg.eigh(
        covariances / scales[..., None] / scales[..., None, :]
    )
    along = np.einsum("...j,...jk->...k", deviations / scales, vectors)
    return (along**2 / np.where(values > 1e-9, values, np.nan)).sum(axis=-1)
