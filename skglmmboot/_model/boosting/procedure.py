"""From the arguments of ``fit`` to a mixed model that has trees in its offset."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import check_cv
from sklearn.utils import get_tags

from skglmmboot._input.columns.checks import is_integer
from skglmmboot._input.columns.table import Table
from skglmmboot._input.dataset import Dataset
from skglmmboot._model.boosting.columns import binned, learn_column, tree_matrix
from skglmmboot._model.boosting.folds import Folds
from skglmmboot._model.boosting.gaps import Remedy, remedied, typical_value
from skglmmboot._model.boosting.learners import Trees
from skglmmboot._model.boosting.links import KnownLevels
from skglmmboot._model.boosting.new_levels import Effects, learn_new_levels
from skglmmboot._model.boosting.nonlinear_part import Boosting
from skglmmboot._model.boosting.rounds import boost
from skglmmboot._model.fitting.fit import Fit, fit_model
from skglmmboot._model.fitting.settings import Settings
from skglmmboot._process import held_warnings
from skglmmboot._progress import Progress, muted
from skglmmboot._typing import Array

# With fewer rows in a fold, held-out errors could tell nothing.
_LEAST_ROWS = 5


def default_regressor(n_rows: int) -> HistGradientBoostingRegressor:
    """Return one round's trees, which are larger for more rows."""
    return HistGradientBoostingRegressor(
        learning_rate=0.15,
        max_iter=20,
        max_leaf_nodes=int(np.clip(round(np.sqrt(n_rows) / 10), 4, 48)),
        max_features=0.5,
        early_stopping=False,
    )


class GapFiller:
    """Fills the features' missing values as the data are read, and keeps the fills."""

    def __init__(self, has_formula: bool) -> None:
        self._has_formula = has_formula

    def __call__(self, table: Table, positions: list[int], is_kept: Array) -> Table:
        self.table = table
        self.remedies = {}
        for position in positions:
            column = table.column(position).take(is_kept)
            in_days = column.kind == "date" and not self._has_formula
            self.remedies[position] = Remedy(
                fill=typical_value(column), in_days=in_days
            )
        return remedied(table, self.remedies)


def fit_boosted(
    settings: Settings,
    arguments: tuple[object, object, object, object, object],
    regressor: Any,
    cv: Any,
    n_jobs: int | None,
    seed: int,
) -> tuple[Fit, Boosting]:
    """Fit logit E[y] = x'β + f(x) + z'b, by cross-fitted gradient boosting.

    1. Fit the linear mixed model.
    2. Boost f in every fold, with β and the covariances held.
    3. Refit the mixed model, with each row's out-of-fold f in its offset.
    4. For each factor that matters, learn the logits of its new levels.

    ``arguments`` are those of ``fit``; a ``regressor`` of None is the default.
    """
    filler = GapFiller(settings.formula is not None)
    progress = Progress()
    dataset, spec = settings.read(*arguments, filler)
    fit = fit_model(settings, dataset, spec)
    rng = np.random.default_rng(seed)
    rows = fit.design.problem.rows
    n_rows = len(dataset.y)
    y = rows.y.ravel()
    regressor = default_regressor(n_rows) if regressor is None else regressor

    raw = {
        j: filler.table.column(j).take(dataset.rows)
        for j in _tree_positions(dataset, filler)
    }
    raw = {j: c for j, c in raw.items() if c.kind != "other" and not c.missing.all()}
    keeps_gaps = (
        hasattr(regressor, "__sklearn_tags__")
        and get_tags(regressor).input_tags.allow_nan
    )
    with held_warnings():  # the linear part has already warned of these labels
        columns = [
            learn_column(column, j, None if keeps_gaps else typical_value(column), y)
            for j, column in raw.items()
        ]
        X = tree_matrix(list(raw.values()), columns) if columns else None
    logits = fit.solution.params[0, : len(rows.features)] @ rows.features
    # Rows are ordered by what they hold, so that shuffling them changes no fold.
    keys = [] if X is None else list(X.T)
    order = np.lexsort([*keys, fit.linear_predictor().round(3), dataset.weights, y])
    folds = _row_folds(cv, dataset, y, order, rng)
    if X is None or n_rows < _LEAST_ROWS * folds.n_folds:
        return fit, Boosting(filler.remedies, columns, [], [])
    uses_bins = isinstance(regressor, HistGradientBoostingRegressor)
    if uses_bins and regressor.categorical_features in (None, "from_dtype"):
        X = binned(X)

    with progress.bar("Boosting", "rounds", leave=False) as bar, muted():
        trees = Trees(regressor, X, rng, n_jobs, bar.update)
        offset = 0.0 if dataset.offset is None else dataset.offset
        known = boost(
            folds, KnownLevels(fit, folds), (logits + offset)[:, None], trees, rng
        )
        if known.rounds:
            fit = fit_model(
                settings, replace(dataset, offset=offset + known.logits), spec
            )
        effects = Effects(fit)
        new_levels = []
        for factor in effects.worth_learning():
            units = effects.groupings[factor].index
            by_level = Folds.dealt(y, dataset.weights, order, units, folds.n_folds, rng)
            new_levels.append(
                learn_new_levels(
                    fit, effects, factor, by_level, known.logits, trees, rng
                )
            )
    learnt = [model for model in new_levels if model]
    return fit, Boosting(filler.remedies, columns, known.rounds, learnt)


def _tree_positions(dataset: Dataset, filler: GapFiller) -> list[int]:
    """List the trees' columns of X, without those that only a formula's offset uses."""
    if not (encoding := dataset.encoding):
        return list(filler.remedies)
    used = {name for sources in encoding.sources for name in sources}
    return sorted(dataset.table.position(name, "formula") for name in used)


def _row_folds(
    cv: Any, dataset: Dataset, y: Array, order: Array, rng: np.random.Generator
) -> Folds:
    """Deal the rows into ``cv`` folds, or take the folds from a splitter."""
    units = np.arange(len(y))
    if is_integer(cv):
        return Folds.dealt(y, dataset.weights, order, units, cv, rng)
    of_row = np.full(dataset.table.n_rows, -1)
    labels = np.full(len(of_row), -1)
    outcomes = np.zeros(len(of_row))
    outcomes[dataset.rows] = y
    if dataset.factors:
        labels[dataset.rows] = dataset.factors[0].grouping.index
    with held_warnings():  # a splitter may warn that it ignores groups
        splits = check_cv(cv).split(of_row[:, None], outcomes, labels)
        tests = [test for _, test in splits]
    for fold, test in enumerate(tests):
        of_row[test] = fold
    if len(tests) < 2 or of_row.min() < 0 or sum(map(len, tests)) != len(of_row):
        raise ValueError(
            "cv must hold out each row exactly once, as KFold does: each row's offset "
            "comes from the fold that did not see it."
        )
    codes = np.unique(of_row[dataset.rows], return_inverse=True)[1]
    return Folds(y, dataset.weights, order, units, codes)
