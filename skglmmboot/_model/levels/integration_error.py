"""How far the estimates would move if the random effects were integrated exactly.

The Laplace approximation understates the SDs of small groups of binary rows or rare
counts. Each effect in turn is integrated by a finer adaptive Gauss-Hermite rule, with
the others held at their modes, and one Newton step is taken on the change in gradient.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skglmmboot._model.fitting.fit import Fit
from skglmmboot._model.levels.factors import FittedFactor, fitted_factors
from skglmmboot._solver.algebra.layout import Factor
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._solver.algebra.structure import Structure
from skglmmboot._solver.objective.laplace import evaluate
from skglmmboot._solver.objective.quadrature import Quadrature
from skglmmboot._solver.sums.problem import Batch
from skglmmboot._solver.sums.rows import Rows
from skglmmboot._typing import Array

# The fewest points of the finer rule. Time grows with them.
_STEP_POINTS = 9
# An SD whose bias is surely under this many standard errors is left as it is. Such a
# bias costs a 95% interval under one point of coverage.
_NEGLIGIBLE_BIAS = 0.25
# One step cannot measure a larger change of an SD than this factor.
_MOST_RATIO = 1.5
# A rule of this many points is taken as exact, for any SD that has not run away.
AMPLE_POINTS = 100
# Large data are checked on a sample of levels with about this many rows, but of at
# least this many levels. Round values, which trade time against sampling error.
_MOST_ROWS = 20_000
_LEAST_LEVELS = 200
# If the levels' log-likelihoods are off by this much on average, one Newton step could
# not measure the shift. A round value.
_GROSS_ERROR = 0.1


class RandomEffect(NamedTuple):
    """One column of one factor, on the solver's scale."""

    name: str
    position: int  # of the factor in the solver's order
    column: int
    sd: float
    slopes: Array  # of the log of the SD, in all the parameters
    information: Array  # per level


def finer_rule(fit: Fit, effect: RandomEffect, least: int) -> int:
    """Return the number of points to compare with: 2 k + 2 SD², for a fit with k > 1.

    A heuristic. On the scale of a wide prior the logistic curve is nearly a step, which
    takes many points.
    """
    n_points = fit.design.problem.n_quadrature
    if n_points == 1:
        return least
    return int(np.clip(2 * n_points + 2 * effect.sd**2, least, AMPLE_POINTS + n_points))


def random_effects(factors: list[FittedFactor], fit: Fit) -> Iterator[RandomEffect]:
    """Yield each random effect whose SD is not zero."""
    problem, params = fit.design.problem, fit.solution.params[0]
    for factor, position in zip(factors, fit.design.solver_order, strict=True):
        segment = problem.structure.layout.segments[position]
        root = segment.root(params[problem.n_terms :])
        for column in np.flatnonzero(root.any(axis=1)).tolist():
            variance = root[column] @ root[column]
            in_root = np.zeros(root.shape)
            in_root[column] = root[column] / variance
            slopes = np.zeros(len(params))
            slopes[problem.n_terms :][segment.theta] = segment.collect(in_root)
            information = (
                factor.information[:, column, column] / fit.solution.dispersion[0]
            )
            yield RandomEffect(
                factor.name, position, column, variance**0.5, slopes, information
            )


def error_bound(effect: RandomEffect, fit: Fit) -> float:
    """Estimate the error of the gradient in log SD generously, with no pass over rows.

    A heuristic, modelled on the leading error term of the Laplace approximation, with a
    level's information I in place of its higher cumulants. With s the SD:

        p = 1 / (1 + s² I),    E = Σ s² p^1.5 (1 - p) / 3    over the levels

    Under quadrature, E shrinks geometrically with the points.
    """
    prior_share = 1.0 / (1.0 + effect.sd**2 * effect.information)
    errors = effect.sd**2 * prior_share**1.5 * (1.0 - prior_share) / 3.0
    # Each point beyond two leaves at most about this share of the error.
    decay = effect.sd / np.hypot(effect.sd, 1.0)
    return errors.sum() * decay ** max(fit.design.problem.n_quadrature - 2, 0)


def newton_step(fit: Fit, effects: list[RandomEffect], root: Array) -> Array | None:
    """Return -R R' g in the solver's parameters, or None if the error is too gross.

    g is the finer rule's change in the gradient, and R R' the fit's inverse Hessian.
    """
    n_terms = fit.design.problem.n_terms
    gradient = np.zeros(len(root))
    predictor = fit.linear_predictor()
    for effect in effects:
        error, slopes = _integration_error(fit, effect, predictor)
        if not abs(error) < _GROSS_ERROR * len(effect.information):
            return None
        gradient[:n_terms] += slopes[:-1]
        gradient += slopes[-1] * effect.sd * effect.slopes
    return -root @ (gradient @ root)


def sd_ratios(fit: Fit) -> list[Array]:
    """Return, per factor, each effect's SD under exact integration over the fit's."""
    factors = fitted_factors(fit)
    ratios = [np.ones(len(factor.effect_names)) for factor in factors]
    root = fit.covariance_root
    effects = [
        effect
        for effect in random_effects(factors, fit)
        if error_bound(effect, fit) * np.linalg.norm(effect.slopes @ root)
        > _NEGLIGIBLE_BIAS
    ]
    if effects and (step := newton_step(fit, effects, root)) is not None:
        for effect in effects:
            factor = list(fit.design.solver_order).index(effect.position)
            ratio = 1.0 + effect.slopes @ step
            ratios[factor][effect.column] = np.clip(ratio, 1 / _MOST_RATIO, _MOST_RATIO)
    return ratios


@np.errstate(all="ignore")
def _integration_error(
    fit: Fit, effect: RandomEffect, predictor: Array
) -> tuple[float, Array]:
    """Return a finer rule's change in the objective, and in its gradient.

    Both rules are applied to a model with this effect alone. The gradient is in the
    coefficients and then the SD. Both results are scaled up from a sample of the levels
    to all of them.
    """
    problem, solution = fit.design.problem, fit.solution
    coefficients = solution.params[0, : problem.n_terms]
    data, level_modes = _effect_alone(fit, effect, predictor)
    params = np.append(coefficients, effect.sd)[None]
    precision = 1.0 / solution.dispersion
    used = evaluate(data, params, precision, level_modes / effect.sd, np.array([1e-3]))
    # Both rules are centred on the same modes, so those are found once.
    batch = data.with_points(finer_rule(fit, effect, _STEP_POINTS))
    finer = Quadrature(batch, used.params, precision, used.modes)
    gradient = np.append(finer.in_coefficients, finer.in_theta.sum())
    # The solver's objective holds its ridge, and the rule's does not.
    gradient[:-1] += problem.ridge * coefficients
    value = finer.value + 0.5 * problem.ridge * coefficients @ coefficients
    scale = len(effect.information) / len(level_modes)
    return scale * (value - used.value)[0], scale * (gradient - used.gradient[0])


def _effect_alone(
    fit: Fit, effect: RandomEffect, predictor: Array
) -> tuple[Batch, Array]:
    """Return an unpenalised model of this effect in a sample of levels, and its modes.

    The other effects' modes are in its offset.
    """
    problem = fit.design.problem
    rows, layout = problem.rows, problem.structure.layout
    factor = problem.structure.factors[effect.position]
    modes = layout.segments[effect.position].view(fit.effects())[effect.column]
    grouping, n_levels = factor.grouping, len(modes)
    n_drawn = min(n_levels, max(_LEAST_LEVELS, n_levels * _MOST_ROWS // rows.n_nodes))
    if n_drawn == layout.n_effects and problem.penalty is None:
        return fit.data, modes
    kept: Array | slice = slice(None)
    if n_drawn < n_levels:
        drawn = np.sort(np.random.default_rng(0).permutation(n_levels)[:n_drawn])
        kept = np.flatnonzero(np.isin(grouping.index, drawn))
        grouping = Grouping(np.searchsorted(drawn, grouping.index[kept]), n_drawn)
        modes = modes[drawn]
    z = factor.columns[kept, effect.column, None]
    features = rows.features[:, kept]
    alone = Factor(
        grouping, z, effect.column < factor.has_intercept, np.eye(1, dtype=bool)
    )
    structure = Structure([alone], 1, len(z))
    others = predictor[kept] - fit.solution.params[0, : problem.n_terms] @ features
    offset = others[:, None, None] - structure.design.to_rows(modes)
    rows = Rows(features, rows.y[kept], rows.weights[kept], offset)
    problem = replace(problem, rows=rows, structure=structure, penalty=None)
    return Batch.whole(problem), modes
