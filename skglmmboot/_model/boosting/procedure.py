"""From the arguments of ``fit`` to a mixed model that has trees in its offset."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import check_cv
from sklearn.utils import get_tags

from skglmmboot._input.columns.checks import is_integer
from skglmmboot._input.columns.column import Column
from skglmmboot._input.columns.table import Table
from skglmmboot._input.dataset import Dataset
from skglmmboot._limits import require_memory
from skglmmboot._model.boosting.columns import (
    FORMS,
    TreeColumn,
    learn_column,
    tree_input,
    with_bins,
)
from skglmmboot._model.boosting.folds import Folds
from skglmmboot._model.boosting.gaps import Remedy, linear_fill, remedied, typical_value
from skglmmboot._model.boosting.learners import Trees, require_input
from skglmmboot._model.boosting.links import KnownLevels
from skglmmboot._model.boosting.new_levels import (
    Effects,
    Stages,
    can_tell_levels,
    learn_new_levels,
)
from skglmmboot._model.boosting.nonlinear_part import Boosting
from skglmmboot._model.boosting.rounds import boost
from skglmmboot._model.fitting.fit import Fit, fit_model
from skglmmboot._model.fitting.settings import Settings
from skglmmboot._process import held_warnings
from skglmmboot._progress import Progress, muted
from skglmmboot._typing import Array

# With fewer rows, held-out errors could tell nothing.
_LEAST_ROWS = 25
# Arrays of (rows, folds) that are alive at once, as measured.
_LIVE_ARRAYS = 20
# A regressor is tried on about this many rows, to see which input it takes.
_TRIAL_ROWS = 2000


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
            self.remedies[position] = Remedy(fill=linear_fill(column), in_days=in_days)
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
    raw = {
        j: filler.table.column(j).take(dataset.rows)
        for j in _tree_positions(dataset, filler)
    }
    raw = {j: c for j, c in raw.items() if c.kind != "other" and not c.missing.all()}
    with held_warnings():  # the linear part has already warned of these labels
        columns = [learn_column(column, j, None, y) for j, column in raw.items()]
        numbers = (
            tree_input(list(raw.values()), columns, "array")
            if raw
            else y[:, None][:, :0]
        )
    # Rows are ordered by what they hold, so that shuffling them changes no fold.
    order = np.lexsort(
        [*numbers.T, fit.linear_predictor().round(3), dataset.weights, y]
    )
    folds = _row_folds(cv, dataset, y, order, rng)
    if not raw or n_rows < _LEAST_ROWS:
        return fit, Boosting(filler.remedies, columns, [], [])
    with held_warnings():
        columns, form = _choose_input(
            regressor, raw, y, order, bool(dataset.table.names)
        )
        X = tree_input(list(raw.values()), columns, form)
    regressor = default_regressor(n_rows) if regressor is None else regressor

    with progress.bar("Boosting", "rounds", leave=False) as bar, muted():
        trees = Trees(regressor, X, rng, n_jobs, bar.update)
        offset = 0.0 if dataset.offset is None else dataset.offset
        logits = fit.solution.params[0, : len(rows.features)] @ rows.features
        start = (logits + offset)[:, None]
        known = boost(folds, KnownLevels(fit, folds), start, trees, rng)
        final = fit
        if known.rounds:
            final = fit_model(
                settings, replace(dataset, offset=offset + known.logits), spec
            )
        stages, effects = Stages(fit, start, known, final), Effects(final)
        new_levels = []
        for factor in effects.worth_learning():
            levels = effects.groupings[factor]
            by_level = Folds.dealt(
                y, dataset.weights, order, levels.index, folds.n_folds, rng
            )
            may_memorise = can_tell_levels(numbers, levels)
            new_levels.append(
                learn_new_levels(
                    stages, effects, factor, by_level, trees, rng, may_memorise
                )
            )
    learnt = [model for model in new_levels if model]
    before, after = (f.design.estimates(f.solution).params[0] for f in (fit, final))
    return final, Boosting(
        filler.remedies, columns, known.rounds, learnt, form, before - after
    )


def _choose_input(
    regressor: Any, raw: dict[int, Column], y: Array, order: Array, has_names: bool
) -> tuple[list[TreeColumn], str]:
    """Return the codings and the form in which the regressor takes the columns.

    The tags of a Pipeline or a search do not say what it takes, so it is tried: first
    with the gaps, in each of the ``FORMS``, and then with the gaps filled. A column
    that has none in training keeps later ones only if the tags allow NaN.
    """
    is_default = regressor is None
    allows_nan = is_default or (
        hasattr(regressor, "__sklearn_tags__")
        and get_tags(regressor).input_tags.allow_nan
    )
    is_binned = is_default or (
        type(regressor) is HistGradientBoostingRegressor
        and str(regressor.categorical_features) in ("None", "from_dtype")
    )
    first_gaps = [order[np.argmax(column.missing[order])] for column in raw.values()]
    tried = np.r_[order[:: len(order) // _TRIAL_ROWS + 1], first_gaps]
    errors: dict[str, Exception] = {}
    for keeps_gaps in (True, False):
        codings = []
        for position, column in raw.items():
            is_kept = keeps_gaps and (allows_nan or column.missing.any())
            coding = learn_column(
                column, position, None if is_kept else typical_value(column), y
            )
            codings.append(with_bins(column, coding) if is_binned else coding)
        if is_default:
            return codings, "array"
        for form in FORMS if has_names else ["array"]:
            try:
                require_input(
                    regressor, tree_input(list(raw.values()), codings, form), y, tried
                )
            except Exception as error:
                errors.setdefault(
                    f"{type(error).__name__}: {error}".strip().splitlines()[0], error
                )
            else:
                return codings, form
    first, *others = errors.values()
    if not others:
        raise first
    raise ValueError(
        "regressor could not be fitted, whether text was given as dummies or as "
        "categories, with its gaps or without. Its errors were:\n" + "\n".join(errors)
    ) from others[-1]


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
        _require_memory(len(y), min(cv, len(y)))
        return Folds.dealt(y, dataset.weights, order, units, cv, rng)
    of_row = np.full(dataset.table.n_rows, -1)
    labels = np.full(len(of_row), -1)
    outcomes = np.zeros(len(of_row))
    outcomes[dataset.rows] = y
    if dataset.factors:
        labels[dataset.rows] = dataset.factors[0].grouping.index
    with held_warnings():  # a splitter may warn that it ignores groups
        splits = check_cv(cv).split(of_row[:, None], outcomes, labels)
        n_held_out = 0
        for fold, (_, test) in enumerate(splits):
            of_row[test] = fold
            n_held_out += len(of_row[test])
            _require_memory(len(y), fold + 1)
    if (
        of_row.min() < 0
        or n_held_out != len(of_row)
        or not np.ptp(of_row[dataset.rows])
    ):
        raise ValueError(
            "cv must hold out each row exactly once, as KFold does: each row's offset "
            "comes from the fold that did not see it."
        )
    codes = np.unique(of_row[dataset.rows], return_inverse=True)[1]
    return Folds(y, dataset.weights, order, units, codes)


def _require_memory(n_rows: int, n_folds: int) -> None:
    """Refuse more than the usual folds if their logits outgrow ``working_memory``."""
    if n_folds > 10:
        subject = f"cv, with {n_folds:,} or more folds of {n_rows:,} rows,"
        require_memory(
            float(_LIVE_ARRAYS * n_rows * n_folds), subject, "Use fewer folds"
        )
