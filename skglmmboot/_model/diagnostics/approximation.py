"""Whether the Laplace approximation, or a quadrature rule, is far off.

Each random effect in turn is integrated by a finer adaptive Gauss-Hermite rule, with
all the others held at their modes. A *score* is the resulting shift of the estimates
over the shift that is tolerated, so above 1 it warns. Each of three stages ends the
check if its verdict is clear:

1. a rough bound from each level's information, which costs no pass over the rows;
2. one Newton step on the finer rule's gradient;
3. a refit with the finer rule.

``root`` is always R, (params, params), with R R' the inverse Hessian of the fit.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skglmmboot._messages import listed
from skglmmboot._model.diagnostics.runaway import diagnose_runaway
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.fit import ROUGH_TOLERANCE, Fit
from skglmmboot._solver.algebra.layout import Factor
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._solver.algebra.structure import Structure
from skglmmboot._solver.objective.laplace import evaluate
from skglmmboot._solver.sums.problem import Batch
from skglmmboot._solver.sums.rows import Rows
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
# The fewest points of the finer rule, for a step and for a refit. Time grows with them.
_STEP_POINTS = 9
_REFIT_POINTS = 15
# A rule of this many points is taken as exact, for any SD that has not run away.
_AMPLE_POINTS = 100
# Large data are checked on a sample of levels with about this many rows, but of at
# least this many levels. Round values, which trade time against sampling error.
_MOST_ROWS = 20_000
_LEAST_LEVELS = 200
# If the levels' log-likelihoods are off by this much on average, the score is infinite:
# one Newton step could not measure the shift. A round value.
_GROSS_ERROR = 0.1


class _Effect(NamedTuple):
    """One column of one factor, on the solver's scale."""

    name: str
    position: int  # of the factor in the solver's order
    column: int
    sd: float
    slopes: Array  # of the log of the SD, in all the parameters
    information: Array  # per level


def diagnose_approximation(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    """Warn of an SD that has run away, and of a poor integral over the effects."""
    warnings: list[Warning] = []
    if fit.design.problem.n_quadrature < _AMPLE_POINTS:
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
    refit = fit.varied(fit.spec.dispersion, _AMPLE_POINTS, ROUGH_TOLERANCE)
    if refit.solution.converged[0]:
        yield ApproximationWarning(
            f"Quadrature with {n_points} points is too rough for the levels of "
            f"{model.factors[0].name!r}, which stops the fit from converging. Set "
            f"n_quadrature={_AMPLE_POINTS}."
        )


def _diagnose_integral(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    """Run the three stages on a converged fit, and warn if the score exceeds 1."""
    n_points = fit.design.problem.n_quadrature
    root = fit.solution.covariance_root[0] * ~fit.solution.flat[0]
    effects = [
        e for e in _effects(model, fit) if _bounding_score(e, root, fit) > _NEGLIGIBLE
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
        remedy = f"Set n_quadrature={_AMPLE_POINTS}"
    elif not allows_quadrature:
        remedy = (
            "n_quadrature mends this for one factor with one effect per level: "
            "keep only the factor that matters most, merge levels, or collect more rows"
        )
    names = listed(list(dict.fromkeys(effect.name for effect in effects)))
    yield ApproximationWarning(
        f"The levels of {names} hold so little information that {method} is far off: "
        f"an SD by over 15%, or a coefficient by over a standard error. {remedy}."
    )


def _finer_rule(fit: Fit, effect: _Effect, least: int) -> int:
    """Return the number of points to compare with: 2 k + 2 SD², for a fit with k > 1.

    A heuristic. On the scale of a wide prior the logistic curve is nearly a step, which
    takes many points.
    """
    n_points = fit.design.problem.n_quadrature
    if n_points == 1:
        return least
    return int(
        np.clip(2 * n_points + 2 * effect.sd**2, least, _AMPLE_POINTS + n_points)
    )


def _effects(model: FittedModel, fit: Fit) -> Iterator[_Effect]:
    """Yield each random effect whose SD is not zero."""
    problem, params = fit.design.problem, fit.solution.params[0]
    for factor, position in zip(model.factors, fit.design.solver_order, strict=True):
        segment = problem.structure.layout.segments[position]
        root = segment.root(params[problem.n_terms :])
        for column in np.flatnonzero(root.any(axis=1)).tolist():
            variance = root[column] @ root[column]
            in_root = np.zeros(root.shape)
            in_root[column] = root[column] / variance
            slopes = np.zeros(len(params))
            slopes[problem.n_terms :][segment.theta] = segment.collect(in_root)
            information = factor.information[:, column, column] / model.dispersion
            yield _Effect(
                factor.name, position, column, variance**0.5, slopes, information
            )


def _bounding_score(effect: _Effect, root: Array, fit: Fit) -> float:
    """Estimate the score generously, from the levels' information alone.

    A heuristic, modelled on the leading error term of the Laplace approximation, with a
    level's information I in place of its higher cumulants. With s the SD:

        p = 1 / (1 + s² I),    E = Σ s² p^1.5 (1 - p) / 3    over the levels

    E is taken for the error in the gradient. With e the standard error of log s, it
    moves log s by E e², and a coefficient by E (e + the largest coefficient's standard
    error) standard errors. Under quadrature, E shrinks geometrically with the points.
    """
    prior_share = 1.0 / (1.0 + effect.sd**2 * effect.information)
    errors = effect.sd**2 * prior_share**1.5 * (1.0 - prior_share) / 3.0
    # Each point beyond two leaves at most about this share of the error.
    decay = effect.sd / np.hypot(effect.sd, 1.0)
    errors *= decay ** max(fit.design.problem.n_quadrature - 2, 0)
    log_sd_error = np.linalg.norm(effect.slopes @ root)
    term_error = np.linalg.norm(root[: fit.design.problem.n_terms], axis=1).max()
    return errors.sum() * max(
        log_sd_error**2 / _SD_SHIFT, (log_sd_error + term_error) / _TERM_SHIFT
    )


def _stepped_score(fit: Fit, effects: list[_Effect], root: Array) -> float:
    """Score the Newton step R R' g, where g is the finer rule's change in gradient."""
    n_terms = fit.design.problem.n_terms
    gradient = np.zeros(len(root))
    predictor = fit.linear_predictor()
    for effect in effects:
        error, slopes = _integration_error(fit, effect, predictor)
        if not abs(error) < _GROSS_ERROR * len(effect.information):
            return np.inf
        gradient[:n_terms] += slopes[:-1]
        gradient += slopes[-1] * effect.sd * effect.slopes
    step = root @ (gradient @ root)
    # Discount an SD within two standard errors of zero, whose log is unstable.
    sd_shifts = [
        abs(e.slopes @ step) / max(1.0, 2.0 * np.linalg.norm(e.slopes @ root)) ** 2
        for e in effects
    ]
    return _score(fit, root, step, float(np.max(sd_shifts)))


@np.errstate(all="ignore")
def _integration_error(
    fit: Fit, effect: _Effect, predictor: Array
) -> tuple[float, Array]:
    """Return a finer rule's change in the objective, and in its gradient.

    Both rules are applied to a model with this effect alone, and the others' modes in
    its offset. The gradient is in the coefficients and then the SD. Both results are
    scaled up from a sample of the levels to all of them.
    """
    problem, solution = fit.design.problem, fit.solution
    rows, layout = problem.rows, problem.structure.layout
    factor = problem.structure.factors[effect.position]
    coefficients = solution.params[0, : problem.n_terms]
    modes = fit.effects()
    n_levels = factor.grouping.n_groups
    n_drawn = min(n_levels, max(_LEAST_LEVELS, n_levels * _MOST_ROWS // rows.n_nodes))
    drawn = np.sort(np.random.default_rng(0).permutation(n_levels)[:n_drawn])
    kept = np.flatnonzero(np.isin(factor.grouping.index, drawn))
    grouping = Grouping(np.searchsorted(drawn, factor.grouping.index[kept]), n_drawn)
    level_modes = layout.segments[effect.position].view(modes)[effect.column, drawn]
    z = factor.columns[kept, effect.column, None]
    features = rows.features[:, kept]
    alone = Factor(
        grouping, z, effect.column < factor.has_intercept, np.eye(1, dtype=bool)
    )
    structure = Structure([alone], 1, len(kept))
    others = predictor[kept] - coefficients @ features
    offset = others[:, None, None] - structure.design.to_rows(level_modes)
    rows = Rows(features, rows.y[kept], rows.weights[kept], offset)
    problem = replace(problem, rows=rows, structure=structure)
    data = Batch.whole(problem)
    params = np.append(coefficients, effect.sd)[None]
    u = level_modes / effect.sd
    points = []
    for n_points in (problem.n_quadrature, _finer_rule(fit, effect, _STEP_POINTS)):
        batch = data.with_points(n_points)
        points.append(
            evaluate(batch, params, 1.0 / solution.dispersion, u, np.array([1e-3]))
        )
        u = points[0].modes.u
    used, finer = points
    scale = n_levels / n_drawn
    value_change = scale * (finer.value - used.value)[0]
    gradient_change = scale * (finer.gradient - used.gradient)[0]
    return value_change, gradient_change


def _refitted_score(fit: Fit, effect: _Effect, root: Array) -> float | None:
    """Score the shift to a refit with the finer rule; None if that fails."""
    n_points = _finer_rule(fit, effect, _REFIT_POINTS)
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
