"""Choosing between models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skglmmboot._estimators.pipelines import routing, wrapped
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._input.columns import checks
from skglmmboot._messages import listed, warn, warn_of
from skglmmboot._model import comparison
from skglmmboot._model.fitting.fit import Fit
from skglmmboot._model.noise.within_levels import may_be_binomial
from skglmmboot._process import held_warnings
from skglmmboot._typing import Metadata
from skglmmboot.exceptions import ConvergenceWarning, DispersionWarning

# A statistic that is too small by this factor turns p = 0.05 into 0.11; a judgement.
_WRONG_DISPERSION = 1.5


def compare_models(
    models: Mapping[Any, Any],
    X: Any,
    y: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
) -> pd.DataFrame:
    """Compare models by AIC, BIC and likelihood-ratio tests, as R's ``anova`` does.

    Each model is cloned and fitted to the same rows: those that all of them can use.
    If the dispersion is estimated, all are held at that of the largest model, since
    each one's own would absorb its lack of fit. The criteria are then quasi-likelihood
    ones. To choose a model for prediction, use ``cross_validate`` instead.

    Parameters
    ----------
    models : dict
        Maps names to ``FractionalLogitMixedRegressor`` instances, or to Pipelines that
        end in one. List them from the smallest to the largest.
    X, y, groups, sample_weight, offset
        As in the regressor's ``fit``. ``groups`` goes only to the models that do not
        find their labels in X.

    Returns
    -------
    table : DataFrame
        A row per model: ``n_params``, ``log_likelihood``, ``aic`` and ``bic``, of which
        lower is better. ``statistic``, ``df`` and ``p_value`` test it against the row
        before, and are NaN unless one of the two is nested in the other. An added
        variance is tested against the half-and-half mixture of chi-squares.
        ``table.attrs["n_rows"]`` is the number of rows that the models shared.

    Examples
    --------
    >>> from skglmmboot import FractionalLogitMixedRegressor as Model
    >>> from skglmmboot import compare_models
    >>> from skglmmboot.datasets import make_fractional_mixed
    >>> data = make_fractional_mixed(slope_sd=0.5, random_state=0)
    >>> models = {
    ...     "intercepts": Model(dispersion="estimate"),
    ...     "slopes": Model(dispersion="estimate", random_slopes=[0]),
    ... }
    >>> table = compare_models(models, data.X, data.y, groups=data.groups)
    >>> bool(table.loc["slopes", "p_value"] < 0.01)
    True
    """
    is_valid = isinstance(models, Mapping) and len(models) > 0
    checks.require(is_valid, "models", "a dict from names to models", models)
    given = {"groups": groups, "sample_weight": sample_weight, "offset": offset}
    fitted = {name: _fit(name, model, X, y, given) for name, model in models.items()}
    n_rows = next(iter(fitted.values())).dataset.table.n_rows
    counts = np.bincount(
        np.concatenate([f.dataset.rows for f in fitted.values()]), minlength=n_rows
    )
    is_shared = counts == len(models)
    weights = checks.read_per_row(
        "sample_weight", 1.0 if sample_weight is None else sample_weight, n_rows
    )
    given["sample_weight"] = np.where(is_shared, weights, 0.0)
    for name, full in fitted.items():
        if len(full.dataset.rows) > is_shared.sum():
            fitted[name] = _fit(name, models[name], X, y, given)

    fits = {name: full.working_fit for name, full in fitted.items() if full.working_fit}
    _require_comparable(fits)
    largest = max(reversed(fits), key=lambda name: comparison.n_parameters(fits[name]))
    if model := fitted[largest].model:
        warn_of((kind, f"In {largest!r}: {text}") for kind, text in model.diagnostics)
    fits = _at_one_dispersion(fits, fits[largest])
    if failed := [name for name, fit in fits.items() if not fit.solution.converged[0]]:
        warn(
            ConvergenceWarning,
            f"{listed(failed)} did not converge, so their criteria and tests are "
            "unreliable. Simplify the random effects, or raise max_iter.",
        )
    ordered = list(fits.values())
    rows = [
        comparison.criteria(fit) | comparison.likelihood_ratio_test(before, fit)
        for before, fit in zip([ordered[0], *ordered], ordered, strict=False)
    ]
    table = pd.DataFrame(rows, pd.Index(list(fits), name="model", tupleize_cols=False))
    table.attrs["n_rows"] = int(is_shared.sum())
    return table


def _fit(name: object, model: Any, X: object, y: object, given: Metadata) -> FullFit:
    settings = routing.settings_of(routing.last_step(model))
    if settings is None:
        raise ValueError(
            f"models[{name!r}] must be a FractionalLogitMixedRegressor, or a Pipeline "
            "that ends in one, since only those have a likelihood to compare. For "
            "other models, use cross_validate."
        )
    if settings.alpha:
        raise ValueError(
            f"models[{name!r}] has a penalty, so it does not maximise its likelihood. "
            "Set alpha=0, or use cross_validate."
        )
    if not settings.expects_label_argument:
        given = {**given, "groups": None}
    # A smaller model's warnings would mostly say that it is too small.
    with held_warnings():
        full = wrapped.fit_fully(clone(model), X, y, given)
    if not full.working_fit:
        raise ValueError(
            f"models[{name!r}] does not fit as FractionalLogitMixedRegressor does, or "
            "did not receive its labels, so its likelihood is unknown."
        )
    return full


def _require_comparable(fits: dict[Any, Fit]) -> None:
    """Refuse models whose likelihoods are of different data, or on different scales."""
    (first_name, first), *others = fits.items()
    points = {fit.spec.n_quadrature for fit in fits.values() if fit.spec.random}
    for name, fit in others:
        differs = {
            "outcomes": not np.allclose(fit.outcome.y, first.outcome.y, 0, 1e-9),
            "weights or trials": not np.allclose(
                fit.outcome.weights, first.outcome.weights, 1e-9, 0
            ),
            "settings of dispersion": fit.spec.dispersion != first.spec.dispersion,
        }
        for what in filter(differs.get, differs):
            raise ValueError(
                f"The models {first_name!r} and {name!r} have different {what}, so "
                "their likelihoods cannot be compared. Give both the same."
            )
    if len(points) > 1:
        raise ValueError(
            "The models have different values of n_quadrature, and the approximations' "
            "errors would pass for a difference in fit. Give all the same."
        )


def _at_one_dispersion(fits: dict[Any, Fit], largest: Fit) -> dict[Any, Fit]:
    """Refit at the largest model's estimated dispersion; or check the fixed one."""
    dispersion = float(largest.solution.dispersion[0])
    if largest.spec.dispersion is None:
        return {
            name: fit.varied(dispersion, fit.spec.n_quadrature)
            for name, fit in fits.items()
        }
    ratio = largest.solution.pearson_dispersion[0] / dispersion
    outcome = largest.outcome
    is_known = (
        outcome.is_bernoulli or outcome.has_row_effects or may_be_binomial(largest)
    )
    if not (is_known or 1 / _WRONG_DISPERSION < ratio < _WRONG_DISPERSION):
        warn(
            DispersionWarning,
            "The noise of y is far from what the fixed dispersion assumes, so these "
            'criteria and tests mislead. Give the models dispersion="estimate".',
        )
    return fits
