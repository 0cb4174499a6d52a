"""Fractional-logit mixed models with a fast block bootstrap, for scikit-learn."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from skglmmboot import datasets, displays, effects, exceptions, metrics
    from skglmmboot._estimators.boosted import BoostedMixedRegressor
    from skglmmboot._estimators.bootstrap import BootstrapInference
    from skglmmboot._estimators.comparison import compare_models
    from skglmmboot._estimators.jackknife import JackknifeInference
    from skglmmboot._estimators.regressor import FractionalLogitMixedRegressor
    from skglmmboot._estimators.wald import WaldInference
    from skglmmboot.displays import (
        BootstrapDistributionDisplay,
        CalibrationDisplay,
        EffectCurveDisplay,
        IntervalDisplay,
        RandomEffectsDisplay,
        ResidualDisplay,
    )

__version__ = "0.4.0"

__all__ = [
    "BoostedMixedRegressor",
    "BootstrapDistributionDisplay",
    "BootstrapInference",
    "CalibrationDisplay",
    "EffectCurveDisplay",
    "FractionalLogitMixedRegressor",
    "IntervalDisplay",
    "JackknifeInference",
    "RandomEffectsDisplay",
    "ResidualDisplay",
    "WaldInference",
    "compare_models",
    "datasets",
    "displays",
    "effects",
    "exceptions",
    "metrics",
]
_ESTIMATORS = {
    "BoostedMixedRegressor": "_estimators.boosted",
    "BootstrapInference": "_estimators.bootstrap",
    "FractionalLogitMixedRegressor": "_estimators.regressor",
    "JackknifeInference": "_estimators.jackknife",
    "WaldInference": "_estimators.wald",
    "compare_models": "_estimators.comparison",
}


# Names load on first use, so that a bootstrap worker can import the solver without
# waiting for scikit-learn and pandas.
def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name.islower() and name not in _ESTIMATORS:
        return import_module(f"{__name__}.{name}")
    module = _ESTIMATORS.get(name, "displays")
    return getattr(import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
