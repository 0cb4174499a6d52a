"""Run every check of a single fit, and collect the warnings.

No message quotes a figure that changes from fit to fit, so that Python shows it once in
a whole search.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from skglmmboot import exceptions
from skglmmboot._model.diagnostics.approximation import diagnose_approximation
from skglmmboot._model.diagnostics.estimability import diagnose_estimability
from skglmmboot._model.diagnostics.fixed_dispersion import diagnose_fixed_dispersion
from skglmmboot._model.diagnostics.identification import diagnose_identification
from skglmmboot._model.diagnostics.iterative_solver import diagnose_partition
from skglmmboot._model.diagnostics.overdispersion import diagnose_overdispersion
from skglmmboot._model.diagnostics.plug_in import diagnose_plug_in
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.fit import Fit
from skglmmboot._model.levels.factors import FittedFactor
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._typing import Array

# The level of the F test. A judgement: strict, so that false alarms are rare.
_SIGNIFICANCE = 1e-3


def diagnose_fit(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    """Yield the fit's warnings: of its data, its estimates and its random effects."""
    yield from fit.dataset.diagnose()
    if model.settings.expects_label_argument and not fit.dataset.factors:
        yield exceptions.MissingGroupsWarning(
            "fit received no group labels, so this model has no random effects. If X "
            "holds them, name their column, as in "
            'FractionalLogitMixedRegressor(groups="subject"). Or else pass '
            "fit(X, y, groups=labels). In cross_validate or a search, groups= alone "
            'reaches only the splitter: pass params={"groups": labels} in its place, '
            "after sklearn.set_config(enable_metadata_routing=True). For a plain "
            "fractional logit, set groups=[]."
        )
    yield from diagnose_estimability(model, fit.features)
    if not fit.solution.converged[0]:
        cause, remedy = "stopped making progress", model.settings.penalty_advice
        if fit.solution.n_iter[0] >= fit.options.max_iter:
            cause, remedy = "ran out of steps", "raise max_iter"
        remedy += ", or simplify the random effects" * bool(model.factors)
        yield exceptions.ConvergenceWarning(
            f"The fit did not converge, so its estimates are unreliable: it {cause}. "
            f"{remedy.capitalize()}."
        )
    yield from diagnose_overdispersion(model.settings, fit)
    if model.factors:
        yield from diagnose_identification(model, fit)
        yield from _diagnose_small_groups(model, fit)
        yield from _diagnose_missing_main_effects(model, fit)
        yield from _diagnose_labels_as_features(model, fit)
        yield from diagnose_fixed_dispersion(model, fit)
        yield from diagnose_approximation(model, fit)
        yield from diagnose_partition(fit)
        yield from diagnose_plug_in(model, fit)


def _diagnose_small_groups(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    """Warn of levels that are too small to tell a variance from the rows' noise.

    That is so with about one row per level, unless the rows have trials, or with little
    information per level when the dispersion is estimated too.
    """
    dataset, problem = fit.dataset, fit.design.problem
    is_estimated = model.settings.estimates_dispersion
    for factor in model.factors:
        n_levels, width = factor.effects.shape
        rows_per_level = len(dataset.y) / n_levels
        # The inverse sampling variance of one level's logit.
        information = problem.pooled_variance / model.dispersion / n_levels
        is_thin = _is_too_thin(
            rows_per_level / width, information, problem.n_quadrature
        )
        has_trials = not is_estimated and dataset.weights.mean() >= 2
        if fit.outcome.is_row_effect(n_levels) and not has_trials:
            yield exceptions.SmallGroupsWarning(
                f"groups: {factor.name!r} has about one row per level, so its variance "
                "is barely identified: the data can hardly tell differences between "
                "groups from noise. Check that the column holds group labels, and not "
                "a continuous value or a row id."
            )
        elif is_estimated and is_thin and not problem.is_binary:
            yield exceptions.SmallGroupsWarning(
                f"groups: the levels of {factor.name!r} have so few data that they say "
                'too little about the noise for dispersion="estimate" to be trusted. '
                "The standard deviation of the random effect may be off by more than "
                "10%, which also biases the coefficients. Merge levels, "
                f"{'drop random slopes, ' * (width > 1)}or collect more rows."
            )


def _is_too_thin(rows_per_effect: float, information: float, n_quadrature: int) -> bool:
    """Tell whether estimating the dispersion would bias the SD by over about 10%.

    The limits are empirical, from simulation. ``information`` is a level's
    Σ w μ (1 - μ) / φ, at the pooled mean.
    """
    least = 1.0 if rows_per_effect < 3.5 and n_quadrature == 1 else 0.3
    return rows_per_effect < 1.9 or information < least


def _diagnose_missing_main_effects(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    """Warn if ``a`` is used only in a factor ``a:b``, yet the outcome differs by it."""
    used = {f.positions[0] for f in model.factors if len(f.positions) == 1}
    used.update(model.feature_positions)
    for factor, covariance in zip(model.factors, model.covariances, strict=True):
        for position, labels in zip(factor.positions, factor.levels, strict=False):
            is_omitted = position not in used and factor.has_intercept
            if is_omitted and _intercepts_differ_by(labels, factor, covariance, model):
                name = fit.dataset.table.name(position)
                yield exceptions.LabelWarning(
                    f"groups: {name!r} is named only inside the combined grouping "
                    f"factor {factor.name!r}, so the model gives it no effect of its "
                    "own, although the outcome clearly depends on it. Add it as a "
                    "feature in a formula, or as a separate grouping factor."
                )


def _diagnose_labels_as_features(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    """Warn if the labels passed as ``groups`` are also a categorical feature in X."""
    dataset = fit.dataset
    if not (model.settings.expects_label_argument and dataset.encoding):
        return
    for column in map(dataset.table.column, dataset.feature_positions):
        if column.kind != "category":
            continue
        codes, distinct = column.take(dataset.rows).factorized
        categories = Grouping(codes, len(distinct))
        if any(categories.divides_like(f.grouping) for f in dataset.factors):
            yield exceptions.LabelWarning(
                f"X: {column.name!r} holds the group labels, so each level gets a "
                "coefficient, and no variance is left for new levels. Drop the column, "
                f"or set groups={column.name!r} in the regressor and pass no labels."
            )


def _intercepts_differ_by(
    labels: Array, factor: FittedFactor, covariance: Array, model: FittedModel
) -> bool:
    """Test by a weighted one-way ANOVA whether the levels' intercepts vary by label.

    ``labels`` has one entry per level. A level's unshrunken intercept is its score over
    its information I, and has weight 1 / (τ² + φ / I), where τ² is the intercepts'
    variance. F is the ratio of the weighted mean squares between and within labels.
    """
    codes, distinct = pd.factorize(labels)
    between_dof, within_dof = len(distinct) - 1, len(codes) - len(distinct)
    information = np.maximum(factor.information[:, 0, 0], 1e-150)
    variance = factor.standardized(covariance)[0, 0]
    weights = 1.0 / (variance + model.dispersion / information)
    intercepts = factor.score[:, 0] / information
    by_level = np.bincount(codes, weights * intercepts) / np.bincount(codes, weights)
    means = by_level[codes]
    between = weights @ (means - np.average(intercepts, weights=weights)) ** 2
    within = weights @ (intercepts - means) ** 2
    if not (between_dof and within_dof and within):
        return False
    statistic = between / between_dof / (within / within_dof)
    return fdtrc(between_dof, within_dof, statistic) < _SIGNIFICANCE
