"""Inference from the model itself, for designs with few levels."""

from typing import Any

from skglmmboot._estimators.base_inference import BaseDeltaInference
from skglmmboot._estimators.persistence import migrations
from skglmmboot._estimators.persistence.records import load
from skglmmboot._inference.delta import DeltaResult
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._inference.wald.procedure import run_wald
from skglmmboot._inference.wald.wald import RemlVariance, Wald


class WaldInference(BaseDeltaInference):
    """Intervals and F tests that trust the model, for experiments with few blocks.

    The fit is read as a linear mixed model of its working response, whose variances
    are estimated again by REML. They serve the errors only: the estimates stay the
    regressor's. Each quantity gets Satterthwaite's degrees of freedom, and a test of
    several terms Kenward and Roger's adjustment. If the model lacks a random effect
    that the data have, the intervals are too narrow.

    Parameters
    ----------
    estimator : estimator, default=None
        A ``FractionalLogitMixedRegressor`` (by default, with
        ``dispersion="estimate"``), or a Pipeline that ends in one.
    confidence_level : float, default=0.95
        Level of ``conf_int_``.

    Attributes
    ----------
    estimator_ : estimator
        The clone fitted on all the data.
    term_names_, params_ : ndarray of shape (n_terms,)
        Its terms and estimates, intercept first.
    standard_errors_, degrees_of_freedom_ : ndarray of shape (n_terms,)
        REML's and Satterthwaite's. The latter are infinite where a term's error rests
        on no estimated variance.
    conf_int_ : ndarray of shape (n_terms, 2)
        The t intervals.
    pvalues_ : ndarray of shape (n_terms,)
        Two-sided p-values against zero.
    n_levels_ : dict of int
        Each factor's number of levels.
    diagnostics_ : list of (str, str)
        The class name and message of each warning.
    n_features_in_ : int
        Number of columns of X.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if all are strings.

    See Also
    --------
    JackknifeInference : Needs more levels, but not the right random effects.

    Examples
    --------
    >>> from skglmmboot import WaldInference
    >>> from skglmmboot.datasets import make_fractional_mixed
    >>> data = make_fractional_mixed(96, n_levels=4, coef=[1, 0, -1], random_state=0)
    >>> WaldInference().fit(data.X, data.y, groups=data.groups).pvalues_[1:] < 0.05
    array([ True, False,  True])
    """

    __module__ = "skglmmboot"
    _migrations = migrations.WALD

    def __init__(
        self, estimator: Any = None, *, confidence_level: float = 0.95
    ) -> None:
        self.estimator = estimator
        self.confidence_level = confidence_level

    def _run(self, full: FullFit) -> DeltaResult:
        return run_wald(full)

    def _record(self) -> Wald:
        return Wald(**self._shared_fields(), spread=load(RemlVariance, self._variance))
