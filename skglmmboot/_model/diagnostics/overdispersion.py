"""Whether rows are far noisier than their trials allow."""

from collections.abc import Iterator

import numpy as np

from skglmmboot._model.fitting.fit import Fit
from skglmmboot._model.fitting.settings import Settings
from skglmmboot._model.noise.within_levels import WithinLevelNoise
from skglmmboot.exceptions import OverdispersionWarning

# This many times the assumed variance lowers 95% coverage to 89%.
_MOST_NOISE = 1.5
# Weights that are not trials may stand for repeated rows, and so get more room. A
# judgement: at this ratio standard errors are half what they should be.
_MOST_NOISE_BY_WEIGHTS = 4.0
# Small whole weights of 0/1 rows are repeats, as documented. Rounded survey weights are
# in the hundreds, so any value in between would serve.
_MOST_NOISE_BY_REPEATS = 10.0


def diagnose_overdispersion(settings: Settings, fit: Fit) -> Iterator[Warning]:
    """Warn if ``WithinLevelNoise.excess`` is large, and suggest a remedy."""
    dataset, problem = fit.dataset, fit.design.problem
    is_estimated = fit.spec.dispersion is None
    if fit.outcome.is_bernoulli:
        yield from _diagnose_survey_weights(fit)
        return
    if dataset.weights.max() < 2:
        return
    if not fit.solution.converged[0]:
        return
    if (excess := WithinLevelNoise.of(fit).excess()) <= _MOST_NOISE:
        return
    is_counts = fit.outcome.holds_counts
    if not is_counts and (is_estimated or excess <= _MOST_NOISE_BY_WEIGHTS):
        return
    cause = "y is far noisier than its trials or weights allow"
    if is_estimated:
        cause = (
            "The rows of many trials are far noisier than the estimated dispersion "
            "allows, since their noise does not shrink with the trials"
        )
    how = _how_to_add_rows(settings, bool(dataset.factors))
    if fit.outcome.copies.max() > 1:
        how = f"write the repeated rows out, {how}"
    remedy = f"Unless the model lacks a term, add a random effect per row: {how}."
    remedy += " To predict, give each new row an unused number of its own."
    if is_estimated:
        remedy += " Then set dispersion=1."
    elif is_counts:
        remedy += ' dispersion="estimate" serves only if the trials are about equal.'
    else:
        remedy += (
            ' If the weights are relative precisions, set dispersion="estimate"; if '
            "they count repeated rows, nothing is wrong."
        )
    if problem.n_quadrature > 1:
        remedy += " A second factor needs n_quadrature=1."
    yield OverdispersionWarning(
        f"{cause}. Standard errors, and the intervals of levels' effects, are then "
        f"too narrow, and noise passes for differences between groups. {remedy}"
    )


def _diagnose_survey_weights(fit: Fit) -> Iterator[Warning]:
    """Warn if the weights of 0/1 rows claim more information than the rows hold.

    The fit takes weight w for w independent rows. If they are one row, its score has w
    times the assumed variance, and the scores' sum Σ w² / Σ w times: Kish's design
    effect, times the mean weight. Whole weights may truly be frequencies, though. Then
    the same features and levels occur with both outcomes, and Pearson's statistic of
    such pooled rows is near 1.
    """
    outcome, dispersion = fit.outcome, fit.solution.dispersion[0]
    weights, mean = outcome.weights, fit.mean
    most = _MOST_NOISE_BY_REPEATS if outcome.has_whole_weights else _MOST_NOISE
    if weights @ weights <= most * dispersion * weights.sum():
        return
    if outcome.has_whole_weights:
        # Rows with the same features and levels have the same mean, but for rounding.
        cells = np.unique(np.round(fit.linear_predictor(), 9), return_inverse=True)[1]
        residuals = np.bincount(cells, weights * (outcome.y - mean))
        if residuals @ residuals <= most * dispersion * (weights @ (mean * (1 - mean))):
            return
    yield OverdispersionWarning(
        "sample_weight: the fit treats a 0/1 row of weight w as w independent rows, "
        "but these look like survey or class weights. The model's standard errors are "
        "then too small, and noise is mistaken for differences between groups. "
        "Multiply the weights by w.sum() / (w**2).sum(), so that they add up to the "
        "effective sample size. If the weights really are counts of repeated rows, "
        "keep them and look for a term that the model is missing."
    )


def _how_to_add_rows(settings: Settings, has_factors: bool) -> str:
    if settings.expects_label_argument:
        rows = "np.arange(len(y))"
        labels = f"np.column_stack([labels, {rows}])" if has_factors else rows
        return f"pass fit(X, y, groups={labels})"
    place = "(1 | row) to the formula" if settings.formula else "that column to groups"
    return f"number the rows, as in data['row'] = range(len(data)), and add {place}"
