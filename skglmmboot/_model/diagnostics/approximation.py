"""Whether the Laplace approximation, or a quadrature rule, is far off.

Each random effect in turn is integrated by a finer rule, with all the others held at
their modes. Each of three stages ends the check if its verdict is clear:

1. a bound from each level's information, which costs no pass over the rows;
2. one Newton step on the finer rule's gradient;
3. a refit with the finer rule.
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

# Shifts are scored against these: a share of an SD, and standard errors of a term.
_SD_SHIFT, _TERM_SHIFT = 0.15, 1.0
# Below this score of the bound, no quadrature is needed.
_NEGLIGIBLE = 1.5
# Between these scores one step is too rough, and a refit decides where it can.
_DOUBTFUL = (0.6, 1.8)
# A rule's error makes ripples, whose curvature shortens the step, the more so beyond
# this SD. So a refit decides on any score above this, or above less.
_RIPPLING_SD, _DOUBTFUL_OF_A_RULE = 3.0, 0.3
# The fewest points of the finer rule, for a step and for a refit.
_STEP_POINTS, _REFIT_POINTS = 9, 15
# These points do for any SD that has not run away.
_AMPLE_POINTS = 100
# Of large data, a sample of the levels with about this many rows stands for all.
_MOST_ROWS, _LEAST_LEVELS = 20_000, 200
# A level's log-likelihood that is off by this much, on average, is beyond any step.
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
    found: list[Warning] = []
    if fit.design.problem.n_quadrature < _AMPLE_POINTS:
        diagnose = _diagnose_integral if fit.solution.converged[0] else _diagnose_stall
        found += diagnose(model, fit)
    yield from diagnose_runaway(model, fit, is_poorly_integrated=bool(found))
    yield from found


def _diagnose_stall(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    """The Hessian leaves out the rule's error, so a large one can stall the search."""
    n_points = fit.design.problem.n_quadrature
    if n_points == 1 or fit.solution.n_iter[0] >= fit.options.max_iter:
        return
    if fit.varied(
        fit.spec.dispersion, _AMPLE_POINTS, ROUGH_TOLERANCE
    ).solution.converged[0]:
        yield ApproximationWarning(
            f"Quadrature with {n_points} points is too rough for the levels of "
            f"{model.factors[0].name!r}, which stops the fit from converging. Set "
            f"n_quadrature={_AMPLE_POINTS}."
        )


def _diagnose_integral(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    n_points = fit.design.problem.n_quadrature
    root = fit.solution.covariance_root[0] * ~fit.solution.flat[0]
    effects = [e for e in _effects(model, fit) if _bound(e, root, fit) > _NEGLIGIBLE]
    if not effects:
        return
    score = _stepped_score(fit, effects, root)
    is_supported = sum(len(factor.effect_names) for factor in model.factors) == 1
    low, high = _DOUBTFUL
    if n_points > 1:
        low, high = _DOUBTFUL_OF_A_RULE / max(1.0, effects[0].sd / _RIPPLING_SD), np.inf
    if is_supported and low < score < high:
        score = _refitted_score(fit, effects[0], root) or score
    if score <= 1.0:
        return
    method, remedy = "the Laplace approximation", f"Set n_quadrature={_REFIT_POINTS}"
    if n_points > 1:
        method = f"quadrature with {n_points} points"
        remedy = f"Set n_quadrature={_AMPLE_POINTS}"
    elif not is_supported:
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
    """To a wide prior the logistic curve is a step, which takes many points."""
    n_points = fit.design.problem.n_quadrature
    if n_points == 1:
        return least
    return int(
        np.clip(2 * n_points + 2 * effect.sd**2, least, _AMPLE_POINTS + n_points)
    )


def _effects(model: FittedModel, fit: Fit) -> Iterator[_Effect]:
    problem, params = fit.design.problem, fit.solution.params[0]
    for factor, position in zip(model.factors, fit.design.solver_order, strict=True):
        segment = problem.structure.layout.segments[position]
        root = segment.root(params[problem.n_terms :])
        for column in np.flatnonzero(root.any(axis=1)).tolist():
            variance, in_root = root[column] @ root[column], np.zeros(root.shape)
            in_root[column] = root[column] / variance
            slopes = np.zeros(len(params))
            slopes[problem.n_terms :][segment.theta] = segment.collect(in_root)
            information = factor.information[:, column, column] / model.dispersion
            yield _Effect(
                factor.name, position, column, variance**0.5, slopes, information
            )


def _bound(effect: _Effect, root: Array, fit: Fit) -> float:
    """Score the error's first term, with the variance for every higher cumulant."""
    prior_share = 1.0 / (1.0 + effect.sd**2 * effect.information)
    errors = effect.sd**2 * prior_share**1.5 * (1.0 - prior_share) / 3.0
    # Each point beyond two leaves at most about this share of the error.
    decay = effect.sd / np.hypot(effect.sd, 1.0)
    errors *= decay ** max(fit.design.problem.n_quadrature - 2, 0)
    spread = np.linalg.norm(effect.slopes @ root)
    largest = np.linalg.norm(root[: fit.design.problem.n_terms], axis=1).max()
    return errors.sum() * max(spread**2 / _SD_SHIFT, (spread + largest) / _TERM_SHIFT)


def _stepped_score(fit: Fit, effects: list[_Effect], root: Array) -> float:
    n_terms, gradient = fit.design.problem.n_terms, np.zeros(len(root))
    predictor = fit.linear_predictor()
    for effect in effects:
        error, slopes = _own_error(fit, effect, predictor)
        if not abs(error) < _GROSS_ERROR * len(effect.information):
            return np.inf
        gradient[:n_terms] += slopes[:-1]
        gradient += slopes[-1] * effect.sd * effect.slopes
    step = root @ (gradient @ root)
    # An SD within two standard errors of zero moves by any share at the least push.
    sds = [
        abs(e.slopes @ step) / max(1.0, 2.0 * np.linalg.norm(e.slopes @ root)) ** 2
        for e in effects
    ]
    return _score(fit, root, step, float(np.max(sds)))


@np.errstate(all="ignore")
def _own_error(fit: Fit, effect: _Effect, predictor: Array) -> tuple[float, Array]:
    """Return a finer rule's change in the objective, and in its gradient."""
    problem, solution = fit.design.problem, fit.solution
    rows, layout = problem.rows, problem.structure.layout
    factor = problem.structure.factors[effect.position]
    coefficients, modes = solution.params[0, : problem.n_terms], fit.effects()
    n_levels = factor.grouping.n_groups
    n_drawn = min(n_levels, max(_LEAST_LEVELS, n_levels * _MOST_ROWS // rows.n_nodes))
    drawn = np.sort(np.random.default_rng(0).permutation(n_levels)[:n_drawn])
    kept = np.flatnonzero(np.isin(factor.grouping.index, drawn))
    grouping = Grouping(np.searchsorted(drawn, factor.grouping.index[kept]), n_drawn)
    own = layout.segments[effect.position].view(modes)[effect.column, drawn]
    z, features = factor.columns[kept, effect.column, None], rows.features[:, kept]
    alone = Factor(
        grouping, z, effect.column < factor.has_intercept, np.eye(1, dtype=bool)
    )
    structure = Structure([alone], 1, len(kept))
    others = predictor[kept] - coefficients @ features
    offset = others[:, None, None] - structure.design.to_rows(own)
    rows = Rows(features, rows.y[kept], rows.weights[kept], offset)
    problem = replace(problem, rows=rows, structure=structure)
    data = Batch.whole(problem)
    params, u = np.append(coefficients, effect.sd)[None], own / effect.sd
    points = []
    for n_points in (problem.n_quadrature, _finer_rule(fit, effect, _STEP_POINTS)):
        batch = data.with_points(n_points)
        points.append(
            evaluate(batch, params, 1.0 / solution.dispersion, u, np.array([1e-3]))
        )
        u = points[0].modes.u
    (used, finer), scale = points, n_levels / n_drawn
    return scale * (finer.value - used.value)[0], scale * (
        finer.gradient - used.gradient
    )[0]


def _refitted_score(fit: Fit, effect: _Effect, root: Array) -> float | None:
    n_points = _finer_rule(fit, effect, _REFIT_POINTS)
    other = fit.varied(fit.spec.dispersion, n_points, ROUGH_TOLERANCE).solution
    now, then = fit.solution.params[0], other.params[0]
    sd_shift = abs(abs(then[-1] / now[-1]) - 1.0)
    return _score(fit, root, then - now, sd_shift) if other.converged[0] else None


def _score(fit: Fit, root: Array, step: Array, sd_shift: float) -> float:
    to_terms, n_terms = fit.design.terms.to_terms, fit.design.problem.n_terms
    errors = np.linalg.norm(to_terms @ root[:n_terms], axis=1)
    shifts = np.abs(to_terms @ step[:n_terms]) / np.where(errors > 0, errors, np.inf)
    return max(sd_shift / _SD_SHIFT, shifts.max(initial=0.0) / _TERM_SHIFT)
