"""What a single fit has to tell its user."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skglmmboot import exceptions
from skglmmboot._design.dataset import Dataset
from skglmmboot._design.messages import listed
from skglmmboot._regressor.parameters import estimates_dispersion
from skglmmboot._solver.sums.problem import Problem

# A Pearson dispersion under this share of the assumed one is "well below" it.
_UNDERDISPERSED = 0.75


def diagnose_fit(model: Any, dataset: Dataset, problem: Problem) -> Iterator[Warning]:
    if model.groups is None and not dataset.factors:
        yield exceptions.MissingGroupsWarning(
            "fit received no group labels, so this model has no random effects. Pass "
            "fit(X, y, groups=labels). In cross_validate or a search, groups= alone "
            'reaches only the splitter: add params={"groups": labels} with metadata '
            "routing on (sklearn.set_config(enable_metadata_routing=True)), or keep "
            "the labels in X and name their column, as in "
            'FractionalLogitMixedRegressor(groups="subject"). For a plain fractional '
            "logit, set groups=[]."
        )
    if model.aliased_.any():
        yield exceptions.AliasedColumnsWarning(
            f"X has aliased columns: {listed(model.term_names_[model.aliased_])}. Each "
            "is constant or a linear combination of earlier columns, and gets "
            "coefficient 0 and NaN inference. Remove them, for example with "
            "OneHotEncoder(drop='first')."
        )
    if model.separated_.any():
        yield exceptions.SeparationWarning(
            f"Separation in {listed(model.term_names_[model.separated_])}: some rows "
            "with y at a bound are predicted perfectly, so these terms have no finite "
            "estimate and get NaN inference. Set alpha > 0 to penalise them, or "
            "remove the column."
        )
    if not model.converged_:
        yield exceptions.ConvergenceWarning(
            f"The fit did not converge in {model.n_iter_} iterations; its estimates "
            f"are unreliable. Raise max_iter (now {model.max_iter}), or simplify the "
            "random effects."
        )
    if model.random_covariance_:
        yield from _diagnose_small_groups(model, dataset, problem)
        if not problem.is_binary:
            yield from _diagnose_zero_variance(model)


def _diagnose_small_groups(
    model: Any, dataset: Dataset, problem: Problem
) -> Iterator[Warning]:
    is_estimated = estimates_dispersion(model)
    for factor, state in zip(dataset.factors, model._factors, strict=True):
        rows_per_level = len(dataset.y) / factor.grouping.n_groups
        rows_per_effect = rows_per_level / len(state["effect_names"])
        # The inverse sampling variance of one level's logit.
        information = (
            problem.pooled_variance / model.dispersion_ / len(state["effects"])
        )
        has_trials = not is_estimated and dataset.weights.mean() >= 2
        if rows_per_level < 1.1 and not has_trials:
            yield exceptions.SmallGroupsWarning(
                f"groups: {factor.name!r} has about one row per level "
                f"({factor.grouping.n_groups:,} levels in {len(dataset.y):,} rows), so "
                "its variance is barely identified. Check that it holds labels and "
                "not a continuous value or a row id."
            )
        elif (
            is_estimated
            and not problem.is_binary
            and _is_too_thin(rows_per_effect, information)
        ):
            yield exceptions.SmallGroupsWarning(
                f"groups: the levels of {factor.name!r} ({rows_per_level:.1f} rows "
                'each) say too little for dispersion="estimate" to be trusted: the '
                "random-effect SD may be off by more than 10%, and the coefficients "
                "with it. Merge levels, drop random slopes, or collect more rows."
            )


def _is_too_thin(rows_per_effect: float, information: float) -> bool:
    """Mark where simulation shows the Laplace approximation to bias the SD."""
    return rows_per_effect < 1.9 or information < (
        1.0 if rows_per_effect < 3.5 else 0.3
    )


def _diagnose_zero_variance(model: Any) -> Iterator[Warning]:
    ratio = model.pearson_dispersion_ / model.dispersion_
    # Without any noise there is no dispersion to estimate.
    if estimates_dispersion(model) or not 1e-12 < ratio < _UNDERDISPERSED:
        return
    at_zero = [
        f"{name} of {factor['name']}"
        for factor, covariance in zip(
            model._factors, model.random_covariance_.values(), strict=True
        )
        for name, variance in zip(
            factor["effect_names"], np.diag(covariance), strict=True
        )
        if variance == 0
    ]
    if at_zero:
        yield exceptions.DispersionWarning(
            f"The variance of the random {listed(at_zero)} is estimated at zero, while "
            f"the Pearson dispersion is {model.pearson_dispersion_:.2g}, well below "
            f"the assumed {model.dispersion_:g}. Real differences between groups can "
            "then pass for noise, which pulls every coefficient towards zero. Set "
            'dispersion="estimate".'
        )
