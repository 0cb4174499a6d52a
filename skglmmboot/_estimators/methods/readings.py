"""Methods that several estimators offer. Each class lists the ones it takes.

On a regressor a table has estimates alone; an inference adds intervals and p-values.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, Protocol, TypeVar

import pandas as pd

from skglmmboot._input.columns import checks
from skglmmboot._readings import coefficients
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.effects import bands, marginal, means
from skglmmboot._readings.effects.comparisons import Question
from skglmmboot._readings.hypotheses import contrasts
from skglmmboot._readings.report import paper, rendering, shares, variances
from skglmmboot._readings.report.contents import describe
from skglmmboot._typing import Array

Record = TypeVar("Record")


class Readable(Protocol):
    def _analysis(self, confidence_level: float | None = None) -> Analysis: ...


def read_settings(estimator: object, record: type[Record]) -> Record:
    """Read attributes and not ``get_params``, from which a subclass may omit some."""
    return record(*(getattr(estimator, f.name) for f in fields(record)))  # type: ignore[arg-type]


def column_names(estimator: object) -> list[str]:
    """Return the names seen in ``fit``. SHAP sets them to None, and passes arrays."""
    names = getattr(estimator, "feature_names_in_", None)
    return [] if names is None else list(names)


def proportion_ratios(
    self: Readable, confidence_level: float | None = None
) -> pd.DataFrame:
    """Return the odds ratios, exp(β). They are not ratios of proportions.

    One unit of a feature multiplies the odds ``mu / (1 - mu)`` of any one group by this
    factor. Unless proportions are small, that is far more than the relative lift, which
    ``marginal_means(X, column, compare="control", ratio=True)`` gives.

    Parameters
    ----------
    confidence_level : float, optional
        For an inference, another level than its own.

    Returns
    -------
    table : DataFrame
        A row per feature, with ``estimate`` and, from an inference, ``lower``,
        ``upper`` and ``p_value``.
    """
    return coefficients.proportion_ratios(self._analysis(confidence_level))


def midpoint_effects(
    self: Readable, confidence_level: float | None = None
) -> pd.DataFrame:
    """Return β / 4, in the units of y: the change per unit at mid-range.

    It is the largest slope that a feature has anywhere.

    Parameters
    ----------
    confidence_level : float, optional
        For an inference, another level than its own.

    Returns
    -------
    table : DataFrame
        Laid out as that of ``proportion_ratios``.
    """
    return coefficients.midpoint_effects(self._analysis(confidence_level))


def endpoint_effects(
    self: Readable, confidence_level: float | None = None
) -> pd.DataFrame:
    """Return the approximate factors by which one unit acts near the bounds.

    Parameters
    ----------
    confidence_level : float, optional
        For an inference, another level than its own.

    Returns
    -------
    table : DataFrame
        ``estimate`` is exp(β), which multiplies a proportion near 0.
        ``shortfall`` is exp(-β), which multiplies ``1 - proportion`` near 1. An
        inference adds ``lower``, ``upper``, ``p_value``, ``shortfall_lower`` and
        ``shortfall_upper``.
    """
    return coefficients.endpoint_effects(self._analysis(confidence_level))


def proportion_change(
    self: Readable,
    baseline: float,
    delta: float = 1.0,
    confidence_level: float | None = None,
) -> pd.DataFrame:
    """Return the exact change from a baseline when a feature rises by ``delta``.

    Parameters
    ----------
    baseline : float
        The expected outcome before the change, in the units of y.
    delta : float, default=1.0
        The change in the feature.
    confidence_level : float, optional
        For an inference, another level than its own.

    Returns
    -------
    table : DataFrame
        ``estimate`` is the change and ``new`` the outcome after it. An inference
        adds ``lower``, ``upper``, ``p_value``, ``new_lower`` and ``new_upper``.
    """
    analysis = self._analysis(confidence_level)
    return coefficients.proportion_change(analysis, baseline, delta)


def marginal_effects(
    self: Readable,
    X: Any,
    groups: Any = None,
    offset: Any = None,
    at: str | Mapping[Any, Any] = "average",
    kind: str = "conditional",
    sample_weight: Any = None,
    reference: Mapping[Any, Any] | None = None,
    confidence_level: float | None = None,
    *,
    within: Any = None,
    compare: str | Mapping[Any, Any] | None = None,
    adjust: str | None = None,
) -> pd.DataFrame:
    """Return the change in the expected outcome per unit of each input column.

    A continuous column gets the derivative of the expected outcome, a 0/1 column the
    change from 0 to 1, and a categorical one the change from its reference to each
    other level. Through a Pipeline these are the raw columns. A row keeps its own
    groups when a column moves.

    Parameters
    ----------
    X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
        The rows at which to take the effects.
    groups, offset
        As in ``predict``.
    kind : {"conditional", "marginal", "fixed"}, default="conditional"
        Whose effects these are. ``"conditional"``: these rows' own groups', averaged
        over what the data leave uncertain of each, whatever ``handle_known`` says.
        ``"marginal"``: those of groups in general. ``"fixed"``: a typical group's.
    at : {"average", "mean", "rows"} or dict, default="average"
        ``"average"`` averages the rows' effects. ``"mean"`` first moves every
        row to the mean of the features. ``"rows"`` gives each row's own. A dict
        ``{column: value}`` sets those columns and averages over the others; a
        list of values gives a result for each.
    sample_weight : array-like of shape (n_samples,), optional
        Weights of the average or mean. By default each row counts once, whatever its
        trials; pass those to count each trial once.
    reference : dict, optional
        ``{column: level}``. By default the reference is the level that the
        encoder drops, or else the first in sorted order.
    confidence_level : float, optional
        For an inference, another level than its own.
    within : str, int, list or dict, optional
        Columns, as in ``marginal_means``'s ``by``. The effects are found apart in each
        of their cells, with every row set to it. A grouping factor gives each level's
        own effects.
    compare : str or dict, optional
        Return comparisons of each effect between those cells, as in ``marginal_means``.
    adjust : {None, "holm", "max-t"}, default=None
        As in ``contrast``. The family is all the rows of the table.

    Returns
    -------
    table : DataFrame
        A row per effect, in the units of y, with ``estimate`` and, from an inference,
        ``lower``, ``upper`` and ``p_value``. The index has outer levels for
        ``at="rows"``, for lists of values and for ``within``. Comparisons are indexed
        by the feature, and as ``"a - b"``.
    """
    analysis = replace(self._analysis(confidence_level), kind=kind)
    metadata = {"groups": groups, "offset": offset}
    question = Question(compare, within, False, None, adjust)
    return marginal.marginal_effects(
        analysis, X, metadata, at, sample_weight, reference or {}, question
    )


def marginal_means(
    self: Readable,
    X: Any,
    by: Any,
    groups: Any = None,
    kind: str = "marginal",
    pairwise: bool = False,
    adjust: str | None = None,
    *,
    offset: Any = None,
    sample_weight: Any = None,
    confidence_level: float | None = None,
    compare: str | Mapping[Any, Any] | None = None,
    within: Any = None,
    ratio: bool | str = False,
    null: float | None = None,
) -> pd.DataFrame:
    """Return the mean prediction with every row set to each combination of columns.

    Parameters
    ----------
    X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
        The rows to average over.
    by : str, int, list or dict
        Columns, each of which takes all its categories; or ``{column: values}``, which
        a continuous column needs. One may be a grouping factor. Each of its levels
        then gets its own mean over all the rows, shrunken as in R's ``coef(model)``.
    groups, offset, kind
        As in ``marginal_effects``, but for groups in general by default.
    pairwise : bool, default=False
        The same as ``compare="pairwise"``.
    adjust : {None, "holm", "max-t"}, default=None
        As in ``contrast``. The family is all the rows of the table.
    sample_weight : array-like of shape (n_samples,), optional
        As in ``marginal_effects``.
    confidence_level : float, optional
        For an inference, another level than its own.
    compare : str or dict, optional
        Return comparisons of the means. ``"pairwise"``: each less each later one.
        ``"control"``: each later one less the first. ``"successive"``: each less the
        one before. ``"interaction"``: the columns' differences of differences. A dict
        maps names to weights: a dict by cell, or one for each cell in the order of
        the means' table, where the last column varies fastest.
    within : str, int, list or dict, optional
        Columns, in ``by`` or not, in each of whose cells to compare apart.
    ratio : bool or "odds", default=False
        Divide in place of subtracting: True gives the ratio of the means, which is 1
        plus the relative lift, and ``"odds"`` the ratio of their odds. Of a dict's
        weights, the positive ones make the numerator, the negative the denominator.
    null : float, optional
        The value tested: by default 0 for differences, and 1 for ratios. Without
        ``compare``, each mean is tested against it.

    Returns
    -------
    table : DataFrame
        In the units of y, with ``estimate`` and, from an inference, ``lower`` and
        ``upper``. Comparisons are indexed by ``within`` and as ``"a - b"``. They, and
        ``null``, add ``p_value``.
    """
    checks.require_flag("pairwise", pairwise)
    if pairwise and compare not in (None, "pairwise"):
        raise ValueError(
            "pairwise=True and compare ask for different comparisons; give one."
        )
    question = Question(
        "pairwise" if pairwise else compare, within, ratio, null, adjust
    )
    analysis = replace(self._analysis(confidence_level), kind=kind)
    given = {"groups": groups, "offset": offset}
    return means.marginal_means(analysis, X, by, given, question, sample_weight)


def contrast(
    self: Readable,
    hypotheses: Any,
    adjust: str | None = None,
    *,
    confidence_level: float | None = None,
) -> pd.DataFrame:
    """Test linear combinations of terms, on the logit scale.

    Each gets the interval that it would as a coefficient of the re-parametrised model.

    Parameters
    ----------
    hypotheses : str, dict, array-like, or a list of these
        Text in the terms' names, such as ``"x1 - x2"`` or ``"x1 = 0.5"``; a dict of
        weights by term; or rows of weights, the intercept's first. A dict of these
        labels them.
    adjust : {None, "holm", "max-t"}, default=None
        ``"holm"`` adjusts the p-values for the whole family. ``"max-t"`` makes the
        intervals simultaneous too, and uses the contrasts' correlations.
    confidence_level : float, optional
        Defaults to the level of ``conf_int_``.

    Returns
    -------
    table : DataFrame
        A row per hypothesis: ``estimate``, ``lower``, ``upper`` and ``p_value``.
    """
    return contrasts.contrast(self._analysis(confidence_level), hypotheses, adjust)


def joint_test(self: Readable, terms: Any = None) -> pd.DataFrame:
    """Test that several coefficients are all zero.

    Beside an interaction, a main effect is that at the other term's zero. Code a factor
    with ``C(factor, contr.sum)`` for the average over its levels.

    Parameters
    ----------
    terms : str, list, list of lists or dict, optional
        By default, one test of each formula term or column. A list of coefficients,
        formula terms or raw columns is one test, and a list or dict of lists is
        several. Whatever ``contrast`` takes, such as rows of weights, is one test.

    Returns
    -------
    table : DataFrame
        A row per test: Wald's ``statistic``, the number of coefficients ``df``, the
        ``p_value``, and ``df_denominator``. That is of the F distribution: for
        ``WaldInference``, of ``statistic / df``, with Kenward and Roger's adjustment;
        for the jackknife, of Hotelling's test. The bootstrap compares with its
        resamples' statistics, and has none.
    """
    return contrasts.joint_test(self._analysis(), terms)


def random_effects_summary(
    self: Readable, confidence_level: float | None = None
) -> pd.DataFrame:
    """Return the random effects' standard deviations and correlations.

    Parameters
    ----------
    confidence_level : float, optional
        For an inference, another level than its own.

    Returns
    -------
    table : DataFrame
        Indexed by factor and parameter, with ``estimate`` and, from an inference,
        ``lower`` and ``upper``. The bootstrap takes these from the jackknife.
    """
    return variances.random_effects_summary(self._analysis(confidence_level))


def variance_shares(
    self: Readable,
    X: Any,
    y: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
) -> pd.Series:
    """Split the variance of y, on its own scale, among its sources.

    The fixed share is the marginal R², and one less the residual's the conditional
    R². A factor's is its intraclass correlation. No distribution of y is assumed.

    Parameters
    ----------
    X, y, groups, sample_weight, offset
        As in ``score``: training rows or held-out ones, of known levels or new.
        Rows count by their weights and trials. Without labels, each row is taken to
        have levels of its own.

    Returns
    -------
    shares : Series
        ``"fixed"``, which includes any offset; each factor by name, with its slopes;
        and ``"residual"``. They are never negative, and sum to 1.
    """
    given = {"groups": groups, "offset": offset}
    return shares.variance_shares(self._analysis(), X, y, sample_weight, given)


def conf_int(self: Readable, confidence_level: float | None = None) -> Array:
    """Return the intervals at another level, without refitting.

    Parameters
    ----------
    confidence_level : float, optional
        Defaults to the level of ``conf_int_``.

    Returns
    -------
    intervals : ndarray of shape (n_terms, 2)
        Lower and upper ends, intercept first.
    """
    analysis = self._analysis(confidence_level)
    return analysis.require_inference("conf_int").of_terms(analysis.level).interval


def predict_interval(
    self: Readable,
    X: Any,
    groups: Any = None,
    offset: Any = None,
    kind: str = "conditional",
    confidence_level: float | None = None,
) -> Array:
    """Return a pointwise confidence band for the expected outcome.

    It is a band for each row's true mean, not for a new observation. For a known level
    it includes the uncertainty of that level's effect.

    Parameters
    ----------
    X, groups, offset, kind
        As in ``predict``.
    confidence_level : float, optional
        Defaults to the level of ``conf_int_``.

    Returns
    -------
    band : ndarray of shape (n_samples, 2)
        Lower and upper limits, in the units of y.
    """
    analysis = replace(self._analysis(confidence_level), kind=kind)
    return bands.predict_interval(analysis, X, {"groups": groups, "offset": offset})


def table(
    self: Readable,
    confidence_level: float | None = None,
    *,
    exponentiate: bool = False,
    digits: int = 2,
) -> pd.DataFrame:
    """Return the coefficients as a paper prints them.

    Parameters
    ----------
    confidence_level : float, optional
        Defaults to the level of ``conf_int_``.
    exponentiate : bool, default=False
        Show exp(β), the odds ratios, in place of the logits.
    digits : int, default=2
        Decimals. A term with a narrow interval gets as many more as it needs.

    Returns
    -------
    table : DataFrame
        Of text: the estimate, its interval, any degrees of freedom, and the p-value. A
        dash stands for what the data cannot estimate. Its ``to_latex``, ``to_markdown``
        and ``to_html`` escape whatever would be read as markup. ``to_csv`` and
        ``to_excel`` keep a spreadsheet from running a name as a formula.
    """
    return paper.table(self._analysis(confidence_level), exponentiate, digits)


def report(self: Readable) -> rendering.Report:
    """Describe the data, the method, the results and the diagnostics.

    It lists the warnings that ``fit`` gave, and any that making it gives, whatever
    your filters show. Beside an interaction or a power it says where each lower
    term's coefficient holds; ready-made products are found among up to 300 features.

    The worked example is two marginal means of the clearest raw column: two of its
    categories, or its quartiles. ``fit`` works it out from at most 5,000 rows, and
    the shares of variance from at most 50,000.

    Returns
    -------
    report : str
        Text of at most 100 columns. A notebook shows it as HTML, which is also
        its ``html`` attribute.
    """
    return rendering.render(describe(self._analysis))
