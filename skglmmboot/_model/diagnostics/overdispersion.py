"""Whether rows are far noisier than their trials allow."""

from collections.abc import Iterator

from skglmmboot._model.fitting.fit import Fit
from skglmmboot._model.fitting.settings import Settings
from skglmmboot._model.noise.within_levels import WithinLevelNoise
from skglmmboot.exceptions import OverdispersionWarning

# This many times the assumed variance lowers 95% coverage to 89%.
_MOST_NOISE = 1.5
# Weights that are not trials may stand for repeated rows, and so get more room. A
# judgement: at this ratio standard errors are half what they should be.
_MOST_NOISE_BY_WEIGHTS = 4.0


def diagnose_overdispersion(
    settings: Settings, fit: Fit, sample_weight: object
) -> Iterator[Warning]:
    """Warn if ``WithinLevelNoise.excess`` is large, and suggest a remedy."""
    dataset, problem = fit.dataset, fit.design.problem
    is_estimated = fit.spec.dispersion is None
    # Weighted zeros and ones are repeated rows, unless they were called trials.
    if dataset.weights.max() < 2 or fit.outcome.is_bernoulli:
        return
    if not fit.solution.converged[0]:
        return
    if (excess := WithinLevelNoise.of(fit, sample_weight).excess()) <= _MOST_NOISE:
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
    remedy = f"Unless the model lacks a term, add a random effect per row: {how}."
    remedy += " To predict, give new rows an unused number, such as -1."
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


def _how_to_add_rows(settings: Settings, has_factors: bool) -> str:
    if settings.expects_label_argument:
        rows = "np.arange(len(y))"
        labels = f"np.column_stack([labels, {rows}])" if has_factors else rows
        return f"pass fit(X, y, groups={labels})"
    place = "(1 | row) to the formula" if settings.formula else "that column to groups"
    return f"number the rows, as in data['row'] = range(len(data)), and add {place}"
