"""The bootstrap's 95% intervals, judged by the jackknife's on the same data."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from skglmmboot import exceptions
from skglmmboot._inference.bootstrap.bootstrap import Bootstrap
from skglmmboot._inference.bootstrap.intervals import normal_quantiles
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._inference.jackknife import procedure
from skglmmboot._inference.jackknife.diagnostics import (
    MOST_BIAS,
    beyond_rounding,
    diagnose_bias,
)
from skglmmboot._inference.jackknife.procedure import JackknifeResult
from skglmmboot._inference.refits.plan import ROWS
from skglmmboot._inference.refits.worker import run_task
from skglmmboot._messages import listed
from skglmmboot._typing import Array

_LEVEL = 0.95
# The thresholds are judgements: stricter ones would warn of more sound intervals.
# An interval misleads if the jackknife gives it less than this confidence. A centred
# normal interval is then under 80% of the right width.
_LEAST_CONFIDENCE = 0.88
# It is too wide from this many times the jackknife's width, or twice the variance.
_MOST_WIDTH = 1.4
# From this many standard errors, a misleading interval is off centre and not narrow.
_OFF_CENTRE = 0.6
# Replicates whose median is this many standard errors from the estimate are biased.
_MOST_DRIFT = 0.35
# The allowance for chance in an interval's ends, in Monte Carlo errors.
_MONTE_CARLO_MARGIN = 1.0
# Refitting another estimator for the check may add this share to the resamples.
_MOST_REFITS = 0.04
# Fewer levels have too few distinct resamples for any setting to help: 5 draws from 6
# levels give only 252.
VERY_FEW_LEVELS = 7


def reference_jackknife(full: FullFit, n_resamples: int) -> JackknifeResult | None:
    """Return the jackknife to compare with, unless it would cost too much."""
    if full.working_fit:
        return procedure.quick_jackknife(full)
    factors = procedure.outermost_factors(full.dataset)
    if procedure.n_refits(factors, full.dataset) > _MOST_REFITS * n_resamples:
        return None
    # Here and not on the workers, which then receive the data only once.
    return procedure.run_jackknife(
        full, None, factors, lambda job, n_refits, _: run_task(job, 1, 0, 0, n_refits)
    )


def compare_with_jackknife(boot: Bootstrap) -> Iterator[Warning]:
    """Warn of 95% intervals that are too narrow, off centre or too wide.

    This is a heuristic check. An interval's ends are measured from the estimate in the
    jackknife's standard errors, less any bias from a fixed dispersion. Its confidence
    is the mass between them of the jackknife's t distribution. Confidence is judged on
    the widest plausible interval, and width on the narrowest.
    """
    if boot.reference is None or not boot.reference.size:
        return
    names = boot.terms.names
    errors, dof = boot.reference
    errors = beyond_rounding(errors, boot.terms)
    bias = np.zeros(len(names))
    if boot.fit_summary.dispersion_shift:
        bias = boot.fit_summary.dispersion_shift[1]
        is_weighted = boot.fit_summary.mean_weight is not None
        yield from diagnose_bias(names, bias, errors, is_weighted)
    with np.errstate(divide="ignore", invalid="ignore"):
        outer, inner = (
            (ends - boot.terms.params[:, None]) / errors[:, None]
            for ends in _plausible_intervals(boot)
        )
        # A bias that was warned of is not blamed on the resampling as well.
        bias = np.where(np.abs(bias) > MOST_BIAS * errors, 0.0, bias / errors)
    confidence = np.diff(stdtr(dof[:, None], outer - bias[:, None]))[:, 0]
    misleads = confidence < _LEAST_CONFIDENCE
    is_off = np.abs(outer.mean(axis=1)) > _OFF_CENTRE
    has_drifted = _drift(boot) > _MOST_DRIFT * errors
    widest = 2.0 * _MOST_WIDTH * stdtrit(dof, 0.5 + 0.5 * _LEVEL)
    faults = {
        "too narrow": misleads & ~is_off & ~has_drifted,
        "off centre": (misleads & is_off) | has_drifted,
        "too wide": ~misleads & ~has_drifted & (np.diff(inner)[:, 0] > widest),
    }
    findings = [
        f"{fault} for {listed(names[at])}" for fault, at in faults.items() if at.any()
    ]
    if findings:
        spanning = _spanning_factors(boot)
        category: type[Warning] = exceptions.IntervalWarning
        if spanning:
            category = exceptions.UnresampledFactorWarning
        yield category(
            "Beside the jackknife's on the same data, the bootstrap's intervals are "
            f"{' and '.join(findings)}. {_remedy(boot, spanning)}."
        )


def _plausible_intervals(boot: Bootstrap) -> tuple[Array, Array]:
    """Return the widest and the narrowest intervals that more resamples might give.

    Quantiles of few resamples are noisy, so the normal interval, mean ± z SD, is
    considered too. Over R valid resamples its ends have the Monte Carlo error
    SD √((1 + z² / 2) / R), which sets the margin. The narrowest interval is the overlap
    of the two, less the margin. The widest spans the quantiles' interval and the normal
    one plus the margin. The quantiles get no margin outwards, so that fewer intervals
    that are too narrow escape the check.
    """
    limits = boot.of_terms(_LEVEL)
    smooth = boot.of_terms(_LEVEL, normal_quantiles).interval
    z = ndtri(0.5 + 0.5 * _LEVEL)
    # The Monte Carlo error of mean + z SD, as a share of the width.
    n_valid = np.maximum(limits.effective_size, 1)
    noise = np.sqrt((1.0 + 0.5 * z * z) / n_valid) / (2.0 * z)
    margin = _MONTE_CARLO_MARGIN * noise * np.diff(smooth)[:, 0]
    lower, upper = np.stack([limits.interval, smooth]).T
    outer = [
        np.minimum(lower[:, 0], lower[:, 1] - margin),
        np.maximum(upper[:, 0], upper[:, 1] + margin),
    ]
    inner = [lower.max(axis=1) + margin, upper.min(axis=1) - margin]
    return np.column_stack(outer), np.column_stack(inner)


def _drift(boot: Bootstrap) -> Array:
    """Return each term's |median of β* - β| beyond chance, in its worst scheme.

    The median of R normal draws has the standard error 1.25 SD / √R, and about two of
    those are subtracted.
    """
    shape = (-1, len(boot.plan.schemes), len(boot.terms.params))
    deviations = boot.replicates.params - boot.terms.params
    draws = np.ma.masked_invalid(deviations).reshape(shape)
    dof = np.maximum(draws.count(axis=0) - 2, 1e-9)
    chance = 2.5 * draws.std(axis=0) / np.sqrt(dof)
    return (np.abs(np.ma.median(draws, axis=0)) - chance).filled(0.0).max(axis=0)


def _spanning_factors(boot: Bootstrap) -> list[str]:
    """Name the factors whose levels no resample keeps whole."""
    plan = boot.plan
    drawn = [plan.grouping(factor) for scheme in plan.schemes for factor in scheme]
    return [
        name
        for index, name in enumerate(boot.fit_summary.n_levels)
        if not any(map(plan.grouping(index).parent_in, drawn))
    ]


def _remedy(boot: Bootstrap, spanning: list[str]) -> str:
    """Advise on misleading intervals, given the factors that were not resampled."""
    remedy = "Use JackknifeInference"
    ample = [
        name for name, n in boot.fit_summary.n_levels.items() if n >= VERY_FEW_LEVELS
    ]
    if spanning:
        choices = " or ".join(f"resample_by={n!r}" for n in spanning if n in ample)
        cause = f"The resamples leave out the sampling of {listed(spanning)}"
        return f"{cause}. {remedy}" + f", or try {choices}" * bool(choices)
    draws_rows = boot.plan.schemes == [[ROWS]]
    is_one_factor = len(boot.fit_summary.n_levels) == 1 and not draws_rows
    is_plain = boot.method == "studentized" and boot.studentize == "model"
    if is_one_factor and ample and is_plain:
        return f'{remedy}, or try studentize="robust"'
    return remedy
