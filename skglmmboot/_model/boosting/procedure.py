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
    """Fills the features' gaps while the data are read, and remembers with what."""

    def __init__(self, has_formula: bool) -> None:
        self._has_formula = has_formula

    def __call__(self, table: Table, positions: list[int], is_kept: Array) -> Table:
        self.table, self.remedies = table, {}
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
    """``arguments`` are those of ``fit``; a ``regressor`` of None is the default."""
    filler, progress = GapFiller(settings.formula is not None), Progress()
    dataset, spec = settings.read(*arguments, filler)
    fit, rng = fit_model(settings, dataset, spec), np.random.default_rng(seed)
    rows, n_rows = fit.design.problem.rows, len(dataset.y)
    y = rows.y.ravel()
    regressor = default_regressor(n_rows) if regressor is None else regressor

    raw = {
        j: filler.table.column(j).take(dataset.rows) for j in _boosted(dataset, filler)
    }
    raw = {j: c for j, c in raw.items() if c.kind != "other" and not c.missing.all()}
    keeps_gaps = (
        hasattr(regressor, "__sklearn_tags__")
        and get_tags(regressor).input_tags.allow_nan
    )
    with held_warnings():  # of labels, which the linear part has given
        columns = [
            learn_column(own, j, None if keeps_gaps else typical_value(own), y)
            for j, own in raw.items()
        ]
        X = tree_matrix(list(raw.values()), columns) if columns else None
    logits = fit.solution.params[0, : len(rows.features)] @ rows.features
    # Rows are ordered by what they hold, so that shuffling them changes no fold.
    keys = [] if X is None else list(X.T)
    order = np.lexsort([*keys, fit.linear_predictor().round(3), dataset.weights, y])
    folds = _row_folds(cv, dataset, y, order, rng)
    if X is None or n_rows < _LEAST_ROWS * folds.n_folds:
        return fit, Boosting(filler.remedies, columns, [], [])
    if isinstance(
        regressor, HistGradientBoostingRegressor
    ) and regressor.categorical_features in (None, "from_dtype"):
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
        effects, new_levels = Effects(fit), []
        for factor in effects.worth_learning():
            units = effects.groupings[factor].index
            by_level = Folds.dealt(y, dataset.weights, order, units, folds.n_folds, rng)
            new_levels.append(
                learn_new_levels(
                    fit, effects, factor, by_level, known.logits, trees, rng
                )
            )
    learnt = [own for own in new_levels if own]
    return fit, Boosting(filler.remedies, columns, known.rounds, learnt)


def _boosted(dataset: Dataset, filler: GapFiller) -> list[int]:
    """Leave out the columns that a formula uses only in its offset."""
    if not (encoding := dataset.encoding):
        return list(filler.remedies)
    used = {name for sources in encoding.sources for name in sources}
    return sorted(dataset.table.position(name, "formula") for name in used)


def _row_folds(
    cv: Any, dataset: Dataset, y: Array, order: Array, rng: np.random.Generator
) -> Folds:
    units = np.arange(len(y))
    if is_integer(cv):
        return Folds.dealt(y, dataset.weights, order, units, cv, rng)
    of_row = np.full(dataset.table.n_rows, -1)
    labels, outcomes = np.full(len(of_row), -1), np.zeros(len(of_row))
    outcomes[dataset.rows] = y
    if dataset.factors:
        labels[dataset.rows] = dataset.factors[0].grouping.index
    with held_warnings():  # that a splitter has no use for groups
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
