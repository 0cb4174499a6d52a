"""The two public estimators, assembled from the layers below."""

from typing import Any

from skglmmboot._bootstrap.base import BootstrapBase
from skglmmboot._effects import bands
from skglmmboot._effects.fitted import Fitted
from skglmmboot._effects.mixin import EffectsMixin
from skglmmboot._regressor.base import RegressorBase
from skglmmboot._report import content, rendering
from skglmmboot._typing import Array


class FractionalLogitMixedRegressor(EffectsMixin, RegressorBase):
    """Logit regression of proportions, exact 0 and 1 included, with random effects.

    The model is ``E[y | x, b] = expit(x'β + z'b + offset)`` with ``b ~ N(0, Σ)``. It
    maximises the Laplace approximation to the Bernoulli quasi-likelihood over β and
    Σ together, as ``glmmTMB(family = binomial)`` does.

    Parameters
    ----------
    groups : str, int, list or None, default=None
        Columns of X, by name or position, that hold group labels and so are not
        features. A tuple inside the list is their combination, for nesting:
        ``["school", ("school", "class")]`` makes the factors ``"school"`` and
        ``"school:class"``. With ``None`` labels come through ``fit(groups=...)``.
        ``[]`` fits no random effects.
    random_slopes : list, dict or None, default=None
        Features, by name or by position in X, that get a random slope: a list for
        every factor, or ``{factor: list}``. Each factor has a random intercept.
    covariance : {"full", "diagonal"}, default="full"
        Whether a factor's intercept and slopes may be correlated.
    dispersion : float or "estimate", default=1.0
        φ in the working variance ``φ μ (1 - μ) / w``. Proportions usually vary less
        than the default assumes, which shrinks variances and coefficients when
        groups are small; ``"estimate"`` mends that.
    alpha : float, default=0.0
        L2 penalty on ``coef_``, scaled as in scikit-learn's GLMs. With a penalty,
        collinear columns share their coefficient and are not aliased.
    fit_intercept : bool, default=True
        Whether to fit a fixed intercept.
    bounds : (float, float) or "data", default=(0.0, 1.0)
        Range of y: ``(0, 100)`` for percentages, ``"data"`` for the training range.
        Predictions and effects are in the units of y.
    handle_unknown : {"marginalize", "zero", "error"}, default="marginalize"
        For a level not seen in ``fit``: integrate its effect out, set it to zero, or
        raise.
    cluster_by : str or tuple, default="entropy"
        What ``robust_standard_errors_`` cluster on: the factor of largest entropy, a
        factor's name, or ``"rows"``. Without labels it is the rows (HC0).
    tol : float, default=1e-5
        The fit has converged when a Newton step is shorter than this many standard
        errors. That step is still taken.
    max_iter : int, default=300
        Most steps of the search.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        Coefficients of the features; label columns have none.
    intercept_ : float
        The intercept, 0.0 if none is fitted.
    term_names_ : ndarray of shape (n_terms,)
        The intercept, if fitted, and then the features: the order of all term arrays.
    params_ : ndarray of shape (n_terms,)
        The estimates.
    standard_errors_ : ndarray of shape (n_terms,)
        From the Hessian over β and Σ. NaN for aliased and separated terms.
    cov_params_ : ndarray of shape (n_terms, n_terms)
        The covariance behind ``standard_errors_``.
    robust_standard_errors_ : ndarray of shape (n_terms,)
        Sandwich standard errors, without a small-sample correction.
    clustered_by_ : str
        The factor that they cluster on, or ``"rows"``.
    aliased_, separated_ : ndarray of bool of shape (n_terms,)
        Terms that are redundant, and terms that have no finite estimate.
    random_effects_ : dict of DataFrame
        Each factor's conditional modes, a row per level.
    random_covariance_ : dict of ndarray
        Each factor's covariance matrix: the intercept, then the slopes.
    dispersion_ : float
        The dispersion used, given or estimated.
    pearson_dispersion_ : float
        The Pearson statistic over the effective residual degrees of freedom.
    log_likelihood_ : float
        The maximised quasi-log-likelihood, without penalty or constant terms.
    bounds_ : (float, float)
        The range of y.
    n_iter_ : int
        Steps taken.
    converged_ : bool
        Whether the search reached an optimum.
    singular_ : bool
        Whether a variance is zero or a covariance matrix is otherwise singular.
    diagnostics_ : list of (str, str)
        The class name and message of each warning about the fit.
    n_features_in_ : int
        Number of columns of X, label columns included.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if all are strings.

    See Also
    --------
    BootstrapInference : Intervals and p-values for this model.

    Examples
    --------
    >>> from skglmmboot import FractionalLogitMixedRegressor
    >>> from skglmmboot.datasets import make_fractional_mixed
    >>> data = make_fractional_mixed(coef=[1.0, 0.0, -0.5], random_state=0)
    >>> model = FractionalLogitMixedRegressor(dispersion="estimate")
    >>> model.fit(data.X, data.y, groups=data.groups).coef_.round(2)
    array([ 1.04, -0.07, -0.53])
    """

    # Pickles then name the public path, and outlive any move of this file.
    __module__ = "skglmmboot"


class BootstrapInference(EffectsMixin, BootstrapBase):
    """Intervals and p-values from refitting an estimator on resampled groups.

    Whole levels of a grouping factor are drawn with replacement. A level drawn twice
    becomes two levels, as do the levels nested in it. The defaults are the method of
    Humphrey and Swingley (2018); a warning names the keyword to change where it
    would mislead. Estimates are never adjusted.

    Parameters
    ----------
    estimator : estimator, default=None
        A ``FractionalLogitMixedRegressor`` (the default), any estimator with
        ``coef_``, or a Pipeline ending in either. Transformers are fitted once, on
        all the data; the last step is refitted.
    n_resamples : int, default=15_999
        Number of resamples; with ``resample_by="each"``, for each factor.
    confidence_level : float, default=0.95
        Level of ``conf_int_``.
    method : {"auto", "studentized", "percentile", "basic"}, default="auto"
        ``"auto"`` is studentized (the bootstrap-t) if the estimator has
        ``standard_errors_``, and percentile otherwise.
    studentize : {"model", "robust"}, default="model"
        The standard errors in t. Robust ones cluster on the resampled factor.
    resample_by : str, tuple or list, default="entropy"
        ``"entropy"`` for the factor of largest entropy; a factor's name; a list of
        factors to draw together (Owen's pigeonhole bootstrap); ``"each"`` for one
        bootstrap per factor, giving each term the envelope of the intervals and the
        largest p-value; or ``"rows"``. Without groups, rows are drawn.
    narrowness_correction : bool, default=True
        Draw K - 1 of the K levels.
    min_unique_levels : int, optional
        Redraw a resample that has fewer distinct levels.
    warm_start : bool, default=False
        Keep the resamples of an earlier or interrupted ``fit`` on the same data, and
        compute only those still missing.
    n_jobs : int, optional
        Number of joblib workers. Results do not depend on it, or on the backend.
    random_state : int, RandomState or Generator, optional
        Resample r depends on this seed and on r alone.
    verbose : bool or "auto", default="auto"
        Whether to show a progress bar. ``"auto"`` shows one in a terminal or
        notebook once a run passes two seconds.

    Attributes
    ----------
    estimator_ : estimator
        The clone fitted on all the data.
    term_names_, params_ : ndarray of shape (n_terms,)
        Its terms and estimates, intercept first.
    standard_errors_ : ndarray of shape (n_terms,)
        Its standard errors of the kind that ``studentize`` names; NaN if it has none.
    conf_int_ : ndarray of shape (n_terms, 2)
        The intervals.
    pvalues_ : ndarray of shape (n_terms,)
        Two-sided p-values against zero.
    bootstrap_params_, bootstrap_standard_errors_ : ndarray of shape (n, n_terms)
        Each resample's estimates and standard errors; NaN where it lost a term. With
        ``resample_by="each"`` the factors' resamples alternate.
    bootstrap_random_covariance_ : dict of ndarray of shape (n, width, width)
        Each resample's covariance of each factor's random effects.
    bootstrap_dispersion_ : ndarray of shape (n,)
        Each resample's dispersion.
    n_resamples_ : int
        Resamples finished: fewer than ``n_resamples`` after an interruption.
    n_valid_ : ndarray of shape (n_terms,)
        Resamples that each term's interval rests on.
    resampled_by_ : str or list of str
        The factor or factors drawn, or ``"rows"``.
    method_ : str
        The method used.
    n_levels_ : dict of int
        Each factor's number of levels.
    diagnostics_ : list of (str, str)
        The class name and message of each warning, and of each ``"Note"``.
    n_features_in_ : int
        Number of columns of X.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if all are strings.

    References
    ----------
    C. Humphrey and D. Swingley (2018), "Regression Analysis of Proportion Outcomes
    with Random Effects", arXiv:1805.08670.

    Examples
    --------
    >>> from skglmmboot import BootstrapInference
    >>> from skglmmboot.datasets import make_fractional_mixed
    >>> data = make_fractional_mixed(coef=[0.5, 0.0, -0.5], random_state=0)
    >>> boot = BootstrapInference(n_resamples=999, random_state=0)
    >>> boot.fit(data.X, data.y, groups=data.groups).pvalues_[1:] < 0.05
    array([ True, False,  True])
    """

    __module__ = "skglmmboot"
    _regressor_type = FractionalLogitMixedRegressor

    def predict_interval(
        self,
        X: Any,
        groups: Any = None,
        offset: Any = None,
        kind: str = "conditional",
        confidence_level: float | None = None,
    ) -> Array:
        """Return a pointwise confidence band for the expected outcome.

        It is a band for ``predict``, not for a new observation. For a known level it
        includes the uncertainty of that level's effect.

        Parameters
        ----------
        X, groups, offset, kind
            As in ``predict``.
        confidence_level : float, optional
            Defaults to the level of ``conf_int_``.

        Returns
        -------
        band : ndarray of shape (n_samples, 2)
            Lower and upper percentile limits, in the units of y.
        """
        fitted = Fitted(self, confidence_level)
        return bands.predict_interval(fitted, X, groups, offset, kind)

    def report(self) -> rendering.Report:
        """Describe the data, the resampling, the results and the diagnostics.

        Returns
        -------
        report : str
            Text of at most 100 columns. A notebook shows it as HTML, which is also
            its ``html`` attribute.
        """
        return rendering.render(list(content.describe(Fitted(self))))
