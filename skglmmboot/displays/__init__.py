"""Plots, as Display classes in scikit-learn's manner. They need matplotlib."""

from skglmmboot.displays._calibration import CalibrationDisplay
from skglmmboot.displays._curve import EffectCurveDisplay
from skglmmboot.displays._distribution import BootstrapDistributionDisplay
from skglmmboot.displays._intervals import IntervalDisplay
from skglmmboot.displays._random_effects import RandomEffectsDisplay
from skglmmboot.displays._residuals import ResidualDisplay

__all__ = [
    "BootstrapDistributionDisplay",
    "CalibrationDisplay",
    "EffectCurveDisplay",
    "IntervalDisplay",
    "RandomEffectsDisplay",
    "ResidualDisplay",
]
