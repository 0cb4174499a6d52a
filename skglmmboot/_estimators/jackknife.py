"""The jackknife."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skglmmboot._estimators.base_inference import BaseDeltaInference
from skglmmboot._estimators.persistence import migrations
from skglmmboot._estimators.persistence.records import load
from skglmmboot._inference.delta import DeltaResult, term_errors
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._inference.jackknife import procedure
from skglmmboot._inference.jackknife.diagnostics import diagnose_jackknife
from skglmmboot._inference.jackknife.jackknife import Jackknife
from skglmmboot._inference.jackknife.variance import JackknifeVariance
from skglmmboot._inference.refits.parallel import run_refits


class JackknifeInference(BaseDeltaInference):
    """Intervals and p-values from leaving out each level of each factor in turn.

    A term's variance is the sum of its squared shifts, rescaled by what the fitted
    model expects of that sum, which also gives its degrees of freedom. Crossed factors
    add their variances, and count the rows' own noise once. So one fit serves terms
    at every level of the design, with few levels or many.

    Parameters
    ----------
    estimator : estimator, default=None
        A ``FractionalLogitMixedRegressor`` (by default, with
        ``dispersion="estimate"``), any estimator with ``coef_``, or a Pipeline ending
        in either. Transformers are fitted once, on all the data. Ours is refitted if
        there are at most 200 levels to leave out, and linearised otherwise; any other
        is always refitted, and gets the plain jackknife.
    leave_out : str, tuple or list, default="auto"
        ``"auto"`` for every factor that is not nested in another; a factor's name; a
        list of them; or ``"rows"``. Without groups, rows are left out. With a
        formula, any column of X may be named, in the model or not.
    confidence_level : float, default=0.95
        Level of ``conf_int_``.
    n_jobs : int, optional
        Number of joblib workers. Results do not depend on it, or on the backend.
    verbose : bool or "auto", default="auto"
        Whether to show progress bars. ``"auto"`` shows one in a terminal or
        notebook once the refits pass two seconds.

    Attributes
    ----------
    estimator_ : estimator
        The clone fitted on all the data.
    term_names_, params_ : ndarray of shape (n_terms,)
        Its terms and estimates, intercept first.
    standard_errors_, degrees_of_freedom_ : ndarray of shape (n_terms,)
        The jackknife's. NaN for a term that rests on a single level.
    conf_int_ : ndarray of shape (n_terms, 2)
        The t intervals.
    pvalues_ : ndarray of shape (n_terms,)
        Two-sided p-values against zero.
    left_out_ : list of str
        The factors left out, or ``["rows"]``.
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
    WaldInference : For designed experiments with few blocks.
    BootstrapInference : The block bootstrap of Humphrey and Swingley (2018).

    Examples
    --------
    >>> from skglmmboot import JackknifeInference
    >>> from skglmmboot.datasets import make_fractional_mixed
    >>> data = make_fractional_mixed(
    ...     n_levels=(24, 12), coef=[0.5, 0.0, -0.5], random_state=0
    ... )
    >>> JackknifeInference().fit(data.X, data.y, groups=data.groups).pvalues_[1:] < 0.05
    array([ True, False,  True])
    """

    __module__ = "skglmmboot"
    _migrations = migrations.JACKKNIFE

    def __init__(
        self,
        estimator: Any = None,
        *,
        leave_out: Any = "auto",
        confidence_level: float = 0.95,
        n_jobs: int | None = None,
        verbose: bool | str = "auto",
    ) -> None:
        self.estimator = estimator
        self.leave_out = leave_out
        self.confidence_level = confidence_level
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _run(self, full: FullFit) -> DeltaResult:
        full = full.with_clusters(
            self.leave_out, "leave_out", procedure.LEAVE_OUT_WORDS
        )
        factors = procedure.choose_factors(self.leave_out, full.dataset)
        refit = partial(run_refits, self.n_jobs, self.verbose)
        result = procedure.run_jackknife(full, full.working_fit, factors, refit)
        self.left_out_ = list(map(full.factor_name, factors))
        self._labels = list(map(full.level_labels, factors))
        self._shifts = [shifts.params for shifts in result.shifts.values()]
        self._is_refitted = result.is_refitted
        # A wrong fixed dispersion biases the SDs, which their intervals must allow for.
        for_sds = (full.dispersed_fit and procedure.quick_jackknife(full)) or result
        errors = term_errors(result.spread, full.has_estimate)[0]
        doubts = list(diagnose_jackknife(full, result, errors))
        return DeltaResult(full, result.spread, for_sds.covariances, doubts)

    def _record(self) -> Jackknife:
        return Jackknife(
            **self._shared_fields(),
            spread=load(JackknifeVariance, self._variance),
            left_out=dict(zip(self.left_out_, map(len, self._labels), strict=True)),
            is_refitted=self._is_refitted,
        )

    def influence(self) -> pd.DataFrame:
        """Return how far leaving out each level moves each term.

        Returns
        -------
        table : DataFrame
            Indexed by factor and level, with a column per term: the estimate without
            that level less the estimate with it, over ``standard_errors_``. A row's
            level is its position in X.
        """
        check_is_fitted(self)
        columns = pd.Index(self.term_names_, name="term")
        with np.errstate(divide="ignore", invalid="ignore"):
            tables = [
                pd.DataFrame(
                    shifts / self.standard_errors_,
                    pd.Index(labels, tupleize_cols=False),
                    columns,
                )
                for shifts, labels in zip(self._shifts, self._labels, strict=True)
            ]
        return pd.concat(tables, keys=self.left_out_, names=["factor", "level"])
