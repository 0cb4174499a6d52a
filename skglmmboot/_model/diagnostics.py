"""What a single fit has to tell its user."""

from collections.abc import Iterator

import numpy as np

from skglmmboot import exceptions
from skglmmboot._design.messages import listed
from skglmmboot._model.fit import Fit
from skglmmboot._model.record import FittedModel

# A Pearson dispersion under this share of the assumed one is "well below" it.
_UNDERDISPERSED = 0.75


def diagnose_fit(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    if model.settings.groups is None and not fit.dataset.factors:
        yield exceptions.MissingGroupsWarning(
            "fit received no group labels, so this model has no random effects. Pass "
            "fit(X, y, groups=labels). In cross_validate or a search, groups= alone "
            'reaches only the splitter: add params={"groups": labels} with metadata '
            "routing on (sklearn.set_config(enable_metadata_routing=True)), or keep "
            "the labels in X and name their column, as in "
            'FractionalLogitMixedRegressor(groups="subject"). For a plain fractional '
            "logit, set groups=[]."
        )
    if model.aliased.any():
        yield exceptions.AliasedColumnsWarning(
            f"X has aliased columns: {listed(model.terms.names[model.aliased])}. Each "
            "is constant or a linear combination of earlier columns, and gets "
            "coefficient 0 and NaN inference. Remove them, for example with "
            "OneHotEncoder(drop='first')."
        )
    if model.separated.any():
        yield exceptions.SeparationWarning(
            f"Separation in {listed(model.terms.names[model.separated])}: some rows "
            "with y at a bound are predicted perfectly, so these terms have no finite "
            "estimate and get NaN inference. Set alpha > 0 to penalise them, or "
            "remove the column."
        )
    if not fit.solution.converged[0]:
        yield exceptions.ConvergenceWarning(
            f"The fit did not converge in {fit.solution.n_iter[0]} iterations; its "
            f"estimates are unreliable. Raise max_iter (now {fit.options.max_iter}), "
            "or simplify the random effects."
        )
    if model.factors:
        yield from _diagnose_small_groups(model, fit)
        if not fit.design.problem.is_binary:
            yield from _diagnose_zero_variance(model)


def _diagnose_small_groups(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    dataset, problem = fit.dataset, fit.design.problem
    is_estimated = model.settings.estimates_dispersion
    for factor in model.factors:
        n_levels, width = factor.effects.shape
        rows_per_level = len(dataset.y) / n_levels
        # The inverse sampling variance of one level's logit.
        information = problem.pooled_variance / model.dispersion / n_levels
        is_thin = _is_too_thin(rows_per_level / width, information)
        has_trials = not is_estimated and dataset.weights.mean() >= 2
        if rows_per_level < 1.1 and not has_trials:
            yield exceptions.SmallGroupsWarning(
                f"groups: {factor.name!r} has about one row per level "
                f"({n_levels:,} levels in {len(dataset.y):,} rows), so "
                "its variance is barely identified. Check that it holds labels and "
                "not a continuous value or a row id."
            )
        elif is_estimated and is_thin and not problem.is_binary:
            yield exceptions.SmallGroupsWarning(
                f"groups: the levels of {factor.name!r} ({rows_per_level:.1f} rows "
                'each) say too little for dispersion="estimate" to be trusted: the '
                "random-effect SD may be off by more than 10%, and the coefficients "
                "with it. Merge levels, drop random slopes, or collect more rows."
            )


def _is_too_thin(rows_per_effect: float, information: float) -> bool:
    """Mark where simulation shows the Laplace approximation to bias the SD."""
    least = 1.0 if rows_per_effect < 3.5 else 0.3
    return rows_per_effect < 1.9 or information < least


def _diagnose_zero_variance(model: FittedModel) -> Iterator[Warning]:
    ratio = model.pearson_dispersion / model.dispersion
    # Without any noise there is no dispersion to estimate.
    if model.settings.estimates_dispersion or not 1e-12 < ratio < _UNDERDISPERSED:
        return
    at_zero = [
        f"{name} of {factor.name}"
        for factor, covariance in zip(model.factors, model.covariances, strict=True)
        for name, variance in zip(factor.effect_names, np.diag(covariance), strict=True)
        if variance == 0
    ]
    if at_zero:
        yield exceptions.DispersionWarning(
            f"The variance of the random {listed(at_zero)} is estimated at zero, while "
            f"the Pearson dispersion is {model.pearson_dispersion:.2g}, well below "
            f"the assumed {model.dispersion:g}. Real differences between groups can "
            "then pass for noise, which pulls every coefficient towards zero. Set "
            'dispersion="estimate".'
        )
