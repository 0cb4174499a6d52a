"""Warnings and errors: one class per cause, so that each can be filtered alone."""

from sklearn.exceptions import ConvergenceWarning as _SklearnConvergenceWarning

__all__ = [
    "AliasedColumnsWarning",
    "ApproximationWarning",
    "AveragingWarning",
    "ConvergenceWarning",
    "CovarianceWarning",
    "DesignTooLargeError",
    "DispersionWarning",
    "FewLevelsWarning",
    "FewResamplesWarning",
    "HeldParametersWarning",
    "IntervalWarning",
    "LabelWarning",
    "LostResamplesWarning",
    "LostTermWarning",
    "ManyCategoriesWarning",
    "MissingGroupsWarning",
    "MissingOffsetWarning",
    "NoInteractionWarning",
    "OutcomeCodingWarning",
    "OverdispersionWarning",
    "PlugInWarning",
    "SeparationWarning",
    "SkglmmbootWarning",
    "SmallGroupsWarning",
    "StepWarning",
    "SupervisedStepWarning",
    "TiedColumnsWarning",
    "UnknownCategoryWarning",
    "UnresampledFactorWarning",
    "WholeColumnWarning",
]


class SkglmmbootWarning(UserWarning):
    """Base class of every warning in this package."""


class AliasedColumnsWarning(SkglmmbootWarning):
    """Columns of X are constant, or linear combinations of earlier columns."""


class ApproximationWarning(SkglmmbootWarning):
    """The Laplace approximation, quadrature or the iterative solver is far off."""


class AveragingWarning(SkglmmbootWarning):
    """An average counts rows equally, and the fit's weights would change it much."""


class ConvergenceWarning(SkglmmbootWarning, _SklearnConvergenceWarning):
    """The fit stopped before it reached an optimum."""


class CovarianceWarning(SkglmmbootWarning):
    """The data cannot tell some of the random effects' variances apart."""


class DispersionWarning(SkglmmbootWarning):
    """The fixed dispersion distorts the fit; ``dispersion="estimate"`` mends it."""


class FewLevelsWarning(SkglmmbootWarning):
    """There are too few levels for intervals to cover, or for tests to have power."""


class FewResamplesWarning(SkglmmbootWarning):
    """There are too few resamples to reach the confidence level."""


class HeldParametersWarning(SkglmmbootWarning):
    """Quantiles of true means leave out a large error of the parameters."""


class IntervalWarning(SkglmmbootWarning):
    """A bootstrap interval contradicts the jackknife's, or outliers widen Wald's."""


class LabelWarning(SkglmmbootWarning):
    """Group labels differ or agree by accident, or hide a term of the model."""


class LostResamplesWarning(SkglmmbootWarning):
    """More than 5% of the resamples could not estimate a term."""


class LostTermWarning(SkglmmbootWarning):
    """A term rests on a single level, so the jackknife has no interval for it."""


class ManyCategoriesWarning(SkglmmbootWarning):
    """A feature has so many categories that it may be a grouping factor."""


class MissingGroupsWarning(SkglmmbootWarning):
    """``fit`` received no labels, so the model has no random effects."""


class MissingOffsetWarning(SkglmmbootWarning):
    """The model was fitted with an offset and is used without one."""


class NoInteractionWarning(SkglmmbootWarning):
    """Differences are compared across cells, but the model has no such interaction."""


class OutcomeCodingWarning(SkglmmbootWarning):
    """Only the alphabet decided which of the outcome's two categories counts as 1."""


class OverdispersionWarning(SkglmmbootWarning):
    """Rows are far noisier than their trials allow; an effect per row mends it."""


class PlugInWarning(SkglmmbootWarning):
    """Predictions from the known levels' modes understate the rarer outcome."""


class SeparationWarning(SkglmmbootWarning):
    """Outcomes at a bound are predicted perfectly, by a term or within levels."""


class SmallGroupsWarning(SkglmmbootWarning):
    """Levels hold too few rows to tell their variance from the rows' own noise."""


class StepWarning(SkglmmbootWarning):
    """The prediction jumps along a column, which no marginal effect describes."""


class SupervisedStepWarning(SkglmmbootWarning):
    """A Pipeline's step was fitted on y, which makes the intervals too narrow."""


class TiedColumnsWarning(SkglmmbootWarning):
    """An effect holds columns fixed that cannot stay fixed when its own moves."""


class UnknownCategoryWarning(SkglmmbootWarning):
    """A feature has a category that ``fit`` did not see."""


class UnresampledFactorWarning(SkglmmbootWarning):
    """A term's uncertainty comes from a factor that was not resampled."""


class WholeColumnWarning(SkglmmbootWarning):
    """An expression's or a transformer's value for a row depends on the other rows."""


class DesignTooLargeError(ValueError, MemoryError):
    """The work would outgrow ``working_memory``, or a limit that the message names."""
