"""Whether the Laplace approximation, or a quadrature rule, is far off.

Each random effect in turn is integrated by a finer adaptive Gauss-Hermite rule, with
all the others held at their modes. A *score* is the resulting shift of the estimates
over the shift that is tolerated, so above 1 it warns. Each of three stages ends the
check if its verdict is clear:

1. a rough bound from each level's information, which costs no pass over the rows;
2. one Newton step on the finer rule's gradient;
3. a refit with the finer rule.

``root`` is always ``Fit.covariance_root``: R, with R R' the fit's inverse Hessian.
"""

from collections.abc import Iterator

import numpy as np

from skglmmboot._messages import listed
from skglmmboot._model.diagnostics.runaway import diagnose_runaway
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.fit import ROUGH_TOLERANCE, Fit
from skglmmboot._model.levels.integration_error import (
    AMPLE_POINTS,
    RandomEffect,
    error_bound,
    finer_rule,
    newton_step,
    random_effects,
)
from skglmmboot._typing import Array
from skglmmboot.exceptions import ApproximationWarning

# The tolerated shift of an SD, as a share of it. A judgement, as is the next.
_SD_SHIFT = 0.15
# The tolerated shift of a coefficient, in standard errors.
_TERM_SHIFT = 1.0
# An effect whose bound scores less is not integrated again. Higher saves passes over
# the rows, and may miss a warning.
_NEGLIGIBLE = 1.5
# Between these scores one step is too rough, and a refit decides where it can. A wider
# range costs more refits.
_DOUBTFUL = (0.6, 1.8)
# A quadrature rule's error oscillates in the parameters. That adds curvature, so the
# Newton step understates the shift, and increasingly so beyond this SD.
_RIPPLING_SD = 3.0
# So under quadrature a refit decides above this score, lowered in step with such an SD.
_DOUBTFUL_OF_A_RULE = 0.3
# The fewest points of the finer rule for a refit. Time grows with them.
_REFIT_POINTS = 15


def diagnose_approximation(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    """Warn of an SD that has run away, and of a poor integral over the effects."""
    warnings: list[Warning] = []
    if fit.design.problem.n_quadrature < AMPLE_POINTS:
        diagnose = _diagnose_integral if fit.solution.converged[0] else _diagnose_stall
        warnings += diagnose(model, fit)
    yield from diagnose_runaway(model, fit, is_poorly_integrated=bool(warnings))
    yield from warnings


def _diagnose_stall(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    """Warn if a fit that stalled under quadrature converges with many more points.

    The Hessian leaves out the rule's error, so a large one can stall the search.
    """
    n_points = fit.design.problem.n_quadrature
    if n_points == 1 or fit.solution.n_iter[0] >= fit.options.max_iter:
        return
    refit = fit.varied(fit.spec.dispersion, AMPLE_POINTS, ROUGH_TOLERANCE)
    if refit.solution.converged[0]:
        yield ApproximationWarning(
            f"Quadrature with {n_points} points is too rough for the levels of "
            f"{model.factors[0].name!r}, which stops the fit from converging. Set "
            f"n_quadrature={AMPLE_POINTS}."
        )


def _diagnose_integral(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    """Run the three stages on a converged fit, and warn if the score exceeds 1."""
    n_points = fit.design.problem.n_quadrature
    root = fit.covariance_root
    effects = [
        e
        for e in random_effects(model.factors, fit)
        if _bounding_score(e, root, fit) > _NEGLIGIBLE
    ]
    if not effects:
        return
    score = _stepped_score(fit, effects, root)
    allows_quadrature = sum(len(factor.effect_names) for factor in model.factors) == 1
    low, high = _DOUBTFUL
    if n_points > 1:
        low, high = _DOUBTFUL_OF_A_RULE / max(1.0, effects[0].sd / _RIPPLING_SD), np.inf
    if allows_quadrature and low < score < high:
        score = _refitted_score(fit, effects[0], root) or score
    if score <= 1.0:
        return
    method, remedy = "the Laplace approximation", f"Set n_quadrature={_REFIT_POINTS}"
    if n_points > 1:
        method = f"quadrature with {n_points} points"
        remedy = f"Set n_quadrature={AMPLE_POINTS}"
    elif not allows_quadrature:
        remedy = (
            "n_quadrature mends this for one factor with one effect per level: "
            "keep only the factor that matters most, merge levels, or collect more rows"
        )
    names = listed(list(dict.fromkeys(effect.name for effect in effects)))
    yield ApproximationWarning(
        f"The levels of {names} hold so little information that {method} is "
        "inaccurate. It shifts the standard deviation of a random effect by over 15%, "
        f"or a coefficient by over a standard error. {remedy}."
    )


def _bounding_score(effect: RandomEffect, root: Array, fit: Fit) -> float:
    """Estimate the score generously, from the levels' information alone.

    With E from ``error_bound`` and e the standard error of log s, the error moves log s
    by E e², and a coefficient by E (e + the largest coefficient's standard error)
    standard errors.
    """
    log_sd_error = np.linalg.norm(effect.slopes @ root)
    term_error = np.linalg.norm(root[: fit.design.problem.n_terms], axis=1).max()
    return error_bound(effect, fit) * max(
        log_sd_error**2 / _SD_SHIFT, (log_sd_error + term_error) / _TERM_SHIFT
    )


def _stepped_score(fit: Fit, effects: list[RandomEffect], root: Array) -> float:
    """Score one Newton step towards the optimum of a finer rule."""
    if (step := newton_step(fit, effects, root)) is None:
        return np.inf
    # Discount an SD within two standard errors of zero, whose log is unstable.
    sd_shifts = [
        abs(e.slopes @ step) / max(1.0, 2.0 * np.linalg.norm(e.slopes @ root)) ** 2
        for e in effects
    ]
    return _score(fit, root, step, float(np.max(sd_shifts)))


def _refitted_score(fit: Fit, effect: RandomEffect, root: Array) -> float | None:
    """Score the shift to a refit with the finer rule; None if that fails."""
    n_points = finer_rule(fit, effect, _REFIT_POINTS)
    refit = fit.varied(fit.spec.dispersion, n_points, ROUGH_TOLERANCE).solution
    before, after = fit.solution.params[0], refit.params[0]
    sd_shift = abs(abs(after[-1] / before[-1]) - 1.0)
    return _score(fit, root, after - before, sd_shift) if refit.converged[0] else None


def _score(fit: Fit, root: Array, step: Array, sd_shift: float) -> float:
    """Return the largest shift, of an SD or a coefficient, over what is tolerated."""
    to_terms, n_terms = fit.design.terms.to_terms, fit.design.problem.n_terms
    errors = np.linalg.norm(to_terms @ root[:n_terms], axis=1)
    shifts = np.abs(to_terms @ step[:n_terms]) / np.where(errors > 0, errors, np.inf)
    return max(sd_shift / _SD_SHIFT, shifts.max(initial=0.0) / _TERM_SHIFT)
