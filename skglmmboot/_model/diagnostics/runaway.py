"""Whether an SD has run away, because outcomes are nearly separated within levels.

The likelihood then barely changes as the SD and the coefficients grow together, and
where it peaks is an accident of the approximation.
"""

from collections.abc import Iterator

import numpy as np

from skglmmboot._messages import listed
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.fit import Fit
from skglmmboot._solver.algebra.layout import Factor
from skglmmboot._typing import Array
from skglmmboot.exceptions import SeparationWarning

# In logits. At this SD, three levels in four are within 5% of a bound.
_HUGE_SD = 10.0
# This SD is enough if every y is 0 or 1 and is classified correctly. A judgement.
_LARGE_SD = 5.0
# With more misclassified rows than this, per row of the rarer outcome, a large SD is
# put down to a poor integral if there is one. A round value.
_MANY_WRONG = 0.1


def diagnose_runaway(
    model: FittedModel, fit: Fit, *, is_poorly_integrated: bool
) -> Iterator[Warning]:
    """Warn of a huge SD on the logit scale, if at least half of y is 0 or 1."""
    problem = fit.design.problem
    sds = []
    for position in fit.design.solver_order:
        segment = problem.structure.layout.segments[position]
        root = segment.root(fit.solution.params[0, problem.n_terms :])
        sds.append(_large_sd(problem.structure.factors[position], root))
    if not max(sds) > _LARGE_SD:
        return
    y = problem.rows.y.ravel()
    at_bound = y * (1.0 - y) == 0
    # Fractions inside (0, 1) have finite logits, and so cannot be separated.
    if at_bound.mean() < 0.5:
        return
    n_wrong = (fit.linear_predictor() * (y - 0.5) <= 0).sum()
    # A poor integral inflates an SD by itself, and has its own warning and remedy.
    if is_poorly_integrated and n_wrong > _MANY_WRONG * min(y.sum(), (1.0 - y).sum()):
        return
    limit = _LARGE_SD if at_bound.all() and not n_wrong else _HUGE_SD
    pairs = zip(model.factors, sds, strict=True)
    if names := [f.name for f, sd in pairs if sd > limit]:
        yield SeparationWarning(
            f"The outcome is nearly separated within the levels of {listed(names)}: in "
            "most levels every y lies at the same bound, or a feature predicts y "
            "almost perfectly. This inflates the standard deviation of a random "
            "effect and the coefficients, so their sizes and standard errors mean "
            f"little. If a feature is the cause, {model.settings.penalty_advice}, or "
            "remove the feature or its random slope. If y hardly varies within "
            "levels, aggregate the data to one row per level, and fit without that "
            "grouping factor."
        )


def _large_sd(factor: Factor, root: Array) -> float:
    """Return the SD in a typical row, or over a feature's typical change; 0 if small.

    Medians keep a feature's far values from counting.
    """
    columns = factor.columns
    if not 2.0 * np.abs(columns).max() * np.abs(root).sum() > _LARGE_SD:
        return 0.0
    sds = [np.median(np.linalg.norm(columns @ root, axis=1))]
    for column, root_row in zip(columns.T, root, strict=True):
        changes = np.abs(column - np.quantile(column, 0.5, method="lower"))
        if changes.any():
            sds.append(np.median(changes[changes > 0]) * np.linalg.norm(root_row))
    return float(max(sds))
